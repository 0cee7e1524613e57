"""The direct method: every rate is worked out anew for each event."""

from collections.abc import Sequence
from typing import Any

from jax import lax
from jaxtyping import Array

from jaxepi._numerics.faults import any_failed, merge
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.rows import total, unstacked
from jaxepi.methods.gillespie.engine import AbstractEngine, Progress
from jaxepi.methods.gillespie.timer import exponential, pick, widths
from jaxepi.methods.shared.people import as_counts, code_type


class Direct(AbstractEngine):
    """For groups, whose trials run side by side; and for individuals that have no lists."""

    def pack(self, people: Array, before: Any = None) -> Array:
        return as_counts(people, self.layout, int)

    def unpack(self, people: Array) -> Array:
        coded = self.dynamics.mixing.individuals
        return people.argmax(0).astype(code_type(self.layout)) if coded else people

    def totals(self, people: Array) -> Array:
        return self.recorder.totals(people)

    def advance(
        self, progress: Progress, stretch: Sequence[Array], stop: Array
    ) -> Progress:
        timetable, table = self.timetable, self.dynamics.table
        start, restore = unstacked(progress)

        def event(carry: Any) -> Any:
            timer, counts, incidence, faults = restore(carry[0])
            totals, words = (
                self.totals(counts),
                self.events.words("event", timer.low, timer.high),
            )
            rates = self._rates(counts, timetable.ceilings(stretch, totals))
            ceiling = total(rates)
            timer, fires = timer.wait(ceiling, materialise(exponential(words[0])))
            if timetable.drifts:
                values = timetable.values(stretch, stop - timer.left, totals)
                faults = merge(faults, timetable.function_faults(values))
                rates = self._rates(counts, values)
            moved = (
                pick(materialise(words[1]), widths(rates, ceiling)) & fires
            ).astype(int)
            counts = counts - table.departures(moved) + table.arrivals(moved)
            after = Progress(
                timer, counts, self.recorder.add(incidence, table.flows(moved)), faults
            )
            return unstacked(after)[0], fires & ~any_failed(faults)

        return restore(
            lax.while_loop(
                lambda c: c[1], event, (start, ~any_failed(progress.faults))
            )[0]
        )

    def _rates(self, counts: Array, values: Sequence[Array]) -> Array:
        dynamics, x = self.dynamics, counts.astype(float)
        return dynamics.table.at_risk(x) * dynamics.hazards(
            dynamics.amounts(values, x), x
        )
