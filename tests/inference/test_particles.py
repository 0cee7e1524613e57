import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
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
        (None, je.Chain(1), 1),
        (je.Poisson(), je.Chain(1), 1),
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
        method = je.Chain(1, gradient="score")
        return je.particle_filter(
            *setting(theta), noise(theta), method, key=key
        ).log_likelihood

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
    with pytest.warns(RuntimeWarning, match="No particle can explain .* at t = 1"):
        assert estimate(21).log_likelihood == -np.inf


@functools.cache
def forward_backward():
    """For `setting` under Binomial(0.7) reports of I: each time's log-likelihood, and the
    mean of I given the data so far and given all of them."""
    states = [(s, i) for s in range(13) for i in range(13 - s)]
    (s, i), (s2, i2) = np.array(states).T[..., None], np.array(states).T
    caught = stats.binom.pmf(s - s2, s, -np.expm1(-0.8 * i / 12))
    step = caught * stats.binom.pmf(i + s - s2 - i2, i, -np.expm1(-0.3))
    steps = [
        np.linalg.matrix_power(step, n)
        * (1 if np.isnan(y) else stats.binom.pmf(y, i2, 0.7))
        for n, y in zip(np.diff(TS), SEEN["I"], strict=True)
    ]
    ahead, behind = [np.eye(len(states))[states.index((10, 2))]], [np.ones(len(states))]
    for a, b in zip(steps, steps[::-1], strict=True):
        ahead, behind = [*ahead, ahead[-1] @ a], [b @ behind[0], *behind]
    ahead, both = np.array(ahead), np.multiply(ahead, behind)
    return (
        np.diff(np.log(ahead.sum(1))),
        ahead @ i2 / ahead.sum(1),
        both @ i2 / both.sum(1),
    )


def test_the_filtered_and_the_smoothed_states_are_the_exact_ones():
    def one(key):
        options = {"key": key, "particles": 4000, "trajectories": 50}
        return je.particle_filter(
            *setting(THETA), je.Binomial(0.7), je.Chain(1), **options
        )

    every = [one(key) for key in jax.random.split(KEY, 60)]
    found = jax.tree.map(lambda *xs: np.stack(xs), *every)
    conditional, filtered, smoothed = forward_backward()
    assert_mean(np.exp(found.log_likelihood - conditional.sum()), 1)
    assert_mean(found.conditional, conditional, expected_se=1e-6)
    assert_mean(found.mean["I"], filtered, expected_se=1e-6)
    assert found.mean["I"].std(0).max() < 0.1
    assert_mean(found.states["I"].mean(1), filtered)
    paths = found.trajectories
    assert_mean(paths["I"].mean(1), smoothed)
    assert_array_equal(np.diff(paths["I"]), paths.flow("S", "I") - paths.flow("I", "R"))
    assert_array_equal(paths["I"][..., -1], [x.trajectories.final["I"] for x in every])
    value, effective, final = again = pickle.loads(pickle.dumps(every[0]))
    assert (value, effective.shape, final.t.shape) == (every[0][0], (4,), (4000,))
    assert_array_equal(again.mean["I"], every[0].mean["I"])
    assert "4,000 particles" in repr(again) and not again.unexplained.any()


