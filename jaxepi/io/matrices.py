"""Contact matrices, and the sizes of their groups."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxepi.io.cells import each, folded, is_missing, is_number, name_of, readings
from jaxepi.io.headers import split_header
from jaxepi.io.numbers import place, read_column, read_numbers, require_sizes
from jaxepi.io.table import Options, Table, read_table


def read_matrix(source: Any, **options: Unpack[Options]) -> pd.DataFrame:
    """A square matrix for `Groups`, with or without names along its top and side.

    The entry in row a and column b must be the contacts of one person in a with group b.
    Named columns are put in the order of the named rows.

    Args:
        source: a path, a file object or a DataFrame.
        **options: `encoding`, `separator`, `decimal`, `sheet` or `member`.
    """
    table = read_table(source, **options)
    numeric, filled = each(is_number, table.cells), table.cells != ""
    if not numeric.any():
        raise ValueError(
            "The table holds no numbers. Check the file, or pass separator=."
        )
    full = np.flatnonzero(numeric.sum(1) > numeric.sum(1).max() / 2)
    columns = np.flatnonzero(numeric[full].mean(0) > 0.5)
    first, left = full[0], columns.min(initial=numeric.shape[1] - 1)
    last, right = (np.flatnonzero(numeric[first:].any(axis))[-1] + 1 for axis in (1, 0))
    last += first
    # Groups may be named by numbers, such as the age at which each begins.
    top, side = table.cells[first, left:right], table.cells[first:last, left]
    cornered = not numeric[first, 0] and _same(
        table.cells[first, 1:right], table.cells[first + 1 : last, 0]
    )
    if cornered and last - first > 2:
        first, left = first + 1, 1
    elif len(side) == len(top) + 1 and _numbering(top):
        first += 1
    elif len(top) == len(side) + 1 and _numbering(side):
        left += 1
    if last - first != right - left:
        raise ValueError(
            f"The numbers in rows {table.rows[first]} to {table.rows[last - 1]} make "
            f"{last - first} rows of {right - left}. Give a row and a column to each group."
        )

    def at(i: int) -> str:
        row, column = divmod(i, right - left)
        return f"Row {table.rows[first + row]}, column {left + column}"

    values = require_sizes(
        read_numbers(table, table.cells[first:last, left:right], at), at
    )
    beside = [j for j in (left - 1, right) if 0 <= j < table.cells.shape[1]]
    sides = [table.cells[first:last, j] for j in beside if filled[first:last, j].all()]
    rows = next((x for x in sides if len(set(x)) == len(x)), None)
    names = _column_names(table, first, left, right, rows)
    if rows is not None and names is not None:
        values = values[:, _order(list(map(name_of, rows)), list(map(name_of, names)))]
    labels = pd.Index(
        next(x for x in (rows, names, range(len(values))) if x is not None)
    )
    return pd.DataFrame(values, labels, labels)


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


def read_sizes(
    source: Any,
    column: str | int | None = None,
    *,
    header: bool | None = None,
    **options: Unpack[Options],
) -> pd.Series:
    """The people in each group, from a row for each: its name if any, and then its size.

    Args:
        source: a path, a file object or a DataFrame.
        column: the name or position of the sizes, if there are more than two columns.
        header: whether there is one, if the file does not tell.
        **options: `encoding`, `separator`, `decimal`, `sheet` or `member`.
    """
    table = split_header(read_table(source, **options), [column], header)
    width = table.cells.shape[1]
    if column is None and width > 2:
        names = ", ".join(map(table.name, range(width)))
        raise ValueError(f"The columns are {names}. Name the sizes in column=.")
    j = width - 1 if column is None else table.column("column", column)
    sizes = require_sizes(read_column(table, j, whole=True), place(table, j))
    names = table.cells[:, 0]
    if j and _numbering(names) and is_number(names[-1]):
        names = [int(readings(x)["."]) for x in names]
    return pd.Series(sizes, pd.Index(names) if j else None)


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


def _same(a: Any, b: Any) -> bool:
    return list(map(folded, a)) == list(map(folded, b))


def _numbering(cells: np.ndarray) -> bool:
    x = np.array([readings(str(cell).rstrip("+")).get(".", np.nan) for cell in cells])
    return bool(x[0] in (0, 1) and (x % 1 == 0).all() and (np.diff(x) > 0).all())
