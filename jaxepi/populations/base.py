"""What a method may ask of a population."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.random import Stream
from jaxepi._numerics.schedules import Schedule
from jaxepi.populations.sites import Sites


class Carriers(NamedTuple):
    """The people in some infectious states, and their relative infectiousness."""

    people: Array
    infectiousness: Array | None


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


class AbstractPopulation(AbstractContacts):
    """Says who meets whom, and nothing about any disease."""

    _sites: eqx.AbstractVar[Sites]
    # Whether each site holds exactly one person.
    _individual: ClassVar[bool]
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

    @abc.abstractmethod
    def _largest_chance(self, p: Array, infectiousness: Array) -> Array:
        """The largest p[i] w[i, j] infectiousness[j], for one trial."""

    def _most_neighbours(self) -> int:
        """An upper bound on the number of neighbours that `_at_least` counts."""
        return 0

    @abc.abstractmethod
    def _block_size(self) -> int:
        """How many sampled trials run fastest side by side."""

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

    def _schedule(self) -> Schedule | None:
        """The parameter of `_meet`, which may change during a run. None stands for 1."""
        return None

    def _schedule_faults(self, value: Array) -> Faults:
        """Check one value of that parameter, in one trial."""
        return merge()

    def _meet(
        self, places: Any, scratch: Any, value: Array, stream: Stream
    ) -> tuple[AbstractContacts, Array | None, Array | None]:
        """Move everyone for one step: their contacts, their places, and the scratch."""
        return self, places, scratch


def scaled(x: Array, factor: Array | None) -> Array:
    return x if factor is None else x * factor


def per_trial(x: Array, like: Array, population: AbstractPopulation) -> Array:
    """`x` with the axis of trials that the people `like` have, if they have one."""
    return x[..., None] if like.ndim > len(population.shape) else x
