"""Numbers with either decimal mark, and any separator of thousands."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxepi.io.cells import is_missing, readings
from jaxepi.io.table import Table


def read_numbers(
    table: Table, cells: np.ndarray, where: Callable[[int], str], *, whole: bool = False
) -> np.ndarray:
    """Floats, with NaN for a missing value. `where` names the place of a flat index.

    `whole` says that whole numbers are expected, which may settle what "1,200" is.
    """
    codes, distinct = pd.factorize(cells.ravel())
    ways = [readings(x) for x in distinct]

    def at(i: int) -> str:
        return f'{where(int((codes == i).argmax()))} holds "{distinct[i]}"'

    for i, way in enumerate(ways):
        if not (
            np.isfinite(list(way.values())).all() if way else is_missing(distinct[i])
        ):
            raise ValueError(
                f"{at(i)}, which is no finite number. Mend it, or empty it."
            )
    mark = table.decimal or _told_by(ways)
    doubtful = [i for i, way in enumerate(ways) if len(set(way.values())) > 1]
    if mark is None and doubtful:
        sample = pd.unique(table.cells[:2000].ravel())
        others = [readings(x) for x in sample]
        told = {next(iter(way)) for way in others if len(way) == 1}
        plain = [way["."] for way in ways if len(way) == 2 and way["."] == way[","]]
        seen = "," if "," in distinct[doubtful[0]] else "."
        mark = (
            told.pop()
            if len(told) == 1
            else _usual(seen, table.separator, plain, whole)
        )
        if mark is None:
            values = " or ".join(f"{x:g}" for x in ways[doubtful[0]].values())
            raise ValueError(
                f"{at(doubtful[0])}, which may be {values}. "
                'Pass decimal="." or decimal=",".'
            )
    mark = mark or "."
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


def place(table: Table, column: int) -> Callable[[int], str]:
    return lambda i: f"Row {table.rows[i]}, column {table.name(column)}"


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


def _usual(
    seen: str, separator: str | None, plain: list[float], whole: bool
) -> str | None:
    """The decimal mark, where three digits follow every mark and all marks are `seen`."""
    if any(abs(x) >= 1000 for x in plain):
        return seen  # Thousands go unmarked.
    native = "," if separator == ";" else "."
    if not whole:
        return "." if seen == native == "." else None
    other = "." if seen == "," else ","
    return other if other == native else None
