"""Placing a total among individuals, with no second copy of a huge lattice."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.random import below
from jaxepi._numerics.rows import scan_rows
from jaxepi._numerics.scalar import fast_while, read, write
from jaxepi.methods.gillespie.timer import EventStream
from jaxepi.methods.shared.people import count_in
from jaxepi.methods.shared.sampled import drawn_totals, shortages
from jaxepi.methods.shared.start import Amounts
from jaxepi.models.layout import Layout


def scatter(
    codes: Array, totals: Amounts, layout: Layout, events: EventStream
) -> tuple[Array, Faults]:
    """Move each total of people at random from the first state into its own.

    A few are found by trying random sites; many by a sweep that takes each free site with
    the chance (still wanted) / (still free).
    """
    if not (totals := {s: x for s, x in totals.items() if s != layout.states[0]}):
        return codes, merge()

    def choose(both: tuple[Array, Array], each: Any) -> Any:
        def attempt(carry: Any) -> Any:
            row, (site, value), wanted, free, i = carry
            row, words = write(row, site, value), events.words(purpose, i)
            drawn = below(words, jnp.where(sweep, free, len(row)))
            site = jnp.where(sweep, i.astype(jnp.int32), drawn)
            value = read(row, site)
            takes = (value == 0) & (~sweep | (drawn < wanted))
            waiting = site, jnp.where(takes, code, value)
            return row, waiting, wanted - takes, free - (value == 0), i + 1

        (row, free), (total, code, purpose) = both, each
        number = jnp.clip(total, 0, free).astype(jnp.int32)
        sweep = number > free // 16
        start = (row, (jnp.int32(0), row[0]), number, free, jnp.uint32(0))
        row, waiting, *_ = fast_while(lambda carry: carry[2] > 0, attempt, start)
        return (write(row, *waiting), free - number), free

    row, rows = materialise(codes.ravel()), drawn_totals(totals, layout, ())
    free = count_in(row, 0, layout.stages[0]).astype(jnp.int32)
    (row, _), room = scan_rows(choose, (row, free), rows, 1)
    return row.reshape(codes.shape), shortages(totals, rows[0], room)
