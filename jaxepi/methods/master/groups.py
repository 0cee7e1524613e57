"""Configurations of well-mixed groups: how many of each group are in each stage."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._numerics.arrays import constant
from jaxepi.methods.master import compositions
from jaxepi.methods.master.space import (
    AbstractSpace,
    Plan,
    Shares,
    Way,
    finite_log,
    power_in_parts,
)


class Outcomes(NamedTuple):
    """Every way in which one step can go, from every configuration.

    A *bin* is a code and what its people do: first each code's staying, then each row.
    """

    taken: Int[Array, "bins groups outcomes"]
    before: Int[Array, " outcomes"]
    after: Int[Array, " outcomes"]
    log_ways: Float[Array, " outcomes"]

    def weights(self, chance: Float[Array, "bins groups configurations"]) -> Array:
        taken, before, after, log_ways = self
        logs, factors = power_in_parts(
            chance[..., before], finite_log(chance)[..., before], taken
        )
        weight = jnp.exp(log_ways + logs.sum((0, 1)))
        for factor in factors.reshape(-1, len(after)):
            weight = weight * factor
        return weight


class Counted(AbstractSpace):
    """People within a group are alike, so only their numbers matter."""

    plan: Plan = eqx.field(static=True)
    people: Int[Array, "stages *shape configurations"]
    totals: Int[Array, " configurations"]
    # For a change of code, the configuration from which it leads to each one.
    origins: dict[Way, Int[Array, "groups configurations"]]
    outcomes: Outcomes | None

    def __init__(self, plan: Plan):
        sizes, layout = _sizes(plan), plan.layout
        size = _count(sizes, plan.codes)
        plan.check(size * len(sizes) * plan.codes, size)
        if plan.discrete:
            bins = plan.codes + len(plan.ways)
            plan.check(_count(sizes, bins) * len(sizes) * bins, size)
        table = compositions.every_in_groups(sizes, plan.codes)
        totals = np.add.reduceat(table.sum(1), layout.starts[:-1])
        self.plan, self.people = plan, constant(table.reshape(-1, *plan.shape, size))
        self.totals = constant(compositions.rank(totals, plan.people).astype(np.int32))
        self.origins = {
            way: constant(origins_of(table, sizes, *way))
            for way in {*plan.moves, *plan.ways}
        }
        self.outcomes = (
            outcomes_of(sizes, plan.codes, plan.ways) if plan.discrete else None
        )

    def arrivals(self, ways: Sequence[Way], mass: Array) -> Array:
        rows = (x.reshape(-1, x.shape[-1]) for x in mass)
        terms = (
            jnp.take_along_axis(x, self.origins[way], 1, "fill", 0).sum(0)
            for way, x in zip(ways, rows, strict=True)
        )
        return sum(terms, jnp.zeros(mass.shape[-1]))

    def step(
        self, p: Array, exits: Array, stay: Array, shares: Shares, at_risk: Array
    ) -> Array:
        """A multinomial for each stage of each group."""
        assert self.outcomes is not None
        taken, before, after, _ = self.outcomes
        weight = self.outcomes.weights(
            jnp.concat([stay, exits]).reshape(len(taken), -1, len(p))
        )
        p = p / jax.ops.segment_sum(weight, before, len(p))  # 1, but for rounding.
        return jax.ops.segment_sum(p[before] * weight, after, len(p))


def _sizes(plan: Plan) -> tuple[int, ...]:
    assert plan.sizes is not None
    return plan.sizes


def _count(sizes: tuple[int, ...], bins: int) -> int:
    return math.prod(compositions.count(size, bins) for size in sizes)


def origins_of(
    table: np.ndarray, sizes: tuple[int, ...], old: int, new: int
) -> np.ndarray:
    rows = []
    for group in range(len(sizes)):
        before = table.copy()
        before[old, group] += 1
        before[new, group] -= 1
        index = compositions.rank_in_groups(before, sizes)
        rows.append(np.where(table[new, group] > 0, index, table.shape[-1]))
    return np.stack(rows)


def outcomes_of(
    sizes: tuple[int, ...],
    codes: int,
    ways: Sequence[Way],
    unlimited: int | None = None,
) -> Outcomes:
    """Those who come from the code `unlimited` are not chosen from among its people."""
    bins = [(c, c) for c in range(codes)] + list(ways)
    taken = compositions.every_in_groups(sizes, len(bins))
    before, after = np.zeros((2, codes, *taken.shape[1:]), np.int32)
    for (old, new), row in zip(bins, taken, strict=True):
        before[old] += row
        after[new] += row
    log_factorial = np.array([math.lgamma(k + 1) for k in range(max(sizes) + 1)])
    log_ways = log_factorial[before].sum((0, 1)) - log_factorial[taken].sum((0, 1))
    if unlimited is not None:
        log_ways += (
            log_factorial[taken[unlimited, 0]] - log_factorial[before[unlimited, 0]]
        )
    return Outcomes(
        constant(taken.astype(np.int16)),
        constant(compositions.rank_in_groups(before, sizes)),
        constant(compositions.rank_in_groups(after, sizes)),
        constant(log_ways.astype(jnp.result_type(float))),
    )
