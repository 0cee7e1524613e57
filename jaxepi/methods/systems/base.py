"""What `ODE` and `Recurrence` ask of the equations that they advance."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.faults import Faults
from jaxepi._numerics.guards import non_negative
from jaxepi._numerics.schedules import Schedule
from jaxepi.methods.checks import moment_faults, schedules_of
from jaxepi.methods.people import Counts, Flows
from jaxepi.methods.recorder import Detail, Recorder, Snapshot
from jaxepi.methods.start import Start
from jaxepi.methods.systems.underflow import Underflow
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model, layout_of, rules_of
from jaxepi.models.transitions import Move, Rule
from jaxepi.populations.base import AbstractPopulation

# Gives the value of the schedule with an index, for some totals of people.
Reader = Callable[[int, Mapping[str, Array]], Array]


class Held(NamedTuple):
    """The unknowns: expected people at each site, and probabilities of anything more."""

    counts: Counts
    joint: Array | None = None


class AbstractSystem(eqx.Module):
    """A model on a population, as equations for expected values or probabilities."""

    model: Model
    population: AbstractPopulation
    guards_underflow: ClassVar[bool] = False

    @property
    def layout(self) -> Layout:
        return layout_of(self.model)

    @property
    def rules(self) -> tuple[Rule, ...]:
        return rules_of(self.model)

    @property
    def schedules(self) -> list[tuple[str, Schedule]]:
        return schedules_of(self.rules, self.population)

    def recorder(self, detail: Detail) -> Recorder:
        return Recorder(self.layout, self.population._sites, detail, jnp.sum)

    def values(self, held: Held, read: Reader) -> list[Array]:
        """Each schedule's present value."""
        totals = {state: non_negative(x.sum()) for state, x in held.counts.items()}
        return [read(i, totals) for i in range(len(self.schedules))]

    def faults(self, values: Sequence[Array]) -> Faults:
        return moment_faults(self.rules, values, self.population)

    def underflow(self, on: bool = True) -> Underflow:
        return Underflow(self.model, self.population, on and self.guards_underflow)

    def snapshot(self, held: Held, detail: Detail) -> Snapshot:
        lifted = {s: non_negative(held.counts[s]) for s in self.underflow().states}
        return self.recorder(detail).snapshot(held.counts | lifted)

    def final(self, held: Held) -> tuple[Counts, Any]:
        """The expected people, and whatever else a run needs to go on."""
        return held.counts, None

    @abc.abstractmethod
    def start(self, start: Start) -> tuple[Held, Faults]: ...

    @abc.abstractmethod
    def change(self, held: Held, values: Sequence[Array]) -> tuple[Held, Flows]:
        """The rate of change in continuous time, and the rate of each site's flows."""

    @abc.abstractmethod
    def step(
        self, held: Held, values: Sequence[Array], dt: float
    ) -> tuple[Held, Flows]:
        """One step of discrete time."""

    @abc.abstractmethod
    def move(self, held: Held, move: Move, due: Array) -> tuple[Held, Flows]:
        """Make the move if it is `due`."""
