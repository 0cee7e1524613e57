"""The graph workload in graph-tool, with the number of threads that suits it best.

Reads edges as JSON, and prints the seconds and each trial's final number infected.
"""

import json
import os
import sys
import time

import graph_tool as gt
import numpy as np
from graph_tool.dynamics import SIRSState

graph = gt.Graph(directed=False)
graph.add_edge_list(np.array(json.load(sys.stdin)))
rng = np.random.default_rng(0)
gt.seed_rng(1)


def trial() -> int:
    start = graph.new_vertex_property("int32_t")
    start.a[rng.choice(graph.num_vertices(), 100, replace=False)] = 1
    state = SIRSState(graph, beta=0.05, gamma=0.1, mu=0.05, r=0, s=start)
    state.iterate_sync(niter=100)
    return int((state.get_state().a == 1).sum())


def run(threads: int) -> tuple[float, list[int]]:
    gt.openmp_set_num_threads(threads)
    trial()
    start = time.perf_counter()
    outcomes = [trial() for _ in range(50)]
    return time.perf_counter() - start, outcomes


print(json.dumps(min(map(run, {1, os.cpu_count() or 1}))))
