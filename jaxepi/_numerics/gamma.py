"""Gamma draws from four random words, with no rejection and so with a gradient.

A gamma variable of shape a is one of shape a + 3 times three powers of uniforms (Stuart,
"Gamma-distributed products of independent random variables"). The first is found by
inversion: Wilson and Hilferty's cube root, carried on to the eighth order. Its
distribution function is off by 2e-5 at most.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._numerics.random import normal, uniform

# For each power of shape**-0.5: a polynomial in the normal score, and its divisor.
_CUBE_ROOT = (
    ((1, 0), 3),
    ((-1,), 9),
    ((-1, 0, 3, 0), 324),
    ((1, 0, 4, 0, -7), 1215),
    ((-3, 0, -40, 0, -45, 0), 23328),
    ((1, 0, 90, 0, 402, 0, 363), 229635),
    ((301, 0, -1519, 0, -32769, 0, -79349, 0), 62985600),
    ((-15, 0, -157, 0, 204, 0, 2922, 0, 5016), 8266860),
)


@jax.jit  # Traced once for each shape, not once for each use.
def unit_gamma(words: Sequence[Array], sd: Float[Array, "*#shape"]) -> Array:
    """A gamma variable of mean 1 and standard deviation `sd`, which may be 0."""
    variance = sd * sd
    log = sum(
        -jnp.log(uniform(word)) * (variance / (1 + i * variance))
        for i, word in enumerate(words[1:])
    )
    root = cube_root(normal(words[0]), sd * jax.lax.rsqrt(1 + 3 * variance))
    return (1 + 3 * variance) * root**3 * jnp.exp(-log)


def cube_root(w: Array, sd: Array) -> Array:
    """That of the quantile at the normal score `w`, for the mean 1 and `sd` below 0.58."""
    series, square = 0.0, w * w
    for numbers, divisor in reversed(_CUBE_ROOT):
        term = 0.0
        for c in np.divide(numbers[::2], divisor).tolist():
            term = term * square + c
        series = sd * (series + (term if len(numbers) % 2 else term * w))
    return jnp.maximum(1 + series, 0)
