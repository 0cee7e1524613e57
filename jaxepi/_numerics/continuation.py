"""Where x' = f(x) comes to rest, among vectors with no negative entry.

One implicit Euler step from the start is made longer and longer. Its result stays
positive, so it follows an epidemic to its endemic level, where Newton's method alone would
fall to the disease-free root. It also keeps whatever sums the equations keep.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi._numerics import linalg

Field = Callable[[Array], Array]

_LONGEST = 1e13  # The last step, in units of the fastest time. It needs float64.
_MOST_STEPS, _MOST_ITERATIONS = 200, 8


def jacobian(f: Field, x: Float[Array, " n"]) -> Float[Array, "n n"]:
    """In batches of columns, so that memory stays near the matrix's own."""

    def column(i: Array) -> Array:
        return jax.jvp(f, (x,), ((jnp.arange(len(x)) == i).astype(x.dtype),))[1]

    batch = max(n for n in range(1, 65) if len(x) % n == 0)
    return lax.map(column, jnp.arange(len(x)), batch_size=batch).T


def rest(
    f: Field, start: Float[Array, " n"], fastest: Array, stride: float
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """The point of rest, whether it was found, and whether it is the only one nearby.

    `fastest` is the highest rate in f, and `stride` the most by which a step may grow.
    Derivatives come by implicit differentiation.
    """
    pull, eye = lax.stop_gradient(fastest) / _LONGEST, jnp.eye(len(start))

    def solve(residual: Field, first: Array) -> tuple[Array, Array]:
        def field(x: Array) -> Array:
            return residual(x) - pull * (first - x)

        def iterate(c: Any, rate: Array, anchor: Array) -> Any:
            x, _, count, _ = c
            probe = jnp.cos(jnp.arange(len(x)))
            sides = jnp.stack([field(x) + rate * (anchor - x), rate * probe], 1)
            step, echo = linalg.solve(rate * eye - jacobian(field, x), sides).T
            error = (abs(step) / (abs(x + step) + 1e-11 * first.sum() + 1e-30)).max()
            return x + step, error, count + 1, abs(echo).max()

        def lengthen(c: Any) -> Any:
            x, rate, factor, last, count, _ = c
            # The longest step is taken again from its end, which removes its bias.
            wanted, anchor = jnp.maximum(rate / factor, pull), jnp.where(last, x, first)
            y, error, _, echo = lax.while_loop(
                lambda c: (
                    (c[1] > jnp.where(last, 1e-9, 1e-3)) & (c[2] < _MOST_ITERATIONS)
                ),
                lambda c: iterate(c, wanted, anchor),
                (x, jnp.array(jnp.inf), 0, jnp.zeros(())),
            )
            good = (error <= 1e-3) & (y >= -1e-11 * y.sum()).all()
            settled = (
                last
                & good
                & (abs(y - x) <= 1e-3 * (y + 1e-3 * first.sum()) + 1e-9).all()
            )
            factor = jnp.where(good, jnp.minimum(factor**2, stride), jnp.sqrt(factor))
            x = jnp.where(good, jnp.maximum(y, 0), x)
            rate = jnp.where(good, wanted, rate)
            count = jnp.where(last | (factor < 1.001), _MOST_STEPS, count + 1)
            return (
                x,
                rate,
                factor,
                rate <= pull,
                count,
                jnp.stack([settled, echo < 1e-2]) * 1.0,
            )

        c = first, 1e5 * pull * _LONGEST, jnp.array(4.0), False, 0, jnp.zeros(2)
        x, *_, verdict = lax.while_loop(lambda c: c[4] < _MOST_STEPS, lengthen, c)
        return x, verdict

    def tangent(linear: Field, y: Array) -> Array:
        return linalg.solve(jacobian(linear, jnp.zeros(len(start))), y)

    def residual(x: Array) -> Array:
        return f(x) + pull * (start - x)

    x, verdict = lax.custom_root(residual, start, solve, tangent, has_aux=True)
    return x, verdict[0] > 0, verdict[1] > 0
