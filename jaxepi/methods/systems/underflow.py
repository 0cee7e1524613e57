"""Noticing an epidemic that falls below the smallest float, and should come back.

A count that underflows to zero stays there, and the next wave would be lost in silence.
So an infected count that comes near the smallest float is pushed to just below zero.
There it does no harm while the epidemic is over, and any import swamps it. If the
epidemic should return, it grows, and its sign shows that its true size was lost.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, require
from jaxepi._numerics.guards import divide, non_negative
from jaxepi._numerics.schedules import varies
from jaxepi.methods.checks import schedules_of
from jaxepi.methods.people import Counts
from jaxepi.models.model import Model, layout_of, moves_of, rules_of
from jaxepi.populations.base import AbstractPopulation

_MARGIN = 1e5  # Room for rates, and for a solver's error estimates, below the push.


class Underflow:
    """Guards the infected states, unless the epidemic has no way to come back."""

    def __init__(self, model: Model, population: AbstractPopulation, on: bool = True):
        layout, rules = layout_of(model), rules_of(model)
        exposed = {rule.source for rule in rules if hasattr(rule, "by")}
        may_return = (
            any(varies(schedule) for _, schedule in schedules_of(rules, population))
            or any(rule.target in exposed for rule in rules)
            or bool(moves_of(model))
        )
        self.states = layout.infected if on and may_return else ()
        self.people = population._people()

    @property
    def least(self) -> Array:
        """The smallest count whose share of the population is still a float."""
        size = lax.stop_gradient(jnp.maximum(self.people.astype(float).sum(), 1))
        return size * jnp.finfo(size.dtype).tiny

    def pushed(self, change: Counts, counts: Counts) -> Counts:
        """`change`, less a push that is exactly zero for any count of note."""

        def push(x: Array) -> Array:
            size, level = abs(lax.stop_gradient(x)), _MARGIN * self.least
            return level * jnp.exp(-size.sum() / level) * divide(size, size.sum())

        return change | {s: change[s] - push(counts[s]) for s in self.states}

    def lifted(self, counts: Counts) -> Counts:
        """The counts with rounding below zero lifted, but for those that were pushed."""
        return {
            s: jnp.where(x.sum() < 0, x, non_negative(x))
            if s in self.states
            else non_negative(x)
            for s, x in counts.items()
        }

    def faults(self, counts: Counts, t: Array) -> Faults:
        if not self.states:
            return Faults()
        lowest = jnp.stack([counts[s].sum() for s in self.states]).min()
        remedy = (
            'Call jax.config.update("jax_enable_x64", True) first, to use float64; or add'
            if t.dtype == jnp.float32
            else "Add"
        )
        return require(
            ~(lowest < -0.01),
            t,
            f"The infected fell below what {t.dtype} or the solver's atol can hold, and "
            f"would return before t = <value>. {remedy} a small rate of imports.",
        )
