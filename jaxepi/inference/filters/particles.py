"""The likelihood and the hidden states of a stochastic model of any size."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import ArrayLike, PRNGKeyArray

from jaxepi._numerics.arrays import as_size
from jaxepi._numerics.faults import enforce, merge
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.placement import has_kernels
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi.inference.filters.bootstrap import Sizes, bootstrap
from jaxepi.inference.filters.observations import Present, warn_of_unexplained
from jaxepi.inference.filters.outlook import Outlook
from jaxepi.inference.filters.result import Filtered, with_outlook
from jaxepi.inference.filters.swarm import read_task
from jaxepi.methods.shared.method import AbstractMethod, Init
from jaxepi.methods.shared.size import check_particles, check_size
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation


@quiet_about_nan
def particle_filter(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    observed: Any,
    likelihood: Any = None,
    method: AbstractMethod | None = None,
    *,
    key: PRNGKeyArray,
    particles: int = 1000,
    fraction: ArrayLike = 1.0,
    observe: Callable[[Present], Any] | None = None,
    draws: int = 400,
    trajectories: int = 0,
    detail: bool = False,
    progress: bool = True,
    delay: Any = 0.0,
    weekday: Any = None,
    complete: Any = None,
) -> Filtered:
    """The likelihood and hidden states of a stochastic model, by sequential Monte Carlo.

    It is a bootstrap filter, with systematic resampling of the whole state at each time.
    The likelihood is the product, over the times, of the mean probability that the
    particles give to the data.

    Under `Chain(dt, gradient="score")` the log-likelihood has a gradient: the mean score
    of the surviving paths, which tends to the true one as the particles grow in number.
    Outside `jit` and `vmap`, a warning names any time that no particle can explain.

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
            The default is `Chain(gradient="score")`, with the step of the run that led to
            `init`, if that is a state.
        key: a JAX random key.
        particles: how many runs to follow.
        fraction: the share of each true count that is reported on average, for a
            likelihood that has no fraction of its own. It may differ by group or by time.
        observe: for series that are no single state or flow. It takes one particle, which
            reads like a `Run` at the one time `t`, and returns a dict from each such
            series to its true value, or to its whole distribution.
        draws: how many particles to keep at each time, as `states`.
        trajectories: how many whole paths to draw. All the particles' past is then held
            in memory while the filter runs.
        detail: whether the results have each group, node or site, and not only totals.
        progress: whether to show the time taken, once it passes ten seconds.
        delay: from a case to its report, as for `reported`. The gaps must be even.
        weekday: as for `reported`, from the day that starts at t = 0 on.
        complete: as for `reported`. Like the two above and `fraction`, it serves every
            series, or is a dict by series.

    Examples:
        >>> setting = je.SIR(0.5, 0.2), je.WellMixed(900), {"I": 10}, [0, 2, 5]
        >>> seen, key = {("S", "I"): [7, 18]}, jax.random.key(0)
        >>> found = je.particle_filter(*setting, seen, je.Binomial(0.5), key=key)
        >>> print(f"{found.log_likelihood:.0f}", found.states["I"].shape)
        -5 (400, 3)

    References:
        Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian
        state estimation".
    """
    given = model, population, init, ts, observed, likelihood, method
    task, faults = read_task(
        key, *given, observe=observe,
        fraction=fraction, delay=delay, weekday=weekday, complete=complete,
    )  # fmt: skip
    particles = as_size(particles, "particles", 2)
    draws = min(as_size(draws, "draws", 2), particles)
    sizes = Sizes(
        particles, draws, as_size(trajectories, "trajectories", 0), bool(detail)
    )
    kept = task.setting.replace(detail=sizes.detail)
    check_particles(kept, particles, paths=sizes.trajectories > 0)
    check_size(kept, draws, "draws")
    if sizes.trajectories:
        check_size(kept, sizes.trajectories, "trajectories")
    # Blocks of counts are too small to share.
    alone = not task.setting.mixing.individuals and (on_cpu() or has_kernels())
    # Tracing what a forecast needs takes milliseconds, which the wait hides.
    outlook = functools.cache(lambda: Outlook.of(*task.unscored(), likelihood))
    found, during = bootstrap.waited(
        task, sizes, progress=progress, alone=alone, meanwhile=outlook
    )
    found = enforce(found, merge(faults, during))
    remedy = "model or the likelihood, or use more particles."
    warn_of_unexplained(ts, found.unexplained, "No particle can", remedy)
    return with_outlook(found, outlook())
