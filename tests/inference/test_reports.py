import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je
from tests.helpers import KEY, chi_square

TINY_RUNS = True


def rounded_normal(k, n):
    law = stats.norm(0.4 * n, np.sqrt(0.4 * n * (0.6 + 0.04 * 0.4 * n)) + 1e-18)
    below = law.cdf(k + 0.5) - (k > 0) * law.cdf(k - 0.5)
    return np.where(
        (k > law.mean()) & (k > 0), law.sf(k - 0.5) - law.sf(k + 0.5), below
    )


LAWS = [
    (lambda: je.Binomial(0.4), lambda k, n: stats.binom.pmf(k, n, 0.4)),
    (lambda: je.BetaBinomial(0.4, 5), lambda k, n: stats.betabinom.pmf(k, n, 2, 3)),
    (lambda: je.RoundedNormal(0.4, 0.2), rounded_normal),
    (lambda: je.FromDistribution(lambda n: dist.Poisson(n + 1)), None),
]


@pytest.mark.parametrize(("make", "pmf"), LAWS[:3])
def test_small_and_huge_counts_agree_with_scipy(make, pmf, precision):
    small = [
        (k, n) for n in (0, 1, 2, 7, 40) for k in (0, 1, 2, 7, 16, 40) if k <= n + 1
    ]
    k, n = np.array([*small, (350, 900), (4_001_000, 1e7), (120_000_000, 3e8)]).T
    with np.errstate(divide="ignore"):
        exact = np.log(pmf(k, n))
    found = eqx.filter_jit(make().log_prob)(jnp.asarray(n), jnp.asarray(k))
    assert_allclose(
        found, exact, *((2e-5, 1e-3) if precision == "float32" else (1e-6, 1e-6))
    )


@pytest.mark.parametrize(("make", "pmf"), LAWS)
def test_samples_follow_the_law(make, pmf):
    drawn = np.asarray(eqx.filter_jit(make().sample)(KEY, jnp.full(50_000, 12.0)), int)
    exact = pmf(np.arange(60), 12) if pmf else stats.poisson.pmf(np.arange(60), 13)
    assert chi_square(np.bincount(drawn, minlength=60), 50_000 * exact) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("make", [make for make, _ in LAWS[:3]])
def test_gradients_are_finite_at_the_edges_and_right_within(make, float64):
    n, k = jnp.array([0.0, 5, 5, 5, 900]), jnp.array([0.0, 0, 5, 2, 350])
    total = jax.jit(lambda law: law.log_likelihood(n, k))
    slopes = jax.tree.leaves(jax.jit(jax.grad(total))(make()))
    leaves, structure = jax.tree.flatten(make())
    for i, step in enumerate(1e-6 * np.eye(len(leaves))[:2]):
        ends = [total(structure.unflatten(np.add(leaves, h))) for h in (step, -step)]
        assert_allclose(slopes[i], (ends[0] - ends[1]) / 2e-6, 1e-5)
    assert np.isfinite(slopes).all()


def test_certain_reports_and_the_floor():
    assert je.Binomial(1).log_likelihood([3, 0], [3, 0]) == 0
    assert je.Binomial(1).log_likelihood([3, 0], [2, 0]) == -np.inf
    found = je.RoundedNormal(0.5, floor=1e-18).log_likelihood([0, 0], [5, 0])
    assert_allclose(found, np.log(1e-18), 1e-6)
    with pytest.raises(ValueError, match=r"fraction of Binomial is 1\.2"):
        je.Binomial(1.2)
    with pytest.raises(ValueError, match="concentration of BetaBinomial is 0"):
        je.BetaBinomial(0.5, 0)


@pytest.mark.slow
def test_fit_takes_them(tmp_path):
    seen = np.array([3.0, 9, 4, 8])
    own = je.FromDistribution(lambda mean: dist.Normal(mean, 2.0))
    found = je.fit(lambda m: m * jnp.ones(4), 1.0, seen, own)
    assert_allclose(je.uncertainty(found)["value"][:2], [6, 1], 1e-3)
    assert_allclose(je.forecast(found, key=KEY, draws=20_000).std(), 5**0.5, 0.03)
    share = je.Binomial(je.UnitInterval(0.5))
    found = je.fit(lambda _: jnp.full(4, 20.0), {}, seen, share)
    found.save(tmp_path / "fit.npz")
    assert_allclose(je.Fit.load(tmp_path / "fit.npz").likelihood.fraction, 0.3, 1e-3)


def test_the_far_tails_of_the_rounded_normal(precision):
    k, law = np.array([0.0, 1, 3700, 4400, 4800, 9000]), stats.norm(4000, 2400**0.5)
    z = np.where(k > 4000, 8000 - k, k)
    upper = law.logcdf(z + 0.5)
    exact = upper + np.log1p(-1.0 * (k > 0) * np.exp(law.logcdf(z - 0.5) - upper))
    found = je.RoundedNormal(0.4).log_prob(jnp.full(6, 1e4), jnp.asarray(k))
    assert_allclose(found, exact, 1e-5)


@pytest.mark.parametrize(("make", "pmf"), LAWS[:2])
def test_a_count_that_is_not_whole_mixes_its_neighbours(make, pmf):
    k = np.arange(5.0)
    exact, law = 0.75 * pmf(k, 2) + 0.25 * pmf(k, 3), make()
    found = eqx.filter_jit(law.log_prob)(jnp.full(5, 2.25), jnp.asarray(k))
    assert_allclose(np.exp(found), exact, 1e-4)
    drawn = np.asarray(eqx.filter_jit(law.sample)(KEY, jnp.full(50_000, 2.25)))
    assert chi_square(np.bincount(drawn, minlength=5), 50_000 * exact) > 1e-4
