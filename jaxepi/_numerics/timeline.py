"""Series with a row for each time, and what their index says about those times.

Rows are never sorted here. A prediction or a per-time parameter is a plain array, which
may follow either the rows or their dates, so a series out of order has two readings.
"""

import datetime
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.arrays import as_float, library_for, on_host
from jaxepi._numerics.labels import from_xarray, listed

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d)?)?)?")
_UNEVEN = 1.15  # Months count as equal, and so do the days on which the clocks change.


def dates_of(x: object) -> np.ndarray | None:
    """Return the dates of the rows of a Series, a table or a `CountSeries`, if any.

    They may be timestamps, periods, Python's dates or ISO text. A time zone is dropped,
    so that each date stays the local one.
    """
    table = from_xarray(x)
    index = table.axes[0] if hasattr(table, "axes") else None
    index = table.bounds[1:] if index is None and hasattr(table, "bounds") else index
    if index is None or not len(index):
        return None
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None):
        index = index.tz_localize(None)
    if index.dtype.kind == "M":
        return np.asarray(index, "datetime64[s]")
    if all(isinstance(y, datetime.date) or _ISO_DATE.fullmatch(str(y)) for y in index):
        try:
            return np.array([str(y)[:19] for y in index], "datetime64[s]")
        except ValueError:  # Such as the season "2023-24".
            return None
    return None


def numbers_of(x: object) -> np.ndarray | None:
    """Return the numbers that index the rows, if any. They may be days, or mere ids."""
    index = table.axes[0] if hasattr(table := from_xarray(x), "axes") else None
    return (
        np.asarray(index) if index is not None and index.dtype.kind in "iufm" else None
    )


def require_in_time(x: object, name: str) -> None:
    """Refuse rows whose dates, or whose numbers, are not in rising order."""
    if (dates := dates_of(x)) is not None and (back := dates[1:] < dates[:-1]).any():
        raise ValueError(
            f"The dates of {name} go back at {_day(dates[1:][back][0])}. Sort it by date, "
            "or pass a plain array to keep its order."
        )
    if (index := numbers_of(x)) is not None and (index[1:] < index[:-1]).any():
        raise ValueError(
            f"{name} is not in the order of its index. Sort it by sort_index(), or pass a "
            "plain array to keep its order."
        )


def in_time(x: object, name: str) -> Array:
    """Return the numbers of a series whose rows will be paired with a plain array's."""
    require_in_time(x, name)
    _refuse_names(x, name)
    return as_float(x, name)


def _refuse_names(x: object, name: str) -> None:
    """Refuse an index that does not show the order of its times, such as "3/1/24"."""
    if not hasattr(table := from_xarray(x), "axes"):
        return
    if dates_of(table) is not None or numbers_of(table) is not None:
        return
    labels = table.axes[0].tolist()
    # Text that starts with the year, such as "2024-W05", sorts as its time does.
    by_year = all(re.match(r"\d{4}", str(y)) for y in labels)
    if not (by_year and table.axes[0].is_monotonic_increasing):
        raise ValueError(
            f"The rows of {name} have {listed(labels)}, which match nothing. Parse and "
            "sort them if they are dates. Otherwise give a series for each label, or a "
            "plain array in the right order."
        )


def shared_dates(series: Iterable[object], name: str) -> np.ndarray | None:
    """Return the dates of the first dated series. Others as long must have the same."""
    dated = [x for x in map(dates_of, series) if x is not None]
    for i, one in enumerate(dated):
        for other in (x for x in dated[:i] if x.shape == one.shape):
            if (odd := one != other).any():
                raise ValueError(
                    f"{name} has one series with the date {_day(other[odd][0])} in the "
                    f"row where another has {_day(one[odd][0])}. Put them in one "
                    "DataFrame, with NaN where one has no count; or pass plain arrays, "
                    "if each has its own times."
                )
    return dated[0] if dated else None


def in_proportion(times: np.ndarray, gaps: ArrayLike = 1.0) -> np.ndarray:
    """Whether each time after the first follows the one before in proportion to `gaps`."""
    ratios = np.diff(times).astype(float) / gaps
    least = library_for(ratios).min(ratios, where=ratios > 0, initial=np.inf)
    return (ratios > 0) & (ratios <= _UNEVEN * least)


def require_even_dates(x: object, name: str) -> None:
    """Refuse rows whose dates, or whose numbers, do not rise evenly."""
    _refuse_names(x, name)
    if (index := numbers_of(x)) is not None and not (
        even := in_proportion(index)
    ).all():
        raise ValueError(
            f"The index of {name} skips or goes back at {index[1:][~even][0]}. Sort it, "
            "and give each missing time a row of NaN; or pass a plain array."
        )
    if (dates := dates_of(x)) is not None and not (even := in_proportion(dates)).all():
        raise ValueError(
            f"The dates of {name} skip or go back at {_day(dates[1:][~even][0])}. Sort "
            'them, and give each missing one a row of NaN, as asfreq("D") does for days.'
        )


def by_lag(chances: object, name: str) -> object:
    """Return a Series indexed by lag as the chances of 0, 1, 2 and so on."""
    if not hasattr(series := from_xarray(chances), "axes") or series.ndim != 1:
        return chances
    lags = np.asarray(series.axes[0])
    if lags.dtype.kind not in "iuf" or not ((lags >= 0) & (lags % 1 == 0)).all():
        raise ValueError(
            f"{name} has {listed(lags.tolist())}. Index it by whole numbers of "
            "intervals, or pass a plain array that starts at 0."
        )
    return np.bincount(lags.astype(int), on_host(series, name))


def _day(date: np.datetime64) -> str:
    return str(date).removesuffix("T00:00:00")
