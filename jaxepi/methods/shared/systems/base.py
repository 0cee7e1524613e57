"""What `ODE` and `Recurrence` ask of the equations that they advance."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from jaxepi._numerics.faults import Faults
from jaxepi._numerics.guards import non_negative
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import OneMove, by_state
from jaxepi.methods.shared.recorder import Recorder, Snapshot
from jaxepi.methods.shared.start import Start
from jaxepi.methods.shared.systems.underflow import Underflow

Values = Sequence[Array]


class Unknowns(NamedTuple):
    """Expected people at each site, and probabilities of anything more."""

    counts: Any
    joint: Any = None


class AbstractSystem(eqx.Module):
    """A model on a population, as equations for expected values or probabilities."""

    dynamics: Dynamics
    moves_written_out: ClassVar[float] = 1

    def values(self, unknowns: Unknowns, read: Callable[..., Array]) -> list[Array]:
        """Each schedule's present value, as `Dynamics.values` reads it."""
        totals = unknowns.counts.reshape(len(unknowns.counts), -1).sum(1)
        totals = by_state(totals, self.dynamics.table.layout)
        return self.dynamics.values(non_negative(totals), read)

    def faults(self, values: Values) -> Faults:
        return self.dynamics.faults(values)

    def underflow(self) -> Underflow:
        return Underflow(self.dynamics, False)

    def snapshot(self, unknowns: Unknowns, recorder: Recorder) -> Snapshot:
        return recorder.snapshot(non_negative(unknowns.counts))

    def final(self, unknowns: Unknowns) -> dict[str, Any]:
        """The `Parts` that a run needs to go on."""
        return {"people": unknowns.counts}

    @abc.abstractmethod
    def start(self, start: Start) -> tuple[Unknowns, Faults]: ...

    @abc.abstractmethod
    def change(self, unknowns: Unknowns, values: Values) -> tuple[Unknowns, Array]:
        """The rate of change in continuous time, and the rate of each site's flows."""

    @abc.abstractmethod
    def step(
        self, unknowns: Unknowns, values: Values, dt: float
    ) -> tuple[Unknowns, Array]:
        """One step of discrete time, and each site's flows."""

    @abc.abstractmethod
    def move(
        self, unknowns: Unknowns, move: OneMove, due: Array
    ) -> tuple[Unknowns, Array]:
        """Make the move if it is `due`. Also gives those who moved at each site."""
