import os
import pathlib
import socket
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxepi as je
from jaxepi.simulation import sharing
from tests.helpers import KEY


@pytest.fixture
def threads(monkeypatch):
    """Three cores, and the threads from which the compiled program is called."""
    seen, ready = [], sharing._mapped.ready

    def spy(*args):
        call = ready(*args)
        return lambda: seen.append(threading.current_thread()) or call()

    monkeypatch.setattr(sharing, "cores", lambda: 3)
    monkeypatch.setattr(sharing._mapped, "ready", spy)
    return seen


@pytest.mark.slow
def test_trials_are_the_same_however_they_are_shared(threads, precision):
    def infected(beta, key, trials=None):
        model, town = je.SIR(beta, 0.1), je.WellMixed(500)
        return je.simulate(
            model, town, {"I": 5}, [0, 9], je.Chain(), key=key, trials=trials
        )["I"]

    betas, keys = jnp.full(400, 0.3), jax.random.split(KEY, 400)
    shared = [infected(0.3, KEY, 400), jax.vmap(infected)(betas, keys)]
    assert len(threads) == 6 and threading.main_thread() not in threads
    whole = jax.jit(jax.vmap(infected))(betas, keys)
    assert len(np.unique(whole)) > 20
    for result in shared:
        assert_array_equal(result, whole, strict=True)


@pytest.mark.slow
def test_equations_are_shared_too_and_keep_their_gradient(threads):
    def infected(beta):
        return je.simulate(je.SI(beta), je.WellMixed(1000), {"I": 10}, [0, 1, 8])["I"][
            -1
        ]

    betas = jnp.linspace(0.1, 1, 900)
    exact, slope = jax.jvp(
        lambda b: 1000 / (1 + 99 * jnp.exp(-8 * b)), [betas], [betas**0]
    )
    np.testing.assert_allclose(jax.vmap(infected)(betas), exact, 1e-5)
    assert len(threads) == 3 and threading.main_thread() not in threads
    found = jax.grad(lambda b: jax.vmap(infected)(b).sum())(betas)
    np.testing.assert_allclose(found, slope, 1e-3)


@pytest.mark.slow
def test_chunks_give_the_summary_of_the_whole_ensemble():
    def run(key, trials=None):
        model, town = je.SIR(0.3, 0.1), je.WellMixed(10**5)
        runs = je.simulate(
            model, town, {"I": 2}, [0, 3, 60], je.Chain(), key=key, trials=trials
        )
        return {"I": runs["I"], "over": runs["I"][..., -1] == 0}

    whole, levels = run(KEY, 20_000), np.array([0, 0.025, 0.5, 0.975, 1])
    for chunk in (3000, 7001):
        found = je.summarise_trials(
            run, key=KEY, trials=20_000, chunk=chunk, quantiles=levels
        )
        for name, x in whole.items():
            exact = je.summarise(x)
            np.testing.assert_allclose(found[name].mean, exact.mean, 1e-5)
            np.testing.assert_allclose(
                found[name].standard_error, exact.standard_error, 1e-4
            )
            bounds = (
                np.quantile(x * 1, np.clip(levels + h, 0, 1), 0) for h in (-1e-3, 1e-3)
            )
            assert (next(bounds) <= found[name].quantiles).all()
            assert (found[name].quantiles <= next(bounds)).all()


def workers(devices, *arguments):
    """Run `worker.py` once for each list of arguments, all at once."""
    script = pathlib.Path(__file__).with_name("worker.py")
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    running = [
        subprocess.Popen([sys.executable, script, *a], env=env) for a in arguments
    ]
    try:
        assert [process.wait(600) for process in running] == [0] * len(running)
    finally:
        for process in running:
            process.kill()


@pytest.mark.slow
def test_four_devices_give_the_trials_of_one():
    workers(4, [])


@pytest.mark.slow
def test_two_processes_give_the_trials_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers(1, [address, "0"], [address, "1"])
