"""Each function runs one core's share of a workload, and gives each trial's outcome."""

import functools
import json
import os
import pathlib
import subprocess

import numpy as np

from benchmarks import inputs

# graph-tool is not on PyPI. Debian's python3-graph-tool installs it for this Python.
GRAPH_TOOL_PYTHON = os.environ.get("GRAPH_TOOL_PYTHON", "/usr/bin/python3")


def chain_by_numpy(scale, rows):
    size, rng = 10**6 * scale, np.random.default_rng(rows[0])
    saved = np.zeros((201, 5, len(rows)), np.int32)
    s, i = np.full(len(rows), size - 10), np.full(len(rows), 10)
    saved[0, :2] = s, i
    for step in range(1, 201):
        new = rng.binomial(s, -np.expm1(-0.3 / size * i))
        well = rng.binomial(i, -np.expm1(-0.1))
        s, i = s - new, i + new - well
        saved[step] = s, i, size - s - i, new, well
    return saved[70, 1]


@functools.cache
def _graph_tool(scale):
    if subprocess.run(
        [GRAPH_TOOL_PYTHON, "-c", "import graph_tool"], capture_output=True
    ).returncode:
        raise ImportError("Set GRAPH_TOOL_PYTHON to a Python that has graph-tool.")
    script = pathlib.Path(__file__).with_name("with_graph_tool.py")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen([GRAPH_TOOL_PYTHON, script], **pipes)
    print(json.dumps(list(inputs.network(scale).edges)), file=process.stdin)
    return process


def chain_by_graph_tool(scale, rows):
    process = _graph_tool(scale)
    print(len(rows), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def walkers_by_numba(scale, rows):
    from benchmarks.peers.with_numba import walk

    return walk(len(rows), 1000 * scale, inputs.side(338, scale), 0.7, 600)[:, -1]


def lattice_by_numba(scale, rows, migration=0.0):
    from benchmarks.peers.with_numba import events

    side = inputs.side(1000, scale)
    return events(len(rows), side, 1000 * scale, 2.0, 1.0, migration, 26)[:, 4, 0]


def events_by_rebop(scale, rows):
    import rebop

    sir, size = rebop.Gillespie(), 10_000 * scale
    sir.add_reaction(0.3 / size, ["S", "I"], ["I", "I"])
    sir.add_reaction(0.1, ["I"], ["R"])
    runs = (sir.run({"S": size - 10, "I": 10}, tmax=200, nb_steps=200) for _ in rows)
    return [int(run["I"][40]) for run in runs]


def events_by_eon(scale, rows):
    import EoN

    return [
        EoN.fast_SIR(inputs.network(scale), 0.05, 0.1, rho=0.01)[3][-1] for _ in rows
    ]


def _solved(solver, field, start, ts, rates, tolerance):
    from scipy.integrate import odeint, solve_ivp

    options = {"args": tuple(rates), "rtol": tolerance, "atol": tolerance}
    if solver == "odeint":
        return odeint(field, start, ts, tfirst=True, **options).T
    return solve_ivp(field, ts[[0, -1]], start, solver, ts, **options).y


def fit_by_scipy(scale, rows, solver):
    from scipy.optimize import minimize

    def sir(t, y, beta, gamma):
        s, i = y.tolist()
        return -beta * s * i / 763, beta * s * i / 763 - gamma * i

    def loss(x, observed):
        mean = _solved(solver, sir, [762, 1], np.arange(15), np.exp(x).tolist(), 1e-6)[
            1, 1:
        ]
        return np.sum(mean - observed * np.log(np.maximum(mean, 1e-12)))

    series = inputs.outbreaks(scale)[rows]
    return [
        np.exp(minimize(loss, np.log([1, 0.3]), (x,), "Nelder-Mead").x) for x in series
    ]


def seir_by_scipy(scale, rows, solver, tolerance=1e-6):
    def seir(t, y, beta, sigma, gamma):
        s, e, i = y.tolist()
        new = beta * s * i / 1e6
        return -new, new - sigma * e, sigma * e - gamma * i

    sets = inputs.seir_rates(scale)[rows].tolist()
    return [
        _solved(solver, seir, [1e6 - 10, 0, 10], np.arange(201), x, tolerance)[2]
        for x in sets
    ]


def threshold_by(scale, rows, library):
    from scipy import ndimage

    def neighbours(ill):
        if library == "SciPy":
            return ndimage.convolve(ill, np.ones((1, 3, 3), np.uint8), mode="constant")
        padded = np.pad(ill, ((0, 0), (1, 1), (1, 1)))
        sums = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
        return sums[:, :, :-2] + sums[:, :, 1:-1] + sums[:, :, 2:]

    age, saved = inputs.grids(scale)[rows].astype(np.uint8), []
    for step in range(41):
        healthy, ill = (age == 0).view(np.uint8), (age - 1 < 6).view(np.uint8)
        s, i = (x.reshape(len(rows), -1).sum(1, np.uint16) for x in (healthy, ill))
        saved.append((s, i, age[0].size - s - i))
        if step < 40:
            age += ill + (healthy & (neighbours(ill) >= 3))
    return np.array(saved)[:, 1].T


def town_by_starsim(scale, rows, measures):
    from benchmarks.peers.with_starsim import susceptible_left

    return list(susceptible_left(scale, rows, measures))
