"""A likelihood as the searches, the filters and the forecasts read it."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.arrays import is_traced, library_for
from jaxepi._numerics.faults import Faults, require
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.programs import Program
from jaxepi._numerics.text import number, warn

# A count above zero is scored as if at least this many were expected. The likelihood
# then stays finite where a solver's rounding has taken a tiny mean to zero.
LEAST_MEAN = 1e-12


def check_shapes(expected: Array, observed: Array) -> None:
    if expected.shape != observed.shape:
        raise ValueError(
            f"The prediction has shape {expected.shape}, and observed has shape "
            f"{observed.shape}. Make them equal: a run also saves ts[0], and has one "
            "flow fewer than it has times."
        )


@dataclasses.dataclass(frozen=True)
class Loss:
    """That of any likelihood, from its `log_prob` alone."""

    likelihood: Any
    for_counts: ClassVar[bool] = False
    estimates_variance: ClassVar[bool] = False
    # `draw(rng, expected, variance)` gives observations in NumPy, with nothing to compile.
    draw: ClassVar[Any] = None

    def value(self, expected: Array, observed: Array) -> Array:
        """What `fit` minimises."""
        return self.each(expected, observed).sum()

    def each(self, expected: Array, observed: Array) -> Array:
        """The part of each observation, which is 0 for a missing one."""
        check_shapes(expected, observed)
        seen = ~jnp.isnan(observed)
        pair = (jnp.where(seen, x, self.filler(x, seen)) for x in (expected, observed))
        if (terms := jnp.asarray(self.terms(*pair))).shape != seen.shape:
            raise ValueError(
                f"log_prob of {type(self.likelihood).__name__} returns the shape "
                f"{terms.shape}. Return one number for each observation: {seen.shape}."
            )
        return jnp.where(seen, terms, 0)

    def filler(self, x: Array, seen: Array) -> Any:
        """A value for the gaps, whose derivatives are finite: one that was seen."""
        return lax.stop_gradient(jnp.where(seen.any(), x.ravel()[seen.argmax()], 1))

    def terms(self, expected: Array, observed: Array) -> Array:
        return -self.likelihood.log_prob(expected, observed)

    def log_likelihood(self, loss: Array, count: Array) -> Array:
        return -loss

    def cost(self, loss: Array, observed: Array) -> tuple[Array, Array]:
        """The loss in units of log-likelihood, up to a constant, and its slope."""
        return loss, jnp.ones(())

    def unit(self, loss: Array, observed: Array) -> Array:
        """The change in the loss that is worth one unit of log-likelihood."""
        return jnp.ones(())

    def at_floor(self, expected: Array, observed: Array) -> Array:
        """Where the loss no longer follows what is expected."""
        return jnp.zeros(observed.shape, bool)

    def along(self, expected: Array, change: Array) -> Array:
        """`expected + change` to first order, along a curve on which the loss is convex."""
        return expected + change

    def warn(self, observed: Array) -> None:
        """Of values that are allowed, but are probably a mistake."""

    def faults(self, observed: Any) -> Faults:
        message = "observed holds <value>. Mark it as missing with NaN."
        return require(~library_for(observed).isinf(observed), observed, message)


@dataclasses.dataclass(frozen=True)
class TracedLoss(Loss):
    """That of a user's likelihood, with `log_prob` as it was when the fit began."""

    log_prob: Program  # Of the likelihood, the expected and the observed.

    def terms(self, expected: Array, observed: Array) -> Array:
        return -self.log_prob(self.likelihood, expected, observed)


class CountLoss(Loss):
    for_counts: ClassVar[bool] = True

    def filler(self, x: Array, seen: Array) -> Any:
        return 1

    def at_floor(self, expected: Array, observed: Array) -> Array:
        return (expected <= LEAST_MEAN) & (observed > 0)

    def along(self, expected: Array, change: Array) -> Array:
        return expected * jnp.exp(change / jnp.maximum(expected, LEAST_MEAN))

    def warn(self, observed: Array) -> None:
        known = np.zeros(0) if is_traced(observed) else np.asarray(observed)
        known = known[np.isfinite(known) & (known >= 0)]
        if (parts := known[abs(known - known.round()) > 1e-3]).size:
            warn(
                f"observed holds {number(parts[0])}, which is no count, and "
                f"{type(self.likelihood).__name__} takes the size of the errors from the "
                "counts. For rates per 100,000 or means, standard errors would be wrong: "
                "fit the counts behind them, or use LeastSquares."
            )

    def faults(self, observed: Any) -> Faults:
        observed = library_for(observed).asarray(observed)
        return require(
            ~((observed < 0) | (observed == math.inf)),
            observed,
            f"observed holds <value>, but {type(self.likelihood).__name__} is for counts. "
            "Mark it as missing with NaN, or use LeastSquares.",
        )


class SquaredLoss(Loss):
    estimates_variance: ClassVar[bool] = True

    def filler(self, x: Array, seen: Array) -> Any:
        return 1

    def terms(self, expected: Array, observed: Array) -> Array:
        return jnp.square(expected - observed)

    def log_likelihood(self, loss: Array, count: Array) -> Array:
        variance = jnp.maximum(loss / jnp.maximum(count, 1), LEAST_MEAN**2)
        return -0.5 * count * (jnp.log(2 * math.pi * variance) + 1)

    def cost(self, loss: Array, observed: Array) -> tuple[Array, Array]:
        # A perfect fit has no scatter to measure by: rounding takes its place.
        loss += jnp.nansum(jnp.square(epsilon() * observed)) + 1e-30
        half = (~jnp.isnan(observed)).sum() / 2
        return half * jnp.log(loss), half / loss

    def unit(self, loss: Array, observed: Array) -> Array:
        rounding = epsilon() * jnp.nansum(jnp.square(observed))
        return 2 * (loss + rounding) / (~jnp.isnan(observed)).sum()

    def draw(self, rng: np.random.Generator, expected: Any, variance: Any) -> Any:
        return expected + np.sqrt(variance) * rng.standard_normal(expected.shape)
