"""Taking a state to a clock that starts at the epoch, and back. See `calendar.py`."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.calendar import with_remainders
from jaxepi._numerics.clock import Clock
from jaxepi.methods.shared.recorder import Trajectory
from jaxepi.methods.shared.state import Instants, State, parts_of
from jaxepi.models.memory import Memory

T = TypeVar("T")


def instants_of(t: Array, clock: Clock, memory: Memory | None) -> Instants:
    return Instants(t, clock.origin, memory and memory.since)


def placed_at(
    now: Instants, clock: Clock, memory: Memory | None
) -> tuple[Clock, Memory | None]:
    """The clock and the memory, with these times in place of their own."""
    return Clock(now.origin, clock.tick), memory and memory._replace(since=now.since)


def since_epoch(now: Instants, remainders: Instants | None, epoch: Array) -> Instants:
    now = jax.tree.map(lambda t: t - epoch, now)
    return now if remainders is None else jax.tree.map(with_remainders, now, remainders)


def on_calendar(now: T, epoch: Array) -> tuple[T, T]:
    """Times from the epoch as those of the calendar, and their remainders."""
    # XLA would otherwise cancel the epoch, and find that nothing was rounded.
    rounded = jax.tree.map(lambda t: t + epoch, now)
    exact = lax.stop_gradient(now)
    held = lax.optimization_barrier(lax.stop_gradient(rounded))
    return rounded, jax.tree.map(lambda t, x: t - (x - epoch), exact, held)


def state_since(state: State, epoch: Array, t: Array) -> State:
    """The state, which stands at the time `t` from the epoch."""
    parts = parts_of(state)
    now = since_epoch(
        instants_of(state.t, parts.clock, parts.memory), parts.remainders, epoch
    )
    # Whether the state is at the first time is checked on the calendar.
    return _with_instants(state, now._replace(t=jnp.broadcast_to(t, now.t.shape)), None)


def run_on_calendar(trajectory: Trajectory, epoch: Array) -> Trajectory:
    state, cases = trajectory.final, trajectory.transmissions
    parts = parts_of(state)
    now = on_calendar(instants_of(state.t, parts.clock, parts.memory), epoch)
    cases = cases and dataclasses.replace(cases, time=cases.time + epoch)
    return trajectory._replace(final=_with_instants(state, *now), transmissions=cases)


def _with_instants(state: State, now: Instants, remainders: Instants | None) -> State:
    parts = parts_of(state)
    clock, memory = placed_at(now, parts.clock, parts.memory)
    own = dataclasses.replace(parts, clock=clock, memory=memory, remainders=remainders)
    return State(now.t, own)
