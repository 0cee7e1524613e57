"""The list of workloads, and how each one's two answers are compared."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.peers import runs


def same_mean(ours, theirs):
    # Both have one distribution, so the larger sample may lend its spread.
    spread = max(ours.std(ddof=1), theirs.std(ddof=1), np.sqrt(ours.mean()))
    error = spread * np.sqrt(1 / len(ours) + 1 / len(theirs))
    limit = 4.5 if len(ours) > 30 else 8
    assert abs(ours.mean() - theirs.mean()) < limit * error, (
        ours.mean(),
        theirs.mean(),
    )


def same_values(ours, theirs):
    np.testing.assert_allclose(ours[: len(theirs)], theirs, 1e-3)


def as_accurate(ours, theirs):
    exact = np.array(runs.seir_by_scipy(1, np.arange(100), "odeint", 1e-11))
    errors = [
        (abs(x[:100] - exact).max(1) / exact.max(1)).mean() for x in (ours, theirs)
    ]
    assert errors[0] <= errors[1], errors


class Workload(NamedTuple):
    ours: str  # A function of `benchmarks.ours`.
    trials: tuple[int, int]  # Ours, at the usual size and at ten times that.
    peers: dict[str, Callable]
    peer_trials: tuple[int, int]  # Fewer, where a peer is slow: rates are compared.
    agree: Callable = same_mean


def _scipy(run, *solvers):
    return {
        "odeint" if s == "odeint" else f"solve_ivp {s}": partial(run, solver=s)
        for s in solvers
    }


def _starsim(measures):
    return {"Starsim": partial(runs.town_by_starsim, measures=measures)}


_MIGRATING = partial(runs.lattice_by_numba, migration=0.5)
_STENCILS = {k: partial(runs.threshold_by, library=k) for k in ("NumPy", "SciPy")}
_FITS = _scipy(runs.fit_by_scipy, "odeint", "LSODA", "RK45")
_SOLVERS = _scipy(runs.seir_by_scipy, "odeint", "LSODA")
WORKLOADS = {
    "A": Workload(
        "mixed_chain",
        (10_000, 10_000),
        {"NumPy": runs.chain_by_numpy},
        (10_000, 10_000),
    ),
    "B": Workload(
        "graph_chain", (1024, 256), {"graph-tool": runs.chain_by_graph_tool}, (100, 10)
    ),
    "C": Workload("walkers", (128, 32), {"Numba": runs.walkers_by_numba}, (128, 32)),
    "D": Workload("lattice", (4, 2), {"Numba": runs.lattice_by_numba}, (4, 2)),
    "D-migration": Workload("migration", (2, 2), {"Numba": _MIGRATING}, (2, 2)),
    "E": Workload(
        "mixed_events", (2048, 1024), {"rebop": runs.events_by_rebop}, (600, 200)
    ),
    "F": Workload("graph_events", (200, 20), {"EoN": runs.events_by_eon}, (16, 2)),
    "G": Workload("fit", (1, 10), _FITS, (1, 10), same_values),
    "H": Workload("seir", (10_000, 100_000), _SOLVERS, (400, 400), as_accurate),
    "town": Workload("town", (200, 8), _starsim(False), (12, 2)),
    "tracing": Workload("tracing", (200, 8), _starsim(True), (12, 2)),
    "threshold": Workload(
        "threshold", (1000, 1000), _STENCILS, (1000, 1000), same_values
    ),
}
