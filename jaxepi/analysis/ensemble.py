"""Summaries over trials."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.display import Sheet, printed, sheet_of_fields
from jaxepi._numerics.faults import enforce, require_levels
from jaxepi._numerics.rows import with_axes_last
from jaxepi._numerics.settings import usual_settings
from jaxepi.simulation.result import Run, saved_in


@printed
class Summary(NamedTuple):
    """The mean over trials, the standard error of that mean, and their quantiles."""

    mean: Float[Array, "*shape"]
    standard_error: Float[Array, "*shape"]
    quantiles: Float[Array, "levels *shape"]

    def _sheet(self) -> Sheet:
        note = "The quantiles give the spread. The standard error is only the mean's."
        return sheet_of_fields(self)._replace(notes=[note])


@usual_settings
def summarise(
    values: Float[ArrayLike, "trials *shape"],
    quantiles: Sequence[float] | ArrayLike = (0.025, 0.5, 0.975),
) -> Summary:
    """Summarise anything with a first axis of trials, such as `runs["I"]`.

    Args:
        values: shape (trials, ...), with at least two trials.
        quantiles: levels from 0 to 1.

    Examples:
        >>> found = je.summarise(np.arange(101.0), quantiles=[0.1, 0.9])
        >>> print(found.mean, found.quantiles)
        50.0 [10. 90.]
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


@printed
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
    """Compare two scenarios trial by trial, in an outcome such as `final_size(runs)`.

    Draw both with the same key and `trials`: common random numbers. Each pair then shares
    its history until they part, which lowers the standard error. That error is of the
    mean difference. For a band on the difference, `summarise` it.

    Args:
        baseline: the outcome in each trial. Shape (trials, ...).
        scenario: the same under the scenario.

    Examples:
        >>> je.compare([100, 200, 300], [90, 188, 292])
        Difference(difference=-10, standard_error=1.1547, baseline=200, scenario=190)

    References:
        Glasserman and Yao, "Some guidelines and guarantees for common random numbers".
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

    The gradient is by the score function: the mean of the outcome times the gradient of
    the log-probability of its trial. Means of counts and flows need no help. Others, such
    as a peak or the probability of extinction, do.

    Args:
        runs: two or more trials of `Chain(gradient="score")`.
        outcome: maps the runs to an array with a first axis of trials.

    Examples:
        >>> def over(p):
        ...     setting = je.SIR(0, je.Prob(p)), je.WellMixed(9), {"I": 2}, [0, 1]
        ...     method, key = je.Chain(gradient="score"), jax.random.key(0)
        ...     runs = je.simulate(*setting, method, key=key, trials=10_000)
        ...     return je.expectation(runs, lambda runs: runs["I"][:, -1] == 0)
        >>> print(f"{jax.grad(over)(0.5):.1f}")  # The slope of p**2.
        1.0

    References:
        Williams, "Simple statistical gradient-following algorithms for connectionist
        reinforcement learning".
    """
    score = saved_in(runs).snapshots.score
    if score is None or score.ndim != 2 or len(score) < 2:
        raise ValueError('runs has no scores. Draw trials by Chain(gradient="score").')
    x = as_float(outcome(lax.stop_gradient(runs)), "The result of outcome")
    if x.shape[:1] != (len(score),):
        raise ValueError(
            f"outcome has shape {x.shape}. Put the {len(score)} trials first."
        )
    offsets = x - x.mean(0)
    ratio = with_axes_last(jnp.expm1(score[:, -1]), x.ndim)
    return x.mean(0) + (ratio * offsets).sum(0) / (len(x) - 1)
