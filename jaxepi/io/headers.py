"""Telling a header from the first row of data, in a table that has no dates to go by."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxepi.io.cells import each, folded, is_number
from jaxepi.io.dates import is_date
from jaxepi.io.table import HEAD, Table


def split_header(table: Table, names: Iterable[Any], header: bool | None) -> Table:
    """The data, under their header if they have one. `names` are those it may hold."""
    top, wanted = table.cells[: 2 * HEAD], set(map(folded, names))
    filled, valued = top != "", each(lambda x: is_number(x) or is_date(x), top)
    later = slice(len(top) // 2, None)
    columns = valued[later].mean(0) > 0.5
    width = min(np.median(filled[later].sum(1)), 3)
    first = int((filled.sum(1) >= width).argmax())  # Past any title.
    data = valued[:, columns].all(1) & (filled.sum(1) >= width) & columns.any()
    before = int(data.argmax()) if data.any() else len(top)

    known = each(lambda x: folded(x) in wanted, top[:before]).sum(1) >= 2
    named = [i for i in np.flatnonzero(known).tolist() if not _recurs(table, i)]
    if header is False:
        start = first
    elif named:
        first, start = named[0], named[0] + 1
    elif columns.any() and before > first:
        worded = not valued[before - 1, columns].any() and not _recurs(
            table, before - 1
        )
        start = before if worded or header else first
    elif header or columns.any() or _recurs(table, first):
        start = first + bool(header)
    else:
        raise ValueError(
            f"Row {table.rows[first]}, {list(top[first])}, may be a header or data. "
            "Pass header=True or header=False."
        )
    if start == first and valued[:first].any():
        start = first = int(valued.any(1).argmax())  # No title, but data with a gap.
    if start == len(table.cells):
        raise ValueError("The table has a header and no rows. Export it again.")
    return table.under(slice(max(first, start - 3), start), start)


def _recurs(table: Table, row: int) -> bool:
    """Whether a name in the row comes again further down, as a node's does."""
    names = {x for x in table.cells[row] if x != ""}
    return bool(each(names.__contains__, table.cells[row + 1 :]).any())
