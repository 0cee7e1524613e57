"""One pass of a bootstrap filter, and what it keeps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxepi._numerics.autodiff import both_ways
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, any_failed, earliest, merge
from jaxepi._numerics.fusion import materialise, on_cpu
from jaxepi._numerics.rows import prepend
from jaxepi.inference.filters.observations import HOPELESS, Saved, run_of
from jaxepi.inference.filters.resampling import evenly, systematic, weighed
from jaxepi.inference.filters.result import Filtered
from jaxepi.inference.filters.swarm import (
    Swarm,
    Task,
    advanced,
    chosen,
    keys_of,
    started,
)
from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.state import State
from jaxepi.models.model import cases_of
from jaxepi.simulation.result import Run

_TIMES_IN_A_TURN = 5  # Of the loop, on a GPU. From 2 to 10 all serve about as well.


class Sizes(NamedTuple):
    particles: int
    draws: int = 2
    trajectories: int = 0
    detail: bool = False


class _Summary(NamedTuple):
    """Of the particles at one time."""

    value: Array
    effective: Array
    unexplained: Array
    mean: Saved
    faults: Faults  # Of the first particle that has any.


class _Record(eqx.Module):
    """What is kept of one time. On a GPU each array that a loop saves takes a launch of its
    own, so the summary's many small ones are in one row."""

    row: Float[Array, " entries"]
    unravel: Callable[[Array], _Summary] = eqx.field(static=True)
    slope: Array  # Zero, with the derivatives of the log-likelihood so far.
    drawn: Saved
    everyone: Saved | None  # If paths are wanted.
    parents: Array


@compiled
def bootstrap(task: Task, sizes: Sizes) -> tuple[Filtered, Faults]:
    """`filtered`, which does the work for a gradient only if one is taken."""
    if not task.setting.differentiable:
        return filtered(task, sizes)

    def again(task: Task) -> Array:
        values = filtered(task, Sizes(sizes.particles))[0].conditional
        return _gradient_of(values)

    arrays, rest = eqx.partition(task.unscored(), eqx.is_array)
    found, faults = filtered(eqx.combine(lax.stop_gradient(arrays), rest), sizes)
    faults = merge(faults, task.setting.converted().derivative_faults())
    slopes = both_ways(again, task, lambda _: jnp.zeros(task.intervals))
    more = found.log_likelihood + slopes.sum(), found.conditional + slopes
    return eqx.tree_at(lambda x: (x.log_likelihood, x.conditional), found, more), faults


