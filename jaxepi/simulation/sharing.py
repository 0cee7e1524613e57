"""Sharing trials among devices, or among the cores of a CPU.

XLA runs a loop on one core, and one loop after another. Calls from several Python
threads do run at once, and so do devices, which is the only way under a user's `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.autodiff import moving
from jaxepi._numerics.compiling import compiled, runs_now, split_arrays
from jaxepi._numerics.settings import searching, usual_settings
from jaxepi.methods.shared.method import Result, Setting
from jaxepi.simulation import devices
from jaxepi.simulation.size import fewest_to_share
from jaxepi.simulation.threads import in_chunks

T = TypeVar("T")
Batched = tuple[bool, ...]  # For each array leaf.


def one(fn: compiled[Result], setting: Setting, progress: bool) -> Result:
    """`fn(setting)`, which `vmap` turns into `many`."""
    leaves, rest = split_arrays(setting)
    if searching.value or not is_traced(leaves):  # The rules below take time to trace.
        return fn.waited(setting, progress=progress)

    def several(setting: Setting, batched: Batched, size: int) -> Result:
        return many(
            fn, setting, batched, size, _given_split(setting, batched), progress
        )

    if is_traced(jax.make_jaxpr(lambda x: fn(rest.joined(x)))(leaves).consts):
        return fn(setting)  # A batching rule cannot see what a function closes over.
    return _with_rules(fn, setting, several, fewest_to_share(setting))


def many(
    fn: Callable[[Setting], Result],
    setting: Setting,
    batched: Batched,
    size: int,
    split: NamedSharding | None,
    progress: bool,
    lasting: bool = False,
) -> Result:
    """`vmap(fn)` over the leaves marked `batched`. `lasting` is for `trials=`, whose
    program outlasts a change in their number, and whose faults every device gets."""
    if split is None and size and runs_now(setting) and devices.on_one_cpu(setting):
        return in_chunks(fn, setting, batched, size, lasting, progress)
    split = split or _among_cores(setting, size, fewest_to_share(setting))
    if split is None:
        return _mapped.waited(fn, setting, batched, None, progress=progress)
    result, faults = _mapped(fn, setting, batched, split)
    return result, devices.gathered(faults, split) if lasting else faults


def _with_rules(
    fn: Callable[[Any], T], args: Any, several: Callable[..., T], least: int
) -> T:
    """`fn(args)`, with `several(args, batched, size)` in its place under `vmap`."""
    leaves, rest = split_arrays(args)

    def single(leaves: list[Any]) -> T:
        return fn(rest.joined(leaves))

    call = custom_vmap(single)

    @call.def_vmap
    @usual_settings
    def _(size: int, batched: PyTree, leaves: list[Any]) -> tuple[T, PyTree]:
        out = several(rest.joined(leaves), tuple(batched[0]), size)
        return out, jax.tree.map(lambda _: True, out)

    # A batching rule has no reverse mode, so derivatives go round it.
    shared = eqx.filter_custom_jvp(lambda leaves: call(leaves))

    @shared.def_jvp
    @usual_settings
    def _(primals: Any, tangents: Any) -> Any:
        if not devices.cores_as_devices(primals):
            return eqx.filter_jvp(single, primals, tangents)
        # With few inputs, this forward pass is all the work. With many, XLA splits the
        # backward pass as it finds this one.
        args = fn, rest, *moving(*primals, *tangents)
        arrays = _with_rules(_forward_arrays, args, among_cores, least)
        floats, push, others = _forward.shapes(args)[1].joined(arrays)
        return eqx.combine(floats, others), push(*tangents)

    def among_cores(args: Any, batched: Batched, size: int) -> list[Any]:
        split = _given_split(args, batched) or _among_cores(args, size, least)
        return _mapped(_forward_arrays, args, batched, split)

    return shared(leaves)


@compiled
def _forward(args: Any) -> Any:
    """A function's floats, its derivative in the leaves that vary, and the rest."""
    fn, rest, varied, fixed = args

    def floats(varied: Any) -> Any:
        out = fn(rest.joined(eqx.combine(varied, fixed)))
        return eqx.partition(out, eqx.is_inexact_array)

    return jax.linearize(floats, varied, has_aux=True)


def _forward_arrays(args: Any) -> list[Any]:
    return split_arrays(_forward(args))[0]


def _given_split(args: Any, batched: Batched) -> NamedSharding | None:
    leaves = zip(split_arrays(args)[0], batched, strict=True)
    return next(filter(None, (devices.split_of(x) for x, b in leaves if b)), None)


def _among_cores(args: Any, size: int, least: int) -> NamedSharding | None:
    cores = devices.cores_as_devices(eqx.filter(args, eqx.is_array))
    return devices.over(cores) if cores and size >= 2 * least else None


@compiled
def _mapped(
    fn: Callable[[Any], T], args: Any, batched: Batched, split: NamedSharding | None
) -> T:
    leaves, rest = split_arrays(args)
    run = jax.vmap(
        lambda *xs: fn(rest.joined([*xs])), [0 if b else None for b in batched]
    )
    if split is None:
        return run(*leaves)
    # Left to itself, XLA would run every block of trials on every device.
    specs = tuple(split.spec if b else PartitionSpec() for b in batched)
    run = functools.partial(devices.on_each, run, split, specs)
    size = len(leaves[batched.index(True)])
    parts = split.mesh.size // split.shard_shape((split.mesh.size,))[0]
    if not size % parts:
        return run(*leaves)
    rows = jnp.minimum(jnp.arange(size + -size % parts), size - 1)
    out = run(*(x[rows] if b else x for x, b in zip(leaves, batched, strict=True)))
    return jax.tree.map(lambda x: x[:size], out)
