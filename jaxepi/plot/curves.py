"""Counts and flows over time."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._numerics.timeline import dates_of, require_in_time
from jaxepi.analysis.calendar import shared_times
from jaxepi.plot.style import axes, colours, date_axis, legend_above, literal
from jaxepi.simulation.result import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Series = str | tuple[Any, Any]  # A state, or the two ends of a flow.


def trajectories(
    run: Run,
    series: str | Sequence[Series] | None = None,
    *,
    observed: Mapping[Any, Any] | None = None,
    bands: Sequence[float] = (0.5, 0.9),
    origin: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a run; or, for many trials, their median and central bands.

    Args:
        run: from `simulate`. Trials that failed are left out.
        series: a state, or a list of states, switches, drifts and (source, target)
            flows. By default all the states. A flow is drawn at the end of each interval,
            and a drift that differs by group has a line for each.
        observed: data to mark, as a dict from a series to its values at `run.ts` or at
            `run.ts[1:]`, or to a `CountSeries`. On an axis of dates, a dated Series is
            drawn at its own. NaN means missing.
        bands: the share of trials that each band holds.
        origin: the date at t = 0, for dates on the axis. By default, that of the data.
        ax: where to draw; by default a new figure.

    Examples:
        >>> run = je.simulate(je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60])
        >>> ax = je.plot.trajectories(run, "I", observed={"I": [280, 35]})
        >>> [line.get_label() for line in ax.lines]
        ['I', 'I: observed']
    """
    _check_bands(bands)
    ok = np.asarray(run.ok).ravel()
    if not ok.any():
        raise ValueError("Every trial failed. Simulate with throw=True to see why.")
    observed = observed or {}
    counts = {k: x for k, x in observed.items() if hasattr(x, "origin")}
    if origin is None and counts:
        origin = next(iter(counts.values())).origin
    ts = shared_times(run, origin)
    dated = {k: x.bounds[1:] for k, x in counts.items()}
    for name, x in observed.items():
        if name not in dated and ts.dtype.kind == "M" and dates_of(x) is not None:
            dated[name] = dates_of(x)
        elif name not in dated:
            require_in_time(x, f"observed[{name!r}]")
    chosen = [series] if isinstance(series, str) else series or run.states
    curves = {name: _values(run, name)[ok] for name in chosen}
    points = {
        name: np.ma.filled(np.ma.asarray(x, float), np.nan)
        for name, x in observed.items()
    }
    for name, values in points.items():
        _values(run, name)
        if name not in dated and values.shape not in (ts.shape, ts[1:].shape):
            raise ValueError(
                f"observed[{name!r}] has shape {values.shape}. Give a value for each of "
                f"the {len(ts)} times, or for all but the first."
            )

    named = [name for name in (*curves, *points) if isinstance(name, str)]
    ax, palette = axes(ax), colours([*dict.fromkeys([*run.states, *named])])

    def look(name: Series) -> tuple[str, str]:
        if isinstance(name, str):
            return literal(name), palette[name]
        ends = " → ".join(state or "outside" for state in name)
        return literal(ends), palette[name[1] or name[0]]

    for name, values in curves.items():
        (label, colour), t = look(name), ts[len(ts) - values.shape[1] :]
        style = "-" if isinstance(name, str) else "--"
        for i, one in enumerate(np.moveaxis(values, -1, 0)):
            if len(one) > 1:
                shares = _shade(ax, t, one, bands, colour)
                label += f": median, {shares} of trials" if bands else ": median"
            ax.plot(
                t,
                np.median(one, axis=0),
                style,
                color=colour,
                label=None if i else label,
            )
    for name, values in points.items():
        (label, colour), t = look(name), ts[len(ts) - len(values) :]
        ax.plot(
            dated.get(name, t),
            values,
            "o",
            color=colour,
            mec="black" if len(values) < 100 else "none",
            alpha=1 if len(values) < 100 else 0.4,
            markersize=6 if len(values) < 100 else 2.5,
            label=f"{label}: observed",
        )
    ax.set(xlabel="time", ylabel="people" if {*named} <= {*run.states} else "")
    if ts.dtype.kind == "M":
        date_axis(ax)
    legend_above(ax, ax.get_legend_handles_labels()[0])
    return ax


