"""The default search, from poor guesses and on awkward surfaces."""

import itertools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxepi as je
from jaxepi.inference.fit.search.trust_region import fisher_scoring
from tests.helpers import IN_BED, SCHOOL, in_bed

FACTORS = np.logspace(-2, 2, 7)
X = np.linspace(0, 1, 9)
# Each with the school's optimum, by SciPy.
LIKELIHOODS = {
    "Poisson": (je.Poisson(), SCHOOL),
    "NegativeBinomial": (je.NegativeBinomial(je.Positive(5.0)), (1.72664, 0.54105)),
    "LeastSquares": (je.LeastSquares(), (1.66923, 0.44345)),
}


def positive(values):
    return [je.Positive(x) for x in values]


def assert_nearly_all_reach(optimum, predict, guesses, observed, likelihood):
    fits = [je.fit(predict, positive(x), observed, likelihood) for x in guesses]
    reached = np.array([np.allclose(fit.params, optimum, 2e-3, 0) for fit in fits])
    converged = np.array([fit.converged for fit in fits])
    assert (~(reached & converged)).sum() <= 4 * len(fits) // 49
    assert not (converged & ~reached).any()


def by_scipy(field, start, ts, expected, truth):
    """Poisson counts around the truth, and SciPy's fit to them."""

    def means(x):
        ys = integrate.odeint(
            field, start(np.exp(x)), ts, (np.exp(x),), rtol=1e-11, atol=1e-11
        )
        return expected(ys.T)

    observed = np.random.default_rng(1).poisson(means(np.log(truth)))

    def deviances(x):
        gap = stats.poisson.logpmf(observed, observed) - stats.poisson.logpmf(
            observed, means(x)
        )
        return np.ravel(np.sign(observed - means(x)) * np.sqrt(2 * abs(gap)))

    return observed, np.exp(
        optimize.least_squares(deviances, np.log(truth), diff_step=1e-5).x
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_school_from_a_grid_of_guesses(name):
    likelihood, optimum = LIKELIHOODS[name]
    guesses = np.array([*itertools.product(FACTORS, FACTORS)]) * (1, 0.3)
    assert_nearly_all_reach(optimum, in_bed, guesses, IN_BED, likelihood)


@pytest.mark.slow
def test_sixty_million_people_from_a_grid_of_guesses():
    ts, truth = np.arange(0, 141, 7), (0.45, 0.2)

    def field(y, t, p):
        new = p[0] * y[0] * y[1] / 6e7
        return -new, new - p[1] * y[1], new

    def weekly(p):
        return je.simulate(je.SIR(*p), je.WellMixed(6e7), {"I": 20}, ts).flow("S", "I")

    observed, optimum = by_scipy(
        field, lambda p: (6e7 - 20, 20, 0), ts, lambda y: np.diff(y[2]), truth
    )
    guesses = np.array([*itertools.product(FACTORS, FACTORS)]) * truth
    assert_nearly_all_reach(optimum, weekly, guesses, observed, je.Poisson())


@pytest.mark.slow
@pytest.mark.parametrize("half", [0, 1])
def test_six_parameters_from_random_guesses(half):
    ts, truth = np.arange(0, 61, 3), (0.8, 0.3, 0.2, 0.02, 0.1, 10.0)

    def field(y, t, p):
        s, e, i, h, _ = y
        new = p[0] * s * i / 2e5
        return (
            -new,
            new - p[1] * e,
            p[1] * e - (p[2] + p[3]) * i,
            p[3] * i - p[4] * h,
            p[1] * e,
        )

    def series(p):
        model = je.SEIR(*p[:3]).with_transitions(
            je.Transition("I", "H", p[3]), je.Transition("H", "R", p[4])
        )
        run = je.simulate(model, je.WellMixed(2e5), {"I": p[5]}, ts)
        return jnp.stack([run["I"][1:], run["H"][1:], run.flow("E", "I")])

    observed, optimum = by_scipy(
        field,
        lambda p: (2e5 - p[5], 0, p[5], 0, 0),
        ts,
        lambda y: np.stack([y[2, 1:], y[3, 1:], np.diff(y[4])]),
        truth,
    )
    guesses = truth * 10 ** np.random.default_rng(0).uniform(-2, 2, (49, 6))
    assert_nearly_all_reach(optimum, series, guesses[half::2], observed, je.Poisson())


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize(
    ("guess", "starts"),
    [((0.5, 7), 1), ((12, 0.3), 1), ((10, 0.3), 8)],
    ids=[
        "a duration for a rate",
        "near stiff",
        "many starts",
    ],
)
def test_flat_and_failing_regions_are_escaped(name, guess, starts):
    likelihood, optimum = LIKELIHOODS[name]
    fit = je.fit(in_bed, positive(guess), IN_BED, likelihood, starts=starts)
    assert fit.converged
    assert_allclose(fit.params, optimum, 1e-4)


def test_a_guess_at_which_the_model_fails_is_left_behind():
    def left(chance):
        model = je.Model(je.Transition("A", "B", je.Prob(chance)))
        return je.simulate(model, je.WellMixed(100), {}, [0, 1], je.Recurrence(1))["A"][
            1:
        ]

    fit = je.fit(left, je.Positive(20.0), [30], je.Poisson())
    assert fit.converged and np.isclose(fit.params, 0.7, 1e-4)


def with_imports(p):
    model = je.SIR(p[0], 0.2).with_transitions(je.Transition("S", "I", p[1]))
    return je.simulate(
        model, je.WellMixed(5000), {"I": 3}, range(31), je.Recurrence(1)
    )["I"]


@pytest.mark.parametrize("name", [*LIKELIHOODS, "maximise"])
@pytest.mark.slow
def test_a_rate_guessed_a_million_times_too_small_comes_back(name):
    observed, guess = np.round(with_imports([0.4, 5e-4])), positive([0.4, 1e-9])
    if name == "maximise":
        fit = je.maximise(
            lambda p: je.Poisson().log_likelihood(with_imports(p), observed), guess
        )
    else:
        likelihood = (
            je.NegativeBinomial(30.0) if name[0] == "N" else LIKELIHOODS[name][0]
        )
        fit = je.fit(with_imports, guess, observed, likelihood)
    assert fit.converged
    assert_allclose(fit.params, [0.4, 5e-4], 0.03)


@pytest.mark.slow
def test_hundreds_of_parameters_take_reverse_mode_and_name_one_that_is_stranded():
    @jax.custom_vjp
    def reverse_only(x):
        return x

    reverse_only.defvjp(lambda x: (x, None), lambda _, g: (g,))
    observed = np.random.default_rng(0).poisson(50, 300)

    def fitted(last):
        def predict(p):
            return 1 + reverse_only(p)

        return je.fit(
            predict, je.Positive([*[30.0] * 299, last]), observed, je.Poisson()
        )

    fit = fitted(30.0)
    assert fit.converged
    assert_allclose(fit.params, observed - 1, 2e-3)
    assert_allclose(je.uncertainty(fit)["value"].standard_error, observed**0.5, 2e-3)
    with pytest.warns(RuntimeWarning, match=r"value\[299\] ran"):
        assert not fitted(1e-12).converged


@pytest.mark.slow
def test_a_users_own_diffrax_model_with_its_default_adjoint_and_errors():
    def predict(p):
        def field(t, y, _):
            return jnp.stack([-p[0], p[0]]) * y[0] * y[1] / 763 - jnp.stack(
                [0, p[1] * y[1]]
            )

        return diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0, 14, 0.1, jnp.array([762.0, 1]),
            saveat=diffrax.SaveAt(ts=np.arange(1, 15)), max_steps=128,
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        ).ys[:, 1]  # fmt: skip

    fit = je.fit(predict, positive([12, 0.3]), IN_BED, je.Poisson())
    assert fit.converged
    assert_allclose(fit.params, SCHOOL, 1e-4)


