"""The `Chain` method."""

from typing import Any, ClassVar

import equinox as eqx
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi._numerics.autodiff import both_ways, derivative_order, refuse_gradient
from jaxepi._numerics.batching import as_block, first_trial, in_blocks, widen, width
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import merge
from jaxepi._numerics.names import one_of
from jaxepi._numerics.placement import Places, placed
from jaxepi._numerics.random import seed_from
from jaxepi._numerics.settings import derivative_mode
from jaxepi.methods.chain.block import Block
from jaxepi.methods.chain.estimators import ESTIMATORS, follow, missed_case_faults
from jaxepi.methods.chain.leaps import Leaps
from jaxepi.methods.chain.shadow import Shadow
from jaxepi.methods.shared.discrete import AbstractDiscreteMethod, first_clock
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Result, Setting
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.placement import for_steps
from jaxepi.methods.shared.start import refuse_whole_gradient
from jaxepi.populations.structure import AbstractMixing

_NO_GRADIENT = (
    "Chain draws whole people, so its plain gradient is zero and tells nothing. "
    'Differentiate Recurrence or ODE, or pass Chain(gradient="score") or '
    'Chain(gradient="straight_through").'
)
_NO_MOVEMENT = (
    "Chain has no gradient in how Walkers move. Apply jax.lax.stop_gradient to their "
    "speed and activity, or take finite differences with one key."
)
_NO_INDIVIDUALS = (
    'Among individuals, gradient="straight_through" is several to hundreds of times too '
    'large. Pass Chain(gradient="score").'
)


def _read_gradient(name: str | None) -> str | None:
    return None if name is None else one_of("gradient", name, tuple(ESTIMATORS))


class Chain(AbstractDiscreteMethod):
    """The chain-binomial model: a random sample of whole people, in steps of time.

    Of n people whose hazards add up to h, the number who leave in a step is

        Binomial(n, 1 - exp(-h dt)),

    and they share the exits in proportion to the hazards. This is binomial tau-leaping,
    or the Euler-multinomial scheme, and it approaches `Gillespie` as dt shrinks. With a
    `Prob` of infection and one step of illness it is the Reed-Frost model.

    Args:
        dt: the length of a step, in the units of `ts`. A rate r gives the chance
            1 - exp(-r dt) in each step. With None, a model that has a `Prob`, an `After`
            or a `Threshold` takes steps of 1. A model of rates then runs in continuous
            time, in leaps of second order whose length follows its rates.
        gradient: how to estimate the gradient of expected counts and flows, which then
            are floats. "score" is unbiased. "straight_through" is far less noisy, and
            serves only groups with many cases. With None, a gradient is an error. The
            sample is the same for all three.

    Examples:
        >>> setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60]
        >>> runs = je.simulate(*setting, je.Chain(), key=jax.random.key(0), trials=1000)
        >>> print(f"{runs['R'][:, -1].mean() / 1000:.2f}")
        0.89

    References:
        Abbey, "An examination of the Reed-Frost theory of epidemics".

        Bretó, He, Ionides and King, "Time series analysis via mechanistic models".
    """

    gradient: str | None = eqx.field(
        static=True, default=None, converter=_read_gradient, kw_only=True
    )
    stochastic: ClassVar[bool] = True
    whole_people: ClassVar[bool] = True
    _differentiable = property(lambda self: self.gradient is not None)
    _skips_spares = _keeps_cases = property(lambda self: self.gradient is None)

    _follows_ages = True

    def _prepared(self, setting: Setting) -> "Chain":
        if setting.mixing.exchange(setting.layout.states):
            raise ValueError(
                "Lattice has a migration, which Chain cannot follow. Use Gillespie or ODE, "
                "or leave the migration at 0."
            )
        return self

    def _solve(self, setting: Setting) -> Result:
        times, seed = lax.stop_gradient(setting.times), seed_from(setting.key)
        setting = setting.replace(times=times, key=None)
        clock = lax.stop_gradient(first_clock(setting) if self.dt else setting.clock())
        places = setting.places
        if self.gradient is not None:
            refuse_whole_gradient(setting.dynamics(), setting.start, "Chain")
            if self.gradient == "straight_through" and setting.mixing.individuals:
                refuse_gradient(setting, _NO_INDIVIDUALS)
            if setting.mixing.sites.grid is not None:
                population = refuse_gradient(setting.population, _NO_MOVEMENT)
                setting = setting.replace(population=population)

            def followed(args: PyTree) -> Result:
                fn = follow if self.dt else _follow_leaps
                reversible = derivative_mode() == "any"
                return fn(args) if reversible else placed(fn, args, places)

            run, faults = both_ways(followed, (setting, clock, seed))
            if self.gradient == "straight_through":
                differentiated = derivative_order(setting) > 0
                faults = merge(faults, missed_case_faults(run, differentiated))
            return run, faults
        setting = refuse_gradient(setting, _NO_GRADIENT)
        return placed(
            self._sample if self.dt else _sample_leaps, (setting, clock, seed), places
        )

    def _places(self, setting: Setting) -> Places:
        return for_steps(setting)

    def _sample(self, args: tuple[Setting, Clock, Array]) -> Result:
        setting, clock, seed = args
        times, dynamics = setting.times, setting.dynamics()
        recorder, register = setting.recorder(), setting.register()

        def trials(shared: Any, block: Any) -> Result:
            (mixing, steps), (table, start, clock, seed, known) = shared, block
            seed = widen(seed, width(block))
            fused = setting.width is not None
            dynamics = Dynamics(table, mixing, True)
            runs = Block(dynamics, recorder, self.dt, seed, fused, register, known)
            return runs.run(start, clock, steps, times.most if times.even else None)

        shared = (dynamics.mixing.for_steps(), times.steps)
        own = (dynamics.table, setting.start, clock, seed, setting.tabulated)
        return in_blocks(trials, shared, own, setting.side_by_side, setting.needed)


def _sample_leaps(args: tuple[Setting, Clock, Array]) -> Result:
    setting, clock, seed = args
    dynamics = setting.dynamics()
    recorder = setting.recorder()
    register = setting.register()

    def trials(mixing: AbstractMixing, block: PyTree) -> Result:
        table, start, clock, seed, ts, period = block
        seed = widen(seed, width(block))
        runs = Block(
            Dynamics(table, mixing, True), recorder, None, seed, register=register
        )
        noise = NoisePath(table.noises, seed, None, clock.origin, period=period)
        return Leaps(runs, noise).run(start, clock, ts)

    period = setting.noise_period(dynamics.table)
    own = dynamics.table, setting.start, clock, seed, setting.times.ts, period
    mixing = dynamics.mixing.for_steps()
    return in_blocks(trials, mixing, own, setting.side_by_side, setting.needed)


def _follow_leaps(args: tuple[Setting, Clock, Array]) -> Result:
    """One trial with its tangents, as a block of one."""
    setting, dynamics = args[0], args[0].dynamics()
    own = dynamics.table, setting.start, *args[1:], setting.times.ts
    table, start, clock, seed, ts = as_block(own)
    fixed = lax.stop_gradient(Dynamics(table, dynamics.mixing, True))
    period = as_block(setting.noise_period(dynamics.table))
    noise = NoisePath(table.noises, seed, None, clock.origin, period=period)
    recorder = setting.recorder()
    shadow = Shadow(ESTIMATORS[setting.method.gradient](dynamics), recorder)
    leaps = Leaps(Block(fixed, recorder, None, seed), noise, shadow)
    return first_trial(leaps.run(start, clock, ts))
