"""The steps of a block of trials."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import each_trial, widen
from jaxepi._numerics.choose import tally
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.random import Stream
from jaxepi._numerics.schedules import Responsive, varies
from jaxepi.methods import sampled
from jaxepi.methods.chain import individuals
from jaxepi.methods.checks import moment_faults
from jaxepi.methods.discrete import AbstractDiscreteMethod
from jaxepi.methods.exits import Moment
from jaxepi.methods.people import Flows, Leaving, People, redistribute
from jaxepi.methods.recorder import Detail, Path, Recorder, Traffic, overflow_faults
from jaxepi.methods.start import Start
from jaxepi.methods.state import Clock, State
from jaxepi.models.model import Model, layout_of, moves_of, rules_of
from jaxepi.models.rates import schedule_of
from jaxepi.models.transitions import rate_of
from jaxepi.populations.base import AbstractContacts, AbstractPopulation


class Drawn(NamedTuple):
    """What happened in one step. `meetings` are the contacts, if people move."""

    before: People
    leaving: Leaving
    flows: Flows
    meetings: AbstractContacts | None


class Carry(NamedTuple):
    people: People
    places: Array | None
    scratch: Array | None
    clock: Clock
    faults: Faults


class Block:
    """Trials that run side by side. Every array has a last axis of trials."""

    def __init__(
        self,
        method: AbstractDiscreteMethod,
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

        def interval(carry: Carry, steps: Array) -> tuple[Carry, Traffic]:
            both = (carry, self.recorder.no_traffic(zero))
            return lax.fori_loop(
                0, constant_steps or steps, lambda _, c: self._recorded_step(*c), both
            )

        end, snapshots, traffic = self.recorder.scan(
            interval,
            lambda c: self.recorder.snapshot(c.people, c.places),
            self.start(start, clock),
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

    def start(self, start: Start, clock: Clock) -> Carry:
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
        return Carry(people, places, scratch, clock, widen(faults, self.trials))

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

    def _recorded_step(self, carry: Carry, traffic: Traffic) -> tuple[Carry, Traffic]:
        def make(
            i: int, due: Array, carry: Carry, traffic: Traffic
        ) -> tuple[People, Traffic]:
            people, flows = self.move(i, due, carry)
            return people, self.recorder.add(traffic, flows)

        for i, move in enumerate(self.moves):
            due = self.method._due(move.at, carry.clock)
            people, traffic = lax.cond(
                due.any(),
                functools.partial(make, i, due),
                lambda carry, traffic: (carry.people, traffic),
                carry,
                traffic,
            )
            carry = carry._replace(people=people)
        carry, drawn = self.step(carry)
        traffic = self.recorder.add(traffic, drawn.flows)
        return carry._replace(
            faults=merge(carry.faults, overflow_faults(traffic))
        ), traffic

    def move(self, i: int, due: Array, carry: Carry) -> tuple[People, Flows]:
        stream = Stream(self.seed, carry.clock.tick)
        return sampled.make_move(self.moves, i, due, carry.people, self.layout, stream)

    def step(self, carry: Carry) -> tuple[Carry, Drawn]:
        """One step, once its moves are made."""
        before, places, scratch, clock, faults = carry
        stream, n, dt = Stream(self.seed, clock.tick), len(self.rules), self.method.dt
        values = self._values(before, clock)
        if any(map(varies, self.schedules)):
            faults = merge(faults, self._faults(values))
        contacts, places, scratch = self.population._meet(
            places, scratch, values[n:], stream
        )
        moment = Moment(self.rules, values[:n], contacts, self.layout, before)
        if isinstance(before, dict):
            leaving, staying = sampled.draw_counts(before, moment.chances(dt), stream)
            people, flows = redistribute(before, leaving, staying)
        else:
            people, leaving = individuals.step(before, moment, dt, stream)
            flows = {(a, b): x for (a, b), x in leaving.items() if b is not None}
        after = Carry(
            people, places, scratch, Clock(clock.origin, clock.tick + 1), faults
        )
        return after, Drawn(
            before, leaving, flows, None if places is None else contacts
        )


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
