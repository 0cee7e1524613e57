"""Observations to come, with the uncertainty of the parameters and the noise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_size, is_traced, library_for
from jaxepi._numerics.batching import in_batches
from jaxepi._numerics.compiling import compiled, compiled_small, runs_now
from jaxepi._numerics.faults import merge, require
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.guards import nan_where, with_value
from jaxepi._numerics.placement import batch_width
from jaxepi._numerics.programs import Program
from jaxepi._numerics.random import read_key
from jaxepi._numerics.settings import quiet_about_nan, searching
from jaxepi._numerics.waiting import progress_bar, wait_for
from jaxepi.inference.fit.curvature import expand
from jaxepi.inference.fit.optimum import (
    Spread,
    delivered,
    faults_of,
    spread,
    with_optimum,
)
from jaxepi.inference.fit.problem import Problem, Series, on_row, read_series
from jaxepi.inference.fit.result import Fit
from jaxepi.inference.fit.storage import runnable
from jaxepi.inference.likelihoods import loss_of

# Up to this many draws times parameters, unused derivatives cost less than compiling.
_MOST_SHARED = 10_000
_CHUNK = 25  # The fewest draws between two returns to Python.


@quiet_about_nan
def forecast(
    fit: Fit,
    predict: Callable[[Any], Any] | None = None,
    *,
    key: PRNGKeyArray,
    draws: int = 1000,
    noise: bool = True,
    progress: bool = True,
    throw: bool = True,
) -> Any:
    """Draw parameters as `uncertainty` spreads them, and observations under each.

    `summarise` turns the draws into bands. Combinations of parameters that the data
    leave open stay at the estimates, so check `uncertainty(fit).confounded` first.

    Args:
        fit: one that converged, or ended on a bound.
        predict: maps parameters to expected observations, such as those of a longer run
            or a scenario. By default, the function that was fitted.
        key: a JAX random key.
        draws: how many.
        noise: whether to add the likelihood's scatter. Without it, `predict` may return
            anything, such as R0.
        progress: whether to show a bar once ten seconds have passed.
        throw: whether a fit that is at no optimum, or a draw under which the model fails,
            raises an error. With False, they give NaN.

    Returns:
        What `predict` returns, with a first axis of draws.

    Examples:
        >>> fit = je.fit(
        ...     lambda m: m * jnp.ones(3), je.Positive(1.0), [4, 7, 7], je.Poisson()
        ... )
        >>> draws = je.forecast(fit, lambda m: m * jnp.ones(2), key=jax.random.key(0))
        >>> print(draws.shape, f"{draws.mean():.0f}")
        (1000, 2) 6
    """
    faults = faults_of(fit, np.float64(0.5), throw)
    # The parameters are drawn in float64, and then shifted and scaled.
    draws = as_size(draws, "draws", bytes_each=16 * (1 + fit._x.shape[-1]))
    if noise and not fit._problem.observed:
        raise ValueError(
            "fit is from maximise, and has no noise to add. Pass noise=False."
        )
    fit, key = with_optimum(fit), read_key(key)
    problem = runnable(fit) if predict is None or noise else fit._problem
    around, space = spread(fit), problem.space
    xs, scales = _parameters(fit, around, key, draws)
    rows = space.values(xs)[:, : space.own]
    with progress_bar("forecast", draws, progress, unit=" draws") as bar:
        if predict is None:
            results = _as_fitted(problem, rows, bar)
            results = results.get("", results)
        else:
            results = _in_chunks(_program(fit, predict, throw), rows, bar)
    if throw and (predict is None or not is_traced(results)):
        faults = merge(faults, _failures(fit, predict, results, rows))
    if noise:
        means = read_series(results, "The result of predict")
        problem.check_names("predict returns", means)
        seen = _observations(fit, problem, means, xs, scales * around.inflation, key)
        results = seen.get("", seen)
    return delivered(results, faults, throw)


def _sampled(
    sample: Callable[..., Any], like: Any, key: PRNGKeyArray, purpose: int, *args: Any
) -> Any:
    """`sample(rng, *args)` on the host, with NumPy's generator seeded by the key.

    JAX's samplers take longer to compile than the model, and round large counts.
    """

    def call(seed: Any, args: Any) -> Any:
        rng = np.random.default_rng([purpose, *np.asarray(seed).tolist()])
        out = sample(rng, *jax.tree.map(lambda x: np.asarray(x, float), args))
        return jax.tree.map(lambda x, y: x.astype(y.dtype), out, like)

    inputs = (jax.random.key_data(key), args)
    if not is_traced(inputs):
        return call(*inputs)
    return jax.pure_callback(
        call, like, *lax.stop_gradient(inputs), vmap_method="sequential"
    )


def _parameters(
    fit: Fit, around: Spread, key: PRNGKeyArray, draws: int
) -> tuple[Any, Any]:
    """Vectors, and the factor by which each draw's estimated variances are off."""
    space, dtype = fit._problem.space, jnp.result_type(float)

    def sample(rng: np.random.Generator, freedom: Any) -> Any:
        normal = rng.standard_normal((draws, len(space.start)))
        return normal, freedom / rng.chisquare(freedom, draws)

    like = tuple(
        jax.ShapeDtypeStruct((draws, *s), dtype) for s in (space.start.shape, ())
    )
    normal, scales = _sampled(sample, like, key, 0, around.freedom)
    xp = library_for(normal, around, space, fit._x)
    with jax.default_matmul_precision("highest"):
        shifts = normal @ around.root.T
    shifts *= xp.sqrt(1 + around.share * (scales[:, None] - 1))
    errors = xp.linalg.norm(around.root, axis=1)
    # Along a bound there is no curvature to speak of, and a normal draw would be absurd.
    shifts = space.tempered(shifts, errors) * (
        (space.outward(fit._x) == 0) | (errors < 3)
    )
    return (xp.asarray(fit._x) + shifts).astype(dtype), scales


