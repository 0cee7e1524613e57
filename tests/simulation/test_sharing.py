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
from jaxepi._numerics import chunks
from jaxepi.methods.shared.method import prepare
from jaxepi.simulation import size
from tests.helpers import KEY


@pytest.fixture
def threads(monkeypatch):
    """Three cores, and the threads that take chunks of trials."""
    seen, start = [], chunks.in_threads

    def spy(calls, *args):
        def watched(call):
            return lambda x: seen.append(threading.current_thread()) or call(x)

        return start([*map(watched, calls)], *args)

    monkeypatch.setattr(chunks, "cores", lambda: 3)
    monkeypatch.setattr("jaxepi.simulation.threads.cores", lambda: 3)
    monkeypatch.setattr(chunks, "in_threads", spy)
    return seen


@pytest.mark.slow
@pytest.mark.tiny
def test_trials_are_the_same_however_they_are_shared(threads, precision):
    def infected(beta, key, trials=None):
        model, town = je.SIR(beta, 0.1), je.WellMixed(500)
        return je.simulate(
            model, town, {"I": 5}, [0, 9], je.Chain(1), key=key, trials=trials
        )["I"]

    betas, keys = jnp.full(2500, 0.3), jax.random.split(KEY, 2500)
    shared = [infected(0.3, KEY, 2500), jax.vmap(infected)(betas, keys)]
    assert len(threads) == 6 and threading.main_thread() not in threads
    whole = jax.jit(jax.vmap(infected))(betas, keys)
    assert len(np.unique(whole)) > 20
    for result in shared:
        assert_array_equal(result, whole, strict=True)


@pytest.mark.parametrize(
    ("population", "method"),
    [(je.WellMixed(50), je.Chain(1)), (je.Graph.cycle(50), je.Gillespie())],
    ids=type,
)
@pytest.mark.slow
def test_another_number_of_trials_compiles_no_kernel(
    population, method, caplog, monkeypatch
):
    monkeypatch.setattr(size, "_CHUNK_BYTES", 2**16)
    setting = je.SIR(0.9, 0.17), population, {"I": 4}, [0, 3, 7], method
    with jax.log_compiles():
        runs = [je.simulate(*setting, key=KEY, trials=n)["R"] for n in (2100, 1, 130)]
    assert caplog.text.count("Compiling jit(_chunk)") == 1
    assert len(np.unique(runs[0], axis=0)) > 20 and runs[0].min() == 0
    # JAX splits a key so that fewer trials are the first of more.
    for some in runs[1:]:
        assert_array_equal(some, runs[0][: len(some)])


@pytest.mark.cpu_form
def test_a_few_costly_trials_are_not_padded_to_a_full_block():
    def room(side, trials):
        setting = je.SIR(0.1, 0.1), je.Lattice((side, side)), {"I": 1}, range(500)
        setting, _ = prepare(je.Chain(1), *setting, KEY)
        return size.chunk_sizes(setting, trials, 2, True)[0]

    assert room(30, 2) == room(30, 5000)
    assert [room(500, n) for n in (1, 20, 100, 5000)] == [1, 8, 128, 128]


@pytest.mark.slow
def test_equations_are_shared_too_and_keep_their_gradient(threads):
    def infected(beta):
        run = je.simulate(je.SI(beta), je.WellMixed(1000), {"I": 10}, [0, 1, 8])
        return run["I"][-1]

    betas = jnp.linspace(0.1, 1, 1400)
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
            model, town, {"I": 2}, [0, 3, 60], je.Chain(1), key=key, trials=trials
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


def workers(devices, *arguments, script="worker.py"):
    """Run the script once for each list of arguments, all at once."""
    script = pathlib.Path(__file__).with_name(script)
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    running = [
        subprocess.Popen([sys.executable, script, *a], env=env) for a in arguments
    ]
    try:
        assert [process.wait(300) for process in running] == [0] * len(running)
    finally:
        for process in running:
            process.kill()


@pytest.mark.slow
def test_four_devices_give_the_trials_of_one():
    workers(4, [])


@pytest.mark.slow
def test_every_core_works_under_jit_scan_and_grad():
    workers(1, [], script="all_cores.py")


@pytest.mark.slow
def test_two_processes_give_the_trials_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers(1, [address, "0"], [address, "1"])
