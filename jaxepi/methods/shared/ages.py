"""Fixed stays in continuous time, as a conveyor belt of ages.

No row of exponential phases can make a cdf jump. So a fixed stay has stages of one width,
and everyone moves on by one stage at each multiple of it, a *whole beat*. Those who came
between two whole beats should leave between two later ones, and all do so at the *half
beat* in the middle. So the stay has its mean, and the counts are right at each whole beat.
A beat acts just after its time, as a move does.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, for_each, merge, require
from jaxepi._numerics.guards import epsilon
from jaxepi.models.phases import HALF_BEAT, WHOLE_BEAT
from jaxepi.models.table import Table

Time = Float[Array, "*trials"]
_BEATS_IN_A_GAP = 16  # With this many, one more or less hardly changes a flow.


def has_ages(table: Table) -> bool:
    return any(stack.age_widths is not None for stack in table.stacks)


def next_beats(table: Table, origin: Time, t: Time) -> list[Time]:
    """For each stack of fixed stays, the first beat of either kind after `t`."""
    origin, found = lax.stop_gradient(origin), []
    for width in (s.age_widths for s in table.stacks if s.age_widths is not None):
        beat = origin + (jnp.floor(_beats(origin, t, width)) + 1) * width / 2
        found.append(jnp.where(beat > t, beat, jnp.inf).min(0))
    return found


def on_beat(
    table: Table, values: Sequence[Array], origin: Time, since: Time, t: Time
) -> list[Array]:
    """The schedules' values for a step of no length, in which those stays move on that
    have a beat at `since`, which is the start of a stretch that ends at `t`."""
    values = list(values)
    for i, stack in enumerate(table.stacks):
        if (width := stack.age_widths) is not None:
            beat, later = (jnp.ceil(_beats(origin, x, width)) for x in (since, t))
            reached = later > beat
            kind = jnp.where(beat % 2 == 1, HALF_BEAT, WHOLE_BEAT)
            values[i] = jnp.where(reached, kind, 0).astype(float)
    return values


def age_faults(table: Table, ts: Float[Array, " times"], origin: Time) -> Faults:
    """Check that floats can tell the beats apart, and that no saved flow shows them."""

    def check(width: Array, name: str) -> Faults:
        blurred = (
            f"{name} is a sharp Stay that is too short for {ts.dtype} near t = <value>. "
            "Count time from the start of the run, or enable jax_enable_x64."
        )
        lumpy = (
            f"{name} is a sharp Stay, which is followed only at multiples of <value>, and "
            "ts falls between those. Name a step that divides the gaps of ts, as in "
            "Recurrence(0.1); or accept a spread of lengths, by phases= of Stay."
        )
        place = Clock(origin, ts).position(ts, width)
        span = (ts[-1] - ts[0]) / max(len(ts) - 1, 1)
        smooth = (
            (place % 1 == 0).all() | (span >= _BEATS_IN_A_GAP * width) | (len(ts) < 3)
        )
        largest = abs(ts).max()
        return merge(
            require(16 * epsilon() * largest < width, largest, blurred),
            require(smooth, width, lumpy),
        )

    aged = (s for s in table.stacks if s.age_widths is not None)
    return merge(*(for_each(s.schedules.names, check, s.age_widths) for s in aged))


def _beats(origin: Time, t: Time, width: Array) -> Array:
    """The time in beats of both kinds, for each width."""
    return lax.stop_gradient(Clock(origin, t).position(t, width / 2))
