"""Who infected a new case: each who could have, in proportion to their hazard.

It is drawn after the fact and from numbers of its own, so it changes no run. Arrays over
cases have the shape (cases, trials).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.choose import tally
from jaxepi._numerics.guards import divide, log_complement
from jaxepi._numerics.locate import RunningSum, in_trials
from jaxepi._numerics.random import numbered, uniform
from jaxepi._numerics.rows import among, lookup, take
from jaxepi.methods.shared.competing import one_by_one
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.register import NOBODY, Register
from jaxepi.populations.neighbours import mean_infectiousness
from jaxepi.populations.structure import AbstractContacts, Carriers


class _Cause(NamedTuple):
    """A rule by which contact makes a case."""

    stack: int
    rule: int
    strength: Array  # Each person's infectiousness.
    chance: Array | None  # For one contact, if it has a `Prob`.
    layers: list[int]


def one_of_each(u: Array, weights: Sequence[Any], options: Sequence[Any]) -> Array:
    """An option at the odds of its weight, by one uniform; `NOBODY` if none has any."""
    level, edge, found = u * sum(weights), 0.0, jnp.full(u.shape, NOBODY)
    for weight, option in zip(weights, options, strict=True):
        found = jnp.where((weight > 0) & (level >= edge), option, found)
        edge = edge + weight
    return found


class Infectors:
    """For a block at one moment: a step of `dt`, or an event if that is None.

    `codes` are the people before it, and `taken` has the pair that each then took.
    `words(site, label, number)` are random. `met` are the contacts, if people move.
    `amounts` are the hazards that acted, if not those that the values give.
    """

    def __init__(
        self,
        register: Register,
        dynamics: Dynamics,
        values: Sequence[Array],
        codes: Array,
        taken: Array,
        words: Callable[[Array, Any, Any], Sequence[Array]],
        dt: float | None = None,
        met: AbstractContacts | None = None,
        amounts: Sequence[Array] | None = None,
    ):
        mixing, strengths = dynamics.mixing, dynamics.own(values)
        self.table, self.dt, self.words = dynamics.table, dt, words
        self.amounts = amounts or dynamics.amounts(values, codes, met)
        self.codes, self.taken = _flat(codes), _flat(taken)
        self.sources = register.layout.ends[0, [*register.pairs]]
        self.contacts = met or mixing.at(strengths, dynamics.lift)
        self.near, self.everyone = mixing.layer_weights(strengths, dynamics.lift)
        self.causes = [*_causes(register, dynamics, values, codes)]
        if self.causes:
            self.strengths = jnp.stack([cause.strength for cause in self.causes])
        if self.causes and self.everyone:
            self.crowd = RunningSum(self.strengths)
            self.infectious = jax.vmap(tally)(self.strengths > 0)

    def __call__(self, sites: Array) -> tuple[Array, Array]:
        """The infector and the layer of the cases at these sites."""
        if not self.causes:
            return 0 * sites + NOBODY, 0 * sites + NOBODY
        u = [*map(uniform, self.words(sites, numbered("cause"), 0))]
        cause = self._cause(sites, u[0])
        chance = jnp.zeros(sites.shape)
        for k, p in enumerate(x.chance for x in self.causes):
            chance = (
                chance if p is None else jnp.where(cause == k, _at(p, sites), chance)
            )

        def hazard(x: Array) -> Array:
            return jnp.where(chance > 0, -log_complement(chance * x), x)

        def by_layer(weights: dict[int, Any], edge: Any) -> list[Array]:
            acts = (
                [k for k, x in enumerate(self.causes) if i in x.layers] for i in weights
            )
            return [
                among(cause, own) * _at(x, edge)
                for own, x in zip(acts, weights.values(), strict=True)
            ]

        slots, neighbour = self.contacts.neighbours(sites)

        def meet(slot: Array, chosen: Any) -> Any:
            """Each takes the place of those before, by its share of the sum so far."""
            (total, *best), (other, edge, there) = chosen, neighbour(slot)
            strength = in_trials(self.strengths, cause, other) * (
                there & (slot < slots)
            )
            own = hazard(sum(by_layer(self.near, edge)) * strength)
            draw = uniform(self.words(sites, numbered("infector"), slot)[0])
            takes = draw * (total + own) < own
            return total + own, *map(partial(jnp.where, takes), (other, edge), best)

        none = jnp.zeros(sites.shape), 0 * sites + NOBODY, 0 * sites
        total, infector, edge = lax.fori_loop(0, slots.max(), meet, none)
        layer = one_of_each(u[1], by_layer(self.near, edge), [*self.near])
        if self.everyone:
            weights = by_layer(self.everyone, None)
            whole = in_trials(self.crowd.total, cause)
            n = in_trials(self.infectious, cause)
            own = n * hazard(sum(weights) * divide(whole, n))
            takes = u[2] * (total + own) < own
            stranger = self.crowd.passes(cause, u[3] * whole)
            crowd = one_of_each(u[1], weights, [*self.everyone])
            infector = jnp.where(takes, stranger, infector)
            layer = jnp.where(takes, crowd, layer)
        return infector, jnp.where(infector < 0, NOBODY, layer)

    def _cause(self, sites: Array, u: Array) -> Array:
        """Which of the `causes` it was; or `NOBODY`, for a way that needs no contact."""
        code, taken = in_trials(self.codes, sites), in_trials(self.taken, sites)
        numbers = {cause[:2]: k for k, cause in enumerate(self.causes)}
        (sources, _, pairs, _), ways = self.table.columns, []
        at_risk = np.isin(self.table.layout.state_of[sources], self.sources)
        for i, (stack, x) in enumerate(
            zip(self.table.stacks, self.amounts, strict=True)
        ):
            span = self.dt if self.dt and stack.is_timed else 1
            for level, terms in stack.levels:
                which, rows = terms[at_risk[terms[:, 1]]].T
                kinds = np.stack([which // (2 * stack.rate.stages - 1), pairs[rows]], 1)
                for rule, pair in np.unique(kinds, axis=0).tolist():
                    here = (kinds == (rule, pair)).all(1)
                    own = jax.vmap(_at, (0, None))(take(x, which[here]), sites)
                    own = lookup(code, sources[rows[here]], own, 0.0) * span
                    ways.append((level, own, pair, numbers.get((i, rule), NOBODY)))
        levels, amounts, pairs, options = zip(
            *sorted(ways, key=lambda x: x[0]), strict=True
        )
        chances = one_by_one(levels, amounts) if self.dt else amounts
        weights = [x * (taken == pair) for x, pair in zip(chances, pairs, strict=True)]
        return one_of_each(u, weights, options)


def _causes(
    register: Register, dynamics: Dynamics, values: Sequence[Array], codes: Array
) -> Iterator[_Cause]:
    for i, stack in enumerate(dynamics.table.stacks):
        for j, rule in enumerate(stack.rules if stack.rules[0].by else ()):
            if register.layout.pair_index(*rule[1:3]) not in register.pairs:
                continue
            (present, rows), chance = dynamics.carriers(stack, codes), None
            weights = [x[j] for x in stack.weights] if stack.weights else [None]
            carriers = [*map(Carriers, (x[rows[j]] for x in present), weights)]
            if stack.rate.per_step:
                chance = dynamics.lift(type(stack).amounts, stack, values[i])[j]
            mixing = dynamics.mixing.through(rule.layers)
            layers = mixing.acting(community=False) + mixing.acting(community=True)
            yield _Cause(i, j, _flat(mean_infectiousness(carriers)), chance, layers)


def _flat(x: Array) -> Array:
    return lax.collapse(x, 0, -1)


def _at(x: Array | None, index: Any) -> Any:
    """At these sites or edges, from a value for each, or one for all. None is 1."""
    if x is None:
        return 1.0
    return x if x.ndim < 2 else in_trials(_flat(x), index)
