import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi._numerics.binomial import binomial, quantile_offset
from jaxepi._numerics.random import Stream, seed_from
from tests.helpers import KEY, chi_square

DRAWS = 10**7
GRID = [
    *[(n, p) for n in (1, 2, 25, 40, 41, 100) for p in (1e-6, 0.03, 0.3, 0.5, 0.99)],
    # Either side of the switch between the two formulas.
    *[(n, mean / n) for n in (60, 1000, 10**9) for mean in (11.99, 12.01, 16, 25)],
    *[(n, p) for n in (10**4, 10**8, 2**31 - 1) for p in (1e-9, 1e-6, 0.3, 1 - 2**-20)],
    (1_400_000_000, 0.3),
    (16_777_217, 0.5),
]


@jax.jit
def draw(tick, n, p):
    bits = Stream(seed_from(KEY)[:, None], tick[None]).bits("test", (DRAWS,))
    return binomial(bits[:, 0], n, p, 1 - p)


def assert_binomial(tick, n, p):
    p = jnp.asarray(p, float)
    x = np.asarray(draw(jnp.array(tick), jnp.array(n), p)).astype(np.int64)
    law, low = stats.binom(n, float(p)), x.min()
    assert low >= 0 and x.max() <= n
    # Cells of equal chance, and then ever smaller ones out into both tails.
    tails = 10.0 ** np.arange(-8, -2, 0.5)
    levels = np.concat([tails, np.linspace(0.005, 0.995, 199), 1 - tails])
    edges = np.unique([-1, *law.ppf(levels), n]).astype(np.int64)
    histogram = np.bincount(x - low)
    below = np.concat([[0], np.cumsum(histogram)])
    seen = np.diff(below[np.clip(edges - low + 1, 0, len(histogram))])
    assert chi_square(seen, DRAWS * np.diff(law.cdf(edges))) > 1e-4
    mean, variance, kurtosis = law.stats("mvk")
    if DRAWS * variance > 1000:
        offsets = np.arange(len(histogram)) + (low - mean)
        assert abs(histogram @ offsets / DRAWS) < 4.5 * np.sqrt(variance / DRAWS)
        error = histogram @ offsets**2 / DRAWS / variance - 1
        assert abs(error) < 4.5 * np.sqrt(max(kurtosis + 2, 0) / DRAWS) + 1e-6


@pytest.mark.parametrize(("n", "p"), GRID)
@pytest.mark.slow
def test_ten_million_draws_fit_the_binomial(n, p):
    assert_binomial(GRID.index((n, p)), n, p)


@pytest.mark.parametrize(("n", "p"), [(30, 0.4), (10**8, 1e-6), (8 * 10**9, 0.3)])
def test_the_fit_holds_in_float64(n, p, float64):
    assert_binomial(0, n, p)


def test_corners_are_exact_even_for_the_extreme_words():
    bits = jnp.array([0, 1, 2**31 - 1, 2**31, 2**32 - 1], jnp.uint32)[:, None]
    n = jnp.array([0, 1, 40, 41, 2**31 - 1])
    assert (binomial(bits, n, 0.0, 1.0) == 0).all()
    assert (binomial(bits, n, 1.0, 0.0) == n).all()
    assert (binomial(bits, 0 * n, 0.3, 0.7) == 0).all()


def test_the_expansion_is_within_its_documented_distance(float64):
    scores, distances = np.linspace(-6.3, 6.3, 100_001), []
    for p in (1e-6, 0.01, 0.1, 0.2, 0.29, 0.4, 0.5):
        n = max(int(np.ceil(12 / p)), 41)
        quantile = n * p + np.asarray(quantile_offset(scores, n, p))
        k = np.arange(min(n, 100) + 1)
        cdf = stats.norm.cdf(np.interp(k[1:], quantile, scores))
        masses = np.diff(cdf, prepend=0, append=1)
        distances.append(abs(masses - stats.binom.pmf(k, n, p)).sum() / 2)
    assert max(distances) < 1e-5
