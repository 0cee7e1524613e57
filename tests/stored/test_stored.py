"""What version 0.1.0 stored opens, and gives the results that it gave."""

import json
import pickle
import shutil

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from jaxepi.methods.shared.method import prepare
from jaxepi.simulation import version_1
from jaxepi.simulation.origin import origin_of
from tests.stored import calls, cases

TINY_RUNS = True
RESULTS = dict(np.load(cases.HERE / "results.npz"))
NAMES = pytest.mark.parametrize("name", cases.SETTINGS)


def pickled(name):
    return pickle.loads((cases.HERE / "objects.pkl").read_bytes())[name]


def assert_as_released(found, name):
    assert_allclose(found, RESULTS[name], rtol=2e-5, atol=1e-5)


def assert_goes_on(found, name, stored, times):
    """Gillespie draws other numbers from a key now, so only its first times can agree."""
    if not name.startswith("gillespie"):
        return assert_as_released(found, name)
    counts, released = (x[: 5 * times].reshape(5, -1) for x in (found, RESULTS[name]))
    assert_array_equal(counts[:, :stored], released[:, :stored])
    assert_array_equal(counts.sum(0), 12)
    assert (np.diff(counts[0]) <= 0).all() and (np.diff(counts[-1]) >= 0).all()
    assert (counts[:, -1] != counts[:, stored - 1]).any()


@pytest.mark.slow
@NAMES
def test_a_checkpoint_goes_on_to_the_end(name, tmp_path):
    path = shutil.copy(cases.HERE / f"{name}.npz", tmp_path)
    from_the_middle = cases.long(name, path)
    assert_goes_on(from_the_middle, name, 3, 5)
    assert_array_equal(cases.long(name, path), from_the_middle)


@pytest.mark.parametrize("name", calls.CALLS)
def test_each_version_of_a_checkpoint_knows_its_call(name):
    stored = json.loads((cases.HERE / "calls.json").read_text())
    (model, population, init, ts, method), key = calls.arguments(name)
    setting, _ = prepare(method, model, population, init, ts, key)
    call = method, model, population, setting
    for other, headers in stored.items():
        assert (version_1.mismatch(headers["1"], *call) is None) == (other == name)
    assert origin_of(method, setting, None, None) == stored[name]["2"]["setting"]


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_with_a_reduce_goes_on_in_the_newest_version(version, tmp_path):
    path = shutil.copy(cases.HERE / f"open_version_{version}.npz", tmp_path)
    stored = np.load(path)["saved/reduced/0"]
    run, kept = calls.long(path)
    assert_array_equal(kept[:2], stored)
    assert_array_equal(kept.sum(1), run["I"])
    assert json.loads(str(np.load(path)["header"]))["version"] == 2
    assert_array_equal(calls.long(path)[1], kept)


def test_version_1_says_how_to_go_on_from_the_former_default_step(tmp_path):
    header = json.loads((cases.HERE / "calls.json").read_text())["own"]["1"]
    header |= {"format": "jaxepi checkpoint", "version": 1, "done": 1}
    np.savez(path := tmp_path / "run.npz", header=json.dumps(header))
    (*setting, _), _ = calls.arguments("own")
    with pytest.raises(ValueError, match=r"steps of 1.*pass Recurrence\(1\)"):
        je.simulate_long(*setting, je.Recurrence(), checkpoint=path)


def test_a_saved_fit_opens():
    fit = je.Fit.load(cases.HERE / "fit.npz")
    assert_allclose([fit.params["size"], fit.params["rate"]], [5, np.log(2)], 1e-3)
    assert je.uncertainty(fit)["rate"].standard_error > 0


def test_a_serialised_model_gives_the_same_run():
    like = cases.disease(), cases.groups()
    setting = eqx.tree_deserialise_leaves(cases.HERE / "model.eqx", like)
    assert_as_released(
        cases.numbers(je.simulate(*setting, {"I": 3}, cases.TS)), "model"
    )


@pytest.mark.slow
@NAMES
def test_a_pickled_run_is_whole_and_goes_on(name):
    *setting, run = pickled(name)
    assert isinstance(run, je.Run)
    assert_as_released(cases.numbers(run), f"{name} run")
    assert_as_released(run.detail("I"), f"{name} detail")
    assert_goes_on(cases.go_on(name, *setting, run), f"{name} later", 1, 3)


def test_pickled_populations_run():
    *fixed, walkers = pickled("populations")
    for i, population in enumerate(fixed):
        run = je.simulate(je.SIR(1, 0.3), population, {"I": 3}, cases.TS, je.ODE())
        assert_as_released(cases.numbers(run), f"population {i}")
    again = je.Walkers(12, (4, 4), walls=np.arange(16).reshape(4, 4) == 5)
    assert eqx.tree_equal(walkers, again)


def test_what_the_readers_gave_is_whole():
    series, contacts, graph = pickle.loads((cases.HERE / "read.pkl").read_bytes())
    assert (series.ts.tolist(), str(series.origin)) == (
        [0, 7, 14, 21, 28],
        "2020-12-14",
    )
    assert_array_equal(series.between("2020-12-28").values, [2, np.nan, 4])
    assert contacts.times.tolist() == [20, 60] and graph.labels == (5, 7, 9)
    assert series.reading == contacts.reading == graph.reading == ""
