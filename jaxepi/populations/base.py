"""What a method may ask of a population."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from jaxepi._numerics.faults import Faults
from jaxepi.populations.sites import Sites


class Carriers(NamedTuple):
    """The people in some infectious states, and their relative infectiousness."""

    people: Array
    infectiousness: Array | None


class AbstractPopulation(eqx.Module):
    """Says who meets whom, as weights w[i, j], and nothing about any disease.

    The private methods take people as arrays of shape (*shape, *trials): expected
    numbers, counts, or masks of sampled individuals. `trials` is one axis under a
    stochastic method, and absent otherwise. A parameter has shape (*shape, *trials) or
    just (*trials,).
    """

    _sites: eqx.AbstractVar[Sites]
    # Whether each site holds exactly one person.
    _individual: ClassVar[bool]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value for each group, node or site."""
        return self._sites.shape

    @abc.abstractmethod
    def _people(self) -> Array:
        """How many people each site holds."""

    @abc.abstractmethod
    def _faults(self) -> Faults:
        """Check the population's numbers."""

    @abc.abstractmethod
    def _pressure(self, people: Array) -> Array:
        """The sum of w[i, j] over the given people j."""

    @abc.abstractmethod
    def _log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        """The sum of log(1 - p[i] w[i, j] infectiousness[j]) over infectious j."""

    @abc.abstractmethod
    def _largest_chance(self, p: Array, infectiousness: Array) -> Array:
        """The largest p[i] w[i, j] infectiousness[j], for one trial."""

    @abc.abstractmethod
    def _block_size(self) -> int:
        """How many sampled trials run fastest side by side."""

    def _at_least(self, people: Array, number: Array) -> Array:
        """The chance that at least `number` of i's neighbours are among `people`."""
        raise TypeError(
            f"Threshold counts neighbours, which {type(self).__name__} does not have. "
            "Use an unweighted Graph, or an Infection in place of the Threshold."
        )

    def _most_neighbours(self) -> int:
        """An upper bound on the number of neighbours that `_at_least` counts."""
        return 0


def scaled(x: Array, factor: Array | None) -> Array:
    return x if factor is None else x * factor


def per_trial(x: Array, like: Array, population: AbstractPopulation) -> Array:
    """`x` with the axis of trials that the people `like` have, if they have one."""
    return x[..., None] if like.ndim > len(population.shape) else x
