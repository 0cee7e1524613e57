"""What the methods that take steps of fixed length share: their reading of time."""

import math
import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import with_value
from jaxepi.methods.shared.method import AbstractMethod, Setting
from jaxepi.methods.shared.times import Times, slack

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
    _dt = property(lambda self: self.dt)


def first_clock(setting: Setting) -> Clock:
    """The start's clock, reset if another method or dt has run since it was set."""
    clock, t0 = setting.clock(), setting.times.ts[0]
    agrees = abs(clock.now(setting.dt) - t0) <= slack(t0, clock.origin)
    origin = t0 - clock.tick * setting.dt
    origin = with_value(origin, jnp.where(agrees, clock.origin, origin))
    return Clock(origin, clock.tick)
