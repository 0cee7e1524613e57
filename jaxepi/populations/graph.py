"""A contact network of individuals."""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_float, constant, is_traced
from jaxepi._numerics.calendar import changed
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.faults import (
    Faults,
    enforce,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.guards import with_value
from jaxepi._numerics.labels import matched
from jaxepi.populations import builders
from jaxepi.populations.adjacency import Adjacency
from jaxepi.populations.base import AbstractTunedPopulation
from jaxepi.populations.edges import Distinct, distinct, number_nodes, reverse_of
from jaxepi.populations.network import GraphMixing
from jaxepi.populations.sites import Sites

# Beyond this many edges, laying a graph out again takes about as long as compiling for it.
_MOST_STANDARD = 2**19
# Each graph's standard layout, for as long as its edges live.
_STANDARD: dict[Hashable, dict[str, PyTree]] = {}


class Graph(AbstractTunedPopulation):
    """A contact network: one person at each node, who meets others along the edges.

    The force of infection on a node is beta times the summed weights of its edges to
    infectious neighbours. Its shape is (nodes,). Build one with `from_edges`,
    `from_networkx`, `from_scipy`, `complete`, `cycle` or `households`.

    Attributes:
        edges: each edge once, as node indices, in the order of first mention.
        weights: the weight of each, or None if all are 1.
        directed: whether the edge (i, j) carries infection only from i to j.

    Examples:
        >>> graph = je.Graph.from_edges([("ann", "bo"), ("bo", "cy")], weights=[2.0, 0.5])
        >>> print(graph, list(graph.labels))
        Graph(3 nodes, 2 edges, weighted) ['ann', 'bo', 'cy']

    References:
        Kiss, Miller and Simon, "Mathematics of Epidemics on Networks".
    """

    edges: Int[Array, "edges 2"]
    weights: Float[Array, " edges"] | None
    directed: bool = eqx.field(static=True)
    _adjacency: Adjacency = eqx.field(repr=False)
    _reverse: Int[Array, " edges"] | None = eqx.field(repr=False)
    _sites: Sites = eqx.field(static=True, repr=False)
    individuals = True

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
            num_nodes: by default, one more than the largest index. Numbers that count
                from 1, or that leave out most nodes, need this or `labels`.
            directed: whether (i, j) carries infection only from i to j.
            labels: every node's name, in order. Numbers in `edges` are then labels too.

        Examples:
            >>> je.Graph.from_edges([(0, 1), (1, 2), (1, 0)], num_nodes=5)
            Graph(5 nodes, 2 edges)
        """
        pairs, sites = number_nodes(edges, num_nodes, labels)
        if (rows := getattr(edges, "iloc", None)) is not None:
            weights = matched(weights, "weights", rows[:, 0], "edges")
        return build_graph(pairs, weights, sites, directed)

    @classmethod
    def from_networkx(cls, g: Any, *, weight: str | None = "weight") -> "Graph":
        """A graph with the nodes, labels, direction and weights of a NetworkX graph.

        Args:
            g: a `Graph` or `DiGraph`. Self-loops are dropped.
            weight: the edge attribute that holds the weight, taken as 1 on edges
                without it. With None, every weight is 1.

        Examples:
            >>> import networkx as nx
            >>> je.Graph.from_networkx(nx.karate_club_graph(), weight=None)
            Graph(34 nodes, 78 edges)
        """
        return build_graph(*builders.read_networkx(g, weight), g.is_directed())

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
            labels: a name for each row. By default a DataFrame's own, by which its
                columns are matched too.

        Examples:
            >>> je.Graph.from_scipy(np.array([[0, 2], [1, 0]]), directed=True)
            Graph(2 nodes, 2 edges, directed, weighted)
        """
        return build_graph(*builders.read_scipy(matrix, directed, labels), directed)

    @classmethod
    def complete(
        cls, nodes: int | Iterable[Hashable], weight: ArrayLike | None = None
    ) -> "Graph":
        """Every pair of `nodes`, a count or a list of labels, with one `weight`.

        Examples:
            >>> je.Graph.complete(5)
            Graph(5 nodes, 10 edges)
        """
        sites = builders.read_nodes(nodes)
        return build_graph(
            builders.cliques(np.array(sites.shape))[0], weight, sites, False
        )

    @classmethod
    def cycle(
        cls, nodes: int | Iterable[Hashable], weight: ArrayLike | None = None
    ) -> "Graph":
        """A ring of `nodes`, a count or a list of labels, with one `weight`.

        Examples:
            >>> je.Graph.cycle(5, 0.5)
            Graph(5 nodes, 5 edges, weighted)
        """
        sites = builders.read_nodes(nodes, edges_each=1)
        ring = np.arange(sites.shape[0])
        return build_graph(
            np.stack([ring, np.roll(ring, -1)], -1), weight, sites, False
        )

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

        Examples:
            >>> je.Graph.households(12, 4)
            Graph(12 nodes, 18 edges)
        """
        sites = builders.read_nodes(nodes)
        pairs, sizes = builders.cliques(
            builders.household_sizes(sites.shape[0], size, key)
        )
        return build_graph(
            pairs, weight(sizes) if callable(weight) else weight, sites, False
        )

    def __repr__(self) -> str:
        kind = ", directed" * self.directed + ", weighted" * (self.weights is not None)
        return (
            f"Graph({self.shape[0]:,} nodes, {np.shape(self.edges)[-2]:,} edges{kind})"
        )

    @property
    def labels(self) -> Sequence[Hashable]:
        """The names of the nodes, in order."""
        return self._sites.names

    @property
    def reading(self) -> str:
        """What `read_edges` took for what, and what it skipped; or else empty."""
        return self._sites.labels.reading if self._sites.labels else ""

    @property
    def sizes(self) -> Int[Array, "*shape"]:
        """A one for each person."""
        return jnp.ones(self.shape, int)

    def _prepared(self) -> "Graph":
        """With tables of a standard shape, so that graphs of one size share their programs.

        The graph's own tables keep the shapes that users' serialised files have.
        """
        edges, weights = self.edges, self.weights
        if weights is not None and np.shape(weights) != (len(edges),):
            raise ValueError(
                f"weights of Graph has shape {np.shape(weights)}. Give an array with one "
                f"for each of the {len(edges)} edges."
            )
        if not self._is_laid_out_again():
            return self
        key = id(edges), self.shape, self.directed, weights is not None
        if (found := _STANDARD.get(key)) is None:
            found = _standard_layout(np.asarray(edges), *key[1:])
            if isinstance(edges, jax.Array):  # Nobody can write to that.
                _STANDARD[key] = found
                weakref.finalize(edges, _STANDARD.pop, key)
        return changed(self, **found)

    def _is_laid_out_again(self) -> bool:
        on_mesh = not jax.sharding.get_abstract_mesh().empty
        return not (
            is_traced(self.edges) or on_mesh or len(self.edges) > _MOST_STANDARD
        )

    def _surgery_faults(self) -> Faults:
        if self._is_laid_out_again():
            return merge()
        message = (
            "The edges of this Graph were replaced, but they fix its layout. Build a new "
            "one by Graph.from_edges, outside jit."
        )
        parts = self._adjacency, self.edges, self.directed
        # Known edges are checked now, or XLA would take long to fold the check.
        known = not is_traced(parts) and jax.sharding.get_abstract_mesh().empty
        with jax.ensure_compile_time_eval() if known else contextlib.nullcontext():
            return require(_holds(*parts), 0, message)

    def _mixing(self) -> "GraphMixing":
        adjacency, edges = self._adjacency, self.edges
        if self.weights is not None and adjacency.tables[0].edges is None:
            adjacency = adjacency.numbered(edges, self.directed)
        parts = self.weights, self.directed, adjacency, self._reverse, self._sites
        return GraphMixing(edges, *parts)


_holds = compiled_small(Adjacency.holds)


def _standard_layout(
    ends: np.ndarray, shape: tuple[int, ...], directed: bool, weighted: bool
) -> dict[str, PyTree]:
    """The fields of a graph that follow from its edges, which a user may have replaced."""
    (nodes,), count = shape, len(ends)
    ends = distinct(number_nodes(ends, nodes)[0], nodes, directed).ends
    if len(ends) < count:
        raise ValueError(
            "The edges of this Graph were replaced by some that repeat, or join a node to "
            "itself. Build a new one by Graph.from_edges."
        )
    return {
        "_adjacency": Adjacency(ends, nodes, directed, weighted, standard=True),
        "_reverse": constant(reverse_of(ends, nodes)) if directed else None,
    }


def build_graph(pairs: np.ndarray, weights: Any, sites: Sites, directed: bool) -> Graph:
    """A graph from rows of node indices, which may repeat."""
    edges = distinct(pairs, sites.shape[0], directed)
    if weights is not None:
        weights = _edge_weights(as_float(weights, "weights"), edges, len(pairs))
    adjacency = Adjacency(edges.ends, sites.shape[0], directed, weights is not None)
    graph = Graph(  # pyright: ignore[reportCallIssue] (`sizes` is no field)
        edges=constant(edges.ends),
        weights=weights,
        directed=bool(directed),
        _adjacency=adjacency,
        _reverse=constant(reverse_of(edges.ends, sites.shape[0])) if directed else None,
        _sites=sites,
    )
    raise_known(graph._mixing().faults())
    return graph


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
