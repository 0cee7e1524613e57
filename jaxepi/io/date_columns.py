"""Which column holds a table's dates, or which hold their years and finer parts."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.io.dates import UNITS, Calendar, is_year, unit_named
from jaxepi.io.tables import roles
from jaxepi.io.tables.cells import (
    each,
    folded,
    is_missing,
    is_number,
    is_total,
    numbers_in,
    readings,
)
from jaxepi.io.tables.notations import is_date, is_day, is_month
from jaxepi.io.tables.table import HEAD, Table

# The names under which plain numbers are taken for dates.
_DATES = re.compile(r"date|t|time|datum|data|fecha|дата|日期|日付")


def is_name(cell: Any) -> bool:
    return any(roles.fits(x, cell) for x in (_DATES, *UNITS.values()))


def any_named(table: Table, dated: np.ndarray) -> bool:
    names = _first_look(table, dated)
    return bool(roles.called(names, _DATES, names.columns) or _parts(names))


def find(
    table: Table, dated: np.ndarray, date: Any, calendar: Calendar
) -> tuple[list[int], str]:
    """The columns, and the reason for them. `dated` marks the dates in the first rows."""
    names, counts = _first_look(table, dated), dated.sum(0)
    if isinstance(date, list | tuple):
        return [names.column("date", x) for x in date], "as asked"
    if date is not None:
        j = names.column("date", date)
        found = [j] if counts[j] else _completed(names, j, not calendar.weeks)
        return found, "as asked"
    found = np.flatnonzero(counts > max(counts.max() / 2, len(dated) / 4)).tolist()
    days = [j for j in found if each(is_day, table.cells[: len(dated), j]).any()]
    plain = roles.called(names, _DATES, names.columns)
    named = [j for j in plain if j in found] or plain or [*_parts(names).values()][:1]
    found = days or named or found or np.flatnonzero(counts).tolist()
    if len(found) != 1:
        which = " and ".join(map(names.name, found))
        cause = f"The columns {which} all hold" if found else "No column holds"
        raise table.log.ask(
            f"{cause} dates. Name the one to use, or list the year's and those of its "
            "finer parts, or pass separator=.",
            *({"date": names.key(j)} for j in found or names.columns),
        )
    if counts[found[0]]:
        return found, "as no other holds such dates"
    return _completed(names, found[0], False), "by name"


def joined(
    table: Table, when: list[int], calendar: Calendar, blocks: bool
) -> np.ndarray:
    """Each row's date in one cell. With `blocks`, empty cells may repeat the one above."""
    cells = [roles.filled(table, j) if blocks else table.cells[:, j] for j in when]
    if len(when) == 1:
        return cells[0]
    units = [unit_named(table.title(j)) for j in when]
    if len(when) == 3 and set(units) != {"year", "month", "day"}:
        units = ["year", "month", "day"]
    elif len(when) == 2 and "year" not in units:
        units = ["year", units[1]]
    if len(when) not in (2, 3) or len(set(units)) < len(units):
        raise table.log.ask(
            f"date has {len(when)} columns. Name those of the year, month and day; or "
            "those of the year and its week, month or quarter."
        )
    parts = {u: each(_bare, x, object) for u, x in zip(units, cells, strict=True)}
    year = parts.pop("year")
    if len(parts) == 2:
        return year + "-" + parts["month"] + "-" + parts["day"]
    unit, part = parts.popitem()
    if not (unit or calendar.unit or is_month(part[0])):
        raise table.log.ask(
            f"The column {table.name(when[-1])} may number the months or the weeks. For "
            "other periods, such as fortnights, give decimal years.",
            {"unit": "month"},
            {"unit": "week"},
        )
    return year + {"quarter": "-q", "day": "-d"}.get(str(unit), "-") + part


