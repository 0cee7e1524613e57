"""Binomial and Poisson draws by branch-free inversion of one random word.

`jax.random.binomial` rejects in a loop, and its variance is wrong in float32 for
large n. Inversion vectorises, and similar (n, p) give similar draws from one word.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxepi._numerics.arrays import count_limit
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.random import normal, uniform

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
    bits, n, p = jnp.broadcast_arrays(bits, n, p)
    exact = (n * p < _EXACT_BELOW_MEAN) | (n <= _TERMS)
    k = _either(exact, _by_summation, _by_expansion, bits, n, p)
    k = jnp.clip(k, 0, n)
    return jnp.where(flip, n - k, k)


@jax.jit
def poisson(
    bits: UInt32[Array, "*shape"], mean: Float[Array, "*#shape"]
) -> Int[Array, "*shape"]:
    """The binomial's limit. A mean is cut to just below the largest integer."""

    def by_summation(bits: Array, mean: Array) -> Array:
        return _count_tails(bits, jnp.exp(-mean), mean, 0.0)

    def by_expansion(bits: Array, mean: Array) -> Array:
        offset, whole = _offset(normal(bits), mean, 0.0, 1.0), jnp.floor(mean)
        return whole.astype(int) + jnp.floor(mean - whole + offset).astype(int)

    mean = jnp.minimum(mean, count_limit() * (1 - 2**-10))
    bits, mean = jnp.broadcast_arrays(bits, mean)
    exact = mean < _EXACT_BELOW_MEAN
    return jnp.maximum(_either(exact, by_summation, by_expansion, bits, mean), 0)


def _either(
    exact: Array, small: Callable[..., Array], large: Callable[..., Array], *args: Array
) -> Array:
    def unless_unused(draw: Callable[..., Array], used: Array) -> Array:
        if not on_cpu():
            return draw(*args)
        # Trials move in step, so for much of a run they all need the same way.
        kind = args[1].dtype if args[1].dtype.kind == "i" else int
        return lax.cond(
            used.any(), draw, lambda *_: jnp.zeros(exact.shape, kind), *args
        )

    return jnp.where(exact, unless_unused(small, exact), unless_unused(large, ~exact))


def _by_summation(bits: Array, n: Array, p: Array) -> Array:
    tries, odds = n.astype(p.dtype), p / (1 - p)
    none = jnp.exp(tries * jnp.log1p(-p))
    return _count_tails(bits, none, (tries + 1) * odds, odds, n.dtype)


def _count_tails(
    bits: Array, none: Array, top: Array, odds: Any, kind: Any = int
) -> Array:
    """The number of k >= 1 whose upper tail P(X >= k) exceeds a uniform draw.

    P(X = 0) is `none`, and P(X = k) is `top / k - odds` times the term before.
    """
    ratios = [top * (1 / k) - odds for k in range(1, _TERMS + 1)]
    # Two terms at a time, which halves the chains that the processor must wait on.
    pairs: list[Any] = [(None, none)]
    for a, b in zip(ratios[::2], ratios[1::2], strict=True):
        pairs.append((pairs[-1][1] * a, pairs[-1][1] * (a * b)))
    # Summing from the far end keeps small tails accurate to their last digits.
    u, tail, count = uniform(bits), 0.0, jnp.zeros((), kind)
    for odd, even in pairs[:0:-1]:
        between, tail = tail + even, tail + (even + odd)
        count = count + (u < between) + (u < tail)
    return count


def _by_expansion(bits: Array, n: Array, p: Array) -> Array:
    """The Cornish-Fisher quantile with Sheppard's corrections, to order sd**-4."""
    w, (whole, rest) = normal(bits), _split_product(n, p)
    return whole + jnp.floor(rest + quantile_offset(w, n, p)).astype(n.dtype)


def quantile_offset(w: Array, n: Array, p: Array) -> Array:
    """x such that floor(n p + x) is the binomial quantile at the normal score `w`."""
    v = p * (1 - p)
    return _offset(w, n * v, v, 1 - 2 * p)


def _offset(w: Array, variance: Array, v: Any, d: Any) -> Array:
    variance, s = jnp.maximum(variance, 1.0), w * w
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
