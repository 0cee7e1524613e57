"""Searches and posteriors through a filter, against the exact likelihood on a grid."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je
from jaxepi.inference.filters.profile import adjusted_interval
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
SEEN = np.array([3.0, 5, 6, 4, 2])
BETAS, GAMMAS = np.linspace(0.04, 8, 200), np.linspace(0.005, 0.995, 100)


def setup(p, seen=SEEN):
    model = je.SIR(p["beta"], je.Prob(p["gamma"]))
    return model, je.WellMixed(12), {"I": 2}, range(6), {"I": seen}, je.Binomial(0.8)


def poor():
    return {"beta": je.Positive(0.4), "gamma": je.UnitInterval(0.7)}


@functools.cache
def exact():
    """The log-likelihood at each beta and gamma."""
    n = np.arange(13)
    p = np.zeros((len(BETAS), len(GAMMAS), 13, 13))
    p[..., 10, 2] = 1
    for y in SEEN:
        later = np.zeros_like(p)
        for s, i in ((s, i) for s in n for i in n if s + i <= 12):
            caught = stats.binom.pmf(n[: s + 1], s, -np.expm1(-BETAS[:, None] * i / 12))
            stay = (
                stats.binom.pmf(n[: i + 1], i, 1 - GAMMAS[:, None]) * p[..., s, i, None]
            )
            for k in range(s + 1):
                later[..., s - k, k : k + i + 1] += caught[:, k, None, None] * stay
        p = later * stats.binom.pmf(y, n, 0.8)
    return np.log(p.sum((2, 3)))


def shortfall(params):
    at = abs(BETAS - params["beta"]).argmin(), abs(GAMMAS - params["gamma"]).argmin()
    return exact().max() - exact()[at]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_search_finds_the_maximum_and_its_profile_alone_or_under_vmap():
    found = je.iterated_filter(setup, poor(), key=KEY, iterations=30)
    assert found.converged and shortfall(found.params) < 0.1
    assert abs(found.log_likelihood - exact().max()) < 0.1 + 4 * found.standard_error
    assert found.history.shape == (2, 30) and "beta" in repr(found)
    inside = BETAS[exact().max(1) > exact().max() - 1.92]
    assert_allclose(je.profile(found, "beta")[3:], inside[[0, -1]], 0.08)
    assert np.isnan(je.profile(found, "beta", np.linspace(1.2, 5, 7)).low)
    stored = pickle.loads(pickle.dumps(found))
    assert stored.params == found.params
    with pytest.raises(ValueError, match="came from a pickle"):
        je.profile(stored, "beta")

    def search(seen):
        own = functools.partial(setup, seen=seen)
        return je.iterated_filter(own, poor(), key=KEY, iterations=30)

    towns = jax.vmap(search)(np.stack([[2.0, 1, 1, 1, 0], SEEN]))
    assert_allclose(towns.params["beta"][1], found.params["beta"], 0.05)
    assert towns.params["beta"][0] < 0.5 * found.params["beta"]


@pytest.mark.slow
def test_gradient_steps_finish_a_short_search_of_the_first_cases_under_jit():
    def setup(p):
        model = je.Model(je.Transition("A", "B", p["rate"]), states=["Z", "A", "B"])
        return {
            "model": model,
            "population": je.WellMixed(10_000),
            "init": {"A": jnp.round(p["first"])},
            "ts": [0, 1, 2, 3],
            "observed": [200.0, 150, 112.5],
            "observe": lambda now: dist.Normal(now.flow("A", "B"), 15),
        }

    def search(key):
        guess = {"rate": je.Positive(0.2), "first": je.Positive(1500.0)}
        options = {"iterations": 4, "steps": 40, "optimizer": optax.sgd(0.5)}
        return je.iterated_filter(
            setup, guess, key=key, particles=200, starts=1, **options
        )

    found = jax.jit(search)(KEY)
    assert found._search.family.initial == (True, False)
    assert_allclose(found.params["first"], 800, 0.07)
    assert_allclose(found.params["rate"], np.log(4 / 3), 0.1)


def test_a_noisy_profile_s_interval_is_wider_and_covers_near_its_rate():
    rng, grid = np.random.default_rng(0), np.linspace(-6, 6, 18)
    tops = rng.standard_normal((1000, 1))
    heights = -((grid - tops) ** 2) / 2 + 2 * rng.standard_normal((1000, 18))
    interval = jax.vmap(adjusted_interval, (None, 0, None))
    low, high = np.asarray(interval(grid, heights, 0.95)).T
    assert 0.92 < (~(low > 0) & ~(high < 0)).mean() < 0.97
    assert np.nanmean(high - low) > 4.05
    smooth = interval(grid, -((grid - tops[:1]) ** 2) / 2, 0.95)
    assert_allclose(smooth, tops[:1] + np.array([-1.96, 1.96]), atol=0.03)


@pytest.mark.slow
@pytest.mark.optimised
def test_particle_mcmc_gives_the_posterior_on_the_grid():
    prior = {"beta": dist.Gamma(2, 2), "gamma": dist.Beta(1, 2)}
    found = je.particle_mcmc(setup, poor(), prior, key=KEY, particles=20, draws=10_000)
    density = np.exp(exact()) * np.outer(
        stats.gamma(2, scale=0.5).pdf(BETAS), 1 - GAMMAS
    )
    for name, grid, axis in (("beta", BETAS, 1), ("gamma", GAMMAS, 0)):
        p, x = density.sum(axis) / density.sum(), np.asarray(found.params[name])
        assert x.shape == (4, 10_000)
        for power in (1, 2):
            means = (x**power).reshape(80, -1).mean(1)
            assert_mean(means, p @ grid**power)
            assert 4.5 * means.std() / 80**0.5 < 0.06 * power * means.mean()
    assert found.r_hat < 1.02 and (found.acceptance > 0.1).all()
    assert found.log_likelihood.mean() < exact().max() + 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.iterated_filter(je.SIR(1, 1), poor(), key=KEY), "Pass a function"),
        (
            lambda: je.iterated_filter(lambda p: setup(p)[:2], poor(), key=KEY),
            "must return",
        ),
        (
            lambda: je.particle_mcmc(setup, poor(), {"beta": dist.Beta(1, 1)}, key=KEY),
            "each of",
        ),
        (
            lambda: je.particle_mcmc(setup, poor(), lambda p: -jnp.inf, key=KEY),
            "is -inf",
        ),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
