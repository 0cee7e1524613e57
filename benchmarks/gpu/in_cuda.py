"""The kernels of by_hand.cu, through CuPy. Each function gives a call and its outcomes."""

import pathlib

import cupy as cp
import networkx as nx
import numpy as np

from benchmarks import inputs


def _kernel(name, blocks, threads, out, *args, outcome, shared=0):
    source = pathlib.Path(__file__).with_name("by_hand.cu").read_text()
    kernel = cp.RawModule(code=source).get_function(name)
    kernel.max_dynamic_shared_size_bytes = shared

    def call():
        if name == "graph_chain":  # It adds to its result.
            out.fill(0)
        kernel((blocks,), (threads,), (out, *args), shared_mem=shared)
        cp.cuda.Device().synchronize()

    return call, lambda _: outcome(out).get()


def _thread_each(name, trials, out, *args, outcome):
    return _kernel(
        name, -(-trials // 64), 64, out, *args, np.int32(trials), outcome=outcome
    )


def mixed_chain(scale, trials):
    out = cp.empty((200, 5, trials), "i")
    return _thread_each("mixed_chain", trials, out, outcome=lambda x: x[69, 1])


def mixed_events(scale, trials):
    out = cp.empty((200, 2, trials), "i")
    return _thread_each("mixed_events", trials, out, outcome=lambda x: x[39, 1])


def seir(scale, trials):
    out, rates = (
        cp.empty((200, 7, trials), "f"),
        cp.asarray(inputs.seir_rates(scale), "f"),
    )
    return _thread_each("seir", trials, out, rates, outcome=lambda x: x[59, 2])


def graph_chain(scale, trials):
    matrix, size = nx.to_scipy_sparse_array(inputs.network(scale)), 10_000 * scale
    graph = (
        cp.asarray(matrix.indptr, "i"),
        cp.asarray(matrix.indices, "i"),
        np.int32(size),
    )
    out, threads = cp.empty((trials, 100), "i"), 512 if scale == 1 else 1024
    return _kernel(
        "graph_chain",
        trials,
        threads,
        out,
        *graph,
        outcome=lambda x: x[:, -1],
        shared=2 * size,
    )


def walkers(scale, trials):
    out, grid = cp.empty((trials, 600), "i"), 338 * 338 // 2 + 8
    return _kernel(
        "walkers", trials, 1000, out, outcome=lambda x: x[:, -1], shared=grid
    )
