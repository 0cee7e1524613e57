"""Maximum likelihood for any differentiable prediction."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_size, is_traced, library_for
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.faults import (
    Faults,
    any_failed,
    enforce,
    held_back,
    mark_failed,
    merge,
    raise_known,
    require,
)
from jaxepi._numerics.guards import nan_where
from jaxepi._numerics.random import read_key
from jaxepi._numerics.settings import quiet_about_nan, searching
from jaxepi._numerics.text import warn
from jaxepi._numerics.waiting import progress_bar
from jaxepi.inference.constraints import unconstrained
from jaxepi.inference.fit.curvature import Optimum, Point
from jaxepi.inference.fit.problem import Functions, Problem, read_observed
from jaxepi.inference.fit.result import Fit
from jaxepi.inference.fit.search.default import (
    descend,
    descend_from_each,
    for_default_search,
)
from jaxepi.inference.fit.search.descent import Descent, NoisyDescent
from jaxepi.inference.fit.search.driver import Found, Status, at_optimum, for_each
from jaxepi.inference.fit.search.restarts import RESTARTS
from jaxepi.inference.fit.space import Space, Vector, read_guess, spread_starts
from jaxepi.inference.fit.storage import Source
from jaxepi.inference.likelihoods import AbstractLikelihood

Likelihoods = AbstractLikelihood | Mapping[str, AbstractLikelihood]


@quiet_about_nan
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
    throw: bool = True,
) -> Fit:
    """Find the parameters under which `observed` is most likely.

    It minimises

        penalty(params) - sum of log p(observed | predict(params)).

    The guess may be far off. A trial point at which the model fails is a rejected step,
    and a search whose end is in doubt starts again from other points. Outside `jit` and
    `vmap`, a fit that has not converged gives a warning.

    Args:
        predict: maps parameters to expected observations, differentiably.
        guess: any pytree. Its numbers and arrays are fitted, within the range that
            `Positive` or `UnitInterval` marks. Inside an Equinox module, only float
            arrays count as parameters. A Series or DataFrame becomes a dict by label.
        observed: an array of the shape that `predict` gives, or a dict of such series.
            If `predict` returns a dict, the columns of a DataFrame are matched to its keys.
            NaN or a mask means missing. Dated rows must be in the order of their dates.
        likelihood: `Poisson()`, `NegativeBinomial(dispersion)` or `LeastSquares()`, or
            your own `AbstractLikelihood`; a dict with one for each series; or a function
            from the parameters to either.
        penalty: maps the parameters to minus the log of a prior density, which is added
            to minus the log-likelihood.
        starts: search from the guess and from this many points less one around
            it, and return the best. They spread over a factor of about 3 each way.
        key: for a random prediction, such as the mean of `Chain` trials. Each step then
            calls `predict(params, key)` with new keys.
        optimizer: any optax optimiser, which works on the unconstrained scale. The
            default is Fisher scoring; L-BFGS above 64 parameters; or Adam with a `key`.
        max_steps: the most gradients to take: 5,000 by default, or 300 with a `key`.
        progress: whether to show a bar once the search has run for ten seconds.
        throw: whether bad data, or a loss that is nowhere finite, raises an error. With
            False, that fit alone has the status "failed", and NaN for its estimates.

    Examples:
        >>> def ill(p):
        ...     model = je.SIR(p["beta"], 0.5)
        ...     return je.simulate(model, je.WellMixed(763), {"I": 1}, range(6))["I"][1:]
        >>> fit = je.fit(ill, {"beta": je.Positive(1.0)}, [3, 8, 26, 76, 225], je.Poisson())
        >>> print(fit.status, f"{fit.params['beta']:.2f}")
        converged 1.70

    References:
        Wedderburn, "Quasi-likelihood functions, generalized linear models, and the
        Gauss-Newton method".
    """
    if isinstance(likelihood, type) or not (
        callable(likelihood) or isinstance(likelihood, AbstractLikelihood | Mapping)
    ):
        raise TypeError(f"likelihood is {likelihood!r}. Pass one such as Poisson().")
    made = likelihood if callable(likelihood) else None
    tree = (read_guess(guess), None if made else likelihood)

    def by_name() -> bool:
        args = unconstrained(tree[0]), *(() if key is None else (read_key(key),))
        with searching("any"):
            return isinstance(jax.eval_shape(lambda: predict(*args)), Mapping)

    return _solve(
        Functions(predict, made, penalty), tree, read_observed(observed, by_name),
        starts, key, optimizer, max_steps, progress, throw,
    )  # fmt: skip


@quiet_about_nan
def maximise(
    objective: Callable[..., ArrayLike],
    guess: PyTree,
    *,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    throw: bool = True,
) -> Fit:
    """`fit`, for a log-likelihood of your own, or for the worth of an intervention.

    `objective` maps the parameters, and a key if `key` is given, to one number. The
    result has its best value as `log_likelihood`. The other arguments are those of `fit`.

    It may return a log-likelihood's terms instead, one for each independent observation or
    for each time of a filter. Their sum is maximised, and the outer product of their
    gradients stands in for the Hessian, which is far slower to compile.

    Examples:
        >>> def log_likelihood(p):  # Of 3 cases among 10 people.
        ...     return 3 * jnp.log(p) + 7 * jnp.log(1 - p)
        >>> print(f"{je.maximise(log_likelihood, je.UnitInterval(0.5)).params:.2f}")
        0.30

    References:
        Berndt, Hall, Hall and Hausman, "Estimation and inference in nonlinear structural
        models", for the outer product.
    """
    return _solve(
        Functions(objective), (read_guess(guess), None), {},
        starts, key, optimizer, max_steps, progress, throw,
    )  # fmt: skip


def _solve(
    functions: Functions,
    tree: PyTree,
    observed: Any,
    starts: int,
    key: Any,
    optimizer: Any,
    max_steps: int | None,
    progress: bool,
    throw: bool,
) -> Fit:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer is {optimizer!r}. Pass one such as optax.adam(0.01)."
        )
    if max_steps is None:
        max_steps = 5000 if key is None else 300
    # The history has a loss for each step.
    max_steps = as_size(max_steps, "max_steps", bytes_each=4)
    starts = as_size(starts, "starts", bytes_each=8)
    space, key = Space.of(tree), None if key is None else read_key(key)
    blank = Problem(space, observed, key, functions.penalty is not None)
    guess, likelihood = unconstrained(tree)
    faults = blank.faults(tree, functions.likelihood_at(guess, likelihood))
    if throw:
        raise_known(faults)
    most = max_steps * ~any_failed(faults)  # Bad data get no search.
    with held_back() as unchecked:
        if key is None:
            problem = for_default_search(blank, functions, tree)
        else:
            problem = blank.traced(functions, tree, forward=False)
    descent, held = None, np.zeros(len(space.start), bool)
    if key is not None or optimizer is not None:
        free = jax.tree.structure(space.filled(tree, space.slots, others=False))
        reversible = (
            blank.traced(functions, tree, False) if problem.forward else problem
        )
        kind = Descent if key is None else NoisyDescent
        descent = kind(reversible, max_steps, jnp.asarray(most), optimizer, free)

    def by_optimizer(x: Vector) -> tuple[Found, None]:
        assert descent is not None
        found, _ = descent.run(x, bar)
        if key is not None:
            return found, None
        nearby, _ = descend(problem, found.x, held, 0, max_steps, 100 * (most > 0), bar)
        return _judged(problem.without_model(), found, nearby), None

    # The guess alone is followed by restarts, so more starts are never worse than one.
    xs = (space.start + spread_starts(starts, len(held))).astype(space.start.dtype)
    with progress_bar("fit", None, progress, unit=" steps") as bar:
        if descent is None:
            restarts = RESTARTS * (np.arange(starts) == 0)
            ends, points = descend_from_each(
                problem, xs, held, restarts, max_steps, most, bar
            )
        else:
            ends, points = for_each(by_optimizer, xs, problem=problem)
    # The checks read `found`, which is on the host if the search was steered from there.
    found, point = _best(ends, points)
    result = _result(problem, functions, tree, found, point, ends.loss)
    keys = () if key is None else (key,)
    if throw:
        result = _checked(
            result, found, faults, lambda: functions.predict(guess, *keys)
        )
    if unchecked and (throw if is_traced(result) else np.isfinite(found.loss)):

        def predict(x: Vector) -> PyTree:
            return functions.predict(space.at(tree, x)[0], *keys)

        # A known law may get more stages than the traced one that was searched. Under a
        # derivative it is traced too, and yet a failed check is a plain error.
        x = jnp.asarray(found.x)
        run = jax.jvp(predict, (x,), (x,)) if problem.forward else jax.vjp(predict, x)
        result = _with_checks_of(result, run[0])
    if not is_traced(result) and found.status != Status.CONVERGED.value:
        warn(result._complaint())
    return result


def _with_checks_of(result: Fit, predicted: PyTree) -> Fit:
    """The result, tied to a prediction, so that XLA keeps the checks that go with it."""
    if not is_traced(result):
        return result
    failed = jnp.array([jnp.isnan(x).all() for x in jax.tree.leaves(predicted)]).any()
    marked = mark_failed((result.params, result.loss), failed)
    return eqx.tree_at(lambda x: (x.params, x.loss), result, marked)


def _best(ends: Found, points: Point | None) -> tuple[Found, Point | None]:
    """Return the best start's end. It has failed unless its loss is finite."""
    xp = library_for(ends)
    # Rounding must not put a start that stalled ahead of one that converged.
    ranks = ends.loss - 1e-5 * abs(ends.loss) * (ends.status == Status.CONVERGED.value)
    best = xp.where(xp.isnan(ranks), xp.inf, ranks).argmin()
    found, point = jax.tree.map(lambda x: x[best], (ends, points))
    status = xp.where(xp.isfinite(found.loss), found.status, Status.FAILED.value)
    return found._replace(status=status.astype(found.status.dtype)), point


