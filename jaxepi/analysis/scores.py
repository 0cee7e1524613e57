"""How good a forecast was, and several forecasts as one."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_numbers, is_traced, library_for, on_host
from jaxepi._numerics.display import Sheet, printed
from jaxepi._numerics.faults import enforce, merge, require
from jaxepi._numerics.labels import in_order, matched, split_labels
from jaxepi._numerics.names import one_of
from jaxepi._numerics.rows import with_axes_last
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.timeline import require_in_time

# The 23 of the CDC's forecast hubs.
HUB_LEVELS = (0.01, 0.025, *(i / 20 for i in range(1, 20)), 0.975, 0.99)


@printed
class Scores(eqx.Module):
    """The result of `score`. Lower is better, and a missing observation gives NaN.

    Attributes:
        wis: the weighted interval score of each forecast, which is twice the mean pinball
            loss of its quantiles.
        crps: its continuous ranked probability score, E|X - y| - E|X - X'| / 2, estimated
            without bias. It is None for a forecast that came as quantiles.
        error: the absolute error of its median.
        quantiles: its quantiles, on the scale on which it was scored. Of draws, each is the
            smallest that has at least its share of them at or below it.
        observed: what was observed, on that scale.
        levels: those of the quantiles.
    """

    wis: Float[Array, "*shape"]
    crps: Float[Array, "*shape"] | None
    error: Float[Array, "*shape"]
    quantiles: Float[Array, "levels *shape"]
    observed: Float[Array, "*shape"]
    levels: tuple[float, ...] = eqx.field(static=True)

    def coverage(self, level: float = 0.95, axis: Any = None) -> Float[Array, "..."]:
        """The share of the observations in the central interval of this level, its ends
        included: of all of them, or along `axis`."""
        if (ends := _ends(self.levels, level)) is None:
            raise ValueError(
                f"level is {level}, and the quantiles have the levels {self.levels}. "
                "Choose an interval whose ends are among those."
            )
        xp, y = library_for(self), self.observed
        inside = (self.quantiles[ends[0]] <= y) & (y <= self.quantiles[ends[1]])
        with np.errstate(invalid="ignore"):
            return inside.sum(axis) / (~xp.isnan(y)).sum(axis)

    def _sheet(self) -> Sheet:
        if is_traced(self):
            return Sheet("Scores(traced)")
        count = int((~np.isnan(self.observed)).sum())
        return Sheet(
            f"Scores: the means of {count:,} forecasts", [*means(self).items()]
        )


def means(scores: Scores) -> dict[str, Any]:
    """For a table."""
    seen = ~np.isnan(scores.observed)
    each = {"WIS": scores.wis, "CRPS": scores.crps, "absolute error": scores.error}
    found = {
        name: np.asarray(x)[seen].mean() if seen.any() else np.nan
        for name, x in each.items()
        if x is not None
    }
    levels = (x for x in (0.5, 0.95) if _ends(scores.levels, x))
    found |= {f"in {level:.0%}": scores.coverage(level) for level in levels}
    return {name: float(f"{x:.4g}") for name, x in found.items()}


@quiet_about_nan
def score(
    forecast: Any,
    observed: Any,
    levels: Sequence[float] | None = None,
    *,
    scale: Callable[[Any], Any] | None = None,
) -> Scores:
    """Score forecasts against what was observed. Lower is better.

    For an observation y, and quantiles q at the levels p, the weighted interval score is

        WIS = 2 * mean of ((y < q) - p) (q - y).

    Of draws, a quantile is the smallest that has at least its share at or below it.

    Args:
        forecast: draws along the first axis, which are scored at the 23 levels of the CDC's
            hubs; or quantiles along that axis, if you pass `levels`; or a DataFrame with a
            column for each level, as from `io.read_hub`.
        observed: of the shape of one draw. NaN means missing. For a DataFrame it may be a
            Series, which is matched by the names and labels of its index.
        levels: those of the quantiles. They increase, and are symmetric about a median.
        scale: an increasing function to apply to both first, such as `np.log1p`, so that
            large counts do not outweigh the rest.

    Examples:
        >>> scores = je.score([[3, 8], [5, 9], [9, 14]], [4, 20], levels=[0.25, 0.5, 0.75])
        >>> print(scores.wis.round(2), scores.coverage(0.5))
        [1.33 8.67] 0.5

    References:
        Bracher, Ray, Gneiting and Reich, "Evaluating epidemic forecasts in an interval
        format".
    """
    if hasattr(forecast, "columns"):
        forecast, observed, levels = _of_frame(forecast, observed, levels)
    elif hasattr(forecast, "dims") and hasattr(observed, "dims"):
        observed = matched(observed, "observed", forecast[0], "forecast")
    else:
        require_in_time(observed, "observed")
    x, y = as_numbers(forecast, "forecast"), as_numbers(observed, "observed")
    if x.ndim < 1 or x.shape[1:] != y.shape or len(x) < 2:
        raise ValueError(
            f"forecast has shape {x.shape}, and observed has {y.shape}. Put two or more "
            "draws or quantiles first, each of the shape of observed."
        )
    xp, own = (
        library_for(x, y),
        HUB_LEVELS if levels is None else _read_levels(levels, len(x)),
    )
    missing = xp.isnan(y)
    x, y = (x, y) if scale is None else (xp.asarray(scale(x)), xp.asarray(scale(y)))
    message = "holds <value>, where something was observed. Mend it, or the scale."
    faults = merge(
        require(xp.isfinite(x) | missing, x, f"forecast {message}"),
        require(xp.isfinite(y) | missing, y, f"observed {message}"),
    )
    crps, quantiles = None, x
    if levels is None:
        x, n = xp.sort(x, 0), len(x)
        ranks = with_axes_last((2 * np.arange(n) + 1 - n) / (n * (n - 1)), x.ndim)
        crps, quantiles = (
            abs(x - y).mean(0) - (ranks * (x - y)).sum(0),
            of_sorted(x, own),
        )
    else:
        message = "The quantiles fall by <value> from one level to the next. Sort them."
        falls = x[:-1] - x[1:]
        faults = merge(faults, require(~(falls > 1e-6 * abs(x[1:])), falls, message))
    gaps, p = y - quantiles, with_axes_last(np.array(own), x.ndim)
    wis = 2 * xp.maximum(p * gaps, (p - 1) * gaps).mean(0)
    return enforce(
        Scores(wis, crps, abs(gaps[len(own) // 2]), quantiles, y, own), faults
    )


def of_sorted(draws: Any, levels: Any) -> Any:
    """Quantiles that are among the draws, so that those of counts are whole."""
    places = np.ceil(np.asarray(levels) * len(draws) - 1e-9).astype(int) - 1
    return draws[places.clip(0)]


@quiet_about_nan
def pool(
    forecasts: Sequence[ArrayLike],
    weights: Sequence[float] | None = None,
    *,
    average: str = "probabilities",
) -> Float[Array, "draws *shape"]:
    """Several models' forecasts as one.

    Args:
        forecasts: each has draws along its first axis. Their numbers may differ.
        weights: known numbers, in proportion to which they count. By default, equally.
        average: "probabilities" mixes the draws, so that disagreement widens the forecast.
            "quantiles" averages each quantile; its draws are sorted, and are no paths.

    Examples:
        >>> print(je.pool([[1, 2, 3, 4], [11, 12, 13, 14]], average="quantiles"))
        [6. 7. 8. 9.]

    References:
        Lichtendahl, Grushka-Cockayne and Winkler, "Is it better to average probabilities
        or quantiles?"
    """
    one_of("average", average, ("probabilities", "quantiles"))
    if not isinstance(forecasts, list | tuple):
        raise TypeError(
            f"forecasts is a {type(forecasts).__name__}. Pass a list of draws."
        )
    # The columns of tables of draws are matched to those of the first table.
    tables = [x for x in forecasts if hasattr(x, "columns")]
    wanted = split_labels(tables[0], "A forecast")[1] if tables else None
    ordered = (
        in_order(*split_labels(x, "A forecast"), wanted, "A forecast")
        if wanted and hasattr(x, "columns")
        else x
        for x in forecasts
    )
    each = [as_numbers(x, "A forecast") for x in ordered]
    if len({x.shape[1:] for x in each}) != 1 or not all(
        x.ndim and len(x) for x in each
    ):
        raise ValueError(
            f"forecasts has the shapes {[x.shape for x in each]}. Put draws first, and "
            "make the other axes equal."
        )
    shares = np.ones(len(each)) if weights is None else on_host(weights, "weights")
    if shares.shape != (len(each),) or not (
        shares.min() >= 0 and 0 < shares.sum() < np.inf
    ):
        raise ValueError(
            f"weights is {shares}. Give each of the {len(each)} forecasts one from 0 up."
        )
    used = [(x, w) for x, w in zip(each, shares / shares.sum(), strict=True) if w > 0]
    xp = library_for(each)

    def some(x: Any, count: int) -> Any:
        return of_sorted(x, (np.arange(count) + 0.5) / count)

    if average == "quantiles":
        count = min(len(x) for x, _ in used)
        return sum(w * some(xp.sort(x, 0), count) for x, w in used)  # pyright: ignore
    most = min(len(x) / w for x, w in used)
    return xp.concat([some(x, round(w * most)) for x, w in used])


def _ends(levels: tuple[float, ...], level: float) -> tuple[int, int] | None:
    low = np.flatnonzero(np.isclose(levels, (1 - level) / 2))
    return (int(low[0]), len(levels) - 1 - int(low[0])) if low.size else None


def _read_levels(levels: Any, count: int) -> tuple[float, ...]:
    p = on_host(levels, "levels").astype(float)
    sound = p.shape == (count,) and count % 2 and p[0] > 0 and (np.diff(p) > 0).all()
    if not (sound and np.allclose(p + p[::-1], 1)):
        raise ValueError(
            f"levels is {p}, for {count} quantiles. Give one for each, in rising order: "
            "the median, and both ends of each central interval."
        )
    return tuple(p.round(7).tolist())


def _of_frame(forecast: Any, observed: Any, levels: Any) -> tuple[Any, Any, Any]:
    # Names that once stood beside text, as after `reset_index`, keep its dtype.
    columns = forecast.columns.infer_objects()
    if levels is not None or columns.dtype.kind != "f":
        raise ValueError(
            "A DataFrame has a row for each forecast, and the levels as the names of its "
            "columns. Make it so and leave out levels, or pass an array."
        )
    if hasattr(observed, "reindex"):
        names, theirs = list(observed.index.names), list(forecast.index.names)
        if observed.ndim != 1 or not {*names} <= {*theirs}:
            raise ValueError(
                f"observed is indexed by {names}. Pass a Series whose index has some of "
                f"the levels {theirs}."
            )
        rows = forecast.index.droplevel([x for x in theirs if x not in names])
        for name in names:
            ours, theirs = ({*x.unique(name)} for x in (rows, observed.index))
            lost, spare = (
                [x for x in a - b if isinstance(x, str)]
                for a, b in ((ours, theirs), (theirs, ours))
            )
            if lost and spare:
                raise ValueError(
                    f"observed has the {name} {min(spare)!r}, which no forecast has, and "
                    f"lacks {min(lost)!r}. Spell them alike if they are one. If not, drop "
                    "the labels that are to spare."
                )
        observed = observed.reindex(rows.reorder_levels(names) if names[1:] else rows)
        if observed.isna().all():
            raise ValueError(
                f"observed has no value for any forecast, such as that for {rows[0]}. Give "
                "its index labels of the same kind."
            )
    return forecast.to_numpy().T, observed, columns


def stacked(each: Sequence[Scores]) -> Scores:
    """Along a new first axis, which in the quantiles comes after their levels."""
    joined = jax.tree.map(lambda *xs: np.stack(xs), *each)
    return eqx.tree_at(lambda x: x.quantiles, joined, joined.quantiles.swapaxes(0, 1))
