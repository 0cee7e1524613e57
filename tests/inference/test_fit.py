import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je
from tests.helpers import IN_BED

TINY_RUNS = True
GUESS = {"beta": je.Positive(1.0), "gamma": je.Positive(0.3)}
X = np.linspace(0, 1, 9)
SETTING = {"offset": 0.0}


def in_bed(p):
    model = je.SIR(p["beta"], p["gamma"])
    return je.simulate(model, je.WellMixed(763), {"I": 1}, jnp.arange(15))["I"][1:]


def assert_estimates(fit, beta, gamma):
    assert fit.converged
    assert_allclose([fit.params["beta"], fit.params["gamma"]], [beta, gamma], atol=2e-5)


@pytest.mark.slow
def test_boarding_school_poisson(precision):
    fit = je.fit(in_bed, GUESS, IN_BED, je.Poisson())
    assert_estimates(fit, 1.68943, 0.47612)
    assert_allclose(fit.log_likelihood, -76.289, atol=1e-3)
    assert fit.params["beta"].dtype == precision


def test_boarding_school_negative_binomial(precision):
    fit = je.fit(in_bed, GUESS, IN_BED, je.NegativeBinomial(je.Positive(5.0)))
    assert_estimates(fit, 1.72664, 0.54105)
    assert_allclose(fit.likelihood.dispersion, 11.97, atol=6e-3)
    assert_allclose(fit.log_likelihood, -60.835, atol=1e-3)


def test_boarding_school_least_squares(precision):
    fit = je.fit(in_bed, GUESS, IN_BED, je.LeastSquares())
    assert_estimates(fit, 1.66923, 0.44345)
    assert_allclose(fit.loss, 4121.9, atol=0.06)


def test_the_default_converges_from_poor_guesses():
    for beta in (0.1, 0.5, 3, 10):
        for gamma in (0.02, 0.3, 1):
            guess = {"beta": je.Positive(beta), "gamma": je.Positive(gamma)}
            assert_estimates(
                je.fit(in_bed, guess, IN_BED, je.Poisson()), 1.68943, 0.47612
            )


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e8])
def test_a_perfect_fit_converges_at_any_scale(scale):
    observed = scale * np.exp(-2 * X)
    guess = (3 * scale, 1)
    fit = je.fit(
        lambda p: p[0] * jnp.exp(-p[1] * X), guess, observed, je.LeastSquares()
    )
    assert fit.converged and np.isfinite(fit.log_likelihood)
    assert_allclose(fit.params, (scale, 2), rtol=1e-4)


def test_many_correlated_parameters_reach_the_least_squares_solution():
    rng = np.random.default_rng(0)
    design, observed = rng.normal(size=(200, 40)).cumsum(1), rng.normal(size=200)
    fit = je.fit(lambda w: design @ w, np.zeros(40), observed, je.LeastSquares())
    assert fit.converged
    assert_allclose(fit.params, np.linalg.lstsq(design, observed)[0], atol=1e-3)


def test_constraints_missing_values_and_structure():
    guess = {"share": [je.UnitInterval([0.9, 0.9])], "name": "kept"}
    observed = [[20, 250], [np.nan, 150], [40, np.nan]]
    fit = je.fit(
        lambda p: 100 * jnp.tile(p["share"][0], (3, 1)), guess, observed, je.Poisson()
    )
    assert fit.params["name"] == "kept"
    assert_allclose(fit.params["share"][0], [0.3, 1], atol=1e-3)
    assert fit.params["share"][0][1] <= 1
    assert fit.status == "on a bound" and "share.0[1] ran" in repr(fit)


def test_a_module_as_guess_and_a_likelihood_from_the_parameters():
    guess = {"net": eqx.nn.Linear(1, 1, key=jax.random.key(0)), "k": je.Positive(1.0)}
    observed = np.array([1.0, 30, 4, 9, 20, 2])

    def predict(p):
        return jnp.exp(p["net"](jnp.ones(1))) * jnp.ones(6)

    fit = je.fit(predict, guess, observed, lambda p: je.NegativeBinomial(p["k"]))
    assert fit.converged and fit.likelihood.dispersion == fit.params["k"] != 1
    assert_allclose(predict(fit.params), observed.mean(), rtol=1e-3)


