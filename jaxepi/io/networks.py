"""Edge lists and timed contacts."""

import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxepi._numerics.names import one_of
from jaxepi.io.cells import each, is_missing, is_number, name_of, readings
from jaxepi.io.dates import is_date
from jaxepi.io.headers import split_header
from jaxepi.io.numbers import place, read_column, read_numbers, require_sizes
from jaxepi.io.table import Options, Table, read_table
from jaxepi.populations.edges import distinct
from jaxepi.populations.graph import Graph, build_graph
from jaxepi.populations.layers import Layers
from jaxepi.populations.sites import Labels, Sites

_USUAL = {
    "time": ("t", "time", "timestamp", "datetime", "date"),
    "source": ("source", "from", "src", "i", "u", "node1", "id1", "fromnodeid"),
    "target": ("target", "to", "dst", "j", "v", "node2", "id2", "tonodeid"),
    "weight": ("weight", "weights", "w"),
}


def read_edges(
    source: Any,
    columns: Sequence[str | int] | None = None,
    *,
    weight: str | int | Literal[False] | None = None,
    directed: bool = False,
    duplicates: Literal["sum"] | None = None,
    labels: Iterable[Hashable] | None = None,
    header: bool | None = None,
    **options: Unpack[Options],
) -> Graph:
    """A graph from a row for each edge. The file's ids, in order, are its labels.

    As in `Graph.from_edges`, an edge listed twice counts once, and self-loops are dropped.

    Args:
        source: a path, a file object or a DataFrame.
        columns: the names or positions of the two ends. By default, those with usual
            names such as "source" and "target", or else the first two.
        weight: the column of weights, or False for none. By default, the one named
            "weight", or the last of three with no header.
        directed: whether a row carries infection only from its first end.
        duplicates: "sum" adds the weights of an edge's rows, or counts the rows.
        labels: every node's name, in order, to include those with no edge.
        header: whether there is one, if the file does not tell.
        **options: `encoding`, `separator`, `decimal`, `sheet` or `member`.
    """
    if duplicates is not None:
        one_of("duplicates", duplicates, ("sum",))
    table, ends = _read(source, ("source", "target"), columns, header, options)
    pairs, names = _nodes(table, ends, labels)
    weights = None
    if (j := _weight_column(table, ends, weight)) is not None:
        weights = require_sizes(read_column(table, j), place(table, j))
    edges = distinct(pairs, len(names), directed)
    if duplicates:
        parts = None if weights is None else weights[edges.rows]
        pairs, weights = edges.ends, np.bincount(edges.edge_of_row, parts)
    elif weights is not None:
        first = edges.rows[np.unique(edges.edge_of_row, return_index=True)[1]]
        earlier = first[edges.edge_of_row]
        if (odd := np.flatnonzero(weights[edges.rows] != weights[earlier])).size:
            a, b = earlier[odd[0]], edges.rows[odd[0]]
            raise ValueError(
                f"Rows {table.rows[a]} and {table.rows[b]} give one edge the weights "
                f"{weights[a]:g} and {weights[b]:g}. "
                'Pass duplicates="sum" or directed=True.'
            )
    return build_graph(pairs, weights, Sites((len(names),), Labels(names)), directed)


class Contacts(NamedTuple):
    """The rows of a contact record.

    Attributes:
        times: in the file's own unit; for timestamps, in seconds from the first midnight.
            Shape (contacts,).
        edges: the two labels in each. Shape (contacts, 2).
        labels: everyone, in order.
    """

    times: np.ndarray
    edges: np.ndarray
    labels: list[Hashable]

    def layers(
        self,
        duration: float,
        *,
        unit: float = 1,
        start: float = 0,
        period: float | None = None,
    ) -> Layers:
        """The contacts in time. All four arguments are in the unit of `times`.

        Args:
            duration: how long each contact lasts.
            unit: the length of one unit of `ts`, such as 86,400 for days from seconds.
            start: the time that becomes t = 0.
            period: repeat the record with this period.
        """
        if not unit > 0:
            raise ValueError(f"unit is {unit}. Make it positive.")
        return Layers.from_contacts(
            (self.times - start) / unit,
            self.edges,
            duration / unit,
            period=None if period is None else period / unit,
            labels=self.labels,
        )

    def graph(self, weight: float = 1.0) -> Graph:
        """One graph, in which each row adds `weight` to its pair."""
        position = {label: i for i, label in enumerate(self.labels)}
        edges = distinct(each(position.get, self.edges, int), len(position), False)
        weights = weight * np.bincount(edges.edge_of_row)
        sites = Sites((len(position),), Labels(self.labels))
        return build_graph(edges.ends, weights, sites, False)


