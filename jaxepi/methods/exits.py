"""How fast people leave each state: hazards in continuous time, chances in discrete.

Every method takes its dynamics from here, so that none knows a disease by name.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.guards import chance_within, epsilon, with_value
from jaxepi.methods.people import People, Target, by_state, stage_of
from jaxepi.models.layout import Layout
from jaxepi.models.rates import After, Erlang, Prob
from jaxepi.models.transitions import Infection, Rule, Threshold, Transition, rate_of
from jaxepi.populations.base import AbstractContacts, Carriers, scaled
from jaxepi.populations.neighbours import countable, mean_infectiousness, reaches

Exits = dict[Target, Array]


class Chances(NamedTuple):
    """The chance of each exit in one step, and of none. They add up to 1."""

    exits: Exits
    stay: Array


class Moment:
    """The rules with their present values, applied to the present people."""

    def __init__(
        self,
        rules: Sequence[Rule],
        values: Sequence[Array],
        contacts: AbstractContacts,
        layout: Layout,
        people: People,
    ):
        self.contacts, self.layout, self.people = contacts, layout, people
        self.present = by_state(people, layout)
        self.rules: dict[str, list[tuple[Rule, Array]]] = {}
        for rule, value in zip(rules, values, strict=True):
            self.rules.setdefault(rule.source, []).append((rule, value))

    def hazards(self) -> dict[str, Exits]:
        """Per person and unit time. `Threshold` and `After` fire once per unit time."""
        return {
            state: _summed(x for rule in rules for x in self._exits(*rule).items())
            for state, rules in self.rules.items()
        }

    def chances(self, dt: float) -> dict[str, Chances]:
        """Per person and step."""
        return {state: self._chances(rules, dt) for state, rules in self.rules.items()}

    def neighbours(self, rule: Threshold) -> Array:
        """How many of each sampled individual's neighbours count towards the rule."""
        return self.contacts._count(self._any(rule.by))

    def _chances(self, rules: list[tuple[Rule, Array]], dt: float) -> Chances:
        """Fixed probabilities take their shares, hazards compete for the rest, and
        then `Threshold` and `After` act on whoever remains."""
        exits, hazards, last = [], [], []
        for rule, value in rules:
            rate = rate_of(rule)
            if isinstance(rule, Threshold) or isinstance(rate, After):
                last.append((rule, value))
            elif not isinstance(rate, Prob):
                hazards += [(k, h * dt) for k, h in self._exits(rule, value).items()]
            elif isinstance(rule, Infection):
                hazards.append((rule.target, -self._log_escape(rule, value)))
            else:
                exits.append((rule.target, value))
        stay = 1 - sum((p for _, p in exits), jnp.zeros(()))
        if len(exits) > 1:  # 0.7 and 0.3 leave nobody behind.
            stay = with_value(stay, jnp.where(stay < epsilon(), 0, stay))
        if hazards:
            shares, escape = _compete(_summed(hazards))
            exits += [(target, stay * p) for target, p in shares.items()]
            stay = stay * escape
        for rule, value in sorted(last, key=lambda x: isinstance(x[0], Transition)):
            certain = self._exits(rule, value)
            exits += [(target, stay * p) for target, p in certain.items()]
            stay = stay * (1 - sum(certain.values()))
        return Chances(_summed(exits), stay)

    def _exits(self, rule: Rule, value: Array) -> Exits:
        if isinstance(rule, Infection):
            return {rule.target: self._force(rule, value)}
        if isinstance(rule, Threshold):
            if isinstance(self.people, dict):
                return {rule.target: self.contacts._at_least(self._any(rule.by), value)}
            return {rule.target: reaches(self.neighbours(rule).astype(float), value)}
        if not isinstance(rule.rate, Erlang | After) or rule.rate.stages == 1:
            return {rule.target: 2 - value if isinstance(rule.rate, After) else value}
        stage = stage_of(self.people, self.layout, rule.source)
        ends = stage == rule.rate.stages - 1
        if isinstance(rule.rate, After):
            due = reaches(stage + 1, value)
            return {rule.target: due, None: jnp.where(ends, 0, 1 - due)}
        pace = value * rule.rate.stages
        return {rule.target: jnp.where(ends, pace, 0), None: jnp.where(ends, 0, pace)}

    def _force(self, rule: Infection, value: Array) -> Array:
        return value * self._pressure(self._carriers(rule))

    def _log_escape(self, rule: Infection, value: Array) -> Array:
        return self.contacts._log_escape(value, self._carriers(rule))

    def _any(self, states: Iterable[str]) -> Array:
        return functools.reduce(operator.add, (self.present[s] for s in states))

    def _carriers(self, rule: Infection) -> list[Carriers]:
        if rule.infectiousness is None:
            return [Carriers(self._any(rule.by), None)]
        pairs = zip(rule.by, rule.infectiousness, strict=True)
        return [Carriers(self.present[state], c) for state, c in pairs]

    def _pressure(self, carriers: list[Carriers]) -> Array:
        pressure = self.contacts._pressure
        if countable(carriers):
            # Masks are far cheaper to sum than floats, so scale afterwards.
            return sum((scaled(pressure(x), c) for x, c in carriers), jnp.zeros(()))
        return pressure(mean_infectiousness(carriers))


def _summed(items: Iterable[tuple[Target, Array]]) -> Exits:
    exits: Exits = {}
    for target, x in items:
        exits[target] = exits[target] + x if target in exits else x
    return exits


def _compete(hazards: Exits) -> Chances:
    """The first event of the step, if the hazards hold still during it."""
    total = functools.reduce(operator.add, hazards.values())
    leave, stay = chance_within(total), jnp.exp(-total)
    if len(hazards) == 1:
        return Chances(dict.fromkeys(hazards, leave), stay)
    tiny = total < epsilon() / 4
    some = jnp.where(tiny, 1, total)
    return Chances(
        {k: jnp.where(tiny, h, leave * (h / some)) for k, h in hazards.items()}, stay
    )