@pytest.mark.parametrize(
    ("optimizer", "converges"),
    [(optax.adam(0.05), True), (optax.lbfgs(), True), (optax.sgd(1e-9), False)],
    ids=["adam", "lbfgs", "too slow"],
)
def test_any_optax_optimizer_with_an_honest_verdict(optimizer, converges):
    fit = je.fit(
        lambda m: m * jnp.ones(14),
        je.Positive(50.0),
        IN_BED,
        je.Poisson(),
        optimizer=optimizer,
    )
    assert fit.converged == converges
    assert np.isclose(fit.params, np.mean(IN_BED), rtol=1e-3) == converges


@pytest.mark.parametrize(
    ("predict", "guess", "observed", "options", "status"),
    [
        (lambda p: jnp.round(p) * X, 1.0, 3 * X, {}, "stalled"),
        (lambda p: p**3 * X, 1.0, 9 * X, {"max_steps": 2}, "out of steps"),
        (lambda p: p**3 * X, 1.0, 9 * X, {"optimizer": optax.sgd(10)}, "diverged"),
        (lambda p: 5 + p + X, je.Positive(1), X, {}, "on a bound"),
        (lambda p: 1 / p + X, je.Positive(1), X - 1, {}, "on a bound"),
    ],
)
def test_a_fit_that_failed_says_how(predict, guess, observed, options, status):
    with pytest.warns(RuntimeWarning, match=status):
        fit = je.fit(predict, guess, observed, je.LeastSquares(), **options)
    assert fit.status == status and not fit.converged


def test_an_optimum_far_from_the_guess_is_on_no_bound():
    fit = je.fit(lambda p: 1e8 * p + 0 * X, je.Positive(1), 20 + 0 * X, je.Poisson())
    assert fit.converged and np.isclose(fit.params, 2e-7, 1e-4, 0)
    history = fit.history[: fit.steps]
    assert history[-1] == fit.loss < history[0] / 1e6
    assert np.isnan(fit.history[fit.steps :]).all()


def test_many_starts_find_the_optimum_that_one_misses():
    def wave(frequency):
        # The trend explains most, so a false optimum looks like a good fit.
        return jnp.sin(frequency * np.linspace(0, 5, 60)) + np.arange(60)

    one, many = (
        je.fit(wave, je.Positive(2.0), wave(5.0), je.LeastSquares(), starts=n)
        for n in (1, 24)
    )
    assert one.loss > 10 and np.isclose(many.params, 5)
    assert np.isclose(many.start_losses[0], one.loss) and len(many.start_losses) == 24


@pytest.mark.parametrize("likelihood", [je.Poisson(), je.LeastSquares()], ids=str)
def test_a_masked_entry_is_missing(likelihood):
    masked = np.ma.array([4, 999, 8], mask=[0, 1, 0])
    for observed in (masked, {"a": masked}, {"a": [masked]}):
        shape = jax.tree.map(
            np.shape, observed, is_leaf=lambda x: not isinstance(x, dict)
        )
        fit = je.fit(
            lambda m, s=shape: (
                {"a": jnp.full(s["a"], m)} if "a" in s else jnp.full(s, m)
            ),
            je.Positive(1.0),
            observed,
            likelihood,
        )
        assert_allclose(fit.params, 6, 1e-4)
    scores = (likelihood.log_likelihood([5, 5, 5], x) for x in (masked, [4, np.nan, 8]))
    assert len(set(map(float, scores))) == 1
    with pytest.raises(ValueError, match="is nan"):
        je.SI(np.ma.array([0.1, 0.2], mask=[0, 1]))


@pytest.mark.parametrize("likelihood", [je.Poisson(), je.NegativeBinomial(5.0)])
def test_rates_are_no_counts(likelihood):
    rates = np.array([3, 8]) / 7.63
    with pytest.warns(RuntimeWarning, match=r"holds 0\.393.*no count"):
        je.fit(lambda m: m * jnp.ones(2), je.Positive(1.0), rates, likelihood)
    with pytest.warns(RuntimeWarning, match="no count"):
        likelihood.log_likelihood([1, 1], rates)


