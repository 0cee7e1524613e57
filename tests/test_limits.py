"""What cannot fit is refused before any work, by the name of its argument."""

import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi._numerics import memory
from tests.helpers import KEY

TINY_RUNS = True
SIR, TOWN, INIT = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}
SETTING, HUGE = (SIR, TOWN, INIT), 10**10
DATA = *SETTING, [0, 1, 2], {"I": [12, 15]}, je.Poisson()
GB = 10**9


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Return a function that writes a file of a made-up Linux, with 1 GB free."""

    def write(name, text):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(text))

    if jax.default_backend() != "cpu":
        pytest.skip("the device has its own memory")
    write("meminfo", f"MemTotal: 99999999 kB\nMemAvailable: {GB // 1024} kB\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory.gc, "collect", lambda: None)
    return write


def setup(beta):
    return je.SIR(beta, 0.1), *DATA[1:]


REQUESTS = {
    "ts": lambda: je.simulate(*SETTING, range(10**30)),
    "ts, of 100,000,000": lambda: je.simulate(*SETTING, np.broadcast_to(0.0, 10**8)),
    "trials": lambda: je.simulate(*SETTING, [0, 1], je.Chain(1), key=KEY, trials=HUGE),
    "transmissions": lambda: je.simulate(
        SIR, je.Lattice((4, 4)), INIT, [0, 1], je.Chain(1), key=KEY, transmissions=HUGE
    ),
    "cells": lambda: je.simulate(
        SIR, je.Walkers(20, (40_000, 40_000)), INIT, [0, 1], je.Chain(1), key=KEY
    ),
    "population": lambda: je.simulate_long(
        SIR, je.Lattice((10**4, 10**4)), INIT, [0, 1], je.Recurrence(1)
    ),
    "reduce": lambda: je.simulate_long(
        *SETTING, range(999), je.Recurrence(1), reduce=lambda _: jnp.zeros(10**6)
    ),
    "particles": lambda: je.particle_filter(*DATA, key=KEY, particles=HUGE),
    "trajectories": lambda: je.particle_filter(*DATA, key=KEY, trajectories=HUGE),
    "starts": lambda: je.iterated_filter(setup, 0.3, key=KEY, starts=HUGE),
    "chains": lambda: je.particle_mcmc(setup, 0.3, abs, key=KEY, chains=HUGE),
    "trials is": lambda: je.summarise_trials(jax.random.normal, key=KEY, trials=HUGE),
    "chunk": lambda: je.summarise_trials(
        lambda key: jnp.zeros(10**6), key=KEY, trials=10**4
    ),
    "nodes": lambda: je.Graph.cycle(range(HUGE)),
    "edges": lambda: je.Graph.complete(10**4),
    "size up to": lambda: je.Graph.households(10**5, 1000),
    "num_nodes": lambda: je.Graph.from_edges([(0, GB)]),
    "shape of Lattice": lambda: je.Lattice((10**5, 10**5)),
    "size of Walkers": lambda: je.Walkers(HUGE, (3, 3)),
    "stages of Erlang": lambda: je.Erlang(1, HUGE),
    "n of After": lambda: je.After(HUGE),
    "longest of After": lambda: je.After(2, longest=HUGE),
    "stages of all": lambda: je.r0(je.SEIR(1, je.After(10**5), je.After(10**5)), TOWN),
    "phases of Stay": lambda: je.Stay(2, phases=HUGE),
    "phases=5,000": lambda: je.r0(je.SIR(1, je.Stay(2, phases=5000)), TOWN),
    "particles=": lambda: je.iterated_filter(setup, 0.3, key=KEY, particles=HUGE),
    "population of shape": lambda: je.Recurrence(1).init(
        SIR, je.Lattice((10**4, 10**4)), INIT
    ),
    "10,000,000 nodes": lambda: je.Graph.cycle(10**7),
    "dt of": lambda: je.simulate(
        je.SIR(je.Drift(1, 1, dt=1e-9), 1), TOWN, INIT, [0, 1], key=KEY
    ),
    "cap": lambda: je.simulate(
        je.Model(je.Birth("S", 1)), TOWN, {}, [0, 1], je.MasterEquation(cap=HUGE)
    ),
}


@pytest.mark.parametrize("argument", REQUESTS)
def test_a_request_too_large_is_refused_by_name(argument, system):
    with pytest.raises(ValueError, match=argument):
        REQUESTS[argument]()


def flickering(length, method):
    model = je.SIR(je.Periodic([length, length], [0.4, 0.2]), 0.1)
    key = KEY if method.stochastic else None
    return je.simulate(model, je.WellMixed(5), {"I": 1}, [0, 9], method, key=key)["I"]


CONTINUOUS = pytest.mark.parametrize(
    "method",
    [je.ODE(), je.Gillespie(), je.MasterEquation(), je.Chain()],
    ids=lambda x: type(x).__name__,
)


@CONTINUOUS
def test_jumps_without_end_are_refused(method, precision):
    with pytest.raises(ValueError, match="durations of Periodic holds 1e-09"):
        flickering(1e-9, method)
    contacts = je.Layers.from_contacts([0], [(0, 1)], 1e-10, period=1e-9)
    with pytest.raises(ValueError, match="period of the contacts"):
        je.simulate(SIR, contacts, {"I": 1}, [0, 9], method)


@pytest.mark.slow
@CONTINUOUS
def test_traced_jumps_without_end_are_refused(method, float64):
    run = jax.jit(lambda length: flickering(length, method))
    assert np.isfinite(run(1.0)).all()
    with pytest.raises(Exception, match="durations of Periodic holds 1e-09"):
        run(1e-9).block_until_ready()


@pytest.mark.slow
def test_a_named_step_takes_the_mean_of_any_jumps():
    steady = je.simulate(SIR, je.WellMixed(5), {"I": 1}, [0, 9], je.Recurrence(1))
    np.testing.assert_allclose(flickering(1e-9, je.Recurrence(1)), steady["I"], 1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: je.Graph.complete(200),
        lambda: je.Graph.households(20_000, 1),
        lambda: je.Graph.households(20_000, 3),
        lambda: je.Graph.from_edges([(0, 20_000)], num_nodes=20_001),
    ],
)
def test_a_graph_is_refused_only_with_less_than_it_takes(build, system, monkeypatch):
    tracemalloc.start()
    build()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(memory, "SMALL", 0)
    system("meminfo", f"MemAvailable: {peak // 1024} kB")
    build()
    system("meminfo", f"MemAvailable: {peak // 4096} kB")
    with pytest.raises(ValueError, match="on this machine"):
        build()


@pytest.mark.slow
def test_near_the_limit_the_working_memory_counts(system):
    def run():  # Its state has 27 MB, and its solver holds many of them.
        return je.simulate(SIR, je.Lattice((1500, 1500)), INIT, [0, 0.01], je.ODE())

    assert run().ok
    system("meminfo", "MemAvailable: 150000 kB")
    with pytest.raises(ValueError, match=r"shape \(1500, 1500\).*154 MB are free"):
        run()


@pytest.mark.slow
@pytest.mark.cpu_form
def test_a_vmap_or_a_forecast_too_large_is_refused(system):
    with pytest.raises(ValueError, match="vmap or trials of 100,000 runs"):
        jax.vmap(lambda x: je.simulate(je.SIR(x, 0.1), TOWN, INIT, range(999)))(
            jnp.ones(10**5)
        )
    with pytest.raises(ValueError, match="draws=10,000,000,000"):
        je.kalman_filter(*DATA).forecast([2, 3], key=KEY, draws=HUGE)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("root", ["/", "/jobs"])
def test_the_tightest_cgroup_above_the_process_counts(version, root, system, tmp_path):
    kind, own, held = "cgroup2 x rw", "0:", "anon"
    limit, swap = "max", "swap.max"
    if version == 1:
        kind, own, held = "cgroup x rw,memory", "4:memory", "total_rss"
        limit, swap = "limit_in_bytes", "memsw.limit_in_bytes"
    system("self/mountinfo", f"9 8 0:3 {root} {tmp_path}/groups rw shared:4 - {kind}\n")
    system("self/cgroup", f"5:cpu:/other\n{own}:/jobs/7/step\n")
    job = "groups/7" if root == "/jobs" else "groups/jobs/7"
    system(f"{job}/step/memory.{limit}", "max")
    system(f"{job}/memory.{limit}", 500_000)
    system(f"{job}/memory.stat", f"file 300000\n{held} 100000\n")
    assert memory.free_memory()[0] == 400_000
    system("meminfo", "MemAvailable: 9999 kB\nSwapFree: 100 kB")
    assert memory.free_memory()[0] == 502_400
    system(f"{job}/memory.{swap}", 500_000 * (version == 1))
    assert memory.free_memory()[0] == 400_000


def test_a_device_has_its_own_memory(system, monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 9 * GB, "bytes_in_use": 2 * GB}

    monkeypatch.setattr(memory.jax, "local_devices", lambda: [Device()])
    memory.require_memory(7 * GB, "It", "")
    with pytest.raises(ValueError, match=r"7\.0 GB are free on the device"):
        memory.require_memory(8 * GB, "It", "")
    with pytest.raises(ValueError, match="on this machine"):
        memory.require_memory(2 * GB, "It", "", host=True)


def test_a_small_run_reads_no_limit(monkeypatch):
    monkeypatch.setattr(memory, "_host_limits", None)
    assert je.simulate(*SETTING, [0, 1], je.Recurrence(1)).ok


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_what_is_said_to_be_free_can_be_had_and_no_more(limit):
    script = f"""
import resource, numpy as np, pytest
from jaxepi._numerics.memory import free_memory
resource.setrlimit(resource.{limit}, (3 * 10**9,) * 2)
held = np.empty(10**9, np.uint8)
free, words = free_memory(host=True)
if "{limit}" in words:  # Or else the machine has even less.
    np.empty(int(free) - 10**7, np.uint8)
    with pytest.raises(MemoryError):
        np.empty(int(free) + 10**7, np.uint8)
print(free < 2 * 10**9)
"""
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"True"
