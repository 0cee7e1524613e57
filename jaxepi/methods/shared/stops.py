"""Continuous time from stop to stop: saved times, jumps in rates, and moves."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.autodiff import repeat
from jaxepi._numerics.faults import Faults, any_failed, merge, require
from jaxepi._numerics.guards import epsilon, with_value
from jaxepi._numerics.stacked import Schedules
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Result, Setting
from jaxepi.methods.shared.people import OneMove, each_move
from jaxepi.methods.shared.recorder import Incidence
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns
from jaxepi.methods.shared.times import Times

_MOST_PIECES = 16**4  # Of a repeating schedule, between two stops.
_TOO_MANY_JUMPS = (
    f"Rates or contacts jump over {_MOST_PIECES:,} times before t = <value>, which is too "
    "many for a reverse gradient. Save more often."
)


class Stop(NamedTuple):
    """A stop, and the stretch of time that leads to it."""

    t: Float[Array, ""]
    remainder: Float[Array, ""]  # As in `Times`.
    inside: Bool[Array, ""]  # Whether it is part of this run.
    saved: Bool[Array, ""]
    move: Int[Array, ""]  # The number of the move that is made here, or negative.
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


# (stretch, unknowns, incidence, start, length) -> those two at its end, and any faults.
Advance = Callable[[Stretch, Unknowns, Incidence, Array, Array], Any]


def follow(
    system: AbstractSystem,
    setting: Setting,
    advance: Advance,
    faults: Faults,
    reversible: bool,
) -> Result:
    """`faults` has each check that `advance` makes. Flows start from zero at each saved
    time, so that a small one keeps its digits."""
    times, dynamics, ts = setting.times, system.dynamics, setting.times.ts
    recorder = setting.recorder()
    repeating = [s for s in dynamics.schedules if s.repeats]

    def check(stretch: Stretch, t: Array, unknowns: Unknowns) -> Faults:
        return system.faults(stretch.values(t, unknowns))

    def piece(until: Array, stop: Stop, carry: Any) -> Any:
        """On to `until`, or to the next repeated jump if that comes first."""
        unknowns, incidence, (t, remainder), faults, _ = carry
        jumps = (s.next_jump(t) for s in repeating)
        jump = functools.reduce(jnp.minimum, jumps, jnp.inf)
        end = jnp.where(jump < until, jump, until)
        last = jnp.where(end == stop.t, stop.remainder, 0)
        length = (end - t) + jnp.where(end > t, last - remainder, 0)
        stretch = Stretch(system, stop.latest, (t + end) / 2)
        unknowns, incidence, more = advance(stretch, unknowns, incidence, t, length)
        faults = merge(faults, check(stretch, end, unknowns), more)
        going = (jump < until) & ~any_failed(faults)
        return unknowns, incidence, (end, last), faults, going

    def reach(
        stop: Stop, unknowns: Unknowns, incidence: Incidence, t: Any, faults: Faults
    ) -> Any:
        until = jnp.where(any_failed(faults), t[0], stop.t)  # Fail once, and quickly.
        turn = functools.partial(piece, until, stop)
        carry = (unknowns, incidence, t, faults, jnp.array(True))
        if not repeating:
            carry = turn(carry)
        elif reversible:
            carry = repeat(lambda c: c[-1], turn, carry, _MOST_PIECES)
        else:
            carry = lax.while_loop(lambda c: c[-1], turn, carry)

        def make(both: Any, move: OneMove) -> Any:
            unknowns, moved = system.move(both[0], move, stop.move == move.number)
            return unknowns, recorder.add_one(both[1], move.pair, moved)

        both = each_move(dynamics.table, make, carry[:2], system.moves_written_out)
        faults = merge(carry[3], require(~carry[4], stop.t, _TOO_MANY_JUMPS))
        return *both, (stop.t, stop.remainder), faults

    def to_stop(carry: Any, stop: Stop) -> Any:
        if saved_at is None:
            carry = reach(stop, *carry)
        else:
            carry = lax.cond(stop.inside, reach, lambda _, *same: same, stop, *carry)
        pending = jax.tree.map(lambda x: jnp.where(stop.saved, 0, x), carry[1])
        return (carry[0], pending, *carry[2:]), carry[1]

    stops, saved_at = _plan(dynamics, times)
    unknowns, at_start = system.start(setting.start)
    first = Stretch(system, [jnp.array(jnp.inf)] * len(stops.latest), ts[0])
    enough = require(jnp.array(True), ts[0], _TOO_MANY_JUMPS)
    faults = merge(at_start, check(first, ts[0], unknowns), faults, enough)
    sampled = setting.method.stochastic and setting.method.whole_people
    none = recorder.no_incidence(int if sampled else float)
    carry = (unknowns, none, (ts[0], times.remainder_at(ts[0])), faults)
    snapshot = functools.partial(system.snapshot, recorder=recorder)
    end, *saved = recorder.scan(to_stop, lambda c: snapshot(c[0]), carry, stops)
    if saved_at is not None:
        saved[0] = jax.tree.map(lambda x: x[jnp.pad(saved_at + 1, (1, 0))], saved[0])
        saved[1] = jax.tree.map(lambda x: x[saved_at], saved[1])
    parts = system.final(end[0])
    return recorder.trajectory(saved, ts[-1], setting.clock(), **parts), end[3]


def _plan(dynamics: Dynamics, times: Times) -> tuple[Stop, Any]:
    """All the stops in order, stacked, and which are saved (None if all are).

    Stops at the same time stay distinct, with a stretch of length zero between them, so
    that each time gets its own gradient. A saved time comes before a jump or a move.
    """
    ts, jumps = times.ts, [s.jumps() for s in dynamics.schedules]
    moves = [p.at for p in dynamics.table.pulses]
    t = jnp.concat([ts[1:], *(x.ravel() for x in jumps), *moves])
    counts = [len(ts) - 1, *(x.shape[1] for x in jumps for _ in range(len(x)))]
    rows, counts = len(counts) - 1, counts + [1] * sum(map(len, moves))
    owner, saved_at = jnp.asarray(np.repeat(np.arange(len(counts)), counts)), None
    latest = jnp.full((len(t), rows), jnp.inf)
    if len(t) >= len(ts):
        order = jnp.argsort(t, stable=True)
        t, owner, saved_at = t[order], owner[order], jnp.argsort(order)[: len(ts) - 1]
        fixed = lax.stop_gradient(t)[:, None]
        before = fixed - jnp.maximum(abs(fixed) * epsilon(), 1e-30)
        own = (owner[:, None] == jnp.arange(1, rows + 1)) & jnp.isfinite(fixed)
        latest = lax.cummin(jnp.where(own, before, jnp.inf), reverse=True)
    each = jnp.split(latest, np.cumsum([*map(len, jumps)], dtype=int), 1)[:-1]
    inside = (owner == 0) | ((t >= ts[0]) & (t < ts[-1]))
    stops = Stop(t, times.remainder_at(t), inside, owner == 0, owner - 1 - rows, each)
    return stops, saved_at
