"""Searches by an optax optimiser, which sees the unconstrained tree."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxepi._numerics.compiling import compiled
from jaxepi.inference.fit.problem import Problem, on_row
from jaxepi.inference.fit.search.driver import AbstractSearch, Found, Status, where
from jaxepi.inference.fit.space import Vector

_PATIENCE = 500  # Steps without a new best loss.
_SURE = 4.0  # Standard errors by which a mean gradient differs from zero.
_PROBES = (-3.0, -1.0, -0.3, 0.3, 1.0, 3.0)  # Away from the end of a noisy search.
_MOST_PROBED, _KEYS = 8, 8  # Parameters, and the keys in each of two means.


def first_state(optimizer: optax.GradientTransformation, free: PyTree) -> PyTree:
    """Return the optimiser's first state, unless it needs parameters of its own kind."""
    state = optimizer.init(free)

    def looks_ahead(x: object) -> bool:
        return isinstance(x, optax.LookaheadState)

    if any(map(looks_ahead, jax.tree.leaves(state, looks_ahead))):
        raise ValueError(
            "optimizer holds optax.lookahead, which needs a fast and a slow copy of the "
            "parameters. Pass the optimiser that it wraps."
        )
    return state


class _AbstractDescent(AbstractSearch):
    """`structure` is that of the tree which the optimiser sees."""

    optimizer: optax.GradientTransformation | None
    structure: Any = eqx.field(static=True)

    def _vector(self, free: PyTree) -> Vector:
        return ravel_pytree(free)[0] / self.problem.space.units

    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        default = optax.adam(
            optax.cosine_decay_schedule(0.05, self.length, 0.05), b2=0.95
        )
        return optax.with_extra_args_support(self.optimizer or default)

    def _first(self, x: Vector) -> tuple[PyTree, Any]:
        space = self.problem.space
        free = jax.tree.unflatten(self.structure, space.leaves(x * space.units))
        return free, first_state(self._optimizer(), free)

    def _step(
        self, free: PyTree, state: Any, key: PRNGKeyArray | None
    ) -> tuple[Any, ...]:
        """The next tree and state; the losses and gradient here; and if all is finite."""
        space = self.problem.space

        def loss(free: PyTree) -> tuple[Array, Array]:
            return self.problem.loss(self._vector(free), key)

        values, grad = jax.value_and_grad(loss, has_aux=True)(free)
        updates, state = self._optimizer().update(
            grad, state, free, value=values[0], grad=grad, value_fn=lambda x: loss(x)[0]
        )
        free = optax.apply_updates(free, updates)
        alive = jnp.isfinite(space.values(self._vector(free))).all()
        return (
            (free, state),
            values,
            self._vector(grad),
            alive & jnp.isfinite(values[0]),
        )


class Descent(_AbstractDescent):
    """Keeps the best point that it visits. Whether that is an optimum is judged later."""

    def memory(self, x: Vector) -> Any:
        return self._first(x), jnp.array(0)

    def turn(self, found: Found, memory: Any) -> tuple[Found, Any]:
        (free, state), since = memory
        following, (loss, value), _, alive = self._step(free, state, None)
        better = (loss < found.loss) | (found.steps == 0)
        here = found._replace(x=self._vector(free), loss=loss, log_likelihood=value)
        since = jnp.where(better, 0, since + 1)
        status = jnp.where(since < _PATIENCE, Status.OUT_OF_STEPS, Status.STALLED)
        status = jnp.where(alive, status, Status.DIVERGED)
        return where(better, here, found).stepped(loss, status), (following, since)


class NoisyDescent(_AbstractDescent):
    """A new key at each step. The result is the mean over the last third of the steps."""

    def run(self, x: Vector, bar: Any) -> tuple[Found, Any]:
        found, memory = _AbstractDescent.run(self, x, bar)
        return _probed(self.problem, found, memory[1][1]), memory

    def memory(self, x: Vector) -> Any:
        return self._first(x), (jnp.zeros_like(x),) * 2

    def turn(self, found: Found, memory: Any) -> tuple[Found, Any]:
        (free, state), moments = memory
        assert self.problem.key is not None
        key = jax.random.fold_in(self.problem.key, found.steps)
        following, (loss, value), grad, alive = self._step(free, state, key)
        count = jnp.maximum(found.steps + 1 - 2 * self.length // 3, 1)
        x, mean_loss, value, mean, square = jax.tree.map(
            lambda old, new: jnp.where(count > 1, old + (new - old) / count, new),
            (found.x, found.loss, found.log_likelihood, *moments),
            (self._vector(free), loss, value, grad, grad**2),
        )
        # At an optimum, gradients scatter around zero.
        level = (count * mean**2 <= _SURE**2 * (square - mean**2)).all() & square.any()
        status = jnp.where(level & (count > 9), Status.CONVERGED, Status.STALLED)
        status = jnp.where(found.steps + 1 < self.length, Status.OUT_OF_STEPS, status)
        status = jnp.where(alive, status, Status.DIVERGED)
        averaged = found._replace(x=x, loss=mean_loss, log_likelihood=value)
        found = where(alive | (found.steps == 0), averaged, found)
        return found.stepped(loss, status), (following, (mean, square))


@compiled
def _probed(problem: Problem, found: Found, noise: Vector) -> Found:
    """Gradients also scatter around zero where their `noise` drowns them. Values are far
    less noisy, so the end is not an optimum if a point along an axis is clearly better."""
    space, noisiest = problem.space, jnp.argsort(-noise)[:_MOST_PROBED]
    axes = jax.nn.one_hot(noisiest, len(noise), dtype=noise.dtype)
    shifts = jnp.concat([0 * axes[:1], *(length * axes for length in _PROBES)])

    def loss(x: Vector, keys: PRNGKeyArray) -> Array:
        values = space.values(x)[: space.own]
        each = lax.map(lambda key: on_row(problem.predict, values, key), keys)  # pyright: ignore
        return problem.totals(x, jax.tree.map(lambda y: y.mean(0), each))[0]

    keys = jax.random.split(problem.key, (2, _KEYS))  # pyright: ignore
    losses = lax.map(
        lambda own: lax.map(lambda x: loss(x, own), found.x + shifts), keys
    )
    gains = losses[:, :1] - losses
    doubt = 2 * problem.unit(found.loss) + 2 * abs(gains[0] - gains[1])
    beaten = (gains.min(0) > doubt).any() & (found.status == Status.CONVERGED)
    return found._replace(status=jnp.where(beaten, Status.STALLED, found.status))