def test_a_fit_that_runs_away_says_which_parameter_did():
    guess = {"height": je.Positive(2.0), "speed": je.Positive(5.0)}
    with pytest.warns(RuntimeWarning, match="bound: speed ran"):
        fit = je.fit(
            lambda p: p["height"] * -jnp.expm1(-p["speed"] * (X + 0.1)),
            guess,
            7 - X,
            je.LeastSquares(),
        )
    assert not fit.converged and np.isclose(fit.params["height"], 6.5, 1e-3)


def test_an_optimum_at_a_kink_is_one():
    design, observed = np.stack([X, 1 - X], 1), np.round(40 * X + 3)
    fit = je.fit(
        lambda p: design @ p,
        je.Positive([5.0, 30.0]),
        observed,
        je.Poisson(),
        penalty=lambda p: 50 * abs(p[1] - 8),
    )
    best = optimize.minimize_scalar(
        lambda a: -stats.poisson.logpmf(observed, design @ [a, 8]).sum(), (30, 40)
    )
    assert fit.converged
    assert_allclose(fit.params, [best.x, 8], 2e-3)


def test_the_scoring_steps_are_an_optax_transformation():
    def residuals(x):
        return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])  # Rosenbrock's valley.

    optimizer = optax.chain(fisher_scoring(*jnp.zeros((2, 2), bool)))

    def step(carry, _):
        x, state = carry
        r, slopes = residuals(x), jax.jacfwd(residuals)(x)
        update, state = optimizer.update(
            r @ slopes,
            state,
            x,
            value=r @ r / 2,
            curvature=slopes.T @ slopes,
            noise=0.0,
        )
        return (optax.apply_updates(x, update), state), None

    x = jnp.array([-1.2, 1.0])
    (x, _), _ = jax.lax.scan(step, (x, optimizer.init(x)), length=60)
    assert_allclose(x, 1, atol=1e-4)


