"""A sparse graph laid out so that sums over neighbours need gathers alone.

XLA scatters slowly on a CPU. So nodes of similar in-degree share a dense table, with a
row for each node and a slot for each neighbour, padded with a node that is nobody.
"""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxepi._numerics.arrays import constant
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.memory import require_memory
from jaxepi._numerics.rows import append, rows_at

_FOLD = 12  # The most slots that are added in one loop.
_LADDER = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, *(2 ** np.arange(5, 32))])  # Widths.


def check_graph(nodes: int, edges: int, what: str, remedy: str) -> None:
    """Refuse a graph that cannot be built. The peak is in sorting its nodes and edges."""
    require_memory(44 * nodes + 100 * edges, what, remedy, host=True)


class Table(eqx.Module):
    """The incoming edges of some nodes."""

    receivers: Int[Array, " rows"]
    senders: Int[Array, "rows slots"]
    edges: Int[Array, "rows slots"] | None

    def of_senders(self, padded: Array) -> Array:
        """Shape (rows, slots, ...), from an array over nodes with a last row of zeros."""
        return rows_at(padded, self.senders)

    def of_receivers(self, x: Array) -> Array:
        """Shape (rows, ...), from an array over nodes."""
        return rows_at(x, self.receivers)

    def of_edges(self, x: Array) -> Array:
        """Shape (rows, slots), from an array over edges."""
        assert self.edges is not None
        return rows_at(append(x), self.edges)


