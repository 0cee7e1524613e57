"""The ids in two columns as the labels of nodes, and signs that they are not."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.io.tables.cells import (
    as_labels,
    clean,
    each,
    folded,
    is_code,
    is_missing,
    is_number,
    numbers_in,
)
from jaxepi.io.tables.numbers import place, read_numbers
from jaxepi.io.tables.roles import warn_of_spellings
from jaxepi.io.tables.table import Table
from jaxepi.populations.sites import Labels


def read_nodes(
    table: Table,
    ends: list[int],
    labels: Iterable[Hashable] | None,
    listed: list[Hashable] | None = None,
) -> tuple[np.ndarray, list[Hashable]]:
    """The pairs as indices, and the labels: the user's, those `listed`, or those sorted."""
    codes, cells = pd.factorize(table.cells[:, ends].ravel())

    def at(i: int) -> str:
        return place(table, *ends)(int((codes == i).argmax()))

    ids = as_labels(cells) if listed else _checked(table, np.asarray(cells), at)
    if labels is not None:
        names: list[Any] = list(Labels(labels).names)
    elif listed:
        names = as_labels(map(clean, listed))
    else:
        names = sorted(set(ids), key=lambda x: (isinstance(x, str), x))
    # A file cannot say whether its 5 is a number or a name.
    position = {str(x): i for i, x in enumerate(names)} | Labels(names).positions
    found = [position.get(x, position.get(str(x))) for x in ids]
    for i in (i for i, x in enumerate(found) if x is None):
        raise ValueError(
            f"{at(i)} holds {ids[i]!r}, which is not in labels. Add it there."
        )
    return np.array(found, np.int32)[codes].reshape(-1, 2), names


def _checked(table: Table, cells: np.ndarray, at: Any) -> list[Any]:
    """The ids as labels, with a word on any that is unlike the rest."""
    words = [i for i, x in enumerate(cells) if not is_number(x)]
    numbered = len(words) < len(cells) / 2
    for i in words:
        if cells[i] == "" or (numbered and is_missing(cells[i])):
            raise table.log.ask(f"{at(i)} names no node. Mend that row, or pass skip=.")
    if words and numbered:
        table.log.warn(
            f'{at(words[0])} holds "{cells[words[0]]}" among numbers. '
            "It is taken as a label."
        )
    warn_of_spellings(table, cells, at)
    ids = as_labels(cells)
    if not (words or any(map(is_code, ids)) or all(isinstance(x, int) for x in ids)):
        values = read_numbers(table, cells, at, whole=True)
        ids = [
            int(v) if v.is_integer() else x for v, x in zip(values, ids, strict=True)
        ]
    negative = [i for i, x in enumerate(ids) if isinstance(x, int) and x < 0]
    if negative:
        table.log.warn(
            f"{at(negative[0])} holds {ids[negative[0]]}. Negative ids often mark a scan "
            "that found nobody, yet they are taken as nodes. To skip their rows, pass "
            f"missing={sorted(ids[i] for i in negative)[-10:]}."
        )
    return ids


def refuse_row_of_sizes(table: Table, ends: list[int]) -> None:
    """Some files start with the number of nodes and the number of edges."""
    if len(table.head) or len(table.cells) < 6:
        return
    nodes, edges = numbers_in(table.cells[0, ends])
    if edges == len(table.cells) - 1 and nodes == len(set(table.cells[1:, ends].flat)):
        raise table.log.ask(
            f"Row {table.rows[0]} may be an edge, or the numbers of nodes and edges.",
            {"skip": [table.rows[0]]},
            {"header": False},
        )


def refuse_matrix(table: Table) -> None:
    rows, columns = table.cells.shape
    if (
        rows > 4
        and 0 <= columns - rows <= 1
        and each(is_number, table.cells[:, 1:]).all()
    ):
        raise table.log.ask(
            "The table is square, as an adjacency matrix is. If it is one, use "
            "Graph.from_scipy(read_matrix(...)); or else pass columns= and weight=."
        )


def warn_of_kind(table: Table, directed: bool) -> None:
    """Where a list says what its edges are, as KONECT's and Gephi's do."""
    kind = [table.log.declared]
    kind += [folded(table.cells[0, j]) for j in table.find(["type"])]
    if not directed and {"asym", "directed"} & set(kind):
        table.log.warn(
            "The file says that its edges are directed, yet each is taken both ways. Pass "
            "directed=True to keep their direction."
        )
    if "bip" in kind:
        table.log.warn(
            "The file is bipartite, and numbers each side from 1. An id in both columns is "
            "taken for one node: give one side other ids."
        )
