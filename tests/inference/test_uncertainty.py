import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxepi as je
from jaxepi._numerics.student import t_score
from tests.helpers import KEY, assert_mean

X = np.linspace(0, 2, 30)
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + X))


@pytest.fixture(scope="module")
def regression():
    guess = {"size": je.Positive(1.0), "slope": 0.5}
    return je.fit(
        lambda p: p["size"] * jnp.exp(p["slope"] * X), guess, COUNTS, je.Poisson()
    )


def covariance(fit):
    """Of a Poisson regression's intercept and slope."""
    design = np.stack([np.ones_like(X), X], 1)
    mean = np.asarray(fit.params["size"] * np.exp(fit.params["slope"] * X))
    return np.linalg.inv(design.T @ (mean[:, None] * design))


def test_errors_are_those_of_a_poisson_regression(regression):
    found, errors = je.uncertainty(regression), np.diag(covariance(regression)) ** 0.5
    size, slope = found["size"], found["slope"]
    assert_allclose(
        [size.standard_error / size.value, slope.standard_error], errors, 1e-3
    )
    assert_allclose(size.high, size.value * np.exp(1.959964 * errors[0]), 1e-4)
    assert_allclose(
        found.correlation[0, 1], covariance(regression)[0, 1] / errors.prod(), 1e-3
    )
    assert found.confounded == [] and "slope" in repr(found)


def test_the_profile_matches_one_made_by_hand(regression):
    def best(slope):
        shape = np.exp(slope * X)
        return stats.poisson.logpmf(COUNTS, shape * COUNTS.sum() / shape.sum()).sum()

    found, top = je.profile(regression, "slope"), float(regression.params["slope"])
    assert found.converged.all()
    assert_allclose(
        found.log_likelihood, [best(float(x)) for x in found.values], atol=1e-3
    )
    ends = [
        optimize.brentq(lambda x: best(top) - best(x) - 1.92073, top, top + side)
        for side in (-1, 1)
    ]
    assert_allclose([found.low, found.high], ends, 1e-3)


def test_forecasts_add_the_noise_to_the_spread_of_the_parameters(regression):
    def later(p):
        return p["size"] * jnp.exp(p["slope"] * 3)

    variance = np.array([1, 3]) @ covariance(regression) @ np.array([1, 3])
    mean = later(regression.params) * np.exp(variance / 2)
    for noise in (False, True):
        draws = je.forecast(regression, later, key=KEY, draws=100_000, noise=noise)
        assert_mean(draws, mean)
        assert_mean((draws - mean) ** 2, mean**2 * np.expm1(variance) + noise * mean)


@pytest.mark.parametrize("mean", [30.0, 3e6])
@pytest.mark.slow
def test_a_negative_binomial_forecast_has_the_fitted_scatter(mean):
    observed = np.random.default_rng(0).negative_binomial(4, 4 / (4 + mean), 3000)
    likelihood = je.NegativeBinomial(je.Positive(1.0))
    fit = je.fit(lambda m: m * jnp.ones(3000), je.Positive(mean), observed, likelihood)
    k, m = je.uncertainty(fit)["dispersion"], fit.params
    assert k.low < 4 < k.high < 5
    draws = je.forecast(fit, lambda m: m, key=KEY, draws=50_000)
    assert_mean((draws - m) ** 2, m + m**2 / k.value)


@pytest.mark.slow
def test_parameters_that_the_data_cannot_tell_apart_are_named(precision):
    def cases(p):
        model = je.SEIR(p["infectivity"] * p["contacts"], 0.1, p["gamma"])
        town, ts = je.WellMixed(671_455), np.arange(0, 150, 5)
        return je.simulate(model, town, {"I": 1}, ts, je.Recurrence(1)).flow("E", "I")

    truth = {"infectivity": 0.6, "contacts": 1.25, "gamma": 1 / 15, "unused": 1.0}
    guess = {name: je.Positive(1.1 * x) for name, x in truth.items()}
    observed = np.random.default_rng(0).poisson(cases(truth))
    found = je.uncertainty(je.fit(cases, guess, observed, je.Poisson()))
    assert found.confounded == [["contacts", "infectivity"], ["unused"]]
    assert np.isinf(found["contacts"].standard_error) and "cannot tell" in repr(found)
    assert found["gamma"].standard_error < 0.01


@pytest.mark.slow
def test_intervals_cover_the_truth_in_500_outbreaks():
    def in_bed(p):
        return je.simulate(je.SIR(*p), je.WellMixed(763), {"I": 1}, np.arange(15))["I"][
            1:
        ]

    def intervals(observed):
        fit = je.fit(
            in_bed,
            [je.Positive(1.0), je.Positive(0.3)],
            observed,
            je.Poisson(),
            max_steps=200,
        )
        return je.uncertainty(fit)

    truth = [1.7, 0.48]
    found = jax.vmap(intervals)(
        np.random.default_rng(0).poisson(in_bed(truth), (500, 14))
    )
    for name, value in zip("01", truth, strict=True):
        covered = ((found[name].low < value) & (value < found[name].high)).mean()
        assert 0.92 <= covered <= 0.98


def test_an_unfinished_fit_has_no_uncertainty(regression):
    with pytest.warns(RuntimeWarning):
        fit = je.fit(
            lambda m: m + 0 * X, je.Positive(1), COUNTS, je.Poisson(), max_steps=2
        )
    with pytest.raises(ValueError, match="short of an optimum"):
        je.uncertainty(fit)
    with pytest.raises(ValueError, match='Did you mean "slope"'):
        je.profile(regression, "slop")


