"""Mapping a compiled program over a batch: each core's thread takes a chunk at a time."""

import itertools
import math
import threading
import time
from collections.abc import Callable

import jax
import numpy as np

from jaxepi._numerics.compiling import Executable
from jaxepi._numerics.waiting import cores, in_threads, poll

_MOMENT = 0.05  # Seconds. After Ctrl-C, chunks that take less are waited for.


def on_cores(
    run: Executable,
    inputs: Callable[[int], list[np.ndarray | jax.Array]],
    size: int,
    count: int,
    progress: bool,
) -> list[np.ndarray]:
    """Return `size` rows of each result. `run.arrays(inputs(first))` gives `count` of them
    from `first` on, and perhaps some spare ones after those."""
    results = [_aligned((size, *x.shape[1:]), x.dtype) for x in run.shapes]
    firsts, x64 = itertools.count(0, count), jax.enable_x64.value

    def work(stopped: threading.Event) -> None:
        seconds = math.inf
        while not stopped.is_set() and (first := next(firsts)) < size:
            began = time.monotonic()
            with jax.enable_x64(x64):
                parts = run.arrays(inputs(first))
            if seconds > _MOMENT:
                poll(parts)
            used = min(count, size - first)
            for whole, part in zip(results, parts, strict=True):
                whole[first : first + used] = np.asarray(part)[:used]
            seconds = time.monotonic() - began

    in_threads([work] * min(cores(), -(-size // count)), progress, 2 * _MOMENT)
    return results


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Memory that JAX takes over with no copy. NumPy's is also far cheaper to touch
    first than XLA's, as it asks the system for large pages."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
