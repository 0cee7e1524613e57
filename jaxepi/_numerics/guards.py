"""Arithmetic whose value and gradient stay finite and right at the edges."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.fusion import on_cpu

T = TypeVar("T")

# Stands for a chance of zero under a logarithm. Its square is still a float32.
_NEGLIGIBLE = 1e-18


def divide(a: ArrayLike, b: ArrayLike) -> Array:
    """a / b, and 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def non_negative(x: Array) -> Array:
    """Lift rounding error below zero. `jnp.maximum` alone would cut the gradient."""
    return with_value(x, jnp.maximum(x, 0))


def reaches(count: Array, number: Array) -> Array:
    """Whether `count` is at least `number`; a fraction mixes the nearest two rules."""
    excess = count + 1 - number
    return jnp.where(excess > 1, 1, jnp.where(excess > 0, excess, 0))


def is_float32() -> bool:
    """Whether that is the type of JAX's default floats."""
    return not jax.enable_x64.value


def epsilon() -> float:
    """The relative spacing of JAX's default floats."""
    return 2.0**-23 if is_float32() else 2.0**-52


def solver_error() -> float:
    """A generous bound on the relative error of a prediction, at default tolerances."""
    return 1e-5 if is_float32() else 1e-8


def with_value(x: Array, value: ArrayLike) -> Array:
    """`value`, with the derivatives of `x`: for corrections of rounding error."""
    return lax.stop_gradient(jnp.asarray(value)) + (x - lax.stop_gradient(x))


def slope_of(tree: T) -> T:
    """Zeros, with the derivatives of the tree's arrays."""
    return jax.tree.map(lambda x: x - lax.stop_gradient(x), tree)


def nan_where(condition: Any, x: Any) -> Any:
    """NaN where the condition holds, with a derivative of zero there.

    On a CPU, XLA gives an arbitrary number for `exp(where(condition, nan, x))`. So the
    NaN is computed here, and is no constant. That reads `x` twice, which on a GPU would
    repeat the transposing of a kernel's results.
    """
    if not is_traced((condition, x)):
        return np.where(condition, np.nan, x)

    def computed(condition: Array, x: Array) -> Array:
        blank = jnp.sqrt(-condition.astype(x.dtype) * (1 + abs(lax.stop_gradient(x))))
        return jnp.where(condition, blank, x)

    def constant(condition: Array, x: Array) -> Array:
        return jnp.where(condition, jnp.nan, x)

    if on_cpu():
        return computed(jnp.asarray(condition), x)
    return lax.platform_dependent(condition, x, cpu=computed, default=constant)


def log_complement(p: Array) -> Array:
    """log(1 - p), finite at p = 1, where its exponential keeps the true gradient."""
    certain = p >= 1
    edge = jnp.log(with_value(1 - p, _NEGLIGIBLE))
    return jnp.where(certain, edge, jnp.log1p(-jnp.where(certain, 0, p)))


@jax.custom_jvp
def chance_within(hazard: Array) -> Array:
    """1 - exp(-hazard), accurate for a small hazard."""
    # As 1 - 2**n * 2**r, in half the operations that XLA's expm1 takes on a CPU.
    kind, x = jnp.finfo(hazard.dtype), hazard * -math.log2(math.e)
    x = jnp.where(x < -64, -64, x)
    r, series = x - (n := jnp.round(x)), 0.0
    for k in range(7 if kind.bits <= 32 else 13, 0, -1):
        series = r * (math.log(2) ** k / math.factorial(k) + series)
    biased = n + (2.0**kind.nmant + kind.maxexp - 1)  # Its last bits are the exponent.
    bits = lax.bitcast_convert_type(biased, f"int{kind.bits}") << kind.nmant
    power = lax.bitcast_convert_type(bits, hazard.dtype)
    return (1 - power) - power * series


@chance_within.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return chance_within(primals[0]), jnp.exp(-primals[0]) * tangents[0]
