"""Finding one series of counts in a long or wide table."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxepi._numerics.arrays import as_size
from jaxepi._numerics.names import one_of, unknown
from jaxepi.io.cells import each, is_missing, is_number, name_of
from jaxepi.io.dates import is_date, is_week, read_dates
from jaxepi.io.numbers import place, read_column, read_numbers
from jaxepi.io.series import CORRECTIONS, CountSeries, on_a_grid
from jaxepi.io.table import HEAD, Options, Table, read_table

# The names under which plain numbers are taken for dates.
_DATE_NAMES = ("date", "day", "t", "time", "datum", "data", "fecha", "дата")


class _Found(NamedTuple):
    """Dated values, and the row of `table` that each is from."""

    dates: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    table: Table
    weekly: bool


def read_counts(
    source: Any,
    column: str | int | None = None,
    *,
    region: str | None = None,
    where: Mapping[str | int, Any] | None = None,
    cumulative: bool | None = None,
    corrections: Literal["earlier", "zero", "missing", "keep"] | None = None,
    duplicates: Literal["sum", "first", "last"] | None = None,
    date: str | int | None = None,
    dayfirst: bool | None = None,
    every: int | None = None,
    **options: Unpack[Options],
) -> CountSeries:
    """One series, from a table with a row for each date or a column for each date.

    Names match in any letter case. Dates with no value become NaN.

    Args:
        source: a path, a file object or a DataFrame.
        column: the name of the counts, or their position from 0. It may be left out if
            no other column holds numbers.
        region: a name that picks some rows, or else a column.
        where: a dict from a column to the value that the rows must have.
        cumulative: whether the file holds running totals, to turn into new counts. By
            default it does not, with a warning if it seems to.
        corrections: what becomes of a negative count. "earlier" takes it from the latest
            counts before it, which keeps the total. That is the default, with a warning.
        duplicates: what to make of several rows for one date. By default, an error.
        date: the column of dates, if there are several.
        dayfirst: whether 03/04/2020 is in April, if no other date tells.
        every: the days between two dates, if neither 1 nor 7.
        **options: `encoding`, `separator`, `decimal`, `sheet` or `member`.
    """
    if corrections is not None:
        one_of("corrections", corrections, tuple(CORRECTIONS))
    if duplicates is not None:
        one_of("duplicates", duplicates, ("sum", "first", "last"))
    table = read_table(source, **options)
    dated = each(is_date, table.cells[: 10 * HEAD])
    if date is None and dated[:HEAD].sum(1).max() > max(dated.sum(0).max(), 2):
        found = _wide(table, dated, column, region, where or {}, dayfirst)
    else:
        found = _long(table, dated, column, region, where or {}, date, dayfirst)
    dates, values = _each_date_once(found, duplicates)
    if np.isnan(values).all():
        raise ValueError("The counts are missing on every date. Pass another column=.")
    rises = np.diff(values[~np.isnan(values)])
    if cumulative is None and (rises > 0).sum() > 20 and (rises < 0).mean() < 0.01:
        warnings.warn(
            "The counts hardly ever fall, as running totals do. Pass cumulative=True, or "
            "cumulative=False to take them as they are.",
            stacklevel=2,
        )
    step = _spacing(dates, every, found.weekly)
    return on_a_grid(dates, values, step, bool(cumulative), corrections)


def _long(
    table: Table,
    dated: np.ndarray,
    column: str | int | None,
    region: str | None,
    where: Mapping[Any, Any],
    date: str | int | None,
    dayfirst: bool | None,
) -> _Found:
    numeric = each(is_number, table.cells[: len(dated)])
    when = _date_column(table, dated, date)
    timed = dated[:, when] if dated[:, when].any() else numeric[:, when]
    full = timed & (numeric.sum(1) > numeric[:, when])
    if not full.any():
        raise ValueError(
            "No row has both a date and a number. Check the file, or pass date=."
        )
    start = int(full.argmax())
    above = np.flatnonzero(~timed[:start] & ((table.cells[:start] != "").sum(1) > 1))
    while start and timed[start - 1] and (not len(above) or above[-1] < start - 1):
        start -= 1
    whole, table = table, table.under(above[-3:], start)

    named = region is not None and column is None and table.find([region])
    if named and not _equal(table.cells, region).any():
        column, region = region, None
    every_date = table.cells[:, when]
    table = _selected(table, region, where)
    j = _value_column(table, column, [when, *(table.column("where", k) for k in where)])
    if len(above) and numeric[above[-1], j] and not isinstance(column, str):
        read_dates(
            whole.cells[above[-1:], when], place(whole.take(above[-1:]), when), True
        )

    # Notes and repeated headers have neither a date nor a number.
    values, dates = table.cells[:, j], table.cells[:, when]
    table = table.take(
        each(is_number, values) | each(is_date, dates) | each(is_number, dates)
    )
    # The other regions' dates may tell the order of day and month.
    cells = np.concat(
        [table.cells[:, when], pd.unique(every_date[each(is_date, every_date)])]
    )
    dates = read_dates(cells, _or_elsewhere(table, when), dayfirst)[: len(table.cells)]
    values = read_column(table, j, whole=True)
    return _Found(dates, values, np.arange(len(dates)), table, is_week(cells[0]))


def _or_elsewhere(table: Table, column: int) -> Callable[[int], str]:
    return lambda i: place(table, column)(i) if i < len(table.rows) else "Another row"


def _wide(
    table: Table,
    dated: np.ndarray,
    column: str | int | None,
    region: str | None,
    where: Mapping[Any, Any],
    dayfirst: bool | None,
) -> _Found:
    if column is not None:
        raise ValueError(
            f"column is {column!r}, but this table has a column for each date. Pick a row "
            "by region= or where=."
        )
    top = int(dated[:HEAD].sum(1).argmax())
    first, last = np.flatnonzero(dated[top])[[0, -1]]
    heads, row = table.cells[top, first : last + 1], table.rows[top]
    dates = read_dates(heads, lambda i: f"Row {row}, column {first + i}", dayfirst)
    table = _selected(table.under([top], top + 1), region, where)
    table = table.take((table.cells[:, first : last + 1] != "").any(1))
    rows, n = len(table.cells), len(dates)

    def at(i: int) -> str:
        return place(table, first + i % n)(i // n)

    values = read_numbers(table, table.cells[:, first : last + 1], at, whole=True)
    return _Found(
        np.tile(dates, rows),
        values.ravel(),
        np.arange(rows).repeat(n),
        table,
        is_week(heads[0]),
    )


def _date_column(table: Table, dated: np.ndarray, date: str | int | None) -> int:
    worded = ~(dated | each(is_number, table.cells[: len(dated)]))[:HEAD].any(1)
    names = Table(table.cells, table.rows, table.cells[:HEAD][worded], None, None)
    if not len(names.head) and len(table.remark) == table.cells.shape[1]:
        names = Table(
            table.cells, table.rows, np.array([table.remark], object), None, None
        )
    if date is not None:
        return names.column("date", date)
    counts = dated.sum(0)
    found = np.flatnonzero(counts > max(counts.max() / 2, len(dated) / 4)).tolist()
    found = found or names.find(_DATE_NAMES) or np.flatnonzero(counts).tolist()
    if len(found) != 1:
        which = " and ".join(map(names.name, found))
        cause = (
            f"The columns {which} all hold dates" if found else "No column holds dates"
        )
        raise ValueError(f"{cause}. Name the one to use in date=, or pass separator=.")
    return found[0]


def _selected(table: Table, region: str | None, where: Mapping[Any, Any]) -> Table:
    for name, value in where.items():
        cells = table.cells[:, table.column("where", name)]
        if not (chosen := _equal(cells, value)).any():
            raise unknown(f"value in where[{name!r}]:", value, pd.unique(cells))
        table = table.take(chosen)
    if region is None:
        return table
    hits = _equal(table.cells, region)
    if not hits.any():
        cells = pd.unique(
            np.concat([table.cells[:10_000].ravel("F"), table.head.ravel()])
        )
        names = (x for x in cells if not (is_missing(x) or is_number(x) or is_date(x)))
        raise unknown("region", region, names)
    columns = np.flatnonzero(hits.any(0))
    if (hits[:, columns] != hits[:, columns[:1]]).any():
        raise ValueError(
            f'"{region}" stands in the columns {" and ".join(map(table.name, columns))}. '
            f'Pass where={{{table.name(columns[0])}: "{region}"}} for the one that you '
            "mean."
        )
    return table.take(hits.any(1))


def _equal(cells: np.ndarray, value: Any) -> np.ndarray:
    wanted = name_of(value)
    return each(lambda x: name_of(x) == wanted, cells)


def _value_column(table: Table, column: str | int | None, taken: list[int]) -> int:
    if column is not None:
        if (j := table.column("column", column)) == taken[0]:
            raise ValueError(
                f"column is {column!r}, which holds the dates. Name the counts."
            )
        return j
    numeric = np.flatnonzero(each(is_number, table.cells).any(0))
    if len(found := [int(j) for j in numeric if j not in taken]) != 1:
        names = ", ".join(map(table.name, found[:20]))
        raise ValueError(
            f"The columns with numbers are: {names or 'none'}. Pick one by column=."
        )
    return found[0]


def _each_date_once(
    found: _Found, duplicates: str | None
) -> tuple[np.ndarray, np.ndarray]:
    dates, first, inverse = np.unique(
        found.dates, return_index=True, return_inverse=True
    )
    if len(dates) < len(found.dates) and duplicates is None:
        again = int((first[inverse] != np.arange(len(inverse))).argmax())
        table = found.table.take(found.rows[[first[inverse[again]], again]])
        a, b = table.cells
        differ = [
            j
            for j in np.flatnonzero(a != b)
            if not (is_number(a[j]) or is_number(b[j]))
        ]
        pick = (
            f'where={{{table.name(differ[0])}: "{a[differ[0]]}"}} or ' if differ else ""
        )
        raise ValueError(
            f"Rows {table.rows[0]} and {table.rows[1]} are both for {found.dates[again]}. "
            f'Pass {pick}duplicates="sum", "first" or "last".'
        )
    if duplicates == "sum":
        return dates, np.bincount(inverse, found.values)  # NaN if any part is missing.
    if duplicates == "last":
        first = len(inverse) - 1 - np.unique(inverse[::-1], return_index=True)[1]
    return dates, found.values[first]


def _spacing(dates: np.ndarray, every: int | None, weekly: bool) -> int:
    gaps = np.diff(dates).astype(int)
    if every is not None:
        step = as_size(every, "every")
    else:
        step = 7 if weekly or (len(gaps) and np.median(gaps) >= 6) else 1
    if (odd := np.flatnonzero(gaps % step)).size:
        raise ValueError(
            f"{dates[odd[0] + 1]} is {gaps[odd[0]]} days after the date before it, "
            "which is "
            f"no multiple of {step}. Pass every= the days that a count covers, such as 1."
        )
    return step