def fan(
    draws: Any,
    times: Any,
    *,
    observed: Any = None,
    bands: Sequence[float] = (0.5, 0.8, 0.95),
    label: str = "forecast",
    ax: "Axes | None" = None,
) -> "Axes":
    """A fan chart: the median and central bands of a forecast, or of any draws over time.

    Call it again on the same axes to add a scenario, which gets the next colour.

    Args:
        draws: shape (draws, times).
        times: numbers or dates, one for each of those.
        observed: data to mark: a pandas Series, a `CountSeries`, or (times, values).
        bands: the share of the draws that each band holds.
        label: for the legend. Fans of one label share their colour and their entry.
        ax: where to draw; by default a new figure.

    Examples:
        >>> draws = np.random.default_rng(0).poisson([30, 40, 45], (500, 3))
        >>> ax = je.plot.fan(draws, [4, 5, 6], observed=([1, 2, 3], [9, 15, 22]))
        >>> [line.get_label() for line in ax.lines]
        ['forecast: median, 50%, 80% and 95%', 'observed']
    """
    _check_bands(bands)
    values, t = np.asarray(draws, float), np.asarray(times)
    if values.ndim != 2 or t.shape != values.shape[1:]:
        raise ValueError(
            f"draws has shape {values.shape}, and times {t.shape}. Pass (draws, times) for "
            "one place, and a time for each column: ts[1:] for reports or flows."
        )
    if hasattr(observed, "dates") or hasattr(observed, "axes"):
        observed = (
            observed.bounds[1:] if hasattr(observed, "dates") else observed.index,
            observed,
        )
    if observed is not None and not (
        isinstance(observed, tuple) and len(observed) == 2
    ):
        raise TypeError(
            f"observed is {observed!r:.80}. Pass (times, values), or a pandas Series."
        )
    ax, label = axes(ax), literal(label)
    earlier = [x for x in ax.lines if x.get_gid() == f"fan {label}"]
    own: Any = {"color": earlier[0].get_color()} if earlier else {}
    (line,) = ax.plot(t, np.median(values, axis=0), gid=f"fan {label}", **own)
    shares = _shade(ax, t, values, bands, line.get_color())
    if not earlier:
        line.set_label(f"{label}: median" + f", {shares}" * bool(shares))
    if observed is not None:
        when, seen = np.asarray(observed[0]), np.ma.asarray(observed[1], float)
        ax.plot(
            when, seen, "k.", markersize=6 if len(seen) < 100 else 2, label="observed"
        )
    if t.dtype.kind == "M":
        date_axis(ax)
    legend_above(ax, ax.get_legend_handles_labels()[0], 70)
    return ax


def _check_bands(bands: Sequence[float]) -> None:
    if any(not 0 < band <= 1 for band in bands):
        raise ValueError(f"bands is {bands}. Give shares of 0 to 1, such as 0.9.")


def _shade(ax: "Axes", t: Any, values: Any, bands: Sequence[float], colour: Any) -> str:
    """Draw the central bands, and name them."""
    for band in bands:
        low, high = np.quantile(values, [0.5 - band / 2, 0.5 + band / 2], axis=0)
        ax.fill_between(t, low, high, color=colour, alpha=0.2, linewidth=0)
    *most, last = [f"{100 * band:g}%" for band in bands] or [""]
    return f"{', '.join(most)} and {last}" if most else last


def _values(run: Run, name: Series) -> np.ndarray:
    """Return the shape (trials, times, lines)."""
    values = np.asarray(run[name] if isinstance(name, str) else run.flow(*name))
    return values.reshape(
        run.ok.size,
        values.shape[run.ok.ndim],
        math.prod(values.shape[run.ok.ndim + 1 :]),
    )
