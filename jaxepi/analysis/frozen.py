"""A model whose rates and contacts are held as they are at one time."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxepi._numerics.arrays import as_float, is_traced
from jaxepi._numerics.calendar import counted_from
from jaxepi._numerics.functions import with_programs
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import AbstractMethod, Setting, read_setting, step_for
from jaxepi.methods.shared.people import in_first_stages, in_states, state_totals
from jaxepi.methods.shared.routing import expected_arrivals
from jaxepi.methods.shared.start import first_memory
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.methods.shared.systems.mean_field import place
from jaxepi.methods.shared.times import Times, read_times
from jaxepi.models.layout import Layout
from jaxepi.models.memory import Memory
from jaxepi.models.model import Model, layout_of, with_stages
from jaxepi.models.timing import counts_in_steps


class Frozen(NamedTuple):
    """In continuous time, or in steps of `dt`."""

    dynamics: Dynamics
    t: Array
    dt: float | None
    memory: Memory | None = None

    def totals(self, counts: Array) -> Array:
        return state_totals(counts, self.dynamics.table.layout)

    def values(self, counts: Array) -> list[Array]:
        return self.dynamics.values(
            self.totals(counts), lambda _, s, n: s.at(self.t, n)
        )

    def per_person(self, counts: Array, values: list[Array]) -> Array:
        """Each row's hazard, or its chance in a step."""
        amounts = self.dynamics.amounts(values, counts)
        if self.dt is None:
            return self.dynamics.hazards(amounts, counts)
        return self.dynamics.joined(amounts, self.dt, counts)[0]

    def arrivals(self, moved: Array, values: list[Array]) -> Array:
        table, weights = self.dynamics.table, self.dynamics.link_weights(values)
        return table.arrivals(expected_arrivals(table, weights, moved))


def frozen(
    setting: Setting, t: Array, dt: float | None, memory: Memory | None = None
) -> tuple[Frozen, Array]:
    """With the switches as the first people set them, any drift where it stands, and white
    noise at its mean, unless `memory` has them all; and those people."""
    now, times = t, setting.times
    if times.far:  # Their remainder is that of `t`.
        epoch = dataclasses.replace(times, ts=t[None]).epoch(None)
        model, population = counted_from((setting.model, setting.population), epoch)
        now = epoch.elapsed[0]
        setting = setting.replace(model=model, population=population)
    dynamics = setting.dynamics()
    counts, held = place(setting.start, dynamics), Frozen(dynamics, now, dt)
    table = dynamics.table
    if memory is None:
        memory = first_memory(setting.start, table)
        memory = table.seen(memory, held.totals(counts), t, dt)
    if memory and table.noises:
        memory = memory._replace(noise=memory.noise.at[table.noises.drifts :].set(1))
    return Frozen(dynamics.remembering(memory), now, dt, memory), counts


def read_frozen(
    name: str, model: Any, population: Any, init: Any, t: Any, method: Any
) -> tuple[Setting, Array, float | None]:
    """The arguments of `r0` or `equilibrium`, ready to be compiled; the time; and dt."""
    ran = parts_of(init).layout if isinstance(init, State) else None
    named = method is not None
    if method is None:
        stepped = isinstance(model, Model) and counts_in_steps(model)
        dt = (ran and ran.dt) or (1.0 if stepped else None)
        method = ODE() if dt is None else Recurrence(dt)
    since = as_float(getattr(init, "t", 0.0), "t")
    when = since if t is None else as_float(t, "t")
    if when.ndim or since.ndim:
        raise ValueError(
            f"{name} takes one time and one state. For many, use jax.vmap."
        )
    start, times = {} if init is None else init, Times(since[None])
    if isinstance(model, Model) and isinstance(method, AbstractMethod):
        # Ages move on beats, and so have no rates to hold. Phases have the same mean.
        model = with_stages(model, step_for(method, model))
    if isinstance(start, State) and parts_of(start).layout.stays:
        start = _restaged(start, layout_of(model))
    setting, _ = read_setting(method, model, population, start, times, False)
    if setting.mixing.exchange(model.states):
        raise ValueError(f"{name} would ignore the Lattice's migration. Leave it at 0.")
    if getattr(method, "closure", None) == "pair":
        raise ValueError(
            f'{name} takes sites as independent. Leave out closure="pair".'
        )
    chosen = setting.layout.mean_field if named else bool(ran and ran.mean_field)
    if setting.mixing.individuals and not chosen:
        raise ValueError(
            f"Among individuals, as on a graph, {name} follows the mean-field equations, "
            "in which a case never uses up its neighbours. That can be several times too "
            "high. Count the offspring in simulate(..., transmissions=True); or ask for "
            "the mean field, by method=ODE() or method=Recurrence(dt)."
        )
    if t is not None and not is_traced(t):
        own = read_times(np.reshape(t, 1), None)[0]
        setting = setting.replace(times=dataclasses.replace(own, ts=times.ts))
    elif t is not None:
        setting = setting.replace(times=times)
    return setting.replace(method=None).converted(with_programs), when, setting.dt


def _restaged(state: State, layout: Layout) -> State:
    """A run's stays may be laid out for another method. No stage is more or less
    susceptible than another, so all can go in the first."""
    parts = parts_of(state)
    if parts.layout.states != layout.states:
        return state
    if (people := parts.people) is not None:
        totals = in_states(people, parts.layout, range(len(layout.states)))
        people = in_first_stages(totals, layout)
    stages = {k: getattr(layout, k) for k in ("stages", "stays", "stepwise")}
    own = dataclasses.replace(parts.layout, **stages)
    return State(state.t, dataclasses.replace(parts, layout=own, people=people))
