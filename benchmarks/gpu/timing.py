"""What runs in each side's process."""

import functools
import importlib
import os
import time

import numpy as np

from benchmarks import sides

# The environment of each side. The processes share the card, so none takes all its memory.
SHARED = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
SIDES = {
    "jaxepi": SHARED,
    "no kernels": SHARED | {"JAXEPI_KERNELS": "off"},
    "plain JAX": SHARED,
    "CUDA": {},
    "host": {"JAX_PLATFORMS": "cpu"},
}
PEERS = {"plain JAX": "plain_jax", "CUDA": "in_cuda"}
SECONDS, MOST_ROUNDS = 0.5, 30  # A call is repeated for so long, and at least twice.


@functools.cache
def calls(side, function, size):
    """By the name of each one's column; and the outcomes of a result."""
    if side in PEERS:
        module = importlib.import_module(f"benchmarks.gpu.{PEERS[side]}")
        call, outcome = getattr(module, function)(*size)
        return {side: call}, outcome
    from benchmarks.gpu.ours import case

    eager, jitted, outcome = case(function, *size)
    # On a CPU, the call outside `jit` is the one that uses every core.
    found = {"jit": jitted, "eager": eager}
    if side != "jaxepi":
        found = {side: (eager or jitted) if side == "host" else (jitted or eager)}
    return {name: call for name, call in found.items() if call}, outcome


def run(call):
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def first_calls(*case):
    """The seconds and the outcomes of each."""
    found, outcome = calls(*case)
    results = ((name, *run(call)) for name, call in found.items())
    return {
        name: (seconds, np.asarray(outcome(x), float)) for name, seconds, x in results
    }


def warm_calls(*case):
    def best(call):
        times = [run(call)[0]]
        while len(times) < 2 or (sum(times) < SECONDS and len(times) < MOST_ROUNDS):
            times.append(run(call)[0])
        return min(times)

    return {name: best(call) for name, call in calls(*case)[0].items()}


def set_environment(side):
    os.environ.update(SIDES[side])


def card():
    import jax

    if jax.default_backend() == "cpu":
        raise RuntimeError('JAX finds no GPU. Install it by pip install ".[cuda]".')
    return f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, {sides.CORES} cores"
