"""Dense linear algebra that cannot hang under `vmap`.

On a CPU, jaxlib shares a batch of LAPACK calls among XLA's threads, and waits for them on
one of those. If as many batches run at once as there are threads, all wait for ever.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Complex, Float

from jaxepi._numerics.fusion import on_cpu

F = TypeVar("F", bound=Callable)


def one_at_a_time(fn: F) -> F:
    """A function of single matrices, as one that a CPU loops over under `vmap`.

    It has no reverse mode.
    """
    return sequential_vmap(lambda *xs: fn(*xs)) if on_cpu() else fn  # pyright: ignore


def solve(a: Float[Array, "n n"], b: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """`jnp.linalg.solve`, with derivatives of any order."""
    direct, fixed = one_at_a_time(jnp.linalg.solve), lax.stop_gradient(a)
    return lax.custom_linear_solve(
        lambda x: a @ x,
        b,
        lambda _, y: direct(fixed, y),
        lambda _, y: direct(fixed.T, y),
    )


@jax.custom_jvp
def eigenvalues(a: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """`jnp.linalg.eigvals`."""
    return one_at_a_time(jnp.linalg.eigvals)(a)


@eigenvalues.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, right = one_at_a_time(jnp.linalg.eig)(*primals)
    left = one_at_a_time(jnp.linalg.inv)(right)
    return values, ((left @ tangents[0]) * right.T).sum(1)


@jax.custom_jvp
def dominant_inverse(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse of M-matrices, for which Gauss-Jordan elimination needs no pivoting.

    There may be one for each of a million sites, which is too many for a loop of calls.
    """
    if a.shape[-1] > 32:  # Then a call is worth its cost.
        return jnp.vectorize(one_at_a_time(jnp.linalg.inv), signature="(n,n)->(n,n)")(a)

    def eliminate(k: Array, a: Array) -> Array:
        here = jnp.arange(a.shape[-1]) == k
        row, column = a[..., k, :], a[..., :, k, None]
        row = (jnp.where(here, 1, row) / row[..., k, None])[..., None, :]
        return jnp.where(here[:, None], row, jnp.where(here, 0, a) - column * row)

    return lax.fori_loop(0, a.shape[-1], eliminate, a)


@dominant_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = dominant_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
