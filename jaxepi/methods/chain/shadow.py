"""The gradient of a sample that is drawn in leaps.

The sample is a block of one trial. Its *shadow* works out each round's chances again, for
counts that have no axis of trials, and with the derivatives that an estimator needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.batching import as_block, first_trial
from jaxepi._numerics.guards import with_value
from jaxepi.methods.chain.block import Carry
from jaxepi.methods.chain.counts import Moved
from jaxepi.methods.chain.estimators import AbstractEstimator
from jaxepi.methods.chain.rounds import (
    Earlier,
    Leap,
    Round,
    before_rounds,
    round_amounts,
    share_of_newcomers,
)
from jaxepi.methods.shared import pacing
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import OneMove, as_counts, is_coded
from jaxepi.methods.shared.recorder import Recorder
from jaxepi.methods.shared.start import Start, first_memory
from jaxepi.methods.shared.state import Tangents


class Shadow(NamedTuple):
    """Its arguments and results are those of the block, but for the tangents."""

    estimator: AbstractEstimator
    recorder: Recorder

    def counts(self, people: Array, tangents: Tangents | None = None) -> Array:
        x = as_counts(first_trial(people), self.recorder.layout, float)
        return x if tangents is None or tangents.counts is None else x + tangents.counts

    def start(self, start: Start, carry: Carry) -> tuple[Carry, Tangents]:
        """The carry, with noises that keep their derivatives; and the first tangents."""
        start = first_trial(start)
        if carry.memory and (own := first_memory(start, self.estimator.table)):
            carry = carry._replace(
                memory=carry.memory._replace(noise=as_block(own.noise))
            )
        return carry, self.estimator.start(start, self.counts(carry.people))

    def move(
        self, tangents: Tangents, before: Carry, moved: Array, move: OneMove, due: Array
    ) -> tuple[Tangents, Array]:
        """The tangents after a move, and those who moved with theirs."""
        held = self.counts(before.people, tangents)
        move = move._replace(amount=first_trial(move.amount))
        tangents, more = self.estimator.move(
            tangents, held, first_trial(moved), move, due[0]
        )
        return tangents, moved + as_block(more)

    def before_rounds(self, carry: Carry, leap: Leap, first: Round) -> Earlier:
        held, leap = self.counts(carry.people), _of_one_trial(leap)
        return before_rounds(*self._rates(carry, held, leap, first), held, leap)

    def round(
        self,
        tangents: Tangents,
        before: Carry,
        leap: Leap,
        turn: Round,
        earlier: Earlier,
        moved: Moved | Array,
        people: Array,
        fresh: Array,
    ) -> tuple[Tangents, Earlier, Array]:
        """The tangents after a round that led to these `people`; what later rounds need of
        it; and the tangents of its flows."""
        held, leap = self.counts(before.people, tangents), _of_one_trial(leap)
        dynamics, values = self._rates(before, held, leap, turn)
        table, (moved, fresh) = dynamics.table, first_trial((moved, fresh))
        amounts, kept = round_amounts(dynamics, values, held, leap, turn, earlier)
        if is_coded(people):
            fresh = jnp.broadcast_to(fresh, earlier.latest.shape)
        else:
            fresh = with_value(earlier.fresh(turn), fresh)
        chances = dynamics.joined(amounts, leap.length(turn), held, fresh)
        weights = dynamics.link_weights(values)
        tangents, more = self.estimator.step(tangents, held, moved, chances, weights)
        # The newcomers' share has a derivative only if the counts have.
        newcomers = earlier.latest
        if tangents.counts is not None and isinstance(moved, Moved):
            stayed = with_value(held * chances[1], held - table.departures(moved.rows))
            newcomers = share_of_newcomers(
                table, held, stayed, self.counts(people, tangents)
            )
        return tangents, earlier.after(turn, kept, newcomers), as_block(more)

    def _rates(
        self, carry: Carry, held: Array, leap: Leap, turn: Round
    ) -> tuple[Dynamics, list[Array]]:
        dynamics = self.estimator.dynamics.remembering(first_trial(carry.memory))
        values = dynamics.values(
            self.recorder.totals(held),
            lambda _, s, n: pacing.value_within(s, n, leap.start, leap.end),
        )
        return dynamics, leap.with_beats(dynamics.table, values, turn)


def _of_one_trial(leap: Leap) -> Leap:
    origin, start, end, growth = first_trial(leap[:4])
    return Leap(origin, start, end, growth, leap.contacts)
