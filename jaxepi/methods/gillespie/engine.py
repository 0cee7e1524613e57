"""What a way of drawing events offers to the driver."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from jaxepi._numerics.faults import Faults
from jaxepi._numerics.random import Stream
from jaxepi.methods import sampled
from jaxepi.methods.gillespie.timer import Dice, Timer
from jaxepi.methods.gillespie.timetable import Timetable
from jaxepi.methods.people import People
from jaxepi.methods.recorder import Recorder, Traffic
from jaxepi.methods.start import Amounts


class Progress(NamedTuple):
    """One trial on its way. `held` is the people, in the engine's own form."""

    timer: Timer
    held: Any
    traffic: Traffic
    faults: Faults


class AbstractEngine(abc.ABC):
    """Draws the events of one trial."""

    def __init__(self, timetable: Timetable, recorder: Recorder, dice: Dice):
        self.timetable, self.recorder, self.dice = timetable, recorder, dice
        self.layout, self.population = recorder.layout, timetable.population
        self.stream = Stream(dice.seed[:, None], dice.run[None])

    def place(self, amounts: Amounts) -> tuple[People, Faults]:
        block = jax.tree.map(lambda x: x[..., None], amounts)
        placed = sampled.place(block, self.layout, self.population, self.stream)
        return jax.tree.map(lambda x: x[..., 0], placed)

    @abc.abstractmethod
    def hold(self, people: People, before: Any = None) -> Any:
        """The people in the engine's form. It may use the memory of `before` again."""

    @abc.abstractmethod
    def people(self, held: Any) -> People: ...

    @abc.abstractmethod
    def totals(self, held: Any) -> dict[str, Array]: ...

    @abc.abstractmethod
    def advance(
        self, progress: Progress, stretch: Sequence[Array], stop: Array
    ) -> Progress:
        """Make every event until the timer runs out at `stop`, or a check fails."""
