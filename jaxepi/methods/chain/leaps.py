"""A block of trials in continuous time, leap by leap. `rounds.py` says what a leap is."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.batching import as_block, each_trial, widen
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import any_failed, merge, only_if
from jaxepi._numerics.guards import slope_of
from jaxepi._numerics.random import Stream
from jaxepi._numerics.repeat import repeat
from jaxepi.methods.chain import counts, individuals
from jaxepi.methods.chain.block import Block, Carry
from jaxepi.methods.chain.rounds import (
    Earlier,
    Leap,
    Round,
    before_rounds,
    order_of_rounds,
    round_amounts,
    share_of_newcomers,
)
from jaxepi.methods.chain.shadow import Shadow
from jaxepi.methods.shared import pacing, sampled
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Result
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.people import OneMove, each_move, is_coded
from jaxepi.methods.shared.recorder import Incidence, Snapshot, overflow_faults
from jaxepi.methods.shared.start import Start
from jaxepi.methods.shared.state import Tangents
from jaxepi.populations.structure import AbstractContacts

Time = Float[Array, " trials"]
_MOST_IN_A_LEAP = 0.2  # Of the fastest rate times the leap's length.
_STRIDE = np.uint32(0x9E3779B9)  # Gives each round of a tick a key of its own.


class Progress(NamedTuple):
    """Where a block stands. Its clock ticks at each whole unit and each saved time."""

    carry: Carry
    t: Time
    leaps: Int[Array, " trials"]  # Since the latest tick.
    incidence: Incidence
    tangents: Tangents | None  # Of the block's one trial, if it has a shadow.


# Between two rounds: what the next needs of the earlier ones, and what the shadow does.
_InLeap = tuple[Progress, Earlier, Earlier | None]


class Leaps(NamedTuple):
    """With a `shadow`, the block has one trial, and `noise` bears gradients."""

    block: Block
    noise: NoisePath
    shadow: Shadow | None = None

    def run(
        self, start: Start, clock: Clock, ts: Float[Array, "times #trials"]
    ) -> Result:
        recorder, trials = self.block.recorder, self.block.seed.shape[-1]
        none = recorder.no_incidence(float if self.shadow else int, trials)

        def interval(now: Progress, until: Array) -> tuple[Progress, Incidence]:
            # With one leap, a chain of three changes could not be seen at all.
            longest = lax.stop_gradient(jnp.minimum(until - now.t, 1) / 2)

            def going(now: Progress) -> Array:
                return _is_going(now, until).any()

            def leap(now: Progress) -> Progress:
                return self._leap(now, until, longest)

            loop = repeat if self.shadow else lax.while_loop
            now = loop(going, leap, now._replace(incidence=none))
            short = each_trial(pacing.pace_faults, ~_is_going(now, until), now.t)
            carry = now.carry._replace(faults=merge(now.carry.faults, short))
            return now._replace(carry=carry, t=0 * now.t + until), now.incidence

        first = self._first(start, widen(clock, trials), widen(ts[0], trials), none)
        end, snapshots, incidence = recorder.scan(
            interval, self._snapshot, first, ts[1:]
        )
        tangents = end.tangents and as_block(end.tangents)
        return self.block.finished(end.carry, snapshots, incidence, end.t, tangents)

    def _first(self, start: Start, clock: Clock, t: Time, none: Incidence) -> Progress:
        block, tangents = self.block, None
        carry = block.opened(lax.stop_gradient(start), clock, t)
        dynamics = block.dynamics.remembering(carry.memory)
        values = pacing.values_at(dynamics, block.recorder.totals(carry.people), t)
        paced = each_trial(pacing.pace_faults, t == t, t)
        faults = widen(merge(carry.faults, dynamics.faults(values), paced), len(t))
        if self.shadow:
            carry, tangents = self.shadow.start(start, carry)
        return Progress(
            carry._replace(faults=faults), t, 0 * clock.tick, none, tangents
        )

    def _snapshot(self, now: Progress) -> Snapshot:
        people, places, memory = now.carry[:3]
        if not (self.shadow and now.tangents):
            return self.block.recorder.snapshot(people, places, memory)
        people = as_block(self.shadow.counts(people, slope_of(now.tangents)))
        score = as_block(now.tangents.score) if now.tangents.counts is None else None
        return self.block.recorder.snapshot(people, places, memory)._replace(
            score=score
        )

    def _leap(self, now: Progress, until: Array, longest: Time) -> Progress:
        """One leap of each trial. For one that has arrived it has no length."""
        block, t, going = self.block, now.t, _is_going(now, until)
        now = self._moved(now, going)
        opened = self.noise.opened(now.carry.memory, t)
        memory = jax.tree.map(partial(jnp.where, going), opened, now.carry.memory)
        now = now._replace(carry=now.carry._replace(memory=memory))
        dynamics = block.dynamics.remembering(lax.stop_gradient(memory))
        totals = block.recorder.totals(now.carry.people)
        carry, contacts = self._met(now, dynamics, totals, going)

        unit = pacing.next_unit(carry.clock.origin, t, until)
        span = t, pacing.next_stop(dynamics, self.noise, t, unit)
        step = pacing.choose_step(
            dynamics, carry.people, totals, contacts, span, _MOST_IN_A_LEAP, longest
        )
        leap = Leap(
            carry.clock.origin, t, jnp.where(going, step.end, t), step.growth, contacts
        )
        now = self._rounds(now._replace(carry=carry), dynamics, leap)

        carry = now.carry._replace(memory=self.noise.closed(memory, t, leap.end))
        ticks = going & (leap.end == unit)
        clock = carry.clock._replace(tick=carry.clock.tick + ticks)
        leaps = jnp.where(ticks, 0, now.leaps + going)
        few = each_trial(pacing.pace_faults, leaps < pacing.MOST_STEPS, t)
        faults = merge(carry.faults, only_if(going, step.faults), few)
        carry = block.seen(carry._replace(clock=clock, faults=faults), leap.end)
        return now._replace(carry=carry, t=leap.end, leaps=leaps)

    def _stream(self, now: Progress, number: Array | int) -> Stream:
        """Addressed from the latest tick, so that scenarios which part in their leaps share
        their numbers again from the next. A plain step has the key itself."""
        shift = (8 * now.leaps + number + 1).astype(jnp.uint32) * _STRIDE
        return Stream(self.block.seed + shift, now.carry.clock.tick)

    def _moved(self, now: Progress, going: Array) -> Progress:
        """Once the moves that are due have been made, and the switches have seen them."""
        block, stream = self.block, self._stream(now, 7)

        def make(now: Progress, move: OneMove) -> Progress:
            def made(now: Progress) -> Progress:
                before, tangents = now.carry, now.tangents
                drawn = move._replace(amount=lax.stop_gradient(move.amount))
                people, moved = sampled.make_move(drawn, due, before.people, stream)
                record = block.imported(before.record, drawn, moved, now.t)
                if self.shadow and tangents:
                    tangents, moved = self.shadow.move(
                        tangents, before, moved, move, due
                    )
                incidence = block.recorder.add_move(now.incidence, move, moved)
                carry = before._replace(people=people, record=record)
                return now._replace(carry=carry, incidence=incidence, tangents=tangents)

            due = going & (move.at == now.t).any(0)
            return lax.cond(due.any(), made, lambda same: same, now)

        table = (
            as_block(self.shadow.estimator.table)
            if self.shadow
            else block.dynamics.table
        )
        if not table.pulses:
            return now
        now = each_move(table, make, now)
        return now._replace(carry=block.seen(now.carry, now.t))

    def _met(
        self, now: Progress, dynamics: Dynamics, totals: Array, going: Array
    ) -> tuple[Carry, AbstractContacts | None]:
        """People who move about do so as each whole unit of time opens."""
        if (carry := now.carry).places is None:
            return carry, None
        own = dynamics.own(pacing.values_at(dynamics, totals, now.t))
        stream, mixing = Stream(self.block.seed, carry.clock.tick), dynamics.mixing
        opens = going & (now.leaps == 0) & (carry.clock.position(now.t, 1.0) % 1 == 0)
        contacts, places, scratch = mixing.meet(
            carry.places, carry.scratch, own, stream, opens
        )
        return carry._replace(places=places, scratch=scratch), contacts

    def _rounds(self, now: Progress, dynamics: Dynamics, leap: Leap) -> Progress:
        block, table = self.block, dynamics.table

        def values_in(turn: Round, people: Array) -> list[Array]:
            # Every round reads the time at the middle of the leap.
            totals, t = block.recorder.totals(people), leap.start + leap.half
            return leap.with_beats(table, pacing.values_at(dynamics, totals, t), turn)

        def one(state: _InLeap, turn: Round) -> tuple[_InLeap, None]:
            now, earlier, shadowed = state
            carry, stream = now.carry, self._stream(now, turn.number)
            before = carry.people
            values = values_in(turn, carry.people)
            fresh = earlier.fresh(turn)
            amounts, kept = round_amounts(dynamics, values, before, leap, turn, earlier)
            draws = amounts, leap.length(turn), stream, fresh
            faults = [dynamics.faults(values)] if dynamics.varies else []
            if is_coded(before):
                people, moved = individuals.draw(before, dynamics, *draws)
                newcomers = individuals.has_moved(moved, table.layout)
                met, t = leap.contacts, leap.middle(turn)
                record = block.blamed(
                    carry, dynamics, values, met, moved, stream, t, amounts
                )
            else:
                people, moved, growth = counts.step(before, dynamics, values, *draws)
                stayed = before - table.departures(moved.rows)
                newcomers = share_of_newcomers(table, before, stayed, people)
                record, faults = None, [*faults, growth]
            incidence = block.recorder.add(now.incidence, block.flows(moved))
            tangents = now.tangents
            if self.shadow and tangents and shadowed:
                drawn = moved, people, fresh
                tangents, shadowed, more = self.shadow.round(
                    tangents, carry, leap, turn, shadowed, *drawn
                )
                incidence = block.recorder.add(incidence, more)
            else:
                faults.append(overflow_faults(incidence))
            carry = carry._replace(
                people=people, faults=merge(carry.faults, *faults), record=record
            )
            now = now._replace(carry=carry, incidence=incidence, tangents=tangents)
            return (now, earlier.after(turn, kept, newcomers), shadowed), None

        turns, people = order_of_rounds(table), now.carry.people
        first = jax.tree.map(lambda x: x[0], turns)
        earlier = before_rounds(dynamics, values_in(first, people), people, leap)
        shadowed = self.shadow and self.shadow.before_rounds(now.carry, leap, first)
        return lax.scan(one, (now, earlier, shadowed), turns)[0][0]


def _is_going(now: Progress, until: Array) -> Bool[Array, " trials"]:
    return (now.t < until) & ~any_failed(now.carry.faults)