def _result(
    problem: Problem,
    functions: Functions,
    tree: PyTree,
    found: Found,
    point: Point | None,
    losses: Float[Array, " starts"],
) -> Fit:
    x = nan_where(found.status == Status.FAILED.value, found.x)
    params, likelihood = problem.space.at(tree, x)
    if functions.likelihood:  # It would refuse NaN.
        likelihood = functions.likelihood(problem.space.at(tree, found.x)[0])
    public = found[1:], found.status == Status.CONVERGED.value, losses
    rest, converged, losses = public if is_traced(found) else jax.device_put(public)
    found = Found(x, *rest)
    return Fit(
        params, found.log_likelihood, converged, found.loss, likelihood, found.steps,
        found.history, losses, found.status, found.on_bound, x, problem,
        point and Optimum.of(point), Source.of(functions),
    )  # fmt: skip


def _checked(
    result: Fit, found: Found, faults: Faults, at_the_guess: Callable[[], object]
) -> Fit:
    failed = found.status == Status.FAILED.value
    if not is_traced(failed) and failed:
        at_the_guess()  # Outside a search, the model raises an error that says why.
    message = (
        "The loss at the guess is <value>, or its gradient is not finite, and no better "
        "point was found. Call predict there, and check what it returns."
    )
    faults = merge(faults, require(~failed, found.loss, message))
    if not is_traced(faults):
        return enforce(result, faults)
    arrays, rest = eqx.partition(result, lambda x: isinstance(x, jax.Array))
    return eqx.combine(enforce(arrays, faults), rest)


@compiled_small
def _judged(problem: Problem, found: Found, nearby: Found) -> Found:
    """An optimiser that has stopped moving may only be slow: see if more is to gain."""
    gain = (found.loss - nearby.loss) / problem.unit(found.loss)
    same = (nearby.status == Status.CONVERGED) & (
        abs(nearby.x - found.x).max(-1) < 1e-4
    )
    ended = at_optimum(nearby.status)
    there = same | ((gain < 0.01) & ended)
    best = jnp.where(nearby.on_bound.any(-1), Status.ON_A_BOUND, Status.CONVERGED)
    return found._replace(
        status=jnp.where(there, best, found.status),
        on_bound=nearby.on_bound & there[..., None],
    )
