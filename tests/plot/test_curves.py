import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxepi as je
from tests.helpers import KEY

ODD = r"_$\frac$"


@pytest.fixture(scope="module")
def runs():
    model = je.Model(je.Infection("S", ODD, 0.5))
    population, ts = je.WellMixed(100), np.arange(6)
    return je.simulate(model, population, {ODD: 9}, ts, je.Chain(1), key=KEY, trials=50)


def test_medians_bands_flows_and_data_are_drawn_where_they_belong(runs):
    ax = Figure().subplots()
    series, data = ["S", ("S", ODD)], {"S": [90, 80, np.nan, 60, 50]}
    assert je.plot.trajectories(runs, series, observed=data, bands=[0.8], ax=ax) is ax
    count, flow, points = ax.lines
    assert_allclose(count.get_ydata(), np.median(runs["S"], 0))
    assert_allclose(
        flow.get_xydata().T, [np.arange(1, 6), np.median(runs.flow("S", ODD), 0)]
    )
    assert_allclose(points.get_xydata().T, [np.arange(1, 6), data["S"]])
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(
        np.unique(band[band[:, 0] == 5, 1]), np.quantile(runs["S"][:, 5], [0.1, 0.9])
    )


def test_a_state_name_stays_text(runs):
    ax = je.plot.trajectories(runs, ax=Figure().subplots())
    ax.figure.draw_without_rendering()  # Read as mathematics, the name would not parse.
    assert len(ax.get_legend().get_texts()) == 2


def test_data_of_the_wrong_length_is_refused(runs):
    with pytest.raises(ValueError, match="6 times"):
        je.plot.trajectories(runs, observed={"S": [1, 2]})


def test_a_fan_has_its_median_bands_and_data_and_its_label_stays_text():
    ax, draws = Figure().subplots(), np.outer(np.arange(101), [1, 2])
    je.plot.fan(draws, [3, 4], observed=([1, 2], [7, 9]), bands=[0.8], label=ODD, ax=ax)
    je.plot.fan(draws, [5, 6], bands=[0.8], label=ODD, ax=ax)
    median, points, later = ax.lines
    assert_allclose([median.get_ydata(), points.get_ydata()], [[50, 100], [7, 9]])
    assert_allclose(
        np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]), [10, 20, 90, 180]
    )
    assert later.get_color() == median.get_color() and len(ax.get_legend().texts) == 2
    ax.figure.draw_without_rendering()
    with pytest.raises(ValueError, match=r"ts\[1:\]"):
        je.plot.fan(draws, [2, 3, 4])


def test_arrivals_and_deaths_can_be_plotted():
    model = je.Model(je.Inflow("S", 2.0), je.Death("S", 0.1))
    run = je.simulate(model, je.WellMixed(5), {}, [0, 1, 2], je.Recurrence(1))
    ax = je.plot.trajectories(run, [(None, "S"), ("S", None)])
    assert [x.get_label() for x in ax.lines] == ["outside → S", "S → outside"]
    assert ax.lines[0].get_ydata().tolist() == [2, 2]


def test_a_dated_series_is_drawn_at_its_dates(runs):
    seen = pd.Series([70, 80], pd.to_datetime(["2025-01-05", "2025-01-03"]))
    ax = Figure().subplots()
    je.plot.trajectories(runs, "S", observed={"S": seen}, origin="2025-01-01", ax=ax)
    assert (ax.lines[-1].get_xdata() == seen.index).all()
    with pytest.raises(ValueError, match="go back at 2025-01-03"):
        je.plot.trajectories(runs, "S", observed={"S": seen}, ax=ax)


@pytest.mark.slow
def test_a_switch_and_the_drift_of_each_group_are_drawn():
    model = je.SIR(je.Drift(0.5, [0.1, 0.2]), 0.1)
    model = model.with_transitions(je.Switch("closed", "I", above=12))
    setting = model, je.Groups([90, 90], np.eye(2)), {"I": 9}, range(4), je.Chain(1)
    runs, ax = je.simulate(*setting, key=KEY, trials=3), Figure().subplots()
    je.plot.trajectories(runs, ["closed", "drift"], ax=ax)
    wanted = np.median(runs["closed"], 0), *np.median(runs["drift"], 0).T
    assert_allclose([line.get_ydata() for line in ax.lines], wanted)
    with pytest.raises(ValueError, match="for each group"):
        je.peak(runs, "drift")
