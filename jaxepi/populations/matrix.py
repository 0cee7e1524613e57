"""Contacts that are one weight, a matrix of them, or a user's linear map."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.batching import each_trial
from jaxepi._numerics.compiling import Rest
from jaxepi._numerics.faults import Faults, merge, require, require_non_negative
from jaxepi._numerics.guards import divide, log_complement
from jaxepi.populations.sites import Sites
from jaxepi.populations.structure import AbstractFixedMixing, Carriers, scaled

# Counts in one block of trials. The sampler's arrays then stay in the L2 cache.
_COUNTS_IN_BLOCK = 2**10
# For so few, calling a library for a product costs more than it saves, and a loop that
# makes the call cannot be compiled as one function.
_FEW_GROUPS = 48


class AbstractGroupMixing(AbstractFixedMixing):
    """During a run, `sizes` may have a last axis of trials."""

    sizes: eqx.AbstractVar[Array]

    def people(self) -> Array:
        return self.sizes

    def block_size(self) -> int:
        return max(_COUNTS_IN_BLOCK // math.prod(self.shape), 8)


class EvenMixing(AbstractGroupMixing):
    sizes: Array
    sites: ClassVar[Sites] = Sites(())
    individuals: ClassVar[bool] = False

    def resized(self, sizes: Array) -> "EvenMixing":
        return EvenMixing(jnp.where(sizes > 0, sizes, jnp.inf))  # None meets the empty.

    def faults(self) -> Faults:
        message = (
            "size of WellMixed is <value>. It must be positive and finite. For a group "
            "that starts empty, use Groups([0], [[1]])."
        )
        return require((self.sizes > 0) & jnp.isfinite(self.sizes), self.sizes, message)

    def pressure(self, people: Array) -> Array:
        return people / self.sizes

    def log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        terms = (x * log_complement(scaled(p / self.sizes, c)) for x, c in carriers)
        return sum(terms, jnp.zeros(()))

    def largest_chance(self, p: Array, infectiousness: Array) -> Array:
        return p * infectiousness / self.sizes


class AbstractMatrixMixing(AbstractGroupMixing):
    @abc.abstractmethod
    def weights(self) -> Array:
        """Shape (sites, sites), and perhaps a last axis of trials."""

    def log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        like, weights = carriers[0].people, self.weights()
        trials = like.ndim - len(self.shape)
        weights = weights[..., None] if weights.ndim < 2 + trials else weights

        def flat(x: Array) -> Array:
            last = x.shape[x.ndim - trials :]
            whole = x.ndim > trials  # An axis of `Strata` may have length 1.
            return (jnp.broadcast_to(x, self.shape + last) if whole else x).reshape(
                -1, *last
            )

        total = jnp.zeros(())
        for x, c in carriers:
            chance = scaled(flat(p)[:, None] * weights, None if c is None else flat(c))
            total = total + (flat(x) * log_complement(chance)).sum(1)
        return total.reshape(self.shape + total.shape[1:])

    def largest_chance(self, p: Array, infectiousness: Array) -> Array:
        p, c = (jnp.broadcast_to(x, self.shape).ravel() for x in (p, infectiousness))
        return (p[:, None] * self.weights() * c).max()


class GroupMixing(AbstractMatrixMixing):
    """The `contacts` of `Layers` may have a last axis of trials."""

    sizes: Array
    contacts: Array
    sites: Sites = eqx.field(static=True)
    individuals: ClassVar[bool] = False

    def faults(self) -> Faults:
        return merge(
            require_non_negative(self.sizes, "An entry in sizes of Groups"),
            require_non_negative(self.contacts, "An entry in contacts of Groups"),
        )

    def weights(self) -> Array:
        n = len(self.sizes)
        if self.contacts.ndim == 2 and self.sizes.ndim == 1:
            return divide(self.contacts, self.sizes)
        return divide(self.contacts.reshape(n, n, -1), self.sizes.reshape(n, -1))

    def pressure(self, people: Array) -> Array:
        n, contacts = len(self.sizes), self.contacts
        shares = divide(people.reshape(n, -1), self.sizes.reshape(n, -1))
        if contacts.shape[2:] > (1,):
            return (contacts * shares).sum(1)
        if people.ndim == 1 and n <= _FEW_GROUPS:
            return (contacts.reshape(n, n).T * shares).sum(0)
        return contacts.reshape(n, n) @ (shares if people.ndim > 1 else shares[:, 0])


class OwnMixing(AbstractMatrixMixing):
    """That of a user's population, whose code sees one trial at a time."""

    sizes: Array
    numbers: list[Array]
    rest: Rest = eqx.field(static=True)
    sites: Sites = eqx.field(static=True)
    individuals: bool = eqx.field(static=True)
    has_neighbours = False  # pyright: ignore[reportAssignmentType]

    @property
    def population(self) -> Any:
        return self.rest.joined(self.numbers)

    def faults(self) -> Faults:
        kind, force = type(self.population).__name__, self.pressure(self.sizes)
        name = f"An entry in sizes of {kind}"
        one = (self.sizes == 1) | (not self.individuals)
        unsound = (
            f"force_of_infection of {kind} gives <value>. Keep it finite and not negative, "
            "at an empty site too."
        )
        return merge(
            require_non_negative(self.sizes, name),
            require(
                one, self.sizes, f"{name} is <value>. Give individuals the size 1."
            ),
            require((force >= 0) & (force < jnp.inf), force, unsound),
        )

    def pressure(self, people: Array) -> Array:
        if people.ndim == len(self.shape):
            return self._force(people, self.sizes)
        return each_trial(self._force, people, self.sizes.reshape(*self.shape, -1))

    def weights(self) -> Array:
        def matrix(sizes: Array) -> Array:
            units = jnp.eye(sizes.size).reshape(-1, *self.shape)
            return jax.vmap(lambda x: self._force(x, sizes).ravel(), out_axes=1)(units)

        one_trial = self.sizes.shape == self.shape
        return matrix(self.sizes) if one_trial else each_trial(matrix, self.sizes)

    def _force(self, people: Array, sizes: Array) -> Array:
        floats = people.astype(float), sizes.astype(float)
        force = jnp.asarray(self.population.force_of_infection(*floats), float)
        if force.shape not in ((), self.shape):
            raise ValueError(
                f"force_of_infection of {type(self.population).__name__} returns the shape "
                f"{force.shape}. Return that of its sizes, {self.shape}."
            )
        return jnp.broadcast_to(force, self.shape)
