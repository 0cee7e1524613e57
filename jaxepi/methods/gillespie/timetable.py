"""Rates in continuous time: when they jump, and how high they can go until then."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.stacked import Schedules
from jaxepi.methods.shared.dynamics import Dynamics


class Timetable:
    """Events are proposed at *ceilings*, and kept with the chance value / ceiling.

    That thinning is exact. It is needed where a schedule drifts between two stops.
    """

    def __init__(self, dynamics: Dynamics):
        self.dynamics, self.schedules = dynamics, dynamics.schedules
        self.drifts = any(s.drifts for s in self.schedules)
        self.switches = dynamics.table.switches
        self.varies = any(s.varies for s in self.schedules) or bool(
            self.switches or dynamics.table.noises
        )
        for name in (s.names[0] for s in self.schedules if s.lacks_ceiling):
            raise ValueError(
                f"{name} is a function of time, and Gillespie needs to know how high it "
                "goes. Pass Bounded(fn, bound) or Responsive(fn, bound=...); or use Steps, "
                "Knots or Periodic."
            )

    def next_stop(self, t: Array, until: Array) -> Array:
        jumps = [s.next_jump(t)[None] for s in self.schedules]
        jumps += [self.switches.expiry()[None]] if self.switches else []
        moves = (p.at.ravel() for p in self.dynamics.table.pulses)
        times = jnp.concat([until[None], *jumps, *moves])
        return times.min(where=times > t, initial=until)

    def steady(self, going: Array, totals: Array) -> Array:
        """`going`, unless a count has passed a switch's level."""
        return going & (self.switches.margin(totals) >= 0) if self.switches else going

    def stretch(self, t: Array, stop: Array, totals: Array) -> list[Array]:
        """The ceilings from `t` to the next stop, while the totals stay as they are."""
        return self.dynamics.values(totals, lambda _, s, n: s.ceiling(t, stop, n))

    def ceilings(self, stretch: Sequence[Array], totals: Array) -> list[Array]:
        """The ceilings until the next event."""
        now = self.stretch(jnp.zeros(()), jnp.zeros(()), totals)
        return [
            now[i] if s.responds else stretch[i] for i, s in enumerate(self.schedules)
        ]

    def values(self, stretch: Sequence[Array], t: Array, totals: Array) -> list[Array]:
        now = self.dynamics.values(totals, lambda _, s, n, t: s.at(t, n), t)
        return [
            now[i] if s.drifts else stretch[i] for i, s in enumerate(self.schedules)
        ]

    def ceiling_faults(self, stretch: Sequence[Array]) -> Faults:
        """The highest value must give the highest hazard, which a user's rate may not."""
        faults = []
        for stack, x in zip(self.dynamics.table.stacks, stretch, strict=False):
            if not stack.schedules.drifts:
                continue
            message = (
                f"{stack.schedules.names[0]} falls as its value rises to <value>, so "
                "Gillespie cannot bound it. Write it in terms of the value's reciprocal."
            )
            rises = ~(stack.amounts(x) < 0.999 * stack.amounts(0.9 * x)).any()
            faults.append(require(rises, x.max(), message))
        return merge(*faults)

    def function_faults(self, values: Sequence[Array]) -> Faults:
        """Check the values of users' functions, at an event."""
        check = functools.partial(self.dynamics.lift, Schedules.function_faults)
        return merge(*map(check, self.schedules, values))
