"""Schedules as a run reads them, whatever their kind: stacked, and evaluated at once."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, for_each, merge, require
from jaxepi._numerics.rows import each_row, stack
from jaxepi._numerics.schedules import AbstractSchedule, Schedule, wrapped

Totals: TypeAlias = Mapping[str, Array]
Values: TypeAlias = Float[Array, "rows *shape"]


class Schedules(eqx.Module):
    """Schedules of one structure. Each value has a row for each of `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    rows: AbstractSchedule

    def __init__(self, names: Sequence[str], schedules: Sequence[Schedule]):
        self.names, self.rows = tuple(names), stack([*map(wrapped, schedules)])

    @property
    def varies(self) -> bool:
        return self.rows._varies

    @property
    def responds(self) -> bool:
        """Whether they read the people in each state."""
        return self.rows._responds

    @property
    def drifts(self) -> bool:
        """Whether they change between their jumps."""
        return self.rows._drifts

    @property
    def steady(self) -> bool:
        """Whether time alone leaves them as they are, between their jumps."""
        return not (self.rows.fn.reads[0] if self.is_function else self.drifts)  # pyright: ignore

    @property
    def repeats(self) -> bool:
        """Whether they have jumps that only `next_jump` tells, and none in `jumps`."""
        return self.rows._repeats

    @property
    def is_function(self) -> bool:
        """Whether they are a user's code, whose values are known only as it runs."""
        return self.rows._is_function

    @property
    def lacks_ceiling(self) -> bool:
        return self.rows._lacks_ceiling

    def at(self, t: Array, totals: Totals) -> Values:
        """At the time `t`, which is one for all rows or one for each."""
        if jnp.ndim(t):
            return each_row(lambda s, t: s._at(t, totals), self.rows, t)
        return each_row(lambda s: s._at(t, totals), self.rows)

    def over_step(self, clock: Clock, dt: float | Array, totals: Totals) -> Values:
        """In the coming step of discrete time."""
        return each_row(lambda s: s._over_step(clock, dt, totals), self.rows)

    def jumps(self) -> Float[Array, "rows jumps"]:
        """The listed times at which each is not smooth."""
        return each_row(lambda s: s._jumps(), self.rows)

    def next_jump(self, t: Array) -> Float[Array, ""]:
        """The first jump of any after `t`, or infinity."""
        return each_row(lambda s: s._next_jump(t), self.rows).min()

    def ceiling(self, t: Array, stop: Array, totals: Totals) -> Values:
        """The most that they reach between two jumps, while the totals stay the same."""
        return each_row(lambda s: s._ceiling(t, stop, totals), self.rows)

    def function_faults(self, values: Values) -> Faults:
        """Check values of users' functions against their bounds."""

        def check(schedule: AbstractSchedule, x: Array, name: str) -> Faults:
            top = schedule._bound() * (1 + 1e-6)
            message = (
                f"{name} is <value>. Keep it finite, not negative, and within any "
                "bound that it declares."
            )
            return require((x >= 0) & (x <= top) & (x < jnp.inf), x, message)

        if not self.is_function:
            return merge()
        return for_each(self.names, check, self.rows, values)
