"""The interval that each count covers."""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.io.tables.log import Log

MOST_INTERVALS = 100_000
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_MONTH = 365.2425 / 12


class Intervals(NamedTuple):
    """Intervals that follow each other, and the one that each of some dates is in."""

    bounds: np.ndarray  # The day before the first, and the last day of each.
    dates: np.ndarray  # By which each goes.
    slots: np.ndarray


def later(date: Any, days: Any) -> Any:
    """For a date or a day's number. NumPy is ceasing to add bare integers to dates."""
    return date + np.asarray(days, "timedelta64[D]" if date.dtype.kind == "M" else int)


def intervals(
    dates: np.ndarray, unit: str | None, every: int | str | None, others: Any, log: Log
) -> Intervals:
    """For distinct dates in order, which name a `unit` each if they have one.

    `others` are all the file's dates. A date that is absent from an even series is a gap.
    """
    gaps = np.diff(dates).astype(int)
    if every == "report":
        return since_the_last(dates, unit)
    if every in MONTHS_IN or (every is None and unit in MONTHS_IN):
        found = calendar_periods(dates, str(every or unit), log)
        for i in np.flatnonzero(np.diff(found.slots) == 0):
            raise log.ask(
                f"{dates[i]} and {dates[i + 1]} are in one {every}.", {"every": None}
            )
        return found
    if every is not None:
        return _even(dates, int(every), log)
    if unit == "week":
        return _even(dates, 7, log)
    if not len(gaps):
        return _even(dates, _common_step(others), log)
    if found := _whole_months(dates):
        return found
    step, usual = _common_step(dates), np.median(gaps)
    # Some gap must show the step. A week, or a day among a few dates, goes without saying.
    shown = (gaps == step).any() or step == 7 or (step == 1 and len(gaps) < 3)
    if step != 7 and len(gaps) < 5:  # The other regions' dates may be closer.
        step = _common_step(others)
    if shown and (step >= 6 or usual < 6):
        return _even(dates, step, log)
    # Reports that a holiday moves by a day, and those of the 15th of each month.
    times = np.maximum(np.round(gaps / usual), 1)
    near = abs(gaps - times * usual) <= max(1, usual / 10)
    if usual >= 6 and near.all() and (times > 1).mean() <= 0.2:
        slots = np.cumsum([0, *times]).astype(int)
        days = np.interp(np.arange(slots[-1] + 1), slots, np.cumsum([0, *gaps]))
        return since_the_last(later(dates[0], days.round()))._replace(slots=slots)
    raise log.ask(
        f"The dates are {gaps.min()} to {gaps.max()} days apart, as from "
        f"{dates[gaps.argmax()]} to {dates[gaps.argmax() + 1]}. Say whether a count covers "
        "the time since the report before it, or a fixed number of days, or is a total.",
        {"every": "report"},
        {"every": step},
        {"cumulative": True},
    )


def since_the_last(dates: np.ndarray, unit: str | None = None) -> Intervals:
    """Each interval starts where the last one ends. The first has the usual length."""
    ends, first = dates, np.median(np.diff(dates).astype(int)) if len(dates) > 1 else 1
    start = later(dates[0], -7 if unit == "week" else -round(first))
    if unit in MONTHS_IN:
        months = dates.astype("datetime64[M]") + np.timedelta64(MONTHS_IN[unit], "M")
        start, ends = later(dates[0], -1), later(months.astype(dates.dtype), -1)
    return Intervals(np.append(start, ends), dates, np.arange(len(dates)))


def until_the_next(dates: np.ndarray) -> np.ndarray:
    """The bounds of intervals that start on their dates. The last is as the one before."""
    return later(np.append(dates, dates[-1] + (dates[-1] - dates[-2])), -1)


def calendar_periods(dates: np.ndarray, unit: str, log: Log) -> Intervals:
    """The months, quarters or years in which the dates lie."""
    if dates.dtype.kind != "M":
        raise log.ask(f'every is "{unit}", but the days are numbered. Give it in days.')
    months = dates.astype("datetime64[M]").astype(int)
    return _of_months(months - months % MONTHS_IN[unit], MONTHS_IN[unit])


