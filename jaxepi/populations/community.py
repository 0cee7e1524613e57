"""Individuals who all meet each other, beside any graph, with no matrix of them."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.choose import tally
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.guards import divide, log_complement
from jaxepi.populations import neighbours
from jaxepi.populations.network import GraphMixing
from jaxepi.populations.sites import Sites
from jaxepi.populations.structure import (
    AbstractFixedMixing,
    Carriers,
    Links,
    Neighbours,
)


class Community(AbstractFixedMixing):
    """Each two people have one `weight`, which may have an axis of trials. Meeting there
    and meeting along an edge of the `graph` are two contacts."""

    weight: Array
    graph: GraphMixing | None
    sites: Sites = eqx.field(static=True)
    individuals: ClassVar[bool] = True

    def faults(self) -> Faults:
        return merge()

    def block_size(self) -> int:
        return neighbours.block_size(self.shape[0])

    def links(self) -> Links:
        return self.graph.links() if self.graph else super().links()

    def neighbours(self, sites: Array) -> Neighbours:
        return self.graph.neighbours(sites) if self.graph else super().neighbours(sites)

    def edge_weights(self) -> Array | None:
        return self.graph.edge_weights() if self.graph else None

    def community(self) -> "Community":
        return Community(self.weight, None, self.sites)

    def pressure(self, people: Array) -> Array:
        own = self.weight * _others(people)
        return own + self.graph.pressure(people) if self.graph else own

    def log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        chance, strength = p * self.weight, neighbours.mean_infectiousness(carriers)
        if neighbours.countable(carriers):
            own = neighbours.log_escape_by_counting(_others, chance, carriers)
        elif p.ndim < strength.ndim:
            own = _others(log_complement(chance * strength))
        else:
            own = _log_escape_by_series(chance, strength)
        return own + self.graph.log_escape(p, carriers) if self.graph else own  # pyright: ignore

    def largest_chance(self, p: Array, infectiousness: Array) -> Array:
        own = self.weight * p.max() * infectiousness.max()
        if self.graph is None:
            return own
        return jnp.maximum(own, self.graph.largest_chance(p, infectiousness))


def _log_escape_by_series(chance: Array, strength: Array) -> Array:
    """For each i, the sum of log(1 - chance[i] strength[j]) over everyone else.

    No single sum gives that, but each term of its power series is one. Beyond the fourth,
    the infectious are taken to be alike, at the strength that gives the fifth term.
    """
    *sums, fifth = (_others(strength**k) for k in range(1, 6))
    typical = lax.stop_gradient(jnp.where(sums[3] > 0, divide(fifth, sums[3]), 0))
    x = chance * jnp.clip(typical, 0, lax.stop_gradient(strength.max(0)))
    # Below this the rest of the series is lost in rounding.
    some = x > 0.05
    x = jnp.where(some, x, 0.5)
    rest = -log_complement(x) - sum(x**k / k for k in range(1, 5))
    rest = jnp.where(some, rest / x**4 * chance**4 * sums[3], 0)
    return -sum(chance**k * total / k for k, total in enumerate(sums, 1)) - rest


def _others(x: Array) -> Array:
    """For each person, the sum over everyone else."""
    everyone = tally(x) if x.dtype == bool and x.ndim > 1 else x.sum(0)
    return (everyone - x).astype(float)
