"""The model's one program, its prediction and Jacobian, and the curvature that they give.

The likelihood is applied apart from the model. So the model is compiled once for every
guess, data set and likelihood, and for all that follows a fit.
"""

import contextlib
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi._numerics import host
from jaxepi._numerics.batching import in_batches
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.guards import epsilon, solver_error
from jaxepi._numerics.programs import Program
from jaxepi._numerics.waiting import fetched, wait_for
from jaxepi.inference.fit.problem import Problem, Series, on_row
from jaxepi.inference.fit.space import Vector

Matrix = Float[Array, "size size"]
_WELL_EXPLAINED = 0.9  # The share of a series' variance.


class Expansion(NamedTuple):
    """The prediction and its derivatives in the values. An objective has a Hessian too."""

    expected: Series
    jacobian: Series
    hessian: Series | None


class Point(NamedTuple):
    """All that is known of the fit at `x`."""

    x: Vector
    loss: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    cost: Float[Array, ""]  # The loss, in units of log-likelihood.
    noise: Float[Array, ""]  # A generous bound on its rounding error.
    gradient: Vector
    curvature: Matrix
    squares: Matrix  # The part of it from series whose variance is estimated.
    expected: Series
    losses: Series
    penalty: Float[Array, ""]
    poor: Bool[Array, ""]  # Whether a series is far from well explained.
    saturated: Bool[Array, ""]  # Whether one is worse than a constant, at its floor.


class Optimum(NamedTuple):
    """What a fit keeps of its last point."""

    expected: Series
    losses: Series
    penalty: Float[Array, ""]
    curvature: Matrix
    squares: Matrix

    @classmethod
    def of(cls, point: Point) -> "Optimum":
        return cls(*(getattr(point, name) for name in cls._fields))


@compiled
def expand(predict: Program, values: Vector, order: int, reverse: bool) -> Expansion:
    def first(values: Vector) -> tuple[Series, Series]:
        jacobian = jax.jacrev if reverse else jax.jacfwd
        return jacobian(lambda v: (on_row(predict, v),) * 2, has_aux=True)(values)

    if order == 1:
        jacobian, expected = first(values)
        return Expansion(expected, jacobian, None)
    if predict.out_shapes != [()]:
        # Berndt, Hall, Hall and Hausman's outer product, about the mean of the scores.
        scores, terms = (x[""] for x in first(values))
        offsets = scores - scores.mean(0)
        return Expansion(
            *({"": x} for x in (terms.sum(), scores.sum(0), -offsets.T @ offsets))
        )

    def second(values: Vector) -> tuple[Series, Any]:
        return (found := first(values))[0], found

    hessian, (jacobian, expected) = jax.jacfwd(second, has_aux=True)(values)
    return Expansion(expected, jacobian, hessian)


def expand_at(problem: Problem, x: Vector, reverse: bool) -> Expansion:
    values = problem.space.values(x)[: problem.space.own]
    return expand(problem.predict, values, problem.order, reverse)


def can_expand(problem: Problem, reverse: bool) -> bool:
    """A `custom_vjp`, as in diffrax's default adjoint, has no forward mode."""
    values = np.zeros(problem.space.own, jnp.result_type(float))
    try:
        expand.shapes(problem.predict, values, problem.order, reverse)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return False
    return True


def optimum_at(problem: Problem, x: Vector) -> Optimum:
    # An objective's Hessian is cheapest with its gradient in reverse mode.
    reverse = not problem.forward and not (
        problem.has_terms and can_expand(problem, False)
    )
    return Optimum.of(
        assess(problem.without_model(), x, expand_at(problem, x, reverse))
    )


