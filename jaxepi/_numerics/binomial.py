"""Binomial and Poisson draws by branch-free inversion of one random word.

`jax.random.binomial` rejects in a loop, and its variance is wrong in float32 for
large n. Inversion vectorises, and similar (n, p) give similar draws from one word.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxepi._numerics.arrays import count_limit
from jaxepi._numerics.fusion import materialise, on_cpu
from jaxepi._numerics.random import normal, uniform
from jaxepi._numerics.settings import in_kernel

# Below each mean, a value above its number of terms is rarer than one word in 2**32.
_SHORT_BELOW_MEAN, _FEW_TERMS = 1.0, 12
_EXACT_BELOW_MEAN, _TERMS = 12.0, 40
_SHORT, _LONG, _EXPANSION = 1, 2, 4  # The forms, as bits.
_WIDE = 256  # From this many trials on, each row repays branches of its own.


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
    k = _by_form(_form, _by_summation, _by_expansion, bits, n, p)
    k = jnp.clip(k, 0, n)
    return jnp.where(flip, n - k, k)


@jax.jit
def poisson(
    bits: UInt32[Array, "*shape"], mean: Float[Array, "*#shape"]
) -> Int[Array, "*shape"]:
    """The binomial's limit. A mean is cut to just below the largest integer."""

    def by_summation(bits: Array, mean: Array, terms: int) -> Array:
        return _count_tails(bits, jnp.exp(-mean), mean, 0.0, terms)

    def by_expansion(bits: Array, mean: Array) -> Array:
        offset, whole = _offset(normal(bits), mean, 0.0, 1.0), jnp.floor(mean)
        return whole.astype(int) + jnp.floor(mean - whole + offset).astype(int)

    mean = jnp.minimum(mean, count_limit() * (1 - 2**-10))
    bits, mean = jnp.broadcast_arrays(bits, mean)
    return jnp.maximum(_by_form(_form_at, by_summation, by_expansion, bits, mean), 0)


def _form_at(mean: Array) -> Array:
    form = jnp.where(mean < _EXACT_BELOW_MEAN, np.int32(_LONG), _EXPANSION)
    return jnp.where(mean < _SHORT_BELOW_MEAN, _SHORT, form)


def _form(n: Array, p: Array) -> Array:
    most = jnp.where(n <= _TERMS, np.int32(_LONG), _EXPANSION)
    return jnp.minimum(_form_at(n * p), jnp.where(n <= _FEW_TERMS, _SHORT, most))


def _by_form(
    form_of: Callable[..., Array],
    summation: Callable[..., Array],
    expansion: Callable[..., Array],
    bits: Array,
    *args: Array,
) -> Array:
    """Each entry by its own form. A CPU or a kernel skips a form that none needs."""

    def fill(form: int, k: Array, bits: Array, *args: Array) -> Array:
        if form == _EXPANSION:
            return expansion(bits, *args).astype(k.dtype)
        drawn = summation(bits, *args, _FEW_TERMS if form == _SHORT else _TERMS)
        return jnp.where(form_of(*args) == form, drawn.astype(k.dtype), k)

    def as_needed(bits: Array, *args: Array) -> Array:
        kind = args[0].dtype if args[0].dtype.kind == "i" else int
        k = materialise(form_of(*args).astype(kind))
        used = _any_bits(k)
        for form in (_EXPANSION, _LONG, _SHORT):
            own = functools.partial(fill, form)
            k = (
                lax.cond(used & form, own, lambda k, *_: k, k, bits, *args)
                if on_cpu() or in_kernel.value
                else own(k, bits, *args)
            )
        return k

    if in_kernel.value:  # One copy of the code serves all the thread's entries in turn.
        entries = [x.ravel() for x in (bits, *args)]
        return lax.map(lambda entry: as_needed(*entry), entries).reshape(bits.shape)
    # Trials move in step, so for much of a run all those of a row need the same form.
    if on_cpu() and bits.ndim == 2 and len(bits) > 1 and bits.shape[1] >= _WIDE:
        return lax.map(lambda row: as_needed(*row), (bits, *args))
    return as_needed(bits, *args)


def _any_bits(x: Array) -> Array:
    """The bitwise or. Rows that are written out vectorise, where a reduction does not."""
    if not x.size % 8:
        x = functools.reduce(operator.or_, jnp.split(x.ravel(), 8))
    return jnp.bitwise_or.reduce(x.ravel())


def _by_summation(bits: Array, n: Array, p: Array, terms: int) -> Array:
    tries, odds = n.astype(p.dtype), p / (1 - p)
    none = jnp.exp(tries * _quick_log_complement(p))
    return _count_tails(bits, none, (tries + 1) * odds, odds, terms)


def _quick_log_complement(p: Array) -> Array:
    """log(1 - p) up to p = 1/2: in float32 by the series of artanh, which is quicker."""
    if p.dtype != jnp.float32:
        return jnp.log1p(-p)
    s, series = p / (p - 2), 0.0
    for k in range(13, 0, -2):
        series = 2 / k + s * s * series
    return s * series


def _count_tails(bits: Array, none: Array, top: Array, odds: Any, terms: int) -> Array:
    """The number of k from 1 to `terms` whose upper tail P(X >= k) exceeds a uniform draw.

    P(X = 0) is `none`, and P(X = k) is `top / k - odds` times the term before. The tails
    are found at every fourth k, and then among the four that hold the draw.
    """
    firsts, sums = [none], []
    for k in range(0, terms, 4):
        a, b, c, d = (top * (1 / (k + j)) - odds for j in range(1, 5))
        before, after = a * b, c * d
        sums.append(firsts[-1] * (a + before * (1 + c + after)))
        firsts.append(firsts[-1] * (before * after))
    # Summing from the far end keeps small tails accurate to their last digits.
    tails = [*itertools.accumulate(reversed(sums), initial=0.0)][::-1]
    u, count, term, tail = uniform(bits), jnp.zeros(bits.shape), none, tails[1]
    for i in range(1, len(sums)):
        later = (4.0 * i, firsts[i], tails[i + 1])
        count, term, tail = map(
            jnp.where, [u < tails[i]] * 3, later, (count, term, tail)
        )
    four = [term := term * (top / (count + j) - odds) for j in range(1, 5)]
    for term in reversed(four):
        count = jnp.where(u < (tail := tail + term), count + 1, count)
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
