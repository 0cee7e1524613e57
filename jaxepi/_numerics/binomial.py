"""Binomial draws by branch-free inversion of one random word.

`jax.random.binomial` rejects in a loop, and its variance is wrong in float32 for
large n. Inversion vectorises, and similar (n, p) give similar draws from one word.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, UInt32

from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.random import uniform

_EXACT_BELOW_MEAN = 12.0
_TERMS = 40  # Below that mean, larger values are rarer than one word in 2**32.


@jax.jit  # Traced once for each shape, not once for each use.
def binomial(
    bits: UInt32[Array, "*shape"],
    n: Int[Array, "*#shape"],
    p: Float[Array, "*#shape"],
    q: Float[Array, "*#shape"],
) -> Int[Array, "*shape"]:
    """Successes in `n` tries of chance `p`. `q` is 1 - p, to keep its precision."""
    flip = p > q
    bits = jnp.where(flip, ~bits, bits)
    p = jnp.minimum(p, q)
    exact = (n * p < _EXACT_BELOW_MEAN) | (n <= _TERMS)
    bits, n, p = jnp.broadcast_arrays(bits, n, p)

    def unless_unused(draw: Callable[..., Array], used: Array) -> Array:
        if not on_cpu():
            return draw(bits, n, p)
        # Trials move in step, so for much of a run they all need the same way.
        return lax.cond(used.any(), draw, lambda *_: jnp.zeros_like(n), bits, n, p)

    small = unless_unused(_by_summation, exact)
    large = unless_unused(_by_expansion, ~exact)
    k = jnp.where(exact, small, large)
    k = jnp.clip(k, 0, n)
    return jnp.where(flip, n - k, k)


def _by_summation(bits: Array, n: Array, p: Array) -> Array:
    """The number of k >= 1 whose upper tail P(X >= k) exceeds a uniform draw."""
    tries, odds = n.astype(p.dtype), p / (1 - p)
    top = (tries + 1) * odds
    ratios = [top * (1 / k) - odds for k in range(1, _TERMS + 1)]
    # Two terms at a time, which halves the chains that the processor must wait on.
    pairs: list[Any] = [(None, jnp.exp(tries * jnp.log1p(-p)))]
    for a, b in zip(ratios[::2], ratios[1::2], strict=True):
        pairs.append((pairs[-1][1] * a, pairs[-1][1] * (a * b)))
    # Summing from the far end keeps small tails accurate to their last digits.
    u, tail, count = uniform(bits), 0.0, jnp.zeros((), n.dtype)
    for odd, even in pairs[:0:-1]:
        between, tail = tail + even, tail + (even + odd)
        count = count + (u < between) + (u < tail)
    return count


def _by_expansion(bits: Array, n: Array, p: Array) -> Array:
    """The Cornish-Fisher quantile with Sheppard's corrections, to order sd**-4."""
    lower = bits >= jnp.uint32(2**31)
    w = ndtri(uniform(jnp.where(lower, ~bits, bits)))
    w = jnp.where(lower, w, -w)
    whole, rest = _split_product(n, p)
    return whole + jnp.floor(rest + quantile_offset(w, n, p)).astype(n.dtype)


def quantile_offset(w: Array, n: Array, p: Array) -> Array:
    """x such that floor(n p + x) is the binomial quantile at the normal score `w`."""
    v, d, s = p * (1 - p), 1 - 2 * p, w * w
    variance = jnp.maximum(n * v, 1.0)
    e = lax.rsqrt(variance)
    c1 = d * (s - 1) * (1 / 6)
    c2 = w * (14 * v - 2 - s * (2 * v + 1)) * (1 / 72)
    c3 = d * (v + 2) * ((3 * s + 7) * s - 16) * (1 / 1620)
    c4 = (36 * v + 468) * v - 207
    c4 = c4 * s + (1024 * v + 1612) * v - 548
    c4 = (c4 * s - (1732 * v + 5416) * v + 2684) * w * (1 / 155520)
    c5 = (12 * v - 240) * v + 228
    c5 = c5 * s - (243 * v + 1188) * v + 675
    c5 = c5 * s + (4348 - 923 * v) * v - 5189
    c5 = (c5 * s + (1472 * v + 2816) * v - 256) * d * (1 / 408240)
    return variance * e * w + (0.5 + c1 + e * (c2 + e * (c3 + e * (c4 + e * c5))))


def _split_product(n: Array, p: Array) -> tuple[Array, Array]:
    """n * p as an integer plus a small float: float32 alone is off by up to 32."""
    n_high = _leading_bits(n.astype(jnp.float32)).astype(n.dtype)
    p_high = _leading_bits(p.astype(jnp.float32)).astype(p.dtype)
    product = n_high * p_high  # Twelve bits by twelve: no rounding.
    whole = jnp.floor(product)
    rest = (product - whole) + (n_high * (p - p_high) + (n - n_high) * p)
    return whole.astype(n.dtype), rest


def _leading_bits(x: Array) -> Array:
    word = lax.bitcast_convert_type(x, jnp.uint32) & jnp.uint32(0xFFFFF000)
    return lax.bitcast_convert_type(word, jnp.float32)
