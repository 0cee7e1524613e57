"""A fit is a value: it outlasts its function's variables, and its process."""

import copy
import json
import pathlib
import pickle
import shutil
import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True
HERE = pathlib.Path(__file__).parent
X, COUNTS = np.linspace(0, 2, 8), [3, 2, 9, 4, 19, 8, 30, 21]


def curve(p):
    return p["size"] * jnp.exp(p["rates"][0] * X)


def prior(p):
    return p["rates"][0] ** 2


def fitted(predict=curve):
    guess = {"size": je.Positive(1.0), "rates": (0.5,), "name": "a <b>", "none": None}
    return je.fit(
        predict, guess, COUNTS, je.NegativeBinomial(je.Positive(3.0)), penalty=prior
    )


def answers(fit):
    found = (
        je.uncertainty(fit)["size"],
        je.profile(fit, "size"),
        je.forecast(fit, key=KEY, draws=9),
    )
    return np.concat([np.ravel(x) for x in jax.tree.leaves(found)])


def test_a_fit_keeps_its_function_as_it_was():
    fits, shape = [], np.ones(2)
    for scale in (1.0, 10.0, 100.0):
        shape[1] = scale
        predict = lambda m: m * scale * shape  # noqa: B023, E731 (that is the test)
        fits.append(je.fit(predict, je.Positive(1.0), [50, 50 * scale], je.Poisson()))
    assert_allclose([fit.params for fit in fits], [50, 5, 0.5], 1e-4)
    for first in (fits[0], pickle.loads(pickle.dumps(fits[0])), copy.deepcopy(fits[0])):
        assert_allclose(je.forecast(first, key=KEY, noise=False).mean(0), 50, 0.02)
        assert_allclose(je.profile(first, "value").high, 60.46, 1e-3)
    assert jax.tree.map(lambda *xs: np.stack(xs), *fits).params.shape == (3,)


@pytest.mark.slow
def test_a_pickled_lambda_works_in_another_process():
    fit = fitted(lambda p: p["size"] * jnp.exp(p["rates"][0] * np.linspace(0, 2, 8)))
    script = (
        "import pickle, sys, jaxepi as je; fit = pickle.load(sys.stdin.buffer); print(fit);"
        "print(je.uncertainty(fit)); print(round(float(je.profile(fit, 'size').low), 3))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps(fit), cwd=HERE.parents[1]
    )
    low = round(float(je.profile(fit, "size").low), 3)
    assert (
        output.decode().splitlines()
        == f"{fit}\n{je.uncertainty(fit)}\n{low}".splitlines()
    )


def test_a_function_that_cannot_be_pickled_is_left_behind(tmp_path):
    lock = threading.Lock()
    fit = fitted(lambda p: lock and curve(p))
    again = pickle.loads(pickle.dumps(fit))
    assert repr(je.uncertainty(again)) == repr(je.uncertainty(fit))
    with pytest.raises(ValueError, match=r"without its predict.*Fit.load"):
        je.profile(again, "size")
    again.save(tmp_path / "fit")
    assert_allclose(
        answers(je.Fit.load(tmp_path / "fit", curve, penalty=prior)), answers(fit), 1e-4
    )


def test_a_saved_fit_opens_whole(tmp_path, precision):
    (fit := fitted()).save(path := tmp_path / "fit.npz")
    again, bare = je.Fit.load(path, curve, penalty=prior), je.Fit.load(path)
    for name in (
        "params",
        "likelihood",
        "loss",
        "history",
        "steps",
        "converged",
        "status",
    ):
        jax.tree.map(assert_array_equal, getattr(again, name), getattr(fit, name))
    assert_allclose(answers(again), answers(fit), 1e-5)
    assert repr((bare, je.uncertainty(bare))) == repr((fit, je.uncertainty(fit)))


def test_a_module_needs_its_guess_again(tmp_path):
    def predict(net):
        return jax.vmap(net)(X[:, None])[:, 0]

    guess = eqx.nn.Linear(1, 1, key=KEY)
    (fit := je.fit(predict, guess, COUNTS, je.LeastSquares())).save(
        path := tmp_path / "fit"
    )
    with pytest.raises(ValueError, match=r"holds a Linear.*guess="):
        je.Fit.load(path, predict)
    with pytest.raises(ValueError, match="shapes"):
        je.Fit.load(path, predict, guess=eqx.nn.Linear(2, 1, key=KEY))
    assert eqx.tree_equal(je.Fit.load(path, predict, guess=guess).params, fit.params)


def test_format_version_1_opens(precision):
    fit = je.Fit.load(HERE / "fit_version_1.npz", curve, penalty=prior)
    assert fit.converged and fit.params["name"] == "a <b>"
    assert_allclose(answers(fit)[:44], answers(fitted())[:44], 1e-3)


def test_a_fit_pickled_by_the_first_release_opens():
    fit = pickle.loads((HERE / "fit_pickled_by_0.1.0.pkl").read_bytes())
    assert "converged" in repr(fit)
    assert_allclose(fit.params, [3, 9], 1e-4)
    errors = np.sqrt(np.array([3, 9]) + np.array([3, 9]) ** 2 / 20)
    assert_allclose(je.uncertainty(fit)["value"].standard_error, errors, 1e-3)


def newer(path):
    arrays = dict(np.load(path))
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"version": 2})
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("spoil", "functions", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-99]), {}, "cut short"),
        (
            lambda p: shutil.copy(
                HERE.parent / "simulation/checkpoint_version_1.npz", p
            ),
            {},
            "not a whole jaxepi fit",
        ),
        (newer, {}, "version 2.*Upgrade"),
        (None, {"predict": curve}, "predict, penalty, and load got predict"),
        (
            None,
            {"predict": lambda p: 1.01 * curve(p), "penalty": prior},
            "that were fitted",
        ),
        (
            None,
            {"predict": curve, "penalty": lambda p: 2 * prior(p)},
            "that were fitted",
        ),
    ],
)
def test_a_bad_file_or_another_function_is_refused(spoil, functions, message, tmp_path):
    shutil.copy(HERE / "fit_version_1.npz", path := tmp_path / "fit.npz")
    if spoil:
        spoil(path)
    with pytest.raises(ValueError, match=message):
        je.Fit.load(path, **functions)
