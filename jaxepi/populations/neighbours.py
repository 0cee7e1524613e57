"""Counting infectious neighbours, for populations of one person a site."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi._numerics.guards import log_complement, reaches
from jaxepi.populations.structure import Carriers, scaled

# Expected values follow the count of neighbours up to here, at a cost in proportion.
LARGEST_THRESHOLD = 16


def block_size(sites: int) -> int:
    """128 one-byte trials fill LLVM's unrolled vector loop; 64 run 3 times slower."""
    if sites * 128 > 2**26:
        return 1
    return 128 * max(1, 2**12 // sites)


def mean_infectiousness(carriers: Sequence[Carriers]) -> Array:
    """Each site's infectiousness, averaged over the states that it may be in."""
    return sum((scaled(x, c) for x, c in carriers), jnp.zeros(()))


def countable(carriers: Sequence[Carriers]) -> bool:
    """Whether the carriers are sampled individuals, and alike within each state."""
    return all(x.dtype == bool and (c is None or c.ndim == 1) for x, c in carriers)


def log_escape_by_counting(
    count: Callable[[Array], Array], p: Array, carriers: Sequence[Carriers]
) -> Array:
    """For sampled people and equal weights: one logarithm, not one for each contact."""
    terms = (count(x) * log_complement(scaled(p, c)) for x, c in carriers)
    return sum(terms, jnp.zeros(()))


def chance_of_at_least(chances: Float[Array, "slots *shape"], number: Array) -> Array:
    """The mean of `reaches` over independent neighbours with the given chances."""
    top = min(len(chances), LARGEST_THRESHOLD)
    counts = jnp.arange(top + 1).reshape(-1, *(1,) * (chances.ndim - 1))

    def add(mass: Array, chance: Array) -> tuple[Array, None]:
        moved = mass[:-1] * chance  # The top count stands for that many or more.
        none = jnp.zeros_like(mass[:1])
        return mass - jnp.concat([moved, none]) + jnp.concat([none, moved]), None

    mass, _ = lax.scan(add, (counts == 0) * jnp.ones_like(chances[0]), chances)
    return (mass * reaches(counts, number)).sum(0)
