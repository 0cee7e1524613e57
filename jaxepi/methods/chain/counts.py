"""One step of counts: a multinomial draw for each stage, as a binomial for each row."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import each_trial
from jaxepi._numerics.binomial import binomial, poisson
from jaxepi._numerics.faults import Faults
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import divide
from jaxepi._numerics.random import Stream, numbered
from jaxepi._numerics.rows import append, scan_rows, sum_into, take, total
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.routing import drawn_arrivals
from jaxepi.methods.shared.start import size_faults
from jaxepi.models.table import Table


class Moved(NamedTuple):
    """How many take each row at each site, where they arrive, and each route's links."""

    rows: Array
    arrived: Array
    links: list[Array]


def step(
    counts: Array,
    dynamics: Dynamics,
    values: Any,
    amounts: Sequence[Array],
    dt: float | Array,
    stream: Stream,
    fresh: Array | None = None,
) -> tuple[Array, Moved, Faults]:
    table, (exits, stay) = dynamics.table, dynamics.joined(amounts, dt, counts, fresh)
    rows = np.flatnonzero(table.columns[0] < len(counts))
    pieces = (
        _departures(counts, take(exits, rows), stay, table, rows, stream)
        if rows.size
        else []
    )
    born = (
        _arrivals(table.at_risk(counts), exits, table, stream)
        if len(rows) < len(exits)
        else []
    )
    moved = sum_into(len(exits), ((), counts[:0]), *pieces, *born)
    moved = Moved(
        moved, *drawn_arrivals(table, dynamics.link_weights(values), moved, stream)
    )
    return table.after(counts, *moved[:2]), moved, growth_faults(table, counts, born)


def growth_faults(table: Table, counts: Array, born: Any = ()) -> Faults:
    """Check, for each trial, that the people and the newborn can be counted."""
    if not table.layout.has_arrivals:
        return Faults()
    every = (
        total(lax.collapse(x, 0, -1).astype(float))
        for x in (counts, *(x for _, x in born))
    )
    return each_trial(lambda n: size_faults(n, True), sum(every))


def _arrivals(parents: Array, exits: Array, table: Table, stream: Stream) -> list[Any]:
    """Poisson at a rate, and binomial at a chance."""
    pieces = []
    for per_step in (False, True):
        stacks = [s for s in table.stacks if s.rate.per_step == per_step]
        if rows := [k for s in stacks if s.rules[0].source is None for k in s.rows]:
            n, p = take(parents, rows), take(exits, rows)
            bits = stream.bits(
                numbered([table.rows[k].name for k in rows]), n.shape[1:-1]
            )
            born = (
                binomial(bits, n, p, 1 - p)
                if per_step
                else poisson(bits, materialise(n * p))
            )
            pieces.append((rows, materialise(born)))
    return pieces


def _departures(
    counts: Array,
    exits: Array,
    stay: Array,
    table: Table,
    own: np.ndarray,
    stream: Stream,
) -> list[Any]:
    """How many take each of these rows. One of chance zero changes no other draw.

    In each *turn*, every stage that has a row left draws it. Turns of one width share a
    loop, since each use of the sampler is slow to compile.
    """
    sources, _, _, turns = table.columns[:, own]
    widths, nowhere = np.bincount(turns), len(sources)
    stages = np.argsort(-np.bincount(sources), kind="stable")
    grid = np.full((len(widths), len(stages)), nowhere)
    grid[turns, np.argsort(stages)[sources]] = np.arange(nowhere)
    edges = [0, *(np.flatnonzero(np.diff(widths))[:2] + 1), len(widths)]
    rounds = [grid[a:b, : widths[a]] for a, b in itertools.pairwise(edges) if a < b]
    chances = [take(append(exits), rows) for rows in rounds]
    purposes = numbered([*(table.rows[k].name for k in own), ""])

    later, rest = [], take(stay, stages)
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

    left, earlier = take(counts, stages), None
    pieces = []
    for rows, x, q in zip(rounds, chances, later, strict=True):
        left = left[: rows.shape[1]]
        if earlier is not None or len(rows) > 1:
            earlier = jnp.zeros(left.shape) if earlier is None else earlier[: len(left)]
        each = x, q, purposes[rows]
        (left, earlier), moved = scan_rows(turn, (left, earlier), each, 1)
        pieces.append(
            (
                np.append(own, len(table.rows))[rows.ravel()],
                moved.reshape(rows.size, *counts.shape[1:]),
            )
        )
    return pieces
