"""Reading an edge list into distinct edges between numbered nodes, on the host."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxepi._numerics.arrays import as_size, is_traced
from jaxepi._numerics.names import unknown
from jaxepi.populations.sites import Labels, Sites


class Distinct(NamedTuple):
    """Each edge once, and how the rows of the user's list map to them."""

    ends: np.ndarray  # (edges, 2)
    rows: np.ndarray  # The rows that are not self-loops.
    edge_of_row: np.ndarray


def number_nodes(
    edges: Any, num_nodes: int | None, named: Any = None
) -> tuple[np.ndarray, Sites]:
    """The edges as pairs of indices. Any name that is no integer makes all labels."""
    if not hasattr(edges, "shape"):
        edges = list(edges)
    if is_traced(edges[:1]):
        raise TypeError(
            "edges is traced, but it fixes the graph's layout. Pass a list or a NumPy "
            "array, or build the graph outside jit. The weights may be traced."
        )
    if num_nodes is not None:
        num_nodes = as_size(num_nodes, "num_nodes")
    pairs = np.asarray(edges) if hasattr(edges, "shape") else _as_pairs(edges)
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(
            f"edges has shape {pairs.shape}. Pass one (i, j) row for each edge, and "
            "any weights as the second argument."
        )
    pairs = pairs.reshape(-1, 2)
    if pairs.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in pairs.flat):
        pairs = np.array(pairs.tolist()).reshape(-1, 2)
    if pairs.dtype.kind in "iuf" and named is None:
        return _indices(pairs, num_nodes)
    names = pairs.ravel().tolist()
    if missing := [name for name in names if name is None or name != name]:
        raise ValueError(f"edges names the node {missing[0]}. Drop or mend that row.")
    labels = Labels(dict.fromkeys(names) if named is None else named)
    if strangers := [name for name in names if name not in labels.positions]:
        raise unknown("node in edges:", strangers[0], labels.names)
    if num_nodes not in (None, len(labels.names)):
        raise ValueError(
            f"num_nodes is {num_nodes}, but {len(labels.names)} nodes are named. "
            "Leave it out, and name any nodes without edges in labels=."
        )
    indices = np.array([labels.positions[name] for name in names], np.int32)
    return indices.reshape(-1, 2), Sites((len(labels.names),), labels)


def distinct(pairs: np.ndarray, nodes: int, directed: bool) -> Distinct:
    """Merge repeated rows and drop self-loops, keeping the order of first mention."""
    rows = np.flatnonzero(pairs[:, 0] != pairs[:, 1])
    a, b = pairs[rows].astype(np.int64).T
    code = a * nodes + b if directed else np.minimum(a, b) * nodes + np.maximum(a, b)
    _, first, inverse = np.unique(code, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return Distinct(pairs[rows[first[order]]].astype(np.int32), rows, rank[inverse])


def reverse_of(ends: np.ndarray, nodes: int) -> np.ndarray:
    """For each directed edge, the one the other way; or one past the last, if none."""
    a, b = ends.astype(np.int64).T
    order = np.argsort(a * nodes + b)
    codes = np.append((a * nodes + b)[order], -1)
    at = np.searchsorted(codes[:-1], b * nodes + a)
    found = np.append(order, len(ends))[at]
    return np.where(codes[at] == b * nodes + a, found, len(ends)).astype(np.int32)


def _as_pairs(edges: list[Any]) -> np.ndarray:
    # An array of objects, since NumPy would turn the labels 10 and "a" into strings.
    pairs = np.empty((len(edges), 2), object)
    for i, edge in enumerate(edges):
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) != 2:
            raise ValueError(
                f"Edge {i} is {edge!r}. Pass one (i, j) pair for each edge, and any "
                "weights as the second argument."
            )
        pairs[i, 0], pairs[i, 1] = edge.tolist() if hasattr(edge, "tolist") else edge
    return pairs


def _indices(pairs: np.ndarray, num_nodes: int | None) -> tuple[np.ndarray, Sites]:
    if num_nodes is None and not pairs.size:
        raise ValueError("edges is empty, so the size is unknown. Pass num_nodes.")
    limit = num_nodes or 2**31 - 1
    bad = ~((pairs >= 0) & (pairs < limit) & (pairs == np.floor(pairs)))
    if bad.any():
        raise ValueError(
            f"edges names node {pairs[bad][0]}, but nodes are numbered 0 to "
            f"{limit - 1}. Mend the edge or num_nodes; or, to use numbers as labels, "
            "list them in labels=."
        )
    pairs = pairs.astype(np.int32)
    return pairs, Sites((num_nodes or _nodes_implied(pairs),))


def _nodes_implied(pairs: np.ndarray) -> int:
    """Return one more than the largest index, unless the numbers look like ids.

    A few nodes without edges are usual in a random graph. Numbers that leave most nodes
    without one, or that count from 1, would add people who may not exist.
    """
    nodes, named = int(pairs.max()) + 1, len(np.unique(pairs))
    if 2 * named < nodes or (pairs.min() == 1 and named == nodes - 1):
        raise ValueError(
            f"edges names {named:,} nodes, by numbers from {pairs.min()} to {nodes - 1}. "
            "If those are ids, pass labels=np.unique(edges). If they are indices from 0, "
            f"and the other nodes have no edges, pass num_nodes={nodes}."
        )
    return nodes
