"""The structure of a model without its numbers, as results and states record it."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Array

from jaxepi._numerics.names import UnknownName, one_of
from jaxepi._numerics.rows import read_rows
from jaxepi.models.infected import Pair, reachable


@dataclasses.dataclass(frozen=True)
class Layout:
    """States, the stages within each, and the (source, target) pairs with a flow.

    Stages are numbered through all the states in order. None is outside the population.
    """

    states: tuple[str, ...]
    stages: tuple[int, ...]
    pairs: tuple[Pair, ...]
    infected: tuple[str, ...]  # The likeliest reading: see `Cases`.
    reservoirs: tuple[str, ...] = ()
    routed: tuple[Pair, ...] = ()  # The pairs in which people may go to another site.
    switches: tuple[str, ...] = ()
    drifts: tuple[str, ...] = ()
    white_noises: tuple[str, ...] = ()
    # For each noise: () if the whole population shares it.
    noise_shapes: tuple[tuple[int, ...], ...] = ()
    # Each state with a `Stay`, and the step for which its stages are laid out, if any.
    stays: tuple[tuple[str, float | None], ...] = ()
    profiled: tuple[str, ...] = ()  # The states whose stages differ in infectiousness.
    stepwise: tuple[str, ...] = ()  # Those whose stages count the steps spent there.
    same_stay: tuple[Pair, ...] = ()  # The pairs in which people keep their stage.
    # Of the method that runs it: its step, and whether it takes sites as independent.
    dt: float | None = None
    mean_field: bool = True

    @property
    def noises(self) -> tuple[str, ...]:
        return self.drifts + self.white_noises

    @functools.cached_property
    def noise_entries(self) -> list[tuple[str, tuple[int, ...]]]:
        """For each row of `Memory.noise`: its noise, and its index among the groups."""
        shapes = zip(self.noises, self.noise_shapes, strict=True)
        return [(name, i) for name, shape in shapes for i in np.ndindex(shape)]

    @property
    def drift_entries(self) -> list[tuple[str, tuple[int, ...]]]:
        """Those of the drifts, which come first."""
        return [entry for entry in self.noise_entries if entry[0] in self.drifts]

    @property
    def drift_rows(self) -> int:
        return len(self.drift_entries)

    def noise_rows(self, name: str) -> np.ndarray:
        """Those of one noise, in its shape."""
        rows = np.flatnonzero([own == name for own, _ in self.noise_entries])
        return rows.reshape(self.noise_shapes[self.noises.index(name)])

    def read_noise(self, rows: Array, name: str) -> Array:
        """One noise's values, from an array that ends in an axis of those rows."""
        own = self.noise_rows(name)
        return rows[..., own] if own.ndim else read_rows(rows, -1, int(own))

    @property
    def is_open(self) -> bool:
        """Whether the number of people at a site can change, or is not all it holds."""
        ends = any(None in pair for pair in self.pairs)
        return bool(ends or self.reservoirs or self.routed)

    @property
    def has_arrivals(self) -> bool:
        return any(source is None for source, _ in self.pairs)

    @property
    def living_stages(self) -> np.ndarray:
        return self.stages_in(*self.living)

    @property
    def living(self) -> tuple[str, ...]:
        """The states that hold people."""
        return tuple(s for s in self.states if s not in self.reservoirs)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Each state's first stage, and then the number of stages."""
        return np.cumsum((0, *self.stages))

    @functools.cached_property
    def state_of(self) -> np.ndarray:
        """Each stage's state."""
        return np.repeat(np.arange(len(self.states)), self.stages)

    @property
    def ends(self) -> np.ndarray:
        """The state that each pair leaves, and the one that it enters."""
        states = [self.index(state) for pair in self.pairs for state in pair]
        return np.array(states, int).reshape(-1, 2).T

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For each pair: whether it keeps the stage; and the stage that it leads to, or
        else what it adds to the stage."""
        kept = np.array([pair in self.same_stay for pair in self.pairs], bool)
        sources, targets = self.starts[self.ends]
        older = np.array([source in self.stepwise for source, _ in self.pairs], int)
        return kept, targets + kept * (older - sources)

    @property
    def after_infection(self) -> set[str]:
        """The states that an infected person can be in, then or later."""
        return reachable(self.infected, self.pairs)

    def index(self, state: str | None) -> int:
        """The state's number, or an error that lists the states. Outside comes last."""
        if state is None:
            return len(self.states)
        return self.states.index(one_of("state", state, self.states))

    def first(self, *states: str | None) -> np.ndarray:
        """The first stage of each state."""
        return self.starts[[*map(self.index, states)]]

    def stages_in(self, *states: str | None) -> np.ndarray:
        return np.flatnonzero(np.isin(self.state_of, [*map(self.index, states)]))

    def arrival_index(self, pair: int) -> int:
        """Where a pair's arrivals are kept, among the flows; or one past them all."""
        routed = [self.pairs.index(x) for x in self.routed]
        return len(self.pairs) + [*routed, pair].index(pair)

    def pair_index(self, source: str | None, target: str | None) -> int:
        """The pair's number, or an error that lists the flows."""
        self.index(source), self.index(target)  # pyright: ignore[reportUnusedExpression]
        if (source, target) not in self.pairs:
            flows = ", ".join(f"{a} -> {b}" for a, b in self.pairs)
            raise UnknownName(
                f"Nobody moves from {source} to {target} in this model. Its flows are: "
                f"{flows or 'none'}."
            )
        return self.pairs.index((source, target))
