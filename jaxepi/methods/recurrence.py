"""Expected values in discrete time."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxepi._numerics.autodiff import repeat
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.schedules import varies
from jaxepi.methods import expected
from jaxepi.methods.checks import rule_faults
from jaxepi.methods.discrete import AbstractDiscreteMethod
from jaxepi.methods.exits import Moment
from jaxepi.methods.people import Counts, redistribute
from jaxepi.methods.recorder import Detail, Path, Recorder
from jaxepi.methods.start import Start
from jaxepi.methods.state import Clock
from jaxepi.methods.times import Times
from jaxepi.models.model import Model, layout_of, moves_of, rules_of
from jaxepi.models.rates import schedule_of
from jaxepi.models.transitions import rate_of
from jaxepi.populations.base import AbstractPopulation

# Reverse mode needs a bound on the steps in an interval, which traced times don't give.
_MOST_TRACED_STEPS = 16**4


class Recurrence(AbstractDiscreteMethod):
    """Difference equations: each step moves the expected number that `Chain` would.

    Sites are treated as independent, which approximates the mean of `Chain`. It is
    differentiable in forward and reverse mode.

    Args:
        dt: the length of a step, in the units of `ts`. A rate r gives the chance
            1 - exp(-r dt) in each step.
    """

    _sampled: ClassVar[bool] = False

    def _run(
        self,
        model: Model,
        population: AbstractPopulation,
        start: Start,
        times: Times,
        key: PRNGKeyArray | None,
        detail: Detail,
    ) -> tuple[Path, Faults]:
        layout, rules = layout_of(model), rules_of(model)
        schedules = [schedule_of(rate_of(rule)) for rule in rules]
        recorder = Recorder(layout, population._sites, detail, jnp.sum)

        def values_at(counts: Counts, clock: Clock) -> list[Array]:
            return self._values(
                schedules, clock, lambda: recorder.snapshot(counts).totals
            )

        @jax.checkpoint
        def step(carry: Any) -> Any:
            counts, clock, faults, traffic = carry
            for move in moves_of(model):
                counts, flows = expected.make_move(
                    move, self._due(move.at, clock), counts
                )
                traffic = recorder.add(traffic, flows)
            values = values_at(counts, clock)
            if any(map(varies, schedules)):
                faults = merge(faults, rule_faults(rules, values, population))
            chances = Moment(rules, values, population, layout, counts).chances(self.dt)
            leaving = {
                (source, target): counts[source] * chance
                for source, (exits, _) in chances.items()
                for target, chance in exits.items()
            }
            # Each form keeps its digits where the other would lose them.
            staying = {
                s: jnp.where(
                    stay < 0.5,
                    counts[s] * stay,
                    counts[s] - counts[s] * sum(exits.values()),
                )
                for s, (exits, stay) in chances.items()
            }
            counts, flows = redistribute(counts, leaving, staying)
            clock = Clock(clock.origin, clock.tick + 1)
            return counts, clock, faults, recorder.add(traffic, flows)

        def interval(carry: Any, steps: Array) -> Any:
            carry = (*carry, recorder.no_traffic(jnp.zeros(())))
            if times.even:
                carry, _ = lax.scan(
                    lambda c, _: (step(c), None), carry, length=times.most
                )
            else:
                carry = repeat(step, carry, steps, times.most or _MOST_TRACED_STEPS)
            return carry[:3], carry[3]

        counts = expected.place(start, layout, population)
        clock = self._first_clock(start, times.ts[0])
        faults = rule_faults(rules, values_at(counts, clock), population)
        if times.most is None and times.steps is not None:
            message = (
                "ts is traced and has a gap of <value> steps, above the limit of "
                f"{_MOST_TRACED_STEPS}. Pass ts as a list or a NumPy array."
            )
            faults = merge(
                faults, require(times.steps <= _MOST_TRACED_STEPS, times.steps, message)
            )
        (counts, clock, faults), snapshots, traffic = recorder.scan(
            interval,
            lambda c: recorder.snapshot(c[0]),
            (counts, clock, faults),
            times.steps,
        )
        return recorder.path(
            snapshots, traffic, self._now(clock), clock, counts
        ), faults
