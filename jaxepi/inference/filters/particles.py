"""The likelihood of a stochastic model of any size."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxepi._numerics.arrays import as_float, as_size
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import enforce, merge, require
from jaxepi._numerics.guards import with_value
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi.inference.filters.counts import log_weights, read_counts
from jaxepi.inference.likelihoods import AbstractLikelihood
from jaxepi.methods.chain.method import Chain
from jaxepi.methods.shared.method import AbstractMethod, Init, Setting, prepare
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation


class Filtered(NamedTuple):
    """The result of `particle_filter`.

    Attributes:
        log_likelihood: the log of an unbiased estimate of the likelihood. It is low on
            average by about half its variance, and minus infinity if no particle fits.
        effective: the effective number of particles at each of `ts[1:]`. Where it falls
            to a handful, use more particles.
        final: equally likely states at the last time, to pass to `simulate` as `init`
            with `trials=particles`.
    """

    log_likelihood: Float[Array, ""]
    effective: Float[Array, " times-1"]
    final: State


@quiet_about_nan
def particle_filter(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    observed: Mapping[Any, Any],
    likelihood: AbstractLikelihood | None = None,
    method: AbstractMethod = Chain(gradient="score"),  # noqa: B008 (it is immutable)
    *,
    key: PRNGKeyArray,
    particles: int = 1000,
    fraction: ArrayLike = 1.0,
) -> Filtered:
    """A bootstrap filter over `method.step`, with systematic resampling.

    Under `Chain(dt, gradient="score")` the log-likelihood has a gradient: the mean score
    of the surviving paths, which tends to the true one as the particles grow in number.

    Args:
        model: as for `simulate`.
        population: as for `simulate`.
        init: as for `simulate`.
        ts: as for `simulate`.
        observed: a dict from a state to its people at `ts[1:]`, or from a (source,
            target) pair to its flow in each interval; or a DataFrame with such columns.
            NaN means missing.
        likelihood: `Poisson()` or `NegativeBinomial(k)`, for noise around the true
            counts. By default they are seen exactly, which suits only small counts.
        method: `Chain` or `Gillespie`.
        key: a JAX random key.
        particles: how many runs to follow.
        fraction: the share of each true count that is reported, on average.
    """
    gradient = getattr(method, "gradient", None)
    if not getattr(method, "stochastic", True) or gradient not in (None, "score"):
        raise ValueError(
            f'method is {method}. Pass Chain(gradient="score") or Gillespie().'
        )
    setting, faults = prepare(method, model, population, init, ts, key)
    names, series, counted = read_counts(observed, len(setting.times.ts), likelihood)
    fraction = as_float(fraction, "fraction").reshape(())
    ok = (fraction > 0) & (fraction <= 1) & ((fraction == 1) | (likelihood is not None))
    message = "fraction is <value>. Pass one above 0 and up to 1, and a likelihood."
    faults = merge(faults, counted, require(ok, fraction, message))
    seen = (names, series, likelihood, fraction)
    particles = as_size(particles, "particles", 2)
    return enforce(_filter.waited(setting, seen, particles), faults)


@compiled
def _filter(setting: Setting, seen: Any, particles: int) -> Filtered:
    method, model, population = setting.method, setting.model, setting.population
    names, series, likelihood, fraction = seen
    start = setting.start
    ts = setting.times.ts
    first, later, shuffle = jax.random.split(setting.key, 3)  # pyright: ignore
    keys = jax.random.split(later, particles)

    def detached(states: State) -> tuple[State, Array]:
        """The states without gradients, and the score that they had gathered."""
        tangents = parts_of(states).tangents
        score = tangents.score if tangents else jnp.zeros(particles)
        return lax.stop_gradient(states), score

    def observe(carry: Any, interval: Any) -> tuple[Any, Any]:
        (states, paths, _), (until, counts, offset) = carry, interval
        step = jax.vmap(lambda s, k: method.step(model, population, s, until, key=k))
        states, score = detached(step(states, keys))
        logs = jnp.zeros(particles)
        for name, count in zip(names, counts, strict=True):
            true = states[name] if isinstance(name, str) else states.flow(*name)
            logs += log_weights(likelihood, fraction * true, count)
        fixed = lax.stop_gradient(logs)
        possible = jnp.isfinite(fixed)
        paths = paths + score + jnp.where(possible, logs - fixed, 0)
        weights = jax.nn.softmax(jnp.where(possible.any(), fixed, 0))
        edges = jnp.cumsum(weights)
        points = jnp.minimum((jnp.arange(particles) + offset) / particles, 1 - 1e-6)
        chosen = jnp.searchsorted(edges, points * edges[-1], side="right")
        states, kept = jax.tree.map(lambda x: x[chosen], (states, paths))
        value = jax.nn.logsumexp(fixed) - jnp.log(particles)
        return (states, kept, weights @ paths), (
            value,
            possible.any() / (weights @ weights),
        )

    begin = jax.vmap(lambda k: method.init(model, population, start, ts[0], key=k))
    states, score = detached(begin(jax.random.split(first, particles)))
    intervals = (ts[1:], series, jax.random.uniform(shuffle, ts[1:].shape))
    (states, _, slope), (values, effective) = lax.scan(
        observe, (states, score, jnp.zeros(())), intervals
    )
    return Filtered(with_value(slope, values.sum()), effective, states)
