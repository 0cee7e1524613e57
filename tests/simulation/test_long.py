import json
import os
import pathlib
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
STORED = pathlib.Path(__file__).with_name("checkpoint_version_1.npz")


def long(path, beta=3.0, tiles=(2, 3), key=KEY, shown="I"):
    return je.simulate_long(
        je.SIRS(beta, 1, 0.5),
        je.Lattice((8, 9), migration=0.5),
        {"I": 6},
        [0, 1, 2, 4, 5],
        je.Gillespie(),
        key=key,
        reduce=lambda state: {"I": state.coarse(shown, tiles)},
        checkpoint=path,
        every=0,
        progress=False,
    )


def fail_at_write(number, path, monkeypatch):
    calls, sync = [], os.fsync

    def failing(handle):
        calls.append(handle)
        if len(calls) == number:
            raise OSError("No space left on device")
        sync(handle)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", failing)
        long(path)


def test_a_failed_write_leaves_a_checkpoint_that_gives_the_very_same_run(
    tmp_path, monkeypatch
):
    path = tmp_path / "run"
    fail_at_write(3, path, monkeypatch)
    assert list(tmp_path.iterdir()) == [path]
    assert json.loads(str(np.load(path)["header"]))["done"] == 3
    whole = long(None)
    for result in (long(path), long(path)):  # From the middle, and from the end.
        jax.tree.map(assert_array_equal, result, whole)
    run, kept = whole
    assert_allclose(kept["I"].sum((1, 2)) * 12, run["I"], rtol=1e-6)
    assert_array_equal(np.diff(run["R"]), run.flow("I", "R") - run.flow("R", "S"))


def test_format_version_1_opens_and_goes_on(tmp_path):
    run, kept = long(shutil.copy(STORED, tmp_path))
    with np.load(STORED) as stored:
        assert_array_equal(run["I"][:3], stored["saved/totals/0"])
        assert_array_equal(kept["I"][:3], stored["saved/reduced/0"])
    assert_array_equal(np.diff(run["I"]), run.flow("S", "I") - run.flow("I", "R"))


def newer(path):
    arrays = dict(np.load(STORED))
    arrays["header"] = str(arrays["header"]).replace('"version": 1', '"version": 3')
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (lambda p: p.write_bytes(STORED.read_bytes()[:-200]), {}, "cut short"),
        (lambda p: p.write_bytes(b""), {}, "not a whole"),
        (lambda p: p.write_text("my thesis"), {}, "another kind of file"),
        (lambda p: np.savez(p, x=1), {}, "another kind of file"),
        (newer, {}, "version 3.*Upgrade"),
        (lambda p: shutil.copy(STORED, p), {"beta": 3.1}, "another run"),
        (lambda p: shutil.copy(STORED, p), {"key": jax.random.key(1)}, "another run"),
        (lambda p: shutil.copy(STORED, p), {"tiles": (4, 3)}, "same reduce"),
        (lambda p: shutil.copy(STORED, p), {"shown": "S"}, "same reduce"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(write, options, message, tmp_path):
    write(path := tmp_path / "run.npz")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        long(path, **options)
    assert path.read_bytes() == before


def test_the_wave_front():
    model = je.SIRS(5, 1, 0.1).with_states("V")
    state = je.wave_front(model, je.Lattice((20, 8000)), 4, key=KEY, vaccinated=0.1)
    ill, immune = np.asarray(state.detail("I")), np.asarray(state.detail("R"))
    assert ill.sum() == ill[10, 2000:6000].sum()
    assert_mean(ill[10, 2000:6000], 0.9)
    behind = np.maximum(0.2, np.exp(-np.arange(10, 0, -1) / 4))
    assert_mean(immune[:10, 2000:6000].T, behind - 0.1)
    assert_mean(np.r_[immune[11:].ravel(), immune[:, :2000].ravel()], 0.1)


def test_the_critical_share_and_its_error():
    rng, shares = np.random.default_rng(0), np.linspace(0, 0.6, 25)
    own = rng.uniform(0.1, 0.4, (3000, 25, 10))  # Each trial's own critical share.
    found = jax.vmap(je.critical_share, (None, 0))(shares, shares[:, None] < own)
    assert_mean(found.value, 0.25)
    assert 0.95 < found.standard_error.mean() / found.value.std() < 1.15
    assert_allclose(
        je.critical_share([0, 0.3], [[1, 1], [0, 0]]), [0.15, 0.3 / 12**0.5], 1e-6
    )
    with pytest.raises(ValueError, match=r"persisted at 0\.3"):
        je.critical_share([0, 0.3], [[1, 1], [0, 1]])


def test_the_same_numbers_with_another_meaning_are_another_run(tmp_path):
    def go(rate):
        options = {"checkpoint": tmp_path / "run", "progress": False}
        setting = je.SIR(0.5, rate), je.WellMixed(99), {"I": 5}, [0, 1]
        return je.simulate_long(*setting, je.Recurrence(0.5), **options)[0]["I"]

    assert_array_equal(go(0.6), go(0.6))
    with pytest.raises(ValueError, match=r"another run: it differs in model\."):
        go(je.Prob(0.6))


def test_decimal_years_keep_their_gaps():
    model, ts = je.Model(je.Transition("A", "B", 100.0)), 2020.25 + np.arange(5) / 365
    run, _ = je.simulate_long(
        model, je.WellMixed(1000), {}, ts, je.ODE(), progress=False
    )
    assert_allclose(run["A"], 1000 * np.exp(-100 * np.arange(5) / 365), 1e-4)


def test_a_long_run_takes_the_times_that_simulate_does():
    ts, method = 2020 + np.arange(3) / 52, je.Recurrence(1 / 52 / 200)
    decay = je.Model(je.Transition("I", "R", 26.0)), je.WellMixed(100), {}
    run, _ = je.simulate_long(*decay, ts, method, progress=False)
    np.testing.assert_allclose(run["I"][-1], 100 / np.e, 1e-3)


def test_a_wave_front_starts_with_its_switches_off():
    model = je.SIRS(5, 1, 0.1).with_transitions(je.Switch("alert", "I", above=99))
    assert je.wave_front(model, je.Lattice((8, 8)), 9, key=KEY)["alert"] == 0
