"""Delays, weekdays and incomplete counts, and Rt from counts alone."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True


def test_weekdays_and_incomplete_counts_act_on_the_day_of_the_report():
    found = je.reported(
        np.full(9, 10), delay=1, weekday=[4, 2, 2, 2, 2, 1, 1], complete=[0.5, 0.1]
    )
    assert_allclose(found, [0, 10, 10, 10, 10, 5, 5, 10, 1], rtol=1e-6)


def test_a_continuous_delay_starts_anywhere_in_its_interval():
    law, rng = stats.gamma(2.0, scale=1.3), np.random.default_rng(0)
    days = np.floor(rng.random(10**6) + law.rvs(10**6, rng)).astype(int)
    assert_allclose(
        je.reported(np.eye(12)[0], delay=law), np.bincount(days)[:12] / 1e6, atol=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["particle_filter", "kalman_filter"])
def test_the_filters_report_as_reported_does(name):
    """With no noise in the run, the likelihood is that of its one curve."""
    model, ts = je.SIR(je.Drift(0.5, 0.0), 0.2), np.arange(3, 14)
    setting = model, je.Groups({"a": 900, "b": 500}, np.eye(2)), {"I": [20, 5]}, ts
    run = je.simulate(*setting, je.Recurrence(1), key=KEY, detail=True)
    weekday, law = np.array([1, 2, 3, 4, 5, 6, 7]), stats.uniform(0, 2)
    cases = run.detail_flow("S", "I").T * np.array([[0.8], [0.4]])
    cases = je.reported(cases, 1, law, weekday=np.roll(weekday, -3), complete=[0.7]).T
    ill = je.reported(run["I"][1:], complete=[0.7])
    seen = {("S", "I"): np.round(cases) + 1, "I": np.round(ill)}
    scatter = {
        ("S", "I"): je.NegativeBinomial({"b": 2.0, "a": 30.0}),
        "I": je.Poisson(),
    }
    k = np.array([30, 2])
    expected = stats.nbinom(k, k / (k + cases)).logpmf(seen["S", "I"]).sum()
    expected += stats.poisson(ill).logpmf(seen["I"]).sum()
    found = getattr(je, name)(
        *setting, seen, scatter, je.Recurrence(1),
        fraction={("S", "I"): {"b": 0.4, "a": 0.8}}, delay={("S", "I"): law},
        weekday={("S", "I"): weekday}, complete=0.7,
        **({"key": KEY, "particles": 2} if name == "particle_filter" else {}),
    )  # fmt: skip
    assert found.log_likelihood == pytest.approx(expected, rel=1e-5)


def test_cori_rt_is_the_conjugate_posterior():
    counts, abroad = np.array([4, 6, 9, 14, 20, 31.0]), np.array([1, 0, 2, 0, 0, 0.0])
    found = je.cori_rt(
        counts, [0, 0.25, 0.75], 2, imported=abroad, prior_mean=2, prior_sd=1
    )
    pressure = np.convolve(counts + abroad, [0, 0.25, 0.75])[:6]
    law = stats.gamma(
        4 + counts[1:-1] + counts[2:], scale=1 / (2 + pressure[1:-1] + pressure[2:])
    )
    assert np.isnan(found.mean[:2]).all()
    assert_allclose((found.mean[2:], found.sd[2:]), (law.mean(), law.std()))
    assert_allclose(found.quantiles[2, 2:], law.ppf(0.975))


def test_cori_rt_finds_a_known_rt_and_marks_what_a_gap_touches():
    counts = np.outer(1.5 ** np.arange(12), [1e4, 3e4])
    counts[5, 1] = np.nan
    found = jax.jit(lambda x: je.cori_rt(x, [0, 0.5, 0.5], 2))(counts)
    assert_allclose(
        found.quantiles[1, 3:, 0], 1 / (0.5 / 1.5 + 0.5 / 1.5**2), rtol=1e-3
    )
    assert np.flatnonzero(np.isnan(found.mean[:, 1])).tolist() == [0, 1, 5, 6, 7, 8]
    for interval, message in (
        ([0.5, 0.5], "Put 0 first"),
        ([0, 0.5], "adds up to 0.5"),
    ):
        with pytest.raises(ValueError, match=message):
            je.cori_rt(counts, interval)


def test_maximise_takes_the_terms_of_a_log_likelihood():
    x = np.random.default_rng(0).normal(3, 2, 4000)
    found = je.maximise(
        lambda p: jax.scipy.stats.norm.logpdf(x, p["mean"], p["sd"]),
        {"mean": -20.0, "sd": je.Positive(0.3)},
    )
    assert found.converged
    assert_allclose([*found.params.values()], [x.mean(), x.std()], rtol=1e-3)
    assert found.log_likelihood == pytest.approx(
        stats.norm(x.mean(), x.std()).logpdf(x).sum()
    )
    errors = [je.uncertainty(found)[name].standard_error for name in ("mean", "sd")]
    assert_allclose(errors, x.std() / np.sqrt([4000, 8000]), rtol=0.05)


@pytest.mark.slow
def test_late_reports_go_on_by_their_series_whatever_the_order():
    model = je.Model(je.Inflow("A", je.Drift(40.0, 0.0)), je.Inflow("B", 4.0))
    a, b = (None, "A"), (None, "B")

    def filtered(init, ts, seen):
        setting = model, je.WellMixed(1), init, ts, seen, je.Poisson(), je.Recurrence(1)
        return je.particle_filter(*setting, key=KEY, particles=2, delay=1)

    first = filtered({}, [0, 1], {a: [0], b: [0]})
    second = filtered(first.final, [1, 2], {b: [5], a: [33]})
    expected = stats.poisson([4, 40]).logpmf([5, 33]).sum()
    assert second.log_likelihood == pytest.approx(expected, rel=1e-5)


def test_dates_and_labels_are_not_ignored():
    days = pd.date_range("2024-01-01", periods=6)
    counts = pd.DataFrame({"a": [4, 6, 9, 9, 8, 7], "b": [1, 1, 2, 5, 9, 20]}, days)
    abroad = counts * [0, 1]
    both = (
        je.cori_rt(counts, [0, 1], 2, imported=x).mean
        for x in (abroad.values, abroad[["b", "a"]])
    )
    assert_allclose(*both)
    for wrong, day in ((counts[::-1], "01-05"), (counts.drop(days[2]), "01-04")):
        with pytest.raises(ValueError, match=f"skip or go back at 2024-{day}"):
            je.cori_rt(wrong, [0, 1], 2)
        with pytest.raises(ValueError, match="skip or go back"):
            je.backtest(max, wrong, window=2, key=KEY)
    setting = (
        je.SIR(0.3, 0.1),
        je.Groups({"a": 99, "b": 99}, np.eye(2)),
        {"I": 9},
        range(6),
    )
    shifted = {"a": counts["a"][1:], "b": counts["b"][:-1]}
    for seen, message in (
        (shifted, "where another has"),
        (counts.drop(days[2]), "not spaced as ts is, at t = 3"),
    ):
        with pytest.raises(ValueError, match=message):
            je.kalman_filter(*setting, {"I": seen}, je.Poisson())
