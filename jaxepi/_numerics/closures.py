"""Turning the functions in a model or population into programs with arrays for leaves."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.programs import Program
from jaxepi._numerics.schedules import Responsive, Timed

T = TypeVar("T")


def with_programs(tree: T, states: tuple[str, ...]) -> T:
    """The tree with each Python function as it is now. Call it before `compiled`.

    A module of arrays is a value already, and is not traced again at each call.
    """

    def convert(node: Any) -> Any:
        if not _holds_function(node) or not _holds_code(node.fn):
            return node
        return _as_program(node, states)

    if not any(map(_holds_function, jax.tree.leaves(tree, is_leaf=_holds_function))):
        return tree
    return jax.tree.map(convert, tree, is_leaf=_holds_function)


def explicit(tree: T, states: tuple[str, ...]) -> T:
    """The tree with arrays for leaves, among them all that its functions close over.

    Custom derivative and batching rules see only their arguments, so a traced
    parameter inside a function has to become one.
    """
    tree = jax.tree.map(
        lambda node: _as_program(node, states) if _holds_function(node) else node,
        tree,
        is_leaf=_holds_function,
    )
    return jax.tree.map(jnp.asarray, tree)


def reads_time(node: Timed | Responsive, states: tuple[str, ...]) -> bool:
    """Whether the function does anything with its first argument."""
    jaxpr = jax.make_jaxpr(lambda *args: node.fn(*args))(
        *_arguments(node, states)
    ).jaxpr
    used = [*jaxpr.outvars, *(v for eqn in jaxpr.eqns for v in eqn.invars)]
    return any(v is jaxpr.invars[0] for v in used)


def _as_program(node: Timed | Responsive, states: tuple[str, ...]) -> Any:
    if isinstance(node.fn, Program):
        return node

    def fn(*args: Any) -> jax.Array:
        return as_float(node.fn(*args), "The value of a rate function")

    return eqx.tree_at(lambda n: n.fn, node, Program(fn, *_arguments(node, states)))


def _holds_function(node: Any) -> bool:
    return isinstance(node, Timed | Responsive)


def _holds_code(fn: Any) -> bool:
    """Whether any part of `fn` is a Python function, which may close over anything."""
    if isinstance(fn, eqx.Module):
        return any(map(_holds_code, vars(fn).values()))
    parts = jax.tree.leaves(fn, is_leaf=callable)
    return callable(fn) or any(_holds_code(x) for x in parts if x is not fn)


def _arguments(node: Timed | Responsive, states: tuple[str, ...]) -> tuple[Any, ...]:
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    if isinstance(node, Timed):
        return (number,)
    return number, dict.fromkeys(states, number)


class Sealed:
    """A name that fits pickled by jaxepi 0.1.0 refer to."""
