"""One step of sampled individuals, each held as a small code.

What each one does is a code too: the number of a pair of states, one past the last pair
for the next stage of a stay, or two past it for nothing.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.random import Stream
from jaxepi._numerics.rows import each_row, lookup, take, with_axes
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.models.table import HAZARDS
from jaxepi.populations.structure import AbstractContacts


def step(
    codes: Array,
    dynamics: Dynamics,
    values: Sequence[Array],
    contacts: AbstractContacts,
    dt: float,
    stream: Stream,
) -> tuple[Array, Array]:
    """The new codes, and what each person did."""
    table, layout = dynamics.table, dynamics.table.layout
    sources, _, pairs, turns = table.columns
    nothing = np.min_scalar_type(len(layout.pairs) + 1).type(len(layout.pairs) + 1)

    def pick(u: Array, codes: Array, ways: list[list[Array]], rows: Any) -> Array:
        """One draw for each person picks the turn of a row, counted from the end."""
        edge, later = 0.0, jnp.zeros(codes.shape, jnp.uint32)
        for options, own in zip(ways, rows, strict=True):
            chance = jnp.zeros(())
            for x, each in zip(options, own, strict=True):
                chance = lookup(codes, sources[each], x, chance)
            edge = edge + chance
            later = later + (u < edge)
        return later

    def drawn() -> Array:
        parts = dynamics.chances(dynamics.amounts(values, codes, contacts), dt)
        ways, rows = [], []
        for turn in range(turns.max(initial=-1) + 1):
            own = [(c, np.flatnonzero(turns[c.rows] == turn)) for c in parts]
            ways.append([with_axes(take(c.exits, i), 1 + codes.ndim) for c, i in own])
            rows.append([c.rows[i] for c, i in own])
        picks = functools.partial(pick, rows=rows)
        later = stream.decide("step", picks, len(ways) + 1, codes, ways)
        taken = jnp.full(later.shape, nothing)
        for turn in range(len(ways)):
            pair = lookup(codes, sources[turns == turn], pairs[turns == turn], nothing)
            taken = jnp.where(later == len(ways) - turn, pair, taken)
        return taken

    def certain() -> Array:
        """What `drawn` gives when every chance is 0 or 1, in one-byte arithmetic."""
        taken = jnp.full(codes.shape, nothing)
        for stack, x in sorted(
            zip(table.stacks, amounts, strict=True), key=lambda x: -x[0].level
        ):
            if stack.rules[0].threshold:
                (present,), own = dynamics.carriers(stack, codes)
                x = each_row(_reaches, take(each_row(contacts.count, present), own), x)
            which, rows = np.transpose(stack.terms)
            for here in (turns[rows] == turn for turn in np.unique(turns[rows])):
                stages = sources[rows[here]]
                due = lookup(codes, stages, take(x.astype(bool), which[here]), False)
                pair = lookup(codes, stages, pairs[rows[here]], nothing)
                taken = jnp.where(due, pair, taken)
        return taken

    if table.stacks and all(stack.level > HAZARDS for stack in table.stacks):
        own = zip(table.stacks, values, strict=False)
        amounts = [dynamics.lift(type(s).amounts, s, x) for s, x in own]
        whole = jnp.stack([(x == jnp.floor(x)).all() for x in amounts]).all()
        taken = materialise(lax.cond(whole, certain, drawn))
    else:
        taken = drawn()
    entries, going_on = layout.starts[layout.ends[1]], taken == nothing - 1
    return lookup(taken, range(len(entries)), entries, codes + going_on), taken


def _reaches(count: Array, number: Any) -> Array:
    top = min(jnp.iinfo(count.dtype).max, 2**30)
    return (count >= jnp.minimum(number, top).astype(count.dtype)) & (number <= top)
