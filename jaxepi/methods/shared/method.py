"""What every method offers, and the checks around each run."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.batching import block_width
from jaxepi._numerics.calendar import counted_from, has_remainders
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.detach import detached
from jaxepi._numerics.faults import Faults, enforce, merge, raise_known
from jaxepi._numerics.functions import with_array_leaves, with_programs
from jaxepi._numerics.meshes import sharded_by_xla
from jaxepi._numerics.patterns import with_jumps_checked
from jaxepi._numerics.placement import Places, has_places
from jaxepi._numerics.random import read_key, seed_from
from jaxepi._numerics.settings import usual_settings
from jaxepi.methods.shared.ages import age_faults
from jaxepi.methods.shared.checks import (
    blurred_time_faults,
    check_noise,
    check_noise_shapes,
    check_sites,
    check_time,
    fixed_faults,
    force_faults,
    law_faults,
    repeated_move_faults,
)
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.epoch import on_calendar, run_on_calendar, state_since
from jaxepi.methods.shared.noise import LONGEST_PERIOD, NoisePath, default_period
from jaxepi.methods.shared.recorder import Detail, Recorder, Trajectory
from jaxepi.methods.shared.refusals import (
    arrival_faults,
    edge_faults,
    pair_faults,
    refuse_hidden_jumps,
    refuse_jumps_in_counts,
    refuse_move_times,
    refuse_switch_levels,
    refuse_times,
    score_faults,
)
from jaxepi.methods.shared.register import Register
from jaxepi.methods.shared.size import check_noise_jumps, check_size, check_state
from jaxepi.methods.shared.start import Start, check_sampled, read_start, start_faults
from jaxepi.methods.shared.state import State, parts_of, with_score_marked
from jaxepi.methods.shared.times import Times, read_times
from jaxepi.models.layout import Layout
from jaxepi.models.model import (
    Model,
    cases_of,
    check_site_order,
    layout_of,
    with_stages,
)
from jaxepi.models.table import Table
from jaxepi.populations.base import (
    AbstractPopulation,
    mixing_of,
    prepared,
    surgery_faults,
)
from jaxepi.populations.structure import AbstractMixing

Init: TypeAlias = Mapping[str, Any] | State
Result: TypeAlias = tuple[Trajectory, Faults]


class AbstractMethod(eqx.Module):
    """A way to advance any model on a population, for `simulate` or step by step.

    To write your own, subclass `AbstractStepper`.

    Attributes:
        stochastic: whether it draws at random, and so takes a key and `trials`.
        whole_people: whether it counts in integers.

    Examples:
        >>> method, model, town = je.Recurrence(1), je.SIR(0.3, 0.1), je.WellMixed(1000)
        >>> method.step(model, town, method.init(model, town, {"I": 10}))
        State(t = 1: S 987.034, I 12.0139, R 0.951626)
    """

    stochastic: ClassVar[bool] = False
    whole_people: ClassVar[bool] = False
    _dt = None  # The length of a step, or None in continuous time.
    _own_step = property(lambda self: self._dt)  # How far `step` goes by default.
    _longest_noise = LONGEST_PERIOD  # In continuous time, for a noise with no dt.
    _follows_ages = False  # Whether it keeps a fixed stay sharp in continuous time.
    _differentiable = property(lambda self: not self.whole_people)
    _has_forward_mode = True
    _finds_levels = False  # Whether it finds the instant at which a switch turns.
    _skips_spares = False  # Whether it heeds `Setting.needed`.
    _keeps_cases = False  # Whether it heeds `Setting.room`.
    _extra_numbers = 0  # How many it saves at each time, beyond counts and flows.

    def init(
        self,
        model: Model,
        population: AbstractPopulation,
        init: Init,
        t: ArrayLike = 0.0,
        *,
        key: PRNGKeyArray | None = None,
    ) -> State:
        """The state at time `t` from which `simulate` would start.

        The other arguments are those of `simulate`.
        """
        return advance(self, model, population, init, [t], key)

    def step(
        self,
        model: Model,
        population: AbstractPopulation,
        state: State,
        until: ArrayLike | None = None,
        *,
        key: PRNGKeyArray | None = None,
    ) -> State:
        """Advance `state` to the time `until`; by default, one step of a discrete method,
        or one unit of time if that has no `dt`.

        The model and population may differ from call to call, as under a policy. Each
        step draws its own numbers from `key`, so passing the same key to `init` and to
        every `step` gives the run that `simulate` gives; under `Gillespie`, one
        with the same distribution.
        """
        if not isinstance(state, State):
            raise TypeError(f"state is a {type(state).__name__}. Get one from `init`.")
        _check_single(state)
        if until is not None:
            return advance(self, model, population, state, [state.t, until], key)
        if (length := self._own_step) is None:
            raise TypeError(
                f"{type(self).__name__} has no step of its own. Pass `until`."
            )
        ends, remainders = jnp.stack([state.t, state.t + length]), None
        if own := parts_of(state).remainders:
            later, rest = on_calendar(own.t + length, state.t)
            ends, remainders = jnp.stack([state.t, later]), jnp.stack([own.t, rest])
        one = Times(ends, jnp.ones(1, int), 1, True, remainders, far=own is not None)
        return advance(self, model, population, state, one, key)

    def _for_model(self, model: Model) -> "AbstractMethod":
        """The method with whatever it leaves to the model settled, such as its step."""
        return self

    def _prepared(self, setting: "Setting") -> "AbstractMethod":
        """Refuse what has no meaning, and add what is worked out on the host."""
        return self

    def _side_by_side(self, mixing: AbstractMixing) -> int:
        """How many sampled trials run fastest at once."""
        return block_width(mixing.block_size())

    def _places(self, setting: "Setting") -> Places:
        """Where its runs may take place when there is a GPU."""
        return Places()

    @abc.abstractmethod
    def _solve(self, setting: "Setting") -> Result:
        """One trial. It must end, whatever the values: bad ones are reported after."""


# Not a module, which is slow to build at each call.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """All that decides a trial. Methods read the model and population by `dynamics`."""

    method: Any
    model: Model
    population: AbstractPopulation
    start: Start
    times: Times
    key: PRNGKeyArray | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    detail: Detail = dataclasses.field(default=False, metadata={"static": True})
    # The trials in a block, where many runs of one short interval follow each other.
    width: int | None = dataclasses.field(default=None, metadata={"static": True})
    needed: Any = None  # False for a spare trial, which only fills up a chunk.
    # Rates that `Chain` need not work out, since many short runs share them.
    tabulated: Any = None
    # The cases that a record of transmissions has room for, if one is kept.
    room: int = dataclasses.field(default=0, metadata={"static": True})

    mixing = property(lambda self: mixing_of(self.population))
    dt = property(lambda self: self.method._dt)
    leaps = property(lambda self: self.dt is None and bool(self.method._own_step))
    differentiable = property(lambda self: self.method._differentiable)
    has_forward_mode = property(lambda self: self.method._has_forward_mode)
    extra_numbers = property(lambda self: self.method._extra_numbers)
    keeps_cases = property(lambda self: self.method._keeps_cases)
    skips_spares = property(lambda self: self.method._skips_spares)

    @property
    def places(self) -> Places:
        return self.method._places(self.converted()) if has_places() else Places()

    @property
    def counts(self) -> int:
        """How many numbers say where the people are: one for each stage at each site."""
        return math.prod(self.mixing.shape) * sum(self.layout.stages)

    @property
    def side_by_side(self) -> int:
        width = self.width or self.method._side_by_side(self.mixing)
        # In a record, each trial of a block has the work of the one with most cases.
        return min(width, block_width(128)) if self.room else width

    def dynamics(self) -> Dynamics:
        return Dynamics(Table(self.model), self.mixing)

    def recorder(self) -> Recorder:
        return Recorder(self.layout, self.mixing.sites, self.detail)

    def register(self) -> Register | None:
        parts = self.model, self.layout, self.mixing, self.room
        return Register.of(*parts) if self.room else None

    def clock(self) -> Clock:
        if isinstance(self.start, State):
            return parts_of(self.start).clock
        return Clock.starting(self.times.ts[0])

    def noise(self, table: Table) -> NoisePath:
        seed = seed_from(self.key) if table.noises and self.key is not None else None
        period = self.noise_period(table)
        return NoisePath(
            table.noises, seed, self.dt, self.clock().origin, period=period
        )

    def noise_period(self, table: Table) -> Array | None:
        """How long a noise holds still in continuous time, if any leaves that open."""
        if self.dt is not None or not table.noises or None not in table.noises.periods:
            return None
        return default_period(
            table, self.times.ts, self.clock().origin, self.method._longest_noise
        )

    def replace(self, **changes: Any) -> "Setting":
        return dataclasses.replace(self, **changes)

    def converted(self, convert: Any = with_array_leaves) -> "Setting":
        """With its rate functions as programs."""
        parts = (self.model, self.population), self.layout.states + self.layout.switches
        model, population = convert(*parts, self.mixing.sites)
        return self.replace(model=model, population=population)

    @property
    def epoch(self) -> Array:
        return lax.stop_gradient(self.times.ts[0])

    def since_start(self) -> "Setting":
        """With every time counted from the `epoch`. Call it once it is `converted`."""
        times, start = self.times, self.start
        epoch = times.epoch(self.dt)
        ts = epoch.elapsed
        if isinstance(start, State):
            start = state_since(start, epoch.t, ts[0])
        model, population = counted_from((self.model, self.population), epoch)
        times = Times(ts, times.steps, times.most, times.even)
        return self.replace(
            model=model, population=population, start=start, times=times, tabulated=None
        )

    def faults(self, dynamics: Dynamics, whole: bool) -> Faults:
        """Check whatever does not change during a run."""
        start = start_faults(self.start, self.times.ts[0], dynamics, whole)
        return merge(fixed_faults(dynamics, whole), force_faults(dynamics), start)

    def faults_before(self, whole: bool) -> Faults:
        """`faults`, and those of the method's kind of time."""
        own, dynamics = self, self.dynamics()
        faults = self.faults(dynamics, whole)
        if self.times.far:
            faults = merge(faults, blurred_time_faults(dynamics, self.times.ts))
            own = self.since_start()
            dynamics = own.dynamics()
        table, ts = dynamics.table, own.times.ts
        if self.dt is None:
            ages = age_faults(table, ts, own.clock().origin)
            return merge(faults, own.noise(table).faults(ts), ages)
        return merge(
            faults, repeated_move_faults(table, Clock.starting(ts[0]), self.dt)
        )

    def derivative_faults(self) -> Faults:
        """Refuse the derivatives that the method would get wrong."""
        name = type(self.method).__name__
        if self.dt is not None or self.leaps:
            refuse_move_times(self.model, name)
            # A state's own time may have a tangent, though it is zero.
            if not isinstance(self.start, State):
                refuse_times(self.times, name)
        if self.method._finds_levels:
            refuse_jumps_in_counts(
                (self.model, self.population, self.start, self.times), self.layout
            )
        else:
            refuse_switch_levels(self.model, name)
        refuse_hidden_jumps((self.model, self.population))
        if getattr(self.method, "gradient", None) == "score":
            return score_faults(self.model, self.start, self.mixing)
        faults = edge_faults(self.model, self.mixing)
        paired = getattr(self.method, "closure", None) == "pair"
        return merge(faults, pair_faults(self.model)) if paired else faults

    def run(self, checked: bool = True) -> Result:
        """One trial and its checks; unless `checked`, only those that it makes on its way.
        Call it under `jit`."""
        _check_single(self.start)
        setting = self.converted()
        before = setting.faults_before(self.method.whole_people) if checked else merge()
        if refuses := checked and setting.differentiable:
            before = merge(before, setting.derivative_faults())
        if not setting.times.far:
            trajectory, during = self.method._solve(setting)
        else:
            trajectory, during = self.method._solve(setting.since_start())
            trajectory = run_on_calendar(trajectory, setting.epoch)
        if refuses and setting.layout.is_open and setting.layout.mean_field:
            sizes = setting.dynamics().living(parts_of(trajectory.final).people)
            during = merge(during, arrival_faults(setting.model, sizes))
        return trajectory._replace(cases=cases_of(setting.model)), merge(before, during)


