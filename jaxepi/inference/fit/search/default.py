"""Which search a problem gets by default."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxepi._numerics.arrays import library_for
from jaxepi._numerics.compiling import runs_now
from jaxepi.inference.fit.curvature import Point, can_expand
from jaxepi.inference.fit.problem import Functions, Problem
from jaxepi.inference.fit.search.driver import Found, for_each
from jaxepi.inference.fit.search.quasi_newton import QuasiNewton
from jaxepi.inference.fit.search.scoring import Scoring
from jaxepi.inference.fit.space import Vector

_AT_ONCE = 256  # Starts that take their steps together. Progress shows after each step.
# A Jacobian costs a run for each parameter in forward mode, or for each observation in
# reverse mode, and a Hessian one for each pair. Beyond these, gradients are cheaper.
_MOST_PARAMETERS, _MOST_OBSERVATIONS, _MOST_FOR_HESSIAN = 64, 256, 8


def for_default_search(problem: Problem, functions: Functions, tree: PyTree) -> Problem:
    """The problem, traced for forward mode if that serves it and it allows that."""
    # Only its trace tells whether an objective has terms.
    reverse = (
        None if _small(problem) else problem.traced(functions, tree, forward=False)
    )
    if reverse is None or _small(reverse):
        # An error that has nothing to do with the mode comes again below.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            forward = problem.traced(functions, tree, forward=True)
            if can_expand(forward, reverse=False):
                return forward
    return reverse or problem.traced(functions, tree, forward=False)


def uses_scoring(problem: Problem) -> bool:
    size = sum(math.prod(x.shape) for x in jax.tree.leaves(problem.observed))
    few = _small(problem) and 0 < size <= _MOST_OBSERVATIONS
    return problem.forward or (few and can_expand(problem, reverse=True))


def descend(
    problem: Problem,
    x: Vector,
    held: Any,
    restarts: Any,
    length: int,
    most: Any,
    bar: Any,
) -> tuple[Found, Point | None]:
    """Search from `x`. The point at the end is known if the search used curvature."""
    if not uses_scoring(problem):
        return QuasiNewton(problem, length, _count(most), held).run(x, bar)[0], None
    found, memory = _scoring(problem, held, restarts, length, most).run(x, bar)
    return found, memory.result


def descend_from_each(
    problem: Problem,
    starts: Float[Array, "starts size"],
    held: Bool[np.ndarray, " size"],
    restarts: Int[np.ndarray, " starts"],
    length: int,
    most: Int[ArrayLike, ""],
    bar: Any,
) -> tuple[Found, Point | None]:
    """`descend` from each start, with its number of restarts. The results are stacked."""
    if not (runs_now((problem, starts, most)) and uses_scoring(problem)):

        def one(x: Vector, restarts: ArrayLike) -> tuple[Found, Point | None]:
            return descend(problem, x, held, restarts, length, most, bar)

        return for_each(one, starts, restarts, problem=problem)
    search = _scoring(problem, held, 0, length, most)
    batches = (slice(i, i + _AT_ONCE) for i in range(0, len(starts), _AT_ONCE))
    ends = [
        (found, x.result)
        for own in batches
        for found, x in search.steered([*starts[own]], [*restarts[own]], bar)
    ]
    return jax.tree.map(lambda *xs: np.stack(xs), *ends)


def _scoring(
    problem: Problem, held: Any, restarts: ArrayLike, length: int, most: ArrayLike
) -> Scoring:
    return Scoring(
        problem, length, _count(most), held, _count(restarts), not problem.forward
    )


def _count(n: ArrayLike) -> Int[Array, ""]:
    return library_for(n).asarray(n, jnp.result_type(int))


def _small(problem: Problem) -> bool:
    most = _MOST_PARAMETERS if problem.has_terms else _MOST_FOR_HESSIAN
    return len(problem.space.start) <= most
