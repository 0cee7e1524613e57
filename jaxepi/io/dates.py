"""Dates as agencies write them.

Each notation gives a year and its finer parts, and pandas or epiweeks makes the date. A
time of day is dropped, and a week, month, quarter or year is dated by its first day.
"""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._numerics.names import one_of
from jaxepi.io.tables.cells import each, folded, numbers_in, words_of
from jaxepi.io.tables.log import Log
from jaxepi.io.tables.notations import is_date, parts_of

_KIND = r"(?:(?:iso|mmwr|cdc|epi\w*?|calendar|report\w*?|melde|kalender|berichts) ?)*"
# The names of columns that number such periods, from the finest.
UNITS = {
    unit: re.compile(rf"{_KIND}(?:year ?)?(?:{names})s?(?: ?(?:no|nr|num|number))?")
    for unit, names in {
        "day": "day|day of (?:month|year)|doy|tag|dia|día|jour|giorno|день|日",
        "week": "week|wk|woche|kw|semana|semaine|settimana|неделя|周|週",
        "month": "month|monat|mes|mês|mois|mese|месяц|月",
        "quarter": "quarter|quartal|qtr|trimestre",
        "year": "year|yr|jahr|ano|año|anno|année|annee|год|年",
    }.items()
}
_DIGITS = re.compile(r"(?P<y>[12]\d{3})(?:(?P<m>\d\d)(?P<d>\d\d)|(?P<n>\d\d))")
_SERIAL_ZERO = np.datetime64("1899-12-30")  # Of spreadsheets.


@dataclasses.dataclass(frozen=True)
class Calendar:
    """What the user said of the dates. See `read_counts`."""

    dayfirst: bool | None = None
    unit: str | None = None
    weeks: str | None = None
    century: int | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        if self.unit is not None:
            one_of("unit", self.unit, ("day", "week", "month", "year"))
        if self.weeks is not None:
            one_of("weeks", self.weeks, ("iso", "mmwr"))
        if self.century is not None and self.century not in range(1000, 3000, 100):
            raise ValueError(f"century is {self.century!r}. Pass one like 1900.")
        if self.date_format is not None and not re.search(
            "%[yYGFDxc]", self.date_format
        ):
            raise ValueError(
                f'date_format is "{self.date_format}". Give the dates a year.'
            )

    def marks(self, cells: np.ndarray) -> np.ndarray:
        """Which of the cells are dates, other than bare numbers."""
        if self.date_format is None:
            return each(is_date, cells)
        codes, distinct = pd.factorize(cells.ravel())
        return ~np.isnat(_formatted(distinct, self.date_format))[codes].reshape(
            cells.shape
        )


def is_year(x: Any) -> Any:
    return (x >= 1500) & (x < 2200)


def unit_named(name: str) -> str | None:
    """The finest that a column's name has, such as "week" in "year_week"."""
    words = [*words_of(name), " ".join(words_of(name))]
    return next((k for k, x in UNITS.items() if any(map(x.fullmatch, words))), None)


@dataclasses.dataclass(frozen=True)
class Written:
    """The dates of a table as they stand there, each distinct one once."""

    distinct: np.ndarray
    codes: np.ndarray
    name: str  # Of their column.
    rows: np.ndarray | None  # Of each date, unless they stand in one row.
    place: Any  # From a date's position to words.
    log: Log

    def at(self, i: int) -> str:
        return (
            f'{self.place(int((self.codes == i).argmax()))} holds "{self.distinct[i]}"'
        )

    def refuse(self, bad: np.ndarray) -> ValueError:
        rows = [] if self.rows is None else self.rows[bad[self.codes[: len(self.rows)]]]
        return self.log.ask(
            f"{self.at(int(bad.argmax()))}, which is no date, or not of the others' kind. "
            'Mend it, or pass date=, dayfirst= or a date_format= such as "%d-%m-%Y".',
            *[{"skip": list(rows)}] * (0 < len(rows) <= 10),
        )


def read_dates(
    cells: np.ndarray,
    name: str,
    rows: np.ndarray | None,
    place: Any,
    log: Log,
    calendar: Calendar,
) -> tuple[np.ndarray, str | None]:
    """As datetime64[D], or as integers if the cells only number the days; and their unit.

    That is the period that each names, or "decimal" for years that are left as floats.
    """
    codes, distinct = pd.factorize(cells)
    given = Written(np.asarray(distinct, object), codes, name, rows, place, log)
    numbers = numbers_in(given.distinct)
    if calendar.date_format is not None:
        dates, unit = _by_format(given, calendar.date_format)
    elif np.mean(abs(numbers) < (np.inf if calendar.unit == "day" else 20_000)) > 0.5:
        dates, unit = _of_numbers(given, numbers, calendar)
    else:
        dates, unit = _of_notations(given, numbers, calendar)
    return dates[codes], unit


def _formatted(cells: Any, form: str) -> np.ndarray:
    texts = [x if isinstance(x, datetime.date) else str(x) for x in cells]
    stamps: Any = pd.to_datetime(texts, format=form, errors="coerce")
    return np.asarray(stamps.tz_localize(None), "datetime64[D]")


