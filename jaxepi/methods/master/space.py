"""The configurations of a small population.

They lie on a last axis, where a block of `Chain` has its trials. So the code that gives
each trial its hazards and chances gives them to each configuration.
"""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxepi._numerics.memory import TooLarge
from jaxepi._numerics.rows import take
from jaxepi._numerics.sparsity import Sparsity
from jaxepi.methods.shared.people import as_counts
from jaxepi.models.layout import Layout

Way = tuple[int, int]  # From one stage to another.
Shares = dict[int, Array]  # For each routed row, the share that takes each link.

# The most numbers in any one working array.
LARGEST = 2**25


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that fixes a space's tables."""

    layout: Layout
    shape: tuple[int, ...]
    sizes: tuple[int, ...] | None  # Of each group; None for one person a site.
    ways: tuple[Way, ...]  # Of the table's rows.
    dependent: tuple[int, ...]  # The stages whose chances depend on other people.
    discrete: bool
    cap: int | None = None  # The most people, if their number can change.
    routes: tuple[tuple[int, tuple[Sparsity, int]], ...] = ()  # (row, (links, axis))
    binomial: tuple[int, ...] = ()  # The rows of arrivals at a chance, and not a rate.

    @property
    def moves(self) -> set[Way]:
        """The ways that a move may take, or the placing of the first people."""
        layout = self.layout
        pairs = {*layout.pairs, *((layout.states[0], s) for s in layout.states[1:])}
        pairs = [(a, b) for a, b in pairs if a and b and a != b]
        return {
            (k, layout.first(b).item())
            for a, b in pairs
            for k in layout.stages_in(a).tolist()
        }

    @property
    def bins(self) -> int:
        """Among how many the totals are shared: the states, and any room up to the cap."""
        return len(self.layout.states) + (self.cap is not None)

    @property
    def people(self) -> int:
        if self.cap is not None:
            return self.cap
        return math.prod(self.shape) if self.sizes is None else sum(self.sizes)

    @property
    def codes(self) -> int:
        return sum(self.layout.stages)

    def check(self, needed: int, configurations: int) -> None:
        copies = 2 ** len(self.layout.switches)
        needed, configurations = needed * copies, configurations * copies
        if needed > LARGEST:
            raise TooLarge(
                f"MasterEquation for {'a cap of ' * (self.cap is not None)}"
                f"{self.people:,} people in {self.codes} states and "
                f"stages has {_rounded(configurations)} configurations, and needs arrays "
                f"of {_rounded(needed)} numbers, above its limit of {LARGEST:,}. Use "
                "fewer people, or sample by Chain or Gillespie."
            )


def _rounded(n: int) -> str:
    return f"{n:,}" if n < 10**15 else f"about 10^{math.log10(n):.0f}"


class AbstractSpace(eqx.Module):
    """The configurations, and how probability passes among them."""

    plan: eqx.AbstractVar[Plan]
    people: eqx.AbstractVar[Array]
    # The rank of each configuration's totals, among all ways to share out the people.
    totals: eqx.AbstractVar[Int[Array, " configurations"]]

    @property
    def counts(self) -> Float[Array, "stages *shape configurations"]:
        return as_counts(self.people, self.plan.layout, float)

    @abc.abstractmethod
    def arrivals(
        self, ways: Sequence[Way], mass: Float[Array, "ways *shape configurations"]
    ) -> Float[Array, " configurations"]:
        """Where each mass of probability lands, if one such person goes that way."""

    def after_events(self, mass: Array, shares: Shares) -> Array:
        """`arrivals`, for a mass on each row of the table."""
        return self.arrivals(self.plan.ways, mass)

    def arrived(self, mass: Array, shares: Shares) -> Float[Array, "rows *shape"]:
        """The sum of that mass, at the sites where people arrive."""
        return mass.sum(-1)

    @abc.abstractmethod
    def step(
        self, p: Array, exits: Array, stay: Array, shares: Shares, at_risk: Array
    ) -> Array:
        """The distribution after everyone takes their chances at once."""

    def placed(self, amounts: Mapping[str, Array]) -> Array:
        """The distribution with these arrays of people, and the rest in the first state."""
        layout, people = self.plan.layout, jnp.zeros(self.people.shape[:-1], int)
        for state, x in amounts.items():
            people = people.at[layout.first(state)[0]].set(x.astype(int))
        others = take(people, layout.living_stages[1:]).sum(0)
        sizes = jnp.array(self.plan.sizes).reshape(self.plan.shape)
        return self.certain(people.at[0].set(sizes - others))

    def certain(self, people: Array) -> Array:
        """The distribution that has these sampled people for certain."""
        same = self.people == people[..., None]
        return same.reshape(-1, len(self.totals)).all(0) * 1.0


def power_in_parts(chance: Array, log: Array, k: Array) -> tuple[Array, Array]:
    """`chance**k` as a logarithm and a factor, given the `finite_log` of the chance.

    A low power stays out of the logarithm, to keep its derivatives at a chance of 0.
    """
    low = jnp.where(k > 1, chance, 1) * jnp.where(k > 2, chance, 1) * chance
    return jnp.where(k > 3, k * log, 0), jnp.where((k > 0) & (k <= 3), low, 1)


def finite_log(chance: Array) -> Array:
    """A logarithm whose derivatives are finite, even at a chance of 0."""
    some = chance > jnp.finfo(chance.dtype).tiny ** (1 / 3)
    return jnp.where(some, jnp.log(jnp.where(some, chance, 1)), -1e3)
