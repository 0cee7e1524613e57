"""Waiting for the next event, and the random numbers that go with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.random import Purpose, exponential, numbered, threefry
from jaxepi._numerics.rows import FEW, scan_rows

# Total rates are raised by this much, so that rounded shares never add up to over 1.
# What is left over is an event in which nothing happens.
_MARGIN = 1 + 2.0**-18


class EventStream(NamedTuple):
    """A trial's key, and the number of its run among those that went on from each other."""

    seed: Array
    run: Array

    def words(self, purpose: Purpose, low: Array, high: Array | int = 0) -> list[Array]:
        label = numbered(purpose) if isinstance(purpose, str) else purpose
        return threefry(list(self.seed), (low, self.run, label, high))


class Timer(NamedTuple):
    """The time left until the next stop, and the hazard left until the next event.

    The hazard outlasts a stop, so a stop at which nothing changes leaves the run as it
    is. The time is a sum of two floats: one float32 would stall after 10**7 events.
    """

    left: Array
    fine: Array
    hazard: Array
    low: Array  # The events so far, in two words.
    high: Array

    @classmethod
    def start(cls, events: EventStream) -> "Timer":
        zero, none = jnp.zeros(()), jnp.zeros((), jnp.uint32)
        return cls(zero, zero, exponential(events.words("wait", none)[0]), none, none)

    def set(self, left: Array) -> "Timer":
        return self._replace(left=left, fine=jnp.zeros(()))

    def budget(self, total: Array) -> Array:
        """The hazard until the stop, at the rate `total`."""
        budget = total * _MARGIN * (self.left + self.fine)
        return jnp.where(total < jnp.inf, budget, 0)

    def time(self, total: Array, hazard: Array) -> Array:
        """How long `hazard` takes to pass, at the rate `total`."""
        return hazard / (total * _MARGIN)

    def reaches(self, total: Array, time: Array) -> Array:
        """Whether an event at that rate, after `time`, comes before the stop."""
        return (time < self.left + self.fine) & (total > 0) & (total < jnp.inf)

    def after(
        self, total: Array, events: Array, time: Array, hazard: Array, stops: Array
    ) -> "Timer":
        """Past `events` that took `time`, and on to the stop if it `stops`.

        From the last of them to the next there is `hazard`, at the rate `total`.
        """
        change = self.fine - time
        left, low = self.left + change, self.low + events.astype(jnp.uint32)
        later = self._replace(left=left, fine=change - (left - self.left))
        return Timer(
            jnp.where(stops, 0, later.left),
            jnp.where(stops, 0, later.fine),
            jnp.maximum(hazard - jnp.where(stops, later.budget(total), 0), 0),
            low,
            self.high + (low < self.low),
        )


def widths(rates: Array, total: Array) -> Array:
    """Each rate's share of 2**32. As an integer, a rare one is not lost in a sum."""
    return (rates * (2.0**32 / (jnp.maximum(total, 1e-25) * _MARGIN))).astype(
        jnp.uint32
    )


def running_sum(x: Array) -> Array:
    if not 0 < len(x) <= FEW:
        return x.cumsum(0, dtype=x.dtype)
    return scan_rows(lambda total, y: (total + y,) * 2, jnp.zeros_like(x[0]), x)[1]


def pick(bits: Array, widths: Array) -> Array:
    """A mask with at most one True, at the chance of its width."""
    rows = lax.collapse(widths, 0, widths.ndim - bits.ndim)
    offsets = running_sum(rows).reshape(widths.shape) - widths
    return bits - offsets < widths  # Below the offset, it wraps round.
