"""The times at which the solver stops: saved times, jumps in rates, and moves."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.schedules import Schedule, breakpoints
from jaxepi.methods.times import Times
from jaxepi.models.transitions import Move


class Stop(NamedTuple):
    """A stop, and the stretch of time that leads to it."""

    t: Float[Array, ""]
    remainder: Float[Array, ""]  # As in `Times`.
    inside: Bool[Array, ""]  # Whether it is part of this run.
    saved: Bool[Array, ""]
    moves: Bool[Array, " moves"]  # Which move is made here, if any.
    latest: Float[Array, " schedules"]  # The last instant before each one's next jump.


def plan_stops(
    schedules: Sequence[Schedule], moves: Sequence[Move], times: Times
) -> tuple[Stop, Int[Array, " times-1"] | None]:
    """All the stops in order, stacked, and which are saved (None if all are).

    Stops at the same time stay distinct, with a stretch of length zero between them, so
    that each time gets its own gradient. A saved time comes before a jump or a move.
    """
    ts = times.ts
    jumps = [breakpoints(schedule) for schedule in schedules]
    groups = [ts[1:], *jumps, *(move.at[None] for move in moves)]
    t = jnp.concat(groups)
    owner = jnp.asarray(np.repeat(np.arange(len(groups)), [len(g) for g in groups]))
    saved_at = None
    if len(t) >= len(ts):
        order = jnp.argsort(t, stable=True)
        t, owner, saved_at = t[order], owner[order], jnp.argsort(order)[: len(ts) - 1]
    belongs = owner[:, None] == jnp.arange(1, len(groups))
    fixed = lax.stop_gradient(t)
    before = fixed - jnp.maximum(abs(fixed) * epsilon(), 1e-30)
    own = belongs[:, : len(jumps)] & jnp.isfinite(fixed)[:, None]
    latest = jnp.where(own, before[:, None], jnp.inf)
    if saved_at is not None:
        latest = lax.cummin(latest, reverse=True)
    inside = (owner == 0) | ((t >= ts[0]) & (t < ts[-1]))
    moved = belongs[:, len(jumps) :]
    return Stop(t, times.remainder_at(t), inside, owner == 0, moved, latest), saved_at
