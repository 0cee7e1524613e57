"""Telling XLA where one loop over memory should end and the next begin."""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.settings import in_kernel

T = TypeVar("T")


def on_cpu() -> bool:
    """Whether to take the forms tuned for a CPU. Results do not depend on it."""
    if in_kernel.value:
        return False
    device = jax.default_device.value or jax.default_backend()
    return (device if isinstance(device, str) else device.platform) == "cpu"


def materialise(x: T, reversible: bool = True) -> T:
    """The arrays in `x`, computed once and kept in memory.

    XLA repeats a chain of cheap operations, however long, in each of its users. On a
    CPU it drops `optimization_barrier` before it fuses, but it does keep a branch or a
    loop. Floats that are not `reversible` allow no reverse gradient.
    """
    if not on_cpu():  # A GPU would wait for the host at each branch.
        return x
    never = lax.optimization_barrier(jnp.array(False))
    zeros = partial(jax.tree.map, jnp.zeros_like)
    if reversible and any(jnp.result_type(y).kind == "f" for y in jax.tree.leaves(x)):
        return lax.cond(never, lambda: zeros(x), lambda: x)
    # A loop of no turns spares the branch's copy, but has no reverse mode.
    return lax.while_loop(lambda _: never, partial(jax.tree.map, _changed), x)


def _changed(x: Array) -> Array:
    return -x if x.dtype.kind == "f" else ~x


def interleaved(parts: Sequence[Array]) -> Array:
    """`jnp.stack(parts, -1)`, in one loop that works out only once what they share.

    A fused loop has one output, so parts that are stored apart each repeat that work.
    """
    place, joined = jnp.arange(len(parts)), parts[0][..., None]
    for i, x in enumerate(parts[1:], 1):
        joined = jnp.where(place == i, x[..., None], joined)
    return materialise(joined)