def uncrossed(table: Table, column: Any) -> Table | None:
    """A row for each cell, if the years run one way and their months or weeks the other.

    `column` keeps only one of those across.
    """
    for top, head in enumerate(table.cells[:HEAD]):
        units = [
            next((u for u, x in UNITS.items() if roles.fits(x, cell)), None)
            for cell in head
        ]
        years = is_year(numbers_in(head))
        if "year" in units:
            side, across, name = "year", each(is_month, head), "month"
        else:
            side, across, name = next(filter(None, units), None), years, "year"
        if side in (None, "day") or across.sum() < 2 or sum(map(bool, units)) > 1:
            continue
        below = table.cells[top + 1 : top + HEAD, units.index(side)]
        if each(is_date, head).any() or each(is_name, below).any():
            continue  # It is data that say "Month".
        body = table.under([top], top + 1)
        chosen = (
            np.flatnonzero(across)
            if column is None
            else [body.column("column", column)]
        )
        if not across[chosen].all():
            return None
        kept = [j for j in table.columns if not across[j] and not is_total(head[j])]
        values = body.cells[:, chosen]
        i, k = np.nonzero(~each(is_missing, values))
        cells = np.column_stack([body.cells[i][:, kept], head[chosen][k], values[i, k]])
        names = np.array([[*head[kept], name, "value"]], object)
        table.log.note(f'Each {name} has a column, whose cells are taken as "value".')
        rows = np.append(table.rows[top], body.rows[i])
        return dataclasses.replace(
            table, cells=np.concat([names, cells]), rows=rows, header=True
        )
    return None


def _first_look(table: Table, dated: np.ndarray) -> Table:
    """Named by each row near the top that may be a header."""
    top = table.cells[:HEAD]
    worded = ~(dated[:HEAD] | each(is_number, top)).any(1)
    worded &= (top != "").sum(1) >= min(2, top.shape[1])
    known = each(is_name, top).any(1) & ~dated[:HEAD].any(1)
    return table.named(np.flatnonzero(worded | known & (np.cumsum(known) == 1)))


def _parts(names: Table) -> dict[str, int]:
    """The columns named as a day, a week and so on, from the finest."""
    found = {u: roles.called(names, x, names.columns) for u, x in UNITS.items()}
    return {unit: columns[0] for unit, columns in found.items() if len(columns) == 1}


def _completed(names: Table, column: int, as_steps: bool) -> list[int]:
    """With the coarser columns that its numbers need.

    With `as_steps`, it needs them only if its numbers start again.
    """
    parts = _parts(names)
    unit = next((u for u, j in parts.items() if j == column), "year")
    x = numbers_in(each(_bare, names.cells[:, column], object))
    named = each(is_month, names.cells[: 2 * HEAD, column]).any()
    if unit == "year" or (x > 366).any() or (np.isnan(x).all() and not named):
        return [column]
    wanted = ["year", "month"] if unit == "day" else ["year"]
    coarser = [parts[u] for u in wanted if u in parts]
    if as_steps or (unit == "day" and (len(coarser) < 2 or (x > 31).any())):
        rows = ~np.isnan(x)
        if not _start_again(x[rows], names.cells[rows][:, coarser]):
            return [column]
    if "year" not in parts:
        steps = {"date": names.key(column), "weeks": None, "unit": "week"}
        raise names.log.ask(
            f"No column holds the year of {names.name(column)}. Add one"
            + (", or count the days." if unit == "day" else ", or count in steps."),
            *[steps] * (unit == "week"),
            *[{"date": names.key(column)}]
            * (unit not in ("day", "week") and not named),
        )
    return [*coarser, column]


def _start_again(x: np.ndarray, coarser: np.ndarray) -> bool:
    """Whether `x` fails to rise from one year, or month, to the next."""
    if not coarser.size:
        return False
    keys = [roles.filled_down(cells) for cells in coarser.T]
    # Months with names go in the file's order.
    keys = [np.where(np.isnan(n := numbers_in(k)), pd.factorize(k)[0], n) for k in keys]
    spans = pd.Series(x).groupby(keys).agg(["min", "max"]).to_numpy()
    return bool((spans[1:, 0] < spans[:-1, 1]).any())


def _bare(cell: Any) -> str:
    """5 for W05, KW 5 and M5."""
    text = re.sub(r"^(k?w|week|q|m) ?(?=\d)", "", folded(cell))
    return folded(readings(text).get(".", text))
