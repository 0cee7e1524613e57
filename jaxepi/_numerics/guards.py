"""Arithmetic whose value and gradient stay finite and right at the edges."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

# Stands for a chance of zero under a logarithm. Its square is still a float32.
_NEGLIGIBLE = 1e-18


def divide(a: ArrayLike, b: ArrayLike) -> Array:
    """a / b, and 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def non_negative(x: Array) -> Array:
    """Lift rounding error below zero. `jnp.maximum` alone would cut the gradient."""
    return with_value(x, jnp.maximum(x, 0))


def epsilon() -> float:
    """The relative spacing of JAX's default floats."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def with_value(x: Array, value: ArrayLike) -> Array:
    """`value`, with the derivatives of `x`: for corrections of rounding error."""
    return lax.stop_gradient(jnp.asarray(value)) + (x - lax.stop_gradient(x))


def log_complement(p: Array) -> Array:
    """log(1 - p), finite at p = 1, where its exponential keeps the true gradient."""
    certain = p >= 1
    edge = jnp.log(with_value(1 - p, _NEGLIGIBLE))
    return jnp.where(certain, edge, jnp.log1p(-jnp.where(certain, 0, p)))


@jax.custom_jvp
def chance_within(hazard: Array) -> Array:
    """1 - exp(-hazard), accurate for a small hazard."""
    # The series vectorises better than expm1 does on a CPU.
    limit, terms = (0.25, 6) if hazard.dtype == jnp.float32 else (0.125, 10)
    series = jnp.ones_like(hazard)
    for k in range(terms, 1, -1):
        series = 1 - hazard * (1 / k) * series
    return jnp.where(hazard < limit, hazard * series, 1 - jnp.exp(-hazard))


@chance_within.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return chance_within(primals[0]), jnp.exp(-primals[0]) * tangents[0]
