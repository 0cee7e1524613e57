"""An ensemble outside `jit`: a thread for each core takes one chunk of trials at a time.

A chunk has one shape whatever the number of trials, and so one compiled program. Its
results are still in the cache when they are copied into place.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._numerics.arrays import is_key
from jaxepi._numerics.chunks import on_cores
from jaxepi._numerics.compiling import compiled, split_arrays
from jaxepi._numerics.memory import require_memory
from jaxepi._numerics.waiting import cores
from jaxepi.methods.shared.method import Setting
from jaxepi.simulation.size import chunk_sizes

T = TypeVar("T")


def in_chunks(
    fn: Callable[[Setting], T],
    setting: Setting,
    batched: tuple[bool, ...],
    size: int,
    lasting: bool,
    progress: bool,
) -> T:
    """`vmap(fn)` over the leaves marked `batched`. See `chunk_sizes` for `lasting`."""
    capacity, count = chunk_sizes(setting, size, cores(), lasting)
    arrays, rest = split_arrays(setting)
    readers = [_reader(x) if b else None for x, b in zip(arrays, batched, strict=True)]

    def inputs(first: int) -> list[Any]:
        rows = first + np.minimum(np.arange(capacity), min(count, size - first) - 1)
        own = (
            read(rows) if read else x for x, read in zip(arrays, readers, strict=True)
        )
        return [*own, np.int32(rows[-1] - first + 1)]

    *example, used = inputs(0)
    run = _chunk.program(fn, rest.joined(example), batched, used)
    if size == capacity == count or not run.in_any_thread:
        return _chunk.waited(fn, setting, batched, np.int32(size), progress=progress)
    # `simulate` has checked its `trials`, but cannot see the size of a `vmap` around it.
    each = sum(x.size * x.dtype.itemsize for x in run.shapes) // capacity
    remedy = "Map over fewer at once, or save fewer times or less detail."
    require_memory(size * each, f"A vmap or trials of {size:,} runs", remedy, host=True)
    results = on_cores(run, inputs, size, count, progress)
    return run.rest.joined(jax.device_put(results, may_alias=True))


def _reader(x: Any) -> Callable[[np.ndarray], Any]:
    """Rows of `x`, taken on the host so that nothing compiles."""
    if not is_key(x):
        return np.asarray(x).__getitem__
    words: Any = np.asarray(jax.random.key_data(x))
    impl = jax.random.key_impl(x)
    return lambda rows: jax.random.wrap_key_data(words[rows], impl=impl)


@compiled
def _chunk(
    fn: Callable[[Setting], T], setting: Setting, batched: tuple[bool, ...], used: Any
) -> T:
    arrays, rest = split_arrays(setting)
    needed = jnp.arange(len(arrays[batched.index(True)])) < used
    return jax.vmap(
        lambda arrays, needed: fn(rest.joined(arrays).replace(needed=needed)),
        ([0 if b else None for b in batched], 0),
    )(arrays, needed)
