"""Guesses keep their labels, and data are matched by label and date, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True
DAYS, COUNTS = pd.date_range("2024-03-29", periods=4), np.array([3, 5, 9, 14])
INDICES = {
    "timestamps": DAYS,
    "local": DAYS.tz_localize("+09:00"),
    "periods": DAYS.to_period(),
    "dates": pd.Index(DAYS.date),
    "text": DAYS.strftime("%Y-%m-%d"),
    "days": pd.Index([1, 2, 3, 4]),
}
SETTING = je.SIR(0.5, 0.1), je.WellMixed(50), {"I": 2}


def fitted(observed, guess=1.0, likelihood=None, **options):
    def predict(m):
        return dict.fromkeys(observed, m) if isinstance(observed, dict) else m

    return je.fit(predict, guess, observed, likelihood or je.Poisson(), **options)


FILTERS = {
    "kalman": lambda x, ts: je.kalman_filter(*SETTING, ts, x, je.Poisson()),
    "particles": lambda x, ts: je.particle_filter(
        *SETTING, ts, x, je.Poisson(), key=KEY
    ),
    "exact": lambda x, ts: je.exact_log_likelihood(*SETTING, ts, x),
}
EVEN = {
    **{k: lambda x, f=f: f({"I": x}, range(len(x) + 1)) for k, f in FILTERS.items()},
    "cori_rt": lambda x: je.cori_rt(x, [0, 1], 1),
    "backtest": lambda x: je.backtest(lambda *_: np.ones((2, 1)), x, window=1, key=KEY),
    "reported": je.reported,
}
ORDERED = EVEN | {"fit": fitted, "score": lambda x: je.score(np.ones((2, 4)), x)}


@pytest.mark.parametrize("name", ORDERED)
def test_rows_out_of_order_or_with_a_gap_are_refused(name):
    rng = np.random.default_rng(0)
    if name != "score":  # Its rows may be places.
        with pytest.raises(ValueError, match="Parse and sort them if they are dates"):
            ORDERED[name](pd.Series(COUNTS, DAYS.strftime("%d/%m/%Y")))
    for index in INDICES.values():
        series = pd.Series(COUNTS, index)
        for rows in [3, 2, 1, 0], [*rng.permutation([1, 2, 3]), 0]:
            with pytest.raises(ValueError, match=r"back at|order of its index"):
                ORDERED[name](series.iloc[rows])
        if name in EVEN:
            with pytest.raises(ValueError, match=r"skip|not spaced"):
                EVEN[name](series.iloc[[0, 1, 3]])


def test_rows_in_order_are_taken_whatever_their_kind_of_date():
    for index in INDICES.values():
        found = je.cori_rt(pd.Series(1e6 * COUNTS, index), [0, 1], 1).mean[1:]
        assert_allclose(found, COUNTS[1:] / COUNTS[:-1], 1e-5)


@pytest.mark.slow
def test_dates_are_held_to_traced_times():
    seen = {"I": pd.Series(COUNTS, DAYS).iloc[[0, 1, 3]]}
    value = jax.jit(lambda ts: FILTERS["particles"](seen, ts).log_likelihood)
    assert np.isfinite(value(jnp.array([0.0, 1, 2, 4])))
    with pytest.raises(Exception, match="not spaced as ts"):
        value(jnp.arange(4.0)).block_until_ready()


def test_series_of_one_length_have_the_same_dates():
    early, late = pd.Series(COUNTS, INDICES["text"]), pd.Series(COUNTS, DAYS.shift(7))
    calls = [lambda x, f=f: f(x, range(5)) for f in FILTERS.values()]
    for call in fitted, *calls:
        with pytest.raises(ValueError, match=r"2024-03-29 in the row .* 2024-04-05"):
            call({"I": early, "R": late})
    with pytest.raises(ValueError, match="with its reporting"):
        je.kalman_filter(
            *SETTING, range(5), {"I": early}, je.Poisson(), fraction=late / 20
        )


def test_names_that_match_nothing_are_refused():
    table = pd.DataFrame({"b": [1, 2], "a": [3, 4]})
    with pytest.raises(ValueError, match="no labels to match"):
        fitted(table, np.ones((2, 2)))
    with pytest.raises(ValueError, match="match nothing"):
        fitted(table.sum(), np.ones(2))
    with pytest.raises(ValueError, match="no series by those names"):
        fitted([1, 2], np.ones(2), je.NegativeBinomial(table.sum()))
    hub = pd.DataFrame(
        np.ones((2, 3)), pd.Index(["01", "02"], name="at"), [0.25, 0.5, 0.75]
    )
    with pytest.raises(ValueError, match="'1', which no forecast has"):
        je.score(hub, pd.Series([1, 1], pd.Index(["1", "02"], name="at")))


def test_tables_are_matched_in_any_order():
    means = pd.DataFrame({"b": [10.0, 20], "a": [3.0, 4]}, DAYS[:2])
    seen, k = (means + 1).iloc[::-1, ::-1], pd.Series({"b": 2.0, "a": 30.0})
    wanted = stats.nbinom.logpmf(means + 1, k.to_numpy(), k / (k + means)).sum()
    for dispersion in k, je.Positive(k):
        found = je.NegativeBinomial(dispersion).log_likelihood(means, seen)
        assert_allclose(found, wanted, 1e-5)
    assert_allclose(je.pool([means, seen]).mean(0), [15.5, 4])
    assert_allclose(
        je.reported([8, 0, 0], delay=pd.Series({2: 0.75, 1: 0.25})), [0, 2, 6]
    )


def test_a_guess_keeps_its_labels_to_the_end(tmp_path):
    seen = {
        k: np.array([1, 3]) * i for i, k in enumerate("zyxwvutsrqponmlkjihgfedcba", 1)
    }
    means = pd.Series({k: x.mean() for k, x in seen.items()})

    def predict(p):
        return {k: p["mean"][k] * np.ones(2) for k in seen}

    fit = je.fit(predict, {"mean": je.Positive(means + 1)}, seen, je.Poisson())
    fit.save(tmp_path / "fit.npz")
    for params in fit.params, je.Fit.load(tmp_path / "fit.npz").params:
        assert_allclose([params["mean"][k] for k in seen], means, 1e-3)
    errors = je.uncertainty(fit)
    assert_allclose(errors["mean.y"].standard_error, np.sqrt(means["y"] / 2), 1e-3)
    assert all(f"mean.{k} " in str(x) for k in seen for x in (fit, errors))


@pytest.mark.slow
def test_labelled_guesses_of_every_form():
    wanted = pd.DataFrame({"b": [0.1, 0.2], "a": [0.3, 0.4]}, ["y", "x"])

    def worth(p):
        table = sum((p["table"][i][j] - x) ** 2 for (i, j), x in wanted.stack().items())
        return -table - (p["free"]["b"] - 1) ** 2 - p["free"]["a"] ** 2

    guess = {"table": je.UnitInterval(0 * wanted + 0.5), "free": wanted.sum()}
    found = je.maximise(worth, guess).params
    assert_allclose(
        pd.DataFrame(found["table"]).T.loc[["y", "x"], ["b", "a"]].astype(float),
        wanted,
        1e-2,
    )
    assert_allclose(found["free"]["b"], 1, 1e-3)


@pytest.mark.slow
def test_a_labelled_dispersion_goes_with_its_series(tmp_path):
    seen, k = {"b": [1, 30, 2], "a": [9, 10, 11]}, {"b": 0.5, "a": 50.0}
    fit = fitted(seen, je.Positive(np.ones(3)), je.NegativeBinomial(k))
    m = np.asarray(fit.params)
    wanted = sum(stats.nbinom.logpmf(seen[s], k[s], k[s] / (k[s] + m)).sum() for s in k)
    assert_allclose(fit.log_likelihood, wanted, 1e-4)
    fit.save(path := tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="likelihood=likelihood"):
        je.Fit.load(path)
    je.Fit.load(path, lambda m: {"a": m, "b": m}, likelihood=je.NegativeBinomial(k))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains do not")
def test_a_filter_s_search_keeps_the_labels_and_takes_one_prior_for_all():
    class Flat:
        def log_prob(self, x):
            return -x

    ages = je.Groups({"young": 500, "old": 500}, np.eye(2))
    seen = {"R": pd.DataFrame({"old": [48], "young": [316]})}

    def setup(gamma):
        model = je.Model(je.Transition("I", "R", gamma))
        return model, ages, {}, [0, 1], seen, je.Poisson(), je.Chain(1)

    guess = je.Positive(pd.Series({"old": 0.2, "young": 0.8}))
    sizes = {"particles": 20, "draws": 100, "warmup": 200, "chains": 2}
    found = je.particle_mcmc(setup, guess, Flat(), key=KEY, **sizes).params
    assert_allclose([found[k].mean() for k in ages.labels], [1, 0.1], 0.25)


def test_lookahead_is_refused_by_name():
    optimizer = optax.chain(optax.clip(1), optax.lookahead(optax.sgd(0.1), 2, 0.5))
    with pytest.raises(ValueError, match=r"optax\.lookahead"):
        je.maximise(lambda x: -(x**2), 1.0, optimizer=optimizer)
