"""A block of trials in continuous time, by leaps whose error is of second order.

A plain step holds every hazard still, and lets each person move once. So every stay is
half a step too long, and near R0 = 1 that takes hundreds of steps a day to mend. A *leap*
is four plain steps, its *rounds*, that each last half its length:

1. the flows that people take by themselves, such as recovery;
2. the flows that others drive, such as infection;
3. those again;
4. the first again.

That is Strang's splitting. A second round makes up for what the first one missed: whoever
arrived in the first has twice the hazard, and a force of infection that changed in the
first is taken to change as much again. That is the weak trapezoidal rule of Anderson and
Mattingly, "A weak trapezoidal method for a class of stochastic differential equations".
Without the splitting, it would need a negative hazard whenever a lone case recovers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.autodiff import repeat
from jaxepi._numerics.batching import as_block, each_trial, first_trial, widen
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import any_failed, merge, only_if
from jaxepi._numerics.guards import divide, with_value
from jaxepi._numerics.random import Stream
from jaxepi._numerics.rows import with_axes
from jaxepi._numerics.stacked import Schedules, Totals
from jaxepi.methods.chain import counts, individuals
from jaxepi.methods.chain.block import Block, Carry
from jaxepi.methods.chain.estimators import AbstractEstimator
from jaxepi.methods.shared import pacing, sampled
from jaxepi.methods.shared.ages import has_ages, on_beat
from jaxepi.methods.shared.competing import catching_up
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Result
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.people import OneMove, as_counts, each_move, is_coded
from jaxepi.methods.shared.recorder import Incidence, Snapshot, overflow_faults
from jaxepi.methods.shared.start import Start, first_memory
from jaxepi.methods.shared.state import Tangents
from jaxepi.models.table import Table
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
    tangents: Tangents | None  # Of the block's one trial, if there is an estimator.


class Round(NamedTuple):
    number: Int[Array, ""]
    driven: Bool[Array, ""]  # Whether it takes the flows that others drive.
    second: Bool[Array, ""]  # Whether it is the second that takes its flows.
    beat: Bool[Array, ""]  # Whether it only moves on the ages of fixed stays.


class Earlier(NamedTuple):
    """What second rounds need to know of the first ones."""

    amounts: list[Array]  # Those of the driven stacks.
    # The share of newcomers among those at risk, after round 1 and after the latest.
    opening: Array
    latest: Array

    def fresh(self, now: Round) -> Array:
        return jnp.where(now.driven, self.latest, self.opening) * now.second

    def after(self, now: Round, amounts: list[Array], fresh: Array) -> "Earlier":
        return Earlier(amounts, jnp.where(now.number == 0, fresh, self.opening), fresh)


class Leap(NamedTuple):
    start: Time
    end: Time
    growth: Time
    contacts: AbstractContacts | None  # Those of people who move about.

    @property
    def half(self) -> Time:
        return (self.end - self.start) / 2


class Leaps(NamedTuple):
    """With an estimator, the block has one trial, and `noise` bears gradients."""

    block: Block
    noise: NoisePath
    estimator: AbstractEstimator | None = None
    reversible: bool = False

    def run(
        self, start: Start, clock: Clock, ts: Float[Array, "times #trials"]
    ) -> Result:
        recorder, estimator = self.block.recorder, self.estimator
        trials = self.block.seed.shape[-1]
        none = recorder.no_incidence(float if estimator else int, trials)

        def interval(now: Progress, until: Array) -> tuple[Progress, Incidence]:
            def going(now: Progress) -> Array:
                return _is_going(now, until).any()

            def leap(now: Progress) -> Progress:
                return self._leap(now, until)

            now = now._replace(incidence=none)
            if self.reversible:
                now = repeat(going, jax.checkpoint(leap), now, pacing.MOST_STEPS)
            else:
                now = lax.while_loop(going, leap, now)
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
        if self.estimator:
            first = first_trial(start)
            tangents = self.estimator.start(first, self._counts(carry.people, None))
            if carry.memory and (own := first_memory(first, self.estimator.table)):
                carry = carry._replace(
                    memory=carry.memory._replace(noise=as_block(own.noise))
                )
        return Progress(
            carry._replace(faults=faults), t, 0 * clock.tick, none, tangents
        )

    def _snapshot(self, now: Progress) -> Snapshot:
        people, places, memory = now.carry[:3]
        if now.tangents is None:
            return self.block.recorder.snapshot(people, places, memory)
        people = as_block(self._counts(people, now.tangents))
        score = as_block(now.tangents.score) if now.tangents.counts is None else None
        return self.block.recorder.snapshot(people, places, memory)._replace(
            score=score
        )

    def _leap(self, now: Progress, until: Array) -> Progress:
        """One leap of each trial. For one that has arrived it has no length."""
        block, t, going = self.block, now.t, _is_going(now, until)
        now = self._moved(now, going)
        opened = self.noise.opened(now.carry.memory, t)
        memory = jax.tree.map(
            lambda a, b: jnp.where(going, a, b), opened, now.carry.memory
        )
        dynamics = block.dynamics.remembering(lax.stop_gradient(memory))
        totals = block.recorder.totals(now.carry.people)
        carry, contacts = self._met(
            now._replace(carry=now.carry._replace(memory=memory)),
            dynamics,
            totals,
            going,
        )

        unit = pacing.next_unit(carry.clock.origin, t, until)
        span = t, pacing.next_stop(dynamics, self.noise, t, unit)
        step = pacing.choose_step(
            dynamics, carry.people, totals, contacts, span, _MOST_IN_A_LEAP
        )
        leap = Leap(t, jnp.where(going, step.end, t), step.growth, contacts)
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
                if self.estimator and tangents:
                    own = move._replace(amount=first_trial(move.amount))
                    held = self._counts(before.people, tangents)
                    tangents, more = self.estimator.move(
                        tangents, held, first_trial(moved), own, due[0]
                    )
                    moved = moved + as_block(more)
                incidence = block.recorder.add_move(now.incidence, move, moved)
                carry = before._replace(people=people, record=record)
                return now._replace(carry=carry, incidence=incidence, tangents=tangents)

            due = going & (move.at == now.t).any(0)
            return lax.cond(due.any(), made, lambda same: same, now)

        table = (
            as_block(self.estimator.table) if self.estimator else block.dynamics.table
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

        def one(
            state: tuple[Progress, Earlier, Earlier | None], turn: Round
        ) -> tuple[tuple[Progress, Earlier, Earlier | None], None]:
            now, earlier, shadow = state
            carry, stream = now.carry, self._stream(now, turn.number)
            values = self._values(dynamics, carry, leap, turn)
            amounts, kept = _amounts(
                dynamics, values, carry.people, leap, turn, earlier
            )
            length, fresh = jnp.where(turn.beat, 0, leap.half), earlier.fresh(turn)
            faults = dynamics.faults(values) if dynamics.varies else merge()
            if is_coded(carry.people):
                people, moved = individuals.draw(
                    carry.people, dynamics, amounts, length, stream, fresh
                )
                newcomers = individuals.has_moved(moved, table.layout)
                # A case is dated to the middle of its round.
                end = jnp.where(
                    turn.beat, leap.end, leap.start + (turn.second + 0.5) * leap.half
                )
                record = block.blamed(
                    carry, dynamics, values, leap.contacts, moved, stream, end, amounts
                )
            else:
                people, moved, growth = counts.step(
                    carry.people, dynamics, values, amounts, length, stream, fresh
                )
                stayed = carry.people - table.departures(moved.rows)
                newcomers = _newcomers(table, carry.people, stayed, people)
                record, faults = None, merge(faults, growth)
            incidence = block.recorder.add(now.incidence, block.flows(moved))
            if shadow:
                now, shadow, more = self._estimated(
                    now, shadow, leap, turn, moved, people, fresh
                )
                incidence = block.recorder.add(incidence, more)
            else:
                faults = merge(faults, overflow_faults(incidence))
            carry = carry._replace(
                people=people, faults=merge(carry.faults, faults), record=record
            )
            now = now._replace(carry=carry, incidence=incidence)
            return (now, earlier.after(turn, kept, newcomers), shadow), None

        turns, people = _order(table), now.carry.people
        first = jax.tree.map(lambda x: x[0], turns)
        values = self._values(dynamics, now.carry, leap, first)
        earlier, shadow = _blank(dynamics, values, people, leap), None
        if self.estimator:
            held, values, own = self._shadowed(now, leap, first)
            shadow = _blank(own, values, held, leap)
        return lax.scan(one, (now, earlier, shadow), turns)[0][0]

    def _values(
        self, dynamics: Dynamics, carry: Carry, leap: Leap, turn: Round
    ) -> list[Array]:
        """Every round reads the time at the middle of the leap."""
        totals = self.block.recorder.totals(carry.people)
        values = pacing.values_at(dynamics, totals, leap.start + leap.half)
        since = jnp.where(turn.beat, leap.start, leap.end)
        return on_beat(dynamics.table, values, carry.clock.origin, since, leap.end)

    # The rest is for an estimator, whose one trial has no axis of trials.

    def _counts(self, people: Array, tangents: Tangents | None) -> Array:
        x = as_counts(first_trial(people), self.block.recorder.layout, float)
        return x if tangents is None or tangents.counts is None else x + tangents.counts

    def _shadowed(
        self, now: Progress, leap: Leap, turn: Round
    ) -> tuple[Array, list[Array], Dynamics]:
        """The counts, the values and the dynamics, with their derivatives."""
        assert self.estimator is not None
        dynamics = self.estimator.dynamics.remembering(first_trial(now.carry.memory))
        held, (start, end) = (
            self._counts(now.carry.people, now.tangents),
            first_trial(leap[:2]),
        )

        def read(_: int, schedules: Schedules, totals: Totals) -> Array:
            return pacing.value_within(schedules, totals, start, end)

        values = dynamics.values(self.block.recorder.totals(held), read)
        since, origin = jnp.where(turn.beat, start, end), now.carry.clock.origin[0]
        return held, on_beat(dynamics.table, values, origin, since, end), dynamics

    def _estimated(
        self,
        now: Progress,
        shadow: Earlier,
        leap: Leap,
        turn: Round,
        moved: counts.Moved | Array,
        people: Array,
        fresh: Array,
    ) -> tuple[Progress, Earlier, Array]:
        """With the tangents after a round that has been drawn; and those of its flows."""
        assert self.estimator is not None and now.tangents is not None
        held, values, dynamics = self._shadowed(now, leap, turn)
        table, moved = dynamics.table, first_trial(moved)
        own = Leap(*first_trial(leap[:3]), leap.contacts)
        amounts, kept = _amounts(dynamics, values, held, own, turn, shadow)
        if is_coded(people):
            fresh = jnp.broadcast_to(first_trial(fresh), shadow.latest.shape)
        else:
            fresh = with_value(shadow.fresh(turn), first_trial(fresh))
        chances = dynamics.joined(
            amounts, jnp.where(turn.beat, 0, own.half), held, fresh
        )
        weights = dynamics.link_weights(values)
        tangents, more = self.estimator.step(
            now.tangents, held, moved, chances, weights
        )
        newcomers = shadow.latest
        if tangents.counts is not None and isinstance(moved, counts.Moved):
            stayed = with_value(held * chances[1], held - table.departures(moved.rows))
            newcomers = _newcomers(table, held, stayed, self._counts(people, tangents))
        return (
            now._replace(tangents=tangents),
            shadow.after(turn, kept, newcomers),
            as_block(more),
        )


def _is_going(now: Progress, until: Array) -> Bool[Array, " trials"]:
    return (now.t < until) & ~any_failed(now.carry.faults)


def _order(table: Table) -> Round:
    """The rounds of a leap, stacked. A kind of flow that the model lacks gets none."""
    kinds = {pacing.is_driven(s) for s in table.stacks if s.age_widths is None} or {
        False
    }
    rounds = [(x, False, False) for x in sorted(kinds)]
    rounds += [(x, True, False) for x in sorted(kinds, reverse=True)]
    rounds += [(False, False, True)] * has_ages(table)
    return Round(jnp.arange(len(rounds)), *jnp.array(rounds).T)


def _driven(table: Table, amounts: Sequence[Array]) -> list[Array]:
    return [
        x for s, x in zip(table.stacks, amounts, strict=True) if pacing.is_driven(s)
    ]


def _blank(
    dynamics: Dynamics, values: Sequence[Array], people: Array, leap: Leap
) -> Earlier:
    amounts = _driven(dynamics.table, dynamics.amounts(values, people, leap.contacts))
    rows = (len(dynamics.table.rows), *people.shape[1:])
    none = jnp.zeros(people.shape, bool) if is_coded(people) else jnp.zeros(rows)
    return Earlier([*map(jnp.zeros_like, amounts)], none, none)


def _amounts(
    dynamics: Dynamics,
    values: Sequence[Array],
    people: Array,
    leap: Leap,
    turn: Round,
    earlier: Earlier,
) -> tuple[list[Array], list[Array]]:
    """Each stack's hazards in this round; and those of the driven ones, as they now are."""
    table = dynamics.table

    def every() -> list[Array]:
        return dynamics.amounts(values, people, leap.contacts)

    # A force of infection is costly, and so is worked out only where it acts.
    now = lax.cond(
        turn.driven, lambda: _driven(table, every()), lambda: earlier.amounts
    )
    gain = turn.second * catching_up(leap.growth * leap.half)
    ahead = (x + gain * (x - old) for x, old in zip(now, earlier.amounts, strict=True))
    return [
        jnp.where(turn.driven & ((y := next(ahead)) >= 0), y, 0)
        if pacing.is_driven(stack)
        else jnp.where(turn.driven, 0, x)
        for stack, x in zip(table.stacks, every(), strict=True)
    ], now


def _newcomers(table: Table, before: Array, stayed: Array, after: Array) -> Array:
    """For each row, the share of those at risk who came in a round. For a birth, that is
    the change in its parents."""
    born = with_axes(table.columns[0] == len(before), before.ndim)
    old, now = (
        jnp.where(born, table.at_risk(before), table.at_risk(stayed)),
        table.at_risk(after),
    )
    return divide((now - old).astype(float), now.astype(float))
