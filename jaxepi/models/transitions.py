"""The ways in which a person changes state."""

import abc
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, Real

from jaxepi._numerics.arrays import as_float, as_people, is_traced
from jaxepi._numerics.calendar import AbstractDated, Epoch, Kept, changed, remainders_of
from jaxepi._numerics.faults import raise_known, require_non_negative
from jaxepi._numerics.functions import Force
from jaxepi._numerics.labels import read_labelled, unlabelled
from jaxepi._numerics.matrices import Matrix, read_map
from jaxepi._numerics.rate_functions import as_pytree
from jaxepi._numerics.schedules import Numbers
from jaxepi.models.flows import Flow, Levels, Pulse, Rule, level_faults, pulse_faults
from jaxepi.models.rates import Hazard, Rate, RateLike, as_rate, general, rate_faults


class AbstractTransition(eqx.Module):
    """A part of a model."""

    def __check_init__(self) -> None:
        for flow in () if is_traced(self) else self._flows:  # A run checks the rest.
            _check(flow)

    @property
    @abc.abstractmethod
    def _flows(self) -> Sequence[Flow | Pulse | Levels]:
        """All that the table of flows needs to know of it."""


class AbstractChange(AbstractTransition):
    """Takes people from the state `source` to the state `target`."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)

    def __str__(self) -> str:
        return f"{type(self).__name__} {self.source} -> {self.target}"

    def _connect(self, source: str, target: str) -> None:
        self.source, self.target = source, target
        for state in (source, target):
            read_states([state], type(self).__name__)
        if source == target:
            raise ValueError(f"{self} leads nowhere. Give a different target.")


class Transition(AbstractChange):
    """A change that needs no contact, such as recovery, death or vaccination.

    The flow per unit time is `rate` times the people in `source`. A plain rate gives an
    exponential waiting time, with the mean 1 / `rate`.

    Args:
        source: the state that people leave.
        target: the state that they enter.
        rate: per person and unit time. A number, an array of the population's shape, a
            function of time, a `Responsive`, a `Prob`, an `Erlang`, an `After` or a
            `Stay`.
        same_stay: whether people take the time that they have spent in `source` with them,
            as cases who isolate do. Both states then need the same stay.

    Examples:
        >>> print(je.Model(je.Transition("I", "R", 0.2)).equations())
        dI/dt = -0.2 * I
        dR/dt = 0.2 * I
    """

    rate: Rate
    same_stay: bool | None = eqx.field(static=True, default=None)

    def __init__(
        self, source: str, target: str, rate: RateLike, *, same_stay: bool = False
    ):
        self._connect(source, target)
        self.rate = as_rate(rate, f"The rate of {self}")
        self.same_stay = bool(same_stay) or None  # None is in no checkpoint's digest.
        if same_stay and general(self.rate)._is_stay:
            raise TypeError(
                f"{self} ends a stay, so same_stay has none to go on with. Leave it out."
            )

    @property
    def _flows(self) -> list[Flow]:
        return [Flow(_rule(self, same_stay=bool(self.same_stay)), general(self.rate))]


class Infection(AbstractChange):
    """A change caused by contact with infectious people.

    The force of infection, which is the hazard on a person i in `source`, is

        rate * sum of c[j] w[i, j] over the infectious people j.

    The population gives the weights w, and `by` the relative infectiousness c. Among N
    well-mixed people that is rate I / N: frequency-dependent transmission.

    Args:
        source: the state of those who can be infected.
        target: the state that they enter.
        rate: per unit time and unit weight. A number, an array of the population's
            shape (for the person at risk), a function of time, a `Responsive` or a
            `Prob`.
        by: the infectious state; `target` by default. Or several of them, or a dict
            from each to its relative infectiousness, which is a number or an array of
            the population's shape (for the infectious person).
        force: for groups, a function `force(infectious, size)` to take the place of the
            share `infectious / size`, as in `lambda I, N: (I + 2) ** 0.97 / N`. Both have
            the population's shape. `rate` and the contacts then act on it as ever.
        layer: the name of the one of `Layers` that it acts through, or several. By
            default it acts through all.
        same_stay: as for `Transition`, such as for cases who are traced.

    Examples:
        >>> infection = je.Infection("S", "I", 0.5, by={"I": 1, "A": 0.4})
        >>> print(je.Model(infection, je.Transition("I", "A", 0.2)).equations())
        dS/dt = -0.5 * S * (I + 0.4 * A) / N
        dI/dt = 0.5 * S * (I + 0.4 * A) / N - 0.2 * I
        dA/dt = 0.2 * I
        N = S + I + A

    References:
        Keeling and Rohani, "Modeling Infectious Diseases in Humans and Animals".
    """

    rate: Rate
    by: tuple[str, ...] = eqx.field(static=True)
    infectiousness: tuple[Float[Array, "*#shape"], ...] | None
    force: Force | None = None
    layer: tuple[str, ...] | None = eqx.field(static=True, default=None)
    same_stay: bool | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        source: str,
        target: str,
        rate: RateLike,
        by: str | Sequence[str] | Mapping[str, Numbers] | None = None,
        *,
        force: Callable[[Array, Array], Any] | None = None,
        layer: str | Sequence[str] | None = None,
        same_stay: bool = False,
    ):
        self._connect(source, target)
        self.rate = as_rate(rate, f"The rate of {self}")
        if general(self.rate)._is_stay:
            raise TypeError(
                f"{self} has the rate {type(rate).__name__}, which is a length of stay. "
                "Give the infection a rate or a Prob, and the stay to a Transition."
            )
        if force is not None and (not callable(force) or general(self.rate).per_step):
            raise TypeError(
                f"force of {self} is {force!r:.80}. Pass a function of (infectious, size), "
                "with a rate and no Prob."
            )
        self.force = None if force is None else Force(as_pytree(force))
        self.same_stay = bool(same_stay) or None
        self.layer = None if layer is None else _read_layers(layer, self)
        self.by = _read_by(self, by)
        self.infectiousness = (
            tuple(read_labelled(c, f"by[{s!r}] of {self}") for s, c in by.items())
            if isinstance(by, Mapping)
            else None
        )

    @property
    def _flows(self) -> list[Flow]:
        rule = _rule(self, self.by, layers=self.layer, same_stay=bool(self.same_stay))
        return [Flow(rule, general(self.rate), self.infectiousness, force=self.force)]


class Threshold(AbstractChange):
    """A change that is certain once enough neighbours are infectious: complex contagion.

    It happens in the next step. In continuous time it has the rate 1 while enough are.

    Args:
        source: the state that people leave.
        target: the state that they enter.
        by: the state or states that count; `target` by default.
        at_least: how many neighbours are enough. A number or an array of the
            population's shape. A fraction mixes the two nearest rules: with 2.25, three
            neighbours always suffice, and two do with chance 0.75 in each step.

    Examples:
        >>> model = je.Model(je.Threshold("S", "I", at_least=2))
        >>> ring, first = je.Graph.cycle(6), {"I": {0: 1, 2: 1}}
        >>> print(je.simulate(model, ring, first, [0, 1, 2], je.Recurrence())["I"])
        [2. 3. 3.]

    References:
        Oskin and Oskin, "Modeling an epidemic with cellular automation".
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
        self._connect(source, target)
        if isinstance(by, Mapping):
            raise TypeError(
                f"by of {self} is {by}. Neighbours are counted: list states."
            )
        self.by = _read_by(self, by)
        self.at_least = read_labelled(at_least, f"at_least of {self}")

    @property
    def _flows(self) -> list[Flow]:
        return [Flow(_rule(self, self.by, threshold=True), Hazard(self.at_least))]


