"""What a transition declares, in the terms that all kinds share."""

from typing import NamedTuple

from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge, require, require_non_negative
from jaxepi.models.rates import AbstractRate


class Rule(NamedTuple):
    """A flow without its numbers. With no source people arrive; with no target, leave."""

    name: str
    source: str | None
    target: str | None
    by: tuple[str, ...] = ()  # The states whose people cause it, by contact.
    threshold: bool = False  # Whether its value is the number of them that it takes.
    destinations: tuple[int, ...] | None = None  # Where each site's people go, if away.

    @property
    def rate_name(self) -> str:
        return f"{'at_least' if self.threshold else 'The rate'} of {self.name}"


class Flow(NamedTuple):
    """A flow that goes on all the time."""

    rule: Rule
    rate: AbstractRate
    infectiousness: tuple[Array, ...] | None = None  # Of each state in `by`.

    @property
    def is_stay(self) -> bool:
        """Whether its rate gives the length of a stay, and so may split it in stages."""
        return self.rate._is_stay


class Pulse(NamedTuple):
    """A flow at one time: of a count of people, or else of a fraction."""

    rule: Rule
    at: Array
    amount: Array
    counted: bool


def pulse_faults(counted: bool, at: Array, amount: Array, name: str) -> Faults:
    message = f"at of {name} is <value>. Give a finite time."
    faults = require(abs(at) < float("inf"), at, message)
    if counted:
        return merge(faults, require_non_negative(amount, f"count of {name}"))
    message = f"fraction of {name} is <value>. It must be from 0 to 1."
    return merge(faults, require((amount >= 0) & (amount <= 1), amount, message))
