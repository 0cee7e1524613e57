"""Configurations of well-mixed groups: how many of each group are in each stage."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._numerics.arrays import constant
from jaxepi.methods.exits import Chances
from jaxepi.methods.master import compositions
from jaxepi.methods.master.space import AbstractSpace, Exit, Plan
from jaxepi.methods.people import Counts, People


class _Outcomes(NamedTuple):
    """Every way in which one step can go, from every configuration.

    A *bin* is a code and what its people do: first each code's staying, then each choice.
    """

    taken: Int[Array, "bins groups outcomes"]
    before: Int[Array, " outcomes"]
    after: Int[Array, " outcomes"]
    log_ways: Float[Array, " outcomes"]


class Counted(AbstractSpace):
    """People within a group are alike, so only their numbers matter."""

    plan: Plan = eqx.field(static=True)
    people: Counts
    totals: Int[Array, " configurations"]
    # For a change of code, the configuration from which it leads to each one.
    origins: dict[tuple[int, int], Int[Array, "groups configurations"]]
    outcomes: _Outcomes | None

    def __init__(self, plan: Plan):
        sizes, layout = _sizes(plan), plan.layout
        exits = {*plan.exits, *layout.pairs}
        exits |= {(layout.states[0], state) for state in layout.states[1:]}
        ways = {way for exit in exits for way in plan.ways(*exit)}
        size = _count(sizes, plan.codes)
        plan.check(size * len(sizes) * plan.codes, size)
        if plan.discrete:
            bins = plan.codes + len(plan.choices)
            plan.check(_count(sizes, bins) * len(sizes) * bins, size)
        table = compositions.every_in_groups(sizes, plan.codes)
        parts = np.split(table, np.cumsum(layout.stages[:-1]))
        totals = np.stack([part.sum((0, 1)) for part in parts])
        self.plan = plan
        self.people = {
            state: constant(part.reshape(len(part), *plan.shape, size))
            for state, part in zip(layout.states, parts, strict=True)
        }
        self.totals = constant(compositions.rank(totals, plan.people).astype(np.int32))
        self.origins = {way: constant(_origins(table, sizes, *way)) for way in ways}
        self.outcomes = _outcomes(plan) if plan.discrete else None

    def pool(self, state: str) -> Array:
        return self.people[state].astype(float)

    def arrivals(self, exit: Exit, mass: Array) -> Array:
        mass = mass.reshape(len(mass), -1, mass.shape[-1])
        terms = (
            jnp.take_along_axis(mass[stage], self.origins[way], 1, "fill", 0).sum(0)
            for stage, way in enumerate(self.plan.ways(*exit))
        )
        return sum(terms, jnp.zeros(mass.shape[-1]))

    def step(self, p: Array, chances: Mapping[str, Chances]) -> Array:
        """A multinomial for each stage of each group."""
        assert self.outcomes is not None
        taken, before, after, log_ways = self.outcomes
        layout = self.plan.layout

        def of_stages(state: str, chance: Array | float) -> Array:
            x = jnp.broadcast_to(chance, self.people[state].shape)
            return x.reshape(len(x), -1, len(p))

        stays = [
            of_stages(s, chances[s].stay if s in chances else 1.0)
            for s in layout.states
        ]
        leaves = [
            of_stages(s, chances[s].exits[t])[old - layout.codes(s).start][None]
            for old, _, (s, t) in self.plan.choices
        ]
        chance = jnp.concat(stays + leaves)
        logs = jnp.where(chance > 1e-30, jnp.log(jnp.maximum(chance, 1e-30)), -1e3)
        # A first power stays out of the logarithm, to keep its gradient at zero.
        weight = jnp.exp(
            log_ways + jnp.where(taken > 1, taken * logs[..., before], 0).sum((0, 1))
        )
        for factor in jnp.where(taken == 1, chance[..., before], 1).reshape(
            -1, len(after)
        ):
            weight = weight * factor
        p = p / jax.ops.segment_sum(weight, before, len(p))  # 1, but for rounding.
        return jax.ops.segment_sum(p[before] * weight, after, len(p))

    def placed(self, amounts: Mapping[str, Array]) -> Array:
        first, *others = self.plan.layout.states
        given = {s: amounts.get(s, jnp.zeros(self.plan.shape, int)) for s in others}
        given[first] = jnp.array(_sizes(self.plan)).reshape(self.plan.shape) - sum(
            given.values()
        )
        stages = {s: jnp.zeros(x.shape[:-1]) for s, x in self.people.items()}
        return self.certain({s: x.at[0].set(given[s]) for s, x in stages.items()})

    def certain(self, people: People) -> Array:
        same = [x == people[state][..., None] for state, x in self.people.items()]
        return jnp.concat(same).reshape(-1, len(self.totals)).all(0) * 1.0


def _sizes(plan: Plan) -> tuple[int, ...]:
    assert plan.sizes is not None
    return plan.sizes


def _count(sizes: tuple[int, ...], bins: int) -> int:
    return math.prod(compositions.count(size, bins) for size in sizes)


def _origins(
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


def _outcomes(plan: Plan) -> _Outcomes:
    sizes = _sizes(plan)
    bins = [(c, c) for c in range(plan.codes)] + [way[:2] for way in plan.choices]
    taken = compositions.every_in_groups(sizes, len(bins))
    before, after = np.zeros((2, plan.codes, *taken.shape[1:]), np.int32)
    for (old, new), row in zip(bins, taken, strict=True):
        before[old] += row
        after[new] += row
    log_factorial = np.array([math.lgamma(k + 1) for k in range(max(sizes) + 1)])
    log_ways = log_factorial[before].sum((0, 1)) - log_factorial[taken].sum((0, 1))
    return _Outcomes(
        constant(taken.astype(np.int16)),
        constant(compositions.rank_in_groups(before, sizes)),
        constant(compositions.rank_in_groups(after, sizes)),
        constant(log_ways.astype(jnp.result_type(float))),
    )