class Move(AbstractTransition, AbstractDated):
    """A move at set times, such as an import, a vaccination day or the school year's start.

    It happens just after any count that is saved at its time, so a move at t = 10 is
    part of the flow from t = 10 onwards. Discrete-time methods make it at the start of
    the step that contains its time. A run that does not span a time is unaffected by it.

    Args:
        source: the state that people leave, or several.
        target: the state that they enter, or one for each source.
        at: the time, or a list of times. The same move is made at each. An array of as
            many amounts as times must have labels, to show that it is by group.
        count: how many move, or all of `source` if it holds fewer. A total, or an array
            of the population's shape.
        fraction: instead of `count`, each person's chance of moving. A number, or an
            array of the population's shape.
        to: a dict from each group whose people move to the group that they go to. All
            go at once, and `target` may then be `source`.
        along: the axis of `Strata` whose groups those are, if their labels do not tell.

    Examples:
        >>> pulses = je.Model(je.Move("S", "V", at=[10, 20], fraction=0.4))
        >>> run = je.simulate(pulses, je.WellMixed(1000), {}, [0, 15, 30], je.Recurrence())
        >>> print(run["V"])
        [  0. 400. 640.]
    """

    source: str | tuple[str, ...] = eqx.field(static=True)
    target: str | tuple[str, ...] = eqx.field(static=True)
    at: Float[Array, " *times"]
    count: Real[Array, "*#shape"] | None
    fraction: Float[Array, "*#shape"] | None
    _to: Matrix | None = None
    _remainders: Kept = eqx.field(default=None, repr=False)

    def __init__(
        self,
        source: str | Sequence[str],
        target: str | Sequence[str],
        *,
        at: Numbers,
        count: Numbers | None = None,
        fraction: Numbers | None = None,
        to: Mapping[Hashable, Hashable] | None = None,
        along: str | int | None = None,
    ):
        sources = read_states(source, "source of Move", weighted=False)
        self.source = source if isinstance(source, str) else sources
        self.target = tuple(target) if isinstance(target, list | tuple) else target  # pyright: ignore
        if isinstance(self.target, tuple) and len(self.target) != len(sources):
            raise ValueError(f"{self} needs one target, or one for each source.")
        for a, b in self._pairs:
            if read_states([b], "target of Move") == (a,) and to is None:
                raise ValueError(
                    f"{self} leads nowhere. Give a different target, or to=."
                )
        if (count is None) == (fraction is None):
            raise TypeError(f"{self} needs count= or fraction=. Pass exactly one.")
        if count is not None and len(sources) > 1:
            raise TypeError(f"{self} has one count. Declare a Move for each source.")
        if to is None and along is not None:
            raise TypeError(f"along of {self} is the axis of to=. Pass that too.")
        self.at = as_float(at, f"at of {self}")
        self._remainders = remainders_of(at)
        if self.at.ndim > 1 or not self.at.size:
            raise ValueError(
                f"at of {self} is {at}. Give a time, or a flat list of them."
            )
        self.count = self.fraction = None
        if count is None:
            self.fraction = read_labelled(fraction, f"fraction of {self}")
        else:
            self.count = read_labelled(count, f"count of {self}", as_people)
        amount = self.fraction if count is None else self.count
        if (
            self.at.size > 1
            and isinstance(amount, jax.Array)
            and amount.shape == self.at.shape
        ):
            raise ValueError(
                f"{self} has {self.at.size} amounts and as many times, so they could be "
                "for each time or for each group. Declare a Move for each time; or give "
                "the groups' amounts by label, as in {0: 100, 1: 300}."
            )
        self._to = None if to is None else read_map(to, f"to of {self}", along)

    def __str__(self) -> str:
        ends = (x if isinstance(x, tuple) else [x] for x in (self.source, self.target))
        return "Move " + " -> ".join(", ".join(map(str, x)) for x in ends)

    def _since(self, epoch: Epoch) -> "Move":
        return changed(self, at=epoch.since(self.at, self._remainders))

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        sources = [self.source] if isinstance(self.source, str) else self.source
        alike = not isinstance(self.target, tuple)
        targets: Any = [self.target] * len(sources) if alike else self.target
        return list(zip(sources, targets, strict=True))

    @property
    def _flows(self) -> list[Pulse]:
        amount: Any = self.fraction if self.count is None else self.count
        rest = self.at, amount, self.count is not None, self._to
        return [Pulse(Rule(str(self), *pair), *rest) for pair in self._pairs]


