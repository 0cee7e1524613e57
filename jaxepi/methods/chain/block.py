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
            return lax.fori_loop(
                0, constant or steps, lambda _, c: self._recorded(*c), both
            )

        end, snapshots, incidence = recorder.scan(
            interval,
            lambda c: recorder.snapshot(*c[:2]),
            self.start(start, clock),
            steps,
        )
        if is_coded(end.people):  # The flows give the totals sooner than counting does.
            flows = jnp.pad(incidence.totals, ((0, 1), (0, 0), (0, 0))).swapaxes(0, 1)
            net = sum_into(
                len(layout.states), *zip(layout.ends, (-flows, flows), strict=True)
            )
            later = lax.cumsum(net.swapaxes(0, 1), reverse=True)
            snapshots = snapshots._replace(totals=recorder.totals(end.people) - later)
        last = end.clock.now(self.dt), end.clock, end.people
        return recorder.trajectory(
            (snapshots, incidence), *last, places=end.places
        ), end.faults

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
        faults = merge(
            faults, self.dynamics.faults(self._values(people, clock)), overflow
        )
        return Carry(
            people, places, mixing.scratch(trials), clock, widen(faults, trials)
        )

    def step(self, carry: Carry) -> tuple[Carry, Array, Any]:
        """One step, once its moves are made. It also gives the people who took each row,
        or what each individual did; and the contacts, if people move."""
        (people, places, scratch, clock, faults), dynamics = carry, self.dynamics
        stream, values = Stream(self.seed, clock.tick), self._values(people, clock)
        if any(s.varies for s in dynamics.schedules):
            faults = merge(faults, dynamics.faults(values))
        contacts, places, scratch = dynamics.mixing.meet(
            places, scratch, dynamics.own(values), stream
        )
        if is_coded(people):
            people, moved = individuals.step(
                people, dynamics, values, contacts, self.dt, stream
            )
        else:
            chances = dynamics.chances(
                dynamics.amounts(values, people, contacts), self.dt
            )
            moved = counts.draw(
                people, *dynamics.joined(chances, people), dynamics.table, stream
            )
            people = (
                people
                - dynamics.table.departures(moved)
                + dynamics.table.arrivals(moved)
            )
        after = Carry(people, places, scratch, clock.next(), faults)
        return after, moved, None if places is None else contacts

    def flows(self, moved: Array) -> Array:
        return moved if is_coded(moved) else self.dynamics.table.flows(moved)

    def _values(self, people: Array, clock: Clock) -> list[Array]:
        return self.dynamics.values(
            self.recorder.totals(people),
            lambda _, s, n, c: s.over_step(c, self.dt, n),
            clock,
        )

    def _recorded(self, carry: Carry, incidence: Incidence) -> tuple[Carry, Incidence]:
        stream, clock = Stream(self.seed, carry.clock.tick), carry.clock

        def make(both: Any, move: OneMove) -> Any:
            def made(people: Array, incidence: Incidence) -> Any:
                people, moved = sampled.make_move(move, due, people, stream)
                return people, self.recorder.add_one(incidence, move.pair, moved)

            due = clock.contains(move.at, self.dt)
            return lax.cond(due.any(), made, lambda *same: same, *both)

        people, incidence = each_move(
            self.dynamics.table, make, (carry.people, incidence)
        )
        carry, moved, _ = self.step(carry._replace(people=people))
        incidence = self.recorder.add(incidence, self.flows(moved))
        return carry._replace(
            faults=merge(carry.faults, overflow_faults(incidence))
        ), incidence
