"""Summaries over trials."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.faults import enforce, require_levels
from jaxepi._numerics.settings import usual_settings
from jaxepi.simulation.result import Run, saved_in


class Summary(NamedTuple):
    """The mean over trials, the standard error of that mean, and their quantiles."""

    mean: Float[Array, "*shape"]
    standard_error: Float[Array, "*shape"]
    quantiles: Float[Array, "levels *shape"]


@usual_settings
def summarise(
    values: Float[ArrayLike, "trials *shape"],
    quantiles: Sequence[float] | ArrayLike = (0.025, 0.5, 0.975),
) -> Summary:
    """Summarise anything with a first axis of trials, such as `runs["I"]`.

    Args:
        values: shape (trials, ...), with at least two trials.
        quantiles: levels from 0 to 1.
    """
    x, levels = as_float(values, "values"), as_float(quantiles, "quantiles")
    if not x.ndim or len(x) < 2:
        raise ValueError(f"values has shape {x.shape}. Put two or more trials first.")
    # About the first trial, so that large counts keep their small differences.
    offsets = x - x[0]
    summary = Summary(
        x[0] + offsets.mean(0),
        offsets.std(0, ddof=1) / len(x) ** 0.5,
        jnp.quantile(x, levels, axis=0),
    )
    return enforce(summary, require_levels(levels))


class Difference(NamedTuple):
    """The mean of `scenario` minus `baseline`, its standard error, and each one's mean."""

    difference: Float[Array, "*shape"]
    standard_error: Float[Array, "*shape"]
    baseline: Float[Array, "*shape"]
    scenario: Float[Array, "*shape"]


@usual_settings
def compare(
    baseline: Float[ArrayLike, "trials *shape"],
    scenario: Float[ArrayLike, "trials *shape"],
) -> Difference:
    """Compare an outcome, such as `final_size(runs)`, trial by trial.

    Draw both scenarios with the same key and `trials`. Each pair then shares its history
    until they part, which leaves a far smaller standard error than independent runs do.
    """
    a, b = as_float(baseline, "baseline"), as_float(scenario, "scenario")
    if a.shape != b.shape:
        raise ValueError(
            f"baseline has shape {a.shape}, and scenario {b.shape}. Draw as many trials "
            "of each, saved at the same times."
        )
    mean, error, _ = summarise(b - a, ())
    return Difference(mean, error, a.mean(0), b.mean(0))


@usual_settings
def expectation(runs: Run, outcome: Callable[[Run], Array]) -> Float[Array, "*shape"]:
    """The mean over trials of any outcome, with an unbiased gradient.

    Means of counts and flows need no help. Others, such as a peak or the chance of
    extinction, do.

    Args:
        runs: two or more trials of `Chain(gradient="score")`.
        outcome: maps the runs to an array with a first axis of trials.
    """
    score = saved_in(runs).snapshots.score
    if score is None or score.ndim != 2 or len(score) < 2:
        raise ValueError('runs has no scores. Draw trials by Chain(gradient="score").')
    x = as_float(outcome(lax.stop_gradient(runs)), "The result of outcome")
    if x.shape[:1] != (len(score),):
        raise ValueError(
            f"outcome has shape {x.shape}. Put the {len(score)} trials first."
        )
    offsets = lax.stop_gradient(x - x.mean(0))
    return x.mean(0) + jnp.tensordot(score[:, -1], offsets, 1) / (len(x) - 1)