def declared(transitions: Iterable[AbstractTransition]) -> list[Flow | Pulse]:
    """Return their flows and moves, without the switches."""
    every = (flow for transition in transitions for flow in transition._flows)
    return [x for x in every if not isinstance(x, Levels)]


def kind_of(node: Any) -> list[str]:
    """Words that tell apart the parts which give the same numbers different meanings."""
    own = ["fraction"] if isinstance(node, Move) and node.count is None else []
    return [type(node).__name__, *own]


def read_states(x: Any, name: str, weighted: bool = True) -> tuple[str, ...]:
    """A state, several of them, or the keys of a dict of their weights."""
    if isinstance(x, Mapping) and not weighted:
        raise TypeError(f"{name} is {x}. List the states, with no weights.")
    states = tuple(x) if isinstance(x, Iterable) and not isinstance(x, str) else (x,)
    for state in (s for s in states if not isinstance(s, str)):
        raise TypeError(
            f"A state is {state!r}, in {name}. Name each state by a string."
        )
    if not states or len(set(states)) < len(states):
        raise ValueError(f"{name} is {x!r}. Name each state once.")
    return states


def _rule(x: AbstractChange, by: tuple[str, ...] = (), **more: Any) -> Rule:
    return Rule(str(x), x.source, x.target, by, **more)


def _check(flow: Flow | Pulse | Levels) -> None:
    if isinstance(flow, Levels):
        return raise_known(level_faults(*flow.numbers, flow.name))
    rule = flow.rule
    if isinstance(flow, Pulse):
        return raise_known(
            pulse_faults(flow.counted, *unlabelled(flow[1:3]), rule.name)
        )
    raise_known(rate_faults(flow.rate, rule.rate_name))
    for name, c in zip(rule.weight_names, unlabelled(flow.weights or ()), strict=False):
        raise_known(require_non_negative(c, name))
    if flow.route:
        raise_known(flow.route.faults())


def _read_layers(layer: Any, owner: Infection) -> tuple[str, ...]:
    names = layer if isinstance(layer, list | tuple | set) else [layer]
    if not (names and all(isinstance(name, str) for name in names)):
        raise TypeError(
            f"layer of {owner} is {layer!r:.80}. Pass a layer's name, or a list of names."
        )
    return tuple(sorted({*names}))


def _read_by(
    rule: AbstractChange, by: str | Sequence[str] | Mapping[str, Numbers] | None
) -> tuple[str, ...]:
    return read_states(rule.target if by is None else by, f"by of {rule}")
