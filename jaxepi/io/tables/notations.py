"""The ways to write a date in one cell, each taken apart into a year and finer parts."""

import datetime
import re
from typing import Any

import pandas as pd

from jaxepi.io.tables.cells import folded

_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre "
    "diciembre",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro "
    "dezembro",
)
_MONTHS = {
    name[:length]: str(month)
    for names in _NAMES
    for month, name in enumerate(names.split(), 1)
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_PIECES = {
    "Y": r"(?P<y>[12]\d{3})",
    "YY": r"(?P<y>\d{4}|\d\d)",
    "M": rf"(?P<m>{'|'.join(_MONTHS)})\.?",
    "D": r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?",
    "T": r"(?:[t ,]+\d{1,2}:\d\d.*)?",
    "W": r"(?:k?w|ew|wk|week) ?(?P<w>\d\d?)",
}
# `a` and `b` are a day and a month in either order, and `n` is a month or a week.
_NOTATIONS = [
    re.compile(re.sub(r"<([A-Z]+)>", lambda m: _PIECES[m[1]], form))
    for form in (
        r"x?(?P<y>\d{4})[-/._] ?(?P<m>\d\d?)[-/._] ?(?P<d>\d\d?)\.?<T>",
        r"x?(?P<a>\d\d?)(?P<s>[-/.]) ?(?P<b>\d\d?)(?P=s) ?<YY><T>",
        r"<Y>[年년] ?(?P<m>\d\d?)[月월](?: ?(?P<d>\d\d?)[日일]<T>)?",
        r"(?:[^\W\d]+\.?,? )?<D>[ /-]?<M>,?[ /-]?<YY><T>",
        r"(?:[^\W\d]+\.?,? )?<M>[ -]<D>,?[ -]<YY><T>",
        r"<Y>[ /-]<M>(?:[ /-]<D><T>)?",
        r"<M>,?[ /-]<Y>",
        r"<Y>[- _/]?<W>(?:-(?P<weekday>[1-7]))?",
        r"<W>[- _/]<Y>",
        r"<Y>[- _]?m(?P<m>\d\d?)",
        r"<Y>[- _]?q(?P<q>[1-4])",
        r"q(?P<q>[1-4])[- _/]<Y>",
        r"<Y>-d(?P<doy>\d{1,3})",
        r"(?P<y>1[5-9]\d\d|2[01]\d\d)[-/_](?P<n>\d\d?)",
        r"(?P<n>\d\d?)[-/](?P<y>1[5-9]\d\d|2[01]\d\d)",
    )
]


def parts_of(cell: Any) -> dict[str, str] | None:
    """Those that the notations name, or None if the cell is no date."""
    if isinstance(cell, datetime.date):
        return {"y": str(cell.year), "m": str(cell.month), "d": str(cell.day)}
    if isinstance(cell, pd.Period):
        whole = cell.freqstr.startswith(("M", "Q-DEC"))
        return parts_of(str(cell) if whole else cell.start_time)
    if not isinstance(cell, str) or len(cell) < 6 or cell.isdigit():
        return None
    text = folded(cell)
    match = next(filter(None, (x.fullmatch(text) for x in _NOTATIONS)), None)
    return match and {k: _MONTHS.get(x, x) for k, x in match.groupdict().items() if x}


def is_month(cell: Any) -> bool:
    return folded(cell).rstrip(".") in _MONTHS


def is_date(cell: Any) -> bool:
    return parts_of(cell) is not None


def is_day(cell: Any) -> bool:
    """Whether it names a day or a week, as against a month or what may be one."""
    return bool({"d", "a", "w", "doy"} & set(parts_of(cell) or ()))
