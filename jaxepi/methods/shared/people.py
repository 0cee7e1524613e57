"""The two ways of holding who is in which stage, and moving them at one time.

*Counts* have the shape (stages, *shape, *trials). Sampled individuals are *codes* instead:
the number of each one's stage, as a small unsigned integer.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.choose import CHUNK, each_chunk, tally
from jaxepi._numerics.random import numbered
from jaxepi._numerics.rows import Index, scan_rows, sum_into, take, with_axes, within
from jaxepi.models.layout import Layout
from jaxepi.models.table import Table

T = TypeVar("T")


def is_coded(people: Array) -> bool:
    return people.dtype.kind == "u"


def code_type(layout: Layout) -> np.dtype:
    return np.min_scalar_type(layout.starts[-1])


def by_state(counts: Array, layout: Layout) -> Array:
    return sum_into(len(layout.states), (layout.state_of, counts))


def in_states(people: Array, layout: Layout, states: Index) -> Array:
    """A row for each of the states: its counts, or a mask of individuals."""
    if not is_coded(people):
        return take(by_state(people, layout), states)
    ends = (np.asarray(x)[states] for x in (layout.starts, layout.stages))
    return within(people, *(with_axes(x, 1 + people.ndim) for x in ends))


def as_counts(people: Array, layout: Layout, dtype: type) -> Array:
    if is_coded(people):
        people = people == with_axes(np.arange(layout.starts[-1]), 1 + people.ndim)
    return people.astype(dtype)


def count_in(codes: Array, first: Any, stages: Any) -> Array:
    """How many of a row of codes are in some stages, with no large array on the way."""
    test = functools.partial(within, first=first, count=stages)
    whole = len(codes) // CHUNK * CHUNK

    def add(total: Array, start: Array, _: Array) -> Array:
        part = lax.dynamic_slice_in_dim(codes, start, CHUNK)
        return total + tally(part[:, None], test)[0]

    rest = tally(codes[whole:, None], test)[0]
    return each_chunk(whole, add, rest) if whole else rest


def each_state(layout: Layout, fn: Callable[[Any, Any], Array]) -> Array:
    """`fn(first stage, number of stages)` for one state after another."""
    rows = layout.starts[:-1], np.array(layout.stages)
    return scan_rows(lambda _, row: (None, fn(*row)), None, rows)[1]


class OneMove(NamedTuple):
    """A move of a count or a fraction, from `stages` stages that start at `first`."""

    counted: bool
    stages: int
    at: Array
    amount: Array
    first: Any
    target: Any
    pair: Any
    purpose: Any
    number: Any

    def pool(self, counts: Array) -> Array:
        return lax.dynamic_slice_in_dim(counts, self.first, self.stages)

    def made(self, counts: Array, moved: Array) -> tuple[Array, Array]:
        """The counts once these have left the pool, and how many did at each site."""
        left = self.pool(counts) - moved
        counts = lax.dynamic_update_slice_in_dim(counts, left, self.first, 0)
        return counts.at[self.target].add(moved.sum(0)), moved.sum(0)


def each_move(
    table: Table, fn: Callable[[T, OneMove], T], carry: T, unroll: float = 1
) -> T:
    """`carry = fn(carry, move)` for each move in order. Like ones share a loop."""

    def make(kind: Any, carry: T, row: Any) -> tuple[T, None]:
        return fn(carry, OneMove(*kind, *row)), None

    layout, earlier = table.layout, []
    for moves in table.pulses:
        columns, purposes = [], []
        for _, *pair in (rule[:3] for rule in moves.rules):
            ends = layout.first(*pair)
            columns.append((*ends, layout.pair_index(*pair), len(earlier)))
            purposes.append(f"move {tuple(pair)} {earlier.count(pair)}")
            earlier.append(pair)
        *places, number = np.transpose(columns)
        rows = (moves.at, moves.amounts, *places, numbered(purposes), number)
        kind = moves.counted, len(layout.stages_in(moves.rules[0].source))
        carry, _ = scan_rows(functools.partial(make, kind), carry, rows, unroll)
    return carry
