"""Finding one series in a table with a row for each date, or a column for each."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.io import date_columns
from jaxepi.io.dates import Calendar, formats_for, is_year, read_dates
from jaxepi.io.tables import roles
from jaxepi.io.tables.cells import each, folded, is_missing, is_number, numbers_in
from jaxepi.io.tables.log import some
from jaxepi.io.tables.numbers import place, read_column, read_numbers
from jaxepi.io.tables.table import HEAD, Table

_COUNTS = re.compile(
    r"(.* )?(cases?|counts?|deaths?|values?|n|number|total|fälle)( .*)?"
)


class Request(NamedTuple):
    """The arguments of `read_counts` that say where the series is."""

    column: str | int | None
    region: str | None
    where: Mapping[Any, Any]
    date: str | int | Sequence[str | int] | None
    counting: bool
    calendar: Calendar


class Found(NamedTuple):
    """Dated values, and the row of `table` that each is from. A line list has no values."""

    dates: np.ndarray
    unit: str | None
    values: np.ndarray | None
    rows: np.ndarray
    table: Table
    others: np.ndarray  # The dates of every region.
    date_name: str = ""
    value_name: str = ""


def find_series(table: Table, request: Request) -> Found:
    table = roles.without_footer(table, [request.region, *request.where.values()])
    if crossed := date_columns.uncrossed(table, request.column):
        table, request = crossed, request._replace(column="value")
    dated = request.calendar.marks(table.cells[: 10 * HEAD])
    if request.date is not None:
        return _long(table, dated, request)
    top, down = int(dated[:HEAD].sum(1).argmax()), dated.sum(0).max()
    only_names = (
        top == 0 and len(dated) > 1 and not each(is_number, table.cells[0]).any()
    )
    if dated[top].sum() > max(down, 1 if only_names else 2):
        return _wide(table, top, table.cells[top], dated[top], request)
    # Plain numbers, such as years, may head the columns of a table that has no dates.
    heads = each(_number_in_name, table.cells[:HEAD], float)
    dated_too = np.isfinite(heads)
    top = int((dated_too.sum(1) > 1).argmax())
    if down < 2 and _in_step(heads[top]) and not date_columns.any_named(table, dated):
        cells = np.where(dated_too[top], heads[top], table.cells[top])
        return _wide(table, top, cells, dated_too[top], request)
    return _long(table, dated, request)


def _number_in_name(cell: Any) -> float:
    """As in 2011, R's X2011, the World Bank's 2011 [YR2011], 202011 and 20201130."""
    match = re.fullmatch(r"(?:x|yr?)?(\d{4}(?:\d\d){0,2})(?: \[yr\1\])?", folded(cell))
    return float(match[1]) if match and is_year(int(match[1][:4])) else np.nan


def _in_step(x: np.ndarray) -> bool:
    steps = np.diff(x[~np.isnan(x)])
    ordered = len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
    return bool(ordered and abs(steps).max() <= np.nanmin(x) / 150)  # A dozen years.


def _wide(
    table: Table, top: int, heads: np.ndarray, dated: np.ndarray, request: Request
) -> Found:
    if request.column is not None or request.counting:
        raise table.log.ask(
            "This table has a column for each date. Leave out column= and "
            'duplicates="count", and pick a row by region= or where=.'
        )
    first, last = np.flatnonzero(dated)[[0, -1]]
    span, row = slice(first, last + 1), table.rows[top]
    dates, unit = read_dates(
        heads[span],
        "year" if is_year(numbers_in(heads[span])).all() else "",
        None,
        lambda i: f"Row {row}, column {first + i}",
        table.log,
        request.calendar,
    )
    table = table.under([top], top + 1)
    table.log.used.update(range(first, last + 1))
    table.log.note(f"The dates are in row {row}, with a column for each.")
    table = table.take(roles.chosen(table, request.region, request.where, blocks=False))
    table = table.without((table.cells[:, span] == "").all(1), "as notes")
    rows, n = len(table.cells), len(dates)
    if not rows:
        raise table.log.ask("No row has a count under the dates. Check the file.")
    at = place(table, *range(first, last + 1))
    values = read_numbers(table, table.cells[:, span], at, whole=True).ravel()
    return Found(
        np.tile(dates, rows), unit, values, np.arange(rows).repeat(n), table, dates
    )


def _long(table: Table, dated: np.ndarray, request: Request) -> Found:
    column, region, where, date, counting, calendar = request
    when, why = date_columns.find(table, dated, date, calendar)
    table = _body(table, dated, when)
    table.took(when, "dates", why)
    if column is None and roles.names_a_column(table, region):
        column, region = region, None
    # In a line list an empty cell is unknown, and no part of a merged one.
    blocks = not counting and bool(column is not None or roles.amounts(table, when))
    written = date_columns.joined(table, when, calendar, blocks)
    chosen = roles.chosen(table, region, where, blocks)
    table, cells = table.take(chosen), written[chosen]
    taken = [*when, *(table.column("where", name) for name in where)]
    j = _value_column(table, column, taken, when, counting)

    # Notes and repeated headers have neither a date nor a number.
    kept = calendar.marks(cells) | each(is_number, cells)
    if j is not None:
        kept |= each(is_number, table.cells[:, j])
    else:
        kept |= ~roles.are_notes(table) & (cells != table.title(when[0]))
        if (undated := kept & each(is_missing, cells)).any():
            rows = some(table.rows[undated], "row")
            table.log.warn(f"Cases with no date are not counted: {rows}.")
            kept &= ~undated
    table, cells = table.without(~kept, "with no date"), cells[kept]
    if not len(cells):
        raise table.log.ask("No row has both a date and a number. Check the file.")

    # The other regions' dates may tell the order of day and month, and the spacing.
    others = pd.unique(written) if region or where else cells[:0]
    others = others[
        each(is_number, others) if is_number(cells[0]) else calendar.marks(others)
    ]
    dates, unit = read_dates(
        np.concat([cells, others]),
        " ".join(map(table.title, when[::-1])),
        table.rows,
        lambda i: place(table, when[-1])(i) if i < len(cells) else "Another row",
        table.log,
        calendar,
    )
    values = None if j is None else read_column(table, j, whole=True)
    names = table.title(when[-1]), "" if j is None else table.title(j)
    rows = np.arange(len(cells))
    return Found(dates[rows], unit, values, rows, table, dates, *names)


def _body(table: Table, dated: np.ndarray, when: list[int]) -> Table:
    """The rows from the first date on, under the rows that name the columns."""
    top = table.cells[: len(dated)]
    numeric, filled, j = each(is_number, top), (top != "").sum(1), when[0]
    timed = dated[:, j] if dated[:, j].any() else numeric[:, j]
    if not timed.any():
        raise table.log.ask(
            f"No row has both a date and a number, as column {j} holds no date that is "
            'known here. Check the file, or pass date= or a date_format= like "%d-%m-%Y".',
            *formats_for(top[:, j]),
        )
    # A title may hold a date, but fills no row of the table.
    full = timed & (numeric.sum(1) > numeric[:, j])
    full = full if full.any() else timed & (filled >= np.median(filled[timed]))
    start = int(full.argmax())
    above = np.flatnonzero(~timed[:start] & (filled[:start] >= min(2, top.shape[1])))
    while start and timed[start - 1] and (not len(above) or above[-1] < start - 1):
        start -= 1
    valued: Any = (numeric & numeric[start:].any(0)).any(1)
    if len(above):  # A count with no date is no title.
        above = np.append(
            above, [i for i in range(above[-1] + 1, start) if valued[i]]
        ).astype(int)
    # Numbers may name columns. But under a header, or beside a bad date, they are data.
    while len(above) and valued[above[-1]]:
        cell, before = top[above[-1], j], above[-2:-1]
        headed = (top[before, j] != "").any() and not numeric[before].any()
        if date_columns.is_name(cell) or not (headed or re.search(r"\d", str(cell))):
            break
        start, above = int(above[-1]), above[:-1]
    return table.under(above[-3:], start)


def _value_column(
    table: Table, column: Any, taken: list[int], when: list[int], counting: bool
) -> int | None:
    """Or None, to count the rows."""
    if column is not None and counting:
        raise ValueError(
            f'column is {column!r}, but duplicates="count" counts the rows.'
        )
    if column is not None:
        if (j := table.column("column", column)) in when:
            raise ValueError(
                f"column is {column!r}, which holds the dates. Name the counts."
            )
        table.took([j], "counts", "as asked")
        return j
    found = [] if counting else roles.amounts(table, taken)
    if counting or (not found and _is_line_list(table, taken, when)):
        table.log.note("Each row is counted as one case.")
        return None
    if not found:
        raise table.log.ask(
            "No column seems to hold counts. Name them in column=, or count the rows.",
            {"duplicates": "count"},
        )
    if len(found) == 1 and is_number(table.title(found[0])):
        raise table.log.ask(
            f"The row above the first date has the number {table.title(found[0])} and no "
            "date. Mend it, or name the column if that is its name.",
            {"column": table.title(found[0])},
        )
    for j in roles.called(table, _COUNTS, range(found[0])) if len(found) == 1 else ():
        if j not in taken and each(is_missing, table.cells[:, j]).all():
            table.log.warn(
                f"The column {table.name(j)} is empty here, so {table.name(found[0])} is "
                "taken for the counts. Name them in column=."
            )
    return roles.one_column(table, found, "counts", "column")


def _is_line_list(table: Table, taken: list[int], when: list[int]) -> bool:
    """Whether dates repeat, some column tells the rows apart, and none is for counts."""
    others = [j for j in roles.without_index(table) if j not in taken]
    named = [j for j in others if roles.is_identifying(table, j)]
    if set(roles.called(table, _COUNTS, others)) - set(named):
        return False
    frame = pd.DataFrame(table.cells)
    worded = [j for j in others if not re.match(r"\W*\d", str(table.cells[0, j]))]
    apart = not others or any(frame[j].is_unique for j in {*named, *worded})
    return bool(apart and frame.duplicated(when).any())