def test_several_series_and_a_prior_give_the_closed_form():
    a, b = np.array([3.0, 5, np.nan, 7]), np.array([20.0, 31])
    fit = je.fit(
        lambda m: {"a": m * jnp.ones(4), "b": 4 * m * jnp.ones(2)},
        je.Positive(1.0),
        {"a": a, "b": b},
        {"a": je.Poisson(), "b": je.Poisson()},
        penalty=lambda m: 3 * m - 9 * jnp.log(m),  # A gamma prior.
    )
    mode = (15 + 51 + 9) / (3 + 8 + 3)
    expected = stats.poisson.logpmf([3, 5, 7, 20, 31], mode * np.array([1, 1, 1, 4, 4]))
    assert_allclose([fit.params, fit.log_likelihood], [mode, expected.sum()], 1e-4)


@pytest.mark.filterwarnings("ignore:.*no count")
def test_a_reporting_fraction_a_delay_and_the_start_are_recovered():
    def series(p):
        model, town = je.SIR(p["beta"], 0.2), je.WellMixed(50_000)
        run = je.simulate(model, town, {"I": p["I"]}, np.arange(61), je.Recurrence(1))
        cases = je.reported(run.flow("S", "I"), p["share"], p["delay"])
        return {"cases": cases, "ill": run["I"]}

    truth = {"beta": 0.5, "I": 12.0, "share": 0.3, "delay": 3.4}
    guess = dict.fromkeys(truth, je.Positive(1.0)) | {"share": je.UnitInterval(0.5)}
    fit = je.fit(series, guess, series(truth), je.Poisson())
    assert_allclose([fit.params[k] for k in truth], list(truth.values()), 1e-3)


def test_reports_are_cases_shifted_and_thinned():
    cases = [[8, 0, 0, 16]]
    assert_allclose(je.reported(cases, 0.5, 1.25), [[0, 3, 1, 0]])
    assert_allclose(je.reported(cases, delay=[0.5, 0, 0.5]), [[4, 0, 4, 8]])


@pytest.mark.slow
def test_fit_runs_under_jit_and_vmap():
    def mean(observed):
        return je.fit(
            lambda m: m * jnp.ones(2), je.Positive(1), observed, je.Poisson()
        ).params

    assert_allclose(
        jax.jit(jax.vmap(mean))(jnp.array([[1.0, 3], [50, 70]])), [2, 60], 1e-4
    )


def test_a_changed_global_is_seen_and_an_unchanged_one_compiles_nothing(caplog):
    def predict(p):
        return p + SETTING["offset"] + 0 * X

    for SETTING["offset"] in (0.0, 2.0):
        fit = je.fit(predict, 1.0, 5 + 0 * X, je.LeastSquares())
        assert_allclose(fit.params, 5 - SETTING["offset"], rtol=1e-5)
    je.fit(in_bed, GUESS, IN_BED, je.Poisson())
    with jax.log_compiles():
        je.fit(in_bed, GUESS, IN_BED[::-1], je.Poisson())
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Positive(0), "got 0.0"),
        (lambda: je.reported(X, delay=[0.5, 0.4]), "add up to 0.9"),
        (lambda: je.fit(jnp.exp, X, {"a": X}, je.Poisson()), "returns one array"),
        (lambda: je.maximise(jnp.exp, X), "Return one number"),
        (lambda: je.UnitInterval(1), "got 1.0"),
        (lambda: je.fit(jnp.exp, X, X[1:], je.Poisson()), r"\(9,\).*\(8,\)"),
        (lambda: je.fit(jnp.exp, X, X * np.nan, je.Poisson()), "only nan"),
        (lambda: je.fit(jnp.exp, X, -X - 1, je.Poisson()), "holds -2.0"),
        (lambda: je.fit(jnp.exp, X, X, je.Poisson), r"such as Poisson\(\)"),
        (lambda: je.fit(jnp.exp, {}, X, je.Poisson()), "nothing to fit"),
        (lambda: je.fit(jnp.log, -X, X, je.LeastSquares()), "at the guess is nan"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_search_that_reaches_rounding_error_stops_and_says_it_converged():
    ts = jnp.arange(0, 601, 120.0)
    fit = je.fit(
        lambda beta: 1000 / (1 + (1000 / 30 - 1) * jnp.exp(-beta * ts)),
        je.Positive(1.2e-4),
        [30, 30.45, 30.9, 31.41, 31.9, 32.4],
        je.LeastSquares(),
    )
    assert fit.converged and fit.steps < 100
    np.testing.assert_allclose(fit.params, 1.3173e-4, rtol=1e-3)
