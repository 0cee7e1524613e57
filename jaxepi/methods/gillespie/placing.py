"""Placing a total among individuals, with no second copy of a huge lattice."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import anywhere
from jaxepi._numerics.choose import each_chunk, tally
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.fusion import interleaved, materialise
from jaxepi._numerics.loops import fast_while
from jaxepi._numerics.random import below
from jaxepi._numerics.rows import scan_rows
from jaxepi._numerics.scalar import read, write
from jaxepi.methods.gillespie.timer import EventStream
from jaxepi.methods.shared.people import count_in
from jaxepi.methods.shared.sampled import drawn_totals, shortages
from jaxepi.methods.shared.start import Amounts
from jaxepi.models.layout import Layout


def scatter(
    codes: Array, totals: Amounts, layout: Layout, events: EventStream
) -> tuple[Array, Faults]:
    """Move each total of people at random from the first state into its own.

    If they are many, a sweep first takes about that many. Random sites are then tried
    until the number is right. Both treat everyone alike, which makes the result exact.
    """
    if not (totals := {s: x for s, x in totals.items() if s != layout.states[0]}):
        return codes, merge()

    def choose(both: tuple[Array, Array], each: Any) -> Any:
        (row, free), (total, code, purpose) = both, each
        number = jnp.clip(total, 0, free).astype(jnp.int32)
        share = jnp.where(number > free // 64, number / jnp.maximum(free, 1), 0)
        row, taken = _sweep(row, share, code, partial(events.words, purpose + 1))
        row = _adjust(row, number - taken, code, partial(events.words, purpose))
        return (row, free - number), free

    row, rows = materialise(codes.ravel()), drawn_totals(totals, layout, ())
    free = count_in(row, 0, layout.stages[0]).astype(jnp.int32)
    (row, _), room = scan_rows(choose, (row, free), rows, 1)
    return row.reshape(codes.shape), shortages(totals, rows[0], room)


def _sweep(row: Array, share: Array, code: Array, words: Any) -> tuple[Array, Array]:
    """Give `code` to about this share of the free sites, and count them."""
    edge = jnp.round(share * 2**16).astype(jnp.uint32)

    def take(both: tuple[Array, Array], start: Array, own: Array) -> Any:
        row, taken = both
        counters = jnp.arange(-(-len(own) // 8), dtype=jnp.uint32)
        bits = interleaved(words(counters, start)).ravel()
        halves = bits >> jnp.array([[0], [16]], jnp.uint32) & 0xFFFF
        drawn = materialise(halves < edge).ravel()[: len(own)]
        part = lax.dynamic_slice_in_dim(row, start, len(own))
        part, chosen = materialise((part, drawn & own & (part == 0)))
        row = lax.dynamic_update_slice(row, jnp.where(chosen, code, part), (start,))
        return row, taken + tally(chosen[:, None])[0].astype(jnp.int32)

    return each_chunk(len(row), take, (row, jnp.int32(0)), anywhere(edge > 0))


def _adjust(row: Array, wanted: Array, code: Array, words: Any) -> Array:
    """Give `code` to `wanted` more of the free sites; or if negative, take it back."""
    old, new = code * (wanted < 0), code * (wanted > 0)

    def attempt(carry: Any) -> Any:
        left, row, (site, value), low, high = carry
        row, site = write(row, site, value), below(words(low, high), len(row))
        value = read(row, site)
        takes = (value == old) & (left > 0)
        waiting = site, jnp.where(takes, new, value)
        return left - takes, row, waiting, low + 1, high + (low + 1 == 0)

    start = abs(wanted), row, (jnp.int32(0), row[0]), jnp.uint32(0), jnp.uint32(0)
    _, row, waiting, *_ = fast_while(lambda c: anywhere(c[0] > 0), attempt, start)
    return write(row, *waiting)
