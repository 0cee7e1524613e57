"""The largest eigenvalue of a linear map with no negative entries."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from jaxepi._numerics import linalg
from jaxepi._numerics.faults import Faults, require
from jaxepi._numerics.guards import divide, epsilon
from jaxepi._numerics.sealed import sealed
from jaxepi._numerics.settings import usual_settings

Map = Callable[[Array], Array]

DENSE_UP_TO = 600
_MOST_ITERATIONS = 20_000


def spectral_radius(apply: Map, shape: tuple[int, ...]) -> tuple[Array, Faults]:
    """The Perron root of a map on arrays of `shape`, with derivatives of any order.

    `apply` is a pytree, such as a `Partial`, whose leaves are all that it depends on.
    """
    root, error = _root(apply, shape)
    message = (
        "The largest eigenvalue is still off by <value> of itself after "
        f"{_MOST_ITERATIONS} iterations. Take the graph's strongly connected parts "
        "one by one."
    )
    return root, require(error < 1e-3, error, message)


@eqx.filter_custom_jvp
def _root(apply: Map, shape: tuple[int, ...]) -> tuple[Array, Array]:
    root, _, error = _eigenpair(_flat(apply, shape), math.prod(shape))
    return root, error


@_root.def_jvp
@usual_settings
def _(primals: Any, tangents: Any) -> Any:
    """First-order perturbation theory. The eigenvectors carry the higher orders."""
    apply, shape = primals
    forward, size = _flat(apply, shape), math.prod(shape)
    transposed = jax.linear_transpose(forward, jnp.ones(size))
    right, left = _vector(forward, size), _vector(lambda x: transposed(x)[0], size)
    _, change = eqx.filter_jvp(lambda f: _flat(f, shape)(right), (apply,), tangents[:1])
    change = jnp.zeros(size) if change is None else change
    slope = divide(left @ change, left @ right)
    return sealed(_root, apply, shape), (slope, jnp.zeros(()))


def _flat(apply: Map, shape: tuple[int, ...]) -> Map:
    return lambda x: apply(x.reshape(shape)).ravel()


def _vector(apply: Map, size: int) -> Array:
    """The eigenvector as the root of an equation, which gives its derivatives."""
    vector = lax.stop_gradient(_eigenpair(apply, size)[1])
    vector = divide(vector, jnp.linalg.norm(vector))

    def residual(x: Array) -> Array:
        y = apply(x)
        return divide(y, vector @ y) - x

    def solve(linear: Map, y: Array) -> Array:
        if size > DENSE_UP_TO:
            return gmres(linear, y, tol=30 * epsilon(), restart=50, maxiter=200)[0]
        return linalg.solve(jax.vmap(linear, out_axes=1)(jnp.eye(size)), y)

    return lax.custom_root(residual, vector, lambda _, x: x, solve)


def _eigenpair(apply: Map, size: int) -> tuple[Array, Array, Array]:
    """The root, its vector, and the relative error that is left."""
    if size > DENSE_UP_TO:
        return _iterate(apply, size)
    matrix = lax.stop_gradient(jax.vmap(apply, out_axes=1)(jnp.eye(size)))
    return *_dense(matrix), jnp.zeros(())


def _dense(matrix: Array) -> tuple[Array, Array]:
    values, vectors = linalg.one_at_a_time(jnp.linalg.eig)(jnp.nan_to_num(matrix))
    i = values.real.argmax()
    return jnp.maximum(values.real[i], 0), jnp.abs(vectors[:, i])


def _iterate(apply: Map, size: int) -> tuple[Array, Array, Array]:
    """Power iteration, damped so that it also settles on a bipartite graph."""

    def turn(carry: Any) -> Any:
        _, x, _, count = carry
        y = lax.stop_gradient(apply(x))
        root = (x * y).sum() / (x * x).sum()
        error = divide(jnp.linalg.norm(y - root * x), root * jnp.linalg.norm(x))
        x = y + 0.25 * root * x
        return root, divide(x, x.max()) + (root == 0), error, count + 1

    start = (jnp.zeros(()), jnp.ones(size), jnp.array(jnp.inf), 0)
    tolerance = max(30 * epsilon(), 1e-9)
    return lax.while_loop(
        lambda c: (c[2] > tolerance) & (c[3] < _MOST_ITERATIONS), turn, start
    )[:3]
