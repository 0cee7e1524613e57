"""Choosing how derivatives are taken, and refusing those that would be wrong."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.batching import batched_like
from jaxepi._numerics.sealed import sealed
from jaxepi._numerics.settings import derivative_mode, derivatives, usual_settings

T = TypeVar("T")

FEW_INPUTS = 16


def both_ways(
    fn: Callable[[PyTree], T],
    args: PyTree,
    value: Callable[[PyTree], T] | None = None,
    few: int = FEW_INPUTS,
) -> T:
    """`fn(args)`, traced anew for its derivatives, which `derivative_mode` then tells it.

    Unless that mode is "any", `fn` may use `while_loop`, which has no reverse mode. That
    form also serves for a gradient in `few` inputs: its whole Jacobian is taken forward,
    and a product with a matrix can be reversed. `value(args)` is a faster way to the same
    result, for when no derivative is taken.
    """
    if derivative_mode() is not None:  # An outer call has chosen already.
        return fn(args)

    @eqx.filter_custom_jvp
    def call(args: PyTree) -> T:
        with derivatives("none"):
            return batched_like((value or fn)(args), args)

    @call.def_jvp
    @usual_settings
    def _(primals: PyTree, tangents: PyTree) -> tuple[T, PyTree]:
        varied, fixed = moving(primals[0], tangents[0])
        x, unravel = ravel_pytree(varied)
        dx, _ = ravel_pytree(tangents[0])

        def push(x: Array, fixed: PyTree, dx: Array) -> PyTree:
            def floats(x: Array) -> tuple[PyTree, PyTree]:
                out = fn(eqx.combine(unravel(x), fixed))
                return eqx.partition(out, eqx.is_inexact_array)

            return jax.jvp(floats, (x,), (dx,), has_aux=True)

        def jacobian(at: PyTree) -> PyTree:
            each = jax.vmap(
                lambda dx: push(at[0], at[1], dx), out_axes=(None, -1, None)
            )
            with derivatives("any" if derivative_mode() == "any" else "forward"):
                return each(jnp.eye(x.size, dtype=x.dtype))

        if 0 < x.size <= few:
            # A second derivative makes the same choice again.
            out, columns, rest = sealed(
                both_ways, jacobian, (x, fixed), None, few // x.size
            )
            tangent = jax.tree.map(lambda j: (j * dx).sum(-1), columns)
        else:
            with derivatives("any"):
                out, tangent, rest = push(x, fixed, dx)
        return batched_like(eqx.combine(out, rest), primals), tangent

    return call(args)


def derivative_order(tree: PyTree) -> Float[Array, ""]:
    """How many derivatives are being taken in any of the floats, for a check to ask.

    The answer is a constant by the time that XLA sees it, so it costs nothing.
    """
    floats = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return _order(floats) if is_traced(floats) else np.zeros(())  # pyright: ignore


@eqx.filter_custom_jvp
def _order(floats: list[Array]) -> Array:
    return jnp.zeros(())


@_order.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, None]:
    return sealed(_order, *primals) + bool(jax.tree.leaves(tangents)), None


def isolate_failure(
    fn: Callable[[PyTree], T],
    args: PyTree,
    failed: Callable[[T], Array],
    linearises: bool,
) -> T:
    """`fn(args)`, with no derivative where it has `failed`.

    A failed run's derivatives are NaN, and zero times NaN would spoil the gradient of a
    parameter that it shares with others. So it is cut off at its inputs. Unless `fn`
    `linearises` under `vmap`, which a `custom_vjp` does not, it is run twice for that.
    """
    if not linearises:
        floats, rest = eqx.partition(args, eqx.is_inexact_array)
        cut = failed(fn(eqx.combine(lax.stop_gradient(floats), rest)))
        return fn(eqx.combine(_cut_where(floats, cut=cut), rest))

    @eqx.filter_custom_jvp
    def call(args: PyTree) -> T:
        return batched_like(fn(args), args)

    @call.def_jvp
    @usual_settings
    def _(primals: Any, tangents: Any) -> Any:
        varied, fixed = moving(primals[0], tangents[0])

        def floats(varied: PyTree) -> tuple[PyTree, PyTree]:
            return eqx.partition(fn(eqx.combine(varied, fixed)), eqx.is_inexact_array)

        out, push, rest = jax.linearize(floats, varied, has_aux=True)
        out = batched_like(eqx.combine(out, rest), primals)
        cut = failed(out)
        return out, push(jax.tree.map(lambda x: jnp.where(cut, 0, x), tangents[0]))

    return call(args)


@eqx.filter_custom_jvp
def _cut_where(floats: PyTree, *, cut: Array) -> PyTree:
    return floats


@_cut_where.def_jvp
def _(primals: PyTree, tangents: PyTree, *, cut: Array) -> tuple[PyTree, PyTree]:
    return primals[0], jax.tree.map(lambda x: jnp.where(cut, 0, x), tangents[0])


def moving(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """The leaves that have a tangent, and the others."""
    varied = jax.tree.map(lambda _, t: t is not None, primals, tangents)
    return eqx.partition(primals, varied)


def refuse_gradient(tree: T, message: str) -> T:
    """`tree`, but differentiating through it raises an error instead of giving zero."""

    @eqx.filter_custom_jvp
    def identity(tree: T) -> T:
        return tree

    @identity.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(identity(floats), rest) if is_traced(floats) else tree
