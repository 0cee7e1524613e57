"""The kinds of event that a listed individual can set off."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.scalar import read
from jaxepi.methods.gillespie.pools import either
from jaxepi.methods.gillespie.timetable import Timetable
from jaxepi.methods.people import in_state
from jaxepi.models.layout import Layout, Pair
from jaxepi.models.rates import After, Erlang
from jaxepi.models.transitions import Infection, Transition
from jaxepi.populations.neighbours import reaches


class Rates(NamedTuple):
    """Each rule's value, and each edge's weight unless all are 1."""

    values: Sequence[Array]
    weights: Array | None


class Attempt(NamedTuple):
    """A person, and a neighbour of theirs if `there`."""

    site: Array
    code: Array
    first: Array  # Whether they were drawn by their first outlet.
    other: Array
    other_code: Array
    there: Array
    edge: Array
    u: Array  # Uniform, for thinning.


class Effect(NamedTuple):
    """What an attempt does if it `happens`: the new codes, and the flow if it is one."""

    happens: Array
    code: Array | int
    other_code: Array | int
    flow: tuple[Pair, Array, Array] | None = None  # And whether, and at which site.


class AbstractChannel(abc.ABC):
    state: str  # Whose list it draws from.
    needs: tuple[str, ...] = ()  # The states of the neighbours whom it changes.

    @abc.abstractmethod
    def top(self, ceilings: Rates, slots: int) -> Array:
        """The rate of attempts for each listed outlet."""

    @abc.abstractmethod
    def effect(self, a: Attempt, rates: Rates, top: Array, slots: int) -> Effect: ...


class _Change(AbstractChannel):
    def __init__(self, index: int, rule: Transition, live: bool, layout: Layout):
        self.index, self.rule, self.live, self.layout = index, rule, live, layout
        self.state = rule.source
        self.stages = rule.rate.stages if isinstance(rule.rate, Erlang | After) else 1

    def top(self, ceilings: Rates, slots: int) -> Array:
        if isinstance(self.rule.rate, After):
            return jnp.ones(())
        return ceilings.values[self.index].max() * self.stages

    def effect(self, a: Attempt, rates: Rates, top: Array, slots: int) -> Effect:
        value, happens = rates.values[self.index], a.first
        stage = a.code.astype(jnp.int32) - self.layout.codes(self.state).start
        ends = stage == self.stages - 1 if self.stages > 1 else jnp.array(True)
        if isinstance(self.rule.rate, After):
            ends = ends | (a.u < reaches(stage + 1, _at(value, a.site)))
        elif value.ndim or self.live:
            happens = happens & (a.u * top < _at(value, a.site) * self.stages)
        code = jnp.where(ends, self.layout.codes(self.rule.target).start, a.code + 1)
        flow = ((self.state, self.rule.target), ends, a.site)
        return Effect(happens, code, a.other_code, flow)


class _Contagion(AbstractChannel):
    def __init__(
        self, index: int, rule: Infection, by: int, live: bool, layout: Layout
    ):
        self.index, self.rule, self.live, self.layout = index, rule, live, layout
        self.state, self.needs = rule.by[by], (rule.source,)
        self.strength = rule.infectiousness[by] if rule.infectiousness else jnp.ones(())

    def top(self, ceilings: Rates, slots: int) -> Array:
        weight = 1 if ceilings.weights is None else ceilings.weights.max()
        return ceilings.values[self.index].max() * self.strength.max() * weight * slots

    def effect(self, a: Attempt, rates: Rates, top: Array, slots: int) -> Effect:
        value, rule = rates.values[self.index], self.rule
        happens = a.there & in_state(a.other_code, self.layout, rule.source)
        if self.live or value.ndim or self.strength.ndim or rates.weights is not None:
            weight = 1 if rates.weights is None else read(rates.weights, a.edge)
            rate = _at(value, a.other) * _at(self.strength, a.site) * weight * slots
            happens = happens & (a.u * top < rate)
        flow = ((rule.source, rule.target), jnp.array(True), a.other)
        return Effect(happens, a.code, self.layout.codes(rule.target).start, flow)


class _Swap(AbstractChannel):
    def __init__(
        self, state: str, partners: tuple[str, ...], rate: Array, layout: Layout
    ):
        self.state, self.needs, self.rate, self.layout = state, partners, rate, layout

    def top(self, ceilings: Rates, slots: int) -> Array:
        return self.rate * slots

    def effect(self, a: Attempt, rates: Rates, top: Array, slots: int) -> Effect:
        partner = either(in_state(a.other_code, self.layout, s) for s in self.needs)
        return Effect(a.there & partner, a.other_code, a.code)


def channels_of(timetable: Timetable, layout: Layout) -> list[AbstractChannel]:
    channels: list[AbstractChannel] = []
    for i, (rule, live) in enumerate(
        zip(timetable.rules, timetable.live, strict=False)
    ):
        if isinstance(rule, Infection):
            channels += [
                _Contagion(i, rule, j, live, layout) for j in range(len(rule.by))
            ]
        else:
            assert isinstance(rule, Transition)
            channels.append(_Change(i, rule, live, layout))
    if exchange := timetable.population._exchange(layout.states):
        # The later state makes each swap, so the first and commonest needs no list.
        for i, state in enumerate(layout.states):
            partners = tuple(
                s for j, s in enumerate(layout.states[:i]) if exchange[1][i, j]
            )
            channels += (
                [_Swap(state, partners, exchange[0], layout)] if partners else []
            )
    return channels


def possible(channel: AbstractChannel, totals: Mapping[str, Array]) -> Array | bool:
    """False if nobody is left for the channel to change, so that waiting costs nothing."""
    return either(totals[s] > 0 for s in channel.needs) if channel.needs else True


def _at(value: Array, site: Array) -> Array:
    return read(value.ravel(), site) if value.ndim else value
