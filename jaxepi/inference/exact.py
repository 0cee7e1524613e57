"""The exact likelihood of counts in a small population."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.closures import fingerprints
from jaxepi._numerics.faults import Faults, earliest, enforce, merge
from jaxepi.inference.counts import log_weights, read_counts
from jaxepi.inference.likelihoods import AbstractLikelihood
from jaxepi.methods.base import Init, prepare, run_trial
from jaxepi.methods.master.method import MasterEquation
from jaxepi.methods.start import Start
from jaxepi.methods.state import State
from jaxepi.methods.times import Times
from jaxepi.models.model import Model, layout_of
from jaxepi.populations.base import AbstractPopulation


def exact_log_likelihood(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    observed: Mapping[str, Any],
    likelihood: AbstractLikelihood | None = None,
    *,
    dt: float | None = None,
) -> Float[Array, ""]:
    """The log-probability of counts seen along one run, by `MasterEquation(dt)`.

    It allows for the dependence between times, and is differentiable. Counts that cannot
    happen give minus infinity.

    Args:
        model: as for `simulate`.
        population: as for `simulate`.
        init: as for `simulate`.
        ts: as for `simulate`.
        observed: a dict from a state to its people at `ts[1:]`. NaN means missing.
        likelihood: `Poisson()` or `NegativeBinomial(k)`, for noise around the true
            counts. By default they are seen exactly.
        dt: the length of a step, or None for continuous time.
    """
    method, start, _ = prepare(MasterEquation(dt), model, population, init, None)
    times, faults = method._times(ts)
    names, series, counted = read_counts(observed, len(times.ts), likelihood)
    seen = dict(zip(map(layout_of(model).known, names), series, strict=True))
    cache_key = fingerprints((model, population), model.states)
    value, during = _filter(
        method, model, population, start, times, seen, likelihood, cache_key
    )
    return enforce(value, merge(faults, counted, during))


@eqx.filter_jit
def _filter(
    method: Any,
    model: Model,
    population: AbstractPopulation,
    start: Start,
    times: Times,
    seen: dict[str, Array],
    likelihood: AbstractLikelihood | None,
    cache_key: Hashable,
) -> tuple[Array, Faults]:
    def advance(start: Start, ts: Array, steps: Any) -> tuple[State, Faults]:
        span = Times(ts, steps, times.most, times.even)
        path, faults = run_trial(method, model, population, start, span, None, False)
        return path.final, faults

    def log_weight(state: str, count: Array) -> Array:
        pool = method._space.pool(state)
        return log_weights(likelihood, pool.reshape(-1, pool.shape[-1]).sum(0), count)

    def observe(state: State, interval: Any) -> tuple[State, Any]:
        ts, steps, counts = interval
        state, faults = advance(state, ts, steps)
        logs = sum((log_weight(*item) for item in counts.items()), jnp.zeros(()))
        p = state._joint.p
        top = lax.stop_gradient(logs.max(where=p > 0, initial=-1e30))
        weighted = p * jnp.exp(jnp.minimum(logs - top, 0))
        possible = weighted.sum() > 0
        total = jnp.where(possible, weighted.sum(), 1)
        p = jnp.where(possible, weighted / total, p)
        value = jnp.where(possible, top + jnp.log(total), -jnp.inf)
        return eqx.tree_at(lambda s: s._joint.p, state, p), (value, faults)

    steps = None if times.steps is None else times.steps[:, None]
    state, before = advance(
        start, times.ts[:1], None if steps is None else steps[:0, 0]
    )
    spans = jnp.stack([times.ts[:-1], times.ts[1:]], -1)
    _, (values, during) = lax.scan(observe, state, (spans, steps, seen))
    return values.sum(), merge(before, earliest(during))
