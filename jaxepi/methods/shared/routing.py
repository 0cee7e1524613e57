"""Where people arrive, when they take a row that leads to other sites."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.guards import divide
from jaxepi._numerics.multinomial import multinomial
from jaxepi._numerics.random import Stream
from jaxepi._numerics.rows import sum_into, take
from jaxepi.models.stacks import Stack
from jaxepi.models.table import Table


def along_routes(
    table: Table,
    moved: Array,
    carry: Callable[[int, Stack, Array], Array],
) -> Array:
    """`moved`, with `carry(route's number, stack, its rows)` for each route's rows."""
    if not table.routed:
        return moved
    stacks = [table.stacks[i] for i in table.routed]
    pieces = [(s.rows, carry(i, s, take(moved, s.rows))) for i, s in enumerate(stacks)]
    home = np.setdiff1d(np.arange(len(moved)), [k for s in stacks for k in s.rows])
    return sum_into(len(moved), (home, take(moved, home)), *pieces)


def expected_arrivals(table: Table, weights: Sequence[Array], moved: Array) -> Array:
    """For one trial. `weights` has those of each route's links."""

    def carry(i: int, stack: Stack, x: Array) -> Array:
        route: Any = stack.route
        x = divide(x, stack.away(weights[i]))
        return route.links.carried(weights[i], x, 1 + route.axis)

    return along_routes(table, moved, carry)


def drawn_arrivals(
    table: Table, weights: Sequence[Array], moved: Array, stream: Stream
) -> tuple[Array, list[Array]]:
    """For a block of trials. Also gives how many took each link of each route."""
    totals = []

    def carry(i: int, stack: Stack, x: Array) -> Array:
        route: Any = stack.route
        x = jnp.moveaxis(x, 1 + route.axis, 0)
        people = x.reshape(len(x), -1, x.shape[-1])
        purpose = f"route {table.rows[stack.rows[0]].name}"
        taken = multinomial(stream, purpose, route.links, weights[i], people)
        totals.append(taken.sum(1))
        return jnp.moveaxis(
            route.links.by_end(taken).reshape(x.shape), 0, 1 + route.axis
        )

    return along_routes(table, moved, carry), totals
