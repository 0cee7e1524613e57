"""The ways in which a person changes state."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, Real

from jaxepi._numerics.arrays import as_float, as_people, is_traced
from jaxepi._numerics.faults import raise_known, require_non_negative
from jaxepi._numerics.labels import read_labelled, unlabelled
from jaxepi._numerics.schedules import Numbers
from jaxepi.models.flows import Flow, Pulse, Rule, pulse_faults
from jaxepi.models.rates import Hazard, Rate, RateLike, as_rate, fixed_faults, general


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
        for flow in () if is_traced(self) else self._flows:  # A run checks the rest.
            _check(flow)

    def __str__(self) -> str:
        return f"{type(self).__name__} {self.source} -> {self.target}"

    @property
    @abc.abstractmethod
    def _flows(self) -> Sequence[Flow | Pulse]:
        """All that the table of flows needs to know of it."""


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
        self.rate = as_rate(rate, f"The rate of {self}")

    @property
    def _flows(self) -> list[Flow]:
        return [Flow(_rule(self), general(self.rate))]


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
        self.rate = as_rate(rate, f"The rate of {self}")
        if general(self.rate)._is_stay:
            raise TypeError(
                f"{self} has the rate {type(rate).__name__}, which is a length of stay. "
                "Give the infection a rate or a Prob, and the stay to a Transition."
            )
        self.by = _read_by(self, by)
        self.infectiousness = (
            tuple(read_labelled(c, f"by[{s!r}] of {self}") for s, c in by.items())
            if isinstance(by, Mapping)
            else None
        )

    @property
    def _flows(self) -> list[Flow]:
        return [Flow(_rule(self, self.by), general(self.rate), self.infectiousness)]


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
        self.at_least = read_labelled(at_least, f"at_least of {self}")

    @property
    def _flows(self) -> list[Flow]:
        return [Flow(_rule(self, self.by, threshold=True), Hazard(self.at_least))]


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
        self.count = self.fraction = None
        if count is None:
            self.fraction = read_labelled(fraction, f"fraction of {self}")
        else:
            self.count = read_labelled(count, f"count of {self}", as_people)

    @property
    def _flows(self) -> list[Pulse]:
        amount: Any = self.fraction if self.count is None else self.count
        return [Pulse(_rule(self), self.at, amount, self.count is not None)]


def kind_of(node: Any) -> list[str]:
    """Words that tell apart the parts which give the same numbers different meanings."""
    own = ["fraction"] if isinstance(node, Move) and node.count is None else []
    return [type(node).__name__, *own]


def _rule(
    x: AbstractTransition, by: tuple[str, ...] = (), threshold: bool = False
) -> Rule:
    return Rule(str(x), x.source, x.target, by, threshold)


def _check(flow: Flow | Pulse) -> None:
    name = flow.rule.name
    if isinstance(flow, Pulse):
        return raise_known(pulse_faults(flow.counted, *unlabelled(flow[1:3]), name))
    raise_known(fixed_faults(flow.rate, flow.rule.rate_name))
    for state, c in zip(
        flow.rule.by, unlabelled(flow.infectiousness or ()), strict=False
    ):
        raise_known(require_non_negative(c, f"by[{state!r}] of {name}"))


def _read_by(
    rule: AbstractTransition, by: str | Sequence[str] | Mapping[str, Numbers] | None
) -> tuple[str, ...]:
    by = rule.target if by is None else by
    names = (by,) if isinstance(by, str) else tuple(by)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"by of {rule} is {by!r}. Name each infectious state once.")
    return names
