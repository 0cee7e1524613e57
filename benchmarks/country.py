"""Ten years of SEIR by age and place, with births, ageing and travel, beside summer2.

summer2 gets a Python of its own, named by SUMMER_PYTHON, as it may need another JAX.
"""

import json
import os
import subprocess
import sys
import time

import jax
import numpy as np
from scipy import sparse

import jaxepi as je
from benchmarks import inputs, sides

STATES, _ROUNDS = ["S", "E", "I", "R"], 2


def infectious(x, beta, method, **options):
    (ages, places), ageing = x["sizes"].shape, x["ageing"]
    youngest, oldest = np.eye(ages)[[0, -1], :, None]
    roads = sparse.coo_array((x["travel"], x["links"]), (places, places))
    model = je.SEIR(beta, *x["rates"][1:]).with_transitions(
        je.Inflow("S", youngest * x["births"]),
        je.Travel(STATES, ageing * np.eye(ages, k=1), along="age"),
        je.Death(STATES, ageing * oldest),
        je.Travel(STATES, roads, along="place"),
    )
    country = je.Strata(x["sizes"], ["age", "place"], contacts={"age": x["contacts"]})
    options |= {"progress": False}
    return je.simulate(model, country, x["init"], x["ts"], method, **options)["I"]


def timed(task, places):
    """The seconds, the result and the process's peak memory."""
    x = inputs.country(places)
    beta, start = x["rates"][0], time.perf_counter()
    if task == "ODE":
        result = infectious(x, beta, je.ODE())
    elif task == "Chain":
        result = infectious(x, beta, je.Chain(1), key=jax.random.key(0))
    elif task == "gradient":
        result = jax.grad(lambda b: infectious(x, b, je.ODE()).mean())(beta)
    else:
        with jax.enable_x64(True):
            result = infectious(x, beta, je.ODE(rtol=1e-10))
    result = np.asarray(result)
    return time.perf_counter() - start, result, sides.peak()


def beside_summer():
    python = os.environ.get("SUMMER_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import summer2"], capture_output=True).returncode:
        return print("summer2 is absent: set SUMMER_PYTHON to a Python that has it.\n")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, samples = [python, "-m", "benchmarks.peers.with_summer"], []
    with subprocess.Popen(command, **pipes) as peer, sides.process() as own:
        for _ in range(1 + _ROUNDS):
            print(100, file=peer.stdin, flush=True)
            theirs = json.loads(peer.stdout.readline())
            samples.append([own.submit(timed, "ODE", 100).result()[:2], theirs])
        exact = own.submit(timed, "reference", 100).result()[1]
    print("| 16 ages by 100 places | first call (s) | warm (s) | largest error in I |")
    print("|---|---|---|---|")
    best = []
    for name, (first, *rest) in zip(
        ("ODE", "summer2"), zip(*samples, strict=True), strict=True
    ):
        error = abs(np.array(first[1]) / exact - 1).max()
        best.append(min(seconds for seconds, _ in rest))
        assert error < 0.01, f"{name} gives another answer"
        print(f"| {name} | {first[0]:.1f} | {best[-1]:.2f} | {error:.0e} |")
    print(f"\nWarm, ODE is {best[1] / best[0]:.1f} times as fast.\n", flush=True)


def by_size(task):
    """The two sizes take turns, each in a process of its own."""
    with sides.process() as small, sides.process() as large:
        sizes = {100: small, 1000: large}
        rounds = [
            [own.submit(timed, task, places).result() for places, own in sizes.items()]
            for _ in range(1 + _ROUNDS)
        ]
    for places, (first, *rest) in zip(sizes, zip(*rounds, strict=True), strict=True):
        assert first[1].all(), f"The infection died out by {task}"
        times = f"{first[0]:.1f} | {min(x[0] for x in rest):.1f}"
        print(f"| {task} | {places} | {4 * places} | {times} | {rest[-1][2]:.1f} |")


if __name__ == "__main__":
    beside_summer()
    print("| task | places | links | first call (s) | warm (s) | peak (GB) |")
    print("|---|---|---|---|---|---|")
    for task in ("ODE", "Chain", "gradient"):
        by_size(task)
