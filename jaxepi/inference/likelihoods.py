"""How observations scatter around what a model expects."""

import abc
import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxepi._numerics.arrays import as_float, library_for
from jaxepi._numerics.binomial import poisson
from jaxepi._numerics.faults import Faults, enforce, merge, raise_known, require
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.gamma import unit_gamma
from jaxepi._numerics.labels import (
    Labelled,
    Names,
    in_order,
    is_numbering,
    listed,
    matched,
    split_labels,
)
from jaxepi._numerics.random import words_from
from jaxepi._numerics.saddle_point import deviance, stirling_error
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.timeline import dates_of, require_in_time
from jaxepi.inference.constraints import Positive, is_constraint, unconstrained
from jaxepi.inference.losses import LEAST_MEAN, CountLoss, Loss, SquaredLoss


class AbstractLikelihood(eqx.Module):
    """Scores expected values against observed ones. NaN marks a missing observation.

    A subclass gives `log_prob`, and `sample` if it is to serve `forecast`. `fit` and the
    filters then take it, and `check_contract` tries it. A field that holds `Positive` or
    `UnitInterval` is fitted, and these methods see a plain array in its place.

    Examples:
        >>> class Normal(je.AbstractLikelihood):
        ...     sd: float
        ...     def log_prob(self, expected, observed):
        ...         return jax.scipy.stats.norm.logpdf(observed, expected, self.sd)
        >>> print(f"{Normal(1.0).log_likelihood([5.0, 6.0], [5.0, np.nan]):.3f}")
        -0.919
    """

    @abc.abstractmethod
    def log_prob(
        self, expected: Float[Array, "*shape"], observed: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """The log of each observation's probability or density, constants included.

        It has two derivatives in `expected` and in the fields, and sees no missing value.
        """

    def sample(self, key: PRNGKeyArray, expected: Float[Array, "*shape"]) -> Array:
        """An observation for each expected value, from the law that `log_prob` gives."""
        raise NotImplementedError(
            f"{type(self).__name__} cannot draw observations. Give it the method "
            "sample(key, expected), or pass noise=False to forecast."
        )

    @quiet_about_nan
    def log_likelihood(
        self, expected: ArrayLike, observed: ArrayLike
    ) -> Float[Array, ""]:
        """The log-likelihood of `observed`, constants included. Shapes must be equal.

        If both have labels or dates, they are matched by them.
        """
        expected = matched(expected, "expected", observed, "observed")
        loss = loss_of(
            in_order_of(
                self, lambda x: _like_data(x, split_labels(observed, "observed")[1])
            )
        )
        expected = as_float(expected, "expected")
        observed = as_float(observed, "observed")
        loss.warn(observed)
        value = loss.log_likelihood(
            loss.value(expected, observed), (~jnp.isnan(observed)).sum()
        )
        return enforce(value, loss.faults(observed))

    def _loss(self) -> Loss:
        return Loss(self)


def loss_of(likelihood: AbstractLikelihood) -> Loss:
    return unconstrained(likelihood)._loss()


class Poisson(AbstractLikelihood):
    """Counts whose variance equals their mean. A count y with the mean m has

        log p = y log(m) - m - log(y!).

    Reported cases mostly scatter more than this, and `NegativeBinomial` allows for that.

    Examples:
        >>> print(f"{je.Poisson().log_likelihood([2.0], [0]):.2f}")
        -2.00
    """

    def log_prob(self, expected: Array, observed: Array) -> Array:
        """The log-probability of each count. It keeps its digits for counts of millions."""
        mean, k, m = _guarded(expected, observed)
        some = (
            stirling_error(k) + deviance(k, m, k - m) + 0.5 * jnp.log(2 * math.pi * k)
        )
        return -jnp.where(observed > 0, some, mean)

    def sample(self, key: PRNGKeyArray, expected: Array) -> Array:
        """A count for each mean."""
        return _counts(key, as_float(expected, "expected"))

    def _loss(self) -> Loss:
        return _PoissonLoss(self)


class AbstractByGroup(AbstractLikelihood):
    """One whose parameters may differ by group and by time, and may come with labels."""

    _labels: tuple[tuple[str, Any], ...] = eqx.field(
        static=True, default=(), repr=False, kw_only=True
    )

    def _keep(self, **numbers: Any) -> None:
        found = []
        for name, x in numbers.items():
            if dates_of(x) is not None:
                require_in_time(x, name)
            values, labels = split_labels(x.value if is_constraint(x) else x, name)
            if not is_constraint(x):
                x = as_float(values, name)
            elif labels:
                x = type(x)(values)
            found += [(name, labels)] * (not is_numbering(labels))
            object.__setattr__(self, name, x)
        object.__setattr__(self, "_labels", tuple(found))


def has_labels(likelihood: object) -> bool:
    """Whether any of its parameters still waits to be matched by label."""
    return isinstance(likelihood, AbstractByGroup) and bool(likelihood._labels)


def in_order_of(likelihood: Any, aligned: Callable[[Any], Array]) -> Any:
    """With its labelled parameters matched to the groups."""
    if not has_labels(likelihood):
        return likelihood
    likelihood = copy.copy(likelihood)
    for name, labels in likelihood._labels:
        vars(likelihood)[name] = aligned(
            Labelled(unconstrained(getattr(likelihood, name)), labels, name)
        )
    object.__setattr__(likelihood, "_labels", ())
    return likelihood


def for_series(
    likelihood: AbstractLikelihood, name: str, names: Iterable[str]
) -> AbstractLikelihood:
    """Return it with each labelled parameter at its value for the series `name`."""
    labels = None if name == "" else tuple(names)
    return in_order_of(
        likelihood, lambda x: _like_data(x, labels)[..., (labels or ()).index(name)]
    )


def _like_data(x: Labelled, labels: Names | None) -> Array:
    if labels is None:
        raise ValueError(
            f"{x.name} has {listed(x.labels)}, and observed has no series by those names. "
            f"Give it a series for each, or pass {x.name} as a plain array."
        )
    return in_order(x.values, x.labels, labels, x.name)


class NegativeBinomial(AbstractByGroup):
    """Overdispersed counts, with the mean m and the variance m + m**2 / `dispersion`.

    It is a Poisson count whose mean is gamma distributed. A large dispersion gives
    `Poisson`.

    Args:
        dispersion: a positive number, or an array that broadcasts against the data.
            Pass `Positive(guess)` to fit it, and read it from `fit.likelihood`.

    Examples:
        >>> geometric = je.NegativeBinomial(1.0)
        >>> print(f"{geometric.log_likelihood([1.0], [0]):.3f}")  # log(1 / 2)
        -0.693
    """

    dispersion: Any

    def __init__(self, dispersion: ArrayLike | Positive):
        self._keep(dispersion=dispersion)
        if not is_constraint(dispersion):
            raise_known(_dispersion_faults(self.dispersion))

    def log_prob(self, expected: Array, observed: Array) -> Array:
        """The log-probability of each count. It keeps its digits for counts of millions."""
        mean, k, m = _guarded(expected, observed)
        r = jnp.broadcast_to(unconstrained(self.dispersion), k.shape)
        ratio, gap = (r + k) / (r + m), (k - m) * (r / (r + m))
        some = (
            (stirling_error(k) + stirling_error(r) - stirling_error(k + r))
            + (deviance(k, m * ratio, gap) + deviance(r, r * ratio, -gap))
            + 0.5 * (jnp.log(2 * math.pi * k) + jnp.log1p(k / r))
        )
        return -jnp.where(observed > 0, some, r * jnp.log1p(mean / r))

    def sample(self, key: PRNGKeyArray, expected: Array) -> Array:
        """A count for each mean."""
        return _counts(
            key, as_float(expected, "expected"), unconstrained(self.dispersion)
        )

    def _loss(self) -> Loss:
        return _NegativeBinomialLoss(self)


class LeastSquares(AbstractLikelihood):
    """Normal errors of one unknown variance, so `fit` minimises the sum of squares.

    The log-likelihood takes that variance at its best value, the mean squared error s2.
    For n observations it is -n (log(2 pi s2) + 1) / 2.

    Examples:
        >>> print(f"{je.LeastSquares().log_likelihood([1.0, 2.0], [2.0, 1.0]):.3f}")
        -2.838
    """

    def log_prob(self, expected: Array, observed: Array) -> Array:
        """The log-density of each observation, at the best variance for all of them."""
        squares = jnp.square(expected - observed)
        variance = jnp.maximum(squares.mean(), LEAST_MEAN**2)
        return -0.5 * (jnp.log(2 * math.pi * variance) + squares / variance)

    def _loss(self) -> Loss:
        return SquaredLoss(self)


class _PoissonLoss(CountLoss):
    def draw(self, rng: np.random.Generator, expected: Any, variance: Any) -> Any:
        """A mean that is NaN, or too large for the sampler, is left as it is."""
        usable = expected < 1e18
        return np.where(
            usable, rng.poisson(np.where(usable, np.maximum(expected, 0), 0)), expected
        )


class _NegativeBinomialLoss(_PoissonLoss):
    def faults(self, observed: Any) -> Faults:
        return merge(
            super().faults(observed), _dispersion_faults(self.likelihood.dispersion)
        )

    def draw(self, rng: np.random.Generator, expected: Any, variance: Any) -> Any:
        r = self.likelihood.dispersion
        return super().draw(
            rng, expected * rng.standard_gamma(r, expected.shape) / r, None
        )


@jax.jit  # Traced once for each shape, not once for each use.
def _counts(key: PRNGKeyArray, mean: Array, dispersion: Array | None = None) -> Array:
    bits, *words = words_from(key, mean.shape, 1 if dispersion is None else 5)
    if dispersion is not None:
        mean = materialise(mean * unit_gamma(words, dispersion**-0.5))
    return poisson(bits, mean)


def _dispersion_faults(r: Any) -> Faults:
    r = library_for(r).asarray(r)
    message = "dispersion is <value>. Make it positive and finite."
    return require((r > 0) & (r < math.inf), r, message)


def _guarded(expected: Array, observed: Array) -> tuple[Array, Array, Array]:
    """The mean, and a count and mean that are safe in the formula for counts above 0."""
    mean = jnp.where(expected < 0, 0, expected)
    return mean, jnp.where(observed > 0, observed, 1), jnp.maximum(mean, LEAST_MEAN)