def step_for(method: AbstractMethod, model: Model) -> float | None:
    """The length of the steps in which the method runs the model, if they are fixed."""
    return method._for_model(model)._dt


def read_setting(
    method: Any, model: Any, population: Any, init: Any, ts: Any, whole: bool
) -> tuple[Setting, Faults]:
    """Check all that needs no values, and match labelled values to the sites."""
    for name, value, kind, example in (
        ("model", model, Model, "SIR(0.3, 0.1)"),
        (
            "population",
            population,
            AbstractPopulation,
            "WellMixed(1000) or Graph.from_networkx(g)",
        ),
        ("method", method, AbstractMethod, "ODE() or Chain()"),
    ):
        if not isinstance(value, kind):
            raise TypeError(f"{name} is {value!r:.80}. Pass one such as {example}.")
    raise_known(stale := surgery_faults(population))
    method, population = method._for_model(model), prepared(population)
    mixing = mixing_of(population)
    check_time(model, mixing, type(method).__name__, method._dt)
    mixing.check(method.stochastic)
    exact = whole and mixing.individuals if method._dt else method._follows_ages
    model = with_stages(model, method._dt, exact)
    check_sites(model, layout := layout_of(model), mixing)
    check_state(layout, mixing, whole)
    start = read_start(init, layout, mixing, whole)
    check_site_order(model, mixing.sites.axes)
    parts = mixing.sites.aligned((model, population, start))
    if any(layout.noise_shapes):
        check_noise_shapes(layout := layout_of(parts[0]), mixing)
    independent = not method.whole_people and getattr(method, "closure", "") != "pair"
    layout = dataclasses.replace(layout, dt=method._dt, mean_field=independent)
    known = isinstance(ts, Times)
    times, faults = (ts, merge()) if known else read_times(ts, method._dt)
    if isinstance(init, State) and (own := parts_of(init).remainders):
        times = times.after(init.t, own.t)
    elif (
        not (known or isinstance(init, State))
        and is_traced(ts)
        and has_remainders((model, population))
    ):
        times = dataclasses.replace(times, far=True, blurred=True)
    if method._dt is None and len(times.ts) > 1:
        check_noise_jumps(model, layout, times.ts)
        parts, jumps = with_jumps_checked(parts, times.ts, times.far)
        faults = merge(faults, jumps)
    return Setting(method, *parts, times, None, layout), merge(stale, faults)


