"""What the methods that take steps of fixed length share: their reading of time."""

import dataclasses
import math
import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.guards import with_value
from jaxepi.methods.shared.method import AbstractMethod, Setting
from jaxepi.methods.shared.times import slack
from jaxepi.models.model import Model, noises_of
from jaxepi.models.timing import counts_in_steps


def _read_dt(dt: Any) -> float | None:
    if dt is None:
        return None
    if is_traced(dt):
        raise TypeError("dt is traced, but it fixes the steps. Pass a Python number.")
    if getattr(dt, "shape", None) == ():
        dt = float(str(dt))  # A float32 0.1 means 0.1.
    if not isinstance(dt, numbers.Real) or not 0 < float(dt) < math.inf:
        raise ValueError(f"dt is {dt!r}. Pass a positive, finite number.")
    return float(dt)


class AbstractDiscreteMethod(AbstractMethod):
    """In steps of `dt`, everyone changes state at once, at most once a step, by the state
    at its start. With no `dt`, a model of rates runs in continuous time."""

    dt: float | None = eqx.field(static=True, default=None, converter=_read_dt)
    _dt = property(lambda self: self.dt)
    _own_step = property(lambda self: self.dt or 1.0)
    _longest_noise = 1.0

    def _for_model(self, model: Model) -> AbstractMethod:
        if self.dt is None and counts_in_steps(model):
            return dataclasses.replace(self, dt=1.0)
        return self


def first_clock(setting: Setting) -> Clock:
    """The start's clock, reset if another method or dt has run since it was set."""
    clock, t0, dt = setting.clock(), setting.times.ts[0], setting.dt
    agrees = abs(clock.now(dt) - t0) <= slack(t0, clock.origin)
    tick = clock.tick
    if noises := noises_of(setting.model):
        # A noise's draws are numbered by the time since the origin. So the origin may
        # only move back, and by whole periods, or the run would use some draws again.
        whole = math.lcm(*(round((x.dt or dt) / dt) for _, x in noises))
        passed = jnp.ceil(clock.position(t0, dt)).clip(0, 2**30).astype(tick.dtype)
        ahead = -(-jnp.maximum(tick - passed, 0) // whole) * whole
        tick = jnp.where(agrees, tick, passed + ahead)
    origin = t0 - tick * dt
    return Clock(with_value(origin, jnp.where(agrees, clock.origin, origin)), tick)
