"""Telling XLA where one loop over memory should end and the next begin."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def stored(x: Array) -> Array:
    """`x`, computed once and kept in memory.

    XLA repeats a chain of cheap operations, however long, in each of its users. On a
    CPU it drops `optimization_barrier` before it fuses, but it does keep a branch.
    """
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, lambda: x, lambda: jnp.zeros_like(x))
