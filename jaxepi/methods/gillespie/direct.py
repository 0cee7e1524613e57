"""The direct method: every rate is worked out anew for each event."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.faults import any_failed, merge
from jaxepi._numerics.fusion import stored
from jaxepi.methods.exits import Moment
from jaxepi.methods.gillespie.engine import AbstractEngine, Progress
from jaxepi.methods.gillespie.timer import exponential, pick, widths
from jaxepi.methods.people import Counts, People, as_counts, code_type, redistribute


class Direct(AbstractEngine):
    """For groups, whose trials run side by side; and for individuals with a `Threshold`."""

    def hold(self, people: People, before: Any = None) -> Counts:
        return as_counts(people, self.layout, int)

    def people(self, held: Counts) -> People:
        if not self.population._individual:
            return held
        stages = jnp.concat([held[state] for state in self.layout.states])
        return stages.argmax(0).astype(code_type(self.layout))

    def totals(self, held: Counts) -> dict[str, Array]:
        return {state: x.sum() for state, x in held.items()}

    def advance(
        self, progress: Progress, stretch: Sequence[Array], stop: Array
    ) -> Progress:
        timetable = self.timetable

        def event(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            (timer, counts, traffic, faults), _ = carry
            totals = self.totals(counts)
            words = self.dice.words("event", timer.low, timer.high)
            rates = self._rates(counts, timetable.ceilings(stretch, totals))
            total = sum((x.sum() for x in rates.values()), jnp.zeros(()))
            timer, fires = timer.wait(total, stored(exponential(words[0])))
            if any(timetable.live):
                values = timetable.values(stretch, stop - timer.left, totals)
                faults = merge(faults, timetable.live_faults(values))
                rates = self._rates(counts, values)
            picked = pick(stored(words[1]), widths(list(rates.values()), total))
            leaving = {
                k: (x & fires).astype(int) for k, x in zip(rates, picked, strict=True)
            }
            counts, flows = redistribute(counts, leaving)
            after = Progress(timer, counts, self.recorder.add(traffic, flows), faults)
            return after, fires & ~any_failed(faults)

        start = (progress, ~any_failed(progress.faults))
        return lax.while_loop(lambda carry: carry[1], event, start)[0]

    def _rates(self, counts: Counts, values: Sequence[Array]) -> dict[Any, Array]:
        rules = self.timetable.rules
        people = {state: x.astype(float) for state, x in counts.items()}
        contacts = self.population._at(values[len(rules) :])
        moment = Moment(rules, values[: len(rules)], contacts, self.layout, people)
        return {
            (source, target): people[source] * hazard
            for source, exits in moment.hazards().items()
            for target, hazard in exits.items()
        }
