"""Counts seen along one run, for the likelihoods of stochastic models."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.labels import in_time
from jaxepi.inference.likelihoods import AbstractLikelihood, LeastSquares, loss_of


def read_counts(
    observed: Any, times: int, likelihood: Any
) -> tuple[tuple[Any, ...], list[Array], Faults]:
    """The names of the series in `observed`, and their counts after the first time."""
    if isinstance(likelihood, LeastSquares):
        raise TypeError("LeastSquares has no known variance. Pass Poisson(), or None.")
    if not isinstance(likelihood, AbstractLikelihood | None):
        raise TypeError(f"likelihood is {likelihood!r}. Pass Poisson(), or None.")
    observed = dict(observed.items()) if hasattr(observed, "columns") else observed
    if not isinstance(observed, Mapping) or not observed:
        raise TypeError(
            f'observed is {observed!r:.80}. Pass a dict such as {{"I": counts}}.'
        )
    series, faults = [], merge()
    for key, counts in observed.items():
        name = f'observed["{key}"]' if isinstance(key, str) else f"observed[{key}]"
        series.append(x := in_time(counts, name))
        if x.shape != (times - 1,):
            raise ValueError(
                f"{name} has shape {x.shape}. Give a count for each of the "
                f"{times - 1} times after the first."
            )
        if likelihood is None or loss_of(likelihood).for_counts:
            ok = jnp.isnan(x) | ((x >= 0) & (x == jnp.floor(x)))
            faults = merge(
                faults, require(ok, x, f"{name} holds <value>. Give whole counts.")
            )
        if likelihood is not None:
            faults = merge(faults, loss_of(likelihood).faults(x))
    return tuple(observed), series, faults


def log_weights(
    likelihood: AbstractLikelihood | None, true: Array, count: Array
) -> Array:
    """The log-probability of seeing `count`, for each of the `true` counts."""
    known = ~jnp.isnan(count)
    if likelihood is None:
        return jnp.where(known & (true != count), -jnp.inf, 0)
    return -jax.vmap(loss_of(likelihood).value, (0, None))(true.astype(float), count)