def formats_for(cells: np.ndarray) -> list[dict[str, str]]:
    """Those that most of the cells have, among some that only the user can vouch for."""
    forms = ("%b-%y", "%b %y", "%y-%b", "%m/%y", "%Y.%m", "%d%m%Y", "%y%m%d")
    fitting = (x for x in forms if np.isnat(_formatted(cells[:200], x)).mean() < 0.5)
    return [{"date_format": x} for x in fitting]


def _by_format(given: Written, form: str) -> tuple[np.ndarray, str | None]:
    if np.isnat(dates := _formatted(given.distinct, form)).any():
        raise given.refuse(np.isnat(dates))
    units = {None: "%[djuwaAFDxc]", "month": "%[mbB]", "year": ""}
    return dates, next(unit for unit, sign in units.items() if re.search(sign, form))


def _of_numbers(
    given: Written, x: np.ndarray, calendar: Calendar
) -> tuple[np.ndarray, str | None]:
    if (bad := ~(abs(x) < 1e9)).any():
        raise given.refuse(bad)
    unit, whole = calendar.unit or unit_named(given.name), (x % 1 == 0).all()
    if is_year(x).mean() > 0.5 and unit in (None, "year"):
        if not is_year(x).all():
            raise given.refuse(~is_year(x))
        # Steps of 0.01 number the months or weeks of a year.
        steps = np.diff(np.sort(x)).round(6)
        if unit is None and (whole or (steps == 0.01).any()):
            raise given.log.ask(
                f"{given.at(0)}, which may be a year or the number of a day.",
                {"unit": "year"},
                {"unit": "day"} if whole else {"date_format": "%Y.%m"},
            )
        years = (x.astype(int) - 1970).astype("datetime64[Y]")
        return (years.astype("datetime64[D]"), "year") if whole else (x, "decimal")
    if calendar.unit in ("month", "year"):
        raise given.log.ask(
            f"{given.at(0)}, which names no {calendar.unit} of the calendar. Name the "
            "year's column too in date=, or leave out unit= to count in steps."
        )
    if not whole:
        i = int((x % 1 != 0).argmax())
        raise given.log.ask(
            f"{given.at(i)}. Number the days by whole numbers, or give their format.",
            *formats_for(given.distinct),
        )
    weekly = calendar.unit == "week"
    return x.astype(int) * (7 if weekly else 1), "week" if weekly else None


def _of_notations(
    given: Written, numbers: np.ndarray, calendar: Calendar
) -> tuple[np.ndarray, str | None]:
    def split(cell: Any) -> dict[str, Any]:
        digits = _DIGITS.fullmatch(folded(cell).removesuffix(".0"))
        return digits.groupdict() if digits else parts_of(cell) or {}

    fields = ["y", "m", "d", "a", "b", "s", "n", "w", "weekday", "q", "doy"]
    text: Any = pd.DataFrame(map(split, given.distinct), columns=pd.Index(fields))
    p: Any = text.drop(columns="s").astype(float)
    if (short := p["y"] < 100).any():
        p.loc[short, "y"] = _full_years(p["y"][short].to_numpy(), calendar)
    if p["n"].notna().any() and calendar.unit != "year":
        field = "w" if _month_or_week(given, p, calendar) == "week" else "m"
        p[field] = p[field].fillna(p["n"])
    serial = (numbers >= 20_000) & (numbers < 80_000)
    days = p[["d", "a", "weekday", "doy"]].notna().any(axis=1) | serial
    kinds = [days, *(p[field].notna() for field in "wqmn")]
    units = np.select(kinds, ["day", "week", "quarter", "month", "year"], "")
    unit = pd.Series(units[units != ""]).mode().get(0, "day")

    def dates(dayfirst: bool) -> np.ndarray:
        day, month = (p["a"], p["b"]) if dayfirst else (p["b"], p["a"])
        month = p["m"].fillna(month).fillna(3 * p["q"] - 2).fillna(1)
        x = _days(p["y"], month, p["d"].fillna(day).fillna(1))
        x += (p["doy"].fillna(1).to_numpy(int) - 1).astype("timedelta64[D]")
        x[serial] = _SERIAL_ZERO + numbers[serial].astype(int).astype("timedelta64[D]")
        x[p["w"].notna()] = weeks
        return np.where(units == unit, x, np.datetime64("NaT", "D"))

    weeks = _weeks(given, p[p["w"].notna()], calendar)
    orders = (True, False) if calendar.dayfirst is None else (calendar.dayfirst,)
    ways = [dates(order) for order in orders]
    whole = [way for way in ways if not np.isnat(way).any()]
    if not whole:
        raise given.refuse(min(map(np.isnat, ways), key=np.sum))
    if calendar.dayfirst is None and p["a"].notna().any():
        _check_order(given, whole, text)
    if short.any() and calendar.century is None:
        _warn_of_the_future(p["y"][short], given.log)
    if p["y"].min() > 2400:
        given.log.warn(
            f"{given.at(0)}. If its year is of another calendar, convert it."
        )
    return whole[0], None if unit == "day" else str(unit)


