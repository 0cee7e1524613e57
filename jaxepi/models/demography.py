"""The ways in which people arrive, leave, and go from one group to another."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxepi._numerics.labels import read_labelled
from jaxepi._numerics.matrices import Matrix, leading_to, read_links
from jaxepi._numerics.schedules import AbstractSchedule, Numbers
from jaxepi.models.flows import Flow, Rule
from jaxepi.models.rates import AbstractRate, Rate, RateLike, as_rate, general
from jaxepi.models.transitions import AbstractTransition, read_states


class AbstractArrival(AbstractTransition):
    target: str = eqx.field(static=True)
    rate: Rate
    _into: Matrix | None

    def __str__(self) -> str:
        return f"{type(self).__name__} into {self.target}"

    def _read(self, target: str, rate: RateLike, into: Any, along: Any) -> None:
        (self.target,) = read_states([target], f"target of {type(self).__name__}")
        self.rate = _not_a_stay(as_rate(rate, f"The rate of {self}"), self)
        if into is None and along is not None:
            raise TypeError(f"along of {self} is the axis of into=. Pass that too.")
        self._into = (
            None if into is None else leading_to(into, f"into of {self}", along)
        )


class Birth(AbstractArrival):
    """Arrivals in proportion to the people who are there: births, or shedding.

    Args:
        target: the state that they enter.
        rate: per parent and unit time. A number, an array of the population's shape (for
            the parent), a function of time, a `Responsive` or a `Prob`.
        by: the state of the parents, or several, or a dict from each to its weight. By
            default everyone who lives in the group is one.
        into: the group that all are born into, such as the youngest. By default each is
            born into the parent's.
        along: the axis of `Strata` on which `into` lies, if its label does not tell.

    Examples:
        >>> print(je.SI(0.3).with_transitions(je.Birth("S", 0.02)).equations())
        dS/dt = 0.02 * N - 0.3 * S * I / N
        dI/dt = 0.3 * S * I / N
        N = S + I
    """

    by: tuple[str, ...] | None = eqx.field(static=True)
    weights: tuple[Float[Array, "*#shape"], ...] | None

    def __init__(
        self,
        target: str,
        rate: RateLike,
        by: str | Sequence[str] | Mapping[str, Numbers] | None = None,
        *,
        into: Hashable = None,
        along: str | int | None = None,
    ):
        self._read(target, rate, into, along)
        self.by = None if by is None else read_states(by, f"by of {self}")
        self.weights = None
        if isinstance(by, Mapping):
            if general(self.rate).per_step:
                raise TypeError(
                    f"{self} has a chance and weights. Declare a Birth for each state in "
                    "by, with a chance of its own."
                )
            named = ((c, f"by[{s!r}] of {self}") for s, c in by.items())
            self.weights = tuple(read_labelled(*x) for x in named)

    @property
    def _flows(self) -> list[Flow]:
        parents: Any = [(self.by, None)]
        if self.weights:
            parents = [
                ((s,), (c,)) for s, c in zip(self.by or (), self.weights, strict=True)
            ]
        rules = ((Rule(str(self), None, self.target, parents=s), c) for s, c in parents)
        return [Flow(rule, general(self.rate), c, self._into) for rule, c in rules]


class Inflow(AbstractArrival):
    """Arrivals whatever the population's size: immigrants, or imported cases.

    Args:
        target: the state that they enter.
        rate: people per unit time. A number is a total, which groups share in proportion
            to their `sizes`; an array of the population's shape gives each group's own.
            Or a function of time or a `Responsive` that gives either; or a `Prob` of one
            arrival in a step.
        into: the group that all enter, as for `Birth`.
        along: as for `Birth`.

    Examples:
        >>> print(je.Model(je.Inflow("S", 20), je.Death("S", 0.01)).equations())
        dS/dt = 20 - 0.01 * S
    """

    def __init__(
        self,
        target: str,
        rate: RateLike,
        *,
        into: Hashable = None,
        along: str | int | None = None,
    ):
        self._read(target, rate, into, along)

    @property
    def _flows(self) -> list[Flow]:
        rule = Rule(str(self), None, self.target)
        return [Flow(rule, general(self.rate), route=self._into)]


class Death(AbstractTransition):
    """People leave for good, and no longer count in the population's size.

    Args:
        source: the state that they leave, or several. Deaths from one state add up.
        rate: per person and unit time, in any form that a `Transition` takes. A stay
            that several states share is a lifespan, so the ways between those states
            need `same_stay`.

    Examples:
        >>> print(je.SI(0.3).with_transitions(je.Death(["S", "I"], 0.02)).equations())
        dS/dt = -0.3 * S * I / N - 0.02 * S
        dI/dt = 0.3 * S * I / N - 0.02 * I
        N = S + I
    """

    source: tuple[str, ...] = eqx.field(static=True)
    rate: Rate

    def __init__(self, source: str | Sequence[str], rate: RateLike):
        self.source = read_states(source, "source of Death", weighted=False)
        self.rate = as_rate(rate, f"The rate of {self}")

    def __str__(self) -> str:
        return f"Death from {', '.join(self.source)}"

    @property
    def _flows(self) -> list[Flow]:
        return [Flow(Rule(str(self), s, None), general(self.rate)) for s in self.source]


class Travel(AbstractTransition):
    """People go to other groups and stay there: migration in a metapopulation, or ageing.

    They keep their state, and their stage of a stay. For a state X in the group a,

        dX[a]/dt = sum over b of (rates[b, a] X[b] - rates[a, b] X[a]).

    For people who come home each day, see `commuting` in `Strata`.

    Args:
        source: the state of those who travel, or several.
        rates: `rates[a, b]` is the rate at which each person in group a goes to group b.
            The diagonal plays no part. An array, a DataFrame, a sparse matrix of SciPy or
            JAX, or a dict of dicts in which what is left out is zero. Only the entries
            other than zero cost time and memory, unless the array is traced. Or a
            function of time, a `Responsive` or a `Prob` that gives a dense matrix.
        along: the axis of `Strata` whose groups these are, if no labels tell.
        strength: a factor on a fixed matrix, such as a ban on travel. A number, an array
            of the population's shape, a function of time or a `Responsive`.

    Examples:
        >>> ageing = je.Model(je.Travel("S", {"young": {"old": 0.1}}))
        >>> town = je.Groups({"young": 1000, "old": 0}, np.eye(2))
        >>> run = je.simulate(ageing, town, {}, [0, 10], je.Recurrence(), detail=True)
        >>> print(run.detail("S")[-1].round())  # A share of exp(-1) is still young.
        [368. 632.]
    """

    source: tuple[str, ...] = eqx.field(static=True)
    _route: Matrix
    _rate: Rate

    def __init__(
        self,
        source: str | Sequence[str],
        rates: Any,
        *,
        along: str | int | None = None,
        strength: RateLike | None = None,
    ):
        self.source = read_states(source, "source of Travel", weighted=False)
        name = f"rates of {self}"
        if callable(rates) or isinstance(rates, AbstractRate | AbstractSchedule):
            if strength is not None:
                raise TypeError(
                    f"strength of {self} is for a fixed matrix. Multiply within rates."
                )
            self._route, rate = Matrix(None, None, name, along), as_rate(rates, name)
        else:
            self._route = read_links(rates, name, along, diagonal=False)
            rate = as_rate(1 if strength is None else strength, f"strength of {self}")
        self._rate = _not_a_stay(rate, self)

    def __str__(self) -> str:
        return f"Travel of {', '.join(self.source)}"

    @property
    def _flows(self) -> list[Flow]:
        rules = (Rule(str(self), s, s) for s in self.source)
        return [Flow(rule, general(self._rate), route=self._route) for rule in rules]


def _not_a_stay(rate: Rate, owner: AbstractTransition) -> Rate:
    if general(rate)._is_stay:
        raise TypeError(
            f"{owner} has the rate {type(rate).__name__}, which is a length of stay. Give "
            "it a rate or a Prob, and the stay to a Transition."
        )
    return rate
