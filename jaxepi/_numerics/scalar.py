"""Loops over single numbers that run at the speed of C."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.fusion import materialise, on_cpu

T = TypeVar("T")

_MOST_COMPARISONS = 6


def read(x: Array, *index: Array | int) -> Array:
    """`x[index]`, from 0 and clamped, without the gather that indexing would make."""
    sizes = (1,) * len(index) + x.shape[len(index) :]
    start = [jnp.asarray(i).astype(jnp.uint32) for i in index]  # One end to clamp.
    start += [jnp.uint32(0)] * (x.ndim - len(index))
    part = lax.dynamic_slice(x, start, sizes, allow_negative_indices=False)
    return part.reshape(x.shape[len(index) :])


def entry(table: Any, i: Array) -> Array:
    """`read`, from known integers or booleans. A short table stays in a register."""
    table = np.asarray(table)
    dtype = bool if table.dtype == bool else jnp.int32
    changes = np.flatnonzero(table[1:] != table[:-1]) + 1
    if len(changes) > _MOST_COMPARISONS:
        return read(jnp.asarray(table, dtype), i)
    found = jnp.asarray(table[0], dtype)
    for k in changes.tolist():
        found = jnp.where(i >= k, table[k].item(), found)
    return found


def write(x: Array, i: Array, value: ArrayLike) -> Array:
    update, i = jnp.asarray(value, x.dtype)[None], i.astype(jnp.uint32)
    return lax.dynamic_update_slice(x, update, (i,), allow_negative_indices=False)


def fast_while(
    going: Callable[[T], Array], body: Callable[[T], T], carry: T, computed: Any = ()
) -> T:
    """`lax.while_loop`, compiled for a CPU as one function.

    Unless XLA deems a loop small, it dispatches each operation of the body on its own,
    at some 100 ns apiece. Newer versions deem small any loop like ours; for JAX 0.10 we
    set the mark that XLA would. The body may hold no sort or scatter, and must change
    the first leaf of the carry, which bears the mark.

    XLA aborts if such a function has an unused argument, as a constant one becomes. So
    all that the loop closes over is copied once, but for the arrays in `computed`. Those,
    and the large arrays of the carry, must not be constants: pass them through
    `materialise` if they might be.
    """
    if jax.__version_info__ >= (0, 11) or not on_cpu():
        return lax.while_loop(going, body, carry)

    def loop(go: Array, carry: T) -> T:
        return lax.while_loop(lambda c: go & going(c), body, carry)

    always = jnp.array(True)
    large, small = eqx.partition(
        jax.tree.map(jnp.asarray, carry), lambda x: x.size > 64
    )
    program = jax.make_jaxpr(loop)(always, eqx.combine(large, small))
    inputs = (always, program.consts, small)
    arrays, rest = eqx.partition(inputs, lambda x: eqx.is_array(x) and x.size > 0)

    @jax.jit
    def kernel(arrays: Any, large: Any) -> list[Array]:
        go, consts, small = eqx.combine(arrays, rest)
        for x in jax.tree.leaves((arrays, large)):
            go = go | (x.ravel()[0] != 0)
        leaves = jax.tree.leaves(eqx.combine(large, small))
        return jax.core.eval_jaxpr(program.jaxpr, consts, go, *leaves)

    safe = {id(x) for x in jax.tree.leaves(computed)}
    kept, copied = eqx.partition(arrays, lambda x: id(x) in safe)
    arrays = eqx.combine(kept, materialise(copied))
    first, *others = kernel(arrays, large)
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(carry), [first, *others])
