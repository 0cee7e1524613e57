"""Rates that depend on the time alone, worked out once for many short runs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.scalar import read
from jaxepi._numerics.stacked import Schedules, Totals
from jaxepi.methods.shared.method import Setting

_MOST_ENTRIES = 2**20  # Of one table. Memory must not follow the number of steps.


class Tabulated(NamedTuple):
    """For each of a run's `Schedules`, a row for each step from the tick `first` on; or
    None where it is constant, reads the people, or is too large."""

    first: Int[Array, ""]
    tables: list[Float[Array, "steps rows *shape"] | None]


def tabulated(setting: Setting, clock: Clock) -> Tabulated | None:
    """Return the rates for all the setting's times, the first of which is at `clock`."""
    if setting.times.most is None:
        return None
    steps = setting.times.most * (len(setting.times.ts) - 1)

    def table(schedules: Schedules) -> Array | None:
        def row(step: Array) -> Array:
            return schedules.over_step(
                Clock(clock.origin, clock.tick + step), setting.dt, {}
            )

        if schedules.responds or not schedules.varies:
            return None
        entries = steps * math.prod(jax.eval_shape(row, clock.tick).shape)
        return (
            jax.vmap(row)(jnp.arange(steps)) if 0 < entries <= _MOST_ENTRIES else None
        )

    return Tabulated(
        clock.tick, [*map(table, setting.converted().dynamics().schedules)]
    )


def over_step(
    dt: float,
    number: int,
    schedules: Schedules,
    totals: Totals,
    clock: Clock,
    known: Tabulated | None,
) -> Array:
    """Return the values of a run's schedules with this number, in the coming step."""
    if known is None or (table := known.tables[number]) is None:
        return schedules.over_step(clock, dt, totals)
    return read(table, clock.tick - known.first)
