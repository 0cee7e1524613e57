"""Edge lists of the usual small networks, and of other libraries' graphs, on the host."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxepi._numerics.arrays import as_size, is_traced, length, on_host
from jaxepi._numerics.labels import is_numbering, matrix_in_order, split_matrix
from jaxepi.populations.adjacency import check_graph
from jaxepi.populations.sites import Labels, Sites


def read_nodes(nodes: int | Iterable[Hashable], edges_each: int = 0) -> Sites:
    """Numbered nodes from a count, or named ones from their labels.

    They are refused unless they fit in memory, with `edges_each` for each.
    """
    if isinstance(nodes, Iterable) and getattr(nodes, "ndim", 1):
        names = nodes if isinstance(nodes, Sized) else tuple(nodes)
        count = as_size(length(names), "The number of labels")
    else:
        names, count = None, as_size(nodes, "nodes")
    check_graph(count, count * edges_each, f"A graph of {count:,} nodes", "Use fewer.")
    return Sites((count,), None if names is None else Labels(names))


def cliques(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges within runs of consecutive nodes, and the size of each edge's clique."""
    nodes, edges = int(sizes.sum()), int((sizes * (sizes - 1.0)).sum() / 2)
    check_graph(
        nodes,
        edges,
        f"Joining {nodes:,} nodes in cliques of size up to {sizes.max():,}, by {edges:,} "
        "edges,",
        "Use fewer nodes or a smaller size. WellMixed joins everyone, with no edges.",
    )
    firsts, pairs, of = np.cumsum(sizes) - sizes, [], []
    for size in np.unique(sizes):
        within = np.stack(np.triu_indices(size, 1), -1)
        pairs.append((firsts[sizes == size, None, None] + within).reshape(-1, 2))
        of.append(np.full(len(pairs[-1]), size))
    return np.concat(pairs), np.concat(of)


def household_sizes(people: int, size: Any, key: Any) -> np.ndarray:
    """Sizes that add up to `people`. The last household takes whoever is left."""
    if isinstance(size, numbers.Real):  # Every key draws it.
        sizes = np.full(people, min(as_size(size, "size"), people))
    elif key is None:
        raise ValueError(f"size is {size}. Pass a key, to draw from these sizes.")
    else:
        if is_traced(key):
            raise TypeError(
                "key is traced, but it fixes the edges. Make it outside jit."
            )
        choices = [as_size(k, "A household's size") for k in size]
        shares = (
            list(size.values()) if isinstance(size, Mapping) else [1] * len(choices)
        )
        shares = on_host(shares, "size").astype(float)
        if not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
            raise ValueError(f"size is {size}. Give some size a positive share.")
        with jax.ensure_compile_time_eval():
            seed = np.asarray(jax.random.bits(key, (4,), np.uint32))
        sizes = np.random.default_rng(seed).choice(
            choices, people, p=shares / shares.sum()
        )
    sizes = np.diff(np.minimum(np.cumsum(sizes), people), prepend=0)
    return sizes[sizes > 0]


def read_networkx(g: Any, weight: str | None) -> tuple[np.ndarray, Any, Sites]:
    if g.is_multigraph():
        raise TypeError(
            f"g is a {type(g).__name__}, whose parallel edges have no one weight. "
            "Merge them into a Graph or DiGraph first."
        )
    labels = Labels(g.nodes)
    if not labels.names:
        raise ValueError("g has no nodes. Pass a graph with at least one.")
    rows = list(g.edges(data=True))
    pairs = [(labels.positions[a], labels.positions[b]) for a, b, _ in rows]
    weights = None
    if any(weight in data for _, _, data in rows):
        weights = [data.get(weight, 1.0) for _, _, data in rows]
    elif weight not in ("weight", None):
        raise ValueError(f"No edge of g has {weight!r}. Name an attribute, or None.")
    sites = Sites((len(labels.names),), labels)
    return np.array(pairs, np.int32).reshape(-1, 2), weights, sites


def read_scipy(
    matrix: Any, directed: bool, labels: Iterable[Hashable] | None
) -> tuple[np.ndarray, Any, Sites]:
    if sparse.issparse(matrix):  # SciPy's DOK would pass for a dict.
        matrix = sparse.coo_array(matrix)
    matrix, rows, columns = split_matrix(matrix, "matrix")
    named = None if labels is None else Labels(labels)
    if not named and not is_numbering(rows):
        named = Labels(rows or (), numbered=True)
    wanted = named.names if named else range(len(rows or ()))
    matrix = matrix_in_order(matrix, rows, columns, wanted, "matrix")
    entries: Any = sparse.coo_array(matrix, copy=True)
    sites = Sites((len(wanted),), named) if named else read_nodes(entries.shape[0])
    if entries.shape != sites.shape * 2:
        raise ValueError(
            f"matrix has shape {entries.shape}. Pass a square one, with a row for each "
            f"of the {sites.shape[0]} nodes."
        )
    entries.sum_duplicates()
    entries.eliminate_zeros()
    pairs, weights = np.stack(entries.coords, -1), entries.data
    if not directed and np.isfinite(weights).all():
        if len(odd := np.transpose((entries.tocsr() != entries.T.tocsr()).nonzero())):
            raise ValueError(
                f"matrix is not symmetric at {tuple(odd[0].tolist())}. Pass "
                "directed=True, or make it symmetric."
            )
        upper = pairs[:, 0] < pairs[:, 1]
        pairs, weights = pairs[upper], weights[upper]
    return pairs, None if (weights == 1).all() else weights, sites
