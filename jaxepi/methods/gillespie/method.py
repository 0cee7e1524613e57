"""The `Gillespie` method: from stop to stop, with an engine for the events between."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.autodiff import refuse_gradient
from jaxepi._numerics.batching import as_block, each_trial, first_trial, in_blocks
from jaxepi._numerics.faults import any_failed, merge
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.loops import fast_scan, is_taken_apart
from jaxepi._numerics.placement import Places, placed
from jaxepi._numerics.random import seed_from
from jaxepi._numerics.text import warn
from jaxepi.methods.gillespie.direct import Direct, cap_faults, lanes
from jaxepi.methods.gillespie.engine import AbstractEngine, Progress
from jaxepi.methods.gillespie.listed import Listed
from jaxepi.methods.gillespie.timer import EventStream, Timer
from jaxepi.methods.gillespie.timetable import Timetable
from jaxepi.methods.shared.checks import read_cap, threshold_faults
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import AbstractMethod, Result, Setting
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.people import OneMove, each_move
from jaxepi.methods.shared.placement import for_events
from jaxepi.methods.shared.recorder import Recorder, Snapshot, overflow_faults
from jaxepi.methods.shared.register import Register
from jaxepi.methods.shared.sampled import make_one_move
from jaxepi.methods.shared.start import first_memory, largest_count
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.models.memory import Memory
from jaxepi.models.model import noises_of
from jaxepi.populations.structure import AbstractMixing

_SITES_AT_ONCE = 2**26  # On an accelerator, over all trials. Each has lists of its own.
_LEAST_CAP = 1e6
_NO_GRADIENT = (
    "Gillespie draws whole people, so its plain gradient is zero and tells nothing. "
    "Differentiate Recurrence or ODE, or apply jax.lax.stop_gradient to its inputs."
)

_SLOW_JAX = (
    "From JAX 0.12.2, Gillespie on a large graph or lattice can take over ten times as "
    "long. Its results are the same. Set the environment variable PJRT_NPROC=1 before "
    "JAX starts, and do not call use_all_cores(); or install jax==0.12.1."
)


class Gillespie(AbstractMethod):
    """The stochastic simulation algorithm: an exact sample in continuous time.

    If the rates of all possible events add up to a, the next comes after an exponential
    time of mean 1 / a, and is chosen in proportion to its rate.

    Rates that change in time are exact too. A function of time must declare how high it
    goes: see `Bounded`. On a graph or lattice, the cost of an event does not depend on
    the number of sites, unless the model has a `Threshold`.

    Args:
        cap: the most people, with all in reservoirs, that births may lead to. More is an
            error, so that a process that explodes ends soon. By default it is ten times
            the number at the start, or a million if that is more.

    Examples:
        >>> setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 1}, [0, 30, 60]
        >>> runs = je.simulate(*setting, je.Gillespie(), key=jax.random.key(0), trials=1000)
        >>> print(f"{(runs['I'][:, -1] == 0).mean():.1f}")  # About 1 / R0 die out.
        0.4

    References:
        Gillespie, "Exact stochastic simulation of coupled chemical reactions".
    """

    cap: int | None = eqx.field(
        static=True, default=None, converter=read_cap, kw_only=True
    )
    stochastic: ClassVar[bool] = True
    whole_people: ClassVar[bool] = True
    _skips_spares = _keeps_cases = True

    def _prepared(self, setting: Setting) -> "Gillespie":
        if setting.mixing.sites.grid is not None:
            raise ValueError(
                "Walkers move in steps, and Gillespie has none. Use Chain."
            )
        if (sites := math.prod(setting.mixing.shape)) >= 2**31:
            raise ValueError(
                f"The population has {sites:,} sites. Use fewer than 2**31."
            )
        for name in (name for name, x in noises_of(setting.model) if x.dt is None):
            raise ValueError(
                f"The model's {name} changes at every instant, so Gillespie cannot be "
                "exact. Give it dt=, the time for which it holds each value; or use Chain."
            )
        return self

    def _side_by_side(self, mixing: AbstractMixing) -> int:
        if not mixing.individuals:
            return lanes(mixing)
        sites = math.prod(mixing.shape)
        # On a CPU they run in turn, as `vmap` would make each read a gather.
        return 1 if on_cpu() else min(max(_SITES_AT_ONCE // sites, 1), 2**14)

    def _places(self, setting: Setting) -> Places:
        return for_events(setting)

    def _solve(self, setting: Setting) -> Result:
        seed = seed_from(setting.key)
        setting = refuse_gradient(setting.replace(key=None), _NO_GRADIENT)
        return placed(self._sample, (setting, seed), setting.places)

    def _sample(self, args: tuple[Setting, Array]) -> Result:
        setting, seed = args
        table, mixing = setting.dynamics().table, setting.mixing
        counts_neighbours = any(stack.rules[0].threshold for stack in table.stacks)
        if counts_neighbours and mixing.exchange(table.layout.states):
            raise ValueError(
                "Gillespie cannot join Threshold with migration. Use an Infection, or ODE."
            )
        buckets = None if counts_neighbours else mixing.buckets()
        if buckets and is_taken_apart(buckets.nbytes):
            warn(_SLOW_JAX)
        shared = mixing, buckets, setting.times
        own = table, setting.start, setting.clock(), seed
        trial = functools.partial(
            _trial, setting.recorder(), setting.register(), self.cap
        )

        def trials(shared: Any, block: Any) -> Result:
            return each_trial(functools.partial(trial, shared), block)

        return in_blocks(trials, shared, own, setting.side_by_side, setting.needed)


class _Place(NamedTuple):
    """Where a trial stands in time."""

    t: Array
    memory: Memory | None
    fresh: Any  # Whether the moves at `t` are still to be made.


def _trial(
    recorder: Recorder, register: Register | None, cap: Any, shared: Any, own: Any
) -> Result:
    (mixing, buckets, times), (table, start, clock, seed) = shared, own
    timetable, ts = Timetable(Dynamics(table, mixing)), times.ts
    noise = NoisePath(table.noises, seed, None, clock.origin)
    parts = timetable, recorder, EventStream(seed, clock.tick), register
    engine: Any = (
        Direct(*parts, cap=None) if buckets is None else Listed(*parts, buckets=buckets)
    )
    going_on = isinstance(start, State)
    people, faults = (
        (parts_of(start).people, merge()) if going_on else engine.place(start)
    )
    record = register and first_trial(register.opened(as_block(people), ts[0]))
    people, none = engine.pack(people), recorder.no_incidence(int)
    if table.layout.has_arrivals:
        everyone = engine.totals(people).sum(dtype=float)
        cap = jnp.maximum(10 * everyone, _LEAST_CAP) if cap is None else float(cap)
        engine = Direct(*parts, cap=(cap := jnp.minimum(cap, largest_count(True))))
        faults = merge(faults, cap_faults(engine.totals(people), cap))

    def seen(memory: Memory | None, people: Any, t: Array) -> Memory | None:
        return table.seen(memory, engine.totals(people), t) if memory else None

    def look_ahead(now: AbstractEngine, t: Array, stop: Array, people: Any) -> Any:
        timetable, totals = now.timetable, engine.totals(people)
        stretch = timetable.stretch(t, stop, totals)
        values = timetable.values(stretch, t, totals)
        faults = timetable.dynamics.faults(values), timetable.function_faults(values)
        return stretch, merge(*faults, timetable.ceiling_faults(stretch))

    def timed(progress: Progress, t: Array, stop: Array) -> Progress:
        length = (stop - t) + (times.remainder_at(stop) - times.remainder_at(t))
        return progress._replace(timer=progress.timer.set(length))

    def to_next_stop(until: Array, carry: tuple[Progress, _Place]) -> Any:
        progress, (t, memory, _) = carry
        progress = each_move(
            table, functools.partial(_move, engine, carry[1]), progress
        )
        memory = noise.opened(seen(memory, progress.people, t), t)
        now = engine.remembering(memory)
        stop = now.timetable.next_stop(
            t, functools.reduce(jnp.minimum, noise.next_jumps(t), until)
        )
        stretch, faults = look_ahead(now, t, stop, progress.people)
        progress = progress._replace(faults=merge(progress.faults, faults))
        progress = now.advance(timed(progress, t, stop), stretch, stop)
        if memory is None:
            return progress, _Place(stop, None, None)
        whole = now.timetable.steady(jnp.array(True), engine.totals(progress.people))
        stop = jnp.where(whole, stop, jnp.maximum(stop - progress.timer.left, t))
        memory = seen(noise.closed(memory, t, stop), progress.people, stop)
        return progress, _Place(stop, memory, stop > t)

    def interval(carry: tuple[Progress, _Place], until: Array) -> Any:
        progress, place = carry[0]._replace(incidence=none), carry[1]
        if timetable.varies or table.pulses:
            progress, place = lax.while_loop(
                lambda c: (c[1].t < until) & ~any_failed(c[0].faults),
                functools.partial(to_next_stop, until),
                (progress, place),
            )
        else:
            progress = engine.advance(timed(progress, place.t, until), steady, until)
        faults = merge(progress.faults, overflow_faults(progress.incidence))
        carry = progress._replace(faults=faults), place._replace(t=until)
        return carry, progress.incidence

    def snapshot(carry: tuple[Progress, _Place]) -> Snapshot:
        people, memory = carry[0].people, carry[1].memory
        return recorder.snapshot(
            engine.unpack(people), None, memory, engine.totals(people)
        )

    memory = seen(first_memory(start, table), people, ts[0])
    steady, first = look_ahead(engine.remembering(memory), ts[0], ts[0], people)
    faults = merge(threshold_faults(timetable.dynamics), faults, first)
    faults = jax.tree.map(jnp.asarray, merge(faults, overflow_faults(none)))
    progress = Progress(Timer.start(engine.events), people, none, faults, record)
    # With nothing to do at a stop but save the totals, one function runs the whole trial.
    whole = buckets and not (timetable.varies or table.pulses or recorder.detail)
    scan = functools.partial(fast_scan, computed=buckets) if whole else lax.scan
    carry = progress, _Place(ts[0], memory, memory and jnp.array(True))
    (end, place), *saved = recorder.scan(interval, snapshot, carry, ts[1:], scan)
    # A run that goes on from here draws numbers of its own.
    last = ts[-1], clock.next(), engine.unpack(end.people)
    trajectory = recorder.trajectory(saved, *last, memory=place.memory)
    cases = register and first_trial(register.closed(*as_block((end.record, last[2]))))
    return trajectory._replace(transmissions=cases), end.faults


def _move(
    engine: AbstractEngine, place: _Place, progress: Progress, move: OneMove
) -> Progress:
    def make(progress: Progress) -> Progress:
        before, now = progress.people, move.occasion(due.argmax())
        people, moved = make_one_move(now, True, engine.unpack(before), engine.stream)
        # A move of nobody leaves even the order of the lists as it was.
        people = lax.cond(moved.any(), engine.pack, lambda _, x: x, people, before)
        incidence = engine.recorder.add_move(progress.incidence, move, moved)
        if register := engine.register:
            record, who = as_block((progress.record, moved))
            record = first_trial(register.moved(record, move, who, place.t))
            progress = progress._replace(record=record)
        return progress._replace(people=people, incidence=incidence)

    due = (move.at == place.t) & (True if place.fresh is None else place.fresh)
    return lax.cond(due.any(), make, lambda same: same, progress)
