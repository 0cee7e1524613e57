"""A `while_loop` with derivatives of any order, in forward and in reverse mode.

Reverse mode needs the carry of each turn, last first, and the number of turns is not known
in advance. So the loop only counts them. The way back then runs them again, and keeps a few
carries on a stack, at the places that Griewank gives in "Achieving logarithmic growth of
temporal and spatial complexity in reverse automatic differentiation". That is a loop of the
same kind, so it has derivatives too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree
from scipy.special import comb

from jaxepi._numerics.batching import anywhere, batched_like, highest_in_batch
from jaxepi._numerics.linear import linear_map
from jaxepi._numerics.sealed import sealed
from jaxepi._numerics.settings import derivative_mode, usual_settings

T = TypeVar("T")
Arrays: TypeAlias = list[Array]
Some: TypeAlias = list[Array | None]  # None for a leaf that has no derivative.

# With so many carries, 17 turns are run again once, 153 twice, and a million nine times.
_STACK = 16
# The most turns that s carries reverse, if none is run again more than r times.
_REACH = comb(np.arange(_STACK + 2)[:, None] + np.arange(32), np.arange(32))


def repeat(
    going: Callable[[T], Bool[Array, ""]],
    body: Callable[[T], T],
    carry: T,
    retrace: Callable[[T, T], T] | None = None,
) -> T:
    """`lax.while_loop`, differentiable both ways.

    Args:
        retrace: `retrace(before, after)` makes the turn again, knowing how it ended. Its
            derivative in `before` then stands for the body's. An adaptive solver so takes
            the step that it accepted, and skips the search for it.
    """
    if derivative_mode() in ("none", "forward"):
        return lax.while_loop(going, body, carry)
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, carry))

    def traced(fn: Callable[..., PyTree], count: int) -> tuple[PyTree, Arrays]:
        def flat(*carries: Arrays) -> Arrays:
            return jax.tree.leaves(fn(*map(structure.unflatten, carries)))

        program = jax.make_jaxpr(flat)(*[leaves] * count)
        return program.jaxpr, [*program.consts]

    # A loop's carry has no weak types, or the body would be traced for others later.
    leaves = [
        lax.convert_element_type(x, x.dtype) if _is_weak(x) else x for x in leaves
    ]
    parts = [
        traced(going, 1),
        traced(body, 1),
        *([traced(retrace, 2)] if retrace else ()),
    ]
    programs, consts = zip(*parts, strict=True)
    return structure.unflatten(_run(_Loop(programs), [*consts], leaves)[1])


class _Loop:
    """The functions as programs. `consts` has a list for each, of what it closed over."""

    def __init__(self, programs: Sequence[PyTree]):
        self.programs = programs

    def going(self, consts: list[Arrays], carry: Arrays) -> Array:
        return self._call(0, consts, carry)[0]

    def body(self, consts: list[Arrays], carry: Arrays) -> Arrays:
        return self._call(1, consts, carry)

    def turn(self, consts: list[Arrays], carry: Arrays) -> Arrays:
        """The body, with the derivatives of `retraced`."""
        return (
            self.body(consts, carry) if len(consts) == 2 else _turn(self, consts, carry)
        )

    def retraced(self, consts: list[Arrays], before: Arrays, after: Arrays) -> Arrays:
        if len(consts) == 2:
            return self.body(consts, before)
        return self._call(2, consts, [*before, *map(lax.stop_gradient, after)])

    def _call(self, i: int, consts: list[Arrays], args: Arrays) -> Arrays:
        return jax.core.eval_jaxpr(self.programs[i], consts[i], *args)


@eqx.filter_custom_jvp
def _turn(loop: _Loop, consts: list[Arrays], carry: Arrays) -> Arrays:
    return loop.body(consts, carry)


@_turn.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Arrays, Some]:
    after = sealed(_turn, *primals)
    again = functools.partial(primals[0].retraced, after=after)
    return after, eqx.filter_jvp(again, primals[1:], tangents[1:])[1]


@eqx.filter_custom_jvp
def _run(loop: _Loop, consts: list[Arrays], carry: Arrays) -> tuple[Array, Arrays]:
    """The number of turns, and the last carry."""
    turns, last = lax.while_loop(
        lambda x: loop.going(consts, x[1]),
        lambda x: (x[0] + 1, loop.body(consts, x[1])),
        (jnp.int32(0), carry),
    )
    # Their tangents will all be batched. A clock's ticks have none, and stay shared.
    floats, rest = eqx.partition(last, eqx.is_inexact_array)
    return turns, eqx.combine(batched_like(floats, (consts, carry)), rest)


@_run.def_jvp
@usual_settings
def _(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    loop, consts, first = primals
    turns, last = sealed(_run, *primals)
    # Only the last program is differentiated.
    d_consts: PyTree = [[None] * len(x) for x in consts[:-1]] + [tangents[1][-1]]
    d_first = _widened(loop, consts, first, d_consts, tangents[2])
    point, where = jax.tree.flatten((consts, first, last, turns))
    vectors, inputs = jax.tree.flatten((d_consts, d_first))
    like, outputs = jax.tree.flatten(d_first)

    def forward(point: Sequence[Array], vectors: Sequence[Array]) -> Arrays:
        consts, first, *_ = where.unflatten(point)
        return jax.tree.leaves(_pushed(loop, consts, first, *inputs.unflatten(vectors)))

    def transposed(point: Sequence[Array], vectors: Sequence[Array]) -> Arrays:
        varied, _ = inputs.unflatten([True] * inputs.num_leaves)
        args: PyTree = *where.unflatten(point), varied, outputs.unflatten(vectors)
        return jax.tree.leaves(_pulled(loop, *args))

    if not like:
        return (turns, last), (None, d_first)
    d_last = linear_map(forward, transposed, point, vectors, like)
    return (turns, last), (None, outputs.unflatten(d_last))


def _widened(
    loop: _Loop,
    consts: list[Arrays],
    carry: Arrays,
    d_consts: list[Some],
    d_carry: Some,
) -> Some:
    """The carry's tangents, with zeros for the leaves that get one in a later turn."""

    def pushed(consts: list[Arrays], carry: Arrays, *tangents: PyTree) -> Some:
        again = functools.partial(loop.retraced, after=carry)
        return eqx.filter_jvp(again, (consts, carry), tangents)[1]

    while True:
        later = jax.eval_shape(pushed, consts, carry, d_consts, d_carry)
        new = [a is None and b is not None for a, b in zip(d_carry, later, strict=True)]
        if not any(new):
            return d_carry
        each = zip(carry, d_carry, new, strict=True)
        d_carry = [jnp.zeros_like(x) if is_new else d for x, d, is_new in each]


