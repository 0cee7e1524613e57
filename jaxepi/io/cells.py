"""What a single cell holds: nothing, a number, a date or a name.

A cell is a string, or a number or date that a workbook or DataFrame has typed already.
"""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_MISSING = {
    "",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "..",
    "...",
    ":",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
}
_MISSING |= {"nan", "null", "none", "<na>"}


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|\d+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def each(fn: Callable[[Any], Any], cells: np.ndarray, dtype: Any = bool) -> np.ndarray:
    """`fn` of every cell, worked out once for each distinct one."""
    codes, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
    values = np.empty(len(distinct), dtype)
    values[:] = [fn(x) for x in distinct]
    return values[codes].reshape(cells.shape)


def clean(cell: Any) -> Any:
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


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and folded(cell) in _MISSING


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
