"""Finding a square matrix in a table, with any names along its top and side."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxepi.io.tables import roles
from jaxepi.io.tables.cells import (
    each,
    folded,
    is_missing,
    is_number,
    is_total,
    name_of,
    rises_from_the_start,
)
from jaxepi.io.tables.numbers import read_block
from jaxepi.io.tables.table import HEAD, Table, is_counter
from jaxepi.io.tables.text import SPACE

# The table as it was taken, the values, and the labels.
Square: TypeAlias = tuple[Table, np.ndarray, Any]
_PARTNERS = re.compile(
    r"(age (group )?)?(of )?(contact|contactee|to|destination)( age( group)?| from)?"
)


def by_labels(table: Table, where: Mapping[Any, Any]) -> Square | None:
    """If one column holds the names of others, those are the matrix, wherever they are."""
    names = each(name_of, table.cells[: HEAD + 4], object)
    for top, heads in enumerate(names[:HEAD]):
        known = set(heads) - {""}
        for side in (j for j, x in enumerate(heads) if not is_number(x)):
            below = set(names[top + 1 : top + 5, side]) - {heads[side]}
            if len(below & known) > 1 and len(known) >= len(heads) - 2:
                return _under_labels(table, top, side, where)
    return None


def _under_labels(
    table: Table, top: int, side: int, where: Mapping[Any, Any]
) -> Square | None:
    heads = [name_of(x) for x in table.cells[top]]
    body = table.take(slice(top + 1, None))
    numeric = each(is_number, body.cells).any(1)
    labels = {name_of(x) for x in body.cells[numeric, side] if not is_total(x)}
    if not labels <= set(heads) or each(is_number, table.cells[:top]).sum() > 2:
        return None
    # The labels' column may have no name. Among spaces, that would shift the others.
    shifted = table.separator == SPACE and len(labels) + 1 < len(heads)
    body = table.under([top], top + 1, check=shifted)
    body = roles.selected(body, None, where)
    body = body.without(each(is_total, body.cells[:, side]), "as totals")
    body = body.without(~each(is_number, body.cells).any(1), "as notes or units")
    body.took([side], "groups", "as other columns bear their names")
    if roles.fits(_PARTNERS, body.title(side)):
        table.log.warn(
            f"The rows are named {body.name(side)}, as if the columns said whose contacts "
            "they are. Groups needs that in the rows: if so, transpose the result by .T."
        )
    names = [name_of(x) for x in body.cells[:, side]]
    for i in (i for i, x in enumerate(names) if names.index(x) != i):
        raise roles.repeated(body, [names.index(names[i]), i], f'"{names[i]}"', where)
    used = [heads.index(x) for x in names]
    body.log.used.update(used)
    for j in roles.amounts(body, list(body.log.used)):
        if not is_total(heads[j]):
            raise table.log.ask(
                f"The column {body.name(j)} has no row of its own. Give a row and a "
                "column to each group."
            )
    return body, read_block(body, used), body.cells[:, side]


def by_position(table: Table, where: Mapping[Any, Any]) -> Square:
    """The block of numbers, less a row or a column that only numbers the groups."""
    if where:
        body = roles.selected(table.under([0], 1), None, where)
        table = table.take(np.isin(table.rows, [table.rows[0], *body.rows]))
        kept = [j for j in table.columns if j not in table.log.used]
        table = dataclasses.replace(table, cells=table.cells[:, kept])
    numeric, filled = each(is_number, table.cells), table.cells != ""
    if not numeric.any():
        raise table.log.ask("The table holds no numbers. Check it, or pass separator=.")
    full = np.flatnonzero(numeric.sum(1) > numeric.sum(1).max() / 2)
    columns = np.flatnonzero(numeric[full].mean(0) > 0.5)
    first, left = full[0], columns.min(initial=numeric.shape[1] - 1)
    last, right = (np.flatnonzero(numeric[first:].any(axis))[-1] + 1 for axis in (1, 0))
    last += first
    # Groups may be named by numbers, such as the age at which each begins.
    top, side = table.cells[first, left:right], table.cells[first:last, left]
    if len(side) == len(top) + 1 and rises_from_the_start(top):
        first += 1
    elif (len(top) == len(side) + 1 and rises_from_the_start(side)) or (
        first
        and is_counter(side)
        and not filled[first - 1, left]
        and filled[first - 1, -1]
    ):
        left += 1
    if last - first != right - left:
        raise table.log.ask(
            f"The numbers in rows {table.rows[first]} to {table.rows[last - 1]} make "
            f"{last - first} rows of {right - left}. Give a row and a column to each "
            "group, or name the row, column and value of a long table in columns=."
        )
    values = read_block(table.take(slice(first, last)), list(range(left, right)))
    beside = [j for j in (left - 1, right) if 0 <= j < table.cells.shape[1]]
    sides = [j for j in beside if filled[first:last, j].all()]
    j = next(
        (j for j in sides if len(set(table.cells[first:last, j])) == len(values)), None
    )
    rows = None if j is None else table.cells[first:last, j]
    names = _column_names(table, first, left, right, rows)
    if rows is not None and names is not None:
        values = values[:, _order(list(map(name_of, rows)), list(map(name_of, names)))]
        # An index is no name, unless the columns are only numbered too, as in R's V1.
        index = table.cells[first - 1, j] == "" and is_counter(rows)
        rows = None if index and not re.fullmatch(r"[VX]?\d+", str(names[0])) else rows
    table.log.used.update([*range(left, right), *sides])
    table.log.note(
        f"The matrix is in rows {table.rows[first]} to {table.rows[last - 1]}, by position."
    )
    labels = next(x for x in (rows, names, range(len(values))) if x is not None)
    return table, values, labels


def _order(rows: list[str], columns: list[str]) -> list[int]:
    """Each row's column. Names in two styles, such as "0-4" and "X0.4", go by position."""
    if set(rows) == set(columns):
        return [columns.index(name) for name in rows]
    if any(name in columns and columns[i] != name for i, name in enumerate(rows)):
        odd = next(name for name in rows if name not in columns)
        raise ValueError(
            f'The row "{odd}" has no column. Name the rows and columns alike.'
        )
    return list(range(len(rows)))


def _column_names(table: Table, first: int, left: int, right: int, rows: Any) -> Any:
    """The header; among several rows, the one that names the same groups as `rows`."""
    found = []
    for row in table.cells[max(first - 3, 0) : first]:
        # R leaves out the corner, which shifts the names by one.
        names = row[left:right] if row[right - 1] != "" else row[: right - left]
        if not any(map(is_missing, names)):
            found.append(names)
    same = (
        x
        for x in found
        if rows is not None and set(map(folded, x)) == set(map(folded, rows))
    )
    return next(same, found[-1] if found else None)
