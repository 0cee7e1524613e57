"""Time in steps of fixed length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi._numerics.guards import epsilon, with_value


class Clock(NamedTuple):
    """Discrete time as `origin + tick * dt`, which gathers no rounding error.

    `tick` also addresses the random numbers, so it goes on counting across runs.
    """

    origin: Float[Array, "..."]
    tick: Int[Array, "..."]

    @classmethod
    def starting(cls, t: Array) -> "Clock":
        return cls(t, jnp.zeros((), int))

    def now(self, dt: float | Array) -> Array:
        return self.origin + self.tick * dt

    def next(self) -> "Clock":
        return Clock(self.origin, self.tick + 1)

    def position(self, t: Array, dt: float | Array) -> Array:
        """A time in ticks: a whole number, if only rounding keeps it from being one."""
        x = (t - self.origin) / dt
        rounding = 4 * epsilon() * (abs(t) + abs(self.origin)) / dt
        near = abs(x - jnp.round(x)) <= jnp.minimum(rounding, 0.25)
        return with_value(x, jnp.where(near, jnp.round(x), x))

    def contains(self, t: Array, dt: float) -> Array:
        """Whether the coming step contains the time `t`. Exactly one step does."""
        return jnp.floor(self.position(t, dt)) == self.tick

    def rounding(self, dt: float | Array) -> Array | float:
        """7 * 0.1 may round below 0.7, and so fall on the wrong side of a jump."""
        if isinstance(dt, float) and (dt * 1024).is_integer():
            return 0.0
        size = abs(self.now(dt)) + abs(self.origin)
        return lax.stop_gradient(2 * epsilon() * size)
