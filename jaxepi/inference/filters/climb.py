"""Climbing a likelihood that only a particle filter can estimate, from several points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxepi._numerics.compiling import compiled, compiled_small
from jaxepi._numerics.faults import any_failed, earliest, only_if
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.random import Stream, normal, seed_from
from jaxepi.inference.filters.family import Family, estimate, keys_for
from jaxepi.inference.filters.resampling import systematic, weighed
from jaxepi.inference.filters.sharing import each, rounds
from jaxepi.inference.filters.swarm import advanced, chosen, keys_of, started

REPLICATES = 8
_COOLING = 0.2  # The last pass's random walk, over the first one's.
_MOST_GAIN = 2.0  # What may be left to gain at a maximum, in log-likelihood.


class Climb(NamedTuple):
    """Where each of some searches stands."""

    x: Float[Array, "searches size"]
    shape: Float[Array, "searches size size"]  # A covariance, along the ridges.
    values: Float[Array, "searches replicates"]  # Estimates of the log-likelihood at x.


def iterated(
    family: Family,
    x: Float[Array, "searches size"],
    walk: Float[Array, " size"],
    key: PRNGKeyArray,
    passes: int,
    bar: Any,
) -> tuple[Climb, Array, Any]:
    """IF2. It also gives each pass's log-likelihood, and the faults of the first if they
    struck every particle."""

    def turn(swarms: Array, i: Array) -> Any:
        sd, keys = _cooled(walk, key, i, passes, len(x))
        swarms, *rest = each(_pass, (family, sd), (swarms, keys), family.width)
        return swarms, rest

    swarms = jnp.broadcast_to(x[:, None], (len(x), family.particles, x.shape[1]))
    _, (values, means, shapes, faults) = rounds(turn, swarms, passes, bar)
    x, shape, faults = _ends(means, shapes, faults)
    return Climb(x, shape, replicated(family, x, key, passes)), values.T, faults


def replicated(family: Family, x: Array, key: PRNGKeyArray, number: int) -> Array:
    points = jnp.repeat(x, REPLICATES, 0), keys_for(key, number, len(x) * REPLICATES)
    return each(estimate, family, points, family.width).reshape(len(x), REPLICATES)


@compiled_small
def pooled(values: Float[Array, "*searches replicates"]) -> tuple[Array, Array]:
    """The log of the mean likelihood, and its standard error by the jackknife."""
    n = values.shape[-1]
    others = jax.nn.logsumexp(values[..., None, :], -1, ~jnp.eye(n, dtype=bool))
    error = others.std(-1) * (n - 1) ** 0.5
    return jax.nn.logsumexp(values, -1) - jnp.log(n), jnp.nan_to_num(error, nan=jnp.inf)


@compiled_small
def _cooled(walk: Array, key: Any, i: Array, passes: int, count: int) -> Any:
    return walk * _COOLING ** (i / max(passes - 1, 1)), keys_for(key, i, count)


@compiled_small
def _ends(means: Array, shapes: Array, faults: Any) -> Any:
    """Resampling shakes the swarm as a whole, so its later passes are averaged."""
    last = slice(-max(len(means) // 2, 1), None)
    return (
        means[last].mean(0),
        shapes[last].mean(0),
        jax.tree.map(lambda x: x[0, 0], faults),
    )


@compiled
def _pass(shared: tuple[Family, Array], own: tuple[Array, PRNGKeyArray]) -> Any:
    """One filter whose particles carry parameters, which take a step before each time."""
    (family, sd), (x, key) = shared, own
    initial, count, intervals = (
        jnp.array(family.initial),
        len(x),
        family(x[0]).intervals,
    )
    own_key, steps, shuffle = jax.random.split(key, 3)
    keys, seed = keys_of(own_key, count), seed_from(steps)[:, None]
    offsets = jax.random.uniform(shuffle, (intervals,))

    def moved(x: Array, tick: Any, sd: Array) -> Array:
        bits = Stream(seed, jnp.reshape(tick, 1)).bits("walk", (x.size,))
        return x + sd * materialise(normal(bits.ravel())).reshape(x.shape)

    def observe(carry: Any, i: Array) -> Any:
        states, x, failed = carry
        x = moved(x, i + 1, ~initial * sd / intervals**0.5)
        swarm: Any = advanced(family, states, x, keys, i)
        failed = failed | any_failed(swarm.faults)
        weights, value = weighed(jnp.where(failed, -jnp.inf, swarm.logs.sum(1)))
        states, x = chosen((swarm.states, x), *systematic(weights, offsets[i], count))
        some = x[:: max(count // 128, 1)]
        shape = (some - some.mean(0)).T @ (some - some.mean(0)) / len(some)
        return (states, x, jnp.zeros(count, bool)), (value, some.mean(0), shape)

    first = started(family, x := moved(x, 0, initial * sd), keys)
    failed = jnp.broadcast_to(any_failed(first.faults), count)
    (_, x, _), (values, means, shapes) = lax.scan(
        observe, (first.states, x, failed), jnp.arange(intervals)
    )
    faults = only_if(failed.all(), earliest(first.faults))
    return x, values.sum(), means.mean(0), shapes.mean(0), faults


class _Steps(NamedTuple):
    x: Array
    lengths: Array  # Of the differences, along each axis.
    way: Array  # The sum of the steps, in the units that the optimiser sees.
    state: Any


def finished(
    family: Family,
    climb: Climb,
    free: Bool[np.ndarray, " size"],
    optimizer: optax.GradientTransformation | None,
    key: PRNGKeyArray,
    steps: int,
    bar: Any,
) -> tuple[Climb, Bool[Array, " searches"]]:
    """After gradient steps, with the estimates' covariance; and whether it is at the top.

    The gradient is by central differences along the swarm's own axes, over lengths at
    which the log-likelihood falls by more than its noise. The variance of a score would
    grow with the number of events.
    """
    axes, drop, carry = _first_steps(climb, free, optimizer, steps)

    def turn(carry: _Steps, i: Array) -> Any:
        values = each(estimate, family, _probes(carry, axes, key, i), family.width)
        return _stepped(carry, axes, drop, values, optimizer, steps)

    end, slopes = rounds(turn, carry, steps, bar)
    return _judged(
        climb, end, axes, drop, slopes, replicated(family, end.x, key, steps)
    )


def _optimizer(given: Any, steps: int) -> optax.GradientTransformationExtraArgs:
    rate = optax.cosine_decay_schedule(0.7, steps, 0.2)
    default = optax.chain(optax.clip(2.0), optax.sgd(rate))
    return optax.with_extra_args_support(given or default)


@compiled_small
def _first_steps(climb: Climb, free: Any, optimizer: Any, steps: int) -> Any:
    variances, axes = jnp.linalg.eigh(climb.shape + jnp.diag(~free * 1e3))
    lengths = jnp.clip(3 * jnp.sqrt(abs(variances)), 0.02, 0.5)
    noise = jnp.nan_to_num(climb.values.std(1), nan=3.0)
    state = jax.vmap(_optimizer(optimizer, steps).init)(lengths * 0)
    return (
        axes * free[:, None],
        jnp.clip(2 * noise, 0.7, 6),
        _Steps(climb.x, lengths, 0 * lengths, state),
    )


@compiled_small
def _probes(now: _Steps, axes: Array, key: PRNGKeyArray, i: Array) -> Any:
    """Forwards along each axis, backwards, and the point itself; with one key for all."""
    shifts = (axes * now.lengths[:, None]).mT
    x = now.x[:, None] + jnp.concat([shifts, -shifts, 0 * shifts[:, :1]], axis=1)
    return lax.collapse(x, 0, 2), jnp.repeat(keys_for(key, i, len(x)), x.shape[1])


@compiled_small
def _stepped(
    now: _Steps, axes: Array, drop: Array, values: Array, optimizer: Any, steps: int
) -> Any:
    def one(now: _Steps, axes: Array, drop: Array, values: Array) -> Any:
        values = jnp.nan_to_num(values - values.max(), nan=0, neginf=-1e4).clip(-1e4)
        ahead, behind = values[:-1].reshape(2, -1)
        fall = values[-1] - (ahead + behind) / 2
        # Along each axis, the unit is the length over which the fall is a half.
        reach = jnp.sqrt(2 * jnp.maximum(fall, drop))
        slope = (ahead - behind) / (2 * reach)
        slope = jnp.where(jnp.minimum(ahead, behind) > -1e4, slope, 0)

        def loss(way: Array) -> Array:  # For a line search: the parabola that was seen.
            return ((way - now.way) / 2 - slope) @ (way - now.way)

        change, state = _optimizer(optimizer, steps).update(
            -slope, now.state, now.way, value=loss(now.way), grad=-slope, value_fn=loss
        )
        change = jnp.asarray(change)
        x = now.x + axes @ (change * now.lengths / reach)
        factor = (drop / jnp.clip(fall, drop / 8, 64 * drop)) ** 0.25
        lengths = jnp.minimum(now.lengths * factor, 1)
        return _Steps(x, lengths, now.way + change, state), slope

    return jax.vmap(one)(now, axes, drop, values.reshape(len(drop), -1))


@compiled_small
def _judged(
    before: Climb, end: _Steps, axes: Array, drop: Array, slopes: Array, values: Array
) -> Any:
    (old, a), (new, b) = pooled(before.values), pooled(values)
    worse = ((new < old - 2 * jnp.hypot(a, b)) | (new == -jnp.inf))[:, None]
    last = slopes[-max(len(slopes) // 3, 1) :]
    gain = (last.mean(0) ** 2 - last.var(0) / max(len(last) - 1, 1)).sum(1) / 2
    root = axes * (end.lengths / jnp.sqrt(2 * drop[:, None]))[:, None]
    x, values = (
        jnp.where(worse, before.x, end.x),
        jnp.where(worse, before.values, values),
    )
    return Climb(x, root @ root.mT, values), (gain < _MOST_GAIN) & (new > -jnp.inf)
