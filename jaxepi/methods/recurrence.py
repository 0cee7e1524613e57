"""Expected values in discrete time."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxepi._numerics.autodiff import repeat
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.guards import non_negative
from jaxepi._numerics.schedules import varies
from jaxepi.methods.discrete import AbstractDiscreteMethod, traced_step_faults
from jaxepi.methods.recorder import Detail, Path
from jaxepi.methods.start import Start
from jaxepi.methods.state import Clock
from jaxepi.methods.systems.base import AbstractSystem, Held
from jaxepi.methods.systems.closures import CLOSURES, read_closure
from jaxepi.methods.times import Times
from jaxepi.models.model import Model, moves_of
from jaxepi.populations.base import AbstractPopulation


class Recurrence(AbstractDiscreteMethod):
    """Difference equations: each step moves the expected number that `Chain` would.

    This approximates the mean of `Chain`. It is differentiable in both modes.

    Args:
        dt: the length of a step, in the units of `ts`. A rate r gives the chance
            1 - exp(-r dt) in each step.
        closure: "independent" takes all sites as independent. "pair" also follows each
            two neighbours of a `Graph` or `Lattice`: it costs more, and errs less.
    """

    closure: str = eqx.field(
        static=True, default="independent", converter=read_closure, kw_only=True
    )
    _sampled: ClassVar[bool] = False
    _whole: ClassVar[bool] = False

    def _run(
        self,
        model: Model,
        population: AbstractPopulation,
        start: Start,
        times: Times,
        key: PRNGKeyArray | None,
        detail: Detail,
    ) -> tuple[Path, Faults]:
        return self._solve(
            CLOSURES[self.closure](model, population), start, times, detail
        )

    def _solve(
        self, system: AbstractSystem, start: Start, times: Times, detail: Detail
    ) -> tuple[Path, Faults]:
        schedules = [schedule for _, schedule in system.schedules]
        recorder, underflow = system.recorder(detail), system.underflow()

        def values_at(held: Held, clock: Clock) -> list[Array]:
            return system.values(
                held, lambda i, totals: self._value(schedules[i], clock, totals)
            )

        @jax.checkpoint
        def step(carry: Any) -> Any:
            held, clock, faults, traffic = carry
            for move in moves_of(system.model):
                held, flows = system.move(held, move, self._due(move.at, clock))
                traffic = recorder.add(traffic, flows)
            values = values_at(held, clock)
            if any(map(varies, schedules)):
                faults = merge(faults, system.faults(values))
            held, flows = system.step(held, values, self.dt)
            clock = Clock(clock.origin, clock.tick + 1)
            if underflow.states:
                held = held._replace(counts=underflow.pushed(held.counts, held.counts))
                faults = merge(faults, underflow.faults(held.counts, self._now(clock)))
                flows = jax.tree.map(non_negative, flows)
            return held, clock, faults, recorder.add(traffic, flows)

        def interval(carry: Any, steps: Array) -> Any:
            carry = (*carry, recorder.no_traffic(jnp.zeros(())))
            if times.even:
                carry, _ = lax.scan(
                    lambda c, _: (step(c), None), carry, length=times.most
                )
            else:
                end = carry[1].tick + steps
                carry = repeat(lambda c: c[1].tick < end, step, carry, most)
            return carry[:3], carry[3]

        held, faults = system.start(start)
        clock = self._first_clock(start, times.ts[0])
        most, too_many = traced_step_faults(times)
        faults = merge(faults, system.faults(values_at(held, clock)), too_many)
        faults = merge(faults, underflow.faults(held.counts, self._now(clock)))
        (held, clock, faults), snapshots, traffic = recorder.scan(
            interval,
            lambda c: system.snapshot(c[0], detail),
            (held, clock, faults),
            times.steps,
        )
        (counts, joint), t = system.final(held), self._now(clock)
        return recorder.path(snapshots, traffic, t, clock, counts, joint=joint), faults
