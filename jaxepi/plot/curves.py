"""Counts and flows over time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.analysis.calendar import shared_times
from jaxepi.plot.style import axes, colours, date_axis, legend_above, literal
from jaxepi.simulation.result import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Series = str | tuple[str, str]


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
        series: a state, or a list of states and (source, target) flows. By default all
            the states. A flow is drawn at the end of each interval.
        observed: data to mark, as a dict from a series to its values at `run.ts` or at
            `run.ts[1:]`, or to a `CountSeries`. NaN means missing.
        bands: the share of trials that each band holds.
        origin: the date at t = 0, for dates on the axis. By default, that of the data.
        ax: where to draw; by default a new figure.
    """
    if any(not 0 < band <= 1 for band in bands):
        raise ValueError(f"bands is {bands}. Give shares of 0 to 1, such as 0.9.")
    ok = np.asarray(run.ok).ravel()
    if not ok.any():
        raise ValueError("Every trial failed. Simulate with throw=True to see why.")
    dated = {k: x for k, x in (observed or {}).items() if hasattr(x, "origin")}
    if origin is None and dated:
        origin = next(iter(dated.values())).origin
    ts = shared_times(run, origin)
    chosen = [series] if isinstance(series, str) else series or run.states
    curves = {name: _values(run, name)[ok] for name in chosen}
    points = {
        name: np.ma.filled(np.ma.asarray(x, float), np.nan)
        for name, x in (observed or {}).items()
    }
    for name, values in points.items():
        _values(run, name)
        if name not in dated and values.shape not in (ts.shape, ts[1:].shape):
            raise ValueError(
                f"observed[{name!r}] has shape {values.shape}. Give a value for each of "
                f"the {len(ts)} times, or for all but the first."
            )

    ax, palette = axes(ax), colours(run.states)

    def look(name: Series) -> tuple[str, str]:
        if isinstance(name, str):
            return literal(name), palette[name]
        return literal(" → ".join(name)), palette[name[1]]

    for name, values in curves.items():
        (label, colour), t = look(name), ts[len(ts) - values.shape[1] :]
        if len(values) > 1:
            for band in bands:
                low, high = np.quantile(
                    values, [0.5 - band / 2, 0.5 + band / 2], axis=0
                )
                ax.fill_between(t, low, high, color=colour, alpha=0.2, linewidth=0)
            shares = " and ".join(f"{100 * band:g}%" for band in bands)
            label += f": median, {shares} of trials" if bands else ": median"
        style = "-" if isinstance(name, str) else "--"
        ax.plot(t, np.median(values, axis=0), style, color=colour, label=label)
    for name, values in points.items():
        (label, colour), t = look(name), ts[len(ts) - len(values) :]
        ax.plot(
            dated[name].dates if name in dated else t,
            values,
            "o",
            color=colour,
            mec="black" if len(values) < 100 else "none",
            alpha=1 if len(values) < 100 else 0.4,
            markersize=6 if len(values) < 100 else 2.5,
            label=f"{label}: observed",
        )
    ax.set(xlabel="time", ylabel="people")
    if ts.dtype.kind == "M":
        date_axis(ax)
    legend_above(ax, ax.get_legend_handles_labels()[0])
    return ax


def _values(run: Run, name: Series) -> np.ndarray:
    values = np.asarray(run[name] if isinstance(name, str) else run.flow(*name))
    return values.reshape(run.ok.size, values.shape[-1])
