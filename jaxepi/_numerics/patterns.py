"""Step functions with too many jumps to list: repeating ones, and records of spells."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi._numerics.arrays import as_float, is_traced, library_for
from jaxepi._numerics.autodiff import refuse_gradient
from jaxepi._numerics.calendar import (
    AbstractDated,
    Epoch,
    Kept,
    changed,
    period_remainders,
)
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.faults import Faults, merge, raise_known, require
from jaxepi._numerics.guards import epsilon, nan_where
from jaxepi._numerics.labels import unlabelled
from jaxepi._numerics.schedules import AbstractSchedule, read_values

NO_DURATIONS = "Periodic has no gradient in its durations. Use Steps."

T = TypeVar("T")

MOST_JUMPS = 10**7  # In one run. Stopping at so many takes about a minute.


class AbstractPattern(AbstractSchedule, AbstractDated):
    """A sum over spells of time, which may repeat from t = 0 with a period."""

    _remainders: Kept = eqx.field(default=None, repr=False, kw_only=True)
    # Where the pattern stands at the run's zero.
    _phase: Array | None = eqx.field(default=None, repr=False, kw_only=True)
    _repeats: ClassVar[bool] = True

    @abc.abstractmethod
    def _spells(self) -> tuple[Array, Array, Array | None]:
        """When each starts and ends, and the period."""

    @abc.abstractmethod
    def _combine(self, shares: Float[Array, " spells"]) -> Array:
        """The value, if each spell holds for the given share of the time."""

    def __call__(self, t: ArrayLike) -> Array:
        """The value at time `t`."""
        return _value_at(self, jnp.asarray(t, float))

    def _at(self, t: Array, totals: Mapping[str, Array]) -> Array:
        return self(self._own_time(t))

    def _own_time(self, t: Array) -> Array:
        return t if self._phase is None else t + self._phase

    def _over_step(
        self, clock: Clock, dt: float | Array, totals: Mapping[str, Array]
    ) -> Array:
        """The mean over the step. A jump within rounding of an end is at it."""
        t, rounding = self._own_time(clock.now(dt)), clock.rounding(dt)
        starts, ends, period = self._spells()

        def covered(since: Array, length: Array | float) -> Array:
            def within(x: Array) -> Array:
                return jnp.where(
                    x <= rounding, 0, jnp.where(x >= length - rounding, length, x)
                )

            return within(ends - since) - within(starts - since)

        t = lax.stop_gradient(t)
        if period is None:
            return self._combine(covered(t, dt) / dt)
        phase, (rounds, rest) = t % period, jnp.divmod(dt, period)
        time = covered(phase, rest) + covered(phase - period, rest)
        return self._combine((time + rounds * (ends - starts)) / dt)

    def _next_jump(self, t: Array) -> Array:
        """The first jump after `t`, or infinity."""
        starts, ends, period = self._spells()
        jumps = jnp.concat([starts, ends])
        if period is not None:
            rounds = jnp.floor(self._own_time(t) / period) + jnp.arange(-1, 2)
            jumps = rounds[:, None] * period + jumps
            jumps = jumps if self._phase is None else jumps - self._phase
        return lax.stop_gradient(jumps.min(where=jumps > t, initial=jnp.inf))


# A user's rate function is traced at each call, and finds this part traced already.
@compiled_small
def _value_at(pattern: AbstractPattern, t: Array) -> Array:
    if (t := lax.stop_gradient(t)).ndim:
        return jax.vmap(lambda x: pattern(x))(t)
    starts, ends, period = pattern._spells()
    phase = t if period is None else t % period
    # Just below zero, the remainder can round up to the period.
    phase = phase if period is None else jnp.where(phase == period, 0, phase)
    return pattern._combine(((starts <= phase) & (phase < ends)).astype(float))


class Periodic(AbstractPattern):
    """A step function that repeats for ever from t = 0, such as weekdays or school terms.

    No method misses a jump, and discrete-time methods use the mean over each step.
    Results are differentiable in the values, but not in the durations.

    Args:
        durations: how long each value holds. Shape (parts,).
        values: shape (parts,), or (parts, *population.shape).

    Examples:
        >>> week = je.Periodic([5, 2], [1.0, 0.3])
        >>> print(week(4), week(5), week(7))
        1.0 0.3 1.0
    """

    durations: Float[Array, " parts"]
    values: Float[Array, "parts *shape"]

    def __init__(
        self, durations: ArrayLike | Sequence[Any], values: ArrayLike | Sequence[Any]
    ):
        self.durations = as_float(durations, "durations of Periodic")
        self.values = read_values(values, "values of Periodic")
        if not self.durations.size or self.values.shape[:1] != self.durations.shape:
            raise ValueError(
                f"Periodic has durations of shape {self.durations.shape} and values of "
                f"shape {self.values.shape}. Give a flat list, and a value for each."
            )
        self.durations = refuse_gradient(self.durations, NO_DURATIONS)
        raise_known(self._known()[1])
        self._remainders, self._phase = period_remainders(durations), None

    def _since(self, epoch: Epoch) -> "Periodic":
        return changed(self, _phase=epoch.phase(self._spells()[2], self._remainders))

    def _known(self) -> tuple[Array, Faults]:
        ok = (self.durations > 0) & jnp.isfinite(self.durations)
        message = "durations of Periodic holds <value>. Make each positive and finite."
        return self.values, require(ok, self.durations, message)

    def _spells(self) -> tuple[Array, Array, Array]:
        edges = jnp.cumsum(jnp.pad(lax.stop_gradient(self.durations), (1, 0)))
        return edges[:-1], edges[1:], edges[-1]

    def _combine(self, shares: Array) -> Array:
        return (unlabelled(self.values).T * shares).T.sum(0)


class Spells(AbstractPattern):
    """An array of `size` slots, each 1 during its spells and 0 otherwise.

    Its remainders are those of the period; or else of the starts, and then the ends.
    """

    starts: Float[Array, " spells"]
    ends: Float[Array, " spells"]
    slots: Int[Array, " spells"]  # In order.
    period: Float[Array, ""] | None
    size: int = eqx.field(static=True)

    def _since(self, epoch: Epoch) -> "Spells":
        if self.period is not None:
            return changed(self, _phase=epoch.phase(self.period, self._remainders))
        starts, ends = epoch.since(
            jnp.stack([self.starts, self.ends]), self._remainders
        )
        return changed(self, starts=starts, ends=ends)

    def _spells(self) -> tuple[Array, Array, Array | None]:
        return lax.stop_gradient((self.starts, self.ends, self.period))

    def _combine(self, shares: Array) -> Array:
        sums = jax.ops.segment_sum(
            shares, self.slots, self.size, indices_are_sorted=True
        )
        return jnp.minimum(sums, 1)


def with_jumps_checked(
    tree: T, ts: Float[Array, " times"], far: bool
) -> tuple[T, Faults]:
    """Refuse patterns that repeat too fast for a method that stops at each jump.

    A traced pattern is refused only after the run, which must therefore end. So it is
    returned with NaN for its period, which leaves it no jumps. A run that starts `far` from
    zero counts time from its start.
    """
    found = []

    def checked(x: object) -> object:
        if isinstance(x, Periodic):
            lengths = x.durations
            jumps = x.durations.size
            name = "durations of Periodic"
        elif isinstance(x, Spells) and x.period is not None:
            lengths, jumps, name = x.period, 2, "period of the contacts"
        else:
            return x
        xp = library_for(lengths, ts)
        own, times = xp.asarray(lengths), xp.asarray(ts)
        times = times - times[0] if far else times
        # Other checks name a length that is not positive, or a time that is not finite.
        blurred = (own > 0) & (own <= 4 * epsilon() * abs(times).max())
        many = (own > 0) & ((times[-1] - times[0]) * jumps > MOST_JUMPS * own.sum())
        often = (
            f"{name} holds <value>, which makes over {MOST_JUMPS:,} jumps in this run, "
            "and the method stops at each. Use the mean of the values instead, or name a "
            "step, as in Recurrence(1) or Chain(1), which take the mean over it."
        )
        short = (
            f"{name} holds <value>, which is too short for {times.dtype} at these times. "
            "Lengthen it, count time from the start of the run, or enable jax_enable_x64."
        )
        found.append(merge(require(~many, own, often), require(~blurred, own, short)))
        if not is_traced((lengths, ts)):
            return x
        lengths = nan_where((many | blurred).any(), lengths)
        return eqx.tree_at(
            lambda y: y.durations if isinstance(y, Periodic) else y.period, x, lengths
        )

    def is_pattern(x: object) -> bool:
        return isinstance(x, AbstractPattern)

    # Most models have none, and building a tree again costs more than a look at it.
    if any(map(is_pattern, jax.tree.leaves(tree, is_pattern))):
        tree = jax.tree.map(checked, tree, is_leaf=is_pattern)
    raise_known(faults := merge(*found))
    return tree, faults
