"""Who shares a cell with whom, during one step of a block of trials."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import log_complement, reaches
from jaxepi.populations import neighbours
from jaxepi.populations.structure import AbstractContacts, Carriers, Neighbours

_UNCHECKED: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


class Gatherings(AbstractContacts):
    """People with the same host meet, with weight 1."""

    hosts: Int[Array, " size*trials"]

    def pressure(self, people: Array) -> Array:
        x = people.ravel().astype(jnp.int32 if people.dtype == bool else float)
        sums = jnp.zeros_like(x).at[self.hosts].add(x, **_UNCHECKED)
        return materialise(sums.at[self.hosts].get(**_UNCHECKED) - x).reshape(
            people.shape
        )

    def log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        if neighbours.countable(carriers):
            return neighbours.log_escape_by_counting(self.pressure, p, carriers)
        strength = neighbours.mean_infectiousness(carriers)
        if p.ndim < strength.ndim:
            return self.pressure(log_complement(p * strength))
        return self._pair_by_pair(p, strength)

    def _pair_by_pair(self, p: Array, strength: Array) -> Array:
        """For a chance that depends on both people, which no sum over a cell can give."""
        order = jnp.argsort(self.hosts)
        hosts, theirs = self.hosts[order], strength.ravel()[order]
        mine = jnp.broadcast_to(p, strength.shape).ravel()[order]

        def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            gap, total, _ = carry
            together = (jnp.roll(hosts, gap) == hosts) & (jnp.arange(len(hosts)) >= gap)
            total += log_complement(mine * jnp.roll(theirs, gap) * together)
            total += log_complement(mine * jnp.roll(theirs * together, -gap))
            return gap + 1, total, together.any()

        start = (jnp.array(1), jnp.zeros_like(mine), jnp.array(True))
        _, total, _ = lax.while_loop(lambda carry: carry[2], add, start)
        return total[jnp.argsort(order)].reshape(strength.shape)

    def neighbours(self, sites: Array) -> Neighbours:
        trials, order = sites.shape[-1], jnp.argsort(self.hosts)
        sizes = jnp.bincount(self.hosts, length=len(order))
        host = self.hosts[sites * trials + jnp.arange(trials)]
        first = (sizes.cumsum() - sizes)[host]

        def at(slot: Array) -> tuple[Array, Array, Array]:
            other = order[first + slot] // trials
            return other, other, other != sites

        return Neighbours(sizes[host], at)

    def at_least(self, people: Array, number: Array) -> Array:
        """For gradients, which hold sampled people as floats."""
        return reaches(self.pressure(people), number)

    def count(self, people: Array) -> Array:
        return self.pressure(people)


def gather(cells: Int[Array, "size trials"], grid: Array) -> tuple[Gatherings, Array]:
    """Make one occupant of each cell its host. `grid` is working memory, to use again.

    Only cells just written are read, so the grid is never cleared, and the cost follows
    the people and not the cells.
    """
    trials = cells.shape[-1]
    slots = (cells * trials + jnp.arange(trials, dtype=cells.dtype)).ravel()
    grid = grid.at[slots].set(jnp.arange(len(slots), dtype=grid.dtype), **_UNCHECKED)
    return Gatherings(grid.at[slots].get(**_UNCHECKED).astype(jnp.int32)), grid
