"""The structure of a model without its numbers, as results and states record it."""

import dataclasses
from collections.abc import Sequence

from jaxepi._numerics.names import UnknownName, one_of

Pair = tuple[str, str]


@dataclasses.dataclass(frozen=True)
class Layout:
    """States, the stages within each, and the (source, target) pairs with a flow."""

    states: tuple[str, ...]
    stages: tuple[int, ...]
    pairs: tuple[Pair, ...]
    infected: tuple[str, ...]
    infections: tuple[Pair, ...]  # The flows that are new cases.

    @property
    def after_infection(self) -> tuple[str, ...]:
        """The states that an infected person can be in, then or later."""
        first = {*self.infected, *(target for _, target in self.infections)}
        found = reachable(first, self.pairs)
        return tuple(state for state in self.states if state in found)

    @property
    def remembers_infection(self) -> bool:
        """Whether people are in those states exactly if they were infected, once."""
        after = self.after_infection
        entries = {(a, b) for a, b in self.pairs if a not in after and b in after}
        return entries == set(self.infections)

    def known(self, state: str) -> str:
        """`state`, or an error that lists the states."""
        return one_of("state", state, self.states)

    def known_pair(self, source: str, target: str) -> Pair:
        """The pair, or an error that lists the flows."""
        pair = (self.known(source), self.known(target))
        if pair not in self.pairs:
            flows = [f"{a} -> {b}" for a, b in self.pairs]
            raise UnknownName(
                f"Nobody moves from {source} to {target} in this model. Its flows are: "
                f"{', '.join(flows) or 'none'}."
            )
        return pair

    def codes(self, state: str) -> range:
        """The numbers of the state's stages, counting through all states in order."""
        i = self.states.index(state)
        return range(sum(self.stages[:i]), sum(self.stages[: i + 1]))


def reachable(start: set[str], paths: Sequence[Pair]) -> set[str]:
    found = set(start)
    while more := {b for a, b in paths if a in found} - found:
        found |= more
    return found
