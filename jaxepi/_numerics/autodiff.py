"""Making adaptive loops differentiable both ways, and random ones not at all."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from jaxepi._numerics.batching import anywhere
from jaxepi._numerics.settings import reversing, searching, usual_settings

T = TypeVar("T")

_FEW_INPUTS = 16
_BRANCHING = 16


def both_ways(
    fn: Callable[[PyTree, bool], T],
    args: PyTree,
    value: Callable[[PyTree], T] | None = None,
) -> T:
    """`fn(args, reversible)`, differentiable in forward and in reverse mode.

    With `reversible=False`, `fn` may use `while_loop`, which is fast but has no reverse
    mode. That form also serves for gradients in few inputs: its whole Jacobian is
    taken forward, and a product with a matrix can be reversed. `value(args)` is a faster
    way to the same result, for when no derivative is taken.
    """
    if searching.value == "forward":
        return fn(args, False)
    if reversing.value is not None:  # An outer call has chosen already.
        return fn(args, reversing.value)

    @eqx.filter_custom_jvp
    def call(args: PyTree) -> T:
        return fn(args, False) if value is None else value(args)

    @call.def_jvp
    @usual_settings
    def _(primals: Any, tangents: Any) -> Any:
        varied, fixed = moving(primals[0], tangents[0])
        x, unravel = ravel_pytree(varied)
        dx, _ = ravel_pytree(tangents[0])
        few = x.size <= _FEW_INPUTS

        def floats(x: Array) -> tuple[PyTree, PyTree]:
            with reversing(not few):
                out = fn(eqx.combine(unravel(x), fixed), not few)
            return eqx.partition(out, eqx.is_inexact_array)

        def push(dx: Array) -> Any:
            return jax.jvp(floats, (x,), (dx,), has_aux=True)

        if few:
            out, columns, rest = jax.vmap(push, out_axes=(None, -1, None))(
                jnp.eye(x.size, dtype=x.dtype)
            )
            tangent = jax.tree.map(lambda j: (j * dx).sum(-1), columns)
        else:
            out, tangent, rest = push(dx)
        return eqx.combine(out, rest), tangent

    return call(args)


def isolate_failure(
    fn: Callable[[PyTree], T], args: PyTree, failed: Callable[[T], Any]
) -> T:
    """`fn(args)`, with no derivative where it has `failed`.

    A failed run's derivatives are NaN, and zero times NaN would spoil the gradient of a
    parameter that it shares with others. So it is cut off at its inputs.
    """

    @eqx.filter_custom_jvp
    def call(args: PyTree) -> T:
        return fn(args)

    @call.def_jvp
    @usual_settings
    def _(primals: Any, tangents: Any) -> Any:
        varied, fixed = moving(primals[0], tangents[0])

        def floats(varied: PyTree) -> tuple[PyTree, PyTree]:
            return eqx.partition(fn(eqx.combine(varied, fixed)), eqx.is_inexact_array)

        out, push, rest = jax.linearize(floats, varied, has_aux=True)
        out = eqx.combine(out, rest)
        cut = failed(out)
        return out, push(jax.tree.map(lambda x: jnp.where(cut, 0, x), tangents[0]))

    return call(args)


def moving(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """The leaves that have a tangent, and the others."""
    varied = jax.tree.map(lambda _, t: t is not None, primals, tangents)
    return eqx.partition(primals, varied)


def repeat(
    going: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], carry: T, most: int
) -> T:
    """A `while_loop` of at least `most` turns if need be, differentiable both ways.

    Nested scans skip what is left over, and reverse mode keeps O(log most) carries.
    """

    def span(carry: T, length: int) -> T:
        if length == 1:
            return lax.cond(going(carry), body, lambda c: c, carry)
        part = 1
        while part * _BRANCHING < length:
            part *= _BRANCHING

        @jax.checkpoint
        def piece(carry: T, _: None) -> tuple[T, None]:
            anyone = anywhere(going(carry))  # Keeps a real branch.
            return lax.cond(anyone, lambda c: span(c, part), lambda c: c, carry), None

        return lax.scan(piece, carry, length=-(-length // part))[0]

    return span(carry, most)


def refuse_gradient(tree: T, message: str) -> T:
    """`tree`, but differentiating through it raises an error instead of giving zero."""

    @eqx.filter_custom_jvp
    def identity(tree: T) -> T:
        return tree

    @identity.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(identity(floats), rest)
