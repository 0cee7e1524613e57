"""Sums over the neighbours in a graph."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxepi._numerics.faults import Faults, merge, require_non_negative
from jaxepi._numerics.guards import log_complement
from jaxepi._numerics.rows import append
from jaxepi.populations import neighbours
from jaxepi.populations.adjacency import Adjacency, Table
from jaxepi.populations.buckets import GraphBuckets
from jaxepi.populations.sites import Sites
from jaxepi.populations.structure import (
    AbstractFixedMixing,
    Carriers,
    Links,
    Neighbours,
    per_trial,
)


class GraphMixing(AbstractFixedMixing):
    """The `weights` of `Layers` may have a last axis of trials."""

    edges: Int[Array, "edges 2"]
    weights: Array | None
    directed: bool = eqx.field(static=True)
    adjacency: Adjacency
    reverse: Int[Array, " edges"] | None
    sites: Sites = eqx.field(static=True)
    # The same weights, if they are a sum of layers in which each node has one weight for
    # all its neighbours. Sampled neighbours can then be counted, in bytes.
    even: tuple[tuple[Adjacency, Array], ...] = ()
    individuals: ClassVar[bool] = True

    def buckets(self) -> GraphBuckets:
        return GraphBuckets(self.links(), self.shape[0])

    def faults(self) -> Faults:
        if self.weights is None:
            return merge()
        return require_non_negative(self.weights, "An entry in weights of Graph")

    def _each_weight(self) -> Array:
        return jnp.ones(len(self.edges)) if self.weights is None else self.weights

    def _weighted(self, x: Array, table: Table, people: Array) -> Array:
        if self.weights is None:
            return x
        weights = table.of_edges(self.weights)
        # Those of `Layers` have an axis of trials already.
        return x * (weights if weights.ndim > 2 else per_trial(weights, people, self))

    def neighbours(self, sites: Array) -> Neighbours:
        tables = self.adjacency.tables
        widths = np.concat(
            [np.full(len(t.senders), t.senders.shape[1]) for t in tables]
        )
        row, senders = (
            self.adjacency.row_of_node[sites],
            _joined([t.senders for t in tables]),
        )
        first, count = (jnp.asarray(x)[row] for x in (widths.cumsum() - widths, widths))
        edges = senders if self.weights is None else _joined([t.edges for t in tables])

        def at(slot: Array) -> tuple[Array, Array, Array]:
            other = senders[first + slot]
            return other, edges[first + slot], other < self.shape[0]

        return Neighbours(count, at)

    def edge_weights(self) -> Array | None:
        return self.weights if len(self.edges) else None

    def links(self) -> Links:
        weights = self._each_weight()
        back = weights if self.reverse is None else append(weights)[self.reverse]
        return Links(self.edges, weights, back, self.directed)

    def pressure(self, people: Array) -> Array:
        x = append(people.astype(jnp.uint8) if people.dtype == bool else people)
        if self.even and people.dtype == bool:
            return sum(  # pyright: ignore[reportReturnType]
                weight * layer.total(lambda t: t.of_senders(x))
                for layer, weight in self.even
            )
        return self.adjacency.total(
            lambda t: self._weighted(t.of_senders(x), t, people)
        )

    def log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        like = carriers[0].people

        def chance(table: Table, strength: Array | None) -> Array:
            x = table.of_receivers(p)[:, None] if p.ndim == like.ndim else p
            if strength is not None:
                per_node = strength.ndim == like.ndim
                x = x * (table.of_senders(append(strength)) if per_node else strength)
            return self._weighted(x, table, like)

        if like.dtype != bool:
            mean = neighbours.mean_infectiousness(carriers)
            return self.adjacency.total(lambda t: log_complement(chance(t, mean)))
        if self.weights is None and neighbours.countable(carriers):
            return neighbours.log_escape_by_counting(self.pressure, p, carriers)

        def term(table: Table) -> Array:
            # The logarithms don't depend on who is infected, so trials share them.
            terms = (
                table.of_senders(append(x.astype(jnp.uint8)))
                * log_complement(chance(table, c))
                for x, c in carriers
            )
            return sum(terms, jnp.zeros(()))

        return self.adjacency.total(term)

    def largest_chance(self, p: Array, infectiousness: Array) -> Array:
        def at(x: Array, end: int) -> Array:
            return x[self.edges[:, end]] if x.ndim else x

        weights = self._each_weight()
        if p.ndim == infectiousness.ndim == 0:
            return p * infectiousness * weights.max(initial=0)
        chances = at(infectiousness, 0) * at(p, 1)
        if not self.directed:
            chances = jnp.maximum(chances, at(infectiousness, 1) * at(p, 0))
        return (weights * chances).max(initial=0)

    def _require_unweighted(self) -> None:
        if self.weights is not None:
            raise TypeError(
                "Threshold counts neighbours, and would ignore this graph's weights. "
                "Build the graph without weights, or use an Infection."
            )

    def count(self, people: Array) -> Array:
        self._require_unweighted()
        return self.pressure(people)

    def at_least(self, people: Array, number: Array) -> Array:
        self._require_unweighted()
        return self.adjacency.per_node(
            lambda table: neighbours.chance_of_at_least(
                table.of_senders(append(people)).T,
                table.of_receivers(number) if number.ndim else number,
            )
        )

    def most_neighbours(self) -> int:
        return self.adjacency.tables[-1].senders.shape[1]

    def block_size(self) -> int:
        return neighbours.block_size(self.shape[0])


def _joined(tables: list[Any]) -> Array:
    return jnp.concat([x.ravel() for x in tables])
