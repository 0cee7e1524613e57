"""Workload B in graph-tool, for a Python that may have nothing else.

Reads a line of edges as JSON. Then for each line with a number of trials, it prints each
one's final number infected. It takes one core, since trials in processes scale best.
"""

import json
import os
import sys

import graph_tool as gt
import numpy as np
from graph_tool.dynamics import SIRSState

graph = gt.Graph(directed=False)
graph.add_edge_list(np.array(json.loads(input())))
nodes, rng = graph.num_vertices(), np.random.default_rng()
gt.seed_rng(os.getpid())
gt.openmp_set_num_threads(1)


def trial() -> int:
    start = graph.new_vertex_property("int32_t")
    start.a[rng.choice(nodes, nodes // 100, replace=False)] = 1
    state = SIRSState(graph, beta=0.05, gamma=0.1, mu=0.05, r=0, s=start)
    state.iterate_sync(niter=100)
    return int((state.get_state().a == 1).sum())


for line in sys.stdin:
    print(json.dumps([trial() for _ in range(int(line))]), flush=True)