def read_contacts(
    source: Any,
    columns: Sequence[str | int] | None = None,
    *,
    labels: Iterable[Hashable] | None = None,
    header: bool | None = None,
    **options: Unpack[Options],
) -> Contacts:
    """Rows of a time and two people, as SocioPatterns publishes them.

    Args:
        source: a path, a file object or a DataFrame.
        columns: the names or positions of the time and the two people. By default, those
            with usual names, or else the first three. A time is a number or an ISO 8601
            timestamp.
        labels: as for `read_edges`.
        header: as for `read_edges`.
        **options: `encoding`, `separator`, `decimal`, `sheet` or `member`.
    """
    table, (when, *ends) = _read(
        source, ("time", "source", "target"), columns, header, options
    )
    pairs, names = _nodes(table, ends, labels)
    cells = table.cells[:, when]
    if is_date(cells[0]):
        stamps = pd.to_datetime(
            pd.Series(cells), format="ISO8601", errors="coerce", utc=True
        )
        times = np.asarray((stamps - stamps.dt.normalize().min()).dt.total_seconds())
    else:
        times = read_column(table, when)
    if (bad := np.flatnonzero(np.isnan(times))).size:
        raise ValueError(
            f'{place(table, when)(bad[0])} holds "{cells[bad[0]]}". Give a number, '
            "or a time "
            "such as 2020-03-31 08:15:00."
        )
    return Contacts(times, np.fromiter(names, object)[pairs], names)


def _read(
    source: Any,
    roles: tuple[str, ...],
    columns: Sequence[str | int] | None,
    header: bool | None,
    options: Options,
) -> tuple[Table, list[int]]:
    known = [name for names in _USUAL.values() for name in names]
    asked = [name for name in columns or () if isinstance(name, str)]
    table = split_header(read_table(source, **options), known + asked, header)
    if columns is not None:
        found = (
            []
            if isinstance(columns, str)
            else [table.column("columns", x) for x in columns]
        )
    elif all(len(table.find(_USUAL[role])) == 1 for role in roles):
        found = [table.find(_USUAL[role])[0] for role in roles]
    else:
        found = [
            j
            for j in range(table.cells.shape[1])
            if j not in table.find(_USUAL["weight"])
        ]
        found = found[: len(roles)]
    if len(found) != len(roles) or len(set(found)) != len(roles):
        raise ValueError(
            f"columns is {columns}, and row {table.rows[0]} holds {list(table.cells[0])}. "
            f"Pass separator=, or a column for each of: {', '.join(roles)}."
        )
    return table, found


def _weight_column(table: Table, ends: list[int], weight: Any) -> int | None:
    if weight is False:
        return None
    if weight is not None and weight is not True:
        return table.column("weight", weight)
    numeric = np.flatnonzero(each(is_number, table.cells[:1000]).any(0))
    named = table.find(_USUAL["weight"])
    others = named or [int(j) for j in numeric if j not in ends]
    bare = not len(table.head) or all(map(is_number, table.head[-1]))
    if len(others) == 1 and (named or bare or weight):
        return others[0]
    if others or weight:
        raise ValueError(
            "The other columns with numbers are: "
            f"{', '.join(map(table.name, others)) or 'none'}. "
            "Name the weights in weight=, or pass weight=False."
        )
    return None


def _nodes(
    table: Table, ends: list[int], labels: Iterable[Hashable] | None
) -> tuple[np.ndarray, list[Hashable]]:
    """The pairs as indices, and the labels: integers where the file has them."""
    codes, cells = pd.factorize(table.cells[:, ends].ravel())

    def at(i: int) -> str:
        flat = int((codes == i).argmax())
        return place(table, ends[flat % 2])(flat // 2)

    words = [i for i, x in enumerate(cells) if not is_number(x)]
    numbered = len(words) < len(cells) / 2
    for i in words:
        if cells[i] == "" or (numbered and is_missing(cells[i])):
            raise ValueError(f"{at(i)} names no node. Mend that row, or drop it.")
    if words and numbered:
        warnings.warn(
            f'{at(words[0])} holds "{cells[words[0]]}" among numbers. '
            "It is taken as a label.",
            stacklevel=3,
        )
    spellings: dict[str, int] = {}
    for i in words:
        if (first := spellings.setdefault(name_of(cells[i]), i)) != i:
            warnings.warn(
                f'{at(i)} holds "{cells[i]}", and an earlier row "{cells[first]}". '
                "They are "
                "taken as two nodes: spell them alike if they are one.",
                stacklevel=3,
            )
            break
    ids = [_label(x) for x in cells]
    if not words and not all(
        isinstance(x, int) or re.match(r"0\d", str(x)) for x in ids
    ):
        values = read_numbers(table, np.asarray(cells), at, whole=True)
        ids = [
            int(v) if v.is_integer() else x for v, x in zip(values, ids, strict=True)
        ]
    if labels is None:
        names: list[Any] = sorted(set(ids), key=lambda x: (isinstance(x, str), x))
    else:
        names = list(Labels(labels).names)
    position = {name: i for i, name in enumerate(names)}
    for i, name in enumerate(ids):
        if name not in position:
            raise ValueError(
                f"{at(i)} holds {name!r}, which is not in labels. Add it there."
            )
    return np.array([position[x] for x in ids], np.int32)[codes].reshape(-1, 2), names


def _label(cell: Any) -> Any:
    if isinstance(cell, str):  # An id such as 007 stays text.
        return int(cell) if re.fullmatch(r"0|-?[1-9][0-9]{0,30}", cell) else cell
    return int(cell) if readings(cell) and float(cell).is_integer() else str(cell)
