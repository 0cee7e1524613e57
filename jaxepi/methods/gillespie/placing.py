"""Placing a total among individuals, with no second copy of a huge lattice."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.fusion import stored
from jaxepi._numerics.random import below
from jaxepi._numerics.scalar import fast_while, read, write
from jaxepi.methods.gillespie.timer import Dice
from jaxepi.methods.people import count_in
from jaxepi.methods.sampled import too_few_left
from jaxepi.methods.start import Amounts
from jaxepi.models.layout import Layout


def scatter(
    codes: Array, totals: Amounts, layout: Layout, dice: Dice
) -> tuple[Array, Faults]:
    """Move each total of people at random from the first state into its own."""
    row, faults = stored(codes.ravel()), merge()
    free = count_in(row, layout, layout.states[0]).astype(jnp.int32)
    for state, total in totals.items():
        if state != layout.states[0]:
            faults[too_few_left(state)] = (total > free, total)
            number = jnp.clip(total, 0, free).astype(jnp.int32)
            row = _choose(row, layout.codes(state).start, number, free, dice, state)
            free = free - number
    return row.reshape(codes.shape), faults


def _choose(
    row: Array, code: int, number: Array, free: Array, dice: Dice, name: str
) -> Array:
    """A few are found by trying random sites; many by a sweep that takes each free site
    with the chance (still wanted) / (still free)."""
    sweep = number > free // 16

    def attempt(carry: Any) -> Any:
        row, (site, value), wanted, free, i = carry
        row, words = write(row, site, value), dice.words(f"start {name}", i)
        drawn = below(words, jnp.where(sweep, free, len(row)))
        site = jnp.where(sweep, i.astype(jnp.int32), drawn)
        value = read(row, site)
        takes = (value == 0) & (~sweep | (drawn < wanted))
        waiting = (site, jnp.where(takes, code, value))
        return row, waiting, wanted - takes, free - (value == 0), i + 1

    start = (row, (jnp.int32(0), row[0]), number, free, jnp.uint32(0))
    row, (site, value), *_ = fast_while(lambda carry: carry[2] > 0, attempt, start)
    return write(row, site, value)
