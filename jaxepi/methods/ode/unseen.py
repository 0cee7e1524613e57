"""The longest step that a derivative can bear, where the solution does not show it.

A controller measures the error of the solution. With no cases, or at an equilibrium, that
is zero for any step. But the derivative still follows the linearised equations, and a step
that is long against their fastest rate makes it wrong, or unstable. Controlling its own
error would tie the steps to the tangents, which reverse mode does not have on the way out.
So the step is held to a share of that rate's time scale.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi._numerics.batching import anywhere
from jaxepi._numerics.guards import divide

_ITERATIONS = 4


def unseen_entries(
    old: Array, new: Array, rtol: float, atol: float
) -> Bool[Array, " y"]:
    """Those on which the controller has no hold, in a step from `old` to `new`."""
    size = jnp.maximum(abs(old), abs(new))
    at_rest = (abs(new - old) <= 100 * (atol + rtol * size)).all()
    return at_rest | (size < 1000 * atol)


def longest_step(
    slope: Callable[[Array], Array],
    y: Array,
    unseen: Bool[Array, " y"],
    rtol: float,
    order: int,
    elapsed: Array | None,
) -> Float[Array, ""]:
    """Return that for a solver of this `order`, on the equations `y' = slope(y)`.

    An implicit solver is stable at any length. It gives the time that has `elapsed` in the
    run, and may outgrow a decay that is over by then.
    """
    # A step of z time scales errs by about z**(order + 1) / (order + 1)!.
    share = (300 * rtol * math.factorial(order + 1)) ** (1 / (order + 1))
    share = jnp.minimum(share, 1)

    def limit() -> Array:
        linear = jax.linearize(slope, y)[1]
        rate = _spectral_radius(lambda v: linear(v) * unseen, unseen)
        if elapsed is not None:
            # Empty stages grow no faster than the people whom one person in them adds.
            empty = (unseen & (y < 1e-3)).astype(y.dtype)
            growth = (jax.linear_transpose(linear, y)(empty)[0] * empty).max()
            rate = jnp.minimum(rate, jnp.maximum(growth, 4 / elapsed))
        return jnp.where(rate > 0, share / rate, jnp.inf).astype(y.dtype)

    return lax.cond(
        anywhere(unseen.any()), limit, lambda: jnp.full((), jnp.inf, y.dtype)
    )


def roughness(
    rates: Callable[[list[Array], Array], Array],
    numbers: list[Array],
    varied: list[Array],
    length: Array,
    rtol: float,
) -> Float[Array, ""]:
    """A step's error, in tolerances, in the slopes of users' functions.

    A rate with a kink is easy to integrate, but its slope in the kink's place jumps.
    `rates(numbers, share)` gives them at a share of the step, from the numbers that the
    functions close over. Only those that are `varied` count.
    """

    def slopes(share: Array) -> tuple[Array, list[Array | None]]:
        values, back = eqx.filter_vjp(lambda xs: rates(xs, share), numbers)
        try:
            return abs(values).max(), back(jnp.ones_like(values))[0]
        except ValueError:  # A function with a `while_loop` has no reverse mode.
            return abs(values).max(), []

    def error(x: Array, is_varied: Array) -> Array:
        fourth = x[0] - 4 * x[1] + 6 * x[2] - 4 * x[3] + x[4]
        share = divide(abs(fourth).max(initial=0), abs(x).max(initial=0))
        return jnp.where(is_varied & jnp.isfinite(share), share, 0)

    highest, each = jax.vmap(slopes)(jnp.linspace(0, 1, 5))
    errors = [error(x, v) for x, v in zip(each, varied, strict=False) if x is not None]
    worst = jnp.array([0.0, *errors]).max()
    # An error of a share of the slope, over the step, against a unit of time or a wait.
    return worst * length * jnp.maximum(highest.max(), 1) / rtol**0.5


def _spectral_radius(product: Callable[[Array], Array], among: Array) -> Array:
    """By the power method. The first turns bring entries of unlike units to their scale."""

    def turn(v: Array, _: None) -> tuple[Array, Array]:
        size = abs(v := product(v)).max()
        return divide(v, size), size

    # Even entries would cancel along a chain of stages.
    first = jnp.cos(np.float32(2.4) * jnp.arange(len(among), dtype=float)) * among
    sizes = lax.scan(turn, first, length=_ITERATIONS)[1]
    return jnp.sqrt(sizes[-1] * sizes[-2])
