"""Sharing trials among the cores of a CPU.

XLA runs a loop on one core, and one loop after another. Calls from several Python
threads do run at once, so trials are shared out wherever no `jit` encloses them.
"""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from jaxepi._numerics.arrays import is_traced

T = TypeVar("T")


def cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def one(fn: Callable[..., T], args: tuple[Any, ...], least: int) -> T:
    """`fn(*args)`, which `vmap` turns into `many`."""
    if not is_traced(args):
        return fn(*args)
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def joined(leaves: list[Any]) -> tuple[Any, ...]:
        return eqx.combine(jax.tree.unflatten(structure, leaves), static)

    def single(leaves: list[Any]) -> T:
        return fn(*joined(leaves))

    if is_traced(jax.make_jaxpr(single)(leaves).consts):
        return fn(*args)  # A batching rule cannot see what a function closes over.
    call = custom_vmap(single)

    @call.def_vmap
    def _(size: int, batched: PyTree, leaves: list[Any]) -> tuple[T, PyTree]:
        out = many(fn, joined(leaves), tuple(batched[0]), size, least)
        return out, jax.tree.map(lambda _: True, out)

    return call(leaves)


def many(
    fn: Callable[..., T],
    args: tuple[Any, ...],
    batched: tuple[bool, ...],
    size: int,
    least: int,
) -> T:
    """`vmap(fn)` over the array leaves marked `batched`, `least` or more to a core."""
    parts = min(cores(), size // least)
    if parts < 2 or is_traced(args) or not _on_one_cpu(args):
        return _mapped(fn, args, batched, None)
    each, x64 = -(-size // parts), jax.config.read("jax_enable_x64")

    def part(i: int) -> T:
        # Parts of one size share a compilation, so the last repeats a trial to fill up.
        rows = np.minimum(np.arange(i * each, (i + 1) * each, dtype=np.int32), size - 1)
        with jax.enable_x64(x64):  # Each thread has its own setting.
            return jax.block_until_ready(_mapped(fn, args, batched, rows))

    with concurrent.futures.ThreadPoolExecutor(parts) as pool:
        return _joined(list(pool.map(part, range(parts))), size)


def _on_one_cpu(args: PyTree) -> bool:
    arrays = (x for x in jax.tree.leaves(args) if isinstance(x, jax.Array))
    devices = set().union(*(x.devices() for x in arrays))
    return jax.default_backend() == "cpu" and devices <= {jax.local_devices()[0]}


@eqx.filter_jit
def _mapped(
    fn: Callable[..., T], args: tuple[Any, ...], batched: tuple[bool, ...], rows: Any
) -> T:
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if rows is not None:
        leaves = [x[rows] if b else x for x, b in zip(leaves, batched, strict=True)]
    return jax.vmap(
        lambda *xs: fn(*eqx.combine(jax.tree.unflatten(structure, xs), static)),
        [0 if b else None for b in batched],
    )(*leaves)


@eqx.filter_jit
def _joined(parts: list[T], size: int) -> T:
    return jax.tree.map(lambda *xs: jnp.concat(xs)[:size], *parts)