def prepare(
    method: Any, model: Any, population: Any, init: Any, ts: Any, key: Any
) -> tuple[Setting, Faults]:
    """A setting that is ready to be compiled, and the faults of traced times."""
    whole, name = getattr(method, "whole_people", False), type(method).__name__
    setting, faults = read_setting(method, model, population, init, ts, whole)
    method, faults = setting.method, merge(faults, law_faults(setting.model))
    if method.stochastic and key is None:
        raise ValueError(
            f"{name} is random and needs a key. Pass key=jax.random.key(0)."
        )
    if not (method.stochastic or setting.layout.noises) and key is not None:
        raise ValueError(
            f"{name} is deterministic and takes no key or trials. Leave them out, or "
            "pass the method Chain() to draw samples."
        )
    method, key = method._prepared(setting), None if key is None else read_key(key)
    if setting.layout.noises:
        if key is None:
            raise ValueError(
                f"The model's {setting.layout.noises[0]} is random, so {name} needs a key. "
                "Pass key=jax.random.key(0)."
            )
        check_noise(setting.model, name, method._dt)
    if whole and method.stochastic and isinstance(init, State):
        check_sampled(init, setting.mixing)
    setting = setting.replace(method=method, key=key).converted(with_programs)
    if isinstance(init, State) and (tangents := parts_of(init).tangents):
        # A policy may have made these from the state's counts, which bear its score.
        parts = setting.model, setting.population
        model, population = detached(parts, tangents.score)
        setting = setting.replace(model=model, population=population)
    return setting, faults


@usual_settings
def advance(*arguments: Any) -> State:
    """The state at the last of the times, for the arguments of `prepare`."""
    setting, faults = prepare(*arguments)
    check_size(setting)
    state, during = _final_state.waited(setting)
    return with_score_marked(enforce(state, merge(faults, during)))


@compiled
@sharded_by_xla
def _final_state(setting: Setting) -> tuple[State, Faults]:
    trajectory, faults = setting.run()
    return trajectory.final, faults


def _check_single(start: Start) -> None:
    if isinstance(start, State) and jnp.ndim(start.t):
        raise ValueError(
            f"The state holds trials of shape {start.t.shape}. Go on from them with "
            f"simulate(..., trials={len(start.t)}), or with jax.vmap."
        )
