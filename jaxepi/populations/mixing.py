"""Populations in which only the number of people in each group matters."""

from collections.abc import Hashable, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from jaxepi._numerics.arrays import as_float, as_people, is_traced
from jaxepi._numerics.faults import (
    Faults,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.guards import divide, log_complement
from jaxepi._numerics.text import number
from jaxepi.populations.base import AbstractFixedPopulation, Carriers, per_trial, scaled
from jaxepi.populations.sites import Labels, Sites

# Counts in one block of trials. The sampler's arrays then stay in the L2 cache.
_COUNTS_IN_BLOCK = 2**14


class WellMixed(AbstractFixedPopulation):
    """Everyone meets everyone, with weight 1 / `size`. Its shape is ().

    Args:
        size: the number of people.
    """

    size: Real[Array, ""]
    _individual: ClassVar[bool] = False

    def __init__(self, size: ArrayLike):
        self.size = as_people(size, "size of WellMixed")
        if self.size.ndim:
            raise ValueError(
                f"size of WellMixed has shape {self.size.shape}. Pass one number, or "
                "use Groups."
            )
        raise_known(self._faults())

    def __repr__(self) -> str:
        return f"WellMixed({number(self.size)})"

    @property
    def _sites(self) -> Sites:
        return Sites(())

    def _people(self) -> Array:
        return self.size

    def _faults(self) -> Faults:
        return require(
            (self.size > 0) & jnp.isfinite(self.size),
            self.size,
            "size of WellMixed is <value>. It must be positive and finite.",
        )

    def _pressure(self, people: Array) -> Array:
        return people / self.size

    def _log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        terms = (x * log_complement(scaled(p / self.size, c)) for x, c in carriers)
        return sum(terms, jnp.zeros(()))

    def _largest_chance(self, p: Array, infectiousness: Array) -> Array:
        return p * infectiousness / self.size

    def _block_size(self) -> int:
        return _COUNTS_IN_BLOCK


class Groups(AbstractFixedPopulation):
    """Age groups or regions, each well mixed. Its shape is (groups,).

    A person in group a meets one in group b with weight `contacts[a, b] / sizes[b]`.

    Args:
        sizes: the number of people in each group; a group may be empty.
        contacts: `contacts[a, b]` is how many contacts one person in group a has with
            group b. Shape (groups, groups).
        labels: a name for each group. By default they are numbered from 0.
    """

    sizes: Real[Array, " groups"]
    contacts: Float[Array, "groups groups"]
    _sites: Sites = eqx.field(static=True, repr=False)
    _individual: ClassVar[bool] = False

    def __init__(
        self,
        sizes: ArrayLike | Sequence[float],
        contacts: ArrayLike | Sequence[Sequence[float]],
        *,
        labels: Sequence[Hashable] | None = None,
    ):
        self.sizes = as_people(sizes, "sizes of Groups")
        self.contacts = as_float(contacts, "contacts of Groups")
        n = self.sizes.size
        if not n or self.sizes.shape != (n,) or self.contacts.shape != (n, n):
            raise ValueError(
                f"Groups has sizes of shape {self.sizes.shape} and contacts of shape "
                f"{self.contacts.shape}. For n groups, pass shapes (n,) and (n, n)."
            )
        if labels is not None and len(labels) != n:
            raise ValueError(
                f"Groups has {len(labels)} labels. Give one to each of {n}."
            )
        self._sites = Sites((n,), None if labels is None else Labels(labels))
        raise_known(self._faults())

    def __repr__(self) -> str:
        people = (
            "traced"
            if is_traced(self.sizes)
            else number(np.sum(np.asarray(self.sizes)))
        )
        return f"Groups({self.shape[0]} groups, {people} people)"

    @property
    def labels(self) -> Sequence[Hashable]:
        """The names of the groups, in order."""
        return self._sites.names

    def _people(self) -> Array:
        return self.sizes

    def _faults(self) -> Faults:
        return merge(
            require_non_negative(self.sizes, "An entry in sizes of Groups"),
            require_non_negative(self.contacts, "An entry in contacts of Groups"),
        )

    def _weights(self) -> Array:
        """The contacts of `Layers` may have a last axis of trials."""
        sizes = self.sizes if self.contacts.ndim == 2 else self.sizes[:, None]
        return divide(self.contacts, sizes)

    def _pressure(self, people: Array) -> Array:
        weights = self._weights()
        if weights.shape[2:] > (1,):
            return (weights * people).sum(1)
        weights = weights.reshape(weights.shape[:2])
        return jnp.matmul(weights, people.astype(float), precision="highest")

    def _log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        total = jnp.zeros(())
        for x, c in carriers:
            at_risk = p[:, None] if p.ndim == x.ndim else p
            weights = self._weights()
            weights = weights if weights.ndim > 2 else per_trial(weights, x, self)
            chance = scaled(at_risk * weights, c)
            total = total + (x * log_complement(chance)).sum(1)
        return total

    def _largest_chance(self, p: Array, infectiousness: Array) -> Array:
        return (p[..., None] * self._weights() * infectiousness).max()

    def _block_size(self) -> int:
        return max(_COUNTS_IN_BLOCK // self.shape[0], 8)
