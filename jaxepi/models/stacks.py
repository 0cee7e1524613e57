"""Flows and moves of one structure, with their numbers stacked into arrays."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._numerics.faults import Faults, for_each
from jaxepi._numerics.functions import Force
from jaxepi._numerics.matrices import Matrix
from jaxepi._numerics.rows import each_row, row_product, with_axes
from jaxepi._numerics.schedules import known_values
from jaxepi._numerics.stacked import Schedules
from jaxepi.models.flows import Rule
from jaxepi.models.phases import Phases
from jaxepi.models.rates import AbstractRate

# In a step, each `Stay` that is over ends first. Fixed chances take their shares of the
# rest, and hazards compete for what is left. Then each threshold, and last a stay's
# counting of steps, acts on whoever remains.
ENDS, SHARES, HAZARDS, STAYS = -1, 0, 1, 10**6
# Added to a group's rate of travel, so that a rate of zero keeps its gradient.
NEGLIGIBLE = 1e-18


class Stack(eqx.Module):
    """Flows of one structure. Each array has a row for each of the `rules`."""

    rate: AbstractRate
    schedules: Schedules
    weights: tuple[Array, ...] | None
    route: Matrix | None  # One for all the rules.
    force: Force | None
    factors: Array | None  # By which `noises` now multiply the values.
    noises: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    rules: tuple[Rule, ...] = eqx.field(static=True)
    positions: tuple[int, ...] = eqx.field(static=True)  # Among the model's flows.
    level: int = eqx.field(static=True)  # Its place in a step: `SHARES` and so on.
    terms: tuple[tuple[int, int], ...] = eqx.field(static=True)  # (amount, its row)

    @property
    def rows(self) -> list[int]:
        return [row for _, row in self.terms]

    @property
    def levels(self) -> list[tuple[int, np.ndarray]]:
        """Its terms, by their place in a step."""
        terms, n = np.array(self.terms), self.rate.stages
        if not (self.level == STAYS and self.rate._has_law):
            return [(self.level, terms)]
        ends = terms[:, 0] % (2 * n - 1) < n
        return [(ENDS, terms[ends]), (STAYS, terms[~ends])][: 1 + (n > 1)]

    @property
    def is_timed(self) -> bool:
        """Whether its amounts are per unit time, in a step too."""
        return not (self.rate.per_step or self.rules[0].threshold)

    @property
    def age_widths(self) -> Float[Array, " rules"] | None:
        """How long each stage lasts, if these are the ages of fixed stays."""
        return getattr(self.rate, "_width", None)

    @property
    def layers(self) -> tuple[str, ...] | None:
        return self.rules[0].layers

    @property
    def is_matrix(self) -> bool:
        """Whether its values are matrices of travel, and not one for each site."""
        return bool(self.route and self.route.values is None and self.rules[0].source)

    def amounts(self, values: Float[Array, "rules *shape"]) -> Array:
        """For each rule in turn: of leaving each stage, then of advancing from each."""
        if self.route is None or not self.rules[0].source:
            return self._amounts(values)
        away = self.away(self.link_weights(values))[None]
        x = jnp.ones(len(values)) if self.is_matrix else self._amounts(values)
        return with_axes(x, away.ndim) * away

    def typical_rates(self, t: Array) -> Array:
        """Values that show how fast it acts, as far as they are known without a run."""
        if isinstance(self.rate, Phases):
            width = self.rate._width
            return (
                self.rate.exits.mean(-1)
                if width is None
                else 1 / (width * self.rate.stages)
            )
        if self.schedules.is_function and not self.schedules.responds:
            return self.schedules.at(t, {})
        return each_row(lambda s: jnp.asarray(known_values(s)[0]), self.schedules.rows)

    def link_weights(self, values: Array) -> Float[Array, " links"]:
        """In proportion to these, those who leave a group take its links."""
        assert self.route is not None
        if self.is_matrix:
            return self.route.links.picked(self._amounts(values)[0])
        weights = self.route.values
        return jnp.ones(len(self.route.links)) if weights is None else weights

    def away(self, weights: Float[Array, " links"]) -> Array:
        """Their sum over the links from each site."""
        assert self.route is not None
        links = self.route.links
        least = jnp.asarray(NEGLIGIBLE * (links.degrees > 0), weights.dtype)
        return self.route.per_group(links.by_start(weights) + least)

    def _amounts(self, values: Array) -> Array:
        values = self._noisy(values)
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
        values = self._noisy(values) if self.rate.per_step else values
        return for_each(self.schedules.names, check, self.rate, values)

    def _noisy(self, values: Array) -> Array:
        return values if self.factors is None else row_product(values, self.factors)

    def named_weights(self) -> list[tuple[list[str], Array]]:
        return [
            ([rule.weight_names[i] for rule in self.rules], x)
            for i, x in enumerate(self.weights or ())
        ]


class Pulses(eqx.Module):
    """Moves of one structure that follow each other in the model."""

    at: Float[Array, "moves times"]
    amounts: Array
    route: Matrix | None
    counted: bool = eqx.field(static=True)  # Or else the amounts are fractions.
    rules: tuple[Rule, ...] = eqx.field(static=True)
