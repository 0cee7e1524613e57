"""The effective reproduction number along a run."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, earliest, enforce, only_if
from jaxepi._numerics.guards import nan_where
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi.analysis.frozen import read_frozen
from jaxepi.analysis.reproduction import reproduction_number
from jaxepi.methods.shared.method import AbstractMethod, Setting
from jaxepi.methods.shared.people import in_first_stages, in_states, is_coded
from jaxepi.methods.shared.recorder import Snapshot
from jaxepi.methods.shared.state import Parts, State, parts_of
from jaxepi.methods.shared.times import Times
from jaxepi.models.layout import Layout
from jaxepi.models.memory import ON, READY, Memory
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation
from jaxepi.simulation.result import Run, saved_in

_AT_ONCE = 2**16  # Counts that are worked on side by side.


@quiet_about_nan
def rt(
    model: Model,
    population: AbstractPopulation,
    run: Run,
    *,
    method: AbstractMethod | None = None,
) -> Float[Array, "*trials times"]:
    """The instantaneous reproduction number, Rt, at each time of a run.

    It is `r0`, with the people, rates, drifts and switches held as they then are. For SIR
    that is beta S / (gamma N).

    Args:
        model: the one that was run.
        population: the one that it was run on.
        run: from `simulate`, with `detail=` unless the population is `WellMixed`; or a
            filter's mean, or its draws for a band. A trial that failed gives NaN.
        method: as for `r0`. By default, the one that made the run.

    Examples:
        >>> model, town = je.SIR(0.3, 0.1), je.WellMixed(1000)
        >>> run = je.simulate(model, town, {"I": 10}, [0, 30, 60])
        >>> print(np.round(je.rt(model, town, run).tolist(), 2))
        [2.97 0.74 0.2 ]

    References:
        Fraser, "Estimating individual and household reproduction numbers in an emerging
        epidemic".
    """
    if not isinstance(run, Run):
        raise TypeError(
            f"run is a {type(run).__name__}. Pass one from simulate, or a filter's mean."
        )
    parts, saved = parts_of(run.final), saved_in(run).snapshots
    if saved.people is None and parts.sites.shape:
        raise ValueError(
            "This run kept only totals. Pass detail=True to simulate, or to the filter."
        )
    people = saved.totals if saved.people is None else saved.people
    blank = State(jnp.zeros(()), Parts(parts.layout, parts.sites, None, None, None))  # pyright: ignore
    setting, _, dt = read_frozen("rt", model, population, blank, None, method)
    ours, theirs = (
        (x.switches, x.drift_entries) for x in (setting.layout, parts.layout)
    )
    if ours != theirs:
        raise ValueError(
            "The run has other switches or drifts than the model. Pass the one that ran."
        )
    saved = Snapshot(people, switches=saved.switches, drifts=saved.drifts)
    setting, remainders = setting.replace(start=None), saved_in(run).remainders
    return enforce(*_rt(setting, saved, parts.layout, run.ts, remainders, run.ok, dt))


@compiled
def _rt(
    setting: Setting,
    saved: Snapshot,
    theirs: Layout,
    ts: Array,
    remainders: Array | None,
    ok: Array,
    dt: float | None,
) -> tuple[Array, Faults]:
    layout, shape = setting.layout, (*ok.shape, ts.shape[-1])
    more = tuple(range(ts.ndim - 1, ok.ndim))
    times = jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.expand_dims(x, more), shape), (ts, remainders)
    )

    def one(parts: Any) -> tuple[Array, Faults]:
        (people, *_, on, drifts), (t, rest), ok = parts
        if is_coded(people):
            people = in_states(people, theirs, range(len(layout.states)))
        # No stage makes anyone more or less susceptible, so all go in the first.
        people = in_first_stages(people, layout)
        white = jnp.ones(len(layout.noise_entries) - layout.drift_rows)
        noise = white if drifts is None else jnp.concat([drifts, white])
        # A mean over particles may have a switch partly on.
        switches = (
            (None, None) if on is None else (jnp.where(on > 0.5, ON, READY), 0 * on + t)
        )
        memory = Memory(*switches, noise if noise.size else None)
        state = State(
            t, Parts(layout, setting.mixing.sites, Clock(t, 0 * t), people, t[None])
        )
        now = (
            Times(t[None])
            if rest is None
            else Times(t[None], remainders=rest[None], far=True)
        )
        own = setting.replace(start=state, times=now)
        value, faults = reproduction_number(own, t, dt, False, memory)
        return nan_where(~ok, value), only_if(ok, faults)

    every = saved, times, jnp.broadcast_to(ok[..., None], shape)
    every = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) :]), every)
    # Whole batches, since a remainder would be compiled apart.
    count = len(every[2])
    size = max(min(count, _AT_ONCE // every[0].totals[0].size), 1)
    rows = jnp.minimum(jnp.arange(-(-count // size) * size), count - 1).reshape(
        -1, size
    )
    found = lax.map(lambda i: jax.vmap(one)(jax.tree.map(lambda x: x[i], every)), rows)
    values, faults = jax.tree.map(lambda x: x.ravel()[:count], found)
    return values.reshape(shape), earliest(faults)
