"""The steps of a block of trials."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import each_trial, widen
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.random import Stream
from jaxepi._numerics.rows import sum_into
from jaxepi.methods.chain import counts, individuals
from jaxepi.methods.shared import sampled
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Result
from jaxepi.methods.shared.people import OneMove, each_move, is_coded
from jaxepi.methods.shared.recorder import Incidence, Recorder, overflow_faults
from jaxepi.methods.shared.start import Start
from jaxepi.methods.shared.state import State, parts_of


class Carry(NamedTuple):
    people: Array
    places: Array | None
    scratch: Array | None
    clock: Clock
    faults: Faults


class Block(NamedTuple):
    """Trials that run side by side. Every array has a last axis of trials."""

    dynamics: Dynamics
    recorder: Recorder
    dt: float
    seed: Array

    def run(
        self, start: Start, clock: Clock, steps: Array, constant: int | None
    ) -> Result:
        recorder, layout = self.recorder, self.recorder.layout

        def interval(carry: Carry, steps: Array) -> tuple[Carry, Incidence]:
            both = (carry, recorder.no_incidence(int, self.seed.shape[-1]))
            count = constant or steps
            return lax.fori_loop(0, count, lambda _, c: self._recorded(*c), both)

        first, snapshot = self.start(start, clock), lambda c: recorder.snapshot(*c[:2])
        end, snapshots, incidence = recorder.scan(interval, snapshot, first, steps)
        if is_coded(end.people):  # The flows give the totals sooner than counting does.
            flows = jnp.pad(incidence.totals, ((0, 1), (0, 0), (0, 0))).swapaxes(0, 1)
            sources, targets = layout.ends
            net = sum_into(len(layout.states), (sources, -flows), (targets, flows))
            later = lax.cumsum(net.swapaxes(0, 1), reverse=True)
            snapshots = snapshots._replace(totals=recorder.totals(end.people) - later)
        last = (snapshots, incidence), end.clock.now(self.dt), end.clock, end.people
        return recorder.trajectory(*last, places=end.places), end.faults

    def start(self, start: Start, clock: Clock) -> Carry:
        mixing, trials = self.dynamics.mixing, self.seed.shape[-1]
        if isinstance(start, State):
            people, places = parts_of(start).people, parts_of(start).places
            faults = (
                merge() if places is None else each_trial(mixing.place_faults, places)
            )
        else:
            stream = Stream(self.seed, clock.tick)
            people, faults = sampled.place(start, self.recorder.layout, mixing, stream)
            places = mixing.first_places(stream)
        people, places = widen((people, places), trials)
        overflow = overflow_faults(self.recorder.no_incidence(int, 1))
        values = self._values(people, clock)
        faults = widen(merge(faults, self.dynamics.faults(values), overflow), trials)
        return Carry(people, places, mixing.scratch(trials), clock, faults)

    def step(self, carry: Carry) -> tuple[Carry, Array, Any]:
        """One step, once its moves are made. It also gives the people who took each row,
        or what each individual did; and the contacts, if people move."""
        (people, places, scratch, clock, faults), dynamics = carry, self.dynamics
        stream, values = Stream(self.seed, clock.tick), self._values(people, clock)
        if any(s.varies for s in dynamics.schedules):
            faults = merge(faults, dynamics.faults(values))
        own, table, dt = dynamics.own(values), dynamics.table, self.dt
        contacts, places, scratch = dynamics.mixing.meet(places, scratch, own, stream)
        if is_coded(people):
            people, moved = individuals.step(
                people, dynamics, values, contacts, dt, stream
            )
        else:
            chances = dynamics.joined(
                dynamics.amounts(values, people, contacts), dt, people
            )
            moved = counts.draw(people, *chances, table, stream)
            people = table.after(people, moved)
        after = Carry(people, places, scratch, clock.next(), faults)
        return after, moved, None if places is None else contacts

    def flows(self, moved: Array) -> Array:
        return moved if is_coded(moved) else self.dynamics.table.flows(moved)

    def _values(self, people: Array, clock: Clock) -> list[Array]:
        totals, dt = self.recorder.totals(people), self.dt
        return self.dynamics.values(
            totals, lambda _, s, n, c: s.over_step(c, dt, n), clock
        )

    def _recorded(self, carry: Carry, incidence: Incidence) -> tuple[Carry, Incidence]:
        stream, clock = Stream(self.seed, carry.clock.tick), carry.clock

        def make(both: Any, move: OneMove) -> Any:
            def made(people: Array, incidence: Incidence) -> Any:
                people, moved = sampled.make_move(move, due, people, stream)
                return people, self.recorder.add_one(incidence, move.pair, moved)

            due = clock.contains(move.at, self.dt)
            return lax.cond(due.any(), made, lambda *same: same, *both)

        table = self.dynamics.table
        people, incidence = each_move(table, make, (carry.people, incidence))
        carry, moved, _ = self.step(carry._replace(people=people))
        incidence = self.recorder.add(incidence, self.flows(moved))
        faults = merge(carry.faults, overflow_faults(incidence))
        return carry._replace(faults=faults), incidence
