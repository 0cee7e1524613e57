"""The Kalman filter and its forecasts, against normal theory, trials and particles."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxepi as je
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
slow = pytest.mark.slow
FLOW, RATES, NOISE = (None, "A"), np.array([2e5, 5e5]), 0.15
OWN = np.array([0.1, 0.25])
LOGS = np.random.default_rng(0).normal(0, 0.4, (6, 2))
LOGS[2], LOGS[4, 0], LOGS[5, 1] = np.nan, np.nan, np.nan


def linear(shared=0.2, first=0, init=None, last=6, **options):
    """The log of each arrival count is the sum of two drifts, and of normal noise."""
    rate = je.Drift(je.Drift(RATES, OWN, 0.3, name="own"), shared, name="shared")
    return je.kalman_filter(
        je.Model(je.Inflow("A", rate)),
        je.Groups({"a": 1, "b": 1}, np.eye(2)),
        init or {},
        range(first, last + 1),
        {
            FLOW: pd.DataFrame(RATES * np.exp(LOGS), columns=["a", "b"])[["b", "a"]][
                first:last
            ]
        },
        lambda n: dist.LogNormal(jnp.log(n), NOISE),
        je.Recurrence(1),
        spread=None if init else {"shared": 0.3},
        **options,
    )


def exact(shared=0.2, last=6):
    """By the joint normal law: the log-likelihood of the first data, and given those, the
    mean and sd of (shared, own a, own b) at each time."""
    t = np.arange(7)
    early, apart = np.minimum.outer(t, t), abs(np.subtract.outer(t, t))
    own = np.exp(-0.3 * apart) * -np.expm1(-0.6 * early) / 0.6
    each = [0.3**2 + shared**2 * early, *(s**2 * own for s in OWN)]
    joint = sum(
        np.kron(x, np.diag(row)) for x, row in zip(each, np.eye(3), strict=True)
    )
    seen = ~np.isnan(LOGS) & (np.arange(6) < last)[:, None]
    sums = np.kron(np.eye(6, 7), [[1, 1, 0], [1, 0, 1]])[seen.ravel()]
    covariance, y = sums @ joint @ sums.T + NOISE**2 * np.eye(len(sums)), LOGS[seen]
    gain = np.linalg.solve(covariance, sums @ joint).T
    value = stats.multivariate_normal(cov=covariance).logpdf(y)
    sd = np.sqrt((joint - gain @ sums @ joint).diagonal())
    value -= (np.log(RATES) + LOGS)[seen].sum()
    return value, (gain @ y).reshape(7, 3), sd.reshape(7, 3)


def drifts(run):
    return np.column_stack([run["shared"], run["own"]])


def test_it_is_the_exact_filter_of_a_linear_normal_model():
    found = linear()
    for last in range(1, 7):
        value, mean, sd = exact(last=last)
        assert found.conditional[:last].sum() == pytest.approx(value, abs=1e-4)
        assert_allclose(drifts(found.mean)[last], mean[last], atol=1e-5)
        assert_allclose(drifts(found.sd)[last], sd[last], rtol=1e-4)
    with pytest.raises(ValueError, match='lacks the drift "shared"'):
        model = je.Model(je.Inflow("A", je.Drift(RATES, OWN, name="own")))
        found.forecast([6, 7], key=KEY, model=model)
    again = pickle.loads(pickle.dumps(found))
    assert_array_equal(again.mean["own"], found.mean["own"])
    with pytest.raises(ValueError, match="was pickled"):
        again.forecast([6, 7], key=KEY)


@slow
def test_it_is_the_exact_smoother_in_float64():
    with jax.enable_x64():
        found, (value, mean, sd) = linear(smooth=True), exact()
        assert found.log_likelihood == pytest.approx(value, abs=1e-8)
        assert_allclose(drifts(found.mean), mean, atol=1e-9)
        assert_allclose(drifts(found.sd), sd, atol=1e-8)


@slow
def test_its_gradient_is_exact_and_it_goes_on_from_its_end():
    slope = (exact(0.2001)[0] - exact(0.1999)[0]) / 2e-4
    assert jax.grad(lambda x: linear(x).log_likelihood)(0.2) == pytest.approx(
        slope, 1e-3
    )
    first = linear(last=3)
    second = linear(first=3, init=first.final)
    assert first.log_likelihood + second.log_likelihood == pytest.approx(
        exact()[0], abs=1e-4
    )
    assert_allclose(drifts(second.sd)[-1], exact()[2][-1], rtol=1e-4)


@slow
def test_a_forecast_has_the_variance_of_the_state_the_drift_and_the_report():
    found = linear()
    ahead = found.forecast([6, 7, 8], key=KEY, draws=20_000)
    logs, (_, mean, _) = np.log(ahead.reports[FLOW] / RATES), exact()
    start = ahead.run["shared"][:, :1] + ahead.run["own"][:, 0]
    assert_mean(logs[:, 0], mean[-1, 0] + mean[-1, 1:])
    assert_mean((ahead.run["own"][:, 0] - mean[-1, 1:]) ** 2, exact()[2][-1, 1:] ** 2)
    assert_mean((logs[:, 0] - start) ** 2, NOISE**2)
    assert_mean(np.diff(ahead.run["shared"]) ** 2, 0.2**2)
    # The scenario lists a flow before the observed one, and its drifts in another order.
    rate = je.Drift(je.Drift(RATES / 2, 0.2, name="shared"), OWN, 0.3, name="own")
    model = je.Model(je.Death("A", 0.01), je.Inflow("A", rate))
    half = found.forecast([6, 7, 8], key=KEY, draws=20_000, model=model)
    assert_allclose(half.expected[FLOW], ahead.expected[FLOW] / 2, rtol=1e-4)


@slow
def test_without_data_it_has_the_covariance_of_the_chain():
    model = je.Model(
        je.Infection("S", "I", je.WhiteNoise(0.5, 0.01, dt=1)),
        je.Transition("I", "R", je.Erlang(0.1, 2)),
        je.Death("I", 0.15),
        je.Birth("S", 0.02),
        je.Move("S", "R", at=2.0, count=[300, 100]),
    )
    towns = je.Groups([40_000, 20_000], [[1, 0.2], [0.4, 1]])
    setting = model, towns, {"I": [900, 300]}, [0, 1, 4, 6]
    nothing = {"I": np.full(3, np.nan)}
    found = je.kalman_filter(*setting, nothing, je.Poisson(), je.Chain(0.25))
    runs = je.simulate(*setting, je.Chain(0.25), key=KEY, trials=20_000, detail=True)
    assert found.log_likelihood == pytest.approx(0, abs=1e-6)
    for read in (
        lambda x: x.detail("I"),
        lambda x: x["R"],
        lambda x: x.flow("I", None),
        lambda x: x.detail_flow(None, "S"),
    ):
        assert_allclose(read(found.mean), read(runs).mean(0), rtol=3e-3)
        assert_allclose(read(found.sd), np.std(np.asarray(read(runs)), 0), rtol=0.022)


DAYS, CITY, CASES = np.arange(43), je.WellMixed(10**6), ("E", "I")
MODEL, START = je.SEIR(je.Drift(0.3, 0.05, 0.03), 0.25, 0.2), {"E": 400, "I": 500}
REPORTING = {
    "fraction": 0.3,
    "delay": [0.2, 0.5, 0.3],
    "weekday": [1.2, 1.2, 1.1, 1.1, 1, 0.6, 0.4],
    "complete": [0.9, 0.6],
}
SCATTER = je.NegativeBinomial(60.0)


@pytest.fixture(scope="module")
def epidemics():
    runs = je.simulate(MODEL, CITY, START, DAYS, je.Chain(1), key=KEY, trials=400)
    expected = je.reported(runs.flow(*CASES), **REPORTING)
    return runs, SCATTER.sample(jax.random.key(1), expected)


@slow
def test_it_agrees_with_the_particle_filter_on_a_large_epidemic(epidemics):
    setting = MODEL, CITY, START, DAYS, {CASES: epidemics[1][0]}, SCATTER, je.Chain(1)
    found = je.kalman_filter(*setting, **REPORTING)
    peer = je.particle_filter(
        *setting, **REPORTING, key=KEY, particles=40_000, draws=4000
    )
    assert found.log_likelihood == pytest.approx(float(peer.log_likelihood), abs=0.2)
    for name in ("drift", "I", "S"):
        sd = np.asarray(found.sd[name][1:])
        assert (abs(found.mean[name] - peer.mean[name])[1:] < 0.2 * sd).all()
        assert_allclose(sd, np.std(np.asarray(peer.states[name]), 0)[1:], rtol=0.1)
    ours, theirs = (
        je.summarise(x.forecast(range(42, 57), key=KEY, draws=8000).reports[CASES])
        for x in (found, peer)
    )
    assert_allclose(ours.quantiles, theirs.quantiles, rtol=0.09)
    # The first day ahead is busy and complete, and has reports that were on their way.
    last = np.asarray(found.mean.flow(*CASES))[-2:].mean()
    assert ours.quantiles[1, 0] == pytest.approx(0.3 * last * 1.2 * 7 / 6.6, rel=0.08)


@slow
def test_its_bands_cover_the_true_rate_as_often_as_they_say(epidemics):
    @jax.vmap
    def smoothed(counts):
        setting = MODEL, CITY, START, DAYS, {CASES: counts}, SCATTER
        return je.kalman_filter(*setting, je.Chain(1), smooth=True, **REPORTING)

    found = smoothed(epidemics[1])
    sd = jax.vmap(lambda x: x.sd["drift"])(found)
    z = ((found.mean["drift"] - epidemics[0]["drift"]) / sd)[:, 1:]
    for level in (0.5, 0.95):
        inside = abs(z) < stats.norm.ppf(0.5 + level / 2)
        assert_mean(inside.mean(1), level)
        assert_mean(inside[:, -1], level)  # There, smoothing is filtering.
    assert (sd[:, 20] < 0.7 * sd[:, -1]).all()


@pytest.mark.parametrize(
    ("likelihood", "law", "counts", "error"),
    [
        (je.Poisson(), stats.poisson, [0, 3, 40, 400], 0.03),
        pytest.param(
            je.Binomial(0.3),
            lambda n: stats.binom(np.round(n), 0.3),
            [5, 12, 40, 120],
            0.05,
            marks=slow,
        ),
    ],
)
def test_one_count_against_quadrature(likelihood, law, counts, error):
    model, x = (
        je.Model(je.Inflow("A", je.Drift(100.0, 0.0))),
        np.linspace(-9, 9, 20_001),
    )
    for count in counts:
        setting = model, je.WellMixed(1), {}, [0, 1], {FLOW: [count]}, likelihood
        found = je.kalman_filter(*setting, je.Recurrence(1), spread={"drift": 1.0})
        chances = law(100 * np.exp(x)).pmf(count) * stats.norm.pdf(x)
        expected = np.log(integrate.trapezoid(chances, x))
        assert found.log_likelihood == pytest.approx(expected, abs=error)


@slow
def test_with_no_noise_a_forecast_carries_on_what_is_unsure_of_the_start():
    setting = je.Model(je.Death("A", je.Prob(0.5)), states=["B", "A"]), CITY, {"A": 800}
    seen = {"A": [np.nan]}, je.Poisson(), je.Recurrence(1)
    found = je.kalman_filter(*setting, [0, 1], *seen, spread={"A": 0.3})
    logs = np.log(found.forecast([1, 3], key=KEY, draws=20_000).expected["A"] / 100)
    assert_mean(logs, 0)
    assert_mean(logs**2, 0.09)


def filtered(model=MODEL, population=CITY, init=START, ts=(0, 1, 2), **options):
    options = {"likelihood": je.Poisson()} | options
    return je.kalman_filter(model, population, init, ts, {CASES: [90, 95]}, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": je.ODE()}, "Pass Chain"),
        ({"population": je.Lattice((40, 40))}, "Use particle_filter"),
        ({"likelihood": None}, "needs one"),
        ({"spread": {"S": 1}}, "takes everyone"),
        ({"spread": {"I": 100}}, "for the log"),
        ({"spread": {"R": 1}}, "puts nobody there"),
        ({"spread": {"drift": [1, 2]}}, r"has shape \(2,\)"),
        ({"spread": {"dirft": 1}}, "drift"),
        ({"delay": [0.5, 0.4]}, "add up to 0.9"),
        ({"delay": 1, "ts": [0, 1, 3]}, "gap of 2"),
        ({"delay": {"I": 1}}, "series in delay"),
        ({"delay": 1, "likelihood": je.Binomial(0.5)}, "such as Poisson"),
        ({"weekday": [1] * 7, "ts": [0, 7, 14]}, "daily counts"),
        ({"weekday": [1] * 5}, "seven weights"),
        ({"complete": [0.5, 1.2]}, "complete holds 1.2"),
        ({"fraction": [0.1, 0.2, 0.3]}, r"fraction has shape \(3,\)"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        filtered(**options)