@pytest.mark.slow
@pytest.mark.tiny
def test_a_batch_of_fits_escapes_too_and_survives_its_bad_members():
    def one(guess, observed):
        fit = je.fit(in_bed, positive(guess), observed, je.Poisson(), throw=False)
        return fit, je.uncertainty(fit, throw=False)

    guesses = jnp.array([[1, 0.3], [0.5, 7], [1, 0.3], [1, 0.3]])
    data = jnp.array([IN_BED, IN_BED, [np.nan] * 14, [-1, *IN_BED[1:]]])
    fits, spread = eqx.filter_jit(jax.vmap(one))(guesses, data)
    assert list(fits.status) == ["converged"] * 2 + ["failed"] * 2
    assert_allclose(np.transpose(fits.params), [SCHOOL] * 2 + [[np.nan] * 2] * 2, 1e-4)
    alone = je.uncertainty(je.fit(in_bed, positive([1, 0.3]), IN_BED, je.Poisson()))
    assert_allclose(spread["0"].low, [alone["0"].low] * 2 + [np.nan] * 2, 1e-4)


@pytest.mark.slow
@pytest.mark.tiny
def test_without_throw_false_one_empty_data_set_is_an_error():
    def one(observed, throw):
        return je.fit(
            lambda m: m * jnp.ones(2),
            je.Positive(1),
            observed,
            je.Poisson(),
            throw=throw,
        )

    data = jnp.array([[1.0, 3], [np.nan, np.nan]])
    assert_allclose(jax.vmap(one, (0, None))(data, False).params, [2, np.nan], 1e-4)
    with pytest.raises(Exception, match="only nan"):
        jax.block_until_ready(jax.vmap(one, (0, None))(data, True))


def test_a_model_that_fails_everywhere_gives_its_own_error():
    def predict(p):
        return je.simulate(
            je.SI(-p), je.WellMixed(9), {"I": 1}, [0, 1], je.Recurrence(1)
        )["I"]

    with pytest.raises(ValueError, match=r"rate of Infection S -> I is -2"):
        je.fit(predict, je.Positive(2.0), [1, 2], je.Poisson())


def test_a_minimum_or_a_saddle_is_no_maximum():
    fit = je.maximise(lambda p: p[0] ** 2 - p[0] ** 4 - p[1] ** 2, np.zeros(2))
    assert fit.converged
    assert_allclose(abs(fit.params), [0.5**0.5, 0], atol=1e-4)


@pytest.mark.filterwarnings("ignore:The fit")
@pytest.mark.parametrize("unit", [1, 10, 1e3, 1e5])
@pytest.mark.slow
def test_plain_guesses_of_one_and_zero_never_converge_falsely(unit):
    t, observed = unit * np.arange(20), 3e7 * np.exp(-0.2 * np.arange(20))
    fit = je.fit(
        lambda p: p[0] * jnp.exp(-p[1] * t), (1.0, 0.0), observed, je.LeastSquares()
    )
    assert fit.converged == np.allclose(fit.params, (3e7, 0.2 / unit), 1e-3, 0)
    assert fit.converged or unit > 1
