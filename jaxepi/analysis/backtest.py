"""Forecasts from many past dates, each from what was known by then."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxepi._numerics.arrays import as_size, on_host
from jaxepi._numerics.display import Sheet, printed
from jaxepi._numerics.random import read_key
from jaxepi._numerics.timeline import require_even_dates
from jaxepi._numerics.waiting import progress_bar, wait_for
from jaxepi.analysis.scores import Scores, means, score, stacked


@printed
class Backtest(NamedTuple):
    """The result of `backtest`. It prints the mean scores at each horizon.

    Attributes:
        origins: for each forecast, how many observations came before it.
        scores: as from `score`, with the axes (origins, horizon, *shape of a row).
    """

    origins: Int[np.ndarray, " origins"]
    scores: Scores

    def _sheet(self) -> Sheet:
        rest = (slice(None),) * (self.scores.wis.ndim - 2)

        def at(h: Any) -> dict[str, Any]:
            return means(jax.tree.map(lambda x: x[..., h, *rest], self.scores))

        rows = [(h + 1, *at(h).values()) for h in range(self.scores.wis.shape[1])]
        rows = [*rows, ("all", *(every := at(slice(None))).values())]
        title = f"Backtest from {len(self.origins):,} origins"
        return Sheet(title, rows, ["ahead", *every], whole=True)


def backtest(
    forecaster: Callable[[Any, Any, PRNGKeyArray], Any],
    observed: Any,
    *,
    window: int,
    key: PRNGKeyArray,
    origins: Iterable[int] | None = None,
    vintages: Sequence[Any] | Mapping[Any, Any] | None = None,
    scale: Callable[[Any], Any] | None = None,
    batch: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Forecast from many origins in turn, and score each forecast against what came.

    The forecaster is handed the past alone. Whatever else it reads, such as tuned
    parameters, must not come from later data either.

    Args:
        forecaster: `forecaster(past, origin, key)` returns draws of the next few rows, with
            the axes (draws, horizon, *shape of a row). `past` is an array of the last
            `window` rows, and `origin` is the number of rows up to its end.
        observed: the series as it finally stood, with a row for each time. NaN means
            missing.
        window: how many rows the forecaster gets. Those before the first are NaN.
        key: a JAX random key. Each origin has its own, whichever others there are.
        origins: by default all from `window` on.
        vintages: in place of `origins`, the series as it stood on each date of a forecast,
            as from `io.read_vintages`. A DataFrame or Series is matched to `observed` by
            its labels; an array starts with the same row.
        scale: as for `score`.
        batch: run this many origins at once by `jit` and `vmap`, if JAX can trace the
            forecaster. By default it is called for one after another.
        progress: whether to show a bar once ten seconds have passed.

    Examples:
        >>> def last_count(past, origin, key):  # 10 draws of each of the next 2 counts.
        ...     return np.full((10, 2), past[-1])
        >>> tested = je.backtest(last_count, np.arange(20), window=7, key=jax.random.key(0))
        >>> print(np.nanmean(tested.scores.error, axis=0))
        [1. 2.]

    References:
        Tashman, "Out-of-sample tests of forecasting accuracy: an analysis and review".
    """
    truth, window = (
        on_host(observed, "observed").astype(float),
        as_size(window, "window"),
    )
    if not truth.ndim:
        raise ValueError("observed is one number. Give it a row for each time.")
    require_even_dates(observed, "observed")
    known = _known(observed, truth, window, origins, vintages)
    ends, key = np.array([len(x) for x in known]), read_key(key)

    def one(past: Any, origin: Any) -> Any:
        try:
            return forecaster(past, origin, jax.random.fold_in(key, origin))
        except jax.errors.JAXTypeError as error:
            if batch:
                error.add_note(
                    "With batch=, the forecaster must use jax.numpy. Or leave that out."
                )
            raise

    size = min(as_size(batch, "batch"), len(ends)) if batch is not None else 1
    many, scores = jax.jit(jax.vmap(one)), []
    with progress_bar("backtest", len(ends), progress, unit=" origins") as bar:
        for first in range(0, len(ends), size):
            rows = np.minimum(np.arange(first, first + size), len(ends) - 1)
            pasts = np.stack([_rows(known[i], ends[i] - window, window) for i in rows])
            drawn = (
                many(pasts, ends[rows]) if batch else [one(pasts[0], int(ends[first]))]
            )
            drawn = on_host(wait_for(drawn), "The forecaster's result")
            if drawn.ndim != truth.ndim + 2 or drawn.shape[3:] != truth.shape[1:]:
                raise ValueError(
                    f"The forecaster returns the shape {drawn.shape[1:]}. Return draws, "
                    f"each with a row of shape {truth.shape[1:]} for each time ahead."
                )
            for draws, origin in zip(drawn, ends[first:], strict=False):
                scores.append(
                    score(draws, _rows(truth, origin, draws.shape[1]), scale=scale)
                )
            bar.update(len(scores) - first)
    return Backtest(ends, stacked(scores))


def _known(
    observed: Any, truth: np.ndarray, window: int, origins: Any, vintages: Any
) -> list[np.ndarray]:
    """For each forecast, the rows that it may see."""
    if vintages is None:
        origins = range(window, len(truth)) if origins is None else origins
        ends = [as_size(x, "An origin") for x in origins]
        if not ends or max(ends) > len(truth):
            raise ValueError(
                f"observed has {len(truth)} rows, and the last origin is "
                f"{max(ends, default=window)}. Give origins, or a window, below that."
            )
        return [truth[:end] for end in ends]
    if origins is not None or not len(vintages):
        raise ValueError("Each vintage is an origin. Pass one or more, and no origins.")
    each = vintages.values() if isinstance(vintages, Mapping) else vintages
    known = [on_host(_like(x, observed), "A vintage").astype(float) for x in each]
    for x in (x for x in known if x.shape[1:] != truth.shape[1:]):
        raise ValueError(
            f"A vintage has shape {x.shape}, and observed {truth.shape}. Give equal rows."
        )
    return known


def _like(vintage: Any, observed: Any) -> Any:
    """With the labels of `observed`, up to its own last."""
    if not (hasattr(vintage, "reindex") and hasattr(observed, "reindex")):
        require_even_dates(vintage, "a vintage")
        return vintage
    if (last := vintage.index.max()) not in observed.index:
        raise ValueError(
            f"A vintage ends at {last}, which observed lacks. Add that row."
        )
    return vintage.reindex_like(observed).iloc[: observed.index.get_loc(last) + 1]


def _rows(x: np.ndarray, first: Any, count: int) -> np.ndarray:
    """A copy of `count` rows from `first` on, with NaN for those that `x` lacks."""
    rows, wanted = (
        np.full((count, *x.shape[1:]), np.nan),
        np.arange(first, first + count),
    )
    there = (wanted >= 0) & (wanted < len(x))
    rows[there] = x[wanted[there]]
    return rows