@pytest.fixture(scope="module")
def cubic():
    """14 points and 4 parameters: a fit, the design, and the estimated variance."""
    design = np.vander(np.linspace(-1, 1, 14), 4)
    observed = design @ [1, -2, 3, 9] + np.random.default_rng(0).normal(size=14)
    fit = je.fit(lambda w: design @ w, np.ones(4), observed, je.LeastSquares())
    return fit, design, observed, np.linalg.lstsq(design, observed)[1][0] / 10


def test_least_squares_has_the_errors_of_curve_fit_and_students_intervals(cubic):
    fit, design, observed, _ = cubic
    best, covariance = optimize.curve_fit(
        lambda x, *w: x @ w, design, observed, np.ones(4)
    )
    errors = np.diag(covariance) ** 0.5
    for found in (je.uncertainty(fit, 0.9), jax.jit(je.uncertainty)(fit, 0.9)):
        assert_allclose(found["value"].standard_error, errors, 1e-3)
        assert_allclose(
            found["value"].high - best, stats.t.ppf(0.95, 10) * errors, 1e-3
        )
    # For a linear model, the F test gives the same interval.
    found = je.profile(fit, "value[1]")
    ends = stats.t.interval(0.95, 10, best[1], errors[1])
    assert_allclose([found.low, found.high], ends, 2e-3)


def test_a_least_squares_forecast_is_students_prediction(cubic):
    fit, design, _, variance = cubic
    row = np.vander([1.2], 4)[0]
    draws = je.forecast(fit, lambda w: row @ w, key=KEY, draws=40_000)
    scale = np.sqrt(variance * (1 + row @ np.linalg.solve(design.T @ design, row)))
    assert stats.kstest(draws, stats.t(10, row @ fit.params, scale).cdf).pvalue > 1e-3


def test_counts_beside_least_squares_keep_their_own_errors():
    observed = {"counts": [20, 30], "levels": [1.0, 2, 6]}
    fit = je.fit(
        lambda p: {"counts": p[0] * jnp.ones(2), "levels": p[1] * jnp.ones(3)},
        (9.0, 1.0),
        observed,
        {"counts": je.Poisson(), "levels": je.LeastSquares()},
    )
    found = je.uncertainty(fit)
    assert_allclose(found["0"].high, 25 + 1.959964 * 12.5**0.5, 1e-4)
    assert_allclose(found["1"].high, 3 + stats.t.ppf(0.975, 2) * (7 / 3) ** 0.5, 1e-3)


def test_with_no_scatter_left_the_errors_are_unknown():
    fit = je.fit(lambda p: p, np.ones(2), [3, 4], je.LeastSquares())
    assert np.isinf(je.uncertainty(fit)["value"].standard_error).all()


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_students_quantile(level):
    freedom = np.array([1, 1.5, 2, 5, 30, 1e3, 1e12])
    assert_allclose(
        t_score(level, freedom), stats.t.ppf((1 + level) / 2, freedom), 1e-3
    )


@pytest.mark.slow
@pytest.mark.tiny
def test_a_profile_and_a_forecast_are_the_same_under_jit(regression):
    def both(fit, key):
        return je.profile(fit, "slope"), je.forecast(
            fit, key=key, draws=20, noise=False
        )

    jax.tree.map(
        lambda a, b: assert_allclose(a, b, 1e-3),
        jax.jit(both)(regression, KEY),
        both(regression, KEY),
    )
    draws = jax.jit(lambda key: je.forecast(regression, key=key, draws=4000))(KEY)
    assert_mean(draws.sum(1), COUNTS.sum())


def test_a_draw_under_which_the_model_fails_is_an_error():
    def left(rate):
        model = je.Model(je.Transition("A", "B", rate))
        return je.simulate(model, je.WellMixed(100), {}, [0, 1], je.Recurrence(1))["A"][
            1:
        ]

    fit = je.fit(left, 0.1, [95], je.Poisson())
    with pytest.raises(ValueError, match="failed under"):
        je.forecast(fit, key=KEY, draws=50)
    with pytest.raises(ValueError, match="not negative"):
        je.forecast(fit, left, key=KEY, draws=50)
    assert 5 < np.isnan(je.forecast(fit, key=KEY, draws=50, throw=False)).sum() < 30


def test_a_barely_known_background_has_a_sane_profile_and_forecast():
    t = np.arange(20)
    observed = np.round(200 * np.exp(-0.15 * t) + 0.7)
    guess = [*map(je.Positive, (50.0, 0.5, 2.0))]
    fit = je.fit(
        lambda p: p[0] * jnp.exp(-p[1] * t) + p[2], guess, observed, je.Poisson()
    )

    def fall(background):
        def cost(p):
            return -stats.poisson.logpmf(
                observed, p[0] * np.exp(-p[1] * t) + background
            ).sum()

        return optimize.minimize(cost, (200, 0.15), method="Nelder-Mead").fun - fit.loss

    found, high = (
        je.profile(fit, "2"),
        optimize.brentq(lambda x: fall(x) - 1.92073, 1, 20),
    )
    assert found.low == 0 and np.isclose(found.high, high, 0.02)
    low, top = np.quantile(je.forecast(fit, key=KEY)[:, -1], [0.025, 0.975])
    assert 4 < low < observed[-1] < top < 30


def test_draws_of_an_objective_keep_its_terms():
    fit = je.maximise(lambda m: -((m - np.array([1.0, 2.0, 6.0])) ** 2) / 2, 0.0)
    assert je.forecast(fit, key=KEY, draws=5, noise=False).shape == (5, 3)
