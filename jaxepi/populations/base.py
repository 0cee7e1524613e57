"""What a method may ask of a population."""

import abc
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._numerics.batching import each_trial
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.random import Stream
from jaxepi._numerics.schedules import Schedule
from jaxepi.populations.sites import Sites


class Carriers(NamedTuple):
    """The people in some infectious states, and their relative infectiousness."""

    people: Array
    infectiousness: Array | None


class Links(NamedTuple):
    """Pairs of sites, numbered in a row, and the weight of infection each way.

    If `directed`, a link stands for its forward direction alone: a backward one has a
    link of its own.
    """

    ends: Int[Array, "links 2"]
    forward: Float[Array, " links"]
    backward: Float[Array, " links"]
    directed: bool


class AbstractContacts(eqx.Module):
    """The weights w[i, j] at one moment.

    People are arrays of shape (*shape, *trials): expected numbers, counts, or masks of
    sampled individuals. `trials` is one axis under a stochastic method, and absent
    otherwise. A parameter has shape (*shape, *trials) or just (*trials,).
    """

    @abc.abstractmethod
    def _pressure(self, people: Array) -> Array:
        """The sum of w[i, j] over the given people j."""

    @abc.abstractmethod
    def _log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        """The sum of log(1 - p[i] w[i, j] infectiousness[j]) over infectious j."""

    def _count(self, people: Array) -> Array:
        """How many of i's neighbours are in the mask `people`."""
        raise self._no_neighbours()

    def _at_least(self, people: Array, number: Array) -> Array:
        """The chance of `number` or more neighbours, given each one's chance."""
        raise self._no_neighbours()

    def _no_neighbours(self) -> TypeError:
        return TypeError(
            f"Threshold counts neighbours, which {type(self).__name__} does not have "
            "under this method. Use a Lattice, an unweighted Graph or Walkers under "
            "Chain; or an Infection in place of the Threshold."
        )


class AbstractPopulation(eqx.Module):
    """Says who meets whom, and nothing about any disease."""

    _sites: eqx.AbstractVar[Sites]
    # Whether each site holds exactly one person.
    _individual: eqx.AbstractVar[bool]
    # Whether continuous time reads `After` as an automaton updated at random times.
    _asynchronous: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value for each group, node, site or walker."""
        return self._sites.shape

    def _people(self) -> Array:
        """How many people each site holds."""
        return jnp.ones(self.shape, int)

    def _check(self, sampled: bool) -> None:
        """Refuse a kind of method that would ignore part of the population."""

    @abc.abstractmethod
    def _faults(self) -> Faults:
        """Check the population's numbers."""

    def _most_neighbours(self) -> int:
        """An upper bound on the number of neighbours that `_at_least` counts."""
        return 0

    @abc.abstractmethod
    def _block_size(self) -> int:
        """How many sampled trials run fastest side by side."""

    def _links(self) -> Links:
        """The pairs of individuals who can meet."""
        raise TypeError(
            f"{type(self).__name__} has no lasting pairs of neighbours. Use a Graph or a "
            'Lattice, or closure="independent".'
        )

    def _exchange(self, states: tuple[str, ...]) -> tuple[Array, np.ndarray] | None:
        """The rate at which neighbours change places, and a mask of the states that do."""
        return None

    def _schedules(self) -> dict[str, Schedule]:
        """The population's parameters that may change during a run, by name."""
        return {}

    def _schedule_faults(self, values: Sequence[Array]) -> Faults:
        """Check the values that they have at one moment of one trial."""
        return merge()

    @abc.abstractmethod
    def _at(
        self, values: Sequence[Array], lift: Callable[..., Any] = operator.call
    ) -> "AbstractFixedPopulation":
        """The contacts under those values. `lift` maps a function over trials."""

    # The rest is for sampled people who move. By default, nobody does.

    def _first_places(self, stream: Stream) -> Array | None:
        """Where everyone starts, in a block of trials."""
        return None

    def _place_faults(self, places: Array) -> Faults:
        """Check where everyone is, in one trial."""
        return merge()

    def _scratch(self, trials: int) -> Array | None:
        """Working memory for `_meet`, made once for a run."""
        return None

    def _meet(
        self, places: Any, scratch: Any, values: Sequence[Array], stream: Stream
    ) -> tuple[AbstractContacts, Array | None, Array | None]:
        """Move everyone for one step: their contacts, their places, and the scratch."""
        return self._at(values, each_trial), places, scratch


class AbstractFixedPopulation(AbstractPopulation, AbstractContacts):
    """A population whose weights, or their expected values, never change."""

    def _at(
        self, values: Sequence[Array], lift: Callable[..., Any] = operator.call
    ) -> "AbstractFixedPopulation":
        return self

    @abc.abstractmethod
    def _largest_chance(self, p: Array, infectiousness: Array) -> Array:
        """The largest p[i] w[i, j] infectiousness[j], for one trial."""


def scaled(x: Array, factor: Array | None) -> Array:
    return x if factor is None else x * factor


def per_trial(x: Array, like: Array, population: AbstractPopulation) -> Array:
    """`x` with the axis of trials that the people `like` have, if they have one."""
    return x[..., None] if like.ndim > len(population.shape) else x
