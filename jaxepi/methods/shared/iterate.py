"""Any system of equations, in steps of discrete time."""

import functools
import math
from typing import Any

import jax
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import merge
from jaxepi._numerics.guards import non_negative
from jaxepi._numerics.repeat import repeat
from jaxepi._numerics.rounding import add_unbiased
from jaxepi.methods.shared.discrete import first_clock
from jaxepi.methods.shared.method import Result, Setting
from jaxepi.methods.shared.people import OneMove, each_move
from jaxepi.methods.shared.recorder import Snapshot
from jaxepi.methods.shared.state import State
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns

_FEW_STEPS = 400  # In so many, plain rounding takes at most 1e-5 from a sum.
_MOST_KEPT = 512  # Steps of an interval, each of which reverse mode keeps in a `scan`.


def iterate(system: AbstractSystem, setting: Setting) -> Result:
    """Any system of equations, step by step."""
    times, dt, table = setting.times, setting.dt, system.dynamics.table
    recorder, underflow = setting.recorder(), system.underflow()
    noise = setting.noise(table)

    def values_at(unknowns: Unknowns, memory: Any, clock: Clock) -> list[Array]:
        now = system.remembering(memory)
        return now.values(unknowns, lambda _, s, n: s.over_step(clock, dt, n))

    def step(carry: Any) -> Any:
        def make(both: Any, move: OneMove) -> Any:
            unknowns, moved = system.move(both[0], move, move.due_in(clock, dt))
            return unknowns, recorder.add_move(both[1], move, moved)

        unknowns, memory, clock, faults, incidence = carry
        both = each_move(table, make, (unknowns, incidence), system.moves_written_out)
        if table.pulses:
            memory = system.seen(both[0], memory, clock.now(dt), dt)
        now = system.remembering(memory := noise.opened(memory, clock.tick))
        values = values_at(both[0], memory, clock)
        tick = clock.tick
        clock = clock.next()
        if system.dynamics.varies:
            faults = merge(faults, now.faults(values))
        unknowns, flows = now.step(both[0], values, dt, None if brief else tick)
        memory = noise.closed(memory, tick, clock.tick)
        if underflow.stages.size:
            unknowns, _ = underflow.marked(both[0], unknowns, values)
            faults = merge(faults, underflow.faults(unknowns.counts, clock.now(dt)))
            flows = non_negative(flows)
        # A sum of few flows, from zero, loses little.
        add = functools.partial(add_unbiased, step=tick if most > _FEW_STEPS else None)
        flows = recorder.add(recorder.no_incidence(float), flows)
        incidence = jax.tree.map(add, both[1], flows)
        memory = system.seen(unknowns, memory, clock.now(dt), dt)
        faults = merge(faults, system.size_faults(unknowns))
        return unknowns, memory, clock, faults, incidence

    def interval(carry: Any, steps: Array) -> Any:
        carry = (*carry, recorder.no_incidence(float))
        if times.even and (times.most or 0) <= _MOST_KEPT:
            turn = jax.checkpoint(lambda c, _: (step(c), None))
            carry, _ = lax.scan(turn, carry, length=times.most)
        else:
            end = carry[2].tick + steps
            carry = repeat(lambda c: c[2].tick < end, step, carry)
        return carry[:-1], carry[-1]

    def snapshot(carry: Any) -> Snapshot:
        return system.snapshot(carry[0], carry[1], recorder)

    (unknowns, faults), clock = system.start(setting.start), first_clock(setting)
    memory = system.seen(
        unknowns, system.first_memory(setting.start), clock.now(dt), dt
    )
    most = times.most or math.inf
    # Unbiased rounding costs time. Large arrays of probabilities go without it in a run
    # that is too short to lose much. One that goes on from another may be one of many.
    large = system.dynamics.mixing.individuals or not system.has_counts
    fresh = not isinstance(setting.start, State)
    brief = large and fresh and most * (len(times.ts) - 1) <= _FEW_STEPS
    faults = merge(system.size_faults(unknowns), faults)
    faults = merge(faults, system.faults(values_at(unknowns, memory, clock)))
    faults = merge(faults, underflow.faults(unknowns.counts, clock.now(dt)))
    carry = unknowns, memory, clock, faults
    (end, memory, clock, faults), *saved = recorder.scan(
        interval, snapshot, carry, times.steps
    )
    parts: Any = system.final(end) | {"memory": memory}
    return recorder.trajectory(saved, clock.now(dt), clock, **parts), faults
