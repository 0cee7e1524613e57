"""How far a scheme of steps may go in continuous time, and still be accurate.

Each function takes one trial or a block of them, as its `dynamics` has it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.enclosure import hides_change
from jaxepi._numerics.faults import Faults, require
from jaxepi._numerics.guards import divide, epsilon, with_value
from jaxepi._numerics.rows import sum_into, take, total, with_axes
from jaxepi._numerics.stacked import Schedules, Totals
from jaxepi.methods.shared.ages import next_beats
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.people import as_counts, in_states, is_coded, net_change
from jaxepi.models.stacks import Stack
from jaxepi.populations.structure import AbstractContacts

Time = Float[Array, "*trials"]
# In one unit of time; and, in reverse mode, between two saved times.
MOST_STEPS = 16**4
_BEND = 0.02  # Of a function of time within a step, beside its size.
_RESPONSE = 0.2  # The most change of a `Responsive` within a step, beside its size.
_SLIVER = 1e-6  # Of a step: so little that it holds no other jump.
_FILLING = 0.4  # The most that may enter a stage within a step, beside those in it.
# How many times shorter a step may be. A switch's lateness adds up over its turns.
_FINEST, _FINEST_AT_A_LEVEL = 32, 512


class Step(NamedTuple):
    """Where a step ends, and how fast contact and birth multiply the people in it."""

    end: Time
    growth: Time
    faults: Faults


def is_driven(stack: Stack) -> bool:
    """Whether the people who take it are driven by others: by contact, as the children of
    parents, or through a `Responsive`."""
    rule = stack.rules[0]
    return bool(rule.by or rule.parents or stack.schedules.responds)


def next_unit(origin: Time, t: Time, until: Time) -> Time:
    """The end of the whole unit of time that holds `t`, or `until` if that comes first."""
    clock = Clock(origin, t)
    units = jnp.floor(clock.position(t, 1.0)) + 1
    later = (units < clock.position(until, 1.0)) & (origin + units > t)
    return jnp.where(later, origin + units, until)


def next_stop(dynamics: Dynamics, noise: NoisePath, t: Time, until: Time) -> Time:
    """The first time after `t` at which a rate jumps or people are moved, up to `until`."""
    table, varying = dynamics.table, (s for s in dynamics.schedules if s.varies)
    times = [dynamics.lift(Schedules.next_jump, s, t) for s in varying]
    times += noise.next_jumps(t) + next_beats(table, noise.origin, t)
    times += [table.switches.expiry()] if table.switches else []
    times += [jnp.where(p.at > t, p.at, jnp.inf).min((0, 1)) for p in table.pulses]
    times = [jnp.where(x > t, x, jnp.inf) for x in times]
    return functools.reduce(jnp.minimum, times, until)


def values_at(dynamics: Dynamics, totals: Array, t: Time) -> list[Array]:
    return dynamics.values(totals, lambda _, s, n, t: s.at(t, n), t)


def value_within(schedules: Schedules, totals: Totals, start: Time, end: Time) -> Array:
    """The value at the middle of one trial's step, with a derivative in the times of jumps.

    A jump lies at an end of the step, and the ends are held fixed. So its time acts through
    the mean over the step instead: half here, and half in the step on its other side.
    """
    value = schedules.at((start + end) / 2, totals)
    if schedules.drifts or schedules.repeats or not schedules.varies:
        return value
    sliver = _SLIVER * jnp.where(end > start, end - start, 1)
    a, b = (
        schedules.over_step(Clock.starting(t), sliver, totals) for t in (start, end)
    )
    return value + with_value(_SLIVER * (a + b) / 2, 0.0)


def choose_step(
    dynamics: Dynamics,
    people: Array,
    totals: Array,
    contacts: AbstractContacts | None,
    span: tuple[Time, Time],
    most: float,
    longest: Time | float = math.inf,
) -> Step:
    """The first of some equal steps over a `span` with no stop in it.

    In each, no hazard and no rate of growth comes to over `most`. This is the rule of Cao,
    Gillespie and Petzold, "Efficient step size selection for the tau-leaping simulation
    method", which `_finer` applies more loosely to the stages that fill by themselves.
    """
    t, stop = span
    reaches = dynamics.values(totals, _smooth_until, t, stop)
    stop = functools.reduce(jnp.minimum, reaches, stop)
    values = values_at(dynamics, totals, (t + stop) / 2)
    amounts = dynamics.amounts(values, people, contacts)
    own, driven, growth = _paces(dynamics, amounts, people, t)
    pace = jnp.maximum(jnp.maximum(own, driven), growth) / most
    pace = jnp.maximum(pace, 1 / longest)
    length = jnp.minimum(stop - t, 1 / pace)
    finer = _finer(dynamics, people, totals, values, amounts, (t + stop) / 2, length)
    count = (stop - t) * jnp.where(finer > 1, divide(finer, length), pace)
    count = jnp.clip(jnp.ceil(count * (1 - 1e-5)), 1, MOST_STEPS)
    end = t + jnp.maximum((stop - t) / count, 2 * epsilon() * abs(t))
    end = jnp.where((count > 1) & (end < stop), end, stop)
    return Step(end, growth, dynamics.lift(pace_faults, own * (end - t) <= 3 * most, t))


def pace_faults(followed: Bool[Array, ""], t: Float[Array, ""]) -> Faults:
    message = (
        "Near t = <value>, the rates are too fast or change too often to follow with no "
        "dt. Name the step, as in Chain(0.1), or use Gillespie or ODE."
    )
    return require(followed, t, message)


def _smooth_until(
    _: int, schedules: Schedules, totals: Totals, t: Array, stop: Array
) -> Array:
    """A time up to which the schedules are nearly linear, so that their middle will do."""
    if schedules.steady:
        return stop
    at = functools.partial(schedules.at, totals=totals)
    shortest = 4 * epsilon() * abs(stop)
    shortest = jnp.maximum(shortest, 4 * epsilon() * jnp.maximum(abs(t), stop - t))

    def samples(end: Array) -> list[Array]:
        # Just inside, since a function may jump at either end.
        return [at(x) for x in (t + shortest / 2, (t + end) / 2, end - shortest / 2)]

    def size(values: list[Array]) -> Array:
        return functools.reduce(jnp.maximum, map(abs, values))

    def rough(end: Array) -> Array:
        a, middle, b = values = samples(end)
        found = (
            abs(a + b - 2 * middle) > _BEND * jnp.maximum(size(values), usual)
        ).any()
        if schedules.is_function:
            found = found | hides_change(at, t + shortest / 2, end - shortest / 2)
        return found & (end - t > 2 * shortest)

    usual = size(samples(stop))
    return lax.while_loop(rough, lambda end: (t + end) / 2, stop)


def _paces(
    dynamics: Dynamics, amounts: Sequence[Array], people: Array, t: Time
) -> tuple[Time, Time, Time]:
    """The highest hazard that needs no contact; that of contact; and the highest flow that
    others drive, for each of those who drive or receive it."""
    layout, axes = dynamics.table.layout, len(dynamics.mixing.shape)

    def over_sites(reduce: Callable[[Array, int], Array], x: Array) -> Array:
        return reduce(x.reshape(-1, *x.shape[x.ndim - t.ndim :]), 0)

    def among(states: Sequence[str | None]) -> Array:
        rows = in_states(people, layout, [*map(layout.index, dict.fromkeys(states))])
        return total(rows.astype(float))

    own, driven, growth = ([jnp.zeros(t.shape)] for _ in range(3))
    for stack, x in zip(dynamics.table.stacks, amounts, strict=True):
        if stack.rules[0].source and not stack.rules[0].by:
            own.append(over_sites(jnp.max, x))
        if not is_driven(stack) or stack.rate.stages > 1:
            continue
        for rule, hazard in zip(
            stack.rules, with_axes(x, 1 + axes + t.ndim), strict=True
        ):
            sources = [rule.source] if rule.source else rule.parents
            flow = hazard * among(sources) if sources else hazard
            hosts = [among(x) for x in ([rule.target or rule.source], rule.by) if x]
            if is_coded(people):
                # One person's hazard matters only as far as it adds to the whole flow.
                weighted, flow, *hosts = (
                    over_sites(jnp.sum, y) for y in (hazard * flow, flow, *hosts)
                )
                hazard = divide(weighted, flow)
            if rule.by:
                driven.append(over_sites(jnp.max, jnp.where(flow > 0, hazard, 0)))
            growth.append(
                over_sites(jnp.max, flow / functools.reduce(jnp.maximum, hosts, 1.0))
            )
    own, driven, growth = (
        functools.reduce(jnp.maximum, x) for x in (own, driven, growth)
    )
    return own, driven, growth


def _finer(
    dynamics: Dynamics,
    people: Array,
    totals: Array,
    values: Sequence[Array],
    amounts: Sequence[Array],
    t: Time,
    length: Time,
) -> Time:
    """How many times shorter a step of this length must be, for what the people do in it:
    fill a stage, change a `Responsive` much, or turn a switch."""
    table, layout, finer = dynamics.table, dynamics.table.layout, jnp.ones(length.shape)
    responds = any(s.responds for s in dynamics.schedules)
    if is_coded(people) and not (responds or table.switches):
        return finer  # Counting individuals by stage would cost more than the step.

    def highest(x: Array) -> Time:
        return x.reshape(-1, *x.shape[x.ndim - t.ndim :]).max(0, initial=0)

    counts = as_counts(people, layout, float)
    moved = table.at_risk(counts) * dynamics.hazards(amounts, counts) * length
    if not is_coded(people):
        # A step takes nobody more than two stages on, so what leaves a stage that was
        # empty would be missed.
        arrived = table.arrivals(moved)
        passed = np.intersect1d(table.columns[0], np.arange(len(counts)))
        finer = highest(take(arrived / (counts + 4), passed)) / _FILLING
    moved = moved.sum(range(1, 1 + len(dynamics.mixing.shape)))
    flows = sum_into(len(layout.pairs), (table.columns[2], moved))
    if responds:
        # Less than one person is no change: that much comes all at once, or not at all.
        later = jnp.maximum(totals + jnp.trunc(net_change(flows, layout)), 0)
        pairs = zip(
            values, values_at(dynamics, later, t), dynamics.schedules, strict=True
        )
        for now, then, _ in (pair for pair in pairs if pair[2].responds):
            change = divide(abs(then - now), jnp.maximum(abs(now), abs(then)))
            finer = jnp.maximum(finer, (highest(change) / _RESPONSE) ** 2)
    finer = jnp.minimum(finer, _FINEST)
    if switches := table.switches:
        watched = np.isin(layout.ends, np.concat(switches.states)).any(0)
        passing = take(flows, np.flatnonzero(watched)).sum(0)
        near = passing / jnp.maximum(switches.margin(totals), 0.5)
        finer = jnp.maximum(finer, jnp.minimum(near, _FINEST_AT_A_LEVEL))
    return finer
