"""Maximum likelihood for any differentiable prediction."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxepi._numerics.arrays import as_float, as_size
from jaxepi._numerics.faults import Faults, enforce, merge, raise_known, require
from jaxepi._numerics.fingerprint import fingerprint
from jaxepi.inference.constraints import constraint_faults, is_constraint
from jaxepi.inference.likelihoods import AbstractLikelihood
from jaxepi.inference.search import descend, quasi_newton


class Fit(eqx.Module):
    """The result of `fit`.

    Attributes:
        params: the estimates, as plain arrays in the structure of the guess.
        log_likelihood: at the estimates, constants included.
        converged: whether they are a local optimum.
        loss: what was minimised: the sum of squares under `LeastSquares`, and otherwise
            minus the log-likelihood.
        likelihood: the likelihood, with its own fitted parameters filled in.
        steps: how many steps the optimiser took.
    """

    params: PyTree
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    loss: Float[Array, ""]
    likelihood: AbstractLikelihood
    steps: Int[Array, ""]


def fit(
    predict: Callable[[Any], ArrayLike],
    guess: PyTree,
    observed: Any,
    likelihood: AbstractLikelihood | Callable[[Any], AbstractLikelihood],
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 5000,
) -> Fit:
    """Find the parameters under which `observed` is most likely, from a guess nearby.

    Args:
        predict: maps parameters to expected observations, differentiably.
        guess: any pytree. Its numbers and arrays are fitted, within the range that
            `Positive` or `UnitInterval` marks. Inside an Equinox module, only float
            arrays count as parameters.
        observed: an array of the shape that `predict` gives. NaN means missing.
        likelihood: `Poisson()`, `NegativeBinomial(dispersion)` or `LeastSquares()`; or
            a function from the parameters to one of them.
        optimizer: any optax optimiser. It works on the unconstrained scale, and the best
            point that it visits is returned. The default, L-BFGS, needs no tuning.
        max_steps: the most evaluations of the gradient.
    """
    if not isinstance(likelihood, AbstractLikelihood) and (
        isinstance(likelihood, type) or not callable(likelihood)
    ):
        raise TypeError(f"likelihood is {likelihood!r}. Pass one such as Poisson().")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer is {optimizer!r}. Pass one such as optax.adam(0.01)."
        )
    observed = as_float(observed, "observed")
    space = _Space(guess, likelihood)
    problem = _Problem(predict, space, observed)
    start = space.start()
    if not sum(x.size for x in jax.tree.leaves(start)):
        raise ValueError(f"guess is {guess!r}, with nothing to fit. Give it a float.")
    message = "observed holds only <value>. Give at least one observation."
    faults = merge(
        constraint_faults(space.tree),
        require((~jnp.isnan(observed)).any(), jnp.nan, message),
        space.at(start)[1]._faults(observed),
    )
    raise_known(faults)
    cache_key = fingerprint(problem.outputs, start)
    result, failed = _fit(
        problem, optimizer, as_size(max_steps, "max_steps"), cache_key
    )
    arrays, rest = eqx.partition(result, eqx.is_array)
    return eqx.combine(enforce(arrays, merge(faults, failed)), rest)


class _Space(eqx.Module):
    """The guess and the likelihood, and the unconstrained numbers that stand for them."""

    tree: tuple[PyTree, Any]

    def __init__(self, guess: PyTree, likelihood: Any):
        def read(x: Any) -> Any:
            number = eqx.is_array_like(x) and jnp.isdtype(jnp.result_type(x), "numeric")
            return as_float(x, "guess") if number else x

        # In a module, Python numbers and integer arrays are settings, not parameters.
        guess = jax.tree.map(read, guess, is_leaf=lambda x: isinstance(x, eqx.Module))
        self.tree = (guess, likelihood)

    def _map(self, fn: Callable[..., Any], *rest: PyTree) -> PyTree:
        """`fn(node, is it fitted, *rest)` over the guess and the likelihood."""

        def over(i: int, fitted: Callable[[Any], bool]) -> PyTree:
            return jax.tree.map(
                lambda x, *others: fn(x, is_constraint(x) or fitted(x), *others),
                self.tree[i],
                *(tree[i] for tree in rest),
                is_leaf=is_constraint,
            )

        return over(0, eqx.is_inexact_array), over(1, lambda _: False)

    def start(self) -> PyTree:
        return self._map(
            lambda x, fitted: (
                x._free()
                if is_constraint(x)
                else as_float(x, "guess")
                if fitted
                else None
            )
        )

    def at(self, free: PyTree) -> tuple[PyTree, AbstractLikelihood]:
        params, likelihood = self._map(
            lambda x, fitted, y: (
                x._bound(y) if is_constraint(x) else y if fitted else x
            ),
            free,
        )
        if not isinstance(likelihood, AbstractLikelihood):
            likelihood = likelihood(params)
        return params, likelihood

    def scale_and_reach(self) -> tuple[Array, Array]:
        """For each number, its natural size, and the most sizes to move in one step."""

        def scale(x: Any) -> Array:
            if is_constraint(x):
                return jnp.ones(x.value.shape)
            size = jnp.abs(x).max(initial=0)
            return jnp.full(x.shape, jnp.where(size > 0, size, 1), float)

        def reach(x: Any) -> Array:
            return (
                jnp.ones(x.value.shape) if is_constraint(x) else jnp.full(x.shape, 1e6)
            )

        return (
            ravel_pytree(self._map(lambda x, fitted: scale(x) if fitted else None))[0],
            ravel_pytree(self._map(lambda x, fitted: reach(x) if fitted else None))[0],
        )


class _Problem(eqx.Module):
    predict: Callable[[Any], ArrayLike]
    space: _Space
    observed: Array

    def outputs(self, free: PyTree) -> tuple[Array, AbstractLikelihood]:
        params, likelihood = self.space.at(free)
        return as_float(self.predict(params), "The result of predict"), likelihood

    def loss(self, free: PyTree) -> Array:
        expected, likelihood = self.outputs(free)
        return likelihood._loss(*likelihood._paired(expected, self.observed))


@eqx.filter_jit
def _fit(
    problem: _Problem,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    cache_key: Hashable,
) -> tuple[Fit, Faults]:
    space, observed = problem.space, problem.observed
    start = space.start()
    scale, reach = space.scale_and_reach()
    _, unravel = ravel_pytree(start)

    def unit(loss: Array) -> Array:
        return space.at(start)[1]._unit(loss, observed)

    def polish(free: PyTree, steps: int) -> Any:
        x = ravel_pytree(free)[0] / scale
        found = quasi_newton(
            lambda x: problem.loss(unravel(x * scale)), x, reach, unit, steps
        )
        return found._replace(x=unravel(found.x * scale))

    if optimizer is None:
        found = polish(start, max_steps)
    else:
        # An optimiser that has stopped moving may only be slow: see if more is to gain.
        found = descend(problem.loss, start, optimizer, max_steps)
        best = polish(found.x, 100)
        gain = (found.loss - best.loss) / unit(found.loss)
        moved = (ravel_pytree(best.x)[0] - ravel_pytree(found.x)[0]) / scale
        same = best.converged & (jnp.abs(moved).max() < 1e-4)
        found = found._replace(converged=same | ((gain < 0.01) & (best.steps > 1)))
    params, likelihood = space.at(found.x)
    value = likelihood._from_loss(found.loss, (~jnp.isnan(observed)).sum())
    message = "The loss at the guess is <value>. Check what predict returns there."
    return (
        Fit(params, value, found.converged, found.loss, likelihood, found.steps),
        require(jnp.isfinite(found.loss), found.loss, message),
    )
