"""Choosing an exact number of people at random, without a sort or a shuffle."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Shaped

from jaxepi._numerics.binomial import binomial
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.random import Purpose, Stream, uniform

T = TypeVar("T")

CHUNK, _BUNCH = 2**16, 16


def each_chunk(
    size: int, fn: Callable[[T, Array, Array], T], carry: T, needed: Any = True
) -> T:
    """`carry = fn(carry, start, own)` along a row, unless it is not `needed`.

    Chunks have one length, so the last may overlap another: `own` masks what is new.
    """
    length = min(size, CHUNK)
    last = materialise(jnp.arange(length) >= -size % length)

    def turn(i: Array, carry: T) -> T:
        start = jnp.minimum(i * length, size - length)
        return fn(carry, start, last | (i * length == start))

    return lax.fori_loop(0, -(-size // length) * needed, turn, carry)


def tally(
    x: Shaped[Array, "*shape trials"], test: Callable[[Array], Array] | None = None
) -> Int[Array, " trials"]:
    """The sum over every axis but the last, of `x` or of the elementwise `test(x)`."""
    x, mask = x.reshape(-1, x.shape[-1]), test or (lambda x: x)
    if not (test or x.dtype == bool) or len(x) < 64:
        return mask(x).sum(0, dtype=int)
    # Adding bytes first is several times faster than widening every one.
    rows = len(x) // _BUNCH
    parts = (
        mask(x[i * rows : (i + 1) * rows]).astype(jnp.uint8) for i in range(_BUNCH)
    )
    bunches = materialise(functools.reduce(jnp.add, parts))
    return bunches.sum(0, dtype=int) + mask(x[_BUNCH * rows :]).sum(0, dtype=int)


def thin(bits: Array, pool: Array, p: Array, q: Array) -> Array:
    """Keep each person in `pool` (counts, or a mask) with chance `p`; q is 1 - p."""
    if pool.dtype != bool:
        return binomial(bits, pool, p, q)
    return pool & _kept(uniform(bits), pool, p, q)


def _kept(u: Array, _: Any, p: Array, q: Array) -> Array:
    return (u < jnp.minimum(p, q)) ^ (p > q)


def choose(
    stream: Stream,
    purpose: Purpose,
    pool: Array,
    number: Array,
    *,
    per_site: bool = False,
) -> Array:
    """A uniformly random set of `number` people from `pool`, or all if it has fewer.

    `pool` holds counts or a mask, with trials on its last axis. `number` is a total for
    each trial or, with `per_site`, for each column along the pool's first axis.

    A random share of the pool is drawn. If it is too small, it is kept and the search
    goes on among the others; if too large, among itself. Either way everyone is treated
    alike, which makes the result exact.
    """
    shape = pool.shape[:-1]
    pool = jnp.maximum(pool, jnp.zeros((), pool.dtype))

    def count(x: Array) -> Array:
        return x.sum(0, dtype=int) if per_site else tally(x)

    size = count(pool)
    number = jnp.clip(number, 0, size)
    if math.prod(shape[:1] if per_site else shape) == 1:
        return jnp.broadcast_to(number, pool.shape).astype(pool.dtype)

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen, pool, size, wanted, attempt = carry
        some = jnp.maximum(size, 1)
        chances = wanted / some, (some - wanted) / some
        if pool.dtype == bool and not per_site:
            rows = pool.reshape(-1, pool.shape[-1])
            drawn = stream.decide(purpose, _kept, 2, rows, *chances, attempt=attempt)
            drawn = pool & (drawn.reshape(pool.shape) != 0)
        else:
            drawn = thin(stream.bits(purpose, shape, attempt), pool, *chances)
        got = count(drawn)
        keep = got <= wanted
        others = pool ^ drawn if pool.dtype == bool else pool - drawn
        return (
            jnp.where(keep, chosen + drawn, chosen),
            jnp.where(keep, others, drawn),
            jnp.where(keep, size - got, got),
            jnp.where(keep, wanted - got, wanted),
            attempt + 1,
        )

    start = (jnp.zeros_like(pool), pool, size, number, jnp.array(0))
    # A round ends the search with chance 1/3 or more. The bound is for invalid input,
    # which is reported only after the run.
    return lax.while_loop(lambda c: (c[3] > 0).any() & (c[4] < 200), narrow, start)[0]
