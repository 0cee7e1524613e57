"""Random samples in discrete time."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxepi._numerics.autodiff import refuse_gradient
from jaxepi._numerics.batching import each_trial, in_blocks, widen, width
from jaxepi._numerics.choose import tally
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.random import Stream, seed_from
from jaxepi.methods import sampled
from jaxepi.methods.checks import rule_faults
from jaxepi.methods.discrete import AbstractDiscreteMethod, any_varies
from jaxepi.methods.exits import Moment
from jaxepi.methods.people import People
from jaxepi.methods.start import Start
from jaxepi.methods.state import Clock, Detail, Path, Recorder, State, Traffic
from jaxepi.methods.times import Times
from jaxepi.models.model import Model, layout_of, moves_of, rules_of
from jaxepi.populations.base import AbstractPopulation

_NO_GRADIENT = (
    "Chain draws whole people, so its plain gradient is zero and tells nothing. "
    "Differentiate Recurrence or ODE, or apply jax.lax.stop_gradient to Chain's inputs."
)
_OVERFLOW = (
    "A flow between two saved times passed the largest integer. Save more often, or "
    'call jax.config.update("jax_enable_x64", True) first.'
)


class Chain(AbstractDiscreteMethod):
    """A Markov chain of whole people: binomial draws for groups, one draw for a node.

    Args:
        dt: the length of a step, in the units of `ts`. A rate r gives the chance
            1 - exp(-r dt) in each step.
    """

    _sampled: ClassVar[bool] = True

    def _run(
        self,
        model: Model,
        population: AbstractPopulation,
        start: Start,
        times: Times,
        key: PRNGKeyArray | None,
        detail: Detail,
    ) -> tuple[Path, Faults]:
        assert key is not None
        model, population, start = refuse_gradient(
            (model, population, start), _NO_GRADIENT
        )
        clock = self._first_clock(start, lax.stop_gradient(times.ts[0]))

        def run(shared: Any, block: Any) -> tuple[Path, Faults]:
            model, start, clock, seed = block
            seed = widen(seed, width(block))
            trials = _Block(self, model, shared[0], seed, detail)
            return trials.run(
                start, clock, shared[1], times.most if times.even else None
            )

        own = (model, start, clock, seed_from(key))
        return in_blocks(run, (population, times.steps), own, population._block_size())


class _Block:
    """Trials that run side by side. Every array has a last axis of trials."""

    def __init__(
        self,
        method: Chain,
        model: Model,
        population: AbstractPopulation,
        seed: Array,
        detail: Detail,
    ):
        self.method, self.population, self.seed = method, population, seed
        self.layout = layout_of(model)
        self.rules, self.moves = rules_of(model), moves_of(model)
        self.trials = seed.shape[-1]
        self.recorder = Recorder(self.layout, population._sites, detail, tally)

    def run(
        self, start: Start, clock: Clock, steps: Array, constant_steps: int | None
    ) -> tuple[Path, Faults]:
        if isinstance(start, State):
            people, faults = widen(start._people, self.trials), merge()
        else:
            stream = Stream(self.seed, clock.tick)
            people, faults = sampled.place(start, self.layout, self.population, stream)
        faults = merge(faults, self._faults(self._values(people, clock)))
        zero = jnp.zeros(self.trials, int)
        faults[_OVERFLOW] = (zero > 0, zero)

        def interval(people: People, carry: Any, steps: Array) -> Any:
            carry = (people, *carry, self.recorder.no_traffic(zero))
            carry = lax.fori_loop(
                0, constant_steps or steps, lambda _, c: self._step(*c), carry
            )
            return carry[0], carry[1:3], carry[3]

        people, (clock, faults), snapshots, traffic = self.recorder.scan(
            interval, people, (clock, widen(faults, self.trials)), steps
        )
        t = self.method._now(clock)
        return self.recorder.path(snapshots, traffic, t, clock, people), faults

    def _values(self, people: People, clock: Clock) -> list[Array]:
        def totals() -> dict[str, Array]:
            return self.recorder.snapshot(people).totals

        return self.method._values(self.rules, clock, totals, each_trial)

    def _faults(self, values: list[Array]) -> Faults:
        check = functools.partial(rule_faults, population=self.population)
        return each_trial(check, self.rules, values)

    def _step(
        self, people: People, clock: Clock, faults: Faults, traffic: Traffic
    ) -> tuple[People, Clock, Faults, Traffic]:
        stream = Stream(self.seed, clock.tick)
        for i, move in enumerate(self.moves):
            due = self.method._due(move.at, clock)
            people, traffic = lax.cond(
                due.any(),
                functools.partial(self._move, i, due, stream),
                lambda *same: same,
                people,
                traffic,
            )
        values = self._values(people, clock)
        if any_varies(self.rules):
            faults = merge(faults, self._faults(values))
        moment = Moment(self.rules, values, self.population, self.layout, people)
        chances = moment.chances(self.method.dt)
        if isinstance(people, dict):
            people, flows = sampled.draw_counts(people, chances, stream)
        else:
            people, flows = sampled.draw_codes(people, chances, self.layout, stream)
        traffic = self.recorder.add(traffic, flows)
        for flow in jax.tree.leaves(traffic.totals):
            faults = merge(
                faults, Faults({_OVERFLOW: (flow < 0, faults[_OVERFLOW][1])})
            )
        return people, Clock(clock.origin, clock.tick + 1), faults, traffic

    def _move(
        self, i: int, due: Array, stream: Stream, people: People, traffic: Traffic
    ) -> tuple[People, Traffic]:
        move = self.moves[i]
        repeat = sum(str(earlier) == str(move) for earlier in self.moves[:i])
        people, flows = sampled.make_move(
            move, due, people, self.layout, stream, repeat
        )
        return people, self.recorder.add(traffic, flows)
