"""Running a search: from Python where it can be, and as one loop under `jit`."""

import abc
import enum
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.arrays import is_key, is_traced, library_for
from jaxepi._numerics.batching import highest_in_batch
from jaxepi._numerics.compiling import compiled, compiled_small, runs_now
from jaxepi._numerics.waiting import wait_for
from jaxepi.inference.fit.problem import Problem
from jaxepi.inference.fit.space import Vector

_STRETCH_SECONDS = 0.1  # Between two returns to Python, which heeds Ctrl-C.


class Status(enum.IntEnum):
    CONVERGED, OUT_OF_STEPS, STALLED, DIVERGED, ON_A_BOUND, FAILED = range(6)


def at_optimum(status: Any) -> Any:
    return (status == Status.CONVERGED.value) | (status == Status.ON_A_BOUND.value)


class Found(NamedTuple):
    """Where a search stands. It goes on while its status is `OUT_OF_STEPS`."""

    x: Vector
    loss: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    on_bound: Bool[Array, " size"]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]

    @classmethod
    def at(cls, x: Vector, length: int) -> "Found":
        xp = library_for(x)
        nan, zero = xp.full((), np.nan, x.dtype), xp.zeros((), jnp.result_type(int))
        status, none = zero + Status.OUT_OF_STEPS.value, xp.zeros(x.shape, bool)
        return cls(x, nan, nan, status, none, zero, xp.full(length, nan))

    def stepped(self, loss: Array, status: Any) -> "Found":
        xp = library_for(self.steps, loss, status)
        return self._replace(
            status=xp.asarray(status, self.steps.dtype),
            steps=self.steps + 1,
            history=xp.where(
                xp.arange(len(self.history)) == self.steps, loss, self.history
            ),
        )


class AbstractSearch(eqx.Module):
    """A way downhill. Each turn runs the model once.

    Attributes:
        problem: what is minimised.
        length: of the history.
        most: the most turns to take.
    """

    problem: Problem
    length: int = eqx.field(static=True)
    most: Int[Array, ""]

    @abc.abstractmethod
    def memory(self, x: Vector) -> Any:
        """What the search keeps between turns, at its start."""

    @abc.abstractmethod
    def turn(self, found: Found, memory: Any) -> tuple[Found, Any]: ...

    def run(self, x: Vector, bar: Any) -> tuple[Found, Any]:
        """Search from `x` to the end, and move the tqdm `bar` on with each turn."""
        carry, turns, until = _begin(self, x), 16, 0
        while not is_traced(going := _anyone_going(self, carry[0])) and going:
            began, until = time.monotonic(), until + turns
            carry = wait_for(_advance(self, carry, np.asarray(until)))
            if not is_traced(carry[0].loss):
                bar.set_postfix(loss=float(carry[0].loss), refresh=False)
            bar.update(turns)
            quick = time.monotonic() - began < _STRETCH_SECONDS
            turns = min(8 * turns, 1024) if quick else max(turns // 4, 1)
        return _advance(self, carry, self.most) if is_traced(going) else carry


def for_each(fn: Callable[..., Any], *rows: Any, problem: Problem) -> Any:
    """`vmap(fn)`, for searches of this problem. Where nothing is traced and a batch gains
    nothing, it is a loop, which needs no compilation of its own."""
    count = len(rows[0])
    if count > 1 and (not runs_now((problem, rows)) or count <= problem.width):
        return jax.vmap(fn)(*rows)
    results = [fn(*row) for row in zip(*rows, strict=True)]
    stack = library_for(results).stack
    return jax.tree.map(lambda *xs: stack(xs), *results)


def where(condition: Array, a: Any, b: Any) -> Any:
    if not is_traced(condition):
        return a if condition else b
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _anyone_going(search: AbstractSearch, found: Found) -> Any:
    """It is known under `vmap` too, and is traced only under `jit`."""
    if is_traced(args := (found.steps, search.most, found.status)):
        return wait_for(highest_in_batch(_going(*args), None)[0])
    return _going.fn(*map(np.asarray, args))


@compiled_small
def _going(steps: Any, most: Any, status: Any) -> Any:
    return (steps < most) & (status == Status.OUT_OF_STEPS.value)


@compiled_small
def _begin(search: AbstractSearch, x: Vector) -> tuple[Found, Any]:
    # Weak types would change in the loop, and compile it a second time.
    memory = jax.tree.map(
        lambda y: jnp.asarray(y, jnp.result_type(y)), search.memory(x)
    )
    carry = Found.at(x, search.length), memory
    # So would a part that `vmap` batches only later. This ties all to every input.
    inputs = jax.tree.leaves(eqx.filter((search, x), eqx.is_array))
    numbers = [y for y in inputs if not is_key(y)]
    return where(jnp.stack([(y == 0).any() for y in numbers]).any(), carry, carry)


@compiled
def _advance(search: AbstractSearch, carry: tuple[Found, Any], until: Array) -> Any:
    return lax.while_loop(
        lambda c: _going.fn(c[0].steps, jnp.minimum(until, search.most), c[0].status),
        lambda c: search.turn(*c),
        carry,
    )
