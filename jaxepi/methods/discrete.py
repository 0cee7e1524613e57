"""What the methods that take steps of fixed length share: their reading of time."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import epsilon, with_value
from jaxepi._numerics.patterns import AbstractPattern
from jaxepi._numerics.schedules import Schedule, Steps, value_at
from jaxepi.methods.base import AbstractMethod, clock_of
from jaxepi.methods.start import Start
from jaxepi.methods.state import Clock
from jaxepi.methods.times import Times, read_times, slack

_MOST_TRACED_STEPS = 16**4


def traced_step_faults(times: Times) -> tuple[int, Faults]:
    """Reverse mode needs a bound on an interval's steps, which traced times don't give."""
    if times.most is not None or times.steps is None:
        return times.most or 1, merge()
    message = (
        "ts is traced and has a gap of <value> steps, above the limit of "
        f"{_MOST_TRACED_STEPS}. Pass ts as a list or a NumPy array."
    )
    ok = times.steps <= _MOST_TRACED_STEPS
    return _MOST_TRACED_STEPS, require(ok, times.steps, message)


def _read_dt(dt: Any) -> float:
    if is_traced(dt):
        raise TypeError("dt is traced, but it fixes the steps. Pass a Python number.")
    if getattr(dt, "shape", None) == ():
        dt = float(str(dt))  # A float32 0.1 means 0.1.
    if not isinstance(dt, numbers.Real) or not 0 < float(dt) < math.inf:
        raise ValueError(f"dt is {dt!r}. Pass a positive, finite number.")
    return float(dt)


class AbstractDiscreteMethod(AbstractMethod):
    """Everyone changes state at once, at most once a step, by the state at its start."""

    dt: float = eqx.field(static=True, default=1.0, converter=_read_dt)

    @property
    def _dt(self) -> float:
        return self.dt

    def _times(self, ts: Any) -> tuple[Times, Faults]:
        return read_times(ts, self.dt)

    def _one_step(self, t: Array) -> Times:
        return Times(jnp.stack([t, t + self.dt]), jnp.ones(1, int), 1, True)

    def _now(self, clock: Clock) -> Array:
        return clock.origin + clock.tick * self.dt

    def _first_clock(self, start: Start, t0: Array) -> Clock:
        """The start's clock, reset if another method or dt has run since it was set."""
        clock = clock_of(start, t0)
        agrees = abs(self._now(clock) - t0) <= slack(t0, clock.origin)
        origin = t0 - clock.tick * self.dt
        return Clock(
            with_value(origin, jnp.where(agrees, clock.origin, origin)), clock.tick
        )

    def _position(self, t: Array, clock: Clock) -> Array:
        """A time in ticks: a whole number, if only rounding keeps it from being one."""
        x = (t - clock.origin) / self.dt
        rounding = 4 * epsilon() * (abs(t) + abs(clock.origin)) / self.dt
        near = abs(x - jnp.round(x)) <= jnp.minimum(rounding, 0.25)
        return with_value(x, jnp.where(near, jnp.round(x), x))

    def _due(self, t: Array, clock: Clock) -> Array:
        """Whether the coming step contains the time `t`. Exactly one step does."""
        return jnp.floor(self._position(t, clock)) == clock.tick

    def _value(
        self, schedule: Schedule, clock: Clock, totals: Mapping[str, Array]
    ) -> Array:
        """The schedule's value in the coming step."""
        if isinstance(schedule, Steps):
            # The mean over the step: the last value, less what came before each jump.
            # A jump at infinity never comes, and must not make NaN.
            times = jnp.clip(schedule.times, -1e30, 1e30)
            into = self._position(times, clock) - clock.tick
            before = jnp.where((into >= 0) & (into < 1), into, 0)
            jumps = jnp.diff(schedule.values, axis=0)
            mean = schedule.values[(into < 1).sum()] - (jumps.T * before).T.sum(0)
            bounds = schedule.values.min(0), schedule.values.max(0)
            return with_value(mean, jnp.clip(mean, *bounds))
        t, rounding = self._now(clock), 0.0
        if not (self.dt * 1024).is_integer():
            # 7 * 0.1 may round below 0.7, and so fall on the wrong side of a jump.
            rounding = lax.stop_gradient(2 * epsilon() * (abs(t) + abs(clock.origin)))
        if isinstance(schedule, AbstractPattern):
            return schedule._mean(t, self.dt, rounding)
        return value_at(schedule, t + rounding, totals)
