"""Likelihoods for a reported share of a count, and from other libraries' distributions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxepi._numerics.arrays import library_for
from jaxepi._numerics.binomial import binomial
from jaxepi._numerics.faults import Faults, merge, raise_known, require
from jaxepi._numerics.guards import non_negative, with_value
from jaxepi._numerics.random import uniform
from jaxepi._numerics.rate_functions import as_pytree
from jaxepi._numerics.saddle_point import deviance, stirling_error
from jaxepi.inference.constraints import Positive, UnitInterval, unconstrained
from jaxepi.inference.likelihoods import (
    AbstractByGroup,
    AbstractLikelihood,
    NegativeBinomial,
)
from jaxepi.inference.losses import CountLoss, Loss

_RANGES = {
    "fraction": ("from 0 to 1", lambda x: (x >= 0) & (x <= 1)),
    "concentration": ("positive and finite", lambda x: (x > 0) & (x < math.inf)),
    "overdispersion": ("finite and not negative", lambda x: (x >= 0) & (x < math.inf)),
    "floor": ("from 0 to 1", lambda x: (x >= 0) & (x <= 1)),
}


class AbstractReporting(AbstractByGroup):
    """Reports of a share of the true count, which these methods take as `expected`."""

    def _read(self, **numbers: Any) -> None:
        self._keep(**numbers)
        raise_known(_range_faults(self))

    def _loss(self) -> Loss:
        return _ReportingLoss(self)


class Binomial(AbstractReporting):
    """Each case is reported with the chance `fraction`, apart from all the others.

    More reports than cases are impossible, so it suits the filters better than `fit`. A
    true count that is not whole mixes the two nearest that are.

    Args:
        fraction: from 0 to 1: a number, or an array that broadcasts against the data.

    Examples:
        >>> print(f"{jnp.exp(je.Binomial(0.5).log_likelihood([4], [2])):.3f}")  # 6 in 16.
        0.375
    """

    fraction: Any

    def __init__(self, fraction: ArrayLike | UnitInterval):
        self._read(fraction=fraction)

    def log_prob(self, expected: Array, observed: Array) -> Array:
        """The log-probability of each report, given the true count `expected`."""
        p = unconstrained(self.fraction)
        return _mixed(
            lambda missed: _log_binomial(observed, missed, p, 1 - p), expected, observed
        )

    def sample(self, key: PRNGKeyArray, expected: Array) -> Array:
        """A report of each true count."""
        return _thinned(key, expected, unconstrained(self.fraction))


class BetaBinomial(AbstractReporting):
    """`Binomial`, with a chance that is drawn anew for each report from a beta law.

    With n cases, p for `fraction` and c for `concentration`, a report has the mean n p and
    the variance n p (1 - p) (c + n) / (c + 1).

    Args:
        fraction: the mean chance, from 0 to 1.
        concentration: the sum of the beta law's two shapes. A large one gives `Binomial`.

    Examples:
        >>> flat = je.BetaBinomial(0.5, 2.0)  # Each report from 0 to n is equally likely.
        >>> print(f"{jnp.exp(flat.log_likelihood([4], [2])):.3f}")
        0.200
    """

    fraction: Any
    concentration: Any

    def __init__(
        self, fraction: ArrayLike | UnitInterval, concentration: ArrayLike | Positive
    ):
        self._read(fraction=fraction, concentration=concentration)

    def log_prob(self, expected: Array, observed: Array) -> Array:
        """The log-probability of each report, given the true count `expected`."""
        a, b = self._shapes()

        def at(missed: Array) -> Array:
            later = a + observed, b + missed
            p, q = (x / sum(later) for x in later)

            def beta(a: Array, b: Array) -> Array:
                return _log_binomial(a, b, p, q) + jnp.log(a) + jnp.log(b / (a + b))

            # Bayes's rule at any one chance. At this one, no term is large.
            return _log_binomial(observed, missed, p, q) + beta(a, b) - beta(*later)

        return _mixed(at, expected, observed)

    def sample(self, key: PRNGKeyArray, expected: Array) -> Array:
        """A report of each true count."""
        first, second = jax.random.split(key)
        chance = jax.random.beta(first, *self._shapes(), expected.shape)
        return _thinned(second, expected, chance)

    def _shapes(self) -> tuple[Array, Array]:
        p, c = unconstrained((self.fraction, self.concentration))
        return jnp.maximum(c * p, 1e-15), jnp.maximum(c * (1 - p), 1e-15)


class RoundedNormal(AbstractReporting):
    """A normal variable rounded to a whole number, with 0 for all that is below.

    With n cases its mean is m = `fraction` n, and its variance is

        m (1 - fraction + overdispersion**2 m).

    Args:
        fraction: the share that is reported, from 0 to 1.
        overdispersion: the coefficient of variation of large reports.
        floor: a tiny chance that is added to each report's, so that none is impossible.

    Examples:
        >>> print(f"{je.RoundedNormal(0.5, 0.1).log_likelihood([100], [44]):.2f}")
        -3.24

    References:
        He, Ionides and King, "Plug-and-play inference for disease dynamics".
    """

    fraction: Any
    overdispersion: Any
    floor: Any

    def __init__(
        self,
        fraction: ArrayLike | UnitInterval,
        overdispersion: ArrayLike | Positive = 0.0,
        floor: ArrayLike = 0.0,
    ):
        self._read(fraction=fraction, overdispersion=overdispersion, floor=floor)

    def log_prob(self, expected: Array, observed: Array) -> Array:
        """The log-probability of each report, given the true count `expected`."""
        return _log_rounded_normal(*self._moments(expected), observed, self.floor)

    def sample(self, key: PRNGKeyArray, expected: Array) -> Array:
        """A report of each true count."""
        mean, variance = self._moments(expected)
        drawn = mean + jnp.sqrt(variance) * jax.random.normal(key, mean.shape)
        return jnp.maximum(jnp.round(drawn), 0)

    def _moments(self, expected: Array) -> tuple[Array, Array]:
        p, spread = unconstrained((self.fraction, self.overdispersion))
        mean = p * jnp.where(expected < 0, 0, expected)
        return mean, mean * (1 - p + spread**2 * mean)


class FromDistribution(AbstractLikelihood):
    """Any distribution that has `log_prob` and `sample`, such as those of NumPyro.

    Args:
        make: maps the expected values to the distribution of their observations.

    Examples:
        >>> import numpyro.distributions as dist
        >>> normal = je.FromDistribution(lambda mean: dist.Normal(mean, 1.0))
        >>> print(f"{normal.log_likelihood([5.0], [5.0]):.3f}")
        -0.919
    """

    make: Callable[[Array], Any]

    def __init__(self, make: Callable[[Array], Any]):
        if not callable(make) or is_distribution(make):
            raise TypeError(
                f"FromDistribution got {make!r:.80}. Pass a function from the expected "
                "values to a distribution, such as lambda mean: dist.Poisson(mean)."
            )
        self.make = as_pytree(make)

    def log_prob(self, expected: Array, observed: Array) -> Array:
        """That of the distribution."""
        return self._law(expected).log_prob(observed)

    def sample(self, key: PRNGKeyArray, expected: Array) -> Array:
        """That of the distribution."""
        return self._law(expected).sample(key)

    def _law(self, expected: Array) -> Any:
        if not is_distribution(law := self.make(expected)):
            raise TypeError(
                f"The likelihood's function returns {law!r:.80}. Return a distribution "
                "with log_prob that JAX can trace: one of NumPyro's, and not of SciPy's."
            )
        return law


class _Thinned(AbstractLikelihood):
    """Smooth in the true count n, with the mean m = `fraction` n and the variance
    `scale` m + m**2 / `dispersion`: a multiple of a negative binomial count."""

    fraction: Array
    scale: Array
    dispersion: Array

    def log_prob(self, expected: Array, observed: Array) -> Array:
        scale = jnp.maximum(self.scale, 0.01)
        law = NegativeBinomial(jnp.minimum(self.dispersion, 1e9))
        logs = law.log_prob(self.fraction * expected / scale, observed / scale)
        return logs - jnp.log(scale) * (observed > 0)


def smooth_stand_in(likelihood: Any) -> AbstractLikelihood:
    """For the binomial laws, a stand-in with their mean and variance."""
    if not isinstance(likelihood, Binomial | BetaBinomial):
        return likelihood
    p = unconstrained(likelihood.fraction)
    if isinstance(likelihood, Binomial):
        return _Thinned(p, 1 - p, jnp.array(1e9))
    c = unconstrained(likelihood.concentration)
    return _Thinned(p, (1 - p) * c / (c + 1), (p * (c + 1) + 1e-9) / (1 - p + 1e-9))


def is_distribution(x: Any) -> bool:
    return hasattr(x, "log_prob") and not isinstance(x, type)


class _ReportingLoss(CountLoss):
    def faults(self, observed: Any) -> Faults:
        return merge(super().faults(observed), _range_faults(self.likelihood))


def _range_faults(likelihood: AbstractReporting) -> Faults:
    def check(name: str, x: Any) -> Faults:
        (words, holds), x = _RANGES[name], library_for(x).asarray(x)
        message = f"{name} of {type(likelihood).__name__} is <value>. Make it {words}."
        return require(holds(x), x, message)

    own = unconstrained(likelihood)
    return merge(*(check(k, x) for k, x in vars(own).items() if k in _RANGES))


def _thinned(key: PRNGKeyArray, counts: Array, chance: Array) -> Array:
    bits, counts = jax.random.bits(key, (2, *counts.shape), jnp.uint32), counts.clip(0)
    n = jnp.floor(counts).astype(int) + (uniform(bits[0]) < counts % 1)
    return binomial(bits[1], n, chance, 1 - chance)


def _mixed(at: Callable[[Array], Array], true: Array, observed: Array) -> Array:
    """The log-probability `at` the number of missed cases, for the two nearest counts."""
    true = non_negative(true)
    whole = jax.lax.stop_gradient(jnp.floor(true))
    part = with_value(true, jnp.clip(true - whole, 0, 1))
    missed = jnp.stack([whole, whole + 1]) - observed
    low, high = jnp.where(missed < 0, -jnp.inf, at(jnp.maximum(missed, 0)))
    top = jax.lax.stop_gradient(jnp.where(part > 0, jnp.maximum(low, high), low))
    scale = jnp.where(possible := top > -jnp.inf, top, 0)
    low, high = (jnp.exp(jnp.minimum(x - scale, 30)) for x in (low, high))
    return top + jnp.log(jnp.where(possible, (1 - part) * low + part * high, 1))


def _log_binomial(k: Array, rest: Array, p: Array, q: Array) -> Array:
    """The log-probability of `k` successes and `rest` failures, whole or not."""
    never = ((k > 0) & (p == 0)) | ((rest > 0) & (q == 0))
    both = (k > 0) & (rest > 0) & ~never
    a, b = jnp.where(both, k, 1), jnp.where(both, rest, 1)
    s, f, n = jnp.where(both, p, 0.5), jnp.where(both, q, 0.5), a + b
    gap = a * f - b * s
    inside = (
        (stirling_error(n) - stirling_error(a) - stirling_error(b))
        - (deviance(a, n * s, gap) + deviance(b, n * f, -gap))
        - 0.5 * jnp.log(2 * math.pi * a * (b / n))
    )

    def log(x: Array, other: Array) -> Array:
        near_one = jnp.log1p(-jnp.where(other < 0.5, other, 0))
        return jnp.where(other < 0.5, near_one, jnp.log(jnp.where(x > 0, x, 1)))

    edge = k * log(p, q) + rest * log(q, p)
    return jnp.where(never, -jnp.inf, jnp.where(both, inside, edge))


@jax.jit  # A filter traces its likelihood at each call, and finds this part traced already.
def _log_rounded_normal(
    mean: Array, variance: Array, observed: Array, floor: Array
) -> Array:
    half = 0.5 * jax.lax.rsqrt(jnp.maximum(variance, 1e-8))
    z = 2 * half * (observed - mean)
    # By symmetry, both ends lie where the distribution function keeps its digits.
    z = jnp.where((z > 0) & (observed > 0), -z, z)
    mass = _log_normal_mass(z, half, observed > 0)
    mass = jnp.where((variance == 0) & (abs(z) > half), -jnp.inf, mass)
    floored = jnp.logaddexp(mass, jnp.log(jnp.where(floor > 0, floor, 1)))
    return jnp.where(floor > 0, floored, mass)


def _log_normal_mass(z: Array, half: Array, bounded: Array) -> Array:
    """That within `half` of `z`, which is not above 0; or, unless `bounded`, all below."""
    top, edge = z + half, -11 if z.dtype == jnp.float32 else -35
    narrow, far = bounded & (half * (1 + abs(z)) < 0.05), top < edge
    upper, lower = (erfc(-x * 0.5**0.5) / 2 for x in (top, z - half))
    # Far out, where those underflow, by the series of Mills's ratio.
    x = jnp.where(far, top, edge)
    s, rest = 1 / (x * x), -jnp.expm1(2 * half * (x - half + 1 / x))
    tail = (1 - s * (1 - 3 * s * (1 - 5 * s))) / -x * jnp.where(bounded, rest, 1)
    density = 2 * half * (1 + half * half * (z * z - 1) / 6)
    factor = jnp.where(narrow, density, tail) / math.sqrt(2 * math.pi)
    factor = jnp.where(narrow | far, factor, upper - bounded * lower)
    return jnp.log(factor) - jnp.where(narrow, z, far * top) ** 2 / 2