def _check_order(given: Written, ways: list[np.ndarray], text: Any) -> None:
    """Ask, unless the day, the month and the year can stand in one order only."""
    first = int(text["a"].notna().argmax())
    if (text["y"].str.len() == 2).all():
        a, b, y = (text[field].astype(float) for field in "aby")
        other = _days(2000 + a, b, y)
        if not np.isnat(other).any() and 20 * np.ptp(other) < np.ptp(ways[0]):
            raise given.log.ask(
                f"{given.at(first)}, whose year may come first or last.",
                {"date_format": text["s"][0].join(["%y", "%m", "%d"])},
                {"dayfirst": True},
                {"dayfirst": False},
            )
    # Nobody puts the month first between dots.
    differ = np.flatnonzero(ways[0] != ways[-1])
    if len(differ) and not re.match(r"\d+\.", str(given.distinct[i := differ[0]])):
        raise given.log.ask(
            f"{given.at(i)}, which may be {ways[0][i]} or {ways[1][i]}, and no other date "
            "tells.",
            {"dayfirst": True},
            {"dayfirst": False},
        )
    given.log.note(f"{given.at(first)}, which is {ways[0][first]}.")


def _days(year: Any, month: Any, day: Any) -> np.ndarray:
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    return np.array(pd.to_datetime(parts, errors="coerce"), "datetime64[D]")


def _full_years(years: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Two digits run on without a jump, and end from 1969 to 2068 as in POSIX."""
    seen = np.unique(years)
    first = seen[np.diff(seen, prepend=seen[-1] - 100).argmax()]
    years = first + (years - first) % 100
    if calendar.century is not None:
        return years + calendar.century
    return years + (years.max() - 69) % 100 + 1969 - years.max()


def _warn_of_the_future(years: Any, log: Log) -> None:
    if years.max() > datetime.date.today().year + 1:
        century = int(years.min() // 100 * 100)
        log.warn(
            f"Years of two digits are taken for {years.min():.0f} and on, so that the "
            f"dates lie in the future. Pass century={century - 100} or century={century}."
        )


def _month_or_week(given: Written, p: Any, calendar: Calendar) -> str:
    """For 2020-11 and 202011."""
    unit, i = calendar.unit or unit_named(given.name), int(p["n"].notna().argmax())
    if unit in ("week", "month"):
        return unit
    if (p["n"] == (p["y"] + 1) % 100).all():
        raise given.log.ask(
            f"{given.at(i)}, which may be a season, to date by its first year.",
            {"unit": "year"},
        )
    if (p["n"] > 12).sum() > 1:
        return "week"
    if "-" in str(given.distinct[i]) or p["y"].nunique() > 1:
        return "month"  # As in ISO 8601; and weeks would have skipped 13 to 52.
    raise given.log.ask(
        f"{given.at(i)}, which may be a month or a week.",
        {"unit": "month"},
        {"unit": "week"},
    )


def _weeks(given: Written, p: Any, calendar: Calendar) -> np.ndarray:
    """ISO weeks start on Monday, and MMWR weeks on Sunday. Some years they differ by 6."""
    import epiweeks

    def starts(system: str) -> np.ndarray:
        def start(year: int, week: int, day: int) -> Any:
            try:
                found = epiweeks.Week(year, week, "iso" if system == "iso" else "cdc")
            except ValueError:
                return None
            return found.startdate() + datetime.timedelta(day - 1)

        rows = p[["y", "w", "weekday"]].fillna(1).to_numpy(int).tolist()
        return np.array([start(*row) for row in rows], "datetime64[D]")

    if not len(p):
        return np.array([], "datetime64[D]")
    name, first = "".join(words_of(given.name)), str(given.distinct[p.index[0]])
    ways = {system: starts(system) for system in ("iso", "mmwr")}
    fitting = [system for system, x in ways.items() if not np.isnat(x).any()]
    if calendar.weeks or re.search("mmwr|cdc", name):
        system = calendar.weeks or "mmwr"
    elif re.search(r"^iso|iso(week|year|$)|woche|kw", name):
        system = "iso"
    elif len(fitting) < 2:  # Only one has that week 53.
        system = (fitting or ["iso"])[0]
    elif re.match(r"(?i)\d+[- _]?k?w\d", first):
        system = "iso"
        if "epi" in name:
            given.log.warn(
                f"{given.at(p.index[0])}, which is taken for an ISO week, though its "
                'column may mean MMWR weeks. Pass weeks="iso" or weeks="mmwr".'
            )
    elif name == "epiweek" and first.isdigit():  # As Delphi's Epidata has them.
        system = "mmwr"
    elif name == "yearweek" and re.fullmatch(r"\d{4}-\d\d", first):  # As the ECDC has.
        system = "iso"
    else:
        raise given.log.ask(
            f"{given.at(p.index[0])}, which starts on {ways['iso'][0]} as an ISO week, and "
            f"on {ways['mmwr'][0]} as an MMWR week.",
            {"weeks": "iso"},
            {"weeks": "mmwr"},
        )
    given.log.note(f"The weeks are {system.upper()} weeks.")
    return ways[system]