def _as_fitted(problem: Problem, rows: Any, bar: Any) -> Series:
    # The shared program gives only the sum of an objective's terms.
    shared = problem.forward and (problem.observed or not problem.has_terms)
    shared = shared and problem.width == 1
    if not (shared and runs_now((problem, rows)) and rows.size <= _MOST_SHARED):
        return _in_chunks(problem.predict, rows, bar)
    model, results = expand.given(problem.predict), []
    for first in range(0, len(rows), _CHUNK):
        chunk = rows[first:][:_CHUNK]
        results += [model(row, problem.order, False).expected for row in chunk]
        wait_for(results[-1])
        bar.update(len(results) - first)
    return jax.tree.map(lambda *xs: np.stack(xs), *results)


def _program(fit: Fit, predict: Callable[[Any], Any], throw: bool) -> Program:
    space = fit._problem.space
    leaves = jax.eval_shape(space.leaves, space.start[: space.own])
    # With the host at hand, a failure is explained afterwards, and need not call it.
    with searching(None if throw and not runs_now(fit) else "any"):
        return Program(lambda fitted: predict(space.filled(fit.params, fitted)), leaves)


def _in_chunks(program: Any, rows: Any, bar: Any) -> Any:
    width = batch_width(lambda: program.largest_array)
    size = max(min(width, len(rows)), _CHUNK)
    if on_cpu() and len(rows) > 10_000:  # These are enough to repay compiling a batch.
        width, size = len(rows), 100 * _CHUNK
    if not runs_now((program, rows)):
        return _mapped(program, rows, width)
    parts, width = [], min(width, size)
    for first in range(0, len(rows), size):
        chunk = rows[np.minimum(np.arange(first, first + size), len(rows) - 1)]
        parts.append(wait_for(_mapped(program, chunk, width)))
        bar.update(min(size, len(rows) - first))
    return jax.tree.map(lambda *xs: np.concat(xs)[: len(rows)], *parts)


@compiled
def _mapped(program: Program, rows: Array, width: int) -> Any:
    return in_batches(functools.partial(on_row, program), rows, width)


def _failures(fit: Fit, predict: Any, results: Any, rows: Any) -> Any:
    """A failed check inside the model has left NaN, or -1 for whole people."""
    xp, failed = library_for(results), False
    for x in jax.tree.leaves(results):
        failed |= (
            (xp.isnan(x) if x.dtype.kind == "f" else x == -1).reshape(len(x), -1).all(1)
        )
    if predict is not None:
        if xp.any(failed):  # Outside a search, the model raises an error that says why.
            space = fit._problem.space
            predict(space.filled(fit.params, space.leaves(rows[xp.argmax(failed)])))
        return merge()
    message = (
        "The model failed under <value> of the drawn parameters, which spread too far. See "
        "uncertainty(fit), and mark rates as Positive; or pass throw=False to get NaN."
    )
    return require(~xp.any(failed), xp.sum(failed), message)


def _observations(
    fit: Fit, problem: Problem, means: Series, xs: Any, scales: Any, key: PRNGKeyArray
) -> Series:
    def sample(
        rng: np.random.Generator, means: Any, likelihoods: Any, variances: Any
    ) -> Any:
        def draw(k: str, mean: Any) -> Any:
            def aligned(x: Any) -> Any:
                return x.reshape(len(x), *(1,) * (mean.ndim - x.ndim), *x.shape[1:])

            one, variance = jax.tree.map(aligned, (likelihoods[k], variances[k]))
            return loss_of(one).draw(rng, mean, variance)

        return {k: draw(k, mean) for k, mean in means.items()}

    assert fit._optimum is not None
    losses = jax.tree.map(library_for(fit._optimum).asarray, fit._optimum.losses)
    variances = {k: scales * losses[k] / problem.count(k) for k in means}
    likelihoods = _likelihoods(problem.without_model(), xs)
    ours = {k: x for k, x in means.items() if loss_of(likelihoods[k]).draw}
    seen = _sampled(
        sample, ours, key, 1, ours, {k: likelihoods[k] for k in ours}, variances
    )
    for i, k in enumerate(sorted(means.keys() - ours.keys())):
        args = likelihoods[k], jax.random.fold_in(key, i), means[k]
        seen[k] = _run(Program(_drawn, *args), *args)
    return jax.tree.map(with_value, means, seen) if is_traced(means) else seen


@compiled_small
def _likelihoods(problem: Problem, xs: Array) -> Any:
    return jax.vmap(lambda x: problem.likelihoods(x)[0])(xs)


@compiled_small
def _run(program: Program, *args: PyTree) -> Array:
    return program(*args)


def _drawn(likelihoods: Any, key: PRNGKeyArray, means: Array) -> Array:
    keys = jax.random.split(key, len(means))
    seen = jax.vmap(type(likelihoods).sample)(
        likelihoods, keys, lax.stop_gradient(means)
    )
    return nan_where(jnp.isnan(means), seen.astype(means.dtype))
