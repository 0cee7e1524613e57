"""Line lists and running totals, as counts in intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxepi as je
from jaxepi.io import read_counts
from tests.io.helpers import covered, opened, quietly

TINY_RUNS = True
LINE_LIST = "case_id,age,onset\n7,31,2022-04-29\n3,60,2022-05-02\n9,8,2022-04-29\n"


@pytest.mark.parametrize(
    ("text", "options", "values", "last"),
    [
        (LINE_LIST, {}, [2, 0, 0, 1], "2022-05-02"),
        ("onset\n2022-04-29\n2022-04-29\n2022-05-01\n", {}, [2, 0, 1], "2022-05-01"),
        (
            "name,onset\nann,2022-04-29\nbo,2022-04-29\nSource: a ward\n",
            {},
            [2],
            "2022-04-29",
        ),
        (
            LINE_LIST.replace("age", "kg"),
            {"duplicates": "count"},
            [2, 0, 0, 1],
            "2022-05-02",
        ),
        (LINE_LIST, {"every": 2}, [2, 1], "2022-05-02"),
        (LINE_LIST, {"every": 7, "weeks": "iso"}, [2, 1], "2022-05-08"),
        (LINE_LIST, {"every": 7, "weeks": "mmwr"}, [2, 1], "2022-05-07"),
        (LINE_LIST, {"every": "month"}, [2, 1], "2022-05-31"),
        (LINE_LIST, {"where": {"age": 60}, "duplicates": "count"}, [1], "2022-05-02"),
    ],
)
def test_a_line_list_counts_its_rows(text, options, values, last):
    series = quietly(read_counts, text, **options)
    assert (series.values.tolist(), str(series.bounds[-1])) == (values, last)


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        (["2022-04-04", "2022-04-07", "2022-04-11", "2022-04-14"], [3, 4, 3]),
        (["2022-04-07", "2022-04-08", "2022-04-11", "2022-04-12"], [1, 3, 1]),
        (["2022-01-01", "2022-02-01", "2022-03-01", "2022-04-01"], [31, 28, 31]),
        (["2022-01", "2022-02", "2022-04", "2022-05"], [28, 61, 31]),
        (["2022-W01", "2022-W02", "2022-W05", "2022-W06"], [7, 21, 7]),
    ],
)
def test_totals_lose_none_of_their_rise(dates, days):
    rows = "".join(f"{d},{x}\n" for d, x in zip(dates, (10, 25, 47, 80), strict=True))
    series = quietly(read_counts, "date,n\n" + rows, cumulative=True)
    assert_array_equal(series.values, [np.nan, 15, 22, 33])
    assert np.diff(series.ts)[1:].tolist() == days
    assert series.between(series.dates[2]).ts.tolist() == [0, days[1], sum(days[1:])]


def test_a_sum_of_totals_is_missing_where_a_region_is():
    text = "day,area,n\n1,A,100\n1,B,5\n2,A,120\n3,A,140\n3,B,9\n"
    with pytest.warns(UserWarning, match="2 has fewer rows"):
        series = read_counts(opened(text), cumulative=True, duplicates="sum")
    assert covered(series) == [("3", 2, 44)]


def test_uneven_totals_go_straight_into_a_fit_and_a_plot():
    days = np.array([0, 2, 3, 7, 8, 13, 20, 21])
    totals = pd.Series(
        1e5 * -np.expm1(-0.07 * days),
        np.datetime64("2022-04-01") + days.astype("m8[D]"),
    )
    cases = read_counts(totals.round(), cumulative=True).between("2022-04-03")

    def run(rate):
        model = je.Model(je.Transition("I", "R", rate))
        return je.simulate(model, je.WellMixed(10**5), {}, cases.ts)

    fit = je.fit(lambda x: run(x).flow("I", "R"), je.Positive(0.2), cases, je.Poisson())
    assert fit.params == pytest.approx(0.07, rel=1e-3)
    ax = je.plot.trajectories(run(0.07), [("I", "R")], observed={("I", "R"): cases})
    for line in ax.lines:
        assert_array_equal(line.get_xdata(), cases.dates)


def test_empty_cells_of_a_line_list_stay_unknown():
    text = "id,onset,outcome\n1,2022-04-29,died\n2,,\n3,,\n4,2022-04-30,\n5,,\n"
    with pytest.warns(UserWarning, match="not counted: rows 3, 4, 6"):
        assert read_counts(opened(text), duplicates="count").values.tolist() == [1, 1]
    died = quietly(read_counts, text, where={"outcome": "died"}, duplicates="count")
    assert died.values.tolist() == [1]


def test_a_last_date_with_no_count_is_no_footer():
    series = quietly(
        read_counts, "d,n\n29 Apr 2022,3\n30 Apr 2022,4\nSun 1 May 2022,\n"
    )
    assert_array_equal(series.values, [3, 4, np.nan])