class Adjacency(eqx.Module):
    """Tables that together hold each node once."""

    tables: tuple[Table, ...]
    row_of_node: Int[Array, " nodes"]

    def __init__(
        self,
        ends: np.ndarray,
        nodes: int,
        directed: bool,
        weighted: bool,
        standard: bool = False,
    ):
        """With `standard`, most graphs of one kind and size get tables of equal shapes."""
        # The edges are in memory already, but one large index asks for as many nodes.
        remedy = "Lower num_nodes. To use large numbers as names, list them in labels=."
        check_graph(nodes, 0, f"A graph whose edges are among {nodes:,} nodes", remedy)
        senders, receivers = (ends if directed else np.concat([ends, ends[:, ::-1]])).T
        order = np.argsort(receivers, kind="stable").astype(np.int32)
        degree = np.bincount(receivers, minlength=nodes)
        first = np.cumsum(degree) - degree
        # The last entry of each is what an empty slot points at.
        senders = np.append(senders[order], np.int32(nodes))
        edges = np.append(order % max(len(ends), 1), np.int32(len(ends)))
        tables, placed = [], []
        for rows, width in (_standard_bands if standard else _bands)(degree):
            slot = np.arange(width)
            at = np.where(slot < degree[rows, None], first[rows, None] + slot, -1)
            numbers = constant(edges[at]) if weighted else None
            tables.append(Table(constant(rows), constant(senders[at]), numbers))
            placed.append(rows)
        self.tables = tuple(tables)
        self.row_of_node = constant(np.argsort(np.concat(placed)).astype(np.int32))

    def holds(self, ends: Array, directed: bool) -> Bool[Array, ""]:
        """Whether these are the edges that it was built from."""
        nodes, numbered = len(self.row_of_node), self.tables[0].edges is not None
        numbers = jnp.arange(len(ends)) if numbered else None
        a, b = ends.T
        given = _checksum(a, b, numbers) + (0 if directed else _checksum(b, a, numbers))
        own = (
            _checksum(t.senders, t.receivers[:, None], t.edges) * (t.senders < nodes)
            for t in self.tables
        )
        return given.sum(dtype=jnp.uint32) == sum(x.sum(dtype=jnp.uint32) for x in own)

    def numbered(self, ends: Array, directed: bool) -> "Adjacency":
        """With the edge in each slot, for a graph that was given weights later."""
        nodes, count = len(self.row_of_node), len(ends)
        receivers = ends[:, 1] if directed else ends.T[::-1].ravel()
        order = jnp.argsort(receivers, stable=True).astype(jnp.int32)
        edges = append(order % max(count, 1), count)

        def table(t: Table) -> Table:
            first = jnp.searchsorted(receivers[order], t.receivers)
            at = first[:, None] + jnp.arange(t.senders.shape[1])
            return Table(
                t.receivers, t.senders, edges[jnp.where(t.senders < nodes, at, -1)]
            )

        return eqx.tree_at(lambda x: x.tables, self, tuple(map(table, self.tables)))

    def along(self, weights: Array, degree: int) -> tuple["Adjacency", Array]:
        """With only the edges that have a weight, which are at most `degree` for a node;
        and each node's largest weight."""
        nodes, weights = len(self.row_of_node), materialise(weights)
        width = max(degree, 1) if degree <= _FOLD else -(-degree // 8) * 8
        kept = [t.of_edges(weights) > 0 for t in self.tables]
        senders = [
            jnp.where(x, t.senders, nodes)
            for t, x in zip(self.tables, kept, strict=True)
        ]
        tables = [
            Table(t.receivers, x, None)
            for t, x in zip(self.tables, senders, strict=True)
        ]
        # One table in the order of the nodes spares the joining of several.
        if nodes * width <= 2 * sum(x.size for x in senders):
            one = jnp.full((nodes, width), nodes, jnp.int32)
            for table, x in zip(tables, kept, strict=True):
                at = table.receivers[:, None], jnp.where(x, x.cumsum(1) - 1, width)
                one = one.at[at].set(table.senders, mode="drop")
            tables = [Table(jnp.arange(nodes), one, None)]
        own = eqx.tree_at(lambda x: x.tables, self, materialise(tuple(tables)))
        return own, materialise(self.per_node(lambda t: t.of_edges(weights).max(1)))

    def per_node(self, fn: Callable[[Table], Array]) -> Array:
        """Join each table's result, of shape (rows, ...), in the order of the nodes."""
        parts = [fn(table) for table in self.tables]
        if len(parts) == 1:
            return parts[0]
        joined = jnp.concat(parts)
        return rows_at(
            materialise(joined) if joined.ndim > 1 else joined, self.row_of_node
        )

    def total(self, term: Callable[[Table], Array]) -> Array:
        """For each node, the sum over its slots of `term`: (rows, slots, ...)."""
        sums = self.per_node(lambda table: _sum_slots(term(table)))
        # A gather that is fused into the random draw stops it from being vectorised.
        return materialise(sums) if sums.ndim > 1 else sums


def _sum_slots(terms: Array) -> Array:
    # XLA stores every term before a reduction, but fuses written-out adds.
    most = 1  # Bytes start as zeros and ones, and keep the narrowest safe counter.
    while terms.ndim > 2 and (fold := _largest_factor(terms.shape[1])) > 1:
        if terms.dtype.kind == "u":
            terms = terms.astype(np.min_scalar_type(most := most * fold))
        terms = terms.reshape(len(terms), -1, fold, *terms.shape[2:])
        terms = materialise(
            sum((terms[:, :, k] for k in range(1, fold)), terms[:, :, 0])
        )
    counter = np.min_scalar_type(most * terms.shape[1])
    return terms.sum(1, dtype=counter if terms.dtype.kind == "u" else None)


def _largest_factor(n: int) -> int:
    return next(f for f in (min(n, _FOLD), 8, 6, 4, 3, 2, 1) if n % f == 0)


def _bands(degree: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """The nodes and width of each table. Each costs compile time, so small ones merge."""
    ladder, band = _LADDER, np.searchsorted(_LADDER, degree)
    used = np.unique(band)
    spare = max(1024, degree.sum() // 25)
    low = 0
    for i, b in enumerate(used):
        rows = np.flatnonzero((band >= low) & (band <= b)).astype(np.int32)
        if i + 1 == len(used) or len(rows) * (ladder[used[i + 1]] - ladder[b]) > spare:
            yield (
                rows,
                min(int(ladder[b]), -(-max(int(degree[rows].max()), 1) // 8) * 8),
            )
            low = b + 1


def _standard_bands(degree: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """`_bands`, cut only at round numbers of nodes, which chance seldom moves.

    From the widest table down, each takes more rows until a narrower one would save enough.
    """
    order = np.argsort(-degree, kind="stable").astype(np.int32)
    widths = _LADDER[np.searchsorted(_LADDER, degree[order])]
    spare, start, bands = max(1400, degree.sum() // 18), 0, []
    while start < len(order):
        step = max(spare // widths[start], 1)
        cuts = np.arange(start + step, len(order), step)
        saves = (widths[start] - widths[cuts]) * (len(order) - cuts) > spare
        end = cuts[saves.argmax()] if saves.any() else len(order)
        bands.append((np.sort(order[start:end]), int(widths[start])))
        start = end
    return bands[::-1]


def _checksum(senders: Array, receivers: Array, numbers: Array | None) -> Array:
    """A hash of each edge, whose sum does not depend on their order."""
    a, b = (x.astype(jnp.uint32) + 1 for x in (senders, receivers))
    x = a * np.uint32(0x9E3779B1) + b
    x = x if numbers is None else x + numbers.astype(jnp.uint32) * np.uint32(0x85EBCA6B)
    return (x ^ (x >> 15)) * x
