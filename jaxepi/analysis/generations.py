"""The largest root of the next-generation matrix, F V^-1, from linear maps of the cases."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import bicgstab
from jax.tree_util import Partial
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.linalg import dominant_inverse
from jaxepi._numerics.spectral import DENSE_UP_TO, Map, spectral_radius


def largest_root(
    zero: Array, progress: Map, infect: Map, carry: Map | None = None
) -> tuple[Array, Faults]:
    """F is `infect`. -V is `progress`, which acts within each site, plus `carry`, which
    is all else that leads to no new case: travel, and shedding."""
    if carry and zero.size <= DENSE_UP_TO:  # All the sites as one.
        flat = [Partial(_flat, f, zero) for f in (progress, infect, carry)]
        zero, (progress, infect, carry) = zero.ravel(), flat
    stages = len(zero)
    eye = jnp.eye(stages)
    units = zero + eye.reshape(stages, stages, *(1,) * (zero.ndim - 1))

    def matrix(f: Map) -> Array:
        return jnp.moveaxis(jax.vmap(f, out_axes=1)(units), (0, 1), (-2, -1))

    v = -matrix(progress)
    traps = _traps(v)
    # Traps get a leak. If they matter, the result follows the time spent in them.
    stay = dominant_inverse(v + eye * traps[..., None])

    def radius(longer: Array) -> tuple[Array, Faults, Array]:
        spent: Any = Partial(
            _within_sites, stay * jnp.where(traps, longer, 1)[..., None]
        )
        endless = jnp.array(False)
        if carry:
            spent, endless = _with_carrying(spent, carry, zero)
        return *spectral_radius(Partial(_composed, infect, spent), zero.shape), endless

    (slow, value), faults, endless = jax.vmap(radius)(jnp.array([1e9, 1.0]))
    if carry and zero.ndim > 1:
        message = (
            "Cases that travel or shed do not all end, so R0 is not the <value> found. "
            "Give each infected state a way out."
        )
        faults = merge(faults, require(~endless[1], value, message))
    return jnp.where((slow > value * (1 + 1e-3)) | endless[1], jnp.inf, value), faults


def _traps(v: Array) -> Array:
    """A stage is a trap if all paths from it lead back to it, and none out of infection."""
    stages = v.shape[-1]
    leaks = v.sum(-2) > 1e-6 * jnp.diagonal(v, axis1=-2, axis2=-1)
    paths = (v < 0) | jnp.eye(stages, dtype=bool)
    paths = lax.fori_loop(0, stages.bit_length(), lambda _, x: (1.0 * x) @ x > 0, paths)
    return (~paths | (paths.mT & ~leaks[..., :, None])).all(-2)


def _with_carrying(spent: Map, carry: Map, zero: Array) -> tuple[Map, Array]:
    """V^-1; and whether what is carried never dies out, so that there is none."""
    onward = Partial(_composed, spent, carry)
    if zero.ndim == 1:
        matrix = jax.vmap(onward, out_axes=1)(jnp.eye(len(zero)))
        rounds = Partial(jnp.matmul, dominant_inverse(jnp.eye(len(zero)) - matrix))
    else:
        rounds = Partial(_all_rounds, onward)
    # The sum of all rounds is at least the first, unless it diverges.
    total = lax.stop_gradient(rounds(zero + 1))
    error = abs(total - lax.stop_gradient(onward(total)) - 1).max()
    sound = (total.min() > 0.9) & (total.max() < 0.03 / epsilon()) & (error < 0.1)
    return Partial(_composed, rounds, spent), ~sound


def _all_rounds(onward: Map, x: Array) -> Array:
    def solve(linear: Map, y: Array) -> Array:
        return bicgstab(linear, y, tol=4 * epsilon(), maxiter=500)[0]

    return lax.custom_linear_solve(lambda y: y - onward(y), x, solve, solve)


def _flat(f: Map, like: Array, x: Array) -> Array:
    return f(x.reshape(like.shape)).ravel()


def _within_sites(matrices: Array, x: Array) -> Array:
    return jnp.einsum("...ab,b...->a...", matrices, x)


def _composed(outer: Map, inner: Map, x: Array) -> Array:
    return outer(inner(x))
