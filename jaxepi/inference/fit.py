"""Maximum likelihood for any differentiable prediction."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_size, is_traced
from jaxepi._numerics.closures import Sealed
from jaxepi._numerics.faults import Faults, enforce, merge, raise_known, require
from jaxepi.inference.descent import Descent, NoisyDescent
from jaxepi.inference.driver import Found, drive
from jaxepi.inference.likelihoods import AbstractLikelihood
from jaxepi.inference.problem import Problem, read_series
from jaxepi.inference.quasi_newton import QuasiNewton
from jaxepi.inference.result import Fit, Status
from jaxepi.inference.space import Space
from jaxepi.methods.base import read_key

Likelihoods = AbstractLikelihood | Mapping[str, AbstractLikelihood]


def fit(
    predict: Callable[..., Any],
    guess: PyTree,
    observed: Any,
    likelihood: Likelihoods | Callable[[Any], Likelihoods],
    *,
    penalty: Callable[[Any], ArrayLike] | None = None,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    progress: bool = True,
) -> Fit:
    """Find the parameters under which `observed` is most likely, from a guess nearby.

    Outside `jit` and `vmap`, a fit that has not converged gives a warning.

    Args:
        predict: maps parameters to expected observations, differentiably.
        guess: any pytree. Its numbers and arrays are fitted, within the range that
            `Positive` or `UnitInterval` marks. Inside an Equinox module, only float
            arrays count as parameters.
        observed: an array of the shape that `predict` gives, or a dict of such series.
            NaN means missing.
        likelihood: `Poisson()`, `NegativeBinomial(dispersion)` or `LeastSquares()`; a
            dict with one for each series; or a function from the parameters to either.
        penalty: maps the parameters to minus the log of a prior density, which is added
            to minus the log-likelihood.
        starts: search at once from the guess and from this many points less one around
            it, and return the best. They spread over a factor of about 3 each way.
        key: for a random prediction, such as the mean of `Chain` trials. Each step then
            calls `predict(params, key)` with new keys.
        optimizer: any optax optimiser, which works on the unconstrained scale. The
            default is L-BFGS, or Adam with a `key`.
        max_steps: the most gradients to take: 5,000 by default, or 300 with a `key`.
        progress: whether to show a bar once the search has run for ten seconds.
    """
    if isinstance(likelihood, type) or not (
        callable(likelihood) or isinstance(likelihood, AbstractLikelihood | Mapping)
    ):
        raise TypeError(f"likelihood is {likelihood!r}. Pass one such as Poisson().")
    series, key = (
        read_series(observed, "observed"),
        None if key is None else read_key(key),
    )
    problem = Problem(predict, penalty, Space(guess, likelihood), series, key)
    return _solve(problem, starts, optimizer, max_steps, progress)


def maximise(
    objective: Callable[..., ArrayLike],
    guess: PyTree,
    *,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    progress: bool = True,
) -> Fit:
    """`fit`, for a log-likelihood of your own, or for the worth of an intervention.

    `objective` maps the parameters, and a key if `key` is given, to one number. The
    result has its best value as `log_likelihood`. The other arguments are those of `fit`.
    """
    key = None if key is None else read_key(key)
    problem = Problem(objective, None, Space(guess, None), {}, key)
    return _solve(problem, starts, optimizer, max_steps, progress)


def _solve(
    problem: Problem, starts: int, optimizer: Any, max_steps: int | None, progress: bool
) -> Fit:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer is {optimizer!r}. Pass one such as optax.adam(0.01)."
        )
    if not (size := sum(int(np.prod(shape)) for _, shape in problem.space.shapes())):
        raise ValueError(
            f"guess is {problem.space.tree[0]!r}, with nothing to fit. Give it a float."
        )
    if max_steps is None:
        max_steps = 5000 if problem.key is None else 300
    max_steps, cache_key = as_size(max_steps, "max_steps"), problem.cache_key()
    x, faults = _first(problem, _offsets(as_size(starts, "starts"), size), cache_key)
    raise_known(faults)
    nearby = None
    if problem.key is not None:
        found = drive(
            NoisyDescent(problem, max_steps, optimizer), x, cache_key, progress
        )
    elif optimizer is None:
        found = drive(QuasiNewton(problem, max_steps), x, cache_key, progress)
    else:
        found = drive(Descent(problem, max_steps, optimizer), x, cache_key, progress)
        nearby = drive(QuasiNewton(problem, 100), found.x, cache_key)
    result, failed = _result(problem, found, nearby, cache_key)
    arrays, rest = eqx.partition(result, eqx.is_array)
    result = eqx.combine(enforce(arrays, merge(faults, failed)), rest)
    if not is_traced(result) and not result.converged:
        warnings.warn(result._complaint(), RuntimeWarning, stacklevel=3)
    return result


def _offsets(starts: int, size: int) -> np.ndarray:
    """Evenly spread points, by Roberts's sequence, which needs no key. The first is 0."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (size + 1))
    # Powers of 1,000 keep successive points apart when the root is near 1.
    points = (
        0.5 + np.outer(np.arange(starts) * 1000, root ** -np.arange(1, size + 1))
    ) % 1
    return 3 * (points[0] if starts == 1 else points) - 1.5


@eqx.filter_jit
def _first(
    problem: Problem, offsets: np.ndarray, cache_key: Hashable
) -> tuple[Array, Faults]:
    return problem.space.vector(problem.space.start()) + offsets, problem.faults()


@eqx.filter_jit
def _result(
    problem: Problem, found: Found, nearby: Found | None, cache_key: Hashable
) -> tuple[Fit, Faults]:
    if nearby is not None:
        found = _judged(problem, found, nearby)
    losses = jnp.ravel(found.loss)
    if found.loss.ndim:
        best = jnp.where(jnp.isnan(losses), jnp.inf, losses).argmin()
        found = jax.tree.map(lambda x: x[best], found)
    params, likelihood = problem.space.at(problem.space.free(found.x))
    result = Fit(
        params,
        found.log_likelihood,
        found.status == Status.CONVERGED,
        found.loss,
        likelihood,
        found.steps,
        found.history,
        losses,
        found.status,
        found.on_bound,
        found.x,
        Sealed(problem),
    )
    message = "The loss at the guess is <value>. Check what predict returns there."
    return result, require(jnp.isfinite(found.loss), found.loss, message)


def _judged(problem: Problem, found: Found, nearby: Found) -> Found:
    """An optimiser that has stopped moving may only be slow: see if more is to gain."""
    gain = (found.loss - nearby.loss) / problem.unit(found.loss)
    same = (nearby.status == Status.CONVERGED) & (
        abs(nearby.x - found.x).max(-1) < 1e-4
    )
    there = same | ((gain < 0.01) & (nearby.steps > 1))
    best = jnp.where(nearby.on_bound.any(-1), Status.ON_A_BOUND, Status.CONVERGED)
    return found._replace(
        status=jnp.where(there, best, found.status),
        on_bound=nearby.on_bound & there[..., None],
    )