def _pushed(
    loop: _Loop,
    consts: list[Arrays],
    first: Arrays,
    d_consts: list[Some],
    d_first: Some,
) -> Some:
    """Forward mode: the tangents go along with the carry."""

    def body(both: tuple[Arrays, Some]) -> tuple[Arrays, Some]:
        carry, old = both
        carry, new = eqx.filter_jvp(loop.turn, (consts, carry), (d_consts, old))
        zeros = jax.tree.map(jnp.zeros_like, old)
        return carry, eqx.combine(new, zeros)

    return repeat(lambda x: loop.going(consts, x[0]), body, (first, d_first))[1]


class _Stack(NamedTuple):
    """Carries that the way back will need, and after how many turns each was made."""

    top: Int[Array, ""]
    turns: Int[Array, " places"]
    carries: Arrays

    def peek(self) -> tuple[Array, Arrays]:
        read = functools.partial(
            lax.dynamic_index_in_dim, index=self.top, keepdims=False
        )
        return jax.tree.map(read, self[1:])

    def pushed(self, turn: Array, carry: Arrays, keep: Array) -> "_Stack":
        """The carry is written in any case, since a choice would copy the whole stack."""
        put = functools.partial(
            lax.dynamic_update_index_in_dim, index=self.top + 1, axis=0
        )
        return _Stack(self.top + keep, *jax.tree.map(put, self[1:], (turn, carry)))

    def next_place(self, turn: Array, goal: Array) -> Array:
        """The turn to keep next, on the way from this one to the goal."""
        room, length = _STACK + 1 - self.top, jnp.float32(goal - turn + 1)
        reach = lax.dynamic_index_in_dim(np.float32(_REACH), room, keepdims=False)
        again = jnp.sum(reach < length, dtype=jnp.float32)
        stride = jnp.clip(jnp.int32(length * again / (again + room)), 1)
        return jnp.where(room > 1, turn + stride, goal)


def _pulled(
    loop: _Loop,
    consts: list[Arrays],
    first: Arrays,
    last: Arrays,
    turns: Array,
    varied: PyTree,
    d_last: Some,
) -> tuple[list[Some], Some]:
    """Reverse mode: the cotangents of the constants that are `varied`, and of `first`."""
    moving, fixed = eqx.partition(
        consts, jax.tree.map(lambda _, v: bool(v), consts, varied)
    )
    has_tangent = [d is not None for d in d_last]

    def where(condition: Array, a: T, b: T) -> T:
        return jax.tree.map(lambda x, y: lax.select(condition, x, y), a, b)

    def carry_at(goal: Array, stack: _Stack) -> tuple[Array, Arrays, _Stack]:
        """The carry after `goal` turns, or after the last if that comes first."""

        def on_the_way(i: Array, carry: Arrays) -> Array:
            return (i < goal) & anywhere(loop.going(consts, carry))

        def advance(state: PyTree) -> PyTree:
            i, carry, stack, place = state
            carry = where(loop.going(consts, carry), loop.turn(consts, carry), carry)
            due = (i := i + 1) == place
            stack = stack.pushed(i, carry, due & on_the_way(i, carry))
            return i, carry, stack, jnp.where(due, stack.next_place(i, goal), place)

        i, carry = stack.peek()
        state = (
            i,
            carry,
            stack._replace(top=stack.top - (i == goal)),
            stack.next_place(i, goal),
        )
        return repeat(lambda x: on_the_way(*x[:2]), advance, state)[:3]

    def back(state: PyTree) -> PyTree:
        left, stack, after, d_consts, d_after = state
        left, before, stack = carry_at(left - 1, stack)
        floats, others = eqx.partition(before, has_tangent)

        def again(moving: list[Some], floats: Some) -> Some:
            numbers: PyTree = eqx.combine(moving, fixed)
            carry: PyTree = eqx.combine(floats, others)
            return eqx.filter(loop.retraced(numbers, carry, after), has_tangent)

        more, d_before = jax.vjp(again, moving, floats)[1](d_after)
        new = before, jax.tree.map(jnp.add, d_consts, more), d_before
        return left, stack, *where(loop.going(consts, before), new, state[2:])

    # Under `vmap` all go back from the same turn, so they share their places on the stack.
    most = highest_in_batch(turns, None)[0]
    # XLA may round otherwise here, so a long search for steps may take a few turns more.
    most += most // 8 * 2
    places = (jnp.broadcast_to(x, (_STACK + 2, *x.shape)) for x in first)
    stack = _Stack(jnp.int32(0), jnp.zeros(_STACK + 2, jnp.int32), [*places])
    state = most, stack, last, jax.tree.map(jnp.zeros_like, moving), d_last
    return repeat(lambda x: x[0] > 0, back, state)[3:]


def _is_weak(x: Array) -> bool:
    return jax.typeof(x).weak_type
