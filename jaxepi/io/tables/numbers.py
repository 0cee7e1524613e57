"""Numbers with either decimal mark, and any separator of thousands."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxepi.io.tables.cells import folded, is_missing, readings
from jaxepi.io.tables.table import Table


def read_numbers(
    table: Table, cells: np.ndarray, where: Callable[[int], str], *, whole: bool = False
) -> np.ndarray:
    """Floats, with NaN for a missing value. `where` names the place of a flat index.

    `whole` says that whole numbers are expected, which may settle what "1,200" is.
    """
    codes, distinct = pd.factorize(cells.ravel())
    marked = [bool(table.missing) and folded(x) in table.missing for x in distinct]
    ways = [{} if m else readings(x) for x, m in zip(distinct, marked, strict=True)]

    def at(i: int) -> str:
        return f'{where(int((codes == i).argmax()))} holds "{distinct[i]}"'

    bad = [
        i
        for i, way in enumerate(ways)
        if not (
            all(map(math.isfinite, way.values()))
            if way
            else marked[i] or is_missing(distinct[i])
        )
    ]
    if bad:
        marks = [*table.missing, *(str(distinct[i]) for i in bad[:10])]
        raise table.log.ask(
            f"{at(bad[0])}, which is no finite number. Mend it or pass skip=, unless it "
            "marks a gap.",
            {"missing": marks},
        )
    doubtful = [i for i, way in enumerate(ways) if len(set(way.values())) > 1]
    mark = table.decimal or _told_by(ways)
    if doubtful and not mark:
        mark = _mark(table, ways, distinct[doubtful[0]], at(doubtful[0]), whole)
    mark = mark or "."
    if doubtful:
        table.log.note(f"{at(doubtful[0])}, which is {ways[doubtful[0]][mark]:.15g}.")
    for i, way in enumerate(ways):
        if way and mark not in way:
            raise ValueError(
                f'{at(i)}, but the decimal mark here is "{mark}". Mend it, '
                "or pass decimal=."
            )
    return np.array([way.get(mark, np.nan) for way in ways])[codes].reshape(cells.shape)


def read_column(table: Table, column: int, *, whole: bool = False) -> np.ndarray:
    return read_numbers(
        table, table.cells[:, column], place(table, column), whole=whole
    )


def read_block(table: Table, columns: list[int], *, whole: bool = False) -> np.ndarray:
    """Several columns of sizes, with none missing."""
    cells, at = table.cells[:, columns], place(table, *columns)
    return require_sizes(read_numbers(table, cells, at, whole=whole), at)


def place(table: Table, *columns: int) -> Callable[[int], str]:
    """From a position among the cells of these columns, row by row, to words."""
    n = len(columns)
    return lambda i: f"Row {table.rows[i // n]}, column {table.name(columns[i % n])}"


def require_sizes(values: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
    if (bad := np.flatnonzero(~(values >= 0))).size:
        x = values.flat[bad[0]]
        raise ValueError(
            f"{where(bad[0])} is {'missing' if np.isnan(x) else x}. "
            "Give it a number of 0 or more."
        )
    return values


def _told_by(ways: list[dict[str, float]]) -> str | None:
    return next((next(iter(way)) for way in ways if len(way) == 1), None)


def _mark(
    table: Table, ways: list[dict[str, float]], cell: str, where: str, whole: bool
) -> str:
    """The decimal mark, where three digits follow every mark, as in this `cell`."""
    others = map(readings, pd.unique(table.cells[:2000].ravel()))
    if len(told := {next(iter(way)) for way in others if len(way) == 1}) == 1:
        return told.pop()
    plain = [way["."] for way in ways if len(way) == 2 and way["."] == way[","]]
    seen, native = "," if "," in cell else ".", "," if table.separator == ";" else "."
    if any(abs(x) >= 1000 for x in plain):
        return seen  # Thousands go unmarked.
    if whole and seen != native:
        return native
    values = " or ".join(f"{x:g}" for x in readings(cell).values())
    doubt = f"{where}, which may be {values}."
    if whole or not seen == native == ".":
        raise table.log.ask(doubt, {"decimal": "."}, {"decimal": ","})
    # Spreadsheets of any country write workbooks and tabs.
    if table.separator is None or (table.separator == "\t" and plain):
        table.log.warn(f'{doubt} It is taken as the first. Pass decimal="." or ",".')
    return "."
