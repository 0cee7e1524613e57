"""The ways in which a person changes state."""

import abc
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real

from jaxepi._numerics.arrays import as_float, as_people, is_traced
from jaxepi._numerics.faults import (
    Faults,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.schedules import Numbers
from jaxepi.models.rates import After, Erlang, Rate, RateLike, as_rate, fixed_faults


class AbstractTransition(eqx.Module):
    """Takes people from the state `source` to the state `target`."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        for state in (self.source, self.target):
            if not isinstance(state, str):
                raise TypeError(f"A state is {state!r}. Name each state by a string.")
        if self.source == self.target:
            raise ValueError(f"{self} leads nowhere. Give a different target.")
        if not is_traced(self):  # A run checks the rest.
            raise_known(self._faults())

    def __str__(self) -> str:
        return f"{type(self).__name__} {self.source} -> {self.target}"

    @abc.abstractmethod
    def _faults(self) -> Faults:
        """Check the values that are known without running the model."""


class Transition(AbstractTransition):
    """A change that needs no contact, such as recovery, death or vaccination.

    Args:
        source: the state that people leave.
        target: the state that they enter.
        rate: per person and unit time. A number, an array of the population's shape, a
            function of time, a `Responsive`, a `Prob`, an `Erlang` or an `After`.
    """

    rate: Rate

    def __init__(self, source: str, target: str, rate: RateLike):
        self.source, self.target = source, target
        self.rate = as_rate(rate, rate_name(self))

    def _faults(self) -> Faults:
        return fixed_faults(self.rate, rate_name(self))


class Infection(AbstractTransition):
    """A change caused by contact with infectious people.

    The force of infection on i is `rate * sum(w[i, j] for infectious j)`, where the
    population gives the weights w.

    Args:
        source: the state of those who can be infected.
        target: the state that they enter.
        rate: per unit time and unit weight. A number, an array of the population's
            shape (for the person at risk), a function of time, a `Responsive` or a
            `Prob`.
        by: the infectious state; `target` by default. Or several of them, or a dict
            from each to its relative infectiousness, which is a number or an array of
            the population's shape (for the infectious person).
    """

    rate: Rate
    by: tuple[str, ...] = eqx.field(static=True)
    infectiousness: tuple[Float[Array, "*#shape"], ...] | None

    def __init__(
        self,
        source: str,
        target: str,
        rate: RateLike,
        by: str | Sequence[str] | Mapping[str, Numbers] | None = None,
    ):
        self.source, self.target = source, target
        if isinstance(rate, Erlang | After):
            raise TypeError(
                f"{self} has the rate {type(rate).__name__}, which is a length of stay. "
                "Give the infection a rate or a Prob, and the stay to a Transition."
            )
        self.rate = as_rate(rate, rate_name(self))
        self.by = _read_by(self, by)
        self.infectiousness = (
            tuple(as_float(c, f"by[{s!r}] of {self}") for s, c in by.items())
            if isinstance(by, Mapping)
            else None
        )

    def _faults(self) -> Faults:
        return merge(
            fixed_faults(self.rate, rate_name(self)),
            *(
                require_non_negative(c, f"by[{s!r}] of {self}")
                for s, c in zip(self.by, self.infectiousness or (), strict=False)
            ),
        )


class Threshold(AbstractTransition):
    """A certain change, in the step after enough neighbours are infectious.

    In continuous time it fires at the rate 1 while enough are.

    Args:
        source: the state that people leave.
        target: the state that they enter.
        by: the state or states that count; `target` by default.
        at_least: how many neighbours are enough. A number or an array of the
            population's shape. A fraction mixes the two nearest rules: with 2.25, three
            neighbours always suffice, and two do with chance 0.75 in each step.
    """

    by: tuple[str, ...] = eqx.field(static=True)
    at_least: Float[Array, "*#shape"]

    def __init__(
        self,
        source: str,
        target: str,
        by: str | Sequence[str] | None = None,
        at_least: Numbers = 1,
    ):
        self.source, self.target = source, target
        if isinstance(by, Mapping):
            raise TypeError(
                f"by of {self} is {by}. Neighbours are counted: list states."
            )
        self.by = _read_by(self, by)
        self.at_least = as_float(at_least, f"at_least of {self}")

    def _faults(self) -> Faults:
        return require_non_negative(self.at_least, f"at_least of {self}")


class Move(AbstractTransition):
    """A one-off move at a given time, such as an import or a vaccination day.

    It happens just after any count that is saved at that time, so a move at t = 10 is
    part of the flow from t = 10 onwards. Discrete-time methods make it at the start of
    the step that contains its time. A run that does not span the time is unaffected.

    Args:
        source: the state that people leave.
        target: the state that they enter.
        at: the time.
        count: how many move, or all of `source` if it holds fewer. A total, or an array
            of the population's shape.
        fraction: instead of `count`, each person's chance of moving. A number, or an
            array of the population's shape.
    """

    at: Float[Array, ""]
    count: Real[Array, "*#shape"] | None
    fraction: Float[Array, "*#shape"] | None

    def __init__(
        self,
        source: str,
        target: str,
        *,
        at: ArrayLike,
        count: Numbers | None = None,
        fraction: Numbers | None = None,
    ):
        self.source, self.target = source, target
        if (count is None) == (fraction is None):
            raise TypeError(f"{self} needs count= or fraction=. Pass exactly one.")
        self.at = as_float(at, f"at of {self}")
        if self.at.ndim:
            raise ValueError(f"at of {self} is {at}. Declare one Move for each time.")
        self.count = None if count is None else as_people(count, f"count of {self}")
        self.fraction = (
            None if fraction is None else as_float(fraction, f"fraction of {self}")
        )

    def _faults(self) -> Faults:
        message = f"at of {self} is <value>. Give a finite time."
        faults = require(jnp.isfinite(self.at), self.at, message)
        if self.count is not None:
            return merge(faults, require_non_negative(self.count, f"count of {self}"))
        share = jnp.asarray(self.fraction)
        message = f"fraction of {self} is <value>. It must be from 0 to 1."
        return merge(faults, require((share >= 0) & (share <= 1), share, message))


# Transitions that apply all the time, unlike a Move.
Rule: TypeAlias = Transition | Infection | Threshold


def rate_of(rule: Rule) -> Rate:
    """The parameter that sets how soon the rule fires."""
    return rule.at_least if isinstance(rule, Threshold) else rule.rate


def rate_name(rule: AbstractTransition) -> str:
    return f"{'at_least' if isinstance(rule, Threshold) else 'The rate'} of {rule}"


def _read_by(
    rule: AbstractTransition, by: str | Sequence[str] | Mapping[str, Numbers] | None
) -> tuple[str, ...]:
    names = (
        (by,) if isinstance(by, str) else (rule.target,) if by is None else tuple(by)
    )
    if not names or len(set(names)) < len(names):
        raise ValueError(f"by of {rule} is {by!r}. Name each infectious state once.")
    return names
