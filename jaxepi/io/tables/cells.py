"""What a single cell holds: nothing, a number, a date or a name.

A cell is a string, or a number or date that a workbook or DataFrame has typed already.
"""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_MISSING = re.compile(r"|--?|[\u2013\u2014:]|\.{1,3}|#?n/a|nan?|n\.a\.|null|none|<na>")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|sum|summe|gesamt|insgesamt|итого|всего|合计|合計)"
    r"(:| \(.*)?|all([ _](ages|groups|regions))?|overall|both sexes|todos"
    r"|total population"
)


def _pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+(?:[{point}]\d*)?"
    plain = rf"(?:\d+(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{grouped}|{plain})", re.ASCII)


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def each(fn: Callable[[Any], Any], cells: np.ndarray, dtype: Any = bool) -> np.ndarray:
    """`fn` of every cell, worked out once for each distinct one."""
    codes, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
    values = np.empty(len(distinct), dtype)
    values[:] = [fn(x) for x in distinct]
    return values[codes].reshape(cells.shape)


def clean(cell: Any) -> Any:
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if not isinstance(cell, str):
        return "" if pd.isna(cell) else cell
    return (
        (cell if cell.isascii() else unicodedata.normalize("NFC", cell))
        .strip()
        .strip("\ufeff\u200b")
    )


def folded(cell: Any) -> str:
    """The form in which names are compared."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = unicodedata.normalize("NFKC", str(cell)).replace("\u2212", "-")
    return " ".join(text.casefold().split())


def name_of(cell: Any) -> str:
    """`folded`, less a full stop that was typed after a name."""
    return folded(cell).rstrip(".")


def words_of(name: Any) -> list[str]:
    """The words and numbers in a column's name: "FromNodeId" has from, node and id."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"\d+|[^\W\d_]+", folded(spaced))


def is_total(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(folded(cell)))


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(folded(cell)))


def readings(cell: Any) -> dict[str, float]:
    """The cell's number under each decimal mark with which it is one."""
    if not isinstance(cell, str):
        typed = isinstance(cell, int | float | np.number)
        return dict.fromkeys(_NUMBERS, float(cell)) if typed else {}
    if cell.isascii() and cell.isdigit():
        return dict.fromkeys(_NUMBERS, float(cell))
    text = folded(cell)
    return {
        mark: float(re.sub(rf"[^\d{mark}e+-]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: Any) -> bool:
    return bool(readings(cell))


def numbers_in(cells: np.ndarray) -> np.ndarray:
    """A first look at cells as numbers, with NaN for the rest. It settles no doubt."""
    x = each(lambda x: next(iter(readings(x).values()), np.nan), cells, float)
    return np.where(np.isinf(x), np.nan, x)


def is_code(cell: Any) -> bool:
    """Whether it has a leading zero, as 01067 has, and so is no quantity."""
    return isinstance(cell, str) and bool(re.fullmatch(r"0[0-9]+", cell))


def as_labels(cells: Any) -> list[Any]:
    """Whole numbers as integers; but all as text if one is a code."""

    def label(cell: Any) -> Any:
        if isinstance(cell, str):
            return int(cell) if re.fullmatch(r"0|-?[1-9][0-9]{0,30}", cell) else cell
        return int(cell) if readings(cell) and float(cell).is_integer() else str(cell)

    labels = [label(x) for x in cells]
    return list(map(str, labels)) if any(map(is_code, labels)) else labels


def rises_from_the_start(cells: np.ndarray) -> bool:
    """Whether they rise from 0 or 1 in whole numbers, as ages such as 0, 5 and 10+ do."""
    x = np.array([readings(str(cell).rstrip("+")).get(".", np.nan) for cell in cells])
    return bool(x[0] in (0, 1) and (x % 1 == 0).all() and (np.diff(x) > 0).all())
