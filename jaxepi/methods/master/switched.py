"""Configurations in which each switch is on or off."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.methods.master.space import AbstractSpace, Plan, Shares, Way


class Switched(AbstractSpace):
    """A copy of a space for each setting of the switches, which no event leaves."""

    inner: Any
    plan: Plan = eqx.field(static=True)

    def __init__(self, inner: AbstractSpace):
        self.inner, self.plan = inner, inner.plan

    @property
    def copies(self) -> int:
        return 2 ** len(self.plan.layout.switches)

    @property
    def people(self) -> Array:
        return jnp.tile(self.inner.people, self.copies)

    @property
    def totals(self) -> Array:
        return jnp.tile(self.inner.totals, self.copies)

    @property
    def on(self) -> Bool[Array, "switches configurations"]:
        copy = jnp.arange(self.copies).repeat(len(self.inner.totals))
        return copy >> np.arange(len(self.plan.layout.switches))[:, None] & 1 == 1

    def turned(self, p: Array, on: Array) -> Array:
        """`p`, once each configuration's switches stand so."""
        size = len(self.inner.totals)
        copy = (on << np.arange(len(on))[:, None]).sum(0)
        here = copy == jnp.arange(self.copies)[:, None]
        return (here * p).reshape(self.copies, self.copies, size).sum(1).ravel()

    def arrivals(self, ways: Sequence[Way], mass: Array) -> Array:
        return self._each(lambda x: self.inner.arrivals(ways, x), mass).ravel()

    def after_events(self, mass: Array, shares: Shares) -> Array:
        return self._each(self.inner.after_events, mass, shares).ravel()

    def arrived(self, mass: Array, shares: Shares) -> Array:
        return self._each(self.inner.arrived, mass, shares).sum(0)

    def step(
        self, p: Array, exits: Array, stay: Array, shares: Shares, at_risk: Array
    ) -> Array:
        return self._each(self.inner.step, p, exits, stay, shares, at_risk).ravel()

    def exchanged(self, p: Array, *rest: Any) -> Array:
        return self._each(lambda x: self.inner.exchanged(x, *rest), p).ravel()

    def placed(self, amounts: Mapping[str, Array]) -> Array:
        return self._first(self.inner.placed(amounts))

    def certain(self, people: Array) -> Array:
        return self._first(self.inner.certain(people))

    def _first(self, p: Array) -> Array:
        return jnp.pad(p, (0, (self.copies - 1) * len(p)))

    def _each(self, fn: Callable[..., Array], *args: Any) -> Array:
        def split(x: Array) -> Array:
            x = jnp.broadcast_to(
                x, (*x.shape[:-1], self.copies * len(self.inner.totals))
            )
            return x.reshape(*x.shape[:-1], self.copies, len(self.inner.totals))

        return jax.vmap(fn, -2)(*jax.tree.map(split, args))
