"""The workloads, their sizes, and how two sides' answers are compared."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.workloads import same_mean


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, 5e-3, 1e-3 * abs(theirs).mean())


def same_likelihood(ours, theirs):
    np.testing.assert_allclose(ours, theirs, 0, 6)  # One filter's sd is about 1.


class Workload(NamedTuple):
    function: str
    sizes: list[tuple[int, int]]  # The scale, and the trials or particles.
    others: dict[str, int]  # The other sides, and how many of the sizes each runs.
    agree: Callable = same_mean


ALL = {"no kernels": 2, "plain JAX": 2, "CUDA": 2, "host": 2}
LARGE = {"plain JAX": 2, "CUDA": 2, "host": 1}
WORKLOADS = {
    "A": Workload("mixed_chain", [(1, 10_000), (1, 262_144)], ALL),
    "E": Workload("mixed_events", [(1, 2048), (1, 131_072)], ALL | {"host": 1}),
    "H": Workload("seir", [(1, 10_000), (25, 250_000)], ALL, close),
    "I": Workload(
        "london",
        [(1, 5000), (1, 100_000), (1, 1_000_000)],
        {"no kernels": 1, "plain JAX": 3, "host": 1},
        same_likelihood,
    ),
    "G": Workload("fit", [(1, 1)], {"host": 1}, close),
    "school": Workload("school", [(1, 1)], {"host": 1}, close),
    "gradient": Workload("ages_gradient", [(1, 1)], {"plain JAX": 1, "host": 1}, close),
    "D": Workload("lattice", [(1, 4)], {"host": 1}),
    "F": Workload("graph_events", [(1, 200)], {"host": 1}),
    "B": Workload("graph_chain", [(1, 1024), (10, 256)], LARGE),
    "C": Workload("walkers", [(1, 128), (1, 4096)], LARGE),
    "threshold": Workload("threshold", [(1, 1000)], {"plain JAX": 1, "host": 1}, close),
    "town": Workload("town", [(1, 200)], {"host": 1}),
}
