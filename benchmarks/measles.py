"""Workload I: the London measles filter beside pypomp, whose package has the data.

With --search, both also look for the maximum from a poor guess, for a quarter of an hour.
"""

import functools
import importlib.util
import pathlib
import runpy
import sys
import tempfile
import time

import numpy as np

from benchmarks import sides

# He, Ionides and King, "Plug-and-play inference for disease dynamics".
LONDON = {
    "mu": 0.02, "sigma": 28.9, "gamma": 30.4, "rho": 0.488, "R0": 56.8, "amplitude": 0.554,
    "alpha": 0.976, "iota": 2.9, "cohort": 0.557, "psi": 0.116, "sigmaSE": 0.0878,
    "S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97,
}  # fmt: skip
_ROUNDS, _PARTICLES, _SEARCH = 6, 5000, {"particles": 2000, "iterations": 60}


@functools.cache
def example():
    return runpy.run_path(
        str(pathlib.Path(__file__).parents[1] / "examples/measles.py")
    )


@functools.cache
def setup(folder):
    data = example()["read"](folder, "London", np.nan)  # As pypomp cleans them.
    return lambda p: example()["measles"](LONDON | p, *data)


def our_filter(folder, seed):
    import jax

    import jaxepi as je

    options = {"key": jax.random.key(seed), "particles": _PARTICLES, "progress": False}
    return je.particle_filter(*setup(folder)({}), **options).log_likelihood


def our_search(folder, seed):
    import jax

    import jaxepi as je

    guess, key = example()["poor_guess"](LONDON), jax.random.key(seed)
    return je.iterated_filter(setup(folder), guess, key=key, **_SEARCH).log_likelihood


def peer(name, *args):
    from benchmarks.peers import with_pypomp

    return getattr(with_pypomp, name)(*args)


def timed(fn, *args):
    start = time.perf_counter()
    value = float(fn(*args))
    return time.perf_counter() - start, value


def beside_pypomp(folder):
    with sides.process() as own, sides.process() as other:
        other.submit(peer, "write_data", folder).result()
        rounds = [
            [
                own.submit(timed, our_filter, folder, seed).result(),
                other.submit(
                    timed, peer, "filtered", LONDON, _PARTICLES, seed
                ).result(),
            ]
            for seed in range(1 + _ROUNDS)
        ]
    seconds, values = np.transpose(rounds)
    errors = values.std(1, ddof=1) / len(rounds) ** 0.5
    assert abs(np.diff(values.mean(1))) < 1 + 4 * np.hypot(*errors), (
        "The answers differ"
    )
    print("| I | first call (s) | warm: best, median (s) | log-likelihood |")
    print("|---|---|---|---|")
    for name, x, value, error in zip(
        ("jaxepi", "pypomp"), seconds, values, errors, strict=True
    ):
        warm = f"{x[1:].min():.2f}, {np.median(x[1:]):.2f}"
        print(f"| {name} | {x[0]:.1f} | {warm} | {value.mean():.1f} ± {error:.1f} |")
    ours, theirs = seconds[:, 1:]
    print(
        f"\nWarm, jaxepi is {theirs.min() / ours.min():.1f} times as fast.\n",
        flush=True,
    )


def searches(folder):
    guess = {
        name: float(x.value) for name, x in example()["poor_guess"](LONDON).items()
    }
    calls = {
        "jaxepi": (our_search, folder, 0),
        "pypomp": (peer, "searched", LONDON, guess, *_SEARCH.values()),
    }
    print("| search | time with compiling (s) | log-likelihood |\n|---|---|---|")
    for name, call in calls.items():
        with sides.process() as own:
            seconds, value = own.submit(timed, *call).result()
        print(f"| {name} | {seconds:.0f} | {value:.1f} |", flush=True)


if __name__ == "__main__":
    if not importlib.util.find_spec("pypomp"):
        sys.exit(print("pypomp is absent, and with it the data of workload I."))
    with tempfile.TemporaryDirectory() as name:
        beside_pypomp(pathlib.Path(name))
        if "--search" in sys.argv:
            searches(pathlib.Path(name))
