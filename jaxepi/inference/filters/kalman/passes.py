"""The filter's pass through the data, and the smoother's pass back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, earliest, merge, require
from jaxepi._numerics.guards import non_negative
from jaxepi.inference.filters.kalman.belief import (
    LEAST,
    Belief,
    Hidden,
    Matrix,
    Vector,
    bounded_exp,
    pushed,
)
from jaxepi.inference.filters.kalman.continuous import integrated
from jaxepi.inference.filters.kalman.predict import Moments, predicted
from jaxepi.inference.filters.kalman.update import evidence
from jaxepi.inference.filters.observations import HOPELESS, Observations
from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.systems.underflow import Underflow


class Link(NamedTuple):
    """How an interval's data and its last deviation depend on the deviation before it."""

    pull: Vector
    information: Matrix
    slopes: Matrix


class Record(NamedTuple):
    """Of one time."""

    belief: Belief
    log_likelihood: Array
    unexplained: Array
    link: Link | None
    faults: Faults


def forward(
    setting: Setting,
    ts: Array,
    seen: Observations,
    first: Belief,
    faults: Faults,
    linked: bool,
) -> tuple[Belief, Record]:
    """The last belief, and a record for each interval. `faults` has the steps' checks.

    `ts` are the times as the user counts them, which the setting may not.
    """
    times, underflow = setting.times, Underflow(setting.dynamics(), True)

    @jax.checkpoint
    def interval(belief: Belief, i: Array) -> tuple[Belief, Record]:
        x, t = belief._centre, ts[i + 1]
        ones = jax.tree.map(jnp.ones_like, x)
        kept, _ = ravel_pytree(ones._replace(flows=0 * x.flows))  # Flows start anew.
        now = Moments(
            x._replace(flows=0 * x.flows), kept[:, None] * belief._covariance * kept,
            jnp.diag(kept) if linked else None, belief._clock, belief._switches, faults,
        )  # fmt: skip
        if times.steps is None:
            now = integrated(setting, now, times.ts[i], times.ts[i + 1])
        else:
            now = predicted(setting, now, times.steps[i])
        now = now._replace(
            faults=merge(
                now.faults, underflow.fading_faults(x.counts, now.centre.counts, t)
            )
        )
        belief = dataclasses.replace(
            belief, t=t, _clock=now.clock, _switches=now.switches
        )

        def report(x: Hidden, _: Any) -> tuple[Hidden, None]:
            return x._replace(due=seen.reports(i, t, belief._saved(x), x.due)[0]), None

        x, covariance, slopes, _ = pushed(report, *now[:3])
        belief = dataclasses.replace(belief, _centre=x, _covariance=covariance)
        record = _observed(seen, i, belief, slopes)
        return record.belief, record._replace(faults=merge(now.faults, record.faults))

    last, records = lax.scan(interval, first, jnp.arange(len(times.ts) - 1))
    return last, records._replace(faults=earliest(records.faults))


def _observed(
    seen: Observations, i: Array, belief: Belief, slopes: Matrix | None
) -> Record:
    due, covariance = belief._centre.due.values(), belief._covariance
    starts = np.cumsum([0, *(x.size for x in due)])
    rows = np.concat(
        [k + np.arange(x[0].size) for k, x in zip(starts, due, strict=False)]
    )
    now = jnp.concat([x[0].ravel() for x in due])
    each = [x.per_case(i) + 0 * y[0] for x, y in zip(seen.reporting, due, strict=True)]
    one_case = ravel_pytree(each)[0] if belief._whole else None
    median, scale = _log_normal(now, covariance.diagonal()[rows], one_case)
    across = covariance[rows] * scale[:, None]  # With the logs of what is due.
    prior = across[:, rows] * scale
    log_probs = Partial(_log_probs, seen, i, belief.t, median)
    found = evidence(log_probs, (prior + prior.T) / 2)
    gain = found.precision @ across

    def left(x: Matrix) -> Matrix:
        """What the data leave of the deviation in each row."""
        return x - (x[:, rows] * scale) @ gain

    # Joseph's form, in which rounding cannot make a variance negative.
    covariance = left(left(covariance).T) + across.T @ (found.scatter @ across)
    link = None
    if slopes is not None:
        through = slopes[:, rows] * scale
        link = Link(
            through @ found.pull, through @ found.precision @ through.T, left(slopes)
        )
    after, slopes = _recentred(
        belief, found.pull @ across, covariance, link and link.slopes
    )
    below = (
        "The true value of a series is <value>, and the Kalman filter takes its logarithm. "
        "Let observe give one that is never negative, and the likelihood undo that."
    )
    failed = (
        "The filter's numbers are not finite at t = <value>. See that the likelihood holds "
        "for any true value above 0, and that no count or drift grows without bound."
    )
    sound = jnp.isfinite(found.log_likelihood + after._covariance.trace())
    faults = merge(
        require(~(now < -1e-3), now, below),
        require(sound, belief.t, failed),
    )
    link = link and link._replace(slopes=slopes)
    return Record(
        after, found.log_likelihood, (found.heights < HOPELESS).any(), link, faults
    )


def _log_normal(
    due: Array, variance: Array, one_case: Array | None
) -> tuple[Array, Array]:
    """The median of the reports due, and what turns a deviation into one of their log.

    Uncertain rates multiply them about their centre. Chance among few cases does not, so
    its part of the variance goes to a log-normal law of the same mean and variance.
    """
    due = non_negative(due) + LEAST
    if one_case is None:
        return due, 1 / due
    whole = (variance / due / due).clip(LEAST)
    chance = jnp.minimum(whole, one_case / due)
    kept = ((whole - chance) + jnp.log1p(chance)) / whole
    return due * lax.rsqrt(1 + chance), jnp.sqrt(kept) / due


def _log_probs(seen: Observations, i: Array, t: Array, due: Array, u: Array) -> Array:
    ends = np.cumsum([np.prod(x, dtype=int) for x in seen.shapes])
    each = zip(jnp.split(due * bounded_exp(u), ends[:-1]), seen.shapes, strict=True)
    expected = seen.expected(i, t, [x.reshape(1, *shape) for x, shape in each])
    return jnp.concat(
        [x.ravel() for x in seen.likelihoods(expected, i.astype(jnp.int32))]
    )


def _recentred(
    belief: Belief, deviation: Vector, covariance: Matrix, slopes: Matrix | None = None
) -> tuple[Belief, Matrix | None]:
    """About the state that the deviation leads to."""
    x, covariance, slopes, _ = pushed(
        lambda d, _: (belief._moved(d), None), deviation, covariance, slopes
    )
    covariance = (covariance + covariance.T) / 2
    return dataclasses.replace(belief, _centre=x, _covariance=covariance), slopes


def backward(beliefs: Belief, links: Link) -> Belief:
    """The belief at each time, given all the data. It inverts nothing, as the covariance is
    singular: see Bierman, "Fixed interval smoothing with discrete measurements"."""

    def before(later: Any, link: Link) -> Any:
        pull = link.pull + link.slopes @ later[0]
        information = link.information + link.slopes @ later[1] @ link.slopes.T
        return (pull, information), (pull, information)

    def smoothed(parts: Any) -> Belief:
        belief, (pull, information) = parts
        own = belief._covariance
        return _recentred(belief, own @ pull, own - own @ information @ own)[0]

    none = jnp.zeros(links.pull.shape[1:]), jnp.zeros(links.information.shape[1:])
    later = lax.scan(before, none, links, reverse=True)[1]
    later = jax.tree.map(lambda x, y: jnp.concat([x, y[None]]), later, none)
    return lax.map(smoothed, (beliefs, later))
