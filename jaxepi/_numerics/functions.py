"""Turning the functions in a model or population into programs with arrays for leaves."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxepi._numerics.labels import read_labelled
from jaxepi._numerics.programs import Program
from jaxepi._numerics.rate_functions import AbstractFunction

T = TypeVar("T")


class Force(eqx.Module):
    """A user's function of the infectious and the size of each site."""

    fn: Callable[[jax.Array, jax.Array], Any]


def with_programs(tree: T, states: tuple[str, ...], sites: Any) -> T:
    """The tree with each Python function as it is now. Call it before `compiled`.

    A module of arrays is a value already, and is not traced again at each call.
    """
    if not any(map(_is_function, jax.tree.leaves(tree, is_leaf=_is_function))):
        return tree
    return _converted(tree, states, sites, _holds_code)


def with_array_leaves(tree: T, states: tuple[str, ...], sites: Any) -> T:
    """The tree with arrays for leaves, among them all that its functions close over.

    Custom derivative and batching rules see only their arguments, so a traced
    parameter inside a function has to become one.
    """
    return jax.tree.map(jnp.asarray, _converted(tree, states, sites, lambda _: True))


def _converted(
    tree: T, states: tuple[str, ...], sites: Any, chosen: Callable[[Any], bool]
) -> T:
    def convert(node: Any) -> Any:
        if not _is_function(node) or isinstance(node.fn, Program):
            return node
        if not chosen(node.fn):
            return node

        def fn(*args: Any) -> jax.Array:
            return sites.aligned(
                read_labelled(node.fn(*args), "The value of a rate function")
            )

        t = jax.ShapeDtypeStruct((), jnp.result_type(float))
        if isinstance(node, Force):
            args = (jax.ShapeDtypeStruct(sites.shape, t.dtype),) * 2
        else:
            args = (t, dict.fromkeys(states, t))[: 1 + node._responds]
        return eqx.tree_at(lambda n: n.fn, node, Program(fn, *args))

    return jax.tree.map(convert, tree, is_leaf=_is_function)


def _is_function(node: Any) -> bool:
    return isinstance(node, AbstractFunction | Force)


def _holds_code(fn: Any) -> bool:
    """Whether any part of `fn` is a Python function, which may close over anything."""
    if isinstance(fn, eqx.Module):
        return any(map(_holds_code, vars(fn).values()))
    parts = jax.tree.leaves(fn, is_leaf=callable)
    return callable(fn) or any(_holds_code(x) for x in parts if x is not fn)
