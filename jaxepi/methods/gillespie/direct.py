"""The direct method: every rate is worked out anew for each event."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import block_width, in_blocks, widen, width
from jaxepi._numerics.faults import any_failed, merge
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.rows import total
from jaxepi.methods.gillespie.engine import AbstractEngine, Progress
from jaxepi.methods.gillespie.timer import exponential, pick, widths
from jaxepi.methods.gillespie.timetable import Timetable
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import as_counts, code_type
from jaxepi.populations.structure import AbstractMixing

LANES = 512  # Counts that run side by side.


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
        # Left to `vmap`, the trials would come before the rows, and not vectorise.
        own = self.dynamics.table, self.events, progress, stretch, stop
        return in_blocks(self._events, self.dynamics.mixing, own, block_width(LANES))

    def _events(self, mixing: AbstractMixing, block: Any) -> Progress:
        table, events, progress, stretch, stop = block
        timetable = Timetable(dynamics := Dynamics(table, mixing, True))

        def event(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            (timer, counts, incidence, faults), going = carry
            totals = self.totals(counts)
            words = events.words("event", timer.low, timer.high)
            rates = dynamics.rates(timetable.ceilings(stretch, totals), counts)
            ceiling = jnp.where(going, total(lax.collapse(rates, 0, -1)), 0)
            timer, fires = timer.wait(ceiling, materialise(exponential(words[0])))
            if timetable.drifts:
                values = timetable.values(stretch, stop - timer.left, totals)
                faults = merge(faults, timetable.function_faults(values))
                rates = dynamics.rates(values, counts)
            picked = pick(materialise(words[1]), widths(rates, ceiling))
            moved = (picked & fires).astype(int)
            incidence = self.recorder.add(incidence, table.flows(moved))
            after = Progress(timer, table.after(counts, moved), incidence, faults)
            return after, fires & ~any_failed(faults)

        progress = widen(progress, width(block))
        start = progress, ~any_failed(progress.faults)
        return lax.while_loop(lambda carry: carry[1].any(), event, start)[0]
