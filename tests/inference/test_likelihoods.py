import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je

TINY_RUNS = True


def pair(dispersion):
    if dispersion is None:
        return je.Poisson(), stats.poisson.logpmf
    return je.NegativeBinomial(dispersion), lambda k, m: stats.nbinom.logpmf(
        k, dispersion, dispersion / (dispersion + m)
    )


@pytest.mark.parametrize("dispersion", [None, 0.05, 12, 1e6])
def test_counts_of_any_size_agree_with_scipy(dispersion, precision):
    ours, theirs = pair(dispersion)
    k = np.repeat([0, 1, 2, 7, 30, 1e4, 3e8], 6)
    m = np.float32((k + 0.25) * np.tile([0.01, 0.7, 1, 1.0001, 1.6, 50], 7)).astype(
        float
    )
    values = jax.vmap(ours.log_likelihood)(m, k)
    tolerance = 2e-5 if precision == "float32" else 1e-9
    # SciPy's own formula cancels to 1e-6 at the largest counts.
    assert_allclose(values, theirs(k, m), rtol=tolerance, atol=max(tolerance, 5e-6))


@pytest.mark.parametrize("dispersion", [None, 3.0])
def test_gradients_are_the_scores(dispersion):
    k, m = np.array([0, 0, 1, 10, 10, 1e6]), np.array([0, 2, 3, 10, 11, 1.01e6])
    slope = jax.grad(pair(dispersion)[0].log_likelihood)(m, k)
    score = (k / np.where(m > 0, m, 1) - 1) / (1 + m / (dispersion or np.inf))
    assert_allclose(slope, score, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    "likelihood", [je.Poisson(), je.NegativeBinomial(2), je.LeastSquares()]
)
def test_zeros_and_missing_values_stay_finite(likelihood):
    expected = jnp.array([0, 0, 3, jnp.nan, -1e-9])
    observed = jnp.array([0, 2, jnp.nan, jnp.nan, 0])
    value, slope = jax.value_and_grad(likelihood.log_likelihood)(expected, observed)
    assert np.isfinite(slope).all() and (slope[2:4] == 0).all()
    assert_allclose(value, likelihood.log_likelihood([0, 0, 0], [0, 2, 0]), rtol=1e-6)
    assert np.isfinite(value)


def test_least_squares_is_normal_with_the_best_variance():
    errors = np.array([1.0, -2, 0.5])
    exact = stats.norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2))).sum()
    assert_allclose(
        je.LeastSquares().log_likelihood(errors, np.zeros(3)), exact, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Poisson().log_likelihood([1, 1], [1, -3]), "holds -3.0"),
        (lambda: je.Poisson().log_likelihood([1, 1], [[1], [1]]), r"shape \(2, 1\)"),
        (lambda: je.NegativeBinomial(0), "dispersion is 0.0"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
