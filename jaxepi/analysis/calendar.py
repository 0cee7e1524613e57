"""A run's times, for tables and plots."""

import datetime
import re
from typing import Any

import numpy as np

from jaxepi.simulation.result import Run


def shared_times(run: Run, origin: Any = None) -> np.ndarray:
    """`ts`, which `vmap` repeats for each trial; or days after a date or a day's number."""
    every = np.asarray(run.ts).reshape(-1, run.ts.shape[-1])
    if (every != every[0]).any():
        raise ValueError("The trials differ in ts. Take them one by one.")
    if origin is None:
        return every[0]
    ts = every[0].astype(float)
    if isinstance(origin, int | float | np.integer | np.floating):
        return origin + ts
    try:
        # NumPy would read "20250104" as a year, and turn a local time into UTC.
        date = origin
        if isinstance(date, str) and not re.fullmatch(r"\d{4}(-\d\d)?", date):
            date = datetime.datetime.fromisoformat(date)
        if isinstance(date, datetime.datetime):
            date = date.replace(tzinfo=None)
        first = np.datetime64(date, "s")
    except ValueError as error:
        message = f'origin is {origin!r}. Pass a date such as "2020-03-31".'
        raise ValueError(message) from error
    return first + np.round(ts * 86_400).astype("timedelta64[s]")
