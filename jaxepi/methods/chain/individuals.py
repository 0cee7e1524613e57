"""One step of sampled individuals, each held as a small code.

What each one does is a code too: the number of a pair of states, one past the last pair
for the next stage of a stay, or two past it for nothing.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.random import Stream
from jaxepi._numerics.rows import (
    FEW,
    among,
    each_row,
    lookup,
    rows_at,
    sum_into,
    take,
    with_axes,
)
from jaxepi.methods.shared.competing import Piece, for_newcomers, one_by_one
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.models.layout import Layout
from jaxepi.models.stacks import HAZARDS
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
    table, nothing = dynamics.table, _nothing(dynamics.table.layout)
    sources, _, pairs, turns = table.columns

    def drawn() -> Array:
        return _drawn(
            codes, dynamics, dynamics.amounts(values, codes, contacts), dt, stream
        )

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
    return _after(codes, taken, table.layout), taken


def draw(
    codes: Array,
    dynamics: Dynamics,
    amounts: Sequence[Array],
    dt: Array,
    stream: Stream,
    fresh: Array,
) -> tuple[Array, Array]:
    """`step`, for a round of a leap. `fresh` marks those who came in its first round."""
    taken = _drawn(codes, dynamics, amounts, dt, stream, fresh)
    return _after(codes, taken, dynamics.table.layout), taken


def has_moved(taken: Array, layout: Layout) -> Array:
    return taken != _nothing(layout)


def _nothing(layout: Layout) -> np.unsignedinteger:
    return np.min_scalar_type(len(layout.pairs) + 1).type(len(layout.pairs) + 1)


def _drawn(
    codes: Array,
    dynamics: Dynamics,
    amounts: Sequence[Array],
    dt: float | Array,
    stream: Stream,
    fresh: Array | None = None,
) -> Array:
    """What each person does."""
    sources, _, pairs, _ = dynamics.table.columns
    nothing = _nothing(dynamics.table.layout)

    def pick(u: Array, codes: Array, own: list[Array], fresh: Array | None) -> Array:
        """One draw for each person picks a way, counted from the end."""
        if fresh is not None:
            timed = [way.level == HAZARDS for way in ways]
            hazard = sum(itertools.compress(own, timed), jnp.zeros(()))
            factor = for_newcomers(fresh.astype(float), hazard)
            own = [x * factor if t else x for x, t in zip(own, timed, strict=True)]
        edge, later = 0.0, jnp.zeros(codes.shape, jnp.uint32)
        for chance in one_by_one([way.level for way in ways], own):
            edge = edge + chance
            later = later + (u < edge)
        return later

    ways = _ways(dynamics.pieces(amounts, dt), sources)
    own = [_own_amount(codes, way, sources) for way in ways]
    if fresh is not None:
        # With all that these are made from, the draw has too many inputs to be vectorised.
        own, fresh = materialise((own, fresh), False)
    later = stream.decide("step", pick, len(ways) + 1, codes, own, fresh)
    taken = jnp.full(later.shape, nothing)
    for i, way in enumerate(ways):
        pair = lookup(codes, sources[way.rows], pairs[way.rows], nothing)
        taken = jnp.where(later == len(ways) - i, pair, taken)
    return taken


def _after(codes: Array, taken: Array, layout: Layout) -> Array:
    kept, entries = layout.entries
    change = (taken == _nothing(layout) - 1).astype(codes.dtype)
    # Codes wrap round, so adding one can take away.
    change = lookup(taken, np.flatnonzero(kept), entries[kept], change)
    return lookup(taken, np.flatnonzero(~kept), entries[~kept], codes + change)


def _reaches(count: Array, number: Any) -> Array:
    top = min(jnp.iinfo(count.dtype).max, 2**30)
    return (count >= jnp.minimum(number, top).astype(count.dtype)) & (number <= top)


class _Way(NamedTuple):
    """A row of each of some stages, at one level of a step."""

    level: int
    rows: np.ndarray
    pieces: list[Piece]


def _ways(pieces: list[Piece], sources: np.ndarray) -> list[_Way]:
    """As few as hold all rows, since each person has the work of every way."""
    ways = []
    for level in sorted({piece.level for piece in pieces}):
        own = [piece for piece in pieces if piece.level == level]
        rows = np.unique(np.concat([piece.rows for piece in own]))
        while rows.size:
            first = rows[np.unique(sources[rows], return_index=True)[1]]
            here = ((piece, np.isin(piece.rows, first)) for piece in own)
            parts = [
                Piece(level, p.rows[i], p.which[i], p.amounts)
                for p, i in here
                if i.any()
            ]
            ways.append(_Way(level, first, parts))
            rows = np.setdiff1d(rows, first)
    return ways


def _own_amount(codes: Array, way: _Way, sources: np.ndarray) -> Array:
    """Each person's, by their stage. What many stages share is not repeated for each."""
    found, listed = jnp.zeros(()), []
    for _, rows, which, amounts in way.pieces:
        if len(distinct := np.unique(which)) > FEW:
            listed.append((sources[rows], take(amounts, which)))
            continue
        for i in distinct:
            stages = np.sort(sources[rows[which == i]])
            here = among(codes, stages)
            found = found + jnp.where(here, amounts[i], 0)
    if listed:  # A gather that is fused into the draw stops it from being vectorised.
        table = sum_into(sources.max() + 2, *listed)
        if table[0].size == 1:
            x = rows_at(table.ravel(), jnp.minimum(codes, len(table) - 1))
        else:
            table = with_axes(table, 1 + codes.ndim)
            x = jnp.take_along_axis(table, codes[None].astype(int), 0, "clip")[0]
        found = found + materialise(x, False)
    # So do more than a few inputs, as the draw reads each in eight places.
    return materialise(found, False) if len(way.pieces) > 2 else found
