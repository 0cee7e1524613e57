"""Expected numbers of people, with sites taken as independent."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.guards import divide, non_negative, with_value
from jaxepi._numerics.rounding import add_unbiased
from jaxepi._numerics.rows import scan_rows, sum_into, take
from jaxepi.methods.shared.dynamics import Dynamics, shares_of
from jaxepi.methods.shared.people import OneMove, as_counts, by_state
from jaxepi.methods.shared.routing import expected_arrivals
from jaxepi.methods.shared.start import Start, arrays_and_totals, in_reservoirs, stacked
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns, Values
from jaxepi.methods.shared.systems.underflow import Underflow


class MeanField(AbstractSystem):
    guards_underflow: bool = eqx.field(static=True)

    def underflow(self) -> Underflow:
        return Underflow(self.dynamics, self.guards_underflow)

    def start(self, start: Start) -> tuple[Unknowns, Faults]:
        return Unknowns(place(start, self.dynamics)), merge()

    def change(self, unknowns: Unknowns, values: Values) -> tuple[Unknowns, Array]:
        dynamics, counts = self.dynamics, unknowns.counts
        layout = self.dynamics.table.layout
        amounts = dynamics.amounts(values, counts)
        weights = dynamics.link_weights(values)
        rates, flows = change(dynamics, counts, amounts, weights)
        if exchange := dynamics.mixing.exchange(layout.states):
            around = jax.vmap(dynamics.mixing.at(()).pressure)
            each = exchange[1].nonzero()
            partners = (each[0], take(by_state(counts, layout), each[1]))
            partners = sum_into(len(layout.states), partners)
            partners = take(partners, layout.state_of)
            swaps = around(counts) * partners - counts * around(partners)
            rates += exchange[0] * swaps
        return Unknowns(rates), flows

    def step(
        self, unknowns: Unknowns, values: Values, dt: float, tick: Array | None = None
    ) -> tuple[Unknowns, Array]:
        amounts = self.dynamics.amounts(values, unknowns.counts)
        weights = self.dynamics.link_weights(values)
        counts, flows = step(self.dynamics, unknowns.counts, amounts, dt, weights, tick)
        return Unknowns(counts), flows

    def move(
        self, unknowns: Unknowns, move: OneMove, due: Array
    ) -> tuple[Unknowns, Array]:
        counts, moved = make_move(move, due, unknowns.counts)
        return Unknowns(counts), moved


def change(
    dynamics: Dynamics, counts: Array, amounts: Values, weights: Values = ()
) -> tuple[Array, Array]:
    """The rate of change of the counts, and of the flows. `weights` are the links'."""
    table = dynamics.table
    moved = table.at_risk(counts) * dynamics.hazards(amounts, counts)
    arrived = expected_arrivals(table, weights, moved)
    net = table.arrivals(arrived) - table.departures(moved)
    return net, table.flows(moved, arrived)


def step(
    dynamics: Dynamics,
    counts: Array,
    amounts: Values,
    dt: float,
    weights: Values = (),
    tick: Array | None = None,
) -> tuple[Array, Array]:
    """The expected counts after one step, and the flows."""
    table = dynamics.table
    exits, stay = dynamics.joined(amounts, dt, counts)
    moved = table.at_risk(counts) * exits
    arrived = expected_arrivals(table, weights, moved)
    # Each form keeps its digits where the other would lose them.
    few, come = stay < 0.5, table.arrivals(arrived)
    base = jnp.where(few, counts * stay, counts)
    change = jnp.where(few, come, come - table.departures(moved))
    return add_unbiased(base, change, tick), table.flows(moved, arrived)


def place(start: Start, dynamics: Dynamics) -> Array:
    """The first counts. A total is spread evenly over the people not yet placed."""
    layout, sizes = dynamics.table.layout, dynamics.mixing.people().astype(float)
    if isinstance(start, State):
        return as_counts(parts_of(start).people, layout, float)

    def spread(free: Array, total: Array) -> Any:
        share = divide(total, free.sum())
        placed = free * with_value(share, jnp.where(total < free.sum(), share, 1))
        return non_negative(free - placed), placed

    arrays, totals = arrays_and_totals(start, layout, sizes.ndim)
    placed = stacked(arrays, sizes.shape, float)
    pieces = [(layout.first(*arrays), placed)]
    free = non_negative(sizes - placed.sum(0))
    if totals:
        free, placed = scan_rows(spread, free, stacked(totals, (), float), 2)
        pieces.append((layout.first(*totals), placed))
    for state, x in in_reservoirs(start, layout).items():
        pieces.append(
            (layout.first(state), (x if x.ndim else x * shares_of(sizes))[None])
        )
    rest = [([0], free[None])] * (layout.states[0] not in start)
    return sum_into(layout.starts[-1], *pieces, *rest)


def move_share(move: OneMove, due: Array, counts: Array) -> Array:
    """The share of its source that the move takes: alike from everyone who could go."""
    if not move.counted:
        return move.amount * due
    present = move.pool(counts).sum(0 if move.amount.ndim else None)
    # The slope of a quotient that is not chosen must still be finite.
    enough = due & (move.amount <= present) & (present > 1e-15)
    share = move.amount / jnp.where(enough, present, 1)
    return jnp.where(enough, share, due & (move.amount > 0))


def make_move(move: OneMove, due: Array, counts: Array) -> tuple[Array, Array]:
    share = move_share(move, due, counts)
    return move.made(counts, non_negative(move.pool(counts)) * share)
