"""From cases to reports of cases: a share, late, by weekday, and still incomplete."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._numerics.arrays import as_float, as_numbers, is_traced, library_for, to_jax
from jaxepi._numerics.faults import (
    Faults,
    enforce,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.labels import matched
from jaxepi._numerics.rows import append, with_axes_last
from jaxepi._numerics.schedules import Numbers
from jaxepi._numerics.settings import usual_settings
from jaxepi._numerics.timeline import by_lag, dates_of, require_even_dates

_LONGEST = 1000  # Of a delay that a filter follows, in intervals.
_TAIL = 1e-3  # The share of a delay's distribution that a filter leaves off.
_WITHIN = (np.arange(16) + 0.5) / 16  # When in its interval a case comes.


@usual_settings
def reported(
    cases: Numbers,
    fraction: Numbers = 1.0,
    delay: Any = 0.0,
    *,
    weekday: Numbers | None = None,
    complete: Numbers | None = None,
) -> Float[Array, "*batch intervals"]:
    """The reports expected in each interval, given the true cases in each.

        reports[t] = weekday[t] complete[t] * sum over d of delay[d] (fraction cases)[t - d]

    It is differentiable in every argument. There are no cases before the first interval,
    so start the run early enough.

    Args:
        cases: in intervals of equal length along the last axis, as from `run.flow`.
            `run.detail_flow` has its groups last, so take one by `at=`, or transpose it.
        fraction: the share of cases that is ever reported: one, one for each interval, or
            a column of shape (groups, 1).
        delay: in intervals. A number, where 2.25 puts a quarter 3 late and the rest 2;
            or the chances of a delay of 0, 1, 2 and so on, which add up to 1, or a
            Series of them indexed by the delay; or a continuous distribution with a `cdf`,
            for cases that come evenly in an interval.
        weekday: for daily counts, seven weights for the reports of the days of the week,
            from that of the first interval on. They are divided by their mean.
        complete: for each of the last few intervals, the share of its reports that has
            come in so far. The latest comes last.

    Examples:
        >>> print(je.reported([8, 16, 32, 64], fraction=0.5, delay=[0.25, 0.75]))
        [ 1.  5. 10. 20.]
    """
    if getattr(cases, "ndim", 1) == 1:
        require_even_dates(cases, "cases")
        fraction = matched(fraction, "fraction", cases, "cases")
    elif dates_of(cases) is not None:
        raise ValueError(
            "cases has a row for each date, and reported takes the last axis for time. "
            "Transpose it."
        )
    cases, fraction = as_float(cases, "cases"), as_float(fraction, "fraction")
    shapes = (), cases.shape[-1:], (*cases.shape[-2:-1], 1)
    if not cases.ndim or fraction.shape not in shapes:
        raise ValueError(
            f"cases has shape {cases.shape}, and fraction {fraction.shape}. Put intervals "
            "last, and pass numbers or flat lists; or, for each group, a column."
        )
    count = cases.shape[-1]
    lags, chances, faults = _delays(delay, count)
    when = np.arange(count)[:, None] - lags
    earlier = jnp.where(when >= 0, (cases * fraction)[..., when.clip(0)], 0)
    reports = (earlier * as_float(chances, "delay")).sum(-1)
    weights, by_day = _weights(weekday)
    shares, so_far = _shares(complete, (count,))
    if weights is not None:
        reports *= weights[np.arange(count) % 7]
    message = "fraction is <value>. It must be from 0 to 1."
    share = require((fraction >= 0) & (fraction <= 1), fraction, message)
    return enforce(reports * shares[:-1], merge(share, faults, by_day, so_far))


class Reporting(NamedTuple):
    """That of one series, for a filter. The reports that are *due* have a row for the
    present interval, and one for each later one. Past the data, the last row holds."""

    fraction: Float[Array, "times *shape"]
    delay: Float[Array, " lags"]
    weekday: Float[Array, "7"] | None
    complete: Float[Array, "times+1 *shape"]

    def per_case(self, i: Any) -> Array:
        return _row(self.fraction, i)

    def due(self, earlier: Array | None, cases: Array, i: Any) -> Array:
        """After the cases of interval `i`, given what was due an interval before."""
        cases = cases * self.per_case(i)
        if earlier is None:
            return cases[None]
        return with_axes_last(self.delay, earlier.ndim) * cases + append(earlier[1:])

    def share(self, i: Any, t: Array) -> Array:
        """Of those due in interval `i`, which ends at `t`, what is expected in the data."""
        share = _row(self.complete, i)
        if self.weekday is None:
            return share
        return share * self.weekday[jnp.floor(t - 0.999).astype(int) % 7]

    def time_faults(self, ts: Array, gap: Any) -> Faults:
        """`gap` is the length of the interval in which the delay is counted."""
        gaps, faults = library_for(ts).diff(ts), []
        message = "ts has a gap of <value>, and "
        if len(self.delay) > 1:
            why = "delay counts in intervals. Make the gaps even, with NaN for no data."
            faults.append(require(abs(gaps - gap) < 0.01 * gap, gaps, message + why))
        if self.weekday is not None:
            why = "weekday is for daily counts. Count time in days, and give each day."
            faults.append(require(abs(gaps - 1) < 0.01, gaps, message + why))
        return merge(*faults)


def read_reporting(
    shape: tuple[int, ...], fraction: Array, delay: Any, weekday: Any, complete: Any
) -> tuple[Reporting, Faults]:
    """For a series of this shape, and the other arguments of `reported`."""
    own = (1,) * (len(shape) - fraction.ndim) + fraction.shape
    if len(own) > len(shape) or any(
        n not in (1, m) for n, m in zip(own, shape, strict=True)
    ):
        raise ValueError(
            f"fraction has shape {fraction.shape}, and its series has {shape}. Pass one "
            "number, one for each group, or an array of the series' shape."
        )
    chances, faults = _followed(delay)
    (weights, by_day), (shares, so_far) = _weights(weekday), _shares(complete, shape)
    message = "fraction is <value>. Pass one above 0 and up to 1."
    known = library_for(fraction).asarray(fraction)
    share = require((known > 0) & (known <= 1), known, message)
    reporting = Reporting(to_jax(known.reshape(own)), chances, weights, shares)
    return reporting, merge(share, faults, by_day, so_far)


def _row(x: Array, i: Any) -> Array:
    return x[0] if len(x) == 1 else jnp.asarray(x)[jnp.minimum(i, len(x) - 1)]


def _delays(delay: Any, count: int) -> tuple[Any, Any, Faults]:
    """Lags and their chances. A distribution is cut off after `count` of them."""
    if hasattr(delay, "cdf"):
        with jax.ensure_compile_time_eval():
            reached = delay.cdf(np.arange(count)[:, None] + _WITHIN)
        xp = library_for(reached)
        chances = xp.diff(xp.asarray(reached).mean(1), prepend=0)
        message = "The cdf of delay gives <value>. Check the distribution's parameters."
        return np.arange(count), chances, require(chances > -1e-6, chances, message)
    delay = as_numbers(by_lag(delay, "delay"), "delay")
    faults, xp = require_non_negative(delay, "delay"), library_for(delay)
    raise_known(faults)
    if delay.ndim > 1:
        raise ValueError(
            f"delay has shape {delay.shape}. Pass a number or a flat list."
        )
    if delay.ndim:
        message = "The chances in delay add up to <value>. Divide them by their sum."
        whole = require(abs(delay.sum() - 1) < 1e-4, delay.sum(), message)
        return np.arange(len(delay)), delay, merge(faults, whole)
    late = delay - xp.floor(delay)
    return (
        xp.floor(delay).astype(int) + np.arange(2),
        xp.stack([1 - late, late]),
        faults,
    )


def _followed(delay: Any) -> tuple[Array, Faults]:
    """The chances of a delay of 0, 1, 2 and so on, as far as they matter."""
    lags, chances, faults = _delays(delay, _LONGEST)
    if np.ndim(delay) and not hasattr(delay, "cdf"):
        return as_float(chances, "delay"), faults
    if is_traced(chances):
        raise TypeError(
            "delay is traced, so the filter cannot tell how long it lasts. Pass the "
            "chances of a delay of 0, 1, 2 and so on, which may be traced."
        )
    raise_known(faults)
    chances = np.bincount(np.minimum(lags, _LONGEST), chances)[:_LONGEST]
    enough = chances.cumsum() > 1 - (_TAIL if hasattr(delay, "cdf") else 1e-9)
    if not enough.any():
        raise ValueError(
            f"delay lasts over {_LONGEST:,} intervals. Count it in the gaps of ts."
        )
    kept = chances[: enough.argmax() + 1]
    return as_float(kept / kept.sum(), "delay"), faults


def _weights(weekday: Any) -> tuple[Array | None, Faults]:
    if weekday is None:
        return None, merge()
    if (weights := as_float(weekday, "weekday")).shape != (7,):
        raise ValueError(f"weekday has shape {weights.shape}. Give seven weights.")
    some = require(
        weights.sum() > 0, 0, "weekday holds only 0. Give a day some weight."
    )
    return weights / weights.mean(), merge(
        require_non_negative(weights, "weekday"), some
    )


def _shares(complete: Any, shape: tuple[int, ...]) -> tuple[Array, Faults]:
    """For each time, and then for those to come."""
    if complete is None:
        return as_float(np.ones(shape[0] + 1), "complete"), merge()
    shares = jnp.atleast_1d(as_float(complete, "complete"))
    if shares.shape[1:] not in ((), shape[1:]):
        raise ValueError(
            f"complete has shape {shares.shape}, and its series has {shape}. Give a share, "
            "or a row of them, for each of the last few times."
        )
    message = "complete holds <value>. Give shares above 0 and up to 1."
    faults = require((shares > 0) & (shares <= 1), shares, message)
    widths = [(shape[0], 1)] + [(0, 0)] * (shares.ndim - 1)
    return jnp.pad(shares, widths, constant_values=1)[-1 - shape[0] :], faults
