"""Counts on an even grid of dates."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxepi._numerics.text import table

CORRECTIONS = {
    "earlier": "taken from the latest counts before it, which keeps the total",
    "zero": "set to 0",
    "missing": "marked as missing",
    "keep": "kept",
}
MOST_INTERVALS = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class CountSeries:
    """Counts from `read_counts`. Pass it as `observed`, and its `ts` to `simulate`.

    Attributes:
        values: for each date; NaN where missing. They match `run.flow(...)`, or
            `run["I"][1:]`. Shape (dates,).
        dates: evenly spaced, as datetime64[D]; or integers if the file numbers its days.
        cumulative: the running total at each date, as in the file if it gave that.
        corrections: the date and size of each downward correction.
        every: the days between two dates.
    """

    values: np.ndarray
    dates: np.ndarray
    cumulative: np.ndarray
    corrections: dict[Any, float]
    every: int

    @property
    def ts(self) -> np.ndarray:
        """In days from 0. The value for `dates[i]` belongs to `ts[i + 1]`."""
        return self.every * np.arange(len(self) + 1)

    @property
    def origin(self) -> Any:
        """The date at t = 0, one interval before the first."""
        return _later(self.dates[0], -self.every)

    def between(self, first: Any = None, last: Any = None) -> "CountSeries":
        """The part from one date to another, both included, such as "2020-04-02"."""
        ends = [
            self.dates[0] if first is None else first,
            self.dates[-1] if last is None else last,
        ]
        low, high = np.array(ends, self.dates.dtype)
        if not (kept := (self.dates >= low) & (self.dates <= high)).any():
            raise ValueError(
                f"No date is between {low} and {high}. Choose from {self.dates[0]} to "
                f"{self.dates[-1]}."
            )
        made = {k: x for k, x in self.corrections.items() if low <= k <= high}
        return CountSeries(
            self.values[kept], self.dates[kept], self.cumulative[kept], made, self.every
        )

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        head = (
            f"CountSeries: {len(self):,} dates, {np.isnan(self.values).sum():,} missing, "
            f"{len(self.corrections)} corrections, a sum of {np.nansum(self.values):,.10g}"
        )
        return f"{head}\n{table(list(zip(map(str, self.dates), self.values, strict=True)))}"


def _later(date: Any, days: Any) -> Any:
    """For a date or a day's number. NumPy is ceasing to add bare integers to dates."""
    return date + np.asarray(days, "timedelta64[D]" if date.dtype.kind == "M" else int)


def on_a_grid(
    dates: np.ndarray,
    values: np.ndarray,
    every: int,
    cumulative: bool,
    rule: str | None,
) -> CountSeries:
    """From distinct dates in order."""
    slots = (dates - dates[0]).astype(int) // every
    if slots[-1] >= MOST_INTERVALS:
        raise ValueError(
            f"The dates run from {dates[0]} to {dates[-1]}, above the limit of "
            f"{MOST_INTERVALS:,} intervals. Mend the one that is mistyped."
        )
    given = np.full(slots[-1] + 1, np.nan)
    given[slots] = values
    dates = _later(dates[0], every * np.arange(len(given)))
    known = np.flatnonzero(~np.isnan(given))
    totals = given[known] if cumulative else given[known].cumsum()
    new = np.diff(totals, prepend=0) if cumulative else given[known]
    made = dict(zip(dates[known[new < 0]], new[new < 0].tolist(), strict=True))
    if made and rule is None:
        first = next(iter(made))
        warnings.warn(
            f"{len(made)} counts are downward corrections, the first {made[first]:g} on "
            f"{first}. Each is {CORRECTIONS['earlier']}. "
            "Pass corrections= to choose a rule.",
            stacklevel=3,
        )
    if made and rule in (None, "earlier"):
        lowest = np.maximum(np.minimum.accumulate(totals[::-1])[::-1], 0)
        new = np.diff(lowest, prepend=0)
    elif rule != "keep":
        new = np.where(new < 0, 0 if rule == "zero" else np.nan, new)
    if cumulative:
        # The rise over a gap, or up to the first date, belongs to no one interval.
        new = np.where((np.diff(known, prepend=-2) > 1) & (totals != 0), np.nan, new)
    values, running = np.full((2, len(given)), np.nan)
    values[known], running[known] = new, totals
    return CountSeries(values, dates, running, made, every)
