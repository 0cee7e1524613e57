"""Any system of equations, in steps of discrete time."""

from typing import Any

import jax
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.autodiff import repeat
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import merge
from jaxepi._numerics.guards import non_negative
from jaxepi.methods.shared.discrete import first_clock, traced_step_faults
from jaxepi.methods.shared.method import Result, Setting
from jaxepi.methods.shared.people import OneMove, each_move
from jaxepi.methods.shared.recorder import Snapshot
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns


def iterate(system: AbstractSystem, setting: Setting) -> Result:
    """Any system of equations, step by step."""
    times, dt, table = setting.times, setting.dt, system.dynamics.table
    recorder, underflow = setting.recorder(), system.underflow()
    noise = setting.noise(table)

    def values_at(unknowns: Unknowns, memory: Any, clock: Clock) -> list[Array]:
        now = system.remembering(memory)
        return now.values(unknowns, lambda _, s, n: s.over_step(clock, dt, n))

    @jax.checkpoint
    def step(carry: Any) -> Any:
        def make(both: Any, move: OneMove) -> Any:
            unknowns, moved = system.move(both[0], move, move.due_in(clock, dt))
            return unknowns, recorder.add_move(both[1], move, moved)

        unknowns, memory, clock, faults, incidence = carry
        both = each_move(table, make, (unknowns, incidence), system.moves_written_out)
        if table.pulses:
            memory = system.seen(both[0], memory, clock.now(dt), dt)
        now = system.remembering(memory := noise.opened(memory, clock.tick))
        values, clock = values_at(both[0], memory, clock), clock.next()
        if system.dynamics.varies:
            faults = merge(faults, now.faults(values))
        (counts, joint), flows = now.step(both[0], values, dt)
        memory = noise.closed(memory, clock.tick - 1, clock.tick)
        if underflow.stages.size:
            counts, flows = underflow.pushed(counts, counts), non_negative(flows)
            faults = merge(faults, underflow.faults(counts, clock.now(dt)))
        unknowns, incidence = Unknowns(counts, joint), recorder.add(both[1], flows)
        memory = system.seen(unknowns, memory, clock.now(dt), dt)
        faults = merge(faults, system.size_faults(unknowns))
        return unknowns, memory, clock, faults, incidence

    def interval(carry: Any, steps: Array) -> Any:
        carry = (*carry, recorder.no_incidence(float))
        if times.even:
            carry, _ = lax.scan(lambda c, _: (step(c), None), carry, length=times.most)
        else:
            end = carry[2].tick + steps
            carry = repeat(lambda c: c[2].tick < end, step, carry, most)
        return carry[:-1], carry[-1]

    def snapshot(carry: Any) -> Snapshot:
        return system.snapshot(carry[0], carry[1], recorder)

    (unknowns, faults), clock = system.start(setting.start), first_clock(setting)
    memory = system.seen(
        unknowns, system.first_memory(setting.start), clock.now(dt), dt
    )
    most, too_many = traced_step_faults(times)
    faults = merge(system.size_faults(unknowns), faults, too_many)
    faults = merge(faults, system.faults(values_at(unknowns, memory, clock)))
    faults = merge(faults, underflow.faults(unknowns.counts, clock.now(dt)))
    carry = unknowns, memory, clock, faults
    (end, memory, clock, faults), *saved = recorder.scan(
        interval, snapshot, carry, times.steps
    )
    parts: Any = system.final(end) | {"memory": memory}
    return recorder.trajectory(saved, clock.now(dt), clock, **parts), faults
