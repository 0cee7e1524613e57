"""The configurations of a small population.

They lie on a last axis, where a block of `Chain` has its trials. So the code that gives
each trial its hazards and chances gives them to each configuration.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxepi.methods.exits import Chances
from jaxepi.methods.people import People, Target
from jaxepi.models.layout import Layout

Exit = tuple[str, Target]

# The most numbers in any one working array.
LARGEST = 2**25


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that fixes a space's tables."""

    layout: Layout
    shape: tuple[int, ...]
    sizes: tuple[int, ...] | None  # Of each group; None for one person a site.
    exits: tuple[Exit, ...]  # Of the rules.
    dependent: tuple[str, ...]  # The states whose chances depend on other people.
    discrete: bool

    @property
    def people(self) -> int:
        return math.prod(self.shape) if self.sizes is None else sum(self.sizes)

    @property
    def codes(self) -> int:
        return sum(self.layout.stages)

    def ways(self, source: str, target: Target) -> list[tuple[int, int]]:
        """Each code of `source` that can take this exit, and the code that it leads to."""
        codes = self.layout.codes(source)
        if target is None:
            return [(code, code + 1) for code in codes[:-1]]
        return [(code, self.layout.codes(target).start) for code in codes]

    @functools.cached_property
    def choices(self) -> list[tuple[int, int, Exit]]:
        """Every (code, next code, exit) that the rules allow."""
        return [(*way, exit) for exit in self.exits for way in self.ways(*exit)]

    def check(self, needed: int, configurations: int) -> None:
        if needed > LARGEST:
            raise MemoryError(
                f"MasterEquation for {self.people:,} people in {self.codes} states and "
                f"stages has {_rounded(configurations)} configurations, and needs arrays "
                f"of {_rounded(needed)} numbers, above its limit of {LARGEST:,}. Use "
                "fewer people, or sample by Chain or Gillespie."
            )


def _rounded(n: int) -> str:
    return f"{n:,}" if n < 10**15 else f"about 10^{math.log10(n):.0f}"


class AbstractSpace(eqx.Module):
    """The configurations, and how probability passes among them."""

    plan: eqx.AbstractVar[Plan]
    people: eqx.AbstractVar[People]
    # The rank of each configuration's totals, among all ways to share out the people.
    totals: eqx.AbstractVar[Int[Array, " configurations"]]

    @abc.abstractmethod
    def pool(self, state: str) -> Float[Array, "stages *shape configurations"]:
        """The people in each stage of `state`."""

    @abc.abstractmethod
    def arrivals(
        self, exit: Exit, mass: Float[Array, "stages *shape configurations"]
    ) -> Float[Array, " configurations"]:
        """Where each mass of probability lands, if one such person takes the exit."""

    @abc.abstractmethod
    def step(self, p: Array, chances: Mapping[str, Chances]) -> Array:
        """The distribution after everyone takes their chances at once."""

    @abc.abstractmethod
    def placed(self, amounts: Mapping[str, Array]) -> Array:
        """The distribution with these arrays of people, and the rest in the first state."""

    @abc.abstractmethod
    def certain(self, people: People) -> Array:
        """The distribution that has these sampled people for certain."""
