"""Interventions with memory."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_scalar
from jaxepi._numerics.faults import Faults, for_each
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.rows import take, total
from jaxepi.models.flows import Levels, level_faults
from jaxepi.models.layout import Layout
from jaxepi.models.memory import ON, READY, SPENT, Memory
from jaxepi.models.transitions import AbstractTransition, read_states


class Switch(AbstractTransition):
    """An intervention that turns on when a count passes a level, and stays on for a while.

    It goes into a model like a transition. Any `Responsive`, in the model or in the
    population, then finds it under its name, as 1 while it is on and 0 otherwise. So does
    `run[name]`. With neither `below` nor `duration`, it stays on for good.

    Args:
        name: one that no state has.
        count: the state whose people it watches, or several, over the whole population.
        above: it turns on when there are more people than this.
        below: it turns off when there are fewer than this.
        duration: it turns off after this long, if it has not before. It can turn on again
            once the count has been under `above`.

    Examples:
        >>> beta = je.Responsive(lambda t, n: 0.3 - 0.25 * n["lockdown"])
        >>> lockdown = je.Switch("lockdown", "I", above=100, below=20)
        >>> model = je.SIR(beta, 0.1).with_transitions(lockdown)
        >>> town, ts = je.WellMixed(1000), [0, 30, 60]
        >>> print(je.simulate(model, town, {"I": 10}, ts, je.Recurrence())["lockdown"])
        [0. 1. 1.]
    """

    name: str = eqx.field(static=True)
    count: tuple[str, ...] = eqx.field(static=True)
    above: Float[Array, ""]
    below: Float[Array, ""] | None
    duration: Float[Array, ""] | None

    def __init__(
        self,
        name: str,
        count: str | Sequence[str],
        *,
        above: ArrayLike,
        below: ArrayLike | None = None,
        duration: ArrayLike | None = None,
    ):
        def read(x: ArrayLike, what: str) -> Array:
            return as_scalar(x, f"{what} of {self}")

        (self.name,) = read_states([name], "name of Switch")
        self.count = read_states(count, f"count of {self}", weighted=False)
        self.above = read(above, "above")
        self.below = None if below is None else read(below, "below")
        self.duration = None if duration is None else read(duration, "duration")

    def __str__(self) -> str:
        return f"Switch {self.name}"

    @property
    def _flows(self) -> list[Levels]:
        return [Levels(self.name, self.count, self.above, self.below, self.duration)]


class Switches(eqx.Module):
    """A model's switches at one moment. `totals` has the people in each state."""

    above: Float[Array, " switches"]
    below: Float[Array, " switches"]
    duration: Float[Array, " switches"]
    memory: Memory
    names: tuple[str, ...] = eqx.field(static=True)
    states: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, every: Sequence[Levels], layout: Layout):
        self.names = layout.switches
        self.states = tuple(tuple(map(layout.index, x.states)) for x in every)
        numbers = jnp.array([x.numbers for x in every], float)
        self.above, self.below, self.duration = numbers.T
        self.memory = Memory(
            jnp.full(len(every), READY, jnp.int32), jnp.zeros(len(every))
        )

    def faults(self) -> Faults:
        return for_each(self.names, level_faults, self.above, self.below, self.duration)

    def expiry(self) -> Array:
        """The first time at which one that is on runs out, or infinity."""
        ends = self.memory.since + jnp.where(self.duration < np.inf, self.duration, 0)
        return jnp.where(self.memory.on & (self.duration < np.inf), ends, np.inf).min(0)

    def after(self, totals: Array, t: Array, dt: float | None = None) -> Memory:
        """The memory once they have seen these people. A second look changes nothing."""
        (phase, since, _), n = self.memory, self._counts(totals)
        rounding = 4 * epsilon() * (abs(t) + abs(since)) if dt else 0
        over = t + jnp.minimum(rounding, (dt or 0) / 4) >= since + self.duration
        phase = jnp.where((phase == ON) & over, SPENT, phase)
        phase = jnp.where(self._margins(n, phase) < 0, _next(phase), phase)
        starts = (phase == ON) & ~self.memory.on
        return self.memory._replace(phase=phase, since=jnp.where(starts, t, since))

    def margin(self, totals: Array) -> Array:
        """The fewest people by which a count is short of passing its next level."""
        return self.margins(totals).min(0)

    def margins(self, totals: Array, slack: float = 0.0) -> Float[Array, " switches"]:
        """The people by which each count is short of passing its next level.

        With `slack`, each must pass it by that share.
        """
        return self._margins(self._counts(totals), self.memory.phase, slack)

    def _counts(self, totals: Array) -> Array:
        return jnp.stack([total(take(totals, x)) for x in self.states])

    def _margins(self, n: Array, phase: Array, slack: float = 0.0) -> Array:
        level = jnp.where(phase == ON, self.below, self.above)
        margin = jnp.where(phase == READY, level - n, n - level)
        margin = margin + slack * jnp.maximum(level, 1e-3)
        # No count is below zero, though a solver's may be.
        return jnp.where((phase != READY) & (level == 0), 1, margin)


def _next(phase: Array) -> Array:
    return jnp.where(phase == READY, ON, READY).astype(phase.dtype)
