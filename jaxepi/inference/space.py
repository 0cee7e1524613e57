"""The fitted numbers of a guess and a likelihood, as one unconstrained vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxepi._numerics.arrays import as_float
from jaxepi.inference.constraints import AbstractConstraint, Free, is_constraint

Vector = Float[Array, " size"]


class Space(eqx.Module):
    """A *free* tree has each fitted leaf on its unconstrained scale, and None elsewhere.

    A vector `x` has the same numbers in a row, each in units of its natural size.
    """

    tree: tuple[PyTree, Any]

    def __init__(self, guess: PyTree, likelihood: Any):
        def read(x: Any) -> Any:
            number = eqx.is_array_like(x) and jnp.isdtype(jnp.result_type(x), "numeric")
            return as_float(x, "guess") if number else x

        # In a module, Python numbers and integer arrays are settings, not parameters.
        guess = jax.tree.map(read, guess, is_leaf=lambda x: isinstance(x, eqx.Module))
        self.tree = (guess, likelihood)

    def _map(self, fn: Callable[..., Any], *rest: PyTree, keep: bool = False) -> PyTree:
        """`fn(constraint, *rest)` at each fitted leaf. Others are kept, or become None."""

        def over(i: int) -> PyTree:
            def leaf(x: Any, *others: Any) -> Any:
                if is_constraint(x):
                    return fn(x, *others)
                if i == 0 and eqx.is_inexact_array(x):
                    return fn(Free(x), *others)
                return x if keep else None

            trees = (tree[i] for tree in rest)
            return jax.tree.map(leaf, self.tree[i], *trees, is_leaf=is_constraint)

        return over(0), over(1)

    def start(self) -> PyTree:
        return self._map(lambda c: c._free())

    def at(self, free: PyTree) -> tuple[PyTree, Any]:
        """The parameters and the likelihood."""
        params, likelihood = self._map(lambda c, y: c._bound(y), free, keep=True)
        return params, likelihood(params) if callable(likelihood) else likelihood

    def each(self, fn: Callable[[AbstractConstraint], Any]) -> Vector:
        """A number for each entry of a vector, from its constraint."""
        parts = self._map(
            lambda c: jnp.broadcast_to(fn(c), c.value.shape).astype(float)
        )
        return ravel_pytree(parts)[0]

    def vector(self, free: PyTree) -> Vector:
        return ravel_pytree(free)[0] / self.each(lambda c: c._scale())

    def free(self, x: Vector) -> PyTree:
        return ravel_pytree(self.start())[1](x * self.each(lambda c: c._scale()))

    def values(self, x: Vector) -> Vector:
        """The parameters in a row, within their ranges."""
        return ravel_pytree(self._map(lambda c, y: c._bound(y), self.free(x)))[0]

    def from_values(self, values: Vector) -> Vector:
        tree = ravel_pytree(self.start())[1](values)
        return self.vector(self._map(lambda c, y: c._unbound(y), tree))

    def outward(self, x: Vector) -> Vector:
        """-1 or 1 for an entry that has gone far towards an end of its range, else 0."""
        return ravel_pytree(self._map(lambda c, y: c._outward(y), self.free(x)))[0]

    def shapes(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """The name and shape of each fitted leaf, in order."""
        shapes: dict[str, tuple[int, ...]] = {}
        for tree in self._map(lambda c: c.value):
            for path, x in jax.tree.leaves_with_path(tree):
                name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
                shapes[f"likelihood.{name}" if name in shapes else name] = x.shape
        return tuple(shapes.items())


def entry_names(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> list[str]:
    """A name such as "gamma" or "beta[3]" for each entry of a vector."""
    return [
        f"{name}{list(index) if shape else ''}"
        for name, shape in shapes
        for index in np.ndindex(shape)
    ]
