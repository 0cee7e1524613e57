"""Minimising a loss in one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxepi._numerics.guards import epsilon

_MEMORY = 20
_TRIES = 25  # In one line search.
_PATIENCE = 500  # Steps of a user's optimiser without a new best loss.


class Found(NamedTuple):
    x: PyTree
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Point(NamedTuple):
    x: Array
    loss: Array
    grad: Array


class _Line(NamedTuple):
    """A search along `direction`, with the step known to lie between two bounds."""

    direction: Array
    step: Array
    low: Array
    high: Array
    longest: Array
    tries: Array
    steepest: Array  # Whether the direction is the gradient's, with no curvature in it.


def quasi_newton(
    loss: Callable[[Array], Array],
    x0: Float[Array, " size"],
    reach: Float[Array, " size"],
    unit: Callable[[Array], Array],
    max_steps: int,
) -> Found:
    """optax's L-BFGS directions, with a bisection search for the weak Wolfe conditions.

    optax's own line searches can try a rate of exp(1000), which no solver survives, and
    compile the loss more than once. Here no coordinate moves further than its `reach`
    at a time, and each turn of the one loop evaluates the loss once.

    `unit` gives, for a loss, the change in it that is worth one unit of log-likelihood.
    """
    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    empty = lbfgs.init(x0)
    tolerance = 10 * epsilon() if epsilon() > 1e-10 else 1e-11

    def new_line(point: _Point, memory: Any, steepest: Array) -> tuple[_Line, Any]:
        memory = _where(steepest, empty, memory)
        update, memory = lbfgs.update(point.grad, memory, point.x)
        # Without curvature, the gradient's size says nothing of how far to go.
        size = jnp.abs(point.grad).max()
        downhill = -0.25 * point.grad / jnp.where(size > 0, size, 1)
        direction = jnp.where(steepest, downhill, -jnp.asarray(update))
        longest = (reach / jnp.abs(direction)).min()
        zero = jnp.zeros(())
        step = jnp.minimum(1, longest)
        return _Line(
            direction, step, zero, zero + jnp.inf, longest, jnp.array(0), steepest
        ), memory

    def turn(carry: Any) -> Any:
        point, line, memory, calm, _, steps = carry
        x = point.x + line.step * line.direction
        trial = _Point(x, *jax.value_and_grad(loss)(x))
        before, after = point.grad @ line.direction, trial.grad @ line.direction
        finite = jnp.isfinite(trial.loss) & jnp.isfinite(trial.grad).all()
        # Near the optimum, rounding hides the fall in the loss, but not in its slope.
        noise = 100 * epsilon() * jnp.abs(point.loss) + 100 * tolerance * unit(
            point.loss
        )
        lower = finite & (
            (trial.loss <= point.loss + 1e-4 * line.step * before)
            | ((trial.loss <= point.loss + noise) & (after <= -0.8 * before))
        )
        curved = after >= 0.9 * before
        exhausted = (line.tries >= _TRIES) | (~lower & _negligible(x - point.x, x))
        fell = exhausted & (trial.loss < point.loss - noise)
        first = steps == 0
        accept = first | (lower & (curved | (line.step >= line.longest) | fell))
        turning = accept | exhausted

        low = jnp.where(lower, line.step, line.low)
        high = jnp.where(lower, line.high, line.step)
        step = jnp.where(jnp.isinf(high), 4 * low, (low + high) / 2)
        narrowed = line._replace(
            step=jnp.minimum(step, line.longest),
            low=low,
            high=high,
            tries=line.tries + 1,
        )
        point = _where(accept, trial, point)
        fresh, remembered = new_line(point, memory, first | ~accept | ~(after > before))

        # The step that L-BFGS proposes measures how far off the optimum still is.
        gain = -(point.grad @ fresh.direction)
        small = gain <= tolerance * unit(point.loss)
        small = small | _negligible(fresh.direction, point.x)
        calm = jnp.where(accept & ~fresh.steepest, jnp.where(small, calm + 1, 0), calm)
        # No step helps, down the gradient or where little was left to gain: an optimum,
        # as far as rounding can show.
        stuck = exhausted & ~accept & (line.steepest | (calm > 0))
        flat = ~(point.grad != 0).any()
        valid = jnp.isfinite(point.loss) & jnp.isfinite(point.grad).all()
        converged = valid & ((calm >= 3) | (flat & ~first) | (stuck & finite))
        stop = converged | stuck | flat | ~valid
        line, memory = _where(turning, (fresh, remembered), (narrowed, memory))
        return point, line, memory, calm, (stop, converged), steps + 1

    start = _Point(x0, jnp.zeros(()), jnp.zeros_like(x0))
    no, zero = jnp.array(False), jnp.array(0)
    carry = (start, new_line(start, empty, ~no)[0], empty, zero, (no, no), zero)
    point, *_, (_, converged), steps = lax.while_loop(
        lambda c: ~c[4][0] & (c[5] < max_steps), turn, carry
    )
    return Found(point.x, point.loss, converged, steps)


def descend(
    loss: Callable[[PyTree], Array],
    x0: PyTree,
    optimizer: optax.GradientTransformation,
    max_steps: int,
) -> Found:
    """The best point that a user's optimiser visits. It is not judged here."""
    optimizer = optax.with_extra_args_support(optimizer)

    def turn(carry: Any) -> Any:
        x, state, best, since = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        better = value < best.loss
        best = _where(better, best._replace(x=x, loss=value), best)
        x = optax.apply_updates(x, updates)
        alive = jnp.stack(
            [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)]
        ).all()
        since = jnp.where(alive, jnp.where(better, 0, since + 1), _PATIENCE)
        return x, state, best._replace(steps=best.steps + 1), since

    zero = jnp.array(0)
    best = Found(x0, jnp.array(jnp.inf), jnp.array(False), zero)
    carry = (x0, optimizer.init(x0), best, zero)
    return lax.while_loop(
        lambda c: (c[3] < _PATIENCE) & (c[2].steps < max_steps), turn, carry
    )[2]


def _negligible(step: Array, x: Array) -> Array:
    return (jnp.abs(step) <= 8 * epsilon() * (1 + jnp.abs(x))).all()


def _where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
