"""Dates as agencies write them. A time of day is dropped, and a week is its Monday."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.io.cells import folded, readings

_TIME = r"(?:[t ,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)" + _TIME)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)" + _TIME)
_WEEK = re.compile(r"(\d{4})[- _]?k?w(\d\d?)(?:-([1-7]))?")
_MONTHS = [
    "jan",
    "feb",
    "mar",
    "apr",
    "may",
    "jun",
    "jul",
    "aug",
    "sep",
    "oct",
    "nov",
    "dec",
]
_MONTH = rf"(?P<m>{'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED = [
    re.compile(rf"(?:[a-z]+,? )?{middle},?[ -](?P<y>\d{{4}}|\d\d){_TIME}")
    for middle in (rf"(?P<d>\d\d?)\.?[ -]{_MONTH}", rf"{_MONTH}[ -](?P<d>\d\d?)")
]
_SERIAL_ZERO = datetime.date(1899, 12, 30)  # Of spreadsheets.


def is_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | pd.Period)
    text = folded(cell)
    return any(p.fullmatch(text) for p in (_YEAR_FIRST, _YEAR_LAST, _WEEK, *_NAMED))


def is_week(cell: Any) -> bool:
    return bool((match := _WEEK.fullmatch(folded(cell))) and not match[3])


def read_dates(
    cells: np.ndarray, where: Callable[[int], str], dayfirst: bool | None
) -> np.ndarray:
    """As datetime64[D]; or as integers, if the cells only number the days."""
    codes, distinct = pd.factorize(cells)

    def at(i: int) -> str:
        return f'{where(int((codes == i).argmax()))} holds "{distinct[i]}"'

    numbers = np.array([readings(x).get(".", np.nan) for x in distinct])
    if (abs(numbers) < 20_000).all():
        if (odd := np.flatnonzero(numbers % 1)).size:
            raise ValueError(f"{at(odd[0])}. Number the days by whole numbers.")
        return numbers.astype(int)[codes]
    orders = (True, False) if dayfirst is None else (dayfirst,)
    ways = [[_date(x, order) for x in distinct] for order in orders]
    whole = [way for way in ways if None not in way]
    if not whole:
        i = min(ways, key=lambda way: way.count(None)).index(None)
        raise ValueError(
            f"{at(i)}, which is no date, or not in the order of the others. Mend it, or "
            "pass date= or dayfirst=."
        )
    # Nobody puts the month first between dots.
    differ = [
        i for i, (a, b) in enumerate(zip(whole[0], whole[-1], strict=True)) if a != b
    ]
    if differ and not re.match(r"\d+\.", str(distinct[differ[0]])):
        i = differ[0]
        raise ValueError(
            f"{at(i)}, which may be {whole[0][i]} or {whole[1][i]}, and no other date "
            "tells. Pass dayfirst=True or dayfirst=False."
        )
    return np.array(whole[0], "datetime64[D]")[codes]


def _date(cell: Any, dayfirst: bool) -> datetime.date | None:
    if isinstance(cell, pd.Period):
        cell = cell.start_time
    if isinstance(cell, datetime.date):
        return datetime.date(cell.year, cell.month, cell.day)
    text = folded(cell)
    try:
        if m := _YEAR_FIRST.fullmatch(text) or re.fullmatch(
            r"(\d{4})(\d\d)(\d\d)", text
        ):
            return datetime.date(*map(int, m.groups()))
        if m := _YEAR_LAST.fullmatch(text):
            day, month = (m[1], m[3]) if dayfirst else (m[3], m[1])
            return datetime.date(_year(m[4]), int(month), int(day))
        if m := _WEEK.fullmatch(text):
            return datetime.date.fromisocalendar(int(m[1]), int(m[2]), int(m[3] or 1))
        if m := _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text):
            return datetime.date(_year(m["y"]), _MONTHS.index(m["m"]) + 1, int(m["d"]))
    except ValueError:
        return None
    serial = readings(cell).get(".", 0)
    return (
        _SERIAL_ZERO + datetime.timedelta(int(serial))
        if 20_000 <= serial < 80_000
        else None
    )


def _year(text: str) -> int:
    """Two digits are read as POSIX does: from 1969 to 2068."""
    return int(text) if len(text) == 4 else (int(text) - 69) % 100 + 1969
