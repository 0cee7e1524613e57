"""Parts that a user writes: those of the manual, and some more."""

import functools
import pathlib
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, optimize, stats

import jaxepi as je
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
PAGE = pathlib.Path(__file__).parent.parent / "docs/extending.md"
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)
SIZES, PLACES, DAYS = (
    np.array([900, 200, 500]),
    np.array([0.0, 30, 50]),
    np.arange(0, 41, 4),
)


@functools.cache
def manual(name):
    scope = {"jax": jax, "jnp": jnp, "je": je}
    exec(re.search(rf"class {name}\(.*?\n\n\n", "".join(BLOCKS), re.S)[0], scope)
    return scope[name]


def road(reach):
    return manual("Towns")(jnp.asarray(SIZES), jnp.asarray(PLACES), reach)


def contacts(reach):
    near = np.exp(-abs(PLACES[:, None] - PLACES) / reach)
    return near * SIZES / (near @ SIZES)[:, None]


def by_scipy(beta, reach):
    """New cases in each town and interval."""

    def change(t, y):
        new = beta * y[:3] * (contacts(reach) @ (y[3:] / SIZES))
        return np.r_[-new, new - 0.2 * y[3:]]

    start = [880, 200, 500, 20, 0, 0]
    y = integrate.solve_ivp(
        change, (0, 40), start, t_eval=DAYS, rtol=1e-10, atol=1e-10
    ).y
    return -np.diff(y[:3]).T


def cases(p, method=je.ODE(), population=road, **options):  # noqa: B008
    setting = (
        je.SIR(p["beta"], 0.2),
        population(p["reach"]),
        {"I": {0: 20}},
        DAYS,
        method,
    )
    return je.simulate(*setting, detail=True, **options).detail_flow("S", "I")


TRUE = {"beta": 0.5, "reach": 8.0}


def test_the_manual_adds_each_part_in_under_40_lines():
    assert len(BLOCKS) == 4 and all(block.count("\n") < 40 for block in BLOCKS)


def test_a_population_by_ode():
    assert_allclose(cases(TRUE), by_scipy(**TRUE), 1e-4, 1e-4)
    roots = np.linalg.eigvals(2.5 * contacts(8.0))
    assert_allclose(je.r0(je.SIR(0.5, 0.2), road(8.0)), roots.real.max(), 1e-5)


@pytest.mark.parametrize(
    "method", [je.Chain(0.25), pytest.param(je.Gillespie(), marks=pytest.mark.slow)]
)
def test_a_population_draws_what_groups_with_its_contacts_draw(method):
    own = cases(TRUE, method, key=KEY, trials=400)
    groups = cases(
        TRUE, method, lambda x: je.Groups(SIZES, contacts(x)), key=KEY, trials=400
    )
    assert_mean((own - groups).sum(1), 0)
    assert (own == groups).all((1, 2)).mean() > 0.5  # Rounding parts the others.


@pytest.mark.slow
def test_individuals_with_chances_follow_the_graph_of_their_weights():
    weights = np.array([[0, 0.5, 0], [1, 0, 0.25], [0, 0.75, 0]])

    class Three(je.AbstractPopulation):
        sizes, labels, individuals = np.ones(3), ("a", "b", "c"), True

        def force_of_infection(self, infectious, sizes):
            return weights @ infectious

    setting = je.SI(je.Prob(0.8)), Three(), {"I": {"a": 1}}, [0, 1, 2]
    exact = [1, 1 - 0.2**2, 0.8 * 0.6]
    runs = je.simulate(*setting, je.Chain(1), key=KEY, trials=20_000)
    assert_mean(runs.final.detail("I"), exact)
    assert_allclose(
        je.simulate(*setting, je.MasterEquation(1)).final.detail("I"), exact, 1e-5
    )


