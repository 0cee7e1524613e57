"""How observations scatter around what a model expects."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float, is_traced, library_for
from jaxepi._numerics.faults import Faults, enforce, merge, raise_known, require
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.saddle_point import deviance, stirling_error
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.text import number, warn
from jaxepi.inference.constraints import Positive, is_constraint

# A count above zero is scored as if at least this many were expected. The likelihood
# then stays finite where a solver's rounding has taken a tiny mean to zero.
_LEAST_MEAN = 1e-12


class AbstractLikelihood(eqx.Module):
    """Scores expected values against observed ones. NaN marks a missing observation."""

    _estimates_variance: ClassVar[bool] = False

    @quiet_about_nan
    def log_likelihood(
        self, expected: ArrayLike, observed: ArrayLike
    ) -> Float[Array, ""]:
        """The log-likelihood of `observed`, constants included. Shapes must be equal."""
        expected, observed = (
            as_float(expected, "expected"),
            as_float(observed, "observed"),
        )
        self._warn(observed)
        loss = self._loss(*self._paired(expected, observed))
        value = self._from_loss(loss, (~jnp.isnan(observed)).sum())
        return enforce(value, self._faults(observed))

    @staticmethod
    def _check_shapes(expected: Array, observed: Array) -> None:
        if expected.shape != observed.shape:
            raise ValueError(
                f"The prediction has shape {expected.shape}, and observed has shape "
                f"{observed.shape}. Make them equal: a run also saves ts[0], and has one "
                "flow fewer than it has times."
            )

    def _paired(self, expected: Array, observed: Array) -> tuple[Array, Array, Array]:
        self._check_shapes(expected, observed)
        seen = ~jnp.isnan(observed)
        return jnp.where(seen, expected, 1), jnp.where(seen, observed, 1), seen

    @abc.abstractmethod
    def _loss(self, expected: Array, observed: Array, seen: Array) -> Array:
        """What `fit` minimises."""

    def _from_loss(self, loss: Array, count: Array) -> Array:
        return -loss

    def _cost(self, loss: Array, observed: Array) -> tuple[Array, Array]:
        """The loss in units of log-likelihood, up to a constant, and its slope."""
        return loss, jnp.ones(())

    def _at_floor(self, expected: Array, observed: Array) -> Array:
        """Where the loss no longer follows what is expected."""
        return (expected <= _LEAST_MEAN) & (observed > 0)

    def _along(self, expected: Array, change: Array) -> Array:
        """`expected + change` to first order, along a curve on which the loss is convex."""
        return expected * jnp.exp(change / jnp.maximum(expected, _LEAST_MEAN))

    @abc.abstractmethod
    def _draw(self, rng: np.random.Generator, expected: Any, variance: Any) -> Any:
        """Observations in NumPy, given their variance if that is estimated."""

    def _unit(self, loss: Array, observed: Array) -> Array:
        """The change in the loss that is worth one unit of log-likelihood."""
        return jnp.ones(())

    def _warn(self, observed: Array) -> None:
        """Of values that are allowed, but are probably a mistake."""
        known = np.zeros(0) if is_traced(observed) else np.asarray(observed)
        known = known[np.isfinite(known) & (known >= 0)]
        if (parts := known[abs(known - known.round()) > 1e-3]).size:
            warn(
                f"observed holds {number(parts[0])}, which is no count, and "
                f"{type(self).__name__} takes the size of the errors from the counts. For "
                "rates per 100,000 or means, standard errors would be wrong: fit the "
                "counts behind them, or use LeastSquares."
            )

    def _faults(self, observed: Any) -> Faults:
        observed = library_for(observed).asarray(observed)
        return require(
            ~((observed < 0) | (observed == math.inf)),
            observed,
            f"observed holds <value>, but {type(self).__name__} is for counts. Mark it "
            "as missing with NaN, or use LeastSquares.",
        )


class Poisson(AbstractLikelihood):
    """Counts whose variance equals their mean."""

    def _loss(self, expected: Array, observed: Array, seen: Array) -> Array:
        mean, k, m = _guarded(expected, observed)
        some = (
            stirling_error(k) + deviance(k, m, k - m) + 0.5 * jnp.log(2 * math.pi * k)
        )
        return jnp.where(observed > 0, some, mean).sum(where=seen)

    def _draw(self, rng: np.random.Generator, expected: Any, variance: Any) -> Any:
        return _poisson(rng, expected)


class NegativeBinomial(AbstractLikelihood):
    """Counts with mean m and variance m + m**2 / `dispersion`.

    Args:
        dispersion: a positive number, or an array that broadcasts against the data.
            Pass `Positive(guess)` to fit it, and read it from `fit.likelihood`.
    """

    dispersion: Any

    def __init__(self, dispersion: ArrayLike | Positive):
        if is_constraint(dispersion):
            self.dispersion = dispersion
        else:
            self.dispersion = as_float(dispersion, "dispersion")
            raise_known(self._faults(np.zeros(())))

    def _size(self) -> Array:
        r = self.dispersion
        return library_for(r).asarray(r.value if is_constraint(r) else r)

    def _faults(self, observed: Any) -> Faults:
        r, message = self._size(), "dispersion is <value>. Make it positive and finite."
        return merge(
            super()._faults(observed), require((r > 0) & (r < math.inf), r, message)
        )

    def _loss(self, expected: Array, observed: Array, seen: Array) -> Array:
        mean, k, m = _guarded(expected, observed)
        r = jnp.broadcast_to(self._size(), k.shape)
        ratio, gap = (r + k) / (r + m), (k - m) * (r / (r + m))
        some = (
            (stirling_error(k) + stirling_error(r) - stirling_error(k + r))
            + (deviance(k, m * ratio, gap) + deviance(r, r * ratio, -gap))
            + 0.5 * (jnp.log(2 * math.pi * k) + jnp.log1p(k / r))
        )
        return jnp.where(observed > 0, some, r * jnp.log1p(mean / r)).sum(where=seen)

    def _draw(self, rng: np.random.Generator, expected: Any, variance: Any) -> Any:
        r = self._size()
        return _poisson(rng, expected * rng.standard_gamma(r, expected.shape) / r)


class LeastSquares(AbstractLikelihood):
    """Normal errors of one unknown variance, so `fit` minimises the sum of squares.

    The log-likelihood takes that variance at its best value, the mean squared error.
    """

    _estimates_variance: ClassVar[bool] = True

    def _loss(self, expected: Array, observed: Array, seen: Array) -> Array:
        return jnp.square(expected - observed).sum(where=seen)

    def _cost(self, loss: Array, observed: Array) -> tuple[Array, Array]:
        # A perfect fit has no scatter to measure by: rounding takes its place.
        loss += jnp.nansum(jnp.square(epsilon() * observed)) + 1e-30
        half = (~jnp.isnan(observed)).sum() / 2
        return half * jnp.log(loss), half / loss

    def _at_floor(self, expected: Array, observed: Array) -> Array:
        return jnp.zeros(observed.shape, bool)

    def _warn(self, observed: Array) -> None:
        pass

    def _along(self, expected: Array, change: Array) -> Array:
        return expected + change

    def _draw(self, rng: np.random.Generator, expected: Any, variance: Any) -> Any:
        return expected + np.sqrt(variance) * rng.standard_normal(expected.shape)

    def _from_loss(self, loss: Array, count: Array) -> Array:
        variance = jnp.maximum(loss / jnp.maximum(count, 1), _LEAST_MEAN**2)
        return -0.5 * count * (jnp.log(2 * math.pi * variance) + 1)

    def _unit(self, loss: Array, observed: Array) -> Array:
        # A perfect fit has no scatter to measure by: rounding takes its place.
        rounding = epsilon() * jnp.nansum(jnp.square(observed))
        return 2 * (loss + rounding) / (~jnp.isnan(observed)).sum()

    def _faults(self, observed: Any) -> Faults:
        message = "observed holds <value>. Mark it as missing with NaN."
        return require(~library_for(observed).isinf(observed), observed, message)


def _guarded(expected: Array, observed: Array) -> tuple[Array, Array, Array]:
    """The mean, and a count and mean that are safe in the formula for counts above 0."""
    mean = jnp.where(expected < 0, 0, expected)
    return mean, jnp.where(observed > 0, observed, 1), jnp.maximum(mean, _LEAST_MEAN)


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """A mean that is NaN, or too large for the sampler, is left as it is."""
    usable = mean < 1e18
    return np.where(usable, rng.poisson(np.where(usable, np.maximum(mean, 0), 0)), mean)
