"""Choosing the batched form of a computation ourselves, under a user's `vmap` too.

A *block* is a pytree whose leaves have a last axis of trials. That axis has length 1
where all trials share the leaf.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, PyTree

from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.settings import in_kernel, usual_settings

T = TypeVar("T")

_WIDER_OFF_CPU = 256  # An accelerator has many threads to fill, and no cache to fit.


@custom_vmap
def highest_in_batch(score: Array, payload: PyTree) -> tuple[Array, PyTree]:
    """The arguments. Under `vmap`, those of the highest-scoring member, unbatched."""
    return score, payload


@highest_in_batch.def_vmap
def _(size: int, batched: PyTree, score: Array, payload: PyTree) -> tuple[Any, Any]:
    best = jnp.argmax(score) if size else 0

    def member(x: Array, is_batched: bool) -> Array:
        if not is_batched:
            return x
        if size and not any(jax.typeof(x).sharding.spec):
            return x[best]
        # An axis that is split among devices can be summed, but not indexed.
        rows = jnp.zeros_like(x, int) + lax.broadcasted_iota(int, x.shape, 0)
        return jnp.where(rows == best, x, jnp.zeros_like(x)).sum(0).astype(x.dtype)

    out = highest_in_batch(*jax.tree.map(member, (score, payload), tuple(batched)))
    return out, jax.tree.map(lambda _: False, out)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """`flag`. Under `vmap`, whether it holds for any member, unbatched.

    As a loop's condition it spares `vmap` a copy of the whole carry in every turn. The
    body must then leave a member that has finished as it is.
    """
    return flag


@anywhere.def_vmap
def _(size: int, batched: PyTree, flag: Array) -> tuple[Array, bool]:
    return anywhere(flag.any(0)), False


def batched_like(tree: T, inputs: PyTree) -> T:
    """`tree`. Under `vmap`, each of its arrays is batched if any of the `inputs` is.

    JAX trusts a `custom_jvp` and its rule to batch the same results, and does not check.
    """
    flag = _in_batch(lax.stop_gradient(eqx.filter(inputs, eqx.is_array)))
    return jax.tree.map(
        lambda x: lax.select(flag, x, x) if eqx.is_array(x) else x, tree
    )


@custom_vmap
def _in_batch(inputs: PyTree) -> Array:
    return jnp.array(True)


@_in_batch.def_vmap
def _(size: int, batched: PyTree, inputs: PyTree) -> tuple[Array, bool]:
    return jnp.broadcast_to(_in_batch(inputs), size), True


def width(block: PyTree) -> int:
    """The number of trials in a block."""
    return max((x.shape[-1] for x in jax.tree.leaves(block)), default=1)


def as_block(tree: T) -> T:
    """One trial as a block."""
    return jax.tree.map(lambda x: x[..., None], tree)


def first_trial(block: T) -> T:
    return jax.tree.map(lambda x: x[..., 0], block)


def widen(block: T, trials: int) -> T:
    """The block with a copy of each shared leaf for every trial."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], trials)), block)


def each_trial(fn: Callable[..., T], *blocks: PyTree) -> T:
    """Apply a function of one trial to blocks; only once if they share every leaf."""
    axes = jax.tree.map(lambda x: None if x.shape[-1] == 1 else -1, blocks)
    args = jax.tree.map(lambda x: x[..., 0] if x.shape[-1] == 1 else x, blocks)
    if width(blocks) == 1:
        return as_block(fn(*args))
    return jax.vmap(fn, axes, -1)(*args)


def block_width(on_a_cpu: int) -> int:
    """How many trials to run side by side on this platform."""
    return on_a_cpu if on_cpu() else on_a_cpu * _WIDER_OFF_CPU


def in_batches(fn: Callable[[PyTree], T], rows: PyTree, width: int) -> T:
    """Map `fn` over the rows, at most `width` at a time. The last batch is padded, where
    `lax.map` would compile `fn` a second time for it."""
    size = len(jax.tree.leaves(rows)[0])
    count = -(-size // width)
    # A user's function may have a callback, which `vmap` refuses.
    with contextlib.suppress(NotImplementedError):
        if width > 1 and count == 1:
            return jax.vmap(fn)(rows)
        if width > 1:
            index = jnp.minimum(jnp.arange(count * -(-size // count)), size - 1)
            batches = jax.tree.map(lambda x: x[index.reshape(count, -1)], rows)
            out = lax.map(jax.vmap(fn), batches)
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], out)
    return lax.map(fn, rows)


def in_blocks(
    fn: Callable[[PyTree, PyTree], T],
    shared: PyTree,
    own: PyTree,
    block_size: int,
    needed: Array | None = None,
) -> T:
    """One trial of `fn(shared, block)`. Under `vmap`, blocks run one after another.

    Left to itself, `vmap` puts trials on the first axis and runs them all at once.
    With trials last, a gather moves a whole row of them, and a block stays in cache.
    Blocks after the last trial that is `needed` may be skipped.
    """

    def single(shared: PyTree, own: PyTree, *_: Any) -> T:
        return first_trial(fn(shared, as_block(own)))

    @usual_settings
    def rule(size: int, batched: PyTree, *args: PyTree) -> Any:
        if any(jax.tree.leaves(batched[0])):
            # Each trial has a population or times of its own: no rows to share.
            @usual_settings
            def many(*args: PyTree) -> T:
                def one(i: Array) -> T:
                    return single(*_select(args, tuple(batched), lambda x: x[i]))

                at_once = min(block_size, size) if block_size > 1 else None
                return lax.map(one, jnp.arange(size), batch_size=at_once)
        else:

            @usual_settings
            def many(*args: PyTree) -> T:
                shared, own, needed = args
                used = needed.sum() if batched[2] and needed is not None else size
                block = functools.partial(fn, shared)
                return _blockwise(block, own, batched[1], size, block_size, used)

        # An outer vmap would multiply the block's memory, unless the block is small.
        out = (sequential_vmap(many) if 4 * size > block_size else many)(*args)
        return out, jax.tree.map(lambda _: True, out)

    if in_kernel.value:  # A thread has one trial.
        return single(shared, own)
    call = custom_vmap(single)
    call.def_vmap(rule)
    return call(shared, own, needed)


def _select(tree: PyTree, batched: PyTree, take: Callable[[Array], Array]) -> PyTree:
    return jax.tree.map(lambda x, b: take(x) if b else x, tree, batched)


def _blockwise(
    fn: Callable[[PyTree], T],
    own: PyTree,
    batched: PyTree,
    size: int,
    block_size: int,
    used: Any,
) -> T:
    count = -(-size // block_size)
    if block_size > 1024 or 3 * size < block_size:
        block_size = -(-size // count)  # Otherwise pad: full vectors are faster.

    @jax.jit  # Traced once for its shapes and its use.
    def run(first: Array) -> T:
        rows = jnp.minimum(first + jnp.arange(block_size), size - 1)
        block = jax.tree.map(
            lambda x, b: jnp.moveaxis(x[rows], 0, -1) if b else x[..., None],
            own,
            batched,
        )
        out = widen(fn(block), block_size)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), out)

    def add(i: Array, out: T) -> T:
        # A last block that is not full ends at the last trial, and so repeats a few.
        first = jnp.minimum(i * block_size, size - block_size).astype(int)
        put = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=first, axis=0
        )
        return jax.tree.map(put, out, run(first))

    if count == 1:
        return jax.tree.map(lambda x: x[:size], run(jnp.zeros((), int)))
    shapes = run.eval_shape(jnp.zeros((), int))
    out = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, -(-used // block_size), add, out)
