"""Sums of many small changes, in which rounding loses none of them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

_GOLDEN = np.uint32(0x9E3779B9)  # 2**32 over the golden ratio.


def add_unbiased(x: Array, change: Array, step: Int[Array, ""] | None) -> Array:
    """`x + change`, rounded so that the errors of consecutive steps cancel.

    Rounding to the nearest float32 drops a change of under 3e-8 of `x`, however often it
    comes. Here the sum goes to the farther float in just the share of steps that makes up
    for it. That is stochastic rounding, with the multiples of the golden ratio for random
    numbers: they are so even that a steady change is off by a few floats after any number
    of steps. Kahan's sum would do as well, but needs a second array to be carried through
    every loop and stored in every `State`.

    In float64, or with no `step`, it is the plain sum.
    """
    total = x + change
    if step is None or total.dtype != jnp.float32:
        return total
    x, change, near = lax.stop_gradient((x, change, total))
    lost = change - (near - x)
    bits = lax.bitcast_convert_type(near, jnp.int32)
    bits = jnp.where((lost > 0) == (near > 0), bits + 1, bits - 1)
    gap = lax.bitcast_convert_type(bits, jnp.float32) - near
    turn = step.astype(jnp.uint32) * _GOLDEN + np.uint32(2**31)
    share = ((turn >> 8).astype(jnp.float32) + 0.5) * 2.0**-24
    return total + jnp.where(abs(lost) > share * abs(gap), gap, 0)
