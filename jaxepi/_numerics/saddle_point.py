"""The two terms from which count likelihoods are built without cancellation.

`k log m - m - lgamma(k + 1)` loses every digit in float32 for large counts. See Loader,
"Fast and accurate computation of binomial probabilities".
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array


@jax.jit  # Traced once for each shape, not once for each use.
def stirling_error(n: Array) -> Array:
    """log(n!) less Stirling's approximation to it, for n > 0."""
    switch = 3 if n.dtype == jnp.float32 else 20
    large = n >= switch
    a, b = jnp.where(large, 1, n), 1 / jnp.where(large, n, switch)
    direct = gammaln(a + 1) - (a + 0.5) * jnp.log(a) + a - 0.5 * math.log(2 * math.pi)
    s = b * b
    series = b * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    return jnp.where(large, series, direct)


@jax.custom_jvp
@jax.jit
def deviance(x: Array, mean: Array, gap: Array) -> Array:
    """x log(x / mean) + mean - x, given `gap` = x - mean to full precision."""
    v = gap / (x + mean)
    near = abs(v) < 0.2
    s, series = v * v, 0.0
    for j in range(5 if x.dtype == jnp.float32 else 11, 0, -1):
        series = s * (1 / (2 * j + 1) + series)
    far = x * (jnp.log(x) - jnp.log(mean)) - gap
    return jnp.where(near, v * (gap + 2 * x * series), far)


def _log_ratio(x: Array, mean: Array, gap: Array) -> Array:
    near = abs(gap) < 0.5 * mean
    close = jnp.log1p(jnp.where(near, gap, 0) / mean)
    return jnp.where(near, close, jnp.log(x) - jnp.log(mean))


# The series' own derivatives are slow to compile. These two account for `gap` as well.
deviance.defjvps(
    lambda dx, _, x, mean, gap: dx * _log_ratio(x, mean, gap),
    lambda dm, _, x, mean, gap: -gap * (dm / mean),
    None,
)