def filtered(task: Task, sizes: Sizes) -> tuple[Filtered, Faults]:
    """The result, and the faults that the particles met. Call it under `jit`."""
    setting, count = task.setting, sizes.particles
    task = task._replace(setting=setting.replace(detail=sizes.detail or setting.detail))
    own, shuffle = jax.random.split(setting.key)  # pyright: ignore[reportArgumentType]
    offsets = jax.random.uniform(shuffle, (task.intervals + 2,))
    keys = keys_of(own, count)
    first = started(task, None, keys)
    task = task.with_shared_rates(first.states)

    def observe(carry: tuple[State, Array], i: Array) -> tuple[Any, _Record]:
        swarm: Any = advanced(task, carry[0], None, keys, i)
        logs, offset = swarm.logs.sum(1), offsets[i + 1]
        weights, value = weighed(fixed := lax.stop_gradient(logs))
        # Zeros, with the gradient of the log-probability of each path and its data.
        paths = carry[1] + _score(swarm)
        paths += jnp.where(jnp.isfinite(fixed), logs - fixed, 0)
        parents, some = systematic(weights, offset, count, sizes.draws)
        saved, possible = _kept(sizes, swarm), value > -jnp.inf
        summary = _Summary(
            value=value,
            effective=possible / (weights**2).sum(),
            unexplained=~possible | (swarm.logs < HOPELESS).all(0).any(),
            mean=_mean(setting, saved, weights),
            faults=chosen(swarm.faults, any_failed(swarm.faults).argmax()),
        )
        record = _Record(
            *ravel_pytree(summary),
            slope=jnp.log((weights * jnp.exp(paths)).sum()),
            drawn=chosen(saved, some),
            everyone=saved if sizes.trajectories else None,
            parents=parents,
        )
        return chosen((swarm.states, paths), parents), record

    # With several times in a turn, a GPU sums up one while the particles go on to the next.
    overlaps = not (on_cpu() or setting.differentiable or sizes.trajectories)
    overlaps = overlaps and task.in_kernel
    carry = first.states, jnp.zeros(count) + _score(first)
    carry, records = lax.scan(
        observe,
        carry,
        jnp.arange(task.intervals),
        unroll=_TIMES_IN_A_TURN if overlaps else 1,
    )
    later, saved = jax.vmap(records.unravel)(records.row), _kept(sizes, first)
    start = (
        _mean(setting, saved, evenly(count)),
        chosen(saved, *systematic(evenly(count), offsets[0], sizes.draws)),
        saved if sizes.trajectories else None,
    )
    kept = prepend(start, (later.mean, records.drawn, records.everyone))
    conditional = later.value + _gradient_of(jnp.diff(records.slope, prepend=0))
    final = lax.stop_gradient(carry[0])
    runs = _runs(setting, sizes, kept, records.parents, final, offsets[-1])
    parts = conditional.sum(), later.effective, final, conditional, later.unexplained
    faults = merge(earliest(first.faults), earliest(later.faults))
    return Filtered.tree_unflatten(None, (*parts, *runs, None)), faults


def _kept(sizes: Sizes, swarm: Swarm) -> Saved:
    """What the results have of each particle."""
    snapshot, flows = lax.stop_gradient(swarm.saved)
    if not sizes.detail:
        snapshot = snapshot._replace(people=None, places=None)
        flows = flows._replace(sites=None)
    return Saved(snapshot, flows)


def _mean(setting: Setting, saved: Saved, weights: Array) -> Saved:
    floats = jax.vmap(lambda x: x.in_floats(setting.layout))(saved)
    # About one particle, so that a large count keeps its small differences.
    if on_cpu():  # There a product is far quicker than a sum.
        return jax.tree.map(
            lambda x: x[0] + (materialise((x - x[0]).T) @ weights).T, floats
        )
    rows = jax.vmap(lambda x: ravel_pytree(x)[0])(floats)
    unravel = ravel_pytree(chosen(floats, jnp.int32(0)))[1]
    return unravel(rows[0] + ((rows - rows[0]) * weights[:, None]).sum(0))


def _runs(
    setting: Setting,
    sizes: Sizes,
    kept: Any,
    parents: Array,
    final: State,
    offset: Array,
) -> tuple[Run, Run, Run | None]:
    (mean, drawn, past), cases = kept, cases_of(setting.converted().model)

    def some(n: int) -> Array:
        return systematic(evenly(sizes.particles), offset, n)[0]

    def run(saved: Saved, ends: Array | None = None) -> Run:
        last = final if ends is None else chosen(final, ends)
        return run_of(setting.times.ts, saved, last, cases)

    paths = None
    if sizes.trajectories:
        ends = some(sizes.trajectories)
        starts, lines = lax.scan(lambda j, x: (x[j], x[j]), ends, parents, reverse=True)
        paths = run(jax.vmap(chosen)(past, jnp.concat([starts[None], lines])), ends)
    return run(mean), run(drawn, some(sizes.draws)), paths


def _score(swarm: Swarm) -> Any:
    return 0 if swarm.score is None else swarm.score


@jax.custom_jvp
def _gradient_of(x: Array) -> Array:
    """Zeros with the derivatives of `x`, which is not even computed without them."""
    return jnp.zeros(x.shape, x.dtype)


_gradient_of.defjvp(lambda primals, tangents: (_gradient_of(*primals), *tangents))
