"""How high an epidemic rose, and how many it reached."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Real

from jaxepi.simulation.run import Run


class Peak(NamedTuple):
    """The first saved time at which a count is highest, and the count then."""

    time: Float[Array, "*trials"]
    value: Real[Array, "*trials"]


def peak(run: Run, state: str = "I") -> Peak:
    """The peak of `state` in each trial, among the saved times: save often to refine it."""
    counts = run[state]
    index = counts.argmax(-1, keepdims=True)
    time = jnp.take_along_axis(jnp.broadcast_to(run.ts, counts.shape), index, -1)
    value = jnp.take_along_axis(counts, index, -1)
    return Peak(jnp.where(run.ok, time[..., 0], jnp.nan), value[..., 0])


def final_size(run: Run) -> Float[Array, "*trials"]:
    """The infections in each trial, in people: those at the start, and all that follow.

    Imported cases count, and so does each reinfection.
    """
    layout = run.final._layout
    total = jnp.zeros(run.ok.shape)
    for state in layout.infected:
        total += run[state][..., 0]
    for source, target in layout.infections:
        total += run.flow(source, target).sum(-1, dtype=float)
    return jnp.where(run.ok, total, jnp.nan)
