"""What a transition declares, in the terms that all kinds share."""

import math
from typing import Any, NamedTuple

from jaxtyping import Array

from jaxepi._numerics.arrays import library_for
from jaxepi._numerics.faults import Faults, merge, require, require_non_negative
from jaxepi._numerics.labels import unlabelled
from jaxepi._numerics.matrices import Matrix
from jaxepi._numerics.schedules import Schedule
from jaxepi.models.rates import AbstractRate


class Rule(NamedTuple):
    """A flow without its numbers. With no source people arrive; with no target, leave."""

    name: str
    source: str | None
    target: str | None
    by: tuple[str, ...] = ()  # The states whose people cause it, by contact.
    threshold: bool = False  # Whether its value is the number of them that it takes.
    parents: tuple[str, ...] | None = ()  # Of arrivals. None is everyone who lives.
    layers: tuple[str, ...] | None = None  # Through which contact acts. None is all.
    same_stay: bool = False  # Whether people keep their stage.

    def transmits(self, infected: tuple[str, ...]) -> bool:
        """Whether its contacts pass on infection, and not a warning, say."""
        return self.target in infected and not (self.threshold or self.same_stay)

    @property
    def rate_name(self) -> str:
        return f"{'at_least' if self.threshold else 'The rate'} of {self.name}"

    @property
    def weight_names(self) -> list[str]:
        return [f"by[{s!r}] of {self.name}" for s in self.by or self.parents or ()]


class Flow(NamedTuple):
    """A flow that goes on all the time.

    On a `route`, people go to other sites. Those who have a source do so at its values
    times the rate; if it has none, the rate is a matrix of them.
    """

    rule: Rule
    rate: AbstractRate
    weights: tuple[Array, ...] | None = None  # Of each state in `by`, or of the parent.
    route: Matrix | None = None
    noises: tuple[str, ...] = ()  # The names of those that multiply the rate.
    force: Any = None  # A `Force`, in place of the share who are infectious.

    @property
    def is_stay(self) -> bool:
        """Whether its rate gives the length of a stay, and so may split it in stages."""
        return self.rate._is_stay

    @property
    def edged(self) -> Schedule | None:
        """The numbers at whose 0, or whose 1 in steps, the flow is sure or impossible."""
        # A whole number of neighbours leaves nothing to chance.
        return (
            unlabelled(self.rate.value) % 1 if self.rule.threshold else self.rate._edged
        )

    @property
    def ages(self) -> bool:
        """Whether it ends a fixed stay whose stages are ages in continuous time."""
        return getattr(self.rate, "_width", None) is not None


class Pulse(NamedTuple):
    """A flow at set times: of a count of people, or else of a fraction."""

    rule: Rule
    at: Array
    amount: Array
    counted: bool
    route: Matrix | None = None


class Levels(NamedTuple):
    """A switch, which turns on and off by the number of people in some states."""

    name: str
    states: tuple[str, ...]
    above: Array
    below: Array | None
    duration: Array | None

    @property
    def numbers(self) -> tuple[Any, Any, Any]:
        below = 0.0 if self.below is None else self.below
        return self.above, below, math.inf if self.duration is None else self.duration


def pulse_faults(counted: bool, at: Array, amount: Array, name: str) -> Faults:
    xp = library_for(at)
    at = xp.sort(xp.asarray(at).reshape(-1))
    faults = require(
        abs(at) < xp.inf, at, f"at of {name} is <value>. Give a finite time."
    )
    if len(at) > 1:
        twice = f"at of {name} holds <value> twice. Give each time once."
        faults = merge(faults, require(at[1:] > at[:-1], at[1:], twice))
    if counted:
        return merge(faults, require_non_negative(amount, f"count of {name}"))
    message = f"fraction of {name} is <value>. It must be from 0 to 1."
    return merge(faults, require((amount >= 0) & (amount <= 1), amount, message))


def level_faults(above: Array, below: Array, duration: Array, name: str) -> Faults:
    order = f"below of Switch {name} is <value>. Keep it from 0 up to the level above."
    time = f"duration of Switch {name} is <value>. Make it positive."
    return merge(
        require_non_negative(above, f"above of Switch {name}"),
        require((below >= 0) & (below <= above), below, order),
        require(duration > 0, duration, time),
    )