@pytest.mark.slow
def test_a_fit_of_both_finds_scipys_optimum_and_is_stored(tmp_path):
    seen = by_scipy(**TRUE) * np.exp(
        0.1 * np.random.default_rng(0).normal(size=(10, 3))
    )
    seen[3, 1] = np.nan

    def loss(x):
        beta, reach, sigma = np.exp(x)
        return -np.nansum(
            stats.lognorm(sigma, scale=by_scipy(beta, reach)).logpdf(seen)
        )

    best = optimize.minimize(
        loss, np.log([0.5, 8, 0.1]), method="Nelder-Mead", tol=1e-6
    )
    likelihood = manual("LogNormal")(je.Positive(1.0))
    found = je.fit(
        cases, {"beta": je.Positive(2.0), "reach": je.Positive(50.0)}, seen, likelihood
    )
    assert_allclose(
        [*found.params.values(), found.likelihood.sigma], np.exp(best.x), 1e-3
    )
    assert_allclose(found.log_likelihood, -best.fun, atol=5e-3)
    found.save(tmp_path / "fit")
    with pytest.raises(ValueError, match=r"holds a LogNormal.*likelihood="):
        je.Fit.load(tmp_path / "fit", cases)
    again = je.Fit.load(tmp_path / "fit", cases, likelihood=likelihood)
    noisy, means = (
        je.forecast(again, key=KEY, noise=x, draws=400) for x in (True, False)
    )
    assert_allclose(np.log(noisy / means).std(), found.likelihood.sigma, 0.05)


class Normal(je.AbstractLikelihood):
    sd: float

    def log_prob(self, expected, observed):
        return jax.scipy.stats.norm.logpdf(observed, expected, self.sd)


def test_a_likelihood_in_a_filter_and_without_sample():
    setting = je.Model(je.Transition("A", "B", 0.3)), je.WellMixed(9), {}, [0, 1]
    left = np.arange(10)
    exact = stats.binom(9, np.exp(-0.3)).pmf(left) @ stats.norm(left, 0.7).pdf(5.5)
    found = je.exact_log_likelihood(*setting, {"A": [5.5]}, Normal(0.7), dt=1)
    assert_allclose(found, np.log(exact), 1e-5)
    fit = je.fit(lambda m: m * jnp.ones(3), 1.0, [-1.0, 2, 5], Normal(2.0))
    assert_allclose(je.uncertainty(fit)["value"].standard_error, 2 / 3**0.5, 1e-4)
    with pytest.raises(NotImplementedError, match="noise=False"):
        je.forecast(fit, key=KEY)


@pytest.mark.parametrize(
    "method", [je.ODE(), pytest.param(je.Gillespie(), marks=pytest.mark.slow)]
)
def test_a_rate_gives_its_phase_type_law(method):
    stages = 2 * np.array([[-1, 1, 0], [0, -1, 0.5], [0, 0, -0.1]])
    model = je.Model(je.Transition("A", "B", manual("LongTail")(2.0)))
    options = {"key": KEY, "trials": 400} if method.stochastic else {}
    left = je.simulate(model, je.Graph.cycle(100), {}, [0, 1, 4], method, **options)[
        "A"
    ]
    exact = [100 * linalg.expm(stages * t)[0].sum() for t in (0, 1, 4)]
    assert_mean(left, exact) if options else assert_allclose(left, exact, 1e-5)


class TauLeap(je.AbstractStepper):
    stochastic = whole_people = True

    def advance(self, flows, counts, t, length, key):
        wanted = jax.random.poisson(key, length * flows.rates(t, counts))
        return jnp.minimum(wanted, counts[flows.sources])


