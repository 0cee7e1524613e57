"""Individuals who all meet each other, beside any graph, with no matrix of them."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.choose import tally
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.guards import log_complement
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
        else:  # No sum gives a chance that depends on both people. This is its series.
            own = -sum(chance**k * _others(strength**k) / k for k in range(1, 5))
        return own + self.graph.log_escape(p, carriers) if self.graph else own  # pyright: ignore

    def largest_chance(self, p: Array, infectiousness: Array) -> Array:
        own = self.weight * p.max() * infectiousness.max()
        if self.graph is None:
            return own
        return jnp.maximum(own, self.graph.largest_chance(p, infectiousness))


def _others(x: Array) -> Array:
    """For each person, the sum over everyone else."""
    everyone = tally(x) if x.dtype == bool and x.ndim > 1 else x.sum(0)
    return (everyone - x).astype(float)
