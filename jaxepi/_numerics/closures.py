"""Bringing to light what the functions in a model or population refer to."""

from collections.abc import Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.fingerprint import fingerprint
from jaxepi._numerics.schedules import PlainFunction, Responsive, Timed

T = TypeVar("T")


def fingerprints(tree: Any, states: tuple[str, ...]) -> tuple[Hashable, ...]:
    """What the tree's plain functions compute now, as a key for the `jit` cache."""
    return tuple(
        fingerprint(node.fn, *_arguments(node, states))
        for node in jax.tree.leaves(tree, is_leaf=_holds_function)
        if _holds_function(node) and isinstance(node.fn, PlainFunction)
    )


def explicit(tree: T, states: tuple[str, ...]) -> T:
    """The tree with arrays for leaves, among them all that its functions close over.

    Custom derivative and batching rules see only their arguments, so a traced
    parameter inside `lambda t: ...` has to become one.
    """

    def convert(node: Any) -> Any:
        if not _holds_function(node):
            return jnp.asarray(node)

        def fn(*args: Any) -> jax.Array:
            return as_float(node.fn(*args), "The value of a rate function")

        closed = eqx.filter_closure_convert(fn, *_arguments(node, states))
        return eqx.tree_at(lambda n: n.fn, node, Sealed(closed))

    return jax.tree.map(convert, tree, is_leaf=_holds_function)


def reads_time(node: Timed | Responsive, states: tuple[str, ...]) -> bool:
    """Whether the function does anything with its first argument."""
    jaxpr = jax.make_jaxpr(lambda *args: node.fn(*args))(
        *_arguments(node, states)
    ).jaxpr
    used = [*jaxpr.outvars, *(v for eqn in jaxpr.eqns for v in eqn.invars)]
    return any(v is jaxpr.invars[0] for v in used)


class Sealed(eqx.Module):
    """Any pytree, with its arrays as leaves and everything else as structure."""

    arrays: list[Any]
    rest: Any = eqx.field(static=True)

    def __init__(self, tree: Any):
        leaves, structure = jax.tree.flatten(tree)
        self.arrays = [jnp.asarray(x) if eqx.is_array(x) else None for x in leaves]
        self.rest = structure, tuple(None if eqx.is_array(x) else x for x in leaves)

    def open(self) -> Any:
        structure, others = self.rest
        pairs = zip(self.arrays, others, strict=True)
        return jax.tree.unflatten(structure, [b if a is None else a for a, b in pairs])

    def __call__(self, *args: Any) -> Any:
        return self.open()(*args)


def _holds_function(node: Any) -> bool:
    return isinstance(node, Timed | Responsive)


def _arguments(node: Timed | Responsive, states: tuple[str, ...]) -> tuple[Any, ...]:
    number = jnp.zeros(())
    if isinstance(node, Timed):
        return (number,)
    return number, dict.fromkeys(states, number)
