"""Telling a header from the first row of data, in a table that has no dates to go by."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxepi.io.tables.cells import each, folded, is_number, numbers_in
from jaxepi.io.tables.notations import is_date
from jaxepi.io.tables.roles import fits
from jaxepi.io.tables.table import HEAD, Table, is_counter
from jaxepi.io.tables.text import SPACE


def split_header(
    table: Table,
    asked: Iterable[Any],
    usual: Sequence[re.Pattern[str]],
    header: bool | None,
    least: int = 2,
) -> Table:
    """The data, under their header if they have one.

    A row is a header if it has words above numbers, or `least` cells with a name that the
    user `asked` for or that is `usual`.
    """
    wanted = {folded(x) for x in asked if isinstance(x, str)}

    def is_name(cell: Any) -> bool:
        return folded(cell) in wanted or any(fits(x, cell) for x in usual)

    top = table.cells[: 2 * HEAD]
    filled, valued = top != "", each(lambda x: is_number(x) or is_date(x), top)
    later = slice(len(top) // 2, None)
    columns = valued[later].mean(0) > 0.5
    width = min(np.median(filled[later].sum(1)), 3)
    full = filled.sum(1) >= width
    unnamed = ~filled[:, 0] & filled[:, 1:].all(1)  # Above the names of the rows.
    first = int((full | unnamed).argmax())  # Past any title.
    data = valued[:, columns].all(1) & full & columns.any()
    before = int(data.argmax()) if data.any() else len(top)
    # The nearest row above with no value. Those between are data with a gap or a word.
    worded = np.flatnonzero(~valued[:before, columns].any(1) & columns.any())
    worded = [i for i in worded[-1:].tolist() if i >= first and not _recurs(table, i)]

    known = each(is_name, top[: before + 1]).sum(1) >= least
    known &= (full | unnamed)[: len(known)] | (least > 1)
    named = [
        i for i in np.flatnonzero(known).tolist() if not _recurs(table, i, is_name)
    ]
    named.sort(key=lambda i: -filled[i].sum())
    if header is False:
        start = first
    elif named:
        first, start = named[0], named[0] + 1
    elif worded:
        start = worded[0] + 1
    elif header:
        start = max(first + 1, before if columns.any() else 0)
    elif table.header is None and _numbers_the_columns(table, first):
        if top[first, 0] != "":
            raise doubt(table, first)
        start = first + 1
    elif columns.any() or _recurs(table, first):
        start = first
    elif table.header is not None:
        start = first + table.header
    else:
        raise doubt(table, first)
    if start == first and valued[:first].any():
        start = first = int(valued.any(1).argmax())  # No title, but data with a gap.
    if start == len(table.cells):
        raise ValueError("The table has a header and no rows. Export it again.")
    return table.under(slice(max(first, start - 3), start), start)


def doubt(table: Table, row: int) -> ValueError:
    return table.log.ask(
        f"Row {table.rows[row]}, {list(table.cells[row, :8])}, may be a header or data.",
        {"header": True},
        {"header": False},
    )


def _numbers_the_columns(table: Table, row: int) -> bool:
    """Whether it is 0, 1, 2, as pandas names columns, and unlike the rows below."""
    names, below = table.cells[row], table.cells[row + 1 :]
    if table.separator == SPACE or not len(below):
        return False
    if names[0] == "":
        return is_counter(names[1:]) and is_counter(below[:, 0])
    if not is_counter(names) or len(names) < 2:
        return False
    if (len(below) > 3 or not is_number(below[0, 0])) and not _recurs(table, row):
        return True
    if (
        len(below) > 2
        and not np.isin(numbers_in(below[:, :2]), numbers_in(names[:2])).any()
    ):
        table.log.warn(
            f"Row {table.rows[row]} is taken for data, but may number the columns. Pass "
            "header=True or header=False."
        )
    return False


def _recurs(table: Table, row: int, among: Callable[[Any], bool] | None = None) -> bool:
    """Whether a name in the row comes again further down, as a node's does."""
    names = set(table.cells[row]) - {""}
    if among:
        names = {x for x in names if among(x) and not is_number(x)}
    return bool(each(names.__contains__, table.cells[row + 1 :]).any())
