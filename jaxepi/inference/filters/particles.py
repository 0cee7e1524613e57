"""The likelihood and the hidden states of a stochastic model of any size."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxepi._numerics.arrays import as_size, is_traced
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, earliest, enforce, merge
from jaxepi._numerics.guards import with_value
from jaxepi._numerics.rows import rows_at
from jaxepi._numerics.settings import quiet_about_nan, usual_settings
from jaxepi._numerics.text import number, warn
from jaxepi.inference.filters.observations import Present, Saved
from jaxepi.inference.filters.result import Filtered
from jaxepi.inference.filters.swarm import (
    SCORED,
    Swarm,
    Task,
    advanced,
    placed,
    read_task,
    systematic,
    weighed,
)
from jaxepi.methods.shared.method import AbstractMethod, Init
from jaxepi.methods.shared.recorder import Trajectory
from jaxepi.models.model import Model, cases_of
from jaxepi.populations.base import AbstractPopulation
from jaxepi.simulation.result import Run
from jaxepi.simulation.size import check_size

_HOPELESS = -27.0  # The log of 2e-12. `Poisson` gives less for 1 where 0 is expected.


@quiet_about_nan
def particle_filter(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    observed: Any,
    likelihood: Any = None,
    method: AbstractMethod = SCORED,
    *,
    key: PRNGKeyArray,
    particles: int = 1000,
    fraction: ArrayLike = 1.0,
    observe: Callable[[Present], Any] | None = None,
    draws: int = 400,
    trajectories: int = 0,
    detail: bool = False,
    progress: bool = True,
) -> Filtered:
    """A bootstrap filter, with systematic resampling of the whole state at each time.

    Under `Chain(dt, gradient="score")` the log-likelihood has a gradient: the mean score
    of the surviving paths, which tends to the true one as the particles grow in number.
    Outside `jit` and `vmap`, a warning names any time that no particle can explain.

    ```python
    setting = je.SIR(je.Drift(0.5, 0.1), 0.2), je.WellMixed(900), {"I": 10}, [0, 2, 5]
    seen = {("S", "I"): [7, 18]}
    found = je.particle_filter(*setting, seen, je.Binomial(0.5), key=jax.random.key(0))
    low, median, high = je.summarise(found.states["I"]).quantiles
    ```

    Args:
        model: as for `simulate`.
        population: as for `simulate`.
        init: as for `simulate`; or the `final` particles of an earlier filter.
        ts: as for `simulate`. The gaps may be uneven.
        observed: a dict from a state to its people at `ts[1:]`, or from a (source,
            target) pair to its flow in each interval; or a DataFrame with such columns.
            A series by group has a column for each. NaN means missing.
        likelihood: how observations scatter around the true counts: one such as
            `Binomial(0.5)`, a function from the counts to a distribution with `log_prob`,
            or a dict with one for each series. By default they are seen exactly, which
            suits only small counts.
        method: `Chain` or `Gillespie`; or `Recurrence` or `ODE`, if the model has noise.
        key: a JAX random key.
        particles: how many runs to follow.
        fraction: a factor on each true count, before the likelihood sees it.
        observe: for series that are no single state or flow. It takes one particle, which
            reads like a `Run` at the one time `t`, and returns a dict from each such
            series to its true value, or to its whole distribution.
        draws: how many particles to keep at each time, as `states`.
        trajectories: how many whole paths to draw. All the particles' past is then held
            in memory while the filter runs.
        detail: whether the results have each group, node or site, and not only totals.
        progress: whether to show the time taken, once it passes ten seconds.
    """
    given = model, population, init, ts, observed, likelihood, method
    task, faults = read_task(key, *given, fraction=fraction, observe=observe)
    particles = as_size(particles, "particles", 2)
    draws = min(as_size(draws, "draws", 2), particles)
    sizes = Sizes(
        particles, draws, as_size(trajectories, "trajectories", 0), bool(detail)
    )
    check_size(
        task.setting.replace(detail=sizes.detail), particles if trajectories else draws
    )
    found, during = _filter.waited(task, sizes, progress=progress)
    found = enforce(found, merge(faults, during))
    if not is_traced((found, ts)) and np.any(
        unexplained := np.asarray(found.unexplained)
    ):
        times = np.asarray(ts, float)[1:][unexplained]
        warn(
            f"No particle can explain what was seen at t = {', '.join(map(number, times[:5]))}"
            f"{f' and {len(times) - 5} more times' * (len(times) > 5)}. If it is a mistake, "
            "mark it as missing with NaN. Otherwise allow for more noise in the model or "
            "the likelihood, or use more particles."
        )
    return found


class Sizes(NamedTuple):
    particles: int
    draws: int = 2
    trajectories: int = 0
    detail: bool = False


@compiled
def _filter(task: Task, sizes: Sizes) -> tuple[Filtered, Faults]:
    if (plain := task.unscored()) is task:
        return filtered(task, sizes)

    @eqx.filter_custom_jvp
    def zeros(task: Task) -> Array:
        return jnp.zeros(task.intervals)

    @zeros.def_jvp
    @usual_settings
    def _(primals: Any, tangents: Any) -> Any:
        """The same samples again, by the slower way that follows their score."""
        scored = lambda task: filtered(task, Sizes(sizes.particles))[0].conditional  # noqa: E731
        return zeros(*primals), eqx.filter_jvp(scored, primals, tangents)[1]

    arrays, rest = eqx.partition(plain, eqx.is_array)
    found, faults = filtered(eqx.combine(lax.stop_gradient(arrays), rest), sizes)
    slopes = zeros(task)
    more = found.log_likelihood + slopes.sum(), found.conditional + slopes
    return eqx.tree_at(lambda x: (x.log_likelihood, x.conditional), found, more), faults


def filtered(task: Task, sizes: Sizes) -> tuple[Filtered, Faults]:
    """The whole filter, with the faults of its particles. Call it under `jit`."""
    setting, layout, count = task.setting, task.setting.layout, sizes.particles
    task = task._replace(setting=setting.replace(detail=sizes.detail or setting.detail))
    own, shuffle = jax.random.split(setting.key)  # pyright: ignore
    keys = jax.random.split(own, count)
    offsets = jax.random.uniform(shuffle, (task.intervals + 2,))

    def kept(swarm: Swarm) -> Saved:
        snapshot, flows = lax.stop_gradient(swarm.saved)
        if not sizes.detail:
            snapshot = snapshot._replace(people=None, places=None)
            flows = flows._replace(sites=None)
        return Saved(snapshot, flows)

    def summary(swarm: Swarm, weights: Array, offset: Array) -> Any:
        floats = jax.vmap(lambda x: x.in_floats(layout))(saved := kept(swarm))
        mean = jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), floats)
        drawn = _chosen(saved, systematic(weights, offset, sizes.draws))
        return mean, drawn, saved if sizes.trajectories else None

    def observe(carry: Any, i: Array) -> tuple[Any, Any]:
        states, paths = carry
        swarm = advanced(lambda _: task, states, None, keys, i)
        logs = swarm.logs.sum(1)  # pyright: ignore
        weights, value = weighed(fixed := lax.stop_gradient(logs))
        # Zeros, whose gradient is that of each path's log-probability with its data.
        paths += jnp.where(jnp.isfinite(fixed), logs - fixed, 0) + _score(swarm)
        chosen = systematic(weights, offsets[i + 1], count)
        possible = value > -jnp.inf
        hopeless = ~possible | (swarm.logs.max(0) < _HOPELESS).any()  # pyright: ignore
        numbers = value, weights @ paths, possible / (weights @ weights), hopeless
        rest = summary(swarm, weights, offsets[i + 1]), chosen, earliest(swarm.faults)
        return _chosen((swarm.states, paths), chosen), (numbers, *rest)

    first = placed(lambda _: task, None, keys)
    carry = first.states, jnp.zeros(count) + _score(first)
    (final, _), (numbers, later, parents, faults) = lax.scan(
        observe, carry, jnp.arange(task.intervals)
    )
    values, slopes, effective, hopeless = numbers
    conditional = with_value(jnp.diff(slopes, prepend=0), values)
    start = summary(first, jnp.full(count, 1 / count), offsets[0])
    mean, drawn, past = jax.tree.map(
        lambda a, b: jnp.concat([a[None], b]), start, later
    )
    final, cases = lax.stop_gradient(final), cases_of(setting.converted().model)

    def some(n: int) -> Array:
        return systematic(jnp.full(count, 1 / count), offsets[-1], n)

    def run(saved: Saved, ends: Any) -> Run:
        saved = saved._replace(incidence=jax.tree.map(lambda x: x[1:], saved.incidence))
        if ends is not None:
            saved = jax.tree.map(lambda x: x.swapaxes(0, 1), saved)
        ok = jnp.ones(jnp.shape(ends) if ends is not None else (), bool)
        last = final if ends is None else _chosen(final, ends)
        return Run(setting.times.ts, last, ok, Trajectory(*saved, None, cases))

    runs = [run(mean, None), run(drawn, some(sizes.draws)), None]
    if sizes.trajectories:
        ends = some(sizes.trajectories)
        firsts, lines = lax.scan(lambda j, x: (x[j],) * 2, ends, parents, reverse=True)
        runs[2] = run(jax.vmap(_chosen)(past, jnp.concat([firsts[None], lines])), ends)
    parts = conditional.sum(), effective, final, conditional, hopeless, *runs
    return Filtered.tree_unflatten(None, parts), merge(
        earliest(first.faults), earliest(faults)
    )


def _score(swarm: Swarm) -> Any:
    return 0 if swarm.score is None else swarm.score


def _chosen(tree: Any, rows: Array) -> Any:
    return jax.tree.map(lambda x: rows_at(x, rows), tree)
