"""Scores, pools, backtests and Rt, against their definitions."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True


def test_wis_is_the_weighted_sum_of_interval_scores():
    q, y = np.array([1, 3, 4, 7, 12.0]), np.array([0, 3.5, 9, 20, np.nan])
    found = je.score(np.tile(q, (5, 1)).T, y, [0.05, 0.25, 0.5, 0.75, 0.95])

    def interval(low, high, a):
        return a / 2 * (high - low + 2 / a * ((low - y).clip(0) + (y - high).clip(0)))

    expected = (abs(y - 4) / 2 + interval(1, 12, 0.1) + interval(3, 7, 0.5)) / 2.5
    assert_allclose(found.wis, expected)
    assert_allclose(found.error, abs(y - 4))
    assert (found.coverage(0.5), found.coverage(0.9), found.crps) == (0.25, 0.5, None)
    assert "the means of 4" in repr(found)


def test_crps_of_normal_draws_and_under_jit():
    draws, y = np.exp(stats.norm.ppf((np.arange(4000) + 0.5) / 4000)), np.exp(0.7)
    expected = (
        0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    )
    found = jax.jit(lambda x: je.score(x, y, scale=jax.numpy.log))(draws[::-1])
    assert found.crps == pytest.approx(expected, abs=3e-4)
    assert_allclose(found.quantiles, stats.norm.ppf(found.levels), atol=6e-3)
    assert je.score([1, 4], 0).crps == 2.5 - 3 / 2


def test_pools():
    a, b = np.arange(100), 1000 + 3 * np.arange(200)[::-1]
    assert (je.pool([a, b], [1, 4]) < 1000).mean() == 0.2
    assert_array_equal(np.sort(je.pool([a, a + 100])), np.arange(200))
    assert_allclose(je.pool([a, b], average="quantiles"), (a + 1000 + 6 * a) / 2)


@pytest.mark.parametrize("batch", [None, 4])
def test_a_backtest_lines_up_each_forecast_with_what_came(batch):
    def repeat(past, origin, key):
        return jax.numpy.zeros((2, 3, 1)) + past[-1] + origin - past[0, 0] - 2

    series = np.outer(np.arange(8), [1, 10])
    found = je.backtest(repeat, series, window=2, key=KEY, batch=batch)
    assert found.origins.tolist() == [2, 3, 4, 5, 6, 7]
    assert_array_equal(found.scores.error[0], [[1, 10], [2, 20], [3, 30]])
    assert np.isnan(found.scores.error[-1]).tolist() == [[0, 0], [1, 1], [1, 1]]
    assert repr(found).splitlines()[2].split()[:2] == ["1", "5.5"]


def test_a_backtest_shows_each_vintage_as_it_was():
    dates, shown = pd.date_range("2024-01-06", periods=5, freq="7D"), []
    final = pd.DataFrame({"a": [1, 2, 3, 4, 5], "b": [6, 7, 8, 9, 10]}, dates)
    vintages = {"x": final[["b", "a"]][:2] - 1, "y": final[["b"]][2:4]}

    def note(past, origin, key):
        shown.append(past)
        return np.zeros((2, 1, 2))

    found = je.backtest(note, final, window=3, key=KEY, vintages=vintages)
    nan = np.nan
    assert_array_equal(
        shown, [[[nan, nan], [0, 5], [1, 6]], [[nan, nan], [nan, 8], [nan, 9]]]
    )
    assert_array_equal(found.scores.error[:, 0], [[3, 8], [5, 10]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.score(np.ones((9, 3)), np.ones(9)), "draws or quantiles first"),
        (lambda: je.score([3, 2, 5], 1, [0.1, 0.5, 0.9]), "fall by 1"),
        (lambda: je.score([1, 2, 5], 1, [0.1, 0.5, 0.8]), "both ends"),
        (lambda: je.score([1, np.nan], 1), "forecast holds nan"),
        (lambda: je.score([1, 2], 1).coverage(0.85), "whose ends"),
        (lambda: je.pool([np.ones((4, 2)), np.ones((4, 3))]), "other axes equal"),
        (lambda: je.pool([[1], [2]], [1, -1]), "from 0 up"),
        (
            lambda: je.backtest(lambda *_: [1, 2], [1, 2], window=1, key=KEY),
            "Return draws",
        ),
        (lambda: je.backtest(max, [1, 2], window=2, key=KEY), "last origin is 2"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rt_follows_the_susceptibles_the_drifts_and_a_switch():
    beta = je.Responsive(lambda t, n: (0.4 - 0.3 * n["shut"]) * (1 + t / 50))
    model = je.SIR(
        je.Drift(beta, np.array([0.1, 0.2])), je.Erlang(0.2, 2)
    ).with_transitions(je.Switch("shut", "I", above=60, duration=4))
    sizes, contacts, ts = (
        np.array([600, 400]),
        np.array([[1, 0.5], [0.2, 2]]),
        np.arange(0, 16, 2),
    )
    towns, method = je.Groups(sizes, contacts), je.Recurrence(0.2)
    run = je.simulate(
        model, towns, {"I": 20}, ts, method, key=KEY, trials=3, detail="counts"
    )
    assert 0 < np.mean(run["shut"]) < 1
    rates = ((0.4 - 0.3 * run["shut"]) * (1 + ts / 50))[..., None] * np.exp(
        run["drift"]
    )
    matrices = (5 * rates * run.detail("S"))[..., None] * contacts / sizes
    expected = np.linalg.eigvals(matrices).real.max(-1)
    assert_allclose(je.rt(model, towns, run, method=je.ODE()), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="other switches or drifts"):
        je.rt(je.SIR(0.3, je.Erlang(0.2, 2)), towns, run)
