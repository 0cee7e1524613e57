"""The particles' weights, and systematic resampling by them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi._numerics.placement import Places, has_kernels, placed


def weighed(logs: Float[Array, " particles"]) -> tuple[Array, Array]:
    """Weights that add up to 1, and the log of the mean likelihood. If no particle is
    possible, all weigh the same."""
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    top = logs.max()
    weights = jnp.where(top > -jnp.inf, jnp.exp(logs - top), 1)
    return weights / weights.sum(), top + jnp.log(weights.mean())


def evenly(particles: int) -> Float[Array, " particles"]:
    """Return equal weights. If XLA knew them, it would work out all that follows from
    them as it compiles, which takes minutes for a million particles."""
    share = lax.optimization_barrier(jnp.asarray(1 / particles, float))
    return jnp.full(particles, share)


def systematic(
    weights: Float[Array, " particles"], offset: Float[Array, ""], *counts: int
) -> list[Int[Array, " count"]]:
    """For each count, the particles at so many even steps along the summed weights."""
    # Integers add up exactly, so a particle of no weight is never chosen.
    whole = jnp.round(weights * 2.0**30).astype(jnp.int32)
    if not has_kernels():
        return [_by_counting(jnp.cumsum(whole), offset, count) for count in counts]
    edges = jnp.cumsum(lax.optimization_barrier(whole))
    # One launch serves every count: each point has a thread, which searches the edges.
    found = jax.vmap(
        lambda k: placed(_by_search, (edges, offset, counts, k), Places(kernel=True))
    )(jnp.arange(sum(counts), dtype=jnp.int32))
    return jnp.split(found, np.cumsum(counts)[:-1])


def _points_below(edges: Array, offset: Array, count: ArrayLike) -> Array:
    ends = jnp.ceil(edges * (count / edges[-1]) - offset).astype(jnp.int32)
    return jnp.where(edges == edges[-1], count, jnp.minimum(ends, count))


def _by_counting(edges: Array, offset: Array, count: int) -> Array:
    """Without a thread for each point, this is far quicker than a search."""
    ends = _points_below(edges, offset, count)
    passed = jnp.zeros(count + 1, jnp.int32).at[ends].add(1, mode="promise_in_bounds")
    return jnp.cumsum(passed[:-1])


def _by_search(args: tuple[Array, Array, tuple[int, ...], Array]) -> Array:
    """Return the particle at one point. Those of all the counts are numbered in turn."""
    edges, offset, counts, point = args
    count = jnp.int32(counts[0])
    for later in counts[1:]:
        past = point >= count
        point, count = (
            jnp.where(past, point - count, point),
            jnp.where(past, later, count),
        )
    return jnp.searchsorted(_points_below(edges, offset, count), point, side="right")
