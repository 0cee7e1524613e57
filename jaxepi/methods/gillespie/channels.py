"""The kinds of event that a listed individual can set off.

Channels of one kind and shape are a *family*, whose code reads the drawn member's numbers.
"""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.scalar import entry, read
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.models.layout import Layout
from jaxepi.models.stacks import Stack


class Rates(NamedTuple):
    """For each stack: its amounts, each edge's weight unless all are 1, and that of each
    two people in any community. For a record of cases, each layer's weights too."""

    amounts: Sequence[Array]
    weights: Sequence[Array | None]
    community: Sequence[Array | None]
    layers: dict[int, Any]


class Attempt(NamedTuple):
    """A person, and a neighbour of theirs if `there`."""

    site: Array
    code: Array
    first: Array  # Whether they were drawn by their first bucket.
    other: Array
    other_code: Array
    there: Array
    edge: Array
    level: Array  # Uniform up to the channel's ceiling, for thinning.


class Effect(NamedTuple):
    """What an attempt does if it `happens`: the new codes, and the flow and its site."""

    happens: Array
    code: Any
    other_code: Any
    pair: Any
    site: Array


class AbstractFamily(abc.ABC):
    layout: Layout
    order: list[tuple[float, int]]  # Among all channels.
    states: Sequence[int]  # Whose list each draws from.
    needs: np.ndarray  # For each, the states of the neighbours whom it changes.
    swaps = False  # Whether one attempt can change both people.
    strangers = False  # Whether the other is drawn from among everyone.
    layers: Sequence[int] = ()  # The numbers of those in which they meet.

    @abc.abstractmethod
    def tops(self, ceilings: Rates) -> Array:
        """Each one's rate of attempts for each listed bucket."""

    @abc.abstractmethod
    def effect(self, i: Array, a: Attempt, rates: Rates) -> Effect: ...

    def _meets(self, i: Array, a: Attempt) -> Array:
        needed = self.needs[:, self.layout.state_of]
        return a.there & entry(needed.ravel(), i * needed.shape[1] + a.other_code)


class _Changes(AbstractFamily):
    def __init__(self, index: int, stack: Stack, layout: Layout):
        self.index, self.stack, self.layout = index, stack, layout
        self.order = [(position, 0) for position in stack.positions]
        self.pairs = [layout.pair_index(*rule[1:3]) for rule in stack.rules]
        self.states = layout.ends[0, self.pairs].tolist()
        self.kept, self.targets = (x[self.pairs] for x in layout.entries)
        self.needs = np.zeros((len(self.pairs), len(layout.states)), bool)

    def tops(self, ceilings: Rates) -> Array:
        n, x = self.stack.rate.stages, ceilings.amounts[self.index]
        x = x.reshape(len(self.pairs), 2 * n - 1, -1)
        return (x[:, :n] + jnp.pad(x[:, n:], ((0, 0), (0, 1), (0, 0)))).max((1, 2))

    def effect(self, i: Array, a: Attempt, rates: Rates) -> Effect:
        n, x, ends = self.stack.rate.stages, rates.amounts[self.index], jnp.array(True)
        stage, happens = a.code - entry(self.layout.starts[self.states], i), a.first
        if n > 1:
            row = i * (2 * n - 1) + stage
            leaving = _at(x, row, a.site)
            ends = a.level < leaving
            goes_on = (stage < n - 1) & (a.level < leaving + _at(x, row + n, a.site))
            happens &= ends | goes_on
        elif x.ndim > 1 or self.stack.schedules.drifts:
            happens &= a.level < _at(x, i, a.site)
        code = jnp.where(ends, self._entered(i, a.code), a.code + 1)
        pair = jnp.where(ends, entry(self.pairs, i), len(self.layout.pairs))
        return Effect(happens, code, a.other_code, pair, a.site)

    def _entered(self, i: Array, code: Array) -> Array:
        target = entry(self.targets, i)
        return target + entry(self.kept, i) * code if self.kept.any() else target


class _Infections(_Changes):
    def __init__(
        self, index: int, dynamics: Dynamics, by: int, slots: int, strangers: bool
    ):
        table = dynamics.table
        super().__init__(index, stack := table.stacks[index], layout := table.layout)
        self.order = [(position, by) for position in stack.positions]
        self.needs = np.eye(len(layout.states), dtype=bool)[self.states]
        self.states = [layout.index(rule.by[by]) for rule in stack.rules]
        self.slots, self.strangers = slots, strangers
        self.layers = dynamics.mixing.through(stack.layers).acting(strangers)
        weights = stack.weights
        self.strength = weights[by] if weights else jnp.ones(len(self.pairs))
        self.profile, self.peaks = table.profile_of(stack), table.peaks(stack)[:, by]

    def tops(self, ceilings: Rates) -> Array:
        weights = self._weights(ceilings)
        weight = 1 if weights is None else weights.max()
        strength = self.strength.reshape(len(self.pairs), -1).max(1) * self.peaks
        return super().tops(ceilings) * strength * weight * self.slots

    def effect(self, i: Array, a: Attempt, rates: Rates) -> Effect:
        x, happens = rates.amounts[self.index], self._meets(i, a)
        if self.strangers:
            happens &= a.first & (a.other != a.site)
        weights = self._weights(rates)
        uneven = x.ndim > 1 or self.strength.ndim > 1 or weights is not None
        if uneven or self.profile is not None or self.stack.schedules.drifts:
            weight = 1 if weights is None else read(weights, a.edge)
            rate = _at(x, i, a.other) * _at(self.strength, i, a.site) * weight
            rate = rate if self.profile is None else rate * read(self.profile, a.code)
            happens &= a.level < rate * self.slots
        code, pair = self._entered(i, a.other_code), entry(self.pairs, i)
        return Effect(happens, a.code, code, pair, a.other)

    def _weights(self, rates: Rates) -> Array | None:
        if self.strangers:  # Any edge reads the one entry.
            return rates.community[self.index][None]  # pyright: ignore
        return rates.weights[self.index]


class _Swaps(AbstractFamily):
    """The later state makes each swap, so the first and commonest needs no list."""

    swaps = True

    def __init__(self, rate: Array, partners: np.ndarray, layout: Layout):
        self.states = np.flatnonzero(np.tril(partners, -1).any(1)).tolist()
        self.needs = np.tril(partners, -1)[self.states]
        self.order = [(np.inf, s) for s in self.states]
        self.rate, self.layout = rate, layout

    def tops(self, ceilings: Rates) -> Array:
        return jnp.full(len(self.states), self.rate)

    def effect(self, i: Array, a: Attempt, rates: Rates) -> Effect:
        no_flow = len(self.layout.pairs)
        return Effect(self._meets(i, a), a.other_code, a.code, no_flow, a.site)


def families_of(dynamics: Dynamics, slots: int) -> list[AbstractFamily]:
    layout, families = dynamics.table.layout, []
    for i, stack in enumerate(dynamics.table.stacks):
        by = range(len(stack.rules[0].by))
        mixing = dynamics.mixing.through(stack.layers)
        kinds = [
            x for x in ((slots, False), (mixing.shape[0], True)) if mixing.acting(x[1])
        ]
        infections = [_Infections(i, dynamics, j, *x) for j in by for x in kinds]
        families += infections or [_Changes(i, stack, layout)]
    if exchange := dynamics.mixing.exchange(layout.states):
        families.append(_Swaps(exchange[0] * slots, exchange[1], layout))
    return [family for family in families if family.order]


def _at(rows: Array, row: Array, site: Array) -> Array:
    return read(rows.reshape(len(rows), -1), row, site)
