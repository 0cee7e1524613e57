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
    r"|(.* )?(lat|latitude|lng|lon|longitude)( .*)?|long|age( years| group| band)?"
    r"|alter|sex|location|year|month|week"
)
# Of those that do so only if they count the rows: "No." may be a number of cases.
_COUNTING = re.compile(r"(.* )?(no|nr|number|row|index|idx)")
_NOTE = re.compile(r"[©*]|\D(.*: |\S*(\s+\S+){3})")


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


def without_footer(table: Table, wanted: Iterable[Any] = ()) -> Table:
    """Less any notes at the end, and a last row that says Total unless that is `wanted`."""
    wide = np.flatnonzero((table.cells != "").sum(1) > 1)
    if len(wide) < 2:
        return table
    end, names = wide[-1], set(map(name_of, wanted))
    last, after = table.cells[end], np.arange(len(table.cells)) - end
    for j in (j for j, x in enumerate(last) if is_total(x) and name_of(x) not in names):
        if end > 1 and (table.cells[:, j] == last[j]).sum() == 1:
            table = table.without(after > 0, "as notes")
            return table.without(after[: end + 1] == 0, "as totals")
    footer = (after > 0) & (are_notes(table) | each(is_total, table.cells[:, 0]))
    return table.without(footer.cumsum() > 0, "as notes")


def are_notes(table: Table) -> Any:
    """Which rows have one cell alone, with more words than a name has."""
    lone = (table.cells != "").sum(1) == 1
    worded = each(
        lambda x: bool(_NOTE.match(str(x))) and not is_date(x), table.cells[lone]
    )
    lone[lone.nonzero()] = worded.any(1)
    return lone


def names_a_column(table: Table, region: Any) -> bool:
    """Whether `region` is the name of a column, and is in no row."""
    named = region is not None and bool(table.find([region]))
    return named and not equal(table.cells, region).any()


def selected(table: Table, region: Any, where: Mapping[Any, Any]) -> Table:
    return table.take(chosen(table, region, where))


def chosen(
    table: Table, region: Any, where: Mapping[Any, Any], blocks: bool = True
) -> Any:
    """Which rows have `region` in some column, and the values of `where` in theirs.

    With `blocks`, a name that heads a block of empty cells stands for all of them.
    """
    kept = np.ones(len(table.cells), bool)

    def column(j: int) -> np.ndarray:
        return filled_down(table.cells[:, j]) if blocks else table.cells[:, j]

    for name, value in where.items():
        cells = column(j := table.column("where", name))
        note_filling(table, j, cells)
        if not (hits := kept & equal(cells, value)).any():
            raise unknown(f"value in where[{name!r}]:", value, pd.unique(cells[kept]))
        kept = hits
        table.took([j], f'rows for "{value}"', "as asked")
    if region is not None:
        hits = np.stack([equal(column(j), region) & kept for j in table.columns], 1)
        if not hits.any():
            cells = np.concat([table.cells[kept][:10_000].ravel("F"), *table.head])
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
        kept = hits.any(1)
        note_filling(table, columns[0], column(columns[0]))
        table.took(columns.tolist(), f'rows for "{region}"', "as asked")
    return kept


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


def note_filling(table: Table, column: int, filled: np.ndarray) -> np.ndarray:
    if (filled != table.cells[:, column]).any():
        table.log.note(
            f"An empty cell in column {table.name(column)} repeats the last."
        )
    return filled


def filled(table: Table, column: int) -> np.ndarray:
    return note_filling(table, column, filled_down(table.cells[:, column]))


def repeated(
    table: Table, rows: Any, what: Any, where: Mapping[Any, Any], *answers: Any
) -> ValueError:
    """The question for two rows that are both for `what`."""
    pair = table.take(rows)
    a, b = pair.cells
    differ = [j for j in without_index(table) if a[j] != b[j]]
    differ = [j for j in differ if j not in table.log.used and a[j] != ""]
    differ.sort(key=lambda j: is_number(a[j]))
    measures = [
        j
        for j in amounts(table, [])
        if 2 * len(set(table.cells[:, j])) > len(table.cells)
    ]
    picks = [
        {"where": {**where, table.key(j): a[j]}} for j in differ if j not in measures
    ]
    return table.log.ask(
        f"Rows {pair.rows[0]} and {pair.rows[1]} are both for {what}.",
        *picks[:2],
        *answers,
    )


def added(
    table: Table, groups: np.ndarray, values: np.ndarray, where: Mapping[Any, Any]
) -> np.ndarray:
    """The sum of each group, or NaN if a part is missing. No total is added to its parts.

    A total says so, or is the sum of the other rows again and again. `values` may have
    several for each row.
    """
    sums, parts = np.bincount(groups, values), np.bincount(groups)
    each_row = len(values) // len(table.cells)
    telling = (parts[groups] > 2) & (sums[groups] > 0)
    half = telling & (abs(2 * values - sums[groups]) <= 0.02 * sums[groups])
    for j in (j for j in table.columns if j not in table.log.used):
        codes, names = pd.factorize(table.cells[:, j])
        totals, codes = each(is_total, np.asarray(names)), codes.repeat(each_row)
        if len(set(values[half])) > 1:
            hits, tries = (np.bincount(codes, x) for x in (half, telling))
            totals |= (hits > 1) & (hits >= 0.9 * tries) & (hits >= len(sums) / 2)
        if totals.any() and not totals.all():
            name = names[totals.argmax()]
            rows = table.rows[table.cells[:, j] == name].tolist()
            raise table.log.ask(
                f'The rows with "{name}" in column {table.name(j)} hold the total of the '
                "others, so a sum would count each twice.",
                {"where": {**where, table.key(j): name}},
                *[{"skip": rows}] * (len(rows) <= 10),
            )
    table.log.note(f"Added up: {parts.min()} to {parts.max()} rows at a time.")
    return sums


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
