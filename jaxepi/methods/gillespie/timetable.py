"""Rates in continuous time: when they jump, and how high they can go until then."""

import functools
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.closures import reads_time
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.patterns import AbstractPattern
from jaxepi._numerics.schedules import Knots, Responsive, Timed, breakpoints, value_at
from jaxepi.methods.checks import moment_faults, schedules_of
from jaxepi.models.model import Model, moves_of, rules_of
from jaxepi.populations.base import AbstractPopulation

Totals = Mapping[str, Array]


class Timetable:
    """Events are proposed at *ceilings*, and kept with the chance value / ceiling.

    That thinning is exact. A *live* schedule is one that changes between two stops.
    """

    def __init__(self, model: Model, population: AbstractPopulation):
        self.model, self.population, self.rules = model, population, rules_of(model)
        named = schedules_of(self.rules, population)
        self.names, self.schedules = [n for n, _ in named], [s for _, s in named]
        self.live = [isinstance(s, Knots | Timed | Responsive) for s in self.schedules]
        for name, schedule in named:
            if (
                isinstance(schedule, Timed | Responsive)
                and schedule.bound is None
                and reads_time(schedule, model.states)
            ):
                raise ValueError(
                    f"{name} is a function of time, and Gillespie needs to know how high "
                    "it goes. Pass Bounded(fn, bound) or Responsive(fn, bound=...); or "
                    "use Steps, Knots or Periodic."
                )

    def next_stop(self, t: Array, until: Array) -> Array:
        moves = [move.at[None] for move in moves_of(self.model)]
        times = jnp.concat([until[None], *map(breakpoints, self.schedules), *moves])
        jumps = (
            s._next_jump(t) for s in self.schedules if isinstance(s, AbstractPattern)
        )
        return functools.reduce(
            jnp.minimum, jumps, times.min(where=times > t, initial=until)
        )

    def stretch(self, t: Array, stop: Array, totals: Totals) -> list[Array]:
        """The ceilings from `t` to the next stop, while the totals stay as they are."""
        middle = jnp.where((t + stop) / 2 < stop, (t + stop) / 2, t)

        def ceiling(schedule: object, value: Array) -> Array:
            if isinstance(schedule, Knots):
                return jnp.maximum(schedule(t), schedule(stop))
            bound = getattr(schedule, "bound", None)
            return value if bound is None else jnp.broadcast_to(bound, value.shape)

        return [ceiling(s, value_at(s, middle, totals)) for s in self.schedules]

    def ceilings(self, stretch: Sequence[Array], totals: Totals) -> list[Array]:
        """The ceilings until the next event."""
        return [
            value_at(s, jnp.zeros(()), totals)
            if isinstance(s, Timed | Responsive) and s.bound is None
            else x
            for s, x in zip(self.schedules, stretch, strict=True)
        ]

    def values(self, stretch: Sequence[Array], t: Array, totals: Totals) -> list[Array]:
        return [
            value_at(s, t, totals) if live else x
            for s, live, x in zip(self.schedules, self.live, stretch, strict=True)
        ]

    def faults(self, values: Sequence[Array]) -> Faults:
        """Check all values, at the start of a stretch."""
        return merge(
            moment_faults(self.rules, values, self.population), self.live_faults(values)
        )

    def live_faults(self, values: Sequence[Array]) -> Faults:
        """Check the values of users' functions, at an event."""
        faults = []
        for name, schedule, x in zip(self.names, self.schedules, values, strict=True):
            if isinstance(schedule, Timed | Responsive):
                top = jnp.inf if schedule.bound is None else schedule.bound * (1 + 1e-6)
                message = (
                    f"{name} is <value>. Keep it finite, not negative, and within any "
                    "bound that it declares."
                )
                faults.append(
                    require((x >= 0) & (x <= top) & (x < jnp.inf), x, message)
                )
        return merge(*faults)
