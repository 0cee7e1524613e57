"""What `ODE` and `Recurrence` ask of the equations that they advance."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array

from jaxepi._numerics.faults import Faults
from jaxepi._numerics.guards import non_negative
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import OneMove, state_totals
from jaxepi.methods.shared.recorder import Recorder, Snapshot
from jaxepi.methods.shared.start import Start, first_memory, size_faults
from jaxepi.methods.shared.systems.underflow import Underflow
from jaxepi.methods.shared.systems.unknowns import Unknowns
from jaxepi.models.memory import Memory
from jaxepi.models.switches import Switches

Values = Sequence[Array]


class AbstractSystem(eqx.Module):
    """A model on a population, as equations for expected values or probabilities."""

    dynamics: Dynamics
    has_counts: ClassVar[bool] = True  # Or else `Unknowns` has probabilities alone.
    moves_written_out: ClassVar[float] = 1

    def totals(self, unknowns: Unknowns) -> Array:
        """The people in each state."""
        return non_negative(state_totals(unknowns.counts, self.dynamics.table.layout))

    def values(self, unknowns: Unknowns, read: Callable[..., Array]) -> list[Array]:
        """Each schedule's present value, as `Dynamics.values` reads it."""
        return self.dynamics.values(self.totals(unknowns), read)

    def faults(self, values: Values) -> Faults:
        return self.dynamics.faults(values)

    def size_faults(self, unknowns: Unknowns) -> Faults:
        if not self.dynamics.table.layout.is_open or unknowns.counts is None:
            return Faults()
        counts = unknowns.counts
        return size_faults(counts.sum(dtype=float), counts.dtype.kind == "i")

    @property
    def switches(self) -> Switches | None:
        """Those whose memory goes beside the unknowns."""
        return self.dynamics.table.switches

    def remembering(self, memory: Memory | None) -> "AbstractSystem":
        if memory is None:
            return self
        return eqx.tree_at(
            lambda x: x.dynamics, self, self.dynamics.remembering(memory)
        )

    def seen(
        self, unknowns: Unknowns, memory: Memory | None, t: Array, dt: Any = None
    ) -> Memory | None:
        """The memory, once the switches have seen these people."""
        if not self.switches:
            return memory
        return self.dynamics.table.seen(memory, self.totals(unknowns), t, dt)

    def first_memory(self, start: Start) -> Memory | None:
        table = self.dynamics.table
        return (self.switches or table.noises) and first_memory(start, table)

    def underflow(self) -> Underflow:
        return Underflow(self.dynamics, False)

    def snapshot(
        self, unknowns: Unknowns, memory: Memory | None, recorder: Recorder
    ) -> Snapshot:
        return recorder.snapshot(non_negative(unknowns.counts), None, memory)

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
        self, unknowns: Unknowns, values: Values, dt: float, tick: Array | None = None
    ) -> tuple[Unknowns, Array]:
        """One step of discrete time, and each site's flows.

        Given the step's number, it rounds by `add_unbiased`.
        """

    @abc.abstractmethod
    def move(
        self, unknowns: Unknowns, move: OneMove, due: Array
    ) -> tuple[Unknowns, Array]:
        """Make the move if it is `due`. Also gives those who moved at each site."""
