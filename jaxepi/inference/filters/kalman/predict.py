"""From one observation to the next: expected steps, and the noise that each adds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.repeat import repeat
from jaxepi._numerics.rows import append, sum_into, take, with_axes_last
from jaxepi.inference.filters.kalman.belief import LEAST, Hidden, Matrix, pushed
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.people import OneMove, each_move
from jaxepi.methods.shared.routing import expected_arrivals
from jaxepi.methods.shared.systems.base import Unknowns
from jaxepi.methods.shared.systems.mean_field import MeanField
from jaxepi.models.memory import Memory


class Moments(NamedTuple):
    centre: Hidden
    covariance: Matrix
    slopes: Matrix | None  # Of the centre, in that at the start of the interval.
    clock: Clock
    switches: Memory
    faults: Faults


def predicted(setting: Setting, now: Moments, steps: Array) -> Moments:
    """After `steps` more steps of the setting's method."""
    system, times = MeanField(setting.dynamics(), False), setting.times
    rows = (len(system.dynamics.table.rows), *setting.mixing.shape)
    shocks = (
        jax.tree.map(jnp.zeros_like, now.centre.noise),
        jnp.zeros(rows) if setting.method.stochastic else None,
    )

    def step(now: Moments) -> Moments:
        def one(x: Hidden, shocks: Any) -> Any:
            return _step(system, setting, x, now.switches, now.clock, *shocks)

        x, covariance, slopes, (switches, faults) = pushed(one, *now[:3], shocks)
        faults = merge(now.faults, faults)
        return Moments(x, covariance, slopes, now.clock.next(), switches, faults)

    if times.even and times.most == 1:
        return step(now)
    if times.even:
        return lax.scan(lambda x, _: (step(x), None), now, length=times.most)[0]
    end = now.clock.tick + steps
    return repeat(lambda x: x.clock.tick < end, step, now)


def _step(
    system: MeanField,
    setting: Setting,
    x: Hidden,
    switches: Memory,
    clock: Clock,
    in_rates: Array | None,
    in_events: Array | None,
) -> tuple[Hidden, tuple[Memory, Faults]]:
    """That of `Recurrence`, with standard normals for the noises and for chance."""
    table, dt = system.dynamics.table, setting.dt
    recorder = setting.replace(detail=True).recorder()
    noise = NoisePath(table.noises, None, dt, shocks=in_rates)

    def make(both: Any, move: OneMove) -> Any:
        people, moved = system.move(both[0], move, move.due_in(clock, dt))
        return people, recorder.add_move(both[1], move, moved)

    people, incidence = each_move(
        table, make, (Unknowns(x.counts), recorder.no_incidence(float))
    )
    memory: Any = switches._replace(noise=x.noise)
    if table.pulses:
        memory = system.seen(people, memory, clock.now(dt), dt)
    now = system.remembering(memory := noise.opened(memory, clock.tick))
    values = now.values(people, lambda _, s, n: s.over_step(clock, dt, n))
    (counts, _), flows = now.step(people, values, dt)
    if in_events is not None:
        moved = _by_chance(now.dynamics, people.counts, values, dt, in_events)
        arrived = expected_arrivals(table, now.dynamics.link_weights(values), moved)
        counts, flows = (
            table.after(counts, moved, arrived),
            flows + table.flows(moved, arrived),
        )
    memory = noise.closed(memory, clock.tick, clock.tick + 1)
    memory = system.seen(Unknowns(counts), memory, clock.next().now(dt), dt)
    assert memory is not None
    after = Hidden(x.due, counts, x.flows + incidence.sites + flows, memory.noise)
    faults = now.faults(values) if system.dynamics.varies else merge()
    return after, (memory._replace(noise=None), faults)


def _by_chance(
    dynamics: Dynamics, counts: Array, values: Any, dt: float, shocks: Array
) -> Array:
    """How many more than expected take each row, with the covariance that `Chain` gives:
    multinomial among a stage's exits, and Poisson or binomial for arrivals."""
    table = dynamics.table
    exits, stay = dynamics.joined(dynamics.amounts(values, counts), dt, counts)
    sources = table.columns[0]
    born = with_axes_last(sources == len(counts), exits.ndim)
    chancy = [k for s in table.stacks if s.rate.per_step for k in s.rows]
    binomial = born & with_axes_last(
        np.isin(np.arange(len(sources)), chancy), exits.ndim
    )

    def root(x: Array) -> Array:
        return jnp.sqrt(x.clip(0) + LEAST**2)

    alone = root(table.at_risk(counts) * exits * (1 - binomial * exits)) * shocks
    together = sum_into(len(counts), (sources, alone)) / (1 + root(stay))
    return alone - exits * take(append(together), sources)
