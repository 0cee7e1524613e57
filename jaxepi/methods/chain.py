"""Random samples in discrete time."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxepi._numerics.autodiff import refuse_gradient
from jaxepi._numerics.batching import each_trial, in_blocks, widen, width
from jaxepi._numerics.choose import tally
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.random import Stream, seed_from
from jaxepi._numerics.schedules import Responsive, varies
from jaxepi.methods import individuals, sampled
from jaxepi.methods.checks import moment_faults
from jaxepi.methods.discrete import AbstractDiscreteMethod
from jaxepi.methods.exits import Moment
from jaxepi.methods.people import Flows, People
from jaxepi.methods.recorder import Detail, Path, Recorder, Traffic, overflow_faults
from jaxepi.methods.start import Start
from jaxepi.methods.state import Clock, State
from jaxepi.methods.times import Times
from jaxepi.models.model import Model, layout_of, moves_of, rules_of
from jaxepi.models.rates import schedule_of
from jaxepi.models.transitions import rate_of
from jaxepi.populations.base import AbstractPopulation

_NO_GRADIENT = (
    "Chain draws whole people, so its plain gradient is zero and tells nothing. "
    "Differentiate Recurrence or ODE, or apply jax.lax.stop_gradient to Chain's inputs."
)


class Chain(AbstractDiscreteMethod):
    """A Markov chain of whole people: binomial draws for groups, one draw for a node.

    Args:
        dt: the length of a step, in the units of `ts`. A rate r gives the chance
            1 - exp(-r dt) in each step.
    """

    _sampled: ClassVar[bool] = True
    _whole: ClassVar[bool] = True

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


class _Carry(NamedTuple):
    people: People
    places: Array | None
    scratch: Array | None
    clock: Clock
    faults: Faults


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
        own = jax.tree.map(
            lambda x: x[..., None], list(population._schedules().values())
        )
        self.schedules = [*(schedule_of(rate_of(rule)) for rule in self.rules), *own]

    def run(
        self, start: Start, clock: Clock, steps: Array, constant_steps: int | None
    ) -> tuple[Path, Faults]:
        zero = jnp.zeros(self.trials, int)

        def interval(carry: _Carry, steps: Array) -> tuple[_Carry, Traffic]:
            both = (carry, self.recorder.no_traffic(zero))
            return lax.fori_loop(
                0, constant_steps or steps, lambda _, c: self._step(*c), both
            )

        end, snapshots, traffic = self.recorder.scan(
            interval,
            lambda c: self.recorder.snapshot(c.people, c.places),
            self._start(start, clock),
            steps,
        )
        if self.layout.pairs and not isinstance(end.people, dict):
            snapshots = snapshots._replace(
                totals=_by_bookkeeping(self._totals(end.people), traffic.totals)
            )
        t = self.method._now(end.clock)
        return self.recorder.path(
            snapshots, traffic, t, end.clock, end.people, end.places
        ), end.faults

    def _start(self, start: Start, clock: Clock) -> _Carry:
        if isinstance(start, State):
            people, places, faults = start._people, start._places, merge()
            if places is not None:
                faults = each_trial(self.population._place_faults, places)
        else:
            stream = Stream(self.seed, clock.tick)
            people, faults = sampled.place(start, self.layout, self.population, stream)
            places = self.population._first_places(stream)
        people, places = widen((people, places), self.trials)
        faults = merge(faults, self._faults(self._values(people, clock)))
        faults = merge(
            faults, overflow_faults(self.recorder.no_traffic(jnp.zeros(1, int)))
        )
        scratch = self.population._scratch(self.trials)
        return _Carry(people, places, scratch, clock, widen(faults, self.trials))

    def _totals(self, people: People) -> dict[str, Array]:
        return self.recorder.snapshot(people).totals

    def _values(self, people: People, clock: Clock) -> list[Array]:
        totals = functools.cache(lambda: self._totals(people))
        return [
            each_trial(
                self.method._value,
                s,
                clock,
                totals() if isinstance(s, Responsive) else {},
            )
            if varies(s)
            else jnp.asarray(s)
            for s in self.schedules
        ]

    def _faults(self, values: list[Array]) -> Faults:
        check = functools.partial(moment_faults, population=self.population)
        return each_trial(check, self.rules, values)

    def _step(self, carry: _Carry, traffic: Traffic) -> tuple[_Carry, Traffic]:
        people, places, scratch, clock, faults = carry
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
        if any(map(varies, self.schedules)):
            faults = merge(faults, self._faults(values))
        n = len(self.rules)
        contacts, places, scratch = self.population._meet(
            places, scratch, values[n:], stream
        )
        moment = Moment(self.rules, values[:n], contacts, self.layout, people)
        if isinstance(people, dict):
            people, flows = sampled.draw_counts(
                people, moment.chances(self.method.dt), stream
            )
        else:
            people, flows = individuals.step(people, moment, self.method.dt, stream)
        traffic = self.recorder.add(traffic, flows)
        faults = merge(faults, overflow_faults(traffic))
        clock = Clock(clock.origin, clock.tick + 1)
        return _Carry(people, places, scratch, clock, faults), traffic

    def _move(
        self, i: int, due: Array, stream: Stream, people: People, traffic: Traffic
    ) -> tuple[People, Traffic]:
        people, flows = sampled.make_move(
            self.moves, i, due, people, self.layout, stream
        )
        return people, self.recorder.add(traffic, flows)


def _by_bookkeeping(last: dict[str, Array], flows: Flows) -> dict[str, Array]:
    """The totals at each time, from the last and the flows: cheaper than recounting."""
    totals = {}
    for state, count in last.items():
        net = [
            x if state == b else -x for (a, b), x in flows.items() if state in (a, b)
        ]
        times = len(next(iter(flows.values())))
        change = sum(net, jnp.zeros((times, len(count)), int))
        later = lax.cumsum(jnp.pad(change, ((0, 1), (0, 0))), reverse=True)
        totals[state] = count - later
    return totals
