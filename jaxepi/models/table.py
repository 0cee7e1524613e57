"""The table of flows, into which a model is compiled, and which every method reads.

A *row* takes people from one stage to another. Transitions give *amounts*, hazards or
chances, which add up in the rows. Those of one structure are *stacked* into arrays.
Counts, and the people who take each row, have a first axis of stages or of rows.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._numerics.faults import Faults, for_each, merge, require_non_negative
from jaxepi._numerics.rows import append, each_row, stack, structure, sum_into, take
from jaxepi._numerics.stacked import Schedules
from jaxepi.models.flows import Flow, Pulse, Rule, pulse_faults
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model, flows_of, layout_of
from jaxepi.models.rates import AbstractRate, fixed_faults

# In a step, fixed chances take their shares first, and hazards compete for the rest.
# Then each threshold, and last a fixed stay, acts on whoever remains.
SHARES, HAZARDS, STAYS = 0, 1, 10**6
# Rows with no source draw on this many people. Their binomial law is then Poisson's,
# but for a variance that is too small by the share of them who come in one step.
OUTSIDE = 2**30


class Row(NamedTuple):
    """One past the last stage is outside, and one past the last pair is no flow."""

    source: int
    target: int
    pair: int
    turn: int  # How many rows leave the same stage before it.
    name: str  # It addresses the row's random numbers.
    destinations: tuple[int, ...] | None


class Stack(eqx.Module):
    """Flows of one structure. Each array has a row for each of the `rules`."""

    rate: AbstractRate
    schedules: Schedules
    infectiousness: tuple[Array, ...] | None
    rules: tuple[Rule, ...] = eqx.field(static=True)
    positions: tuple[int, ...] = eqx.field(static=True)  # Among the model's flows.
    level: int = eqx.field(static=True)  # Its place in a step: `SHARES` and so on.
    terms: tuple[tuple[int, int], ...] = eqx.field(static=True)  # (amount, its row)

    def amounts(self, values: Float[Array, "rules *shape"]) -> Array:
        """For each rule in turn: of leaving each stage, then of advancing from each."""
        stage = jnp.arange(self.rate.stages).reshape(-1, *(1,) * (values.ndim - 1))

        def one(rate: AbstractRate, value: Array) -> Array:
            ways = [(rate.leaving(value, stage), len(stage))]
            if len(stage) > 1:
                ways.append((rate.advancing(value, stage[:-1]), len(stage) - 1))
            return jnp.concat([jnp.broadcast_to(x, (n, *value.shape)) for x, n in ways])

        amounts = each_row(one, self.rate, values).astype(values.dtype)
        return amounts.reshape(-1, *values.shape[1:])

    def faults(self, values: Array) -> Faults:
        """Check values that the schedules take."""
        check = type(self.rate)._faults
        return for_each(self.schedules.names, check, self.rate, values)

    def named_infectiousness(self) -> list[tuple[list[str], Array]]:
        return [
            ([f"by[{rule.by[i]!r}] of {rule.name}" for rule in self.rules], x)
            for i, x in enumerate(self.infectiousness or ())
        ]


class Pulses(eqx.Module):
    """Moves of one structure that follow each other in the model."""

    at: Float[Array, " moves"]
    amounts: Array
    counted: bool = eqx.field(static=True)  # Or else the amounts are fractions.
    rules: tuple[Rule, ...] = eqx.field(static=True)


class Table(eqx.Module):
    """A compiled model."""

    stacks: tuple[Stack, ...]
    pulses: tuple[Pulses, ...]
    layout: Layout = eqx.field(static=True)
    rows: tuple[Row, ...] = eqx.field(static=True)

    def __init__(self, model: Model):
        self.layout, (flows, pulses) = layout_of(model), flows_of(model)
        self.rows, levels, terms = rows_of(flows, self.layout)
        alike: dict[Any, list[int]] = {}
        for i, (rule, *numbers) in enumerate(flows):
            key = (structure(numbers), levels[i], len(rule.by), rule.source is None)
            alike.setdefault(key, []).append(i)
        self.stacks = tuple(_stack(flows, levels, terms, x) for x in alike.values())

        def kind(p: Pulse) -> Any:
            stages = self.layout.stages_in(p.rule.source)
            return structure(p.amount), p.counted, len(stages)

        self.pulses = tuple(
            Pulses(*stack([p[1:3] for p in x]), x[0].counted, tuple(p.rule for p in x))
            for x in (list(group) for _, group in itertools.groupby(pulses, kind))
        )

    @property
    def columns(self) -> np.ndarray:
        """Each row's source, target, pair and turn."""
        return np.array([row[:4] for row in self.rows], int).reshape(-1, 4).T

    @property
    def is_open(self) -> bool:
        """Whether the number of people at a site can change."""
        outside = self.layout.starts[-1]
        return any(outside in row[:2] or row.destinations for row in self.rows)

    def faults(self) -> Faults:
        """Check the values that are known without running the model."""
        faults = [
            for_each(s.schedules.names, fixed_faults, s.rate) for s in self.stacks
        ]
        for s in self.stacks:
            for names, x in s.named_infectiousness():
                faults.append(for_each(names, require_non_negative, x))
        for p in self.pulses:
            check = functools.partial(pulse_faults, p.counted)
            faults.append(for_each([r.name for r in p.rules], check, p.at, p.amounts))
        return merge(*faults)

    def at_risk(self, counts: Array) -> Array:
        """The people who could take each row."""
        return take(append(counts, OUTSIDE), self.columns[0])

    def departures(self, moved: Array) -> Array:
        """How many leave each stage, if `moved` take each row."""
        return sum_into(self.layout.starts[-1], (self.columns[0], moved))

    def arrivals(self, moved: Array) -> Array:
        """How many enter each stage at each site."""
        stages, targets = self.layout.starts[-1], self.columns[1]
        if not any(row.destinations for row in self.rows):
            return sum_into(stages, (targets, moved))
        sites = moved.shape[1]
        to = np.array([row.destinations or range(sites) for row in self.rows])
        flat = (targets[:, None] * sites + to).ravel(), moved.reshape(to.size, -1)
        return sum_into(stages * sites, flat).reshape(stages, *moved.shape[1:])

    def after(self, counts: Array, moved: Array) -> Array:
        return counts - self.departures(moved) + self.arrivals(moved)

    def flows(self, moved: Array) -> Array:
        """How many go between each pair of states, at the site that they leave."""
        return sum_into(len(self.layout.pairs), (self.columns[2], moved))