def of_decimal_years(x: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Dates for years such as 1950.019, less the jitter that their rounding gave them."""
    distinct, codes = np.unique(x, return_inverse=True)
    gaps = np.diff(distinct)
    times = np.round(gaps / np.median(gaps)) if len(gaps) else gaps
    slots = np.cumsum([0, *times])
    years = (np.floor(distinct) - 1970).astype(int).astype("datetime64[Y]")
    first = years.astype("datetime64[D]").astype(int)
    after = (years + np.timedelta64(1, "Y")).astype("datetime64[D]").astype(int)
    days = first + distinct % 1 * (after - first)
    if len(gaps) and times.all():
        fitted = np.polyfit(slots, days, 1)[0]
        for unit, size in (("month", 1), ("quarter", 3)):
            months = size * np.floor((distinct - 1970) * 12 / size + 0.1).astype(int)
            near = abs(fitted / (size * _MONTH) - 1) < 0.03
            if near and (np.diff(months) == size * times).all():
                return months.astype("datetime64[M]").astype("datetime64[D]")[
                    codes
                ], unit
        for step in (round(fitted), fitted):
            start = np.mean(days - step * slots)
            if abs(start + step * slots - days).max() < min(2.5, step / 3):
                days = round(start) + np.round(step * slots)
                break
    return days.round().astype(int).astype("datetime64[D]")[codes], None


def warn_of_strays(dates: np.ndarray, rows: np.ndarray, log: Log) -> None:
    """A mistyped year leaves one date far from all the others."""
    distinct = np.unique(dates)
    gaps = np.diff(distinct).astype(int)
    for end, gap, rest in ((0, gaps[:1], gaps[1:]), (-1, gaps[-1:], gaps[:-1])):
        if len(rest) and gap[0] > max(60, 10 * np.quantile(rest, 0.99, method="lower")):
            stray = np.unique(rows[dates == distinct[end]]).tolist()
            log.warn(
                f"{distinct[end]} in row {stray[0]} lies {gap[0]:,} days from the nearest "
                f"date. If it is mistyped, mend it or pass skip={stray[:10]}."
            )


def _even(dates: np.ndarray, step: int, log: Log) -> Intervals:
    slots, rest = np.divmod((dates - dates[0]).astype(int), step)
    for i in np.flatnonzero(rest):
        raise log.ask(
            f"{dates[i]} is {(dates[i] - dates[i - 1]).astype(int)} days after the date "
            f"before it, which is no multiple of {step}.",
            {"every": "report"},
            {"every": 1},
        )
    return Intervals(*even_bounds(dates[0], dates[-1], step), slots)


def even_bounds(first: Any, last: Any, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounds and dates of intervals that end on `first`, and reach `last`."""
    count = -(-(last - first).astype(int) // step) + 1
    if count > MOST_INTERVALS:
        raise ValueError(
            f"The dates run from {first} to {last}, above the limit of "
            f"{MOST_INTERVALS:,} intervals. Mend the one that is mistyped."
        )
    bounds = later(first, step * np.arange(-1, count))
    return bounds, bounds[1:]


def _common_step(dates: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(np.unique(dates)).astype(int), initial=0)) or 1


def _whole_months(dates: np.ndarray) -> Intervals | None:
    """Months, or runs of them, if every date starts one or every date ends one."""
    for shift in (0, 1) if dates.dtype.kind == "M" else ():
        months = (days := later(dates, shift)).astype("datetime64[M]")
        if (months == days).all():
            size = int(np.gcd.reduce(np.diff(months).astype(int)))
            found = _of_months(months.astype(int) - shift * size, size)
            return found._replace(dates=found.bounds[1:]) if shift else found
    return None


def _of_months(first: np.ndarray, size: int) -> Intervals:
    """From the first month of each period, counted from 1970."""
    starts = np.arange(first[0], first[-1] + size + 1, size).astype("datetime64[M]")
    starts = starts.astype("datetime64[D]")
    return Intervals(later(starts, -1), starts[:-1], (first - first[0]) // size)


def warn_of_gaps(covered: Intervals, values: np.ndarray, unit: Any, log: Log) -> None:
    """Gaps are taken as missing. Some patterns suggest that the next count covers them."""
    known = ~np.isnan(values)
    gaps, values = np.diff(covered.slots[known]), values[known]
    after = np.flatnonzero(gaps[:-1] > 1) + 1
    bundled = values[after] > values[after - 1] + values[after + 1]  # As on Mondays.
    in_a_row = (gaps[2:] > 1) & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2])
    mostly = (
        unit is None and 2 * (np.diff(covered.slots) > 1).sum() > len(covered.slots) - 1
    )
    if mostly or in_a_row.any() or (len(after) > 2 and bundled.mean() > 0.7):
        log.warn(
            "The gaps between the counts are taken as missing, but their pattern suggests "
            'that the next count may cover them. Pass every="report" if it does, or else '
            "every= what each count covers."
        )


def new_start(dates: np.ndarray) -> int | None:
    """Where rows in order go back, as weeks 52 and 1 do with no year, or with one year."""
    steps = np.diff(dates).astype(int)
    if len(steps) < 3 or (steps > 0).mean() < 0.6 or len(np.unique(dates)) < len(dates):
        return None
    if dates.dtype.kind == "M":
        in_order = (
            (steps > 0) & (steps <= min(31, 1.2 * steps[steps > 0].min()))
        ).mean() > 0.6
        back = in_order & (steps <= -334) & (steps >= -365)
    else:
        back = (
            (steps < 0)
            & ((steps < 0).sum() == 1)
            & (dates[0] - dates[-1] > 2 * steps.max())
        )
    return int(back.argmax()) + 1 if back.any() else None
