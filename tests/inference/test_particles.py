import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
TS, SEEN = [0, 2, 4, 5, 8], {"I": [4, np.nan, 6, 2]}
THETA = jnp.array([0.8, 0.3])


def setting(theta):
    return je.SIR(*theta), je.WellMixed(12), {"I": 2}, TS, SEEN


@pytest.mark.parametrize(
    ("likelihood", "method", "dt"),
    [
        (None, je.Chain(), 1),
        (je.Poisson(), je.Chain(), 1),
        (je.Poisson(), je.Gillespie(), None),
    ],
)
@pytest.mark.slow
def test_the_likelihood_is_unbiased(likelihood, method, dt):
    exact = je.exact_log_likelihood(*setting(THETA), likelihood, dt=dt)
    estimate = jax.jit(
        lambda key: je.particle_filter(*setting(THETA), likelihood, method, key=key)[0]
    )
    ratios = np.exp([estimate(key) - exact for key in jax.random.split(KEY, 100)])
    assert_mean(ratios, 1)
    assert ratios.std() < 0.25


@pytest.mark.slow
def test_the_gradient_matches_the_exact_one_and_leads_to_its_optimum():
    def noise(theta):
        return je.NegativeBinomial(20 * theta[0])

    def exact(theta):
        return je.exact_log_likelihood(*setting(theta), noise(theta), dt=1)

    def estimate(theta, key):
        return je.particle_filter(*setting(theta), noise(theta), key=key).log_likelihood

    slope = jax.jit(jax.grad(estimate))
    assert_mean(
        [slope(THETA, k) for k in jax.random.split(KEY, 60)], jax.grad(exact)(THETA)
    )
    guess = je.Positive([0.4, 0.6])
    found, best = je.maximise(estimate, guess, key=KEY), je.maximise(exact, guess)
    assert found.converged
    np.testing.assert_allclose(found.params, best.params, 0.03)


@pytest.mark.slow
def test_a_reported_flow_and_impossible_counts():
    def estimate(count, *args, **options):
        model = je.Model(je.Transition("I", "R", je.Prob(0.3)))
        setting = model, je.WellMixed(20), {}, [0, 1], {("I", "R"): [count]}
        return je.particle_filter(*setting, *args, key=KEY, particles=50_000, **options)

    k = np.arange(21)
    exact = stats.binom.pmf(k, 20, 0.3) @ stats.poisson.pmf(4, k / 2)
    assert abs(estimate(4, je.Poisson(), fraction=0.5)[0] - np.log(exact)) < 0.01
    assert estimate(21).log_likelihood == -np.inf
