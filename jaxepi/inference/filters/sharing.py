"""Many filters on every core, with progress on show, wherever no `jit` is being traced."""

import itertools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxepi._numerics.arrays import is_traced, to_jax
from jaxepi._numerics.batching import in_batches
from jaxepi._numerics.compiling import compiled, runs_now, split_arrays
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.rows import stack
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.waiting import cores, in_threads, poll
from jaxepi.simulation.devices import on_one_cpu

T = TypeVar("T")


def each(fn: compiled[T], shared: PyTree, members: PyTree, width: int) -> T:
    """`fn(shared, member)` for each row of `members`, stacked. A GPU takes `width` of them
    at once. A CPU's cores share them, under a `vmap` too."""
    if width > 1 or not on_cpu():
        return _in_batches(fn, shared, members, width)
    if runs_now((shared, members)) and on_one_cpu((shared, members)):
        return _in_threads(fn, shared, members)
    if is_staged() or not is_traced((shared, members)):
        return lax.map(lambda member: fn(shared, member), members)
    arrays, rest = split_arrays((shared, members))

    @custom_vmap
    def call(arrays: list[Any]) -> T:
        return each(fn, *rest.joined(arrays), width=1)

    @call.def_vmap
    @quiet_about_nan
    def _(size: int, batched: Any, arrays: list[Any]) -> tuple[T, PyTree]:
        def one(i: Any) -> T:
            own = (x[i] if b else x for x, b in zip(arrays, batched[0], strict=True))
            return each(fn, *rest.joined([*own]), width=1)

        out = stack([*map(one, range(size))])
        return out, jax.tree.map(lambda _: True, out)

    return call(arrays)


def rounds(
    turn: Callable[[T, Array], tuple[T, PyTree]], carry: T, length: int, bar: Any
) -> tuple[T, PyTree]:
    """`lax.scan` over the numbers below `length`, from Python unless under `jit`."""
    if is_staged():
        return lax.scan(turn, carry, jnp.arange(length, dtype=jnp.int32))
    outputs = []
    for i in range(length):
        carry, out = turn(carry, to_jax(np.int32(i)))
        outputs.append(out)
        bar.update()
    return carry, jax.tree.map(lambda *xs: _stacked(xs), *outputs)


def is_staged() -> bool:
    """Whether operations now go into a program. Under `vmap` alone, they run at once."""
    return is_traced(lax.neg(np.int32(0)))


@compiled
def _in_batches(fn: compiled[T], shared: PyTree, members: PyTree, width: int) -> T:
    return in_batches(lambda member: fn(shared, member), members, width)


def _in_threads(fn: compiled[T], shared: PyTree, members: PyTree) -> T:
    rows = list(zip(*jax.tree.leaves(members), strict=True))
    run = fn.program(shared, jax.tree.structure(members).unflatten(rows[0]), alone=True)
    fixed, numbers = [*map(to_jax, split_arrays(shared)[0])], itertools.count()
    outputs: list[Any] = [None] * len(rows)
    x64 = jax.config.read("jax_enable_x64")

    def work(stopped: threading.Event) -> None:
        while not stopped.is_set() and (i := next(numbers)) < len(rows):
            with jax.enable_x64(x64):
                outputs[i] = run.arrays([*fixed, *rows[i]])
            poll(outputs[i][:1])

    in_threads([work] * min(cores(), len(rows)), False)
    return run.rest.joined([*map(_stacked, zip(*outputs, strict=True))])


def _stacked(arrays: Any) -> Array:
    return jnp.stack(arrays) if is_traced(arrays) else to_jax(np.stack(arrays))
