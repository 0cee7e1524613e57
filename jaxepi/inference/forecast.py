"""Observations to come, with the uncertainty of the parameters and the noise."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from jaxepi._numerics.arrays import as_size
from jaxepi._numerics.fingerprint import fingerprint
from jaxepi.inference.problem import Problem, Series, read_series
from jaxepi.inference.result import Fit
from jaxepi.inference.space import Vector
from jaxepi.inference.uncertainty import settled, spread
from jaxepi.methods.base import read_key


def forecast(
    fit: Fit,
    predict: Callable[[Any], Any] | None = None,
    *,
    key: PRNGKeyArray,
    draws: int = 1000,
    noise: bool = True,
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

    Returns:
        What `predict` returns, with a first axis of draws.
    """
    problem, x, _ = settled(fit, 0.5)
    if noise and not problem.observed:
        raise ValueError(
            "fit is from maximise, and has no noise to add. Pass noise=False."
        )
    predict = predict or problem.predict
    cache_key = (problem.cache_key(), fingerprint(predict, fit.params))
    keys = jax.random.split(read_key(key), as_size(draws, "draws"))
    return _forecast(problem, x, predict, keys, bool(noise), cache_key)


@eqx.filter_jit
def _forecast(
    problem: Problem,
    x: Vector,
    predict: Callable[[Any], Any],
    keys: PRNGKeyArray,
    noise: bool,
    cache_key: Hashable,
) -> Any:
    space, root = problem.space, spread(problem, x).root
    # Along a bound there is no curvature to speak of, and a normal draw would be absurd.
    root = root * ((space.outward(x) == 0) | (abs(root).max(1) < 3))[:, None]
    losses = problem.losses(problem.outputs(space.free(x)))

    def draw(key: PRNGKeyArray) -> Any:
        shift, *others = jax.random.split(key, 1 + len(losses))
        params, likelihood = space.at(
            space.free(x + root @ jax.random.normal(shift, x.shape))
        )
        if not noise:
            return predict(params)
        expected = read_series(predict(params), "The result of predict")
        problem.check_names("predict returns", expected)
        likelihoods = problem.for_each_series(likelihood)
        seen: Series = {
            k: likelihoods[k]._draw(own, mean, losses[k] / problem.count(k))
            for own, (k, mean) in zip(others, expected.items(), strict=True)
        }
        return seen.get("", seen)

    return jax.vmap(draw)(keys)