def _level(flow: Flow, earlier: Sequence[Flow]) -> int:
    rule, rate, _ = flow
    if rule.threshold:
        thresholds = [x.rule.source for x in earlier if x.rule.threshold]
        return 2 + thresholds.count(rule.source)
    if rule.source is None or (rate.per_step and not rule.by):
        return STAYS if rate._is_stay else SHARES
    return HAZARDS


def rows_of(
    flows: Sequence[Flow], layout: Layout
) -> tuple[tuple[Row, ...], list[int], Any]:
    """The rows, with stays split into stages; and each flow's level and (amount, row)s."""
    levels = [_level(flow, flows[:i]) for i, flow in enumerate(flows)]
    sources = list(dict.fromkeys(flow.rule.source for flow in flows))
    rows: dict[Any, Row] = {}
    terms: list[list[tuple[int, int]]] = [[] for _ in flows]
    for i in np.lexsort((levels, [sources.index(x.rule.source) for x in flows])):
        (_, source, target, *_, away), n = flows[i].rule, flows[i].rate.stages
        first, entry = layout.first(source, target)
        pair, no_flow = layout.pair_index(source, target), len(layout.pairs)
        stages = range(len(layout.stages_in(source)) or 1)
        same = source == target  # Travellers keep their stage.
        ways = [(k, min(k, n - 1), entry + k * same, pair) for k in stages]
        ways += [(k, n + k, first + k + 1, no_flow) for k in range(n - 1)]
        for k, amount, to, flow in ways:
            if (key := (first + k, to, flow, away)) not in rows:
                turn = [row.source for row in rows.values()].count(first + k)
                name = f"{(source, None if flow == no_flow else target or '')} {k}"
                name += f" {hash(away)}" * bool(away)
                rows[key] = Row(int(first + k), int(to), flow, turn, name, away)
            terms[i].append((amount, list(rows).index(key)))
    return tuple(rows.values()), levels, terms


def _stack(
    flows: Sequence[Flow], levels: list[int], terms: Any, own: list[int]
) -> Stack:
    rules, rates, weights = zip(*(flows[i] for i in own), strict=True)
    schedules = Schedules([r.rate_name for r in rules], [rate.value for rate in rates])
    each = 2 * rates[0].stages - 1
    joined = [(j * each + a, row) for j, i in enumerate(own) for a, row in terms[i]]
    parts = stack(rates), schedules, stack(weights)
    return Stack(*parts, rules, tuple(own), levels[own[0]], tuple(joined))
