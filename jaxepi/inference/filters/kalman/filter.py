"""The likelihood and the hidden states of a large epidemic, with no random numbers."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import (
    Faults,
    enforce,
    merge,
    raise_known,
    require_non_negative,
)
from jaxepi._numerics.functions import with_programs
from jaxepi._numerics.labels import read_labelled
from jaxepi._numerics.memory import require_memory
from jaxepi._numerics.names import one_of
from jaxepi._numerics.placement import Places, placed
from jaxepi._numerics.rows import prepend, sum_into, take
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.text import number
from jaxepi.inference.filters.kalman.belief import Belief, Hidden, pushed
from jaxepi.inference.filters.kalman.passes import backward, forward
from jaxepi.inference.filters.kalman.result import KalmanFiltered
from jaxepi.inference.filters.observations import (
    Observations,
    Present,
    read_observations,
    run_of,
    warn_of_unexplained,
)
from jaxepi.inference.filters.outlook import Outlook, by_series
from jaxepi.methods.chain.method import Chain
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.shared.checks import check_noise, law_faults
from jaxepi.methods.shared.discrete import first_clock
from jaxepi.methods.shared.epoch import instants_of, on_calendar, placed_at
from jaxepi.methods.shared.method import AbstractMethod, Init, Setting, read_setting
from jaxepi.methods.shared.pacing import pace_faults, values_at
from jaxepi.methods.shared.placement import for_solves
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.methods.shared.systems.mean_field import MeanField
from jaxepi.models.memory import Memory
from jaxepi.models.model import Model, cases_of
from jaxepi.populations.base import AbstractPopulation

_MOST_FOR_HOST = 64  # Counts. With more, the covariance's products repay a GPU.


@quiet_about_nan
def kalman_filter(
    model: Model,
    population: AbstractPopulation,
    init: Init | Belief,
    ts: ArrayLike | Sequence[float],
    observed: Any,
    likelihood: Any,
    method: AbstractMethod | None = None,
    *,
    spread: Mapping[str, Any] | None = None,
    smooth: bool = False,
    observe: Callable[[Present], Any] | None = None,
    fraction: Any = 1.0,
    delay: Any = 0.0,
    weekday: Any = None,
    complete: Any = None,
    progress: bool = True,
) -> KalmanFiltered:
    """An extended Kalman filter on the log scale: an approximation of `particle_filter`
    that needs no key, takes many places at once, and has two derivatives.

    It follows the expected counts and drifts, and their covariance to first order. It
    suits epidemics of tens of infectious people or more. `maximise` tunes a model by its
    log-likelihood.

    Args:
        model: as for `simulate`, usually with a `Drift` on its rate of infection.
        population: `WellMixed`, `Groups` or `Strata`.
        init: as for `simulate`; or the `final` belief of an earlier filter.
        ts: as for `simulate`. The gaps may be uneven.
        observed: as for `particle_filter`. NaN means missing.
        likelihood: as for `particle_filter`, but every series needs one.
        method: `Chain`, whose chance events add to the covariance, or `Recurrence`,
            in which only the rates are random. Forecasts go on by the same method. The
            default is the one that led to `init`, if that is a belief; or else `Chain`,
            with the step of `init`, if that is a state.
        spread: how unsure the start is, as a dict. For a state it has the standard
            deviation of the log of its people in each group, and for a drift that of its x.
        smooth: whether the results for each time use all the data, later ones too.
        observe: as for `particle_filter`. It returns true values, which are not negative.
        fraction: as for `particle_filter`.
        delay: as for `particle_filter`.
        weekday: as for `particle_filter`.
        complete: as for `particle_filter`.
        progress: whether to show the time taken, once it passes ten seconds.

    Examples:
        >>> setting = (
        ...     je.SIR(je.Drift(0.5, 0.1), 0.2),
        ...     je.WellMixed(90_000),
        ...     {"I": 100},
        ...     [0, 2, 5],
        ... )
        >>> found = je.kalman_filter(*setting, {("S", "I"): [140, 360]}, je.Poisson())
        >>> print(found.mean["drift"].round(2))
        [ 0.    0.01 -0.11]

    References:
        Särkkä, "Bayesian Filtering and Smoothing".
    """
    belief = init if isinstance(init, Belief) else None
    start = belief.mean if belief else init
    if method is None:
        kind = Recurrence if belief and not belief._whole else Chain
        method = kind(parts_of(start).layout.dt if isinstance(start, State) else None)
    setting, faults = _read(model, population, start, ts, method)
    seen, counted = read_observations(
        setting, observed, likelihood, observe, for_kalman=True,
        fraction=fraction, delay=delay, weekday=weekday, complete=complete,
    )  # fmt: skip
    raise_known(counted)
    _check_size(setting, seen, smooth)
    spreads = _read_spread({} if spread is None else spread, setting)
    args = setting, seen, belief, spreads, bool(smooth)
    found, during = _placed.waited(*args, progress=progress)
    found = enforce(found, merge(faults, counted, during))
    remedy = "model, the likelihood or spread=, or add a small rate of imports."
    warn_of_unexplained(ts, found.unexplained, "The filter cannot", remedy)
    return dataclasses.replace(found, _outlook=Outlook.of(setting, seen, likelihood))


def _read(
    model: Any, population: Any, init: Any, ts: Any, method: Any
) -> tuple[Setting, Faults]:
    plain = getattr(method, "closure", "independent") == "independent"
    if not isinstance(method, Chain | Recurrence) or not plain:
        raise ValueError(
            f"method is {type(method).__name__}, and kalman_filter takes plain steps. Pass "
            "Chain() for chance events, or Recurrence() for none. With no dt they mean "
            "what Gillespie and ODE do."
        )
    if isinstance(method, Chain):
        method = dataclasses.replace(method, gradient=None)
    if isinstance(init, State) and init.t.ndim:
        raise ValueError(
            f"init holds trials of shape {init.t.shape}. Pass one state, and spread=."
        )
    setting, faults = read_setting(method, model, population, init, ts, False)
    if setting.mixing.individuals:
        raise ValueError(
            "Each site of this population holds one person, and kalman_filter follows "
            "large counts. Use particle_filter, or WellMixed, Groups or Strata."
        )
    check_noise(setting.model, type(method).__name__, setting.dt)
    return setting.converted(with_programs), merge(faults, law_faults(setting.model))


def _read_spread(spread: Any, setting: Setting) -> dict[str, Array]:
    if not isinstance(spread, Mapping):
        raise TypeError(f'spread is {spread!r:.80}. Pass a dict such as {{"I": 1.0}}.')
    layout, sites, read = setting.layout, setting.mixing.sites, {}
    for name, x in spread.items():
        if (
            one_of("state or drift in spread:", name, layout.states + layout.drifts)
            == layout.states[0]
        ):
            raise ValueError(
                f'spread has "{name}", which takes everyone who is in no other state. Give '
                "the spread of those."
            )
        placed = isinstance(setting.start, State) or name in (
            *setting.start,
            *layout.drifts,
        )
        if not placed:
            raise ValueError(
                f'spread has "{name}", and init puts nobody there. Give init a guess.'
            )
        x = sites.aligned(read_labelled(x, f'spread["{name}"]'))
        shape = layout.noise_rows(name).shape if name in layout.drifts else sites.shape
        if name in layout.states and not is_traced(x) and np.max(np.asarray(x)) > 10:
            raise ValueError(
                f'spread["{name}"] is {number(x)}, and is for the log of a count. Pass 1 '
                "for a factor of about 3 each way."
            )
        if x.shape not in ((), shape):
            raise ValueError(
                f'spread["{name}"] has shape {x.shape}. Pass a number, or shape {shape}.'
            )
        read[name] = jnp.broadcast_to(x, shape)
    return read


def _check_size(setting: Setting, seen: Observations, smooth: bool) -> None:
    layout, times = setting.layout, len(setting.times.ts)
    rows = layout.starts[-1] + len(layout.pairs) + len(layout.routed)
    size = int(rows) * math.prod(setting.mixing.shape) + len(layout.noise_entries)
    size += sum(x.size for x in jax.eval_shape(seen.first_due).values())
    needed = (
        (times * (5 if smooth else 2) + 20) * size**2 * jnp.result_type(float).itemsize
    )
    what = f"The covariance of {size:,} numbers, at ts of {times:,} times,"
    require_memory(needed, what, "Filter fewer groups or times in one call.")


@compiled
def _placed(setting: Setting, *others: PyTree) -> tuple[KalmanFiltered, Faults]:
    """A filter of a few counts is one long sequence of small steps, as a solve is."""
    few = setting.counts <= _MOST_FOR_HOST and setting.has_forward_mode
    places = Places(host_beats_xla=for_solves(setting).host_beats_xla * few)
    return placed(lambda args: _filtered(*args), (setting.converted(), *others), places)


def _filtered(
    setting: Setting,
    seen: Observations,
    earlier: Belief | None,
    spread: Any,
    smooth: bool,
) -> tuple[KalmanFiltered, Faults]:
    ts = setting.times.ts
    own = setting.since_start() if setting.times.far else setting
    first, checks = _first(own, seen, earlier, spread)
    first = dataclasses.replace(first, t=ts[0])
    last, records = forward(own, ts, seen, first, checks, smooth)
    if setting.times.far:
        now = instants_of(last.t, last._clock, last._switches)
        now, _ = on_calendar(now, setting.epoch)
        clock, switches = placed_at(now, last._clock, last._switches)
        last = dataclasses.replace(last, _clock=clock, _switches=switches)
    beliefs = prepend(first, records.belief)
    beliefs = backward(beliefs, records.link) if records.link else beliefs
    saved = jax.vmap(lambda x: x._saved(x._centre))(beliefs)
    due = [x[1:] for x in beliefs._centre.due.values()]
    expected = jax.vmap(seen.expected)(jnp.arange(len(ts) - 1), ts[1:], due)
    found = KalmanFiltered(
        records.log_likelihood.sum(), records.log_likelihood, records.unexplained,
        run_of(ts, saved, last.mean, cases_of(setting.model)),
        by_series(seen.keys, expected), last, beliefs, None,
    )  # fmt: skip
    return found, merge(
        setting.faults_before(whole=False),
        setting.derivative_faults(),
        *(require_non_negative(sd, f'spread["{name}"]') for name, sd in spread.items()),
        records.faults,
    )


def _first(
    setting: Setting,
    seen: Observations,
    earlier: Belief | None,
    spread: dict[str, Array],
) -> tuple[Belief, Faults]:
    """The belief at the start, and the faults that each step looks for."""
    system, layout, start = (
        MeanField(setting.dynamics(), False),
        setting.layout,
        setting.start,
    )
    dt, t, mixing = setting.dt, setting.times.ts[0], setting.mixing
    clock = first_clock(setting) if dt else setting.clock()
    people = system.start(start)[0]
    t = clock.now(dt) if dt else t
    memory = system.seen(people, system.first_memory(start), t, dt) or Memory()
    now = system.remembering(memory)
    if dt:
        checks = now.faults(
            now.values(people, lambda _, s, n: s.over_step(clock, dt, n))
        )
    else:
        values = values_at(now.dynamics, now.totals(people), t)
        checks = merge(now.faults(values), pace_faults(t == t, t))
    due = seen.first_due(parts_of(start).due if isinstance(start, State) else None)
    flows = setting.replace(detail=True).recorder().no_incidence(float).sites
    x = Hidden(due, people.counts, flows, memory.noise)  # pyright: ignore
    covariance = jnp.zeros((ravel_pytree(x)[0].size,) * 2)
    if earlier is not None:
        shapes = (jax.tree.map(jnp.shape, y) for y in (x, earlier._centre))
        if next(shapes) != next(shapes) or earlier._layout.noises != layout.noises:
            raise ValueError(
                "init is from a filter with other flows, noises, series or delays. "
                "Keep those and their order, or start from init.mean with spread=."
            )
        covariance = earlier._covariance

    def unsure(x: Hidden, shocks: dict[str, Array]) -> tuple[Hidden, None]:
        counts, noise = x.counts, x.noise
        for name, sd in spread.items():
            if name in layout.drifts:
                noise = noise.at[layout.noise_rows(name)].add(sd * shocks[name])  # pyright: ignore
                continue
            more = take(x.counts, stages := layout.stages_in(name)) * sd * shocks[name]
            others = [([0], -more.sum(0)[None])] * (name in layout.living)
            counts += sum_into(len(counts), (stages, more), *others)
        return x._replace(counts=counts, noise=noise), None

    shocks = jax.tree.map(jnp.zeros_like, spread)
    belief = Belief(
        setting.times.ts[0], clock, x, pushed(unsure, x, covariance, None, shocks)[1],
        memory._replace(noise=None), mixing.people(), layout, mixing.sites,
        setting.method.whole_people,
    )  # fmt: skip
    return belief, checks
