"""One step of counts: a multinomial draw for each stage, as a binomial for each row."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.binomial import binomial
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import divide
from jaxepi._numerics.random import Stream, numbered
from jaxepi._numerics.rows import append, scan_rows, sum_into, take
from jaxepi.models.table import OUTSIDE, Table


def draw(
    counts: Array, exits: Array, stay: Array, table: Table, stream: Stream
) -> Array:
    """How many take each row. One of chance zero changes no other draw, to the last bit.

    In each *turn*, every stage that has a row left draws it. Turns of one width share a
    loop, since each use of the sampler is slow to compile.
    """
    sources, _, _, turns = table.columns
    widths, nowhere = np.bincount(turns), len(sources)
    stages = np.argsort(-np.bincount(sources), kind="stable")
    grid = np.full((len(widths), len(stages)), nowhere)
    grid[turns, np.argsort(stages)[sources]] = np.arange(nowhere)
    edges = [0, *(np.flatnonzero(np.diff(widths))[:2] + 1), len(widths)]
    rounds = [grid[a:b, : widths[a]] for a, b in itertools.pairwise(edges) if a < b]
    chances = [take(append(exits), rows) for rows in rounds]
    purposes = numbered([*(row.name for row in table.rows), ""])

    later, rest = [], take(append(stay, 1), stages)
    # Summed from the end, a small complement keeps its digits.
    for x in reversed(chances):
        first, others = jnp.split(rest, [x.shape[1]])
        first, each = scan_rows(
            lambda rest, p: (rest + p, rest), first, x, reverse=True
        )
        later, rest = [each, *later], jnp.concat([first, others])

    def turn(carry: tuple[Array, Any], row: Any) -> Any:
        (left, earlier), (chance, q, purpose), p = carry, row, row[0]
        if earlier is not None:  # Among those who took no earlier row.
            rest = jnp.where(earlier > 0.5, p + q, 1 - earlier)
            p, q = divide(p, rest), jnp.where(rest == 0, 1, divide(q, rest))
        bits = stream.bits(purpose, left.shape[1:-1])
        moved = materialise(binomial(bits, *map(materialise, (left, p, q))))
        return (left - moved, chance if earlier is None else earlier + chance), moved

    left, earlier = take(append(counts, OUTSIDE), stages), None
    pieces: list[Any] = [((), counts[:0])]
    for rows, x, q in zip(rounds, chances, later, strict=True):
        left = left[: rows.shape[1]]
        if earlier is not None or len(rows) > 1:
            earlier = jnp.zeros(left.shape) if earlier is None else earlier[: len(left)]
        each = x, q, purposes[rows]
        (left, earlier), moved = scan_rows(turn, (left, earlier), each, 1)
        pieces.append((rows.ravel(), moved.reshape(rows.size, *counts.shape[1:])))
    return sum_into(nowhere, *pieces)
