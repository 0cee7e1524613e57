"""`Chain` in a well-mixed population and on a graph."""

import json
import os
import pathlib
import subprocess
from collections.abc import Callable, Iterator

import jax
import networkx as nx
import numpy as np

import jaxepi as je
from benchmarks.timing import Sample, compare, timed

# graph-tool is not on PyPI. Debian's python3-graph-tool installs it for this Python.
GRAPH_TOOL_PYTHON = os.environ.get("GRAPH_TOOL_PYTHON", "/usr/bin/python3")


def both_calls(
    model, population, init, ts, trials, outcome, method=None
) -> dict[str, Callable]:
    """The same ensemble by `trials=` and by a user's `vmap`, with every count saved."""

    def run(key, trials=None):
        return je.simulate(
            model, population, init, ts, method or je.Chain(), key=key, trials=trials
        )

    key = jax.random.key(0)
    return {
        "`trials=`": timed(lambda: run(key, trials), outcome),
        "`vmap`": timed(lambda: jax.vmap(run)(jax.random.split(key, trials)), outcome),
    }


def well_mixed() -> Iterator[str]:
    size, steps, trials = 10**6, 200, 10_000

    def with_numpy():
        rng, saved = (
            np.random.default_rng(0),
            np.empty((steps + 1, 2, trials), np.int32),
        )
        s, i = np.full(trials, size - 10), np.full(trials, 10)
        saved[0] = s, i
        for step in range(1, steps + 1):
            new = rng.binomial(s, -np.expm1(-0.3 / size * i))
            s, i = s - new, i + new - rng.binomial(i, -np.expm1(-0.1))
            saved[step] = s, i
        return saved

    ours = both_calls(
        je.SIR(0.3, 0.1),
        je.WellMixed(size),
        {"I": 10},
        np.arange(steps + 1),
        trials,
        lambda runs: runs["I"][:, 70],
    )
    peer = timed(with_numpy, lambda saved: saved[70, 1])
    yield from compare("mixed", ours, "NumPy", peer, 1.5)


def graph() -> Iterator[str]:
    edges = list(nx.barabasi_albert_graph(10_000, 5, seed=0).edges)
    script = pathlib.Path(__file__).with_name("graph_tool_peer.py")

    def peer() -> Sample:
        output = subprocess.check_output(
            [GRAPH_TOOL_PYTHON, script], input=json.dumps(edges), text=True
        )
        seconds, outcomes = json.loads(output)
        return Sample(seconds, np.array(outcomes))

    try:
        probe = [GRAPH_TOOL_PYTHON, "-c", "import graph_tool"]
        subprocess.run(probe, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        yield "| graph | | | | graph-tool is absent: set GRAPH_TOOL_PYTHON | | |"
        return
    ours = both_calls(
        je.SIRS(je.Prob(0.05), je.Prob(0.1), je.Prob(0.05)),
        je.Graph.from_edges(edges),
        {"I": 100},
        np.arange(101),
        1000,
        lambda runs: runs["I"][:, -1],
    )
    yield from compare("graph", ours, "graph-tool", peer, 5)
