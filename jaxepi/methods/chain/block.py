"""The steps of a block of trials."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import each_trial, widen
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.loops import fast_while
from jaxepi._numerics.random import Stream, threefry
from jaxepi.methods.chain import counts, individuals
from jaxepi.methods.chain.tabulated import Tabulated, over_step
from jaxepi.methods.shared import sampled
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.infectors import Infectors
from jaxepi.methods.shared.method import Result
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.people import OneMove, each_move, is_coded, net_change
from jaxepi.methods.shared.recorder import (
    Incidence,
    Recorder,
    Snapshot,
    overflow_faults,
)
from jaxepi.methods.shared.register import Record, Register
from jaxepi.methods.shared.start import Start, first_memory
from jaxepi.methods.shared.state import State, Tangents, parts_of
from jaxepi.models.memory import Memory
from jaxepi.populations.structure import AbstractContacts


class Carry(NamedTuple):
    people: Array
    places: Array | None
    memory: Memory | None
    scratch: Array | None
    clock: Clock
    faults: Faults
    record: Any = None


class Block(NamedTuple):
    """Trials that run side by side. Every array has a last axis of trials."""

    dynamics: Dynamics
    recorder: Recorder
    dt: Any  # A float; or None, for `Leaps`.
    seed: Array
    fused: bool = False  # Whether an interval's steps are compiled as one function.
    register: Register | None = None
    tabulated: Tabulated | None = None

    def run(
        self, start: Start, clock: Clock, steps: Array, constant: int | None
    ) -> Result:
        recorder = self.recorder

        def interval(carry: Carry, steps: Array) -> tuple[Carry, Incidence]:
            both = (carry, recorder.no_incidence(int, self.seed.shape[-1]))
            count = constant or steps
            if not self.fused:
                return lax.fori_loop(0, count, lambda _, c: self._recorded(*c), both)
            return fast_while(
                lambda c: c[0] < count,
                lambda c: (c[0] + 1, self._recorded(*c[1])),
                (jnp.int32(0), materialise(both)),
            )[1]

        first, snapshot = self.start(start, clock), lambda c: recorder.snapshot(*c[:3])
        end, snapshots, incidence = recorder.scan(interval, snapshot, first, steps)
        return self.finished(end, snapshots, incidence, end.clock.now(self.dt))

    def finished(
        self,
        end: Carry,
        snapshots: Snapshot,
        incidence: Incidence,
        t: Array,
        tangents: Tangents | None = None,
    ) -> Result:
        recorder = self.recorder
        # The flows give the totals sooner than counting does.
        if is_coded(end.people) and tangents is None:
            flows = jnp.pad(incidence.totals, ((0, 1), (0, 0), (0, 0))).swapaxes(0, 1)
            change = net_change(flows, recorder.layout).swapaxes(0, 1)
            later = lax.cumsum(change, reverse=True)
            snapshots = snapshots._replace(totals=recorder.totals(end.people) - later)
        last = (snapshots, incidence), t, end.clock, end.people
        parts = {"places": end.places, "memory": end.memory, "tangents": tangents}
        cases = self.register and self.register.closed(end.record, end.people)
        return recorder.trajectory(*last, **parts)._replace(
            transmissions=cases
        ), end.faults

    def start(self, start: Start, clock: Clock) -> Carry:
        carry = self.opened(start, clock, clock.now(self.dt))
        faults = merge(carry.faults, self.dynamics.faults(self._values(carry)))
        return carry._replace(faults=widen(faults, self.seed.shape[-1]))

    def opened(self, start: Start, clock: Clock, t: Array) -> Carry:
        """With the people placed, and the switches set by them."""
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
        table, empty = self.dynamics.table, self.recorder.no_incidence(int, 1)
        held = widen((people, places, first_memory(start, table)), trials)
        carry = self.seen(Carry(*held, mixing.scratch(trials), clock, faults), t)
        sizes = counts.growth_faults(table, carry.people), overflow_faults(empty)
        record = self.register and self.register.opened(carry.people, t)
        return carry._replace(faults=merge(faults, *sizes), record=record)

    def seen(self, carry: Carry, t: Array | None = None) -> Carry:
        """Once the switches have seen the people; by default, at the clock's time."""
        if not (table := self.dynamics.table).switches:
            return carry
        t = carry.clock.now(self.dt) if t is None else t
        totals = self.recorder.totals(carry.people)
        return carry._replace(memory=table.seen(carry.memory, totals, t, self.dt))

    def step(self, carry: Carry) -> tuple[Carry, Any, Any]:
        """One step, once its moves are made and seen. It also gives who `Moved`, or what
        each individual did; and the contacts, if people move."""
        people, places, memory, scratch, clock, faults, record = carry
        noise = NoisePath(self.dynamics.table.noises, self.seed, self.dt)
        dynamics = self.dynamics.remembering(memory := noise.opened(memory, clock.tick))
        memory = noise.closed(memory, clock.tick, clock.tick + 1)
        stream, values = Stream(self.seed, clock.tick), self._values(carry)
        if dynamics.varies:
            faults = merge(faults, dynamics.faults(values))
        own = dynamics.own(values)
        contacts, places, scratch = dynamics.mixing.meet(places, scratch, own, stream)
        if is_coded(people):
            people, moved = individuals.step(
                people, dynamics, values, contacts, self.dt, stream
            )
            end = clock.next().now(self.dt)
            record = self.blamed(carry, dynamics, values, contacts, moved, stream, end)
        else:
            amounts = dynamics.amounts(values, people, contacts)
            people, moved, growth = counts.step(
                people, dynamics, values, amounts, self.dt, stream
            )
            faults = merge(faults, growth)
        after = Carry(people, places, memory, scratch, clock.next(), faults, record)
        return self.seen(after), moved, None if places is None else contacts

    def flows(self, moved: Any) -> Array:
        counted = isinstance(moved, counts.Moved)
        return self.dynamics.table.flows(*moved[:2]) if counted else moved

    def blamed(
        self,
        carry: Carry,
        dynamics: Dynamics,
        values: Sequence[Array],
        met: AbstractContacts | None,
        taken: Array,
        stream: Stream,
        end: Array,
        amounts: Sequence[Array] | None = None,
    ) -> Record | None:
        """Any record, with the new cases of the step that began from `carry`."""
        if (register := self.register) is None:
            return None

        def words(site: Array, label: Any, number: Any) -> list[Array]:
            return threefry(list(stream.seed), (site, stream.tick, label, number))

        parts = dynamics, values, carry.people, taken, words, self.dt, met, amounts
        blame = Infectors(register, *parts)
        return register.added(carry.record, register.is_case(taken), end, blame)

    def imported(
        self, record: Record | None, move: OneMove, who: Array, t: Array
    ) -> Record | None:
        """Any record, with the cases that a move at `t` has made."""
        return self.register and record and self.register.moved(record, move, who, t)

    def _values(self, carry: Carry) -> list[Array]:
        totals, read = self.recorder.totals(carry.people), partial(over_step, self.dt)
        dynamics = self.dynamics.remembering(carry.memory)
        return dynamics.values(totals, read, carry.clock, self.tabulated)

    def _recorded(self, carry: Carry, incidence: Incidence) -> tuple[Carry, Incidence]:
        stream, clock = Stream(self.seed, carry.clock.tick), carry.clock

        def make(held: Any, move: OneMove) -> Any:
            def made(people: Array, incidence: Incidence) -> Any:
                people, moved = sampled.make_move(move, due, people, stream)
                return people, self.recorder.add_move(incidence, move, moved)

            due, (*before, record) = move.due_in(clock, self.dt), held
            after = lax.cond(due.any(), made, lambda *same: same, *before)
            if self.register:
                who = after[0] != before[0]
                record = self.register.moved(record, move, who, clock.now(self.dt))
            return *after, record

        if (table := self.dynamics.table).pulses:
            held = carry.people, incidence, carry.record
            people, incidence, record = each_move(table, make, held)
            carry = self.seen(carry._replace(people=people, record=record))
        carry, moved, _ = self.step(carry)
        incidence = self.recorder.add(incidence, self.flows(moved))
        faults = merge(carry.faults, overflow_faults(incidence))
        return carry._replace(faults=faults), incidence
