"""The contact structure of a population, as methods read it.

People are arrays of shape (*shape, *trials): expected numbers, counts, or masks of sampled
individuals. `trials` is one axis in a block of trials, and absent otherwise. A parameter
has shape (*shape, *trials) or just (*trials,).
"""

import abc
import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._numerics.batching import each_trial
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.random import Stream
from jaxepi._numerics.schedules import Schedule
from jaxepi.populations.sites import Sites

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar  # Or pyright takes them for fields.

    from jaxepi.populations.buckets import Buckets
else:
    from equinox import AbstractVar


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


class Neighbours(NamedTuple):
    """Those whom some people meet. Each person has some `slots`, and `at(slot)` gives
    the site in it, the index of its weight, and whether anyone is there."""

    slots: Array
    at: Callable[[Array], tuple[Array, Array, Array]]


class AbstractContacts(eqx.Module):
    """The weights w[i, j] at one moment."""

    @abc.abstractmethod
    def pressure(self, people: Array) -> Array:
        """The sum of w[i, j] over the given people j."""

    @abc.abstractmethod
    def log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        """The sum of log(1 - p[i] w[i, j] infectiousness[j]) over infectious j."""

    def resized(self, sizes: Array) -> "AbstractContacts":
        """The contacts when the groups hold these numbers of people."""
        return dataclasses.replace(self, sizes=sizes)

    def neighbours(self, sites: Int[Array, "people trials"]) -> Neighbours:
        """Those of the sampled people at these sites, which are numbered in a row."""
        raise NotImplementedError

    def edge_weights(self) -> Array | None:
        """For individuals, the weight of each link; or None if all are 1."""
        return None

    def community(self) -> Any:
        """Those contacts alone in which all individuals meet alike, if there are any."""
        return None

    def count(self, people: Array) -> Array:
        """How many of i's neighbours are in the mask `people`."""
        raise self._no_neighbours()

    def at_least(self, people: Array, number: Array) -> Array:
        """The chance of `number` or more neighbours, given each one's chance."""
        raise self._no_neighbours()

    def _no_neighbours(self) -> TypeError:
        return TypeError(
            "Threshold counts neighbours, which this population does not have "
            "under this method. Use a Lattice, an unweighted Graph or Walkers under "
            "Chain; or an Infection in place of the Threshold."
        )


class AbstractMixing(eqx.Module):
    """Who meets whom during a run."""

    sites: AbstractVar[Sites]
    # Whether each site holds exactly one person.
    individuals: AbstractVar[bool]
    # Whether continuous time reads a fixed stay as an automaton updated at random times.
    asynchronous: ClassVar[bool] = False
    # Whether the contacts of sampled individuals give their `neighbours`.
    has_neighbours = property(lambda self: self.individuals)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sites.shape

    def people(self) -> Array:
        """How many people each site holds at the start."""
        return jnp.ones(self.shape, int)

    def buckets(self) -> "Buckets | None":
        """A way to draw a random neighbour, if individuals have lasting ones."""
        return None

    def check(self, sampled: bool) -> None:
        """Refuse a kind of method that would ignore part of the population."""

    @abc.abstractmethod
    def faults(self) -> Faults:
        """Check the population's numbers."""

    def most_neighbours(self) -> int:
        """An upper bound on the number of neighbours that `at_least` counts."""
        return 0

    @abc.abstractmethod
    def block_size(self) -> int:
        """How many sampled trials run fastest side by side."""

    def links(self) -> Links:
        """The pairs of individuals who can meet."""
        raise TypeError(
            "This population has no lasting pairs of neighbours. Use a Graph or a "
            'Lattice, or closure="independent".'
        )

    @property
    def layers(self) -> tuple[tuple[str, ...], ...]:
        """For each layer, its name and those of the `Layers` that hold it."""
        return ()

    def through(self, layers: tuple[str, ...] | None) -> "AbstractMixing":
        """With only the layers of these names; or all."""
        if layers is None:
            return self
        raise ValueError(
            f'The model acts through the layer "{layers[0]}", and this population has no '
            f'layers. Pass Layers({{"{layers[0]}": ..., ...}}), or leave out layer=.'
        )

    def acting(self, community: bool) -> list[int]:
        """The numbers of the layers in which all individuals meet alike, or else of the
        others. With no layers, all contacts have the number -1."""
        return [] if community else [-1]

    def layer_weights(
        self, values: Sequence[Array], lift: Callable[..., Any] = operator.call
    ) -> tuple[dict[int, Any], dict[int, Array]]:
        """By those numbers: `edge_weights`; and the weight of each community."""
        weights = self.at(values, lift).edge_weights()
        return {-1: weights if weights is None else lift(lambda: weights)}, {}

    def exchange(self, states: tuple[str, ...]) -> tuple[Array, np.ndarray] | None:
        """The rate at which neighbours change places, and a mask of the states that do."""
        return None

    def schedules(self) -> dict[str, Schedule]:
        """The population's parameters that may change during a run, by name."""
        return {}

    def schedule_faults(self, values: Sequence[Array]) -> Faults:
        """Check the values that they have at one moment of one trial."""
        return merge()

    @abc.abstractmethod
    def at(
        self, values: Sequence[Array], lift: Callable[..., Any] = operator.call
    ) -> "AbstractFixedMixing":
        """The contacts under those values. `lift` maps a function over trials."""

    # The rest is for sampled people who move. By default, nobody does.

    def first_places(self, stream: Stream) -> Array | None:
        """Where everyone starts, in a block of trials."""
        return None

    def place_faults(self, places: Array) -> Faults:
        """Check where everyone is, in one trial."""
        return merge()

    def for_steps(self) -> "AbstractMixing":
        """With any tables that speed up sampled steps, made once for a run."""
        return self

    def scratch(self, trials: int) -> Array | None:
        """Working memory for `meet`, made once for a run."""
        return None

    def meet(
        self,
        places: Any,
        scratch: Any,
        values: Sequence[Array],
        stream: Stream,
        moving: Array | None = None,
    ) -> tuple[AbstractContacts, Array | None, Array | None]:
        """Move everyone for one step, or only in the trials that are `moving`: their
        contacts, their places, and the scratch."""
        return self.at(values, each_trial), places, scratch


class AbstractFixedMixing(AbstractMixing, AbstractContacts):
    """A population whose weights, or their expected values, never change."""

    def at(
        self, values: Sequence[Array], lift: Callable[..., Any] = operator.call
    ) -> "AbstractFixedMixing":
        return self

    @abc.abstractmethod
    def largest_chance(self, p: Array, infectiousness: Array) -> Array:
        """The largest p[i] w[i, j] infectiousness[j], for one trial."""


def scaled(x: Array, factor: Array | None) -> Array:
    return x if factor is None else x * factor


def per_trial(x: Array, like: Array, mixing: AbstractMixing) -> Array:
    """`x` with the axis of trials that the people `like` have, if they have one."""
    return x[..., None] if like.ndim > len(mixing.shape) else x
