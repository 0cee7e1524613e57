"""The devices among which trials are split, and making each core of a CPU one."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.meshes import without_mesh
from jaxepi._numerics.waiting import cores

T = TypeVar("T")

# XLA ends the process if one CPU device waits a minute for another, as it does when one
# trial dies out and another does not. These flags are also the record of the call.
_PATIENCE = " ".join(
    f"--xla_cpu_collective_{name}_seconds={2**30}"
    for name in ("call_terminate_timeout", "call_warn_stuck_timeout", "timeout")
)


def use_all_cores() -> None:
    """Let ensembles use every core of the CPU under your own `jit`, `scan` and `grad`.

    XLA runs a loop on one core of a device, so this makes each core a JAX device. Call it
    before JAX makes its first array. A key gives the same trials with it as without.

    What a split ensemble returns lies on all those devices, so JAX refuses to compute
    with it and an array that you have pinned to one by `jax.device_put(x, device)`.

    Examples:
        >>> import jaxepi as je
        >>> je.use_all_cores()
        >>> keys = jax.random.split(jax.random.key(0), 1000)  # Arrays come after it.
    """
    try:
        jax.config.update("jax_num_cpu_devices", cores())
    except RuntimeError:
        raise RuntimeError(
            "use_all_cores() was called after JAX had started. Call it right after the "
            "imports, before any array, key or model is made. In a notebook, restart first."
        ) from None
    if not _all_cores_asked():
        os.environ["XLA_FLAGS"] = f"{_PATIENCE} {os.environ.get('XLA_FLAGS', '')}"


def _all_cores_asked() -> bool:
    return _PATIENCE in os.environ.get("XLA_FLAGS", "")


def cores_as_devices(args: Any) -> list[Any]:
    """Those of `use_all_cores`, unless the user has a mesh of their own around `args`."""
    if not (_all_cores_asked() and on_cpu() and jax.local_device_count() > 1):
        return []
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args)]
    own = all(mesh.empty or mesh.axis_names == ("trials",) for mesh in meshes)
    return jax.local_devices() * (own and jax.sharding.get_abstract_mesh().empty)


def over(devices: Sequence[Any]) -> NamedSharding:
    """A first axis that is split among the devices."""
    listed = np.ravel(np.array(getattr(devices, "devices", devices), object))
    if not listed.size or not all(isinstance(d, jax.Device) for d in listed):
        raise TypeError(
            f"devices is {devices!r:.80}. Pass a list such as jax.devices()."
        )
    if (mesh := jax.sharding.get_abstract_mesh()).empty:
        return NamedSharding(Mesh(listed, ("trials",)), PartitionSpec("trials"))
    if mesh.size != listed.size:
        raise ValueError(
            f"devices holds {listed.size}, and the mesh that is set has {mesh.size}. Pass "
            "that mesh, or leave devices out."
        )
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def on_each(
    fn: Callable[..., T],
    split: NamedSharding,
    specs: Sequence[PartitionSpec],
    *xs: Array,
) -> T:
    """`fn` on each device's part of the arrays, with results that are split likewise."""
    if split.mesh.explicit_axes:
        xs = tuple(
            jax.sharding.reshard(x, NamedSharding(split.mesh, s))
            for x, s in zip(xs, specs, strict=True)
        )
    if not jax.sharding.get_abstract_mesh().empty:
        fn = functools.partial(without_mesh, fn)
    return jax.shard_map(
        fn,
        mesh=split.mesh,
        in_specs=tuple(specs),
        out_specs=split.spec,
        check_vma=False,
    )(*xs)


def split_of(x: Any) -> NamedSharding | None:
    """How the first axis of `x` is split, if it is."""
    found = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    if isinstance(found, NamedSharding) and len(found.spec) and found.spec[0]:
        return NamedSharding(found.mesh, PartitionSpec(found.spec[0]))
    return None


def on_one_cpu(args: Any) -> bool:
    arrays = (x for x in jax.tree.leaves(args) if isinstance(x, jax.Array))
    devices = set().union(*(x.devices() for x in arrays))
    return on_cpu() and devices <= {jax.local_devices()[0]}


def placed(tree: T, sharding: NamedSharding) -> T:
    """Unlike `device_put`, this also reaches the devices of other hosts."""
    return jax.jit(_same, out_shardings=sharding)(tree)


def gathered(tree: T, split: NamedSharding) -> T:
    """The same arrays, whole on every host."""
    if isinstance(split.mesh, AbstractMesh):  # It is the one that is set.
        return (
            jax.sharding.reshard(tree, PartitionSpec())
            if split.mesh.explicit_axes
            else tree
        )
    return placed(tree, NamedSharding(split.mesh, PartitionSpec()))


def _same(x: T) -> T:
    return x
