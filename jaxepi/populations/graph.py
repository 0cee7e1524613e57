"""A contact network of individuals."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxepi._numerics.arrays import as_float, constant
from jaxepi._numerics.faults import (
    Faults,
    enforce,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.guards import log_complement, with_value
from jaxepi.populations import builders, neighbours
from jaxepi.populations.adjacency import Adjacency, Table, pad
from jaxepi.populations.base import AbstractFixedPopulation, Carriers, Links, per_trial
from jaxepi.populations.edges import Distinct, distinct, number_nodes, reverse_of
from jaxepi.populations.sites import Sites


class Graph(AbstractFixedPopulation):
    """One person at each node, who meets others along edges. Its shape is (nodes,).

    Build one with `from_edges`, `from_networkx`, `from_scipy`, `complete`, `cycle` or
    `households`.

    Attributes:
        edges: each edge once, as node indices, in the order of first mention.
        weights: the weight of each, or None if all are 1.
        directed: whether the edge (i, j) carries infection only from i to j.
    """

    edges: Int[Array, "edges 2"]
    weights: Float[Array, " edges"] | None
    directed: bool = eqx.field(static=True)
    _adjacency: Adjacency = eqx.field(repr=False)
    _reverse: Int[Array, " edges"] | None = eqx.field(repr=False)
    _sites: Sites = eqx.field(static=True, repr=False)
    _individual: ClassVar[bool] = True

    @classmethod
    def from_edges(
        cls,
        edges: ArrayLike | Iterable[Sequence[Hashable]],
        weights: ArrayLike | Sequence[float] | None = None,
        *,
        num_nodes: int | None = None,
        directed: bool = False,
        labels: Iterable[Hashable] | None = None,
    ) -> "Graph":
        """A graph from a list of (i, j) pairs.

        An edge that is listed again (or, if undirected, the other way round) is the
        same edge: it counts once, and its weights must agree. Self-loops are dropped,
        since people cannot infect themselves.

        Args:
            edges: shape (edges, 2). If all entries are numbers they are node indices.
                Otherwise all are labels, and nodes are in the order of first mention.
            weights: one for each row of `edges`, or one for all. They may be traced.
            num_nodes: by default, one more than the largest index.
            directed: whether (i, j) carries infection only from i to j.
            labels: every node's name, in order. Numbers in `edges` are then labels too.
        """
        pairs, sites = number_nodes(edges, num_nodes, labels)
        return cls._build(pairs, weights, sites, directed)

    @classmethod
    def from_networkx(cls, g: Any, *, weight: str | None = "weight") -> "Graph":
        """A graph with the nodes, labels, direction and weights of a NetworkX graph.

        Args:
            g: a `Graph` or `DiGraph`. Self-loops are dropped.
            weight: the edge attribute that holds the weight, taken as 1 on edges
                without it. With None, every weight is 1.
        """
        return cls._build(*builders.read_networkx(g, weight), g.is_directed())

    @classmethod
    def from_scipy(
        cls,
        matrix: Any,
        *,
        directed: bool = False,
        labels: Iterable[Hashable] | None = None,
    ) -> "Graph":
        """A graph from a SciPy sparse matrix or a dense array. The diagonal is dropped.

        Args:
            matrix: `matrix[i, j]` is the weight of the edge from i to j.
            directed: if False, the matrix must be symmetric.
            labels: a name for each row.
        """
        return cls._build(*builders.read_matrix(matrix, directed, labels), directed)

    @classmethod
    def complete(
        cls, nodes: int | Iterable[Hashable], weight: ArrayLike | None = None
    ) -> "Graph":
        """Every pair of `nodes`, a count or a list of labels, with one `weight`."""
        sites = builders.read_nodes(nodes)
        return cls._build(
            builders.cliques(np.array(sites.shape))[0], weight, sites, False
        )

    @classmethod
    def cycle(
        cls, nodes: int | Iterable[Hashable], weight: ArrayLike | None = None
    ) -> "Graph":
        """A ring of `nodes`, a count or a list of labels, with one `weight`."""
        sites = builders.read_nodes(nodes)
        ring = np.arange(sites.shape[0])
        return cls._build(np.stack([ring, np.roll(ring, -1)], -1), weight, sites, False)

    @classmethod
    def households(
        cls,
        nodes: int | Iterable[Hashable],
        size: int | Iterable[int] | Mapping[int, float],
        weight: ArrayLike | Callable[[Any], ArrayLike] | None = None,
        *,
        key: PRNGKeyArray | None = None,
    ) -> "Graph":
        """Cliques of consecutive nodes. The last takes whoever is left.

        Args:
            nodes: a count, or a list of labels.
            size: one size; or sizes to draw from alike, such as `range(1, 6)`; or a dict
                from each size to its share of the households.
            weight: one for all edges, or a function of an array of household sizes, such
                as `lambda k: 1 / (k - 1)`.
            key: a JAX random key, to draw the sizes. One size needs none.
        """
        sites = builders.read_nodes(nodes)
        pairs, sizes = builders.cliques(
            builders.household_sizes(sites.shape[0], size, key)
        )
        return cls._build(
            pairs, weight(sizes) if callable(weight) else weight, sites, False
        )

    @classmethod
    def _build(
        cls, pairs: np.ndarray, weights: Any, sites: Sites, directed: bool
    ) -> "Graph":
        edges = distinct(pairs, sites.shape[0], directed)
        if weights is not None:
            weights = _edge_weights(as_float(weights, "weights"), edges, len(pairs))
        adjacency = Adjacency(edges.ends, sites.shape[0], directed, weights is not None)
        graph = cls(
            edges=constant(edges.ends),
            weights=weights,
            directed=bool(directed),
            _adjacency=adjacency,
            _reverse=constant(reverse_of(edges.ends, sites.shape[0]))
            if directed
            else None,
            _sites=sites,
        )
        raise_known(graph._faults())
        return graph

    def __repr__(self) -> str:
        kind = ", directed" * self.directed + ", weighted" * (self.weights is not None)
        return (
            f"Graph({self.shape[0]:,} nodes, {np.shape(self.edges)[-2]:,} edges{kind})"
        )

    @property
    def labels(self) -> Sequence[Hashable]:
        """The names of the nodes, in order."""
        return self._sites.names

    def _faults(self) -> Faults:
        if self.weights is None:
            return merge()
        return require_non_negative(self.weights, "An entry in weights of Graph")

    def _weighted(self, x: Array, table: Table, people: Array) -> Array:
        if self.weights is None:
            return x
        weights = table.of_edges(self.weights)
        # Those of `Layers` have an axis of trials already.
        return x * (weights if weights.ndim > 2 else per_trial(weights, people, self))

    def _links(self) -> Links:
        weights = jnp.ones(len(self.edges)) if self.weights is None else self.weights
        back = weights if self._reverse is None else pad(weights)[self._reverse]
        return Links(self.edges, weights, back, self.directed)

    def _pressure(self, people: Array) -> Array:
        x = pad(people.astype(jnp.uint8) if people.dtype == bool else people)
        return self._adjacency.total(
            lambda t: self._weighted(t.of_senders(x), t, people)
        )

    def _log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        like = carriers[0].people

        def chance(table: Table, strength: Array | None) -> Array:
            x = table.of_receivers(p)[:, None] if p.ndim == like.ndim else p
            if strength is not None:
                per_node = strength.ndim == like.ndim
                x = x * (table.of_senders(pad(strength)) if per_node else strength)
            return self._weighted(x, table, like)

        if like.dtype != bool:
            mean = neighbours.mean_infectiousness(carriers)
            return self._adjacency.total(lambda t: log_complement(chance(t, mean)))
        if self.weights is None and neighbours.countable(carriers):
            return neighbours.log_escape_by_counting(self._pressure, p, carriers)

        def term(table: Table) -> Array:
            # The logarithms don't depend on who is infected, so trials share them.
            terms = (
                table.of_senders(pad(x.astype(jnp.uint8)))
                * log_complement(chance(table, c))
                for x, c in carriers
            )
            return sum(terms, jnp.zeros(()))

        return self._adjacency.total(term)

    def _largest_chance(self, p: Array, infectiousness: Array) -> Array:
        def at(x: Array, end: int) -> Array:
            return x[self.edges[:, end]] if x.ndim else x

        weights = jnp.ones(len(self.edges)) if self.weights is None else self.weights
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

    def _count(self, people: Array) -> Array:
        self._require_unweighted()
        return self._pressure(people)

    def _at_least(self, people: Array, number: Array) -> Array:
        self._require_unweighted()
        return self._adjacency.per_node(
            lambda table: neighbours.chance_of_at_least(
                table.of_senders(pad(people)).T,
                table.of_receivers(number) if number.ndim else number,
            )
        )

    def _most_neighbours(self) -> int:
        return self._adjacency.tables[-1].senders.shape[1]

    def _block_size(self) -> int:
        return neighbours.block_size(self.shape[0])


def _edge_weights(listed: Array, edges: Distinct, rows: int) -> Array:
    """One weight for each distinct edge, from one for each row of the user's list."""
    if listed.shape not in ((), (rows,)):
        raise ValueError(
            f"weights has shape {listed.shape}. Give one for each of the {rows} edges."
        )
    listed = jnp.broadcast_to(listed, (rows,))[edges.rows]
    count = len(edges.ends)
    if count == len(listed):
        return listed
    largest = jax.ops.segment_max(listed, edges.edge_of_row, count)
    faults = merge(
        require_non_negative(listed, "An entry in weights of Graph"),
        require(
            listed == largest[edges.edge_of_row],
            listed,
            "An edge is listed twice, with the weight <value> and a larger one. List it "
            "once, or pass directed=True if the two directions differ.",
        ),
    )
    # The rows of an edge share its gradient equally.
    mean = jax.ops.segment_sum(listed, edges.edge_of_row, count)
    mean = mean / np.bincount(edges.edge_of_row)
    return enforce(with_value(mean, largest), faults)
