"""The largest eigenvalue of a linear map with no negative entries."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import divide, epsilon

_DENSE_UP_TO = 600
_MOST_ITERATIONS = 20_000


def spectral_radius(
    apply: Callable[[Array], Array], shape: tuple[int, ...]
) -> tuple[Array, Faults]:
    """The Perron root of `apply`, a map on arrays of `shape`. It has a first derivative."""
    size = math.prod(shape)

    def forward(x: Array) -> Array:
        return apply(x.reshape(shape)).ravel()

    if size <= _DENSE_UP_TO:
        matrix = lax.stop_gradient(jax.vmap(forward, out_axes=1)(jnp.eye(size)))
        root, right = _dense(matrix)
        (_, left), faults = _dense(matrix.T), merge()
    else:
        transposed = jax.linear_transpose(forward, jnp.ones(size))
        root, right, error = _iterate(forward, size)
        _, left, _ = _iterate(lambda x: transposed(x)[0], size)
        message = (
            "The largest eigenvalue is still off by <value> of itself after "
            f"{_MOST_ITERATIONS} iterations. Take the graph's strongly connected parts "
            "one by one."
        )
        faults = require(error < 1e-3, error, message)
    # First-order perturbation theory gives the gradient.
    estimate = divide(left @ forward(right), left @ right)
    return root + (estimate - lax.stop_gradient(estimate)), faults


def _dense(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eig(jnp.nan_to_num(matrix))
    i = values.real.argmax()
    return jnp.maximum(values.real[i], 0), jnp.abs(vectors[:, i])


def _iterate(apply: Callable[[Array], Array], size: int) -> tuple[Array, Array, Array]:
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