@pytest.mark.slow
def test_the_whole_state_is_resampled_and_a_filter_goes_on_from_another():
    """Inflows measure exp(x) almost exactly, so the particles' x must follow them."""
    model = je.Model(
        je.Inflow("A", je.Drift(1e4, 0.3)), je.Switch("on", "A", above=25_000)
    )
    x = np.array([0, 0.3, 0.6, 0.8])
    options = {"key": KEY, "particles": 5000, "method": je.Chain(1)}

    def filtered(init, a, b):
        seen = {(None, "A"): np.round(1e4 * np.exp(x[a:b]))}
        given = model, je.WellMixed(1), init, np.arange(a, b + 1), seen
        return je.particle_filter(*given, je.RoundedNormal(1, 0.02), **options)

    first = filtered({}, 0, 2)
    later = filtered(first.final, 2, 4)
    assert_allclose(later.mean["drift"], x[1:], atol=0.03)
    assert_allclose([first.final["drift"].std(), later.final["drift"].std()], 0.3, 0.1)
    assert_allclose(later.mean["on"], [0, 1, 1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [je.Recurrence(1), je.ODE()])
def test_a_drift_in_equations_is_filtered_as_kalman_would_with_its_gradient(method):
    ys, ts = np.array([0.4, 0.1, 0.9]), np.array([0, 1, 3, 4])

    def exact(sigma):
        covariance = sigma**2 * np.minimum.outer(ts[1:], ts[1:]) + 0.25 * np.eye(3)
        return jax.scipy.stats.multivariate_normal.logpdf(ys, 0 * ys, covariance)

    def estimate(sigma, key):
        given = (
            je.SIR(je.Drift(0.3, sigma, dt=1), 0.1),
            je.WellMixed(99),
            {"I": 1},
            ts,
            ys,
        )
        law = lambda now: dist.Normal(now["drift"], 0.5)  # noqa: E731
        return je.particle_filter(*given, None, method, key=key, observe=law)[0]

    both = jax.jit(lambda key: jax.jvp(lambda s: estimate(s, key), (0.6,), (1.0,)))
    found = [both(key) for key in jax.random.split(KEY, 40)]
    assert_mean(found, jax.value_and_grad(exact)(0.6))


@pytest.mark.slow
def test_series_by_label_sums_and_flows_by_group_under_their_own_likelihoods():
    groups = je.Groups({"a": 9, "b": 6}, np.eye(2))
    model = je.Model(je.Transition("A", "B", je.Prob(0.4)), states=["A", "B", "C"])
    seen = {
        "A": pd.DataFrame({"b": [2], "a": [np.nan]}),
        "new": [[3, 1]],
        "all": [13.5],
        ("A", "B"): [5],
    }

    def observe(now):
        new = now.detail_flow("A", "B")
        return {"new": new, "all": dist.Normal(now["A"] + now["B"], now.t)}

    likelihood = {"A": je.Poisson(), "new": dist.Poisson, "all": None, ("A", "B"): None}
    given = model, groups, {}, [1, 2], seen, likelihood
    found = je.particle_filter(
        *given, key=KEY, particles=100_000, observe=observe, detail=True
    )
    b = np.arange(6)
    each = stats.binom.pmf(b, 6, 0.4) * stats.binom.pmf(5 - b, 9, 0.4)
    each *= stats.poisson.pmf([[2], [3], [1]], [6 - b, 5 - b, b]).prod(0)
    assert abs(found[0] - np.log(each.sum() * stats.norm.pdf(13.5, 15, 2))) < 0.03
    assert_allclose(found.mean.detail("B", at="b")[1], each @ b / each.sum(), 0.015)


@pytest.mark.slow
def test_a_node_of_a_graph_is_filtered():
    given = je.SIR(0.5, 0.2), je.Graph.cycle(4), {"I": 1}, [0, 1, 3], [1, 0]
    options = {"observe": lambda now: now.detail("I", at=2)}
    found = je.particle_filter(*given, key=KEY, particles=100_000, **options)
    assert abs(found[0] - je.exact_log_likelihood(*given, dt=1, **options)) < 0.035


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ({"i": [1]}, {}, 'Did you mean "I"'),
        ({"I": [1, 2]}, {}, "each of the 1 times"),
        ({"I": [1.5]}, {}, "Give whole counts"),
        ({"I": [[1, 2]]}, {}, "Make them equal"),
        ({"I": [1]}, {"likelihood": {"R": None}}, "one for each series"),
        ({"I": [1]}, {"likelihood": dist.Poisson(1.0)}, "a function from the true"),
        ({"I": [1]}, {"observe": lambda now: {"ill": now["I"]}}, "series in observed"),
        ({"I": [1]}, {"likelihood": stats.poisson}, "not of SciPy's"),
        ({"I": [1]}, {"method": je.ODE()}, "WhiteNoise or Drift"),
        (
            {"I": [1]},
            {"likelihood": je.Poisson(), "observe": lambda now: dist.Poisson(now["I"])},
            "Leave one of them out",
        ),
        (
            {"I": [1]},
            {"likelihood": lambda n: dist.Normal(n / n, validate_args=False)},
            "NaN or infinite for a particle at t = 5",
        ),
    ],
)
def test_what_is_refused(observed, options, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        je.particle_filter(*setting(THETA)[:3], [0, 5], observed, key=KEY, **options)


def test_reporting_that_changes_in_time_and_is_not_scaled_twice():
    given = je.Model(je.Transition("A", "B", 0.0)), je.WellMixed(5), {}, [0, 1, 2]
    reports = je.Binomial([0.4, 0.7])
    seen = {"A": pd.Series([2, 4], [1, 2])}
    found = je.particle_filter(*given, seen, reports, key=KEY, particles=2)
    assert_allclose(found.conditional, stats.binom.logpmf([2, 4], 5, [0.4, 0.7]), 1e-4)
    with pytest.raises(ValueError, match="no fraction of its own"):
        je.particle_filter(
            *given, {"A": [2, 4]}, reports, key=KEY, particles=2, fraction=0.4
        )
