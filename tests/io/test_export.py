import io
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
from numpy.testing import assert_array_equal

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True


def test_axes_are_named_and_hold_the_run():
    graph = je.Graph.from_edges([(10, 20), (20, "a")])
    runs = je.simulate(
        je.SIR(1, 0.3),
        graph,
        {"I": 1},
        [0, 1, 3],
        je.Chain(1),
        key=KEY,
        trials=5,
        detail=True,
    )
    data = je.io.to_xarray(runs)
    assert data.detail.dims == ("trial", "time", "node", "state")
    assert_array_equal(data.people.sel(state="R"), runs["R"])
    assert_array_equal(data.flows.sel(flow="S->I", end=3), runs.flow("S", "I")[:, 1])
    assert_array_equal(data.detail.sel(node="a", state="I"), runs.detail("I", at="a"))
    assert_array_equal(data.detail_flows.sum("node"), data.flows)
    frame = je.io.to_pandas(runs, detail=True, origin="2020-02-28")
    assert frame.index.names == ["trial", "time", "node"]
    at = frame.xs((pd.Timestamp("2020-03-02"), 20), level=["time", "node"])
    assert_array_equal(at["R"], runs.detail("R", at=20)[:, 2])


def test_a_failed_trial_is_missing_and_a_lattice_has_rows():
    def run(beta):
        return je.simulate(
            je.SI(beta),
            je.Lattice((2, 3)),
            {"I": 1},
            [0, 1],
            je.Chain(1),
            key=KEY,
            throw=False,
            detail="counts",
        )

    runs = jax.vmap(run)(jnp.array([0.0, -1.0]))
    assert_array_equal(je.io.to_pandas(runs)["I"], [1, 1, np.nan, np.nan])
    assert je.io.to_xarray(runs).detail.dims == (
        "trial",
        "time",
        "row",
        "column",
        "state",
    )
    assert je.io.to_pandas(run(0.0), flows=True).to_dict() == {"S->I": {1.0: 0}}


def test_the_manuals_call_keeps_labels_as_text_in_a_workbook(tmp_path, monkeypatch):
    page = (pathlib.Path(__file__).parents[2] / "docs/data.md").read_text("utf-8")
    graph = je.io.read_edges(io.StringIO("source,target\n=1+1,@a\n@a,#N/A\n"))
    run = je.simulate(
        je.SI(1.0), graph, {"I": 1}, [0, 1], je.Recurrence(1), detail=True
    )
    monkeypatch.chdir(tmp_path)
    call = re.search(r"(?s)with pd.ExcelWriter.*?(?=```)", page)[0]
    exec(call, {"pd": pd, "frame": je.io.to_pandas(run, detail=True)})
    labels = openpyxl.load_workbook("run.xlsx").active["B"][1:]
    assert {(x.value, x.data_type) for x in labels} == {(x, "s") for x in graph.labels}


def test_an_origin_is_the_day_that_it_names():
    run = je.simulate(je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60])
    zones = (pd.Timestamp("2025-03-01", tz=tz) for tz in ("+09:00", "-08:00"))
    for origin in *zones, "20250301", "2025-03", "2025-03-01T00:00+09:00":
        dates = je.io.to_pandas(run, origin=origin).index
        assert [*dates] == [*pd.date_range("2025-03-01", periods=3, freq="30D")]