def test_a_method_takes_its_own_steps():
    model = je.Model(
        je.Transition("A", "B", 0.5), je.Move("A", "C", at=1.5, fraction=0.25)
    )
    run = je.simulate(model, je.WellMixed(1000), {}, [0, 1, 2], manual("Midpoint")())
    whole, half = (1 - x + x * x / 2 for x in (0.5, 0.25))
    assert_allclose(
        run["A"], 1000 * np.array([1, whole, whole * half * 0.75 * half]), 1e-6
    )
    runs = je.simulate(
        model, je.WellMixed(1000), {}, [0, 1, 2], TauLeap(), key=KEY, trials=2000
    )
    assert_mean(runs["A"], [1000, 500, 500 * 0.75**3])
    assert_array_equal(runs["A"] + runs["B"] + runs["C"], 1000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "checks"),
    [
        (lambda: manual("LogNormal")(je.Positive(0.1)), 3),
        (lambda: manual("LongTail")(1.0), 8),
        (lambda: manual("Midpoint")(), 5),
        (TauLeap, 3),
        (lambda: je.NegativeBinomial(3.0), 3),
    ],
)
def test_sound_parts_pass_the_contract(part, checks):
    """The manual checks its own population, and test_docs runs that."""
    assert len(je.check_contract(part())) == checks


class Saturating(je.AbstractPopulation):
    sizes: jax.Array

    def force_of_infection(self, infectious, sizes):
        return infectious / (sizes + infectious)


class Unscaled(Normal):
    def log_prob(self, expected, observed):
        return -0.5 * ((observed - expected) / self.sd) ** 2

    def sample(self, key, expected):
        return expected + self.sd * jax.random.normal(key, expected.shape)


class Negated(Normal):
    def log_prob(self, expected, observed):
        return -super().log_prob(expected, observed)


class OneDraw(Normal):
    def sample(self, key, expected):
        return expected + self.sd * jax.random.normal(key)


class Stuck(je.AbstractRate):
    stages: int = eqx.field(static=True)
    value: float

    def leaving(self, value, stage):
        return self.value * (stage == self.stages - 1)


class MeanStay(je.AbstractRate):
    value: float

    def leaving(self, value, stage):
        return 1 / (value + 1)


class Hasty(je.AbstractStepper):
    factor: float = eqx.field(static=True)

    def advance(self, flows, counts, t, length, key):
        return self.factor * length * flows.rates(t, counts)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (Saturating(np.array([50, 70])), "not linear"),
        (Unscaled(2.0), "lacks a term.* sd"),
        (Negated(2.0), "sign"),
        (OneDraw(2.0), "once for all"),
        (Stuck(2, 1.0), "Give it advancing"),
        (Stuck(1, 1.0), "reads self.value"),
        (MeanStay(3.0), "leaving falls"),
        pytest.param(Hasty(1.05), "a last count", marks=pytest.mark.slow),
    ],
)
def test_unsound_parts_fail_it(part, message):
    with pytest.raises(AssertionError, match=message):
        je.check_contract(part)


def test_unsound_parts_give_no_wrong_run():
    def run(rate, population):
        return je.simulate(
            je.SIR(0.5, rate), population, {"I": 5}, [0, 1], je.Gillespie(), key=KEY
        )

    with pytest.raises(ValueError, match="Saturating gives nan"):
        run(0.1, Saturating(np.array([50, 0])))
    with pytest.raises(ValueError, match="falls as its value rises to 4"):
        run(MeanStay(je.Knots([0, 1], [4, 1])), je.WellMixed(50))
    with pytest.raises(TypeError, match="holds a Series"):
        run(0.1, Saturating(pd.Series([50, 70])))


def test_a_population_may_hold_names_counts_and_functions():
    class Ring(je.AbstractPopulation):
        labels: tuple
        shift: int
        weight: object
        sizes = property(lambda self: np.full(len(self.labels), 100))

        def force_of_infection(self, infectious, sizes):
            return self.weight(2.0) * (infectious / sizes)[np.arange(3) - self.shift]

    run = je.simulate(
        je.SI(0.1),
        Ring(tuple("abc"), 1, jnp.square),
        {"I": {"a": 50}},
        [0, 1],
        je.Recurrence(1),
    )
    assert_allclose(run.final.detail("I", at="b"), -100 * np.expm1(-0.2), 1e-6)


def test_a_method_that_empties_a_state_too_far_is_stopped():
    with pytest.raises(ValueError, match="Hasty leaves -50"):
        je.simulate(
            je.Model(je.Transition("A", "B", 1.0)),
            je.WellMixed(100),
            {},
            [0, 1],
            Hasty(1.5),
        )