def evaluator(
    problem: Problem, reverse: bool, count: int
) -> Callable[[Sequence[Vector]], list[Point]]:
    """For known numbers: the points at up to `count` vectors, in NumPy.

    The model runs on the user's device. The rest is a few small operations, so it runs on
    the host, where the search reads it.
    """
    space, order = fetched(problem.space), problem.order
    width = min(problem.width, count) if count > 1 else 1
    cpu = None if on_cpu() else host.device()
    data = problem.without_model()
    scores = assess.given(fetched(data) if cpu else data)
    predict = jax.device_put(problem.predict) if cpu else problem.predict  # Only once.
    one, many = expand.given(predict), _expand_each.given(predict)

    def expansions(xs: Sequence[Vector]) -> list[Expansion]:
        values = [space.values(x)[: space.own] for x in xs]
        try:
            if len(xs) == 1:
                found = one(values[0], order, reverse)
                return [fetched(found) if cpu else wait_for(found)]
            rows = np.stack(values + values[-1:] * (width - len(xs)))
            found = fetched(many(rows, order, reverse))
            return [jax.tree.map(itemgetter(i), found) for i in range(len(xs))]
        except (jax.errors.JaxRuntimeError, ValueError):  # A check of the user's own.
            if len(xs) > 1:
                return [expansions([x])[0] for x in xs]
            shapes = jax.eval_shape(lambda: expand_at(problem, xs[0], reverse))
            return [jax.tree.map(lambda y: np.full(y.shape, np.nan, y.dtype), shapes)]

    def points_at(xs: Sequence[Vector]) -> list[Point]:
        found = [
            y for i in range(0, len(xs), width) for y in expansions(xs[i:][:width])
        ]
        with jax.default_device(cpu) if cpu else contextlib.nullcontext():
            return jax.tree.map(np.asarray, [*map(scores, xs, found)])

    return points_at


@compiled
def _expand_each(predict: Program, rows: Array, order: int, reverse: bool) -> Expansion:
    return in_batches(lambda x: expand(predict, x, order, reverse), rows, len(rows))


@compiled
def assess(problem: Problem, x: Vector, expansion: Expansion) -> Point:
    """The Gauss-Newton curvature: the cost's own, with the prediction taken as linear.

    Under `Poisson` it is the Fisher information. A flat direction stays exactly flat.
    """
    with jax.default_matmul_precision("highest"):
        return _assess(problem, x, *expansion)


def _assess(
    problem: Problem, x: Vector, expected: Series, jacobian: Series, hessian: Any
) -> Point:
    space, observed, own = problem.space, problem.observed, problem.space.own
    likelihoods, penalty = problem.scored(x)
    losses, slopes = problem.losses(expected, likelihoods), space.slopes(x)
    seen = {k: ~jnp.isnan(y) for k, y in observed.items()}
    moves = {
        k: jnp.where(seen[k][..., None], jacobian[k], 0) * slopes[:own]
        for k in observed
    }
    costs = {k: one.cost(losses[k], observed[k]) for k, one in likelihoods.items()}

    def nearby(dx: Vector, errors: Series) -> Array:
        there, penalty = problem.scored(x + dx)
        if not observed:
            dv = space.values(x + dx) - lax.stop_gradient(space.values(x + dx))
            return -(jacobian[""] + hessian[""] @ dv / 2) @ dv
        moved = {
            k: one.along(expected[k], moves[k] @ dx[:own] + errors[k])
            for k, one in there.items()
        }
        weighted = (costs[k][1] * v for k, v in problem.losses(moved, there).items())
        return sum(weighted, penalty)

    def slope(dx: Vector) -> tuple[Vector, Any]:
        both = jax.grad(nearby, (0, 1))(dx, jax.tree.map(jnp.zeros_like, observed))
        return both[0], both

    curvature, (gradient, pulls) = jax.jacfwd(slope, has_aux=True)(jnp.zeros_like(x))
    squares = jnp.zeros_like(curvature)
    cost = penalty if observed else -expected[""]
    noise = 0 if observed else abs(cost)
    poor = saturated = jnp.array(False)
    for k, one in likelihoods.items():
        mean, y = expected[k], observed[k]
        if one.estimates_variance:
            rows = moves[k].reshape(-1, own)
            squares = squares.at[:own, :own].add(2 * costs[k][1] * (rows.T @ rows))
        cost = cost + costs[k][0]
        noise = noise + abs(pulls[k] * mean).sum(where=seen[k])
        left, total = (jnp.nansum((y - m) ** 2) for m in (mean, jnp.nanmean(y)))
        poor |= left > (1 - _WELL_EXPLAINED) * total
        saturated |= (left > 1.01 * total) & one.at_floor(mean, y).any()
    noise = solver_error() * noise + 10 * epsilon() * abs(cost)
    loss, value = problem.totals(x, expected)
    return Point(
        x, loss, value, cost, noise, gradient, curvature, squares, expected, losses,
        penalty, poor, saturated,
    )  # fmt: skip
