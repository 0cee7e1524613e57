"""Continuous time from stop to stop: saved times, jumps in rates, moves and switches."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.faults import Faults, any_failed, merge, require
from jaxepi._numerics.guards import epsilon, with_value
from jaxepi._numerics.repeat import repeat
from jaxepi._numerics.stacked import Schedules
from jaxepi.methods.shared.ages import has_ages, next_beats, on_beat
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Result, Setting
from jaxepi.methods.shared.people import OneMove, each_move
from jaxepi.methods.shared.recorder import Incidence, Snapshot
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns
from jaxepi.methods.shared.times import Times
from jaxepi.models.memory import Memory

_MOST_TURNS = 4096
_NEVER = 1e30  # Reverse mode keeps it, and `jax_debug_infs` would stop at an infinity.
_CHATTER = (
    f"A Switch turns on or off over {_MOST_TURNS:,} times before t = <value>. Set its two "
    "levels further apart, or save more often."
)


class Stop(NamedTuple):
    """A stop, and the stretch of time that leads to it."""

    t: Float[Array, ""]
    remainder: Float[Array, ""]  # As in `Times`.
    inside: Bool[Array, ""]  # Whether it is part of this run.
    saved: Bool[Array, ""]
    move: Int[Array, ""]  # Its number among the moves' times, or negative.
    latest: list[Array]  # For each schedule, the last instant before its next jump.


class Stretch(eqx.Module):
    """The equations over a stretch of time in which no rate jumps."""

    system: AbstractSystem
    latest: list[Array]
    middle: Array

    def values(self, t: Array, unknowns: Unknowns) -> list[Array]:
        def read(i: int, schedules: Schedules, totals: Any) -> Array:
            now = with_value(t, jnp.minimum(t, self.latest[i]))
            return schedules.at(self.middle if schedules.repeats else now, totals)

        return self.system.values(unknowns, read)


class Advanced(NamedTuple):
    """The end of a stretch."""

    unknowns: Unknowns
    incidence: Incidence
    faults: Faults
    left: Array | None = None  # The time that is left, if a switch's level came first.
    step: Array | None = None  # A solver's step, if it keeps that for the next stretch.


# Its last arguments are the stretch's start, its length, and the step that was kept.
Advance = Callable[[Stretch, Unknowns, Incidence, Array, Array, Array | None], Advanced]


class _Carry(NamedTuple):
    unknowns: Unknowns
    memory: Memory | None
    incidence: Incidence
    t: Array
    remainder: Array
    faults: Faults
    step: Array | None


def follow(
    system: AbstractSystem,
    setting: Setting,
    advance: Advance,
    faults: Faults,
    step: Array | None = None,
) -> Result:
    """`faults` has each check that `advance` makes. Flows start from zero at each saved
    time, so that a small one keeps its digits."""
    times, dynamics, ts = setting.times, system.dynamics, setting.times.ts
    recorder = setting.recorder()
    repeating = [s for s in dynamics.schedules if s.repeats]
    noise = setting.noise(dynamics.table)
    aged, origin = has_ages(dynamics.table), setting.clock().origin
    regular = bool(repeating or noise.noises or aged)  # Jumps that no list holds.

    def check(stretch: Stretch, t: Array, unknowns: Unknowns) -> Faults:
        return merge(
            system.size_faults(unknowns),
            stretch.system.faults(stretch.values(t, unknowns)),
        )

    def chatter(turns: Array, t: Array) -> Faults:
        return require(turns < _MOST_TURNS, t, _CHATTER) if system.switches else merge()

    def piece(until: Array, stop: Stop, state: Any) -> Any:
        """On to `until`, or to the next repeated jump or switch if that comes first."""
        c, turns, _ = state
        now = system.remembering(memory := noise.opened(c.memory, c.t))
        jumps = [s.next_jump(c.t) for s in repeating] + noise.next_jumps(c.t)
        jumps += [now.switches.expiry()] if now.switches else []
        jumps += next_beats(dynamics.table, origin, c.t)
        jump = functools.reduce(jnp.minimum, jumps, jnp.inf)
        end, going = jnp.where(jump < until, jump, until), jump < until
        last = jnp.where(end == stop.t, stop.remainder, 0)
        length = (end - c.t) + jnp.where(end > c.t, last - c.remainder, 0)
        stretch = Stretch(now, stop.latest, (c.t + end) / 2)
        unknowns, incidence = c.unknowns, c.incidence
        if aged:
            values = stretch.values(c.t, unknowns)
            values = on_beat(dynamics.table, values, origin, c.t, end)
            unknowns, ended = now.step(unknowns, values, 0.0)
            memory = system.seen(unknowns, memory, c.t)
            incidence = recorder.add(incidence, ended)
            stretch = Stretch(system.remembering(memory), stop.latest, stretch.middle)
        unknowns, incidence, more, left, step = advance(
            stretch, unknowns, incidence, c.t, length, c.step
        )
        if left is not None:
            end = with_value(end - left, jnp.maximum(end - left, c.t))
            last = jnp.where(left > 0, 0, last)
            going = going | (left > 0)
            turns = turns + (left > 0)
        faults = merge(
            c.faults, check(stretch, end, unknowns), more, chatter(turns, end)
        )
        memory = system.seen(unknowns, noise.closed(memory, c.t, end), end)
        c = _Carry(unknowns, memory, incidence, end, last, faults, step)
        return c, turns, going & ~any_failed(faults)

    def reach(stop: Stop, c: _Carry) -> _Carry:
        until = jnp.where(any_failed(c.faults), c.t, stop.t)  # Fail once, and quickly.
        turn = functools.partial(piece, until, stop)
        state = c, jnp.zeros((), int), jnp.array(True)
        if regular or system.switches:
            c, _, _ = repeat(lambda x: x[-1], turn, state)
        else:
            c, _, _ = turn(state)

        def make(both: Any, move: OneMove) -> Any:
            index = stop.move - move.number
            due = (index >= 0) & (index < len(move.at))
            unknowns, moved = system.move(both[0], move.occasion(index), due)
            return unknowns, recorder.add_move(both[1], move, moved)

        both = c.unknowns, c.incidence
        unknowns, incidence = each_move(
            dynamics.table, make, both, system.moves_written_out
        )
        memory = (
            system.seen(unknowns, c.memory, stop.t)
            if dynamics.table.pulses
            else c.memory
        )
        return _Carry(
            unknowns, memory, incidence, stop.t, stop.remainder, c.faults, c.step
        )

    def to_stop(c: _Carry, stop: Stop) -> Any:
        if saved_at is None:
            c = reach(stop, c)
        else:
            c = lax.cond(stop.inside, reach, lambda _, same: same, stop, c)
        pending = jax.tree.map(lambda x: jnp.where(stop.saved, 0, x), c.incidence)
        return c._replace(incidence=pending), c.incidence

    def snapshot(c: _Carry) -> Snapshot:
        return system.snapshot(c.unknowns, c.memory, recorder)

    stops, saved_at = _plan(dynamics, times)
    unknowns, at_start = system.start(setting.start)
    memory = system.seen(unknowns, system.first_memory(setting.start), ts[0])
    latest = [jnp.array(_NEVER)] * len(stops.latest)
    first = check(Stretch(system.remembering(memory), latest, ts[0]), ts[0], unknowns)
    faults = merge(at_start, first, faults, chatter(jnp.zeros((), int), ts[0]))
    sampled = setting.method.stochastic and setting.method.whole_people
    none = recorder.no_incidence(int if sampled else float)
    carry = _Carry(
        unknowns, memory, none, ts[0], times.remainder_at(ts[0]), faults, step
    )
    end, *saved = recorder.scan(to_stop, snapshot, carry, stops)
    if saved_at is not None:
        saved[0] = jax.tree.map(lambda x: x[jnp.pad(saved_at + 1, (1, 0))], saved[0])
        saved[1] = jax.tree.map(lambda x: x[saved_at], saved[1])
    parts: Any = system.final(end.unknowns) | {"memory": end.memory}
    return recorder.trajectory(saved, ts[-1], setting.clock(), **parts), end.faults


def _plan(dynamics: Dynamics, times: Times) -> tuple[Stop, Any]:
    """All the stops in order, stacked, and which are saved (None if all are).

    Stops at the same time stay distinct, with a stretch of length zero between them, so
    that each time gets its own gradient. A saved time comes before a jump or a move.
    """
    ts, jumps = times.ts, [s.jumps() for s in dynamics.schedules]
    moves = [p.at.ravel() for p in dynamics.table.pulses]
    t = jnp.concat([ts[1:], *(x.ravel() for x in jumps), *moves])
    counts = [len(ts) - 1, *(x.shape[1] for x in jumps for _ in range(len(x)))]
    rows, counts = len(counts) - 1, counts + [1] * sum(map(len, moves))
    owner, saved_at = jnp.asarray(np.repeat(np.arange(len(counts)), counts)), None
    latest = jnp.full((len(t), rows), _NEVER)
    if len(t) >= len(ts):
        order = jnp.argsort(t, stable=True)
        t, owner, saved_at = t[order], owner[order], jnp.argsort(order)[: len(ts) - 1]
        fixed = lax.stop_gradient(t)[:, None]
        before = fixed - jnp.maximum(abs(fixed) * epsilon(), 1e-30)
        own = (owner[:, None] == jnp.arange(1, rows + 1)) & jnp.isfinite(fixed)
        latest = lax.cummin(jnp.where(own, before, _NEVER), reverse=True)
    each = jnp.split(latest, np.cumsum([*map(len, jumps)], dtype=int), 1)[:-1]
    inside = (owner == 0) | ((t >= ts[0]) & (t < ts[-1]))
    stops = Stop(t, times.remainder_at(t), inside, owner == 0, owner - 1 - rows, each)
    return stops, saved_at
