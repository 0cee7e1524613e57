"""Standard errors and intervals, from the curvature of the likelihood."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_numbers, library_for
from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.names import one_of
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.student import t_score
from jaxepi.inference.fit.optimum import (
    INVOLVED,
    delivered,
    faults_of,
    spread,
    with_optimum,
)
from jaxepi.inference.fit.result import Fit, listed
from jaxepi.inference.fit.space import entry_names


@printed
class Interval(NamedTuple):
    """An estimate, its standard error, and the ends of its confidence interval."""

    value: Float[Array, "*shape"]
    standard_error: Float[Array, "*shape"]
    low: Float[Array, "*shape"]
    high: Float[Array, "*shape"]


@printed
class Uncertainty(eqx.Module):
    """The result of `uncertainty`. Index it by a parameter's name for its `Interval`.

    A name is the path into the guess, such as "beta" or "rates.0"; "value" for a guess
    that is one leaf; or "dispersion".

    Attributes:
        correlation: between the estimates, in the order of `names`.
    """

    correlation: Float[Array, "size size"]
    _intervals: Interval
    _flat: Float[Array, "size size"]  # The projection on directions with no curvature.
    _shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Interval:
        names, sizes = zip(
            *((k, int(np.prod(s))) for k, s in self._shapes), strict=True
        )
        i = names.index(one_of("parameter", name, names))
        part, shape = slice(sum(sizes[:i]), sum(sizes[: i + 1])), self._shapes[i][1]
        return Interval(
            *(x[..., part].reshape(x.shape[:-1] + shape) for x in self._intervals)
        )

    @property
    def names(self) -> list[str]:
        """A name for each fitted number, such as "gamma" or "beta[3]"."""
        return entry_names(self._shapes)

    @property
    def confounded(self) -> list[list[str]]:
        """The sets of parameters that the data cannot tell apart.

        A set of one has no effect on the fit. This cannot be read under `jit`.
        """
        from scipy.sparse.csgraph import connected_components

        flat = np.abs(np.asarray(self._flat)) > INVOLVED
        _, group = connected_components(flat)
        names = np.array(self.names)
        involved = dict.fromkeys(group[flat.diagonal()])
        return [names[group == g].tolist() for g in involved]

    def _sheet(self) -> Sheet:
        if not is_single(self, self.correlation, 2):
            return Sheet(
                f"Uncertainty of {len(self.names)} parameters, batched or traced"
            )
        rows = [*zip(self.names, *map(np.asarray, self._intervals), strict=True)]
        header = "", "value", "error", "low", "high"
        return Sheet(
            "Uncertainty", rows, header, [*map(complaint, self.confounded)], whole=True
        )


def complaint(names: list[str]) -> str:
    if len(names) == 1:
        return f"The data say nothing of {names[0]}. Fix it, or add a penalty."
    remedy = "Fix all but one, or add a penalty."
    return f"The data cannot tell apart {listed(names)}. {remedy}"


@quiet_about_nan
def uncertainty(
    fit: Fit, level: ArrayLike = 0.95, *, throw: bool = True
) -> Uncertainty:
    """Standard errors and confidence intervals, by the normal approximation (Wald's).

    The covariance is the inverse of the Gauss-Newton curvature at the estimates, any
    penalty included. It is taken on the unconstrained scale, so intervals stay in range.
    Under `LeastSquares`, with n observations and p parameters, the variance is the sum of
    squares over n - p, and the intervals are Student's. A parameter that the data cannot
    tell from others has an infinite standard error, and is named in `confounded`.

    Args:
        fit: one that converged, or ended on a bound.
        level: the confidence, between 0 and 1.
        throw: whether any other fit raises an error. With False, it gives NaN.

    Examples:
        >>> fit = je.fit(
        ...     lambda m: m * jnp.ones(3), je.Positive(1.0), [4, 7, 7], je.Poisson()
        ... )
        >>> error = je.uncertainty(fit)["value"].standard_error
        >>> print(f"{error:.2f}")  # The root of 6 / 3.
        1.41
    """
    level = as_numbers(level, "level")
    faults = faults_of(fit, level, throw)
    found, space = spread(with_optimum(fit)), fit._problem.space
    xp = library_for(found, space, fit._x, level)
    x, errors = xp.asarray(fit._x), found.errors
    reach, unknown = t_score(level, found.own_freedom) * errors, xp.isinf(errors)
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        intervals = Interval(
            space.values(x),
            xp.where(unknown, np.inf, space.slopes(x) * errors),
            space.values(x - reach),
            space.values(x + reach),
        )
        unit = found.root / xp.where(unknown, np.nan, errors)[:, None]
        correlation = unit @ unit.T
    result = Uncertainty(correlation, intervals, found.flat, space.shapes)
    return delivered(result, faults, throw)
