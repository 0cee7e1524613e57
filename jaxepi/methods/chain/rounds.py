"""The rounds of a leap: a step of sampled people whose error is of second order.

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

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.guards import divide
from jaxepi._numerics.rows import with_axes
from jaxepi.methods.shared import pacing
from jaxepi.methods.shared.ages import has_ages, on_beat
from jaxepi.methods.shared.competing import catching_up
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import is_coded
from jaxepi.models.table import Table
from jaxepi.populations.structure import AbstractContacts

Time = Float[Array, "*trials"]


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
        return Earlier(
            amounts, jnp.where(now.driven | now.second, self.opening, fresh), fresh
        )


class Leap(NamedTuple):
    origin: Time  # That of the clock.
    start: Time
    end: Time
    growth: Time  # As in `pacing.Step`.
    contacts: AbstractContacts | None  # Those of people who move about.

    @property
    def half(self) -> Time:
        return (self.end - self.start) / 2

    def length(self, turn: Round) -> Time:
        return jnp.where(turn.beat, 0, self.half)

    def middle(self, turn: Round) -> Time:
        """The time to which the cases of a round are dated."""
        return jnp.where(
            turn.beat, self.start, self.start + (turn.second + 0.5) * self.half
        )

    def with_beats(
        self, table: Table, values: Sequence[Array], turn: Round
    ) -> list[Array]:
        """The schedules' values, with those that move fixed stays on in their round."""
        until = jnp.where(turn.beat, self.end, self.start)
        return on_beat(table, values, self.origin, self.start, until)


def order_of_rounds(table: Table) -> Round:
    """The rounds of a leap, stacked. A kind of flow that the model lacks gets none."""
    kinds = {pacing.is_driven(s) for s in table.stacks if s.age_widths is None}
    kinds = sorted(kinds) or [False]
    rounds = [(x, False, False) for x in kinds]
    rounds += [(x, True, False) for x in reversed(kinds)]
    rounds = [(False, False, True)] * has_ages(table) + rounds
    return Round(jnp.arange(len(rounds)), *jnp.array(rounds).T)


def _driven(table: Table, amounts: Sequence[Array]) -> list[Array]:
    return [
        x for s, x in zip(table.stacks, amounts, strict=True) if pacing.is_driven(s)
    ]


def before_rounds(
    dynamics: Dynamics, values: Sequence[Array], people: Array, leap: Leap
) -> Earlier:
    amounts = _driven(dynamics.table, dynamics.amounts(values, people, leap.contacts))
    rows = (len(dynamics.table.rows), *people.shape[1:])
    none = jnp.zeros(people.shape, bool) if is_coded(people) else jnp.zeros(rows)
    return Earlier([*map(jnp.zeros_like, amounts)], none, none)


def round_amounts(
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

    def extrapolated(x: Array, old: Array) -> Array:
        # Among many people the force's own growth is known. Among few it is mostly chance.
        grown = lax.stop_gradient(jnp.where(old > 0, divide(x - old, old), jnp.inf))
        gain = catching_up(jnp.clip(grown, 0, leap.growth * leap.half))
        return x + turn.second * gain * (x - old)

    ahead = map(extrapolated, now, earlier.amounts)
    return [
        jnp.where(turn.driven & ((y := next(ahead)) >= 0), y, 0)
        if pacing.is_driven(stack)
        else jnp.where(turn.driven, 0, x)
        for stack, x in zip(table.stacks, every(), strict=True)
    ], now


def share_of_newcomers(
    table: Table, before: Array, stayed: Array, after: Array
) -> Array:
    """For each row, the share of those at risk who came in a round. For a birth, that is
    the change in its parents."""
    born = with_axes(table.columns[0] == len(before), before.ndim)
    old = jnp.where(born, table.at_risk(before), table.at_risk(stayed))
    now = table.at_risk(after)
    return divide((now - old).astype(float), now.astype(float))
