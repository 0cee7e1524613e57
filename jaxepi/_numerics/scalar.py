"""Reading and writing single numbers, in loops that run at the speed of C."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

_MOST_COMPARISONS = 6


def read(x: Array, *index: Array | int) -> Array:
    """`x[index]`, from 0 and clamped, without the gather that indexing would make."""
    sizes = (1,) * len(index) + x.shape[len(index) :]
    start = [jnp.asarray(i).astype(jnp.uint32) for i in index]  # One end to clamp.
    start += [jnp.uint32(0)] * (x.ndim - len(index))
    part = lax.dynamic_slice(x, start, sizes, allow_negative_indices=False)
    return part.reshape(x.shape[len(index) :])


def entry(table: Any, i: Array) -> Array:
    """`read`, from known integers or booleans. A short table stays in a register."""
    table = np.asarray(table)
    dtype = bool if table.dtype == bool else jnp.int32
    changes = np.flatnonzero(table[1:] != table[:-1]) + 1
    if len(changes) > _MOST_COMPARISONS:
        return read(jnp.asarray(table, dtype), i)
    found = jnp.asarray(table[0], dtype)
    for k in changes.tolist():
        found = jnp.where(i >= k, table[k].item(), found)
    return found


def write(x: Array, i: Array, value: ArrayLike) -> Array:
    update, i = jnp.asarray(value, x.dtype)[None], i.astype(jnp.uint32)
    return lax.dynamic_update_slice(x, update, (i,), allow_negative_indices=False)
