"""The profile likelihood of one parameter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi._numerics.arrays import as_numbers, library_for
from jaxepi._numerics.display import Sheet, printed, sheet_of_fields
from jaxepi._numerics.faults import any_failed, merge, raise_known, require
from jaxepi._numerics.guards import nan_where
from jaxepi._numerics.names import one_of
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.student import t_score
from jaxepi._numerics.waiting import progress_bar
from jaxepi.inference.filters.iterated import FilterFit
from jaxepi.inference.filters.profile import noisy_profile
from jaxepi.inference.fit.optimum import (
    Spread,
    delivered,
    faults_of,
    spread,
    with_optimum,
)
from jaxepi.inference.fit.result import Fit
from jaxepi.inference.fit.search.default import descend_from_each
from jaxepi.inference.fit.search.driver import at_optimum
from jaxepi.inference.fit.storage import runnable

_MOST_STEPS = 1000  # At each value.


@printed
class Profile(NamedTuple):
    """The best fit with one parameter held at each of `values`.

    Attributes:
        values: those tried.
        log_likelihood: the best at each, less any penalty.
        converged: whether each of those fits reached an optimum.
        low: the lower end of the likelihood-ratio interval. It is the end of the range if
            the default `values` show no fall on the way there, and otherwise NaN if it
            lies beyond them.
        high: its upper end.
    """

    values: Float[Array, " values"]
    log_likelihood: Float[Array, " values"]
    converged: Bool[Array, " values"]
    low: Float[Array, ""]
    high: Float[Array, ""]

    def _sheet(self) -> Sheet:
        return sheet_of_fields(self)._replace(whole=True)


@quiet_about_nan
def profile(
    fit: Fit | FilterFit,
    name: str,
    values: ArrayLike | Sequence[float] | None = None,
    *,
    level: ArrayLike = 0.95,
    progress: bool = True,
    throw: bool = True,
) -> Profile:
    """The profile likelihood: refit all other parameters at each value of one.

    The 95% interval holds the values whose log-likelihood is within 1.92 of the best.
    Under `LeastSquares` it is that of the F test, which allows for the estimated
    variance. For the result of `iterated_filter`, the profile is smoothed, and the
    interval is widened to allow for Monte Carlo error.

    Args:
        fit: one that converged, or ended on a bound.
        name: such as "gamma" or "beta[3]": as the fit prints it.
        values: increasing. By default, 20 within four standard errors of the estimate, or
            further if the interval is wider. For `iterated_filter`, 18 by default, and at
            least 7.
        level: the confidence of the interval.
        progress: whether to show a bar once ten seconds have passed.
        throw: as for `uncertainty`.

    Examples:
        >>> fit = je.fit(
        ...     lambda m: m * jnp.ones(3), je.Positive(1.0), [4, 7, 7], je.Poisson()
        ... )
        >>> found = je.profile(fit, "value")
        >>> print(f"{found.low:.1f} to {found.high:.1f}")
        3.6 to 9.2

    References:
        Raue and others, "Structural and practical identifiability analysis of partially
        observed dynamical models by exploiting the profile likelihood".

        Ionides, Bretó, Park, Smith and King, "Monte Carlo profile confidence intervals
        for dynamic systems".
    """
    if isinstance(fit, FilterFit):
        fields, faults = noisy_profile(fit, name, values, level, progress)
        return delivered(Profile(*fields), faults, throw)
    level = as_numbers(level, "level")
    faults = faults_of(fit, level, throw)
    problem, names = runnable(fit), tuple(fit._problem.space.names)
    i = names.index(one_of("parameter", name, names))
    around = spread(with_optimum(fit))
    space = problem.space
    held = np.arange(len(names)) == i
    xp = library_for(around, space, fit._x, level, values)
    x, t = xp.asarray(fit._x), t_score(level, around.own_freedom[i : i + 1])[0]

    def value(entries: Any) -> Any:
        return space.values(xp.where(held, entries[..., None], x))[..., i]

    if values is None:
        error = xp.where(around.errors[i] < 1e12, around.errors[i], 10)
        shifts = error * xp.maximum(4, 1.5 * t) * xp.linspace(-1, 1, 20)
        grid = x[i] + space.tempered(shifts[:, None], error)[:, i]
        tried = value(grid)
    else:
        tried = as_numbers(values, "values").ravel()
        grid = space.vector(xp.where(held, tried[:, None], space.values(x)))[:, i]
        own = merge(
            require(
                xp.isfinite(grid),
                tried,
                "values holds <value>, out of range. Leave it out.",
            ),
            require(xp.diff(tried) > 0, tried[1:], "values falls at <value>. Sort it."),
        )
        raise_known(own)
        faults = merge(faults, own)
    most = _MOST_STEPS * ~any_failed(faults)
    starts = xp.where(held, grid[:, None], x + _following(xp, around, i, grid - x[i]))
    starts, none = starts.astype(jnp.result_type(float)), np.zeros(len(starts), int)
    with progress_bar("profile", None, progress, unit=" steps") as bar:
        ends, _ = descend_from_each(
            problem, starts, held, none, len(fit.history), most, bar
        )
    xp = library_for(ends, grid)
    heights, top = (
        -f.loss if problem.penalised else f.log_likelihood for f in (ends, fit)
    )
    # The signed root of the likelihood ratio is nearly straight, so it interpolates well.
    fall = xp.maximum(
        xp.asarray(top) - xp.where(xp.isnan(heights), -np.inf, heights), 0
    )
    roots = xp.maximum.accumulate(xp.sign(grid - x[i]) * xp.sqrt(2 * fall))
    limit = _limit(xp, around, i, t)
    limits = xp.interp(xp.stack([-limit, limit]), roots, grid, np.nan, np.nan)
    if values is None:  # A profile that has levelled off goes on so to the range's end.
        outer, inner = np.array([0, -1]), np.array([1, -2])
        flat = (abs(roots[outer] - roots[inner]) < 0.03) & (
            abs(roots[outer]) < 0.8 * limit
        )
        flat &= (abs(grid[outer] - x[i]) > 1) & xp.asarray(space.bounded)[i]
        limits = xp.where(flat, np.array([-np.inf, np.inf]), limits)
    low, high = nan_where(xp.isnan(limits), value(limits))
    ended = at_optimum(ends.status)
    converged = ended | (held.all() & xp.isfinite(heights))
    return delivered(Profile(tried, heights, converged, low, high), faults, throw)


def _following(xp: Any, around: Spread, i: int, changes: Any) -> Any:
    """How the others follow entry `i` if the likelihood is normal, but by 1 at most."""
    covariance = (around.root * around.root[i]).sum(1)
    moves = changes[:, None] * covariance / xp.maximum(covariance[i], 1e-36)
    moves = xp.where(xp.isfinite(around.errors[i]), moves, 0)
    return moves / xp.maximum(abs(moves).max(1, keepdims=True), 1)


def _limit(xp: Any, around: Spread, i: int, t: Any) -> Any:
    """The root of twice the fall in log-likelihood that matches Student's `t`."""
    inflation = 1 / (1 - around.share[i] * (1 - 1 / around.inflation) + 1e-12)
    freedom = around.own_freedom[i]
    return xp.sqrt(inflation * freedom * xp.log1p(t**2 / freedom))
