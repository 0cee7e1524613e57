"""From one observation to the next in continuous time: the linear noise approximation.

Each step is one of the classical Runge-Kutta method. Chance events enter it as a noise on
each flow that holds still through the step, so the covariance is right to second order.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi._numerics.faults import Faults, any_failed, merge
from jaxepi._numerics.repeat import repeat
from jaxepi._numerics.stacked import Schedules, Totals
from jaxepi.inference.filters.kalman.belief import LEAST, Hidden, pushed
from jaxepi.inference.filters.kalman.predict import Moments
from jaxepi.methods.shared import pacing
from jaxepi.methods.shared.ages import has_ages, on_beat
from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.people import OneMove, each_move
from jaxepi.methods.shared.recorder import Incidence
from jaxepi.methods.shared.routing import expected_arrivals
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns
from jaxepi.methods.shared.systems.mean_field import MeanField
from jaxepi.models.memory import Memory

Time = Float[Array, ""]
Shocks = tuple[
    Array | None, Array | None
]  # Standard normals: for noises, and for flows.
_MOST_IN_A_STEP = 0.5  # Of the fastest rate times the step's length.
_MOST_STEPS = 16**3  # Between two observations.


def integrated(setting: Setting, now: Moments, t: Time, until: Time) -> Moments:
    """The moments at `until`, from those at `t`."""
    system = MeanField(setting.dynamics(), False)
    table, (t, until) = system.dynamics.table, lax.stop_gradient((t, until))
    noise = NoisePath(
        table.noises, None, None, now.clock.origin, period=setting.noise_period(table)
    )
    rows = (len(table.rows), *setting.mixing.shape)
    shocks = (
        jax.tree.map(jnp.zeros_like, now.centre.noise),
        jnp.zeros(rows) if setting.method.stochastic else None,
    )

    def going(state: tuple[Moments, Time]) -> Array:
        return (state[1] < until) & ~any_failed(state[0].faults)

    def step(state: tuple[Moments, Time]) -> tuple[Moments, Time]:
        now, t = state

        def one(
            x: Hidden, shocks: Shocks
        ) -> tuple[Hidden, tuple[Memory, Time, Faults]]:
            return _step(
                system,
                setting,
                noise._replace(shocks=shocks[0]),
                x,
                now.switches,
                (t, until),
                shocks[1],
            )

        x, covariance, slopes, (switches, end, faults) = pushed(one, *now[:3], shocks)
        faults = merge(now.faults, faults)
        return Moments(x, covariance, slopes, now.clock, switches, faults), end

    end, _ = repeat(
        lambda x: going(x[0]) & (x[1] < _MOST_STEPS),
        lambda x: (step(x[0]), x[1] + 1),
        ((now, t), 0),
    )
    faults = merge(end[0].faults, pacing.pace_faults(~going(end), end[1]))
    return end[0]._replace(faults=faults)


def _step(
    system: MeanField,
    setting: Setting,
    noise: NoisePath,
    x: Hidden,
    switches: Memory,
    span: tuple[Time, Time],
    in_events: Array | None,
) -> tuple[Hidden, tuple[Memory, Time, Faults]]:
    """The moves that are due at the start of the span, and then one step into it."""
    (t, until), table = span, system.dynamics.table
    recorder = setting.replace(detail=True).recorder()

    def make(
        both: tuple[Unknowns, Incidence], move: OneMove
    ) -> tuple[Unknowns, Incidence]:
        people, moved = system.move(both[0], move, (move.at == t).any())
        return people, recorder.add_move(both[1], move, moved)

    people, incidence = each_move(
        table, make, (Unknowns(x.counts), recorder.no_incidence(float))
    )
    memory = noise.opened(system.seen(people, switches._replace(noise=x.noise), t), t)
    now = system.remembering(memory)
    fixed, counts, totals = lax.stop_gradient(
        (now.dynamics, people.counts, now.totals(people))
    )
    stop = pacing.next_stop(fixed, noise, t, until)
    end, _, faults = pacing.choose_step(
        fixed, counts, totals, None, (t, stop), _MOST_IN_A_STEP
    )
    values = pacing.values_at(now.dynamics, totals, (t + end) / 2)
    if has_ages(table):
        people, ended = now.step(
            people, on_beat(table, values, noise.origin, t, end), 0.0
        )
        incidence = recorder.add(incidence, ended)
    counts, flows = _runge_kutta(now, people.counts, t, end, in_events)
    memory = system.seen(Unknowns(counts), noise.closed(memory, t, end), end)
    assert memory is not None and incidence.sites is not None
    after = Hidden(x.due, counts, x.flows + incidence.sites + flows, memory.noise)
    faults = merge(now.faults(values), faults) if system.dynamics.varies else faults
    return after, (memory._replace(noise=None), end, faults)


def _runge_kutta(
    system: AbstractSystem, counts: Array, t: Time, end: Time, shocks: Array | None
) -> tuple[Array, Array]:
    """The counts at `end`, and the flows on the way."""
    dynamics, table, length = system.dynamics, system.dynamics.table, end - t

    def read(share: Array, _: int, schedules: Schedules, totals: Totals) -> Array:
        if schedules.drifts:
            # Just inside the step, since a function may jump at its ends.
            return schedules.at(t + (0.5 + 0.998 * (share - 0.5)) * length, totals)
        return pacing.value_within(schedules, totals, t, end)

    def stage(
        before: tuple[Array, Array], share: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        x = table.after(counts, *(share * y for y in before))
        values = system.values(Unknowns(x), functools.partial(read, share))
        moved = dynamics.rates(values, x) * length
        if shocks is not None:
            moved = moved + jnp.sqrt(moved.clip(0) + LEAST**2) * shocks
        both = moved, expected_arrivals(table, dynamics.link_weights(values), moved)
        return both, both

    none = jnp.zeros((len(table.rows), *counts.shape[1:]))
    _, stages = lax.scan(stage, (none, none), jnp.array([0, 0.5, 0.5, 1]))
    moved, arrived = ((y[0] + 2 * y[1] + 2 * y[2] + y[3]) / 6 for y in stages)
    return table.after(counts, moved, arrived), table.flows(moved, arrived)
