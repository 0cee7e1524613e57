"""Sharing trials among devices, or among the cores of a CPU.

XLA runs a loop on one core, and one loop after another. Calls from several Python
threads do run at once, so trials are shared out wherever no `jit` encloses them.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.compiling import compiled, compiled_small, runs_now
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.settings import searching, usual_settings
from jaxepi._numerics.waiting import in_threads

T = TypeVar("T")


def cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def over(devices: Sequence[Any]) -> NamedSharding:
    """A first axis that is split among the devices."""
    listed = np.ravel(np.array(getattr(devices, "devices", devices), object))
    if not listed.size or not all(isinstance(d, jax.Device) for d in listed):
        raise TypeError(
            f"devices is {devices!r:.80}. Pass a list such as jax.devices()."
        )
    return NamedSharding(Mesh(listed, ("trials",)), PartitionSpec("trials"))


def one(fn: compiled[T], args: tuple[Any, ...], least: int, progress: bool) -> T:
    """`fn(*args)`, which `vmap` turns into `many`."""
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if searching.value or not is_traced(leaves):  # The rules below take time to trace.
        return fn.waited(*args, progress=progress)

    def joined(leaves: list[Any]) -> tuple[Any, ...]:
        return eqx.combine(jax.tree.unflatten(structure, leaves), static)

    def single(leaves: list[Any]) -> T:
        return fn(*joined(leaves))

    if is_traced(jax.make_jaxpr(single)(leaves).consts):
        return fn(*args)  # A batching rule cannot see what a function closes over.
    call = custom_vmap(single)

    @call.def_vmap
    @usual_settings
    def _(size: int, batched: PyTree, leaves: list[Any]) -> tuple[T, PyTree]:
        splits = [_split_of(x) for x, b in zip(leaves, batched[0], strict=True) if b]
        split = next(filter(None, splits), None)
        out = many(fn, joined(leaves), tuple(batched[0]), size, least, split, progress)
        return out, jax.tree.map(lambda _: True, out)

    # A batching rule has no reverse mode, so derivatives go round it.
    shared = eqx.filter_custom_jvp(lambda leaves: call(leaves))

    @shared.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        return eqx.filter_jvp(single, primals, tangents)

    return shared(leaves)


def many(
    fn: Callable[..., T],
    args: tuple[Any, ...],
    batched: tuple[bool, ...],
    size: int,
    least: int,
    split: NamedSharding | None,
    progress: bool,
) -> T:
    """`vmap(fn)` over the array leaves marked `batched`, `least` or more to a core."""
    if split is not None:
        return _mapped(fn, args, batched, None, split)
    parts = min(cores(), size // least)
    if parts < 2 or not runs_now(args) or not _on_one_cpu(args):
        return _mapped.waited(fn, args, batched, None, None, progress=progress)
    # Parts of one size share a compilation, so the last repeats a trial to fill up.
    rows = np.minimum(np.arange(size + -size % parts, dtype=np.int32), size - 1)
    calls = [_mapped.ready(fn, args, batched, x, None) for x in np.split(rows, parts)]
    return _joined(in_threads(calls, progress), size)


def placed(tree: T, sharding: NamedSharding) -> T:
    """Unlike `device_put`, this also reaches the devices of other hosts."""
    return jax.jit(_same, out_shardings=sharding)(tree)


def gathered(tree: T, split: NamedSharding) -> T:
    """The same arrays, whole on every host."""
    return placed(tree, NamedSharding(split.mesh, PartitionSpec()))


def _same(x: T) -> T:
    return x


def _split_of(x: Any) -> NamedSharding | None:
    found = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    if isinstance(found, NamedSharding) and len(found.spec) and found.spec[0]:
        return NamedSharding(found.mesh, PartitionSpec(found.spec[0]))
    return None


def _on_one_cpu(args: PyTree) -> bool:
    arrays = (x for x in jax.tree.leaves(args) if isinstance(x, jax.Array))
    devices = set().union(*(x.devices() for x in arrays))
    return on_cpu() and devices <= {jax.local_devices()[0]}


@compiled
def _mapped(
    fn: Callable[..., T],
    args: tuple[Any, ...],
    batched: tuple[bool, ...],
    rows: Any,
    split: NamedSharding | None,
) -> T:
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    size = len(leaves[batched.index(True)])
    run = jax.vmap(
        lambda *xs: fn(*eqx.combine(jax.tree.unflatten(structure, xs), static)),
        [0 if b else None for b in batched],
    )
    if split is not None:
        # Left to itself, XLA would run every block of trials on every device.
        specs = tuple(split.spec if b else PartitionSpec() for b in batched)
        run = jax.shard_map(
            run, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
        )
        parts = split.mesh.size // split.shard_shape((split.mesh.size,))[0]
        if size % parts:
            rows = jnp.minimum(jnp.arange(size + -size % parts), size - 1)
    if rows is None:
        return run(*leaves)
    out = run(*(x[rows] if b else x for x, b in zip(leaves, batched, strict=True)))
    return jax.tree.map(lambda x: x[:size], out)


@compiled_small
def _joined(parts: list[T], size: int) -> T:
    return jax.tree.map(lambda *xs: jnp.concat(xs)[:size], *parts)
