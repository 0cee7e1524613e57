"""Each side in processes of its own, so that it compiles anew and has its own memory."""

import concurrent.futures
import functools
import multiprocessing
import os
import resource
import time
from typing import NamedTuple

import numpy as np

CORES = (
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
)


class Sample(NamedTuple):
    seconds: float
    outcomes: np.ndarray
    memory: float  # The processes' peaks so far, in GB.


def process(initializer=None):
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(1, context, initializer)


def use_all_cores():
    import jaxepi as je

    je.use_all_cores()


def peak():
    unit = 1 if os.uname().sysname == "Darwin" else 1024
    kinds = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return sum(resource.getrusage(kind).ru_maxrss for kind in kinds) * unit / 1e9


@functools.cache
def _calls(name, scale, trials):
    from benchmarks import ours

    return getattr(ours, name)(scale, trials)


def call_names(*workload):
    return list(_calls(*workload)[0])


def our_call(call, *workload):
    import jax

    calls, outcome = _calls(*workload)
    start = time.perf_counter()
    result = jax.block_until_ready(calls[call]())
    return Sample(
        time.perf_counter() - start, np.asarray(outcome(result), float), peak()
    )


def in_process(process, call, *workload):
    return process.submit(our_call, call, *workload).result()


def _share(run, scale, rows):
    return np.asarray(run(scale, rows), float), peak()


def peer_call(processes, run, scale, trials):
    """The trials are split among a process for each core."""
    shares = np.array_split(np.arange(trials), min(len(processes), trials))
    start = time.perf_counter()
    running = [
        p.submit(_share, run, scale, x) for p, x in zip(processes, shares, strict=False)
    ]
    outcomes, peaks = zip(*(job.result() for job in running), strict=True)
    return Sample(time.perf_counter() - start, np.concat(outcomes), sum(peaks))
