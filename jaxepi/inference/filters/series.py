"""Reading the series that a filter is given, and how each of them is reported."""

from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._numerics.arrays import library_for
from jaxepi._numerics.faults import Faults, enforce, merge, require
from jaxepi._numerics.labels import Labelled, from_xarray, read_labelled
from jaxepi._numerics.names import unknown
from jaxepi._numerics.schedules import read_values
from jaxepi._numerics.timeline import in_proportion, in_time, numbers_of, shared_dates
from jaxepi.inference.likelihoods import (
    AbstractByGroup,
    AbstractLikelihood,
    LeastSquares,
    in_order_of,
)
from jaxepi.inference.reporting import Reporting, read_reporting
from jaxepi.inference.reports import (
    AbstractReporting,
    FromDistribution,
    is_distribution,
)
from jaxepi.methods.shared.method import Setting
from jaxepi.populations.sites import Sites

PLAIN = {"fraction": 1.0, "delay": 0.0, "weekday": None, "complete": None}


def read_series(observed: Any, setting: Setting, named: bool) -> dict[Any, Array]:
    """If `observe` says what a lone series is, it needs no name."""
    observed = dict(observed.items()) if hasattr(observed, "columns") else observed
    observed = (
        {"": observed} if named and not isinstance(observed, Mapping) else observed
    )
    if not isinstance(observed, Mapping) or not observed:
        raise TypeError(
            f'observed is {observed!r:.80}. Pass a dict such as {{"I": counts}}.'
        )
    series, intervals = {}, len(setting.times.ts) - 1
    for key, counts in observed.items():
        name = title(key)
        x = setting.mixing.sites.aligned(_read_one(counts, name))
        if x.shape[:1] != (intervals,):
            raise ValueError(
                f"{name} has shape {x.shape}. Give a count for each of the "
                f"{intervals} times after the first, along its first axis."
            )
        series[key] = x
    faults = _spacing_faults(series_in(observed), setting.times.ts)
    return dict(zip(series, enforce([*series.values()], faults), strict=True))


def series_in(x: object) -> list[object]:
    """Return all that a dict, or a dict of dicts, holds."""
    return (
        [z for y in x.values() for z in series_in(y)] if isinstance(x, Mapping) else [x]
    )


def _spacing_faults(series: list[object], ts: Float[Array, " times"]) -> Faults:
    """Each row is taken for one time, so any dates must be spaced as those times are."""
    dates = shared_dates(series, "observed")
    # An index of evenly spaced numbers may only count the rows, whatever their times.
    uneven = [
        x
        for x in map(numbers_of, series)
        if x is not None and not in_proportion(x).all()
    ]
    message = (
        "The dates or the index of observed are not spaced as ts is, at t = <value>. Give "
        "each missing time a row of NaN, or mend ts."
    )
    ts = library_for(ts).asarray(ts)
    return merge(
        *(
            require(in_proportion(x, ts[2:] - ts[1:-1]), ts[2:], message)
            for x in (dates, *uneven)
            if x is not None
        )
    )


def _read_one(counts: Any, name: str) -> Any:
    if hasattr(counts := from_xarray(counts), "columns"):
        return Labelled(in_time(counts, name), tuple(counts.columns.tolist()), name)
    for label, x in counts.items() if isinstance(counts, Mapping) else ():
        in_time(x, f"{name}[{label!r}]")
    return (read_values if isinstance(counts, Mapping) else in_time)(counts, name)


def title(key: Hashable) -> str:
    return "observed" + (f'["{key}"]' if isinstance(key, str) else f"[{key}]") * (
        key != ""
    )


def read_likelihoods(
    given: Any, series: Mapping[Any, tuple[int, ...]], sites: Sites
) -> dict[Any, Any]:
    """`series` has the shape of each at one time."""

    def read(x: Any) -> AbstractLikelihood | None:
        if isinstance(x, LeastSquares):
            raise TypeError(
                "LeastSquares has no known variance. Pass Poisson(), or None."
            )
        if isinstance(x, AbstractLikelihood | None):
            return x
        unmade = isinstance(x, type) and issubclass(x, AbstractLikelihood)
        if unmade or not callable(x) or is_distribution(x):
            raise TypeError(
                f"likelihood is {x!r:.80}. Pass one such as Poisson(), a function from the "
                "true counts to a distribution, or None."
            )
        return FromDistribution(x)

    if not isinstance(given, Mapping):
        given = dict.fromkeys(series, given)
    if given.keys() != series.keys():
        raise ValueError(
            f"likelihood has the keys {list(given)}, and observed has {list(series)}. Give "
            "one for each series, or None for a series that needs none."
        )
    # For a lone number at each time, labels are those of the times.
    return {
        key: in_order_of(read(given[key]), sites.aligned) if shape else read(given[key])
        for key, shape in series.items()
    }


def at_time(likelihood: Any, shape: tuple[int, ...], i: Any) -> Any:
    """A parameter that has the series' axes has a row for each time."""

    def row(x: Any) -> Any:
        timed = eqx.is_array(x) and x.ndim == len(shape) and len(x) in (1, shape[0])
        return jnp.asarray(x)[jnp.minimum(i, len(x) - 1)] if timed else x

    if isinstance(likelihood, AbstractByGroup):
        return jax.tree.map(row, likelihood)
    return likelihood


def reporting_of(
    key: Any,
    series: Mapping[Any, Array],
    likelihood: Any,
    setting: Setting,
    given: Mapping[str, Any],
) -> tuple[Reporting, Faults]:
    """`given` has some of `PLAIN`'s names, each for every series or by series."""
    shape, sites = series[key].shape, setting.mixing.sites

    def own(name: str) -> Any:
        x = given.get(name, PLAIN[name])
        by_group = name == "fraction" and len(shape) > 1
        if not isinstance(x, Mapping) or (by_group and not x.keys() & series.keys()):
            return x
        for other in (other for other in x if other not in series):
            raise unknown(f"series in {name}:", other, list(series))
        return x.get(key, PLAIN[name])

    fraction, delay, weekday, complete = map(own, PLAIN)
    by_group = len(shape) > 1 and not hasattr(fraction, "columns")
    fraction = sites.aligned(
        (read_labelled if by_group else _read_one)(fraction, "fraction")
    )
    if hasattr(complete, "columns"):
        complete = sites.aligned(_read_one(complete, "complete"))
    reporting, faults = read_reporting(shape, fraction, delay, weekday, complete)
    if isinstance(likelihood, AbstractReporting | None):
        remedy = "a likelihood that has no fraction of its own, such as Poisson()."
        if len(reporting.delay) > 1 or weekday is not None or complete is not None:
            raise ValueError(
                f"{title(key)} has a delay, weekday or complete. Give it {remedy}"
            )
        message = f"fraction is <value>. Leave it out, or pass {remedy}"
        known = library_for(fraction).asarray(fraction)
        faults = merge(faults, require(known == 1, known, message))
    ts = library_for(setting.times.ts).asarray(setting.times.ts)
    return reporting, merge(faults, reporting.time_faults(ts, ts[:2][-1] - ts[0]))
