"""The counts at which the flows balance, with the disease or without it.

A *pool* is the stages and sites among which people go round. Where nothing sets a pool's
size, as when births and deaths are both in proportion to it, it is held at its start.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import sparse

from jaxepi._numerics.continuation import rest
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import divide
from jaxepi._numerics.memory import TooLarge
from jaxepi._numerics.precision import in_float64
from jaxepi._numerics.rows import sum_into, take, with_axes
from jaxepi.analysis.frozen import Frozen, frozen
from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.state import State
from jaxepi.models.infected import reachable
from jaxepi.models.table import Table

MOST_UNKNOWNS = 2**13


class Balance:
    """The equations for the counts in some stages, as a flat vector."""

    def __init__(self, held: Frozen, start: Array, stages: np.ndarray):
        self.held, self.table, self.stages = held, held.dynamics.table, stages
        self.shape, self.start = start.shape, take(start, stages).ravel()
        if self.start.size > MOST_UNKNOWNS:
            raise TooLarge(
                f"The equilibrium of a population of shape {start.shape[1:]} has "
                f"{self.start.size:,} unknowns, above the limit of "
                f"{MOST_UNKNOWNS:,}. Simulate until the run settles, and use run.final; r0 "
                "takes that as init, or {} for the population as it is given."
            )
        inside = np.isin(self.table.columns[:2], [*stages, len(start)])
        self.rows = inside[0] & inside[1]
        self.pools, free = _pools(self.table, stages, self.rows, start.shape[1:])
        for stack in self.table.stacks:
            sizing = None in stack.rules[0][1:3] or len(stages) == len(start)
            free &= not (
                stack.schedules.responds and sizing and self.rows[stack.rows].any()
            )
        # Births that match deaths among any people at all leave the size free as well.
        some = lax.stop_gradient(self.start.mean() + 1) * (
            2 + np.cos(range(self.start.size))
        )
        self.free = free | (self.growth(some)[1] & self.growth(1e3 * some[::-1])[1])

    def counts(self, x: Array) -> Array:
        return sum_into(self.shape[0], (self.stages, x.reshape(-1, *self.shape[1:])))

    def fastest(self, x: Array) -> Array:
        """A typical size for the highest rate."""
        counts = self.counts(x)
        rates = self.held.per_person(counts, self.held.values(counts))
        own = self.rows & (self.table.columns[0] < len(counts))
        rate = take(rates, np.flatnonzero(own)).max(initial=0) / (self.held.dt or 1)
        return lax.stop_gradient(jnp.where(rate > 0, rate, 1))

    def change(self, x: Array) -> Array:
        """Per unit time."""
        return self._by_rows(self.held, x, self.rows) / (self.held.dt or 1)

    def growth(self, x: Array) -> tuple[Array, Array]:
        """Each pool's births less its deaths, for each person; and whether they match.

        These are the rates as declared: steps of finite length part them a little.
        """
        sources, targets, *_ = self.table.columns
        people = np.isin(np.arange(self.shape[0] + 1), self.table.layout.living_stages)
        crossing = np.maximum(sources, targets) == self.shape[0]
        crossing = self.rows & (crossing | (people[sources] != people[targets]))
        declared = functools.partial(self._by_rows, self.held._replace(dt=None), x)
        each = jax.vmap(declared, out_axes=1)(np.diag(crossing)[crossing])
        each = lax.stop_gradient(divide(self.sums(each), self.sums(x)[:, None]))
        return each.sum(1), abs(each.sum(1)) <= 1e-5 * abs(each).sum(1)

    def _by_rows(self, held: Frozen, x: Array, rows: Any) -> Array:
        values = held.values(counts := self.counts(x))
        moved = self.table.at_risk(counts) * held.per_person(counts, values)
        moved = moved * with_axes(rows, moved.ndim)
        change = held.arrivals(moved, values) - self.table.departures(moved)
        return take(change, self.stages).ravel()

    def sums(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, self.pools, self.pools.max() + 1)

    def held_change(self, rate: Array) -> Callable[[Array], Array]:
        """`change`, with each free pool scaled back to its size at this rate."""

        def field(x: Array) -> Array:
            change, size = self.change(x), self.sums(x)
            excess = (
                self.sums(change) + rate * (size - self.sums(self.start))
            ) * self.free
            even = size[self.pools] <= 1e-20
            shares = jnp.where(even, 1, x)
            return change - excess[self.pools] * shares / self.sums(shares)[self.pools]

        return field


def balanced(
    setting: Setting,
    t: Array,
    dt: float | None,
    infected: Any,
    endemic: bool,
    strict: bool,
) -> tuple[Array, Faults]:
    """The counts. Unless it is `strict`, pools may grow, and other starts end elsewhere."""

    def solve(args: Any) -> tuple[Array, Faults]:
        held, start = frozen(args[0], args[1], dt)
        cases = held.dynamics.table.layout.stages_in(*infected)
        stages = np.arange(len(start)) if endemic else _healthy(args[0], held, cases)
        balance = Balance(
            held, start if endemic else _cured(start, held, cases), stages
        )
        first = _seeded(balance, cases) if endemic else balance.start
        rate = balance.fastest(first)
        stride = 30.0 if endemic else 1e6  # With no cases, it is nearly linear.
        x, found, alone = rest(balance.held_change(rate), first, rate, stride)
        return balance.counts(x).ravel(), _faults(balance, x, found, alone, strict)

    counts, faults = in_float64(solve, (setting, t))
    return counts.reshape(-1, *setting.mixing.shape), faults


def _faults(
    balance: Balance, x: Array, found: Array, alone: Array, strict: bool
) -> Faults:
    size = lax.stop_gradient(
        take(balance.counts(x), balance.table.layout.living_stages).sum()
    )
    remedy = (
        "Simulate it instead"
        if strict
        else "Give r0 an init: {} is everyone susceptible"
    )
    none = (
        "The model settles at no equilibrium: the search ended at <value> people. See that "
        f"deaths can keep up with arrivals. {remedy}."
    )
    gone = f"At the rates of this time, the population falls to <value>. {remedy}."
    faults = merge(require(found, size, none), require(size > 1e-9, size, gone))
    if not strict:
        return faults
    many = (
        "The model has no single equilibrium: where its <value> people end up depends on "
        "the way there, as in SIR without births. Simulate it, and see final_size."
    )
    drift = (
        "The population changes at the rate <value> for ever, so it has no equilibrium. "
        "Make births match deaths, or give a number of births by Inflow."
    )
    growth, matched = balance.growth(x)
    steady = matched | ~balance.free
    return merge(faults, require(alone, size, many), require(steady, growth, drift))


def _healthy(setting: Setting, held: Frozen, cases: np.ndarray) -> np.ndarray:
    """The stages that can hold anyone without the disease."""
    layout, (sources, targets, *_) = setting.layout, held.dynamics.table.columns
    given = layout.states if isinstance(setting.start, State) else setting.start
    ways: Any = [
        (a, b) for a, b in zip(sources, targets, strict=True) if b not in cases
    ]
    first: Any = {0, layout.starts[-1], *layout.stages_in(*given)} - {*cases}
    return np.array(sorted(reachable(first, ways) - {layout.starts[-1]}))


def _cured(start: Array, held: Frozen, cases: np.ndarray) -> Array:
    """With infected people in the first state, so that none is lost."""
    people = np.intersect1d(cases, held.dynamics.table.layout.living_stages)
    return start.at[0].add(take(start, people).sum(0))


def _seeded(balance: Balance, cases: np.ndarray) -> Array:
    """The start, with a hundredth of each pool infected."""
    sites = math.prod(balance.shape[1:])
    sick = np.isin(balance.stages, cases).repeat(sites) * 1.0
    seeds = divide(
        balance.sums(balance.start) + ~balance.free, balance.sums(jnp.asarray(sick))
    )
    spared = jnp.where(balance.sums(jnp.asarray(sick)) > 0, 0.99, 1)[balance.pools]
    return spared * balance.start + 0.01 * seeds[balance.pools] * sick


def _pools(
    table: Table, stages: np.ndarray, rows: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The pool of each stage at each site; and whether each pool is fed from nowhere."""
    sites, outside = math.prod(shape), table.layout.starts[-1]
    nodes = np.full((outside + 1, sites), size := len(stages) * sites)
    nodes[stages] = np.arange(size).reshape(-1, sites)
    routes = {k: s.route for s in table.stacks for k in s.rows}
    people, edges = table.layout.living_stages, [np.zeros((2, 0), int)]
    for k in np.flatnonzero(rows & (table.columns[1] < outside)).tolist():
        row, route = table.rows[k], routes[k]
        here, there = (
            route.links.between(shape, route.axis) if route else (np.arange(sites),) * 2
        )
        for stage in (
            s for s in row.parents or [row.source] if s in (*stages, outside)
        ):
            edges.append(
                np.stack([nodes[stage, here.ravel()], nodes[row.target, there.ravel()]])
            )
        if row.source < outside and (row.source in people) == (row.target in people):
            edges.append(edges[-1][::-1])
    starts, ends = np.hstack(edges)
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (size + 1,) * 2)
    labels = sparse.csgraph.connected_components(graph, connection="strong")[1]
    own, pools = np.unique(labels[:-1], return_inverse=True)
    return pools, ~np.isin(own, labels[ends][labels[starts] != labels[ends]])
