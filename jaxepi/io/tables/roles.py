"""What a column's name says of it, and picking the rows that the user asks for."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._numerics.names import unknown
from jaxepi.io.tables.cells import (
    each,
    is_code,
    is_missing,
    is_number,
    is_total,
    name_of,
    numbers_in,
    words_of,
)
from jaxepi.io.tables.notations import is_date
from jaxepi.io.tables.table import Table, is_counter

# Of columns that say which row or whose it is, and so hold no amounts.
_IDENTIFYING = re.compile(
    r"(.* )?(id|code|fips|geoid|zip|postcode|plz|ags|uid)|(case|patient|record)id"
    r"|lat|latitude|long?|longitude|age( years| group| band)?|alter|sex|location"
    r"|year|month|week"
)
# Of those that do so only if they count the rows: "No." may be a number of cases.
_COUNTING = re.compile(r"(.* )?(no|nr|number|row|index|idx)")


def called(table: Table, pattern: re.Pattern[str], among: Iterable[int]) -> list[int]:
    """The columns whose name fits, as words in small letters with spaces between."""
    return [j for j in among if any(fits(pattern, x) for x in table.head[:, j])]


def fits(pattern: re.Pattern[str], name: Any) -> bool:
    return bool(pattern.fullmatch(" ".join(words_of(name))))


def without_index(table: Table) -> list[int]:
    """The columns, less any that pandas or R wrote to number the rows."""

    def is_index(j: int) -> bool:
        if not re.fullmatch(r"|Unnamed: \d+|X|\.\.\.1|index", table.title(j)):
            return False
        x = numbers_in(table.cells[:, j])
        return bool((x % 1 == 0).all() and len(np.unique(x)) == len(x))

    if not len(table.head) or not (table.head[-1] != "").any():
        return list(table.columns)
    return [j for j in table.columns if not is_index(j)]


def is_identifying(table: Table, column: int) -> bool:
    name = table.title(column)
    counting = fits(_COUNTING, name) and is_counter(table.cells[:, column])
    return counting or fits(_IDENTIFYING, name)


def amounts(table: Table, taken: Collection[int]) -> list[int]:
    """The other columns with numbers, less those that number, name or place a row."""

    def is_coded(cells: np.ndarray) -> bool:
        widths = {len(str(x)) for x in cells}
        return any(map(is_code, cells)) and len(widths) == 1 and min(widths) > 3

    free = [j for j in without_index(table) if j not in taken]
    cells = {
        j: pd.unique(table.cells[:, j]) for j in free if not is_identifying(table, j)
    }
    numeric = [j for j in cells if any(map(is_number, cells[j]))]
    return [j for j in numeric if not is_coded(cells[j])] or numeric


def one_column(table: Table, found: Sequence[int], role: str, argument: str) -> int:
    """The only one of `found`, or else the question."""
    if len(found) == 1:
        table.took(found, role, "as no other can hold them")
        return found[0]
    names = ", ".join(map(table.name, found[:20]))
    cause = f"The columns {names} may each" if found else "No column seems to"
    raise table.log.ask(
        f"{cause} hold the {role}. Name the one in {argument}=.",
        *({argument: table.key(j)} for j in found),
    )


def without_totals(table: Table, wanted: Iterable[Any] = ()) -> Table:
    """Less a last row that says Total, unless that is a name in `wanted`."""
    if len(table.cells) < 3:
        return table
    last, names = table.cells[-1], set(map(name_of, wanted))
    for j in (j for j, x in enumerate(last) if is_total(x) and name_of(x) not in names):
        if (table.cells[:, j] == last[j]).sum() == 1:
            return table.without(table.rows == table.rows[-1], "as totals")
    return table


def are_notes(table: Table) -> Any:
    """Which rows have one cell alone, with more words than a name has."""
    lone = (table.cells != "").sum(1) == 1
    worded = each(lambda x: bool(re.search(r": |\s\S+\s", str(x))), table.cells[lone])
    lone[lone.nonzero()] = worded.any(1)
    return lone


def selected(
    table: Table, region: Any, where: Mapping[Any, Any], blocks: bool = True
) -> Table:
    """The rows that have `region` in some column, and the values of `where` in theirs.

    With `blocks`, a name that heads a block of empty cells stands for all of them.
    """
    chosen = np.ones(len(table.cells), bool)

    def column(j: int) -> np.ndarray:
        return filled_down(table.cells[:, j]) if blocks else table.cells[:, j]

    for name, value in where.items():
        cells = column(j := table.column("where", name))
        if not (hits := chosen & equal(cells, value)).any():
            raise unknown(f"value in where[{name!r}]:", value, pd.unique(cells[chosen]))
        chosen = hits
        table.took([j], f'rows for "{value}"', "as asked")
    if region is not None:
        hits = np.stack([equal(column(j), region) & chosen for j in table.columns], 1)
        if not hits.any():
            cells = np.concat([table.cells[chosen][:10_000].ravel("F"), *table.head])
            worded = (x for x in pd.unique(cells) if is_code(x) or not is_number(x))
            names = (x for x in worded if not (is_missing(x) or is_date(x)))
            raise unknown("region", region, names)
        columns = np.flatnonzero(hits.any(0))
        if (hits[:, columns] != hits[:, columns[:1]]).any():
            names = " and ".join(map(table.name, columns))
            raise table.log.ask(
                f'"{region}" stands in the columns {names}.',
                *(
                    {"region": None, "where": {**where, table.key(j): region}}
                    for j in columns
                ),
            )
        chosen = hits.any(1)
        table.took(columns.tolist(), f'rows for "{region}"', "as asked")
    return table.take(chosen)


def equal(cells: np.ndarray, value: Any) -> np.ndarray:
    wanted = name_of(value)
    return each(lambda x: name_of(x) == wanted, cells)


def filled_down(cells: np.ndarray) -> np.ndarray:
    """Merged cells leave a name in their first row alone. Other gaps stay gaps."""
    starts = np.flatnonzero(cells != "")
    sizes = np.diff(starts, append=len(cells))
    if not len(starts) or starts[0] or np.median(sizes) < 2:
        return cells
    heads = cells[starts]
    return cells if (heads[1:] == heads[:-1]).any() else np.repeat(heads, sizes)


def repeated(
    table: Table, rows: Any, what: Any, where: Mapping[Any, Any], *answers: Any
) -> ValueError:
    """The question for two rows that are both for `what`."""
    pair = table.take(rows)
    a, b = pair.cells
    differ = [j for j in without_index(table) if a[j] != b[j]]
    differ = [j for j in differ if j not in table.log.used and a[j] != ""]
    differ.sort(key=lambda j: is_number(a[j]))
    measures = amounts(table, [])
    picks = [
        {"where": {**where, table.key(j): a[j]}} for j in differ if j not in measures
    ]
    return table.log.ask(
        f"Rows {pair.rows[0]} and {pair.rows[1]} are both for {what}.",
        *picks[:2],
        *answers,
    )


def refuse_totals_among_parts(table: Table, where: Mapping[Any, Any]) -> None:
    """Before rows are added up."""
    totals = each(is_total, table.cells)
    for j in np.flatnonzero(totals.any(0) & ~totals.all(0)):
        rows = table.rows[totals[:, j]].tolist()
        raise table.log.ask(
            f"Row {rows[0]} holds a total in column {table.name(j)}, and other rows its "
            "parts, so a sum would count them twice.",
            {"where": {**where, table.key(j): table.cells[totals[:, j], j][0]}},
            *[{"skip": rows}] * (len(rows) <= 10),
        )


def warn_of_spellings(table: Table, names: Any, at: Callable[[int], str]) -> None:
    """Of distinct names that differ only in their case, their spaces or a full stop."""
    seen: dict[str, Any] = {}
    for i, name in enumerate(names):
        if (
            not is_number(name)
            and (first := seen.setdefault(name_of(name), name)) != name
        ):
            return table.log.warn(
                f'{at(i)} holds "{name}", and an earlier row "{first}". They are taken as '
                "two: spell them alike if they are one."
            )
