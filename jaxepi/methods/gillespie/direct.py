"""The direct method: every rate is worked out anew for each event."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import block_width, each_trial, in_blocks, widen, width
from jaxepi._numerics.faults import Faults, any_failed, merge, require
from jaxepi._numerics.fusion import interleaved, materialise, on_cpu
from jaxepi._numerics.loops import fast_while
from jaxepi._numerics.random import exponential, uniform
from jaxepi._numerics.rows import rows_at, total, with_axes
from jaxepi._numerics.scalar import read
from jaxepi._numerics.settings import in_kernel
from jaxepi.methods.gillespie.engine import AbstractEngine, Progress
from jaxepi.methods.gillespie.timer import EventStream, Timer, pick, running_sum, widths
from jaxepi.methods.gillespie.timetable import Timetable
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.infectors import Infectors
from jaxepi.methods.shared.people import as_counts, code_type
from jaxepi.methods.shared.recorder import Incidence
from jaxepi.methods.shared.routing import along_routes
from jaxepi.models.stacks import Stack
from jaxepi.models.table import Table
from jaxepi.populations.structure import AbstractMixing

# Events whose random numbers are drawn at once. A thread keeps them in its registers.
_BATCH, _BATCH_IN_KERNEL = 32, 8
# Off a CPU, so many events in a row are written out, if there are this few counts.
_WRITTEN_OUT, _FEW_COUNTS = 8, 12
_SITES_OFF_CPU = 2**18  # Over all the trials that XLA runs side by side.


def lanes(mixing: AbstractMixing) -> int:
    """How many trials run side by side. All wait for the slowest at each stop."""
    sites = math.prod(mixing.shape)
    if not on_cpu():
        return max(_SITES_OFF_CPU // sites, block_width(8))
    return max(512 // sites, 8) if mixing.shape else 64


class _Turn(NamedTuple):
    """Within a batch. A trial whose `number` falls behind the turns has stopped."""

    number: Array  # Of its next event.
    time: Array  # Since the batch began.
    ceiling: Array
    counts: Array
    incidence: Incidence
    faults: Faults
    record: Any


class Direct(AbstractEngine):
    """For groups, whose trials run side by side; and for individuals that have no lists."""

    def __init__(self, *parts: Any, cap: Array | None):
        super().__init__(*parts)
        self.cap = cap

    def pack(self, people: Array, before: Any = None) -> Array:
        return as_counts(people, self.layout, int)

    def unpack(self, people: Array) -> Array:
        coded = self.dynamics.mixing.individuals
        return people.argmax(0).astype(code_type(self.layout)) if coded else people

    def totals(self, people: Array) -> Array:
        return self.recorder.totals(people)

    def advance(
        self, progress: Progress, stretch: Sequence[Array], stop: Array
    ) -> Progress:
        # Left to `vmap`, the trials would come before the rows, and not vectorise.
        own = self.dynamics.table, self.events, progress, stretch, stop, self.cap
        mixing = self.dynamics.mixing
        return in_blocks(self._events, mixing, own, lanes(mixing))

    def _events(self, mixing: AbstractMixing, block: Any) -> Progress:
        table, events, progress, stretch, stop, cap = block
        timetable = Timetable(Dynamics(table, mixing, True))
        batch = partial(self._batch, timetable, events, stretch, stop, cap)
        progress = widen(progress, width(block))
        start = progress, ~any_failed(progress.faults)
        return fast_while(lambda c: c[1].any(), lambda c: batch(*c), start)[0]

    def _batch(
        self,
        timetable: Timetable,
        events: EventStream,
        stretch: Sequence[Array],
        stop: Array,
        cap: Array | None,
        progress: Progress,
        going: Array,
    ) -> tuple[Progress, Array]:
        """Events until the batch or the time is used up; and whether time is left."""
        dynamics, timer = timetable.dynamics, progress.timer
        size = _BATCH_IN_KERNEL if in_kernel.value else _BATCH
        first, hazards, choices = _draws(events, timer, size)

        def event(i: Array, c: _Turn) -> _Turn:
            totals = self.totals(c.counts)
            live = timetable.steady(going & (c.number == i), totals)
            values = timetable.ceilings(stretch, totals)
            rates = dynamics.rates(values, c.counts)
            ceiling = total(lax.collapse(rates, 0, -1))
            time = c.time + timer.time(ceiling, read(hazards, i))
            fires = live & timer.reaches(ceiling, time) & ~any_failed(c.faults)
            fires = materialise(fires.astype(jnp.int32))
            time, faults = jnp.where(fires, time, c.time), c.faults
            if timetable.drifts:
                values = timetable.values(stretch, stop - (timer.left - time), totals)
                faults = merge(faults, timetable.function_faults(values))
                rates = dynamics.rates(values, c.counts)
            picked = pick(read(choices, i), materialise(widths(rates, ceiling)))
            moved = materialise(jnp.where(picked, fires, 0).astype(int))
            arrived = moved
            low, record = timer.low + (i - first).astype(jnp.uint32), c.record
            if self.register:
                now = jnp.minimum(stop - (timer.left - time), stop)
                words = partial(_event_words, events, low)
                record = self._blamed(c, dynamics, values, moved, now, words)
            if dynamics.table.routed:
                u = uniform(
                    events.words("route", low, timer.high + (low < timer.low))[0]
                )
                arrived = _arrived(
                    dynamics.table, dynamics.link_weights(values), moved, u
                )
            incidence = self.recorder.add(
                c.incidence, dynamics.table.flows(moved, arrived)
            )
            counts = dynamics.table.after(c.counts, moved, arrived)
            return _Turn(
                c.number + fires, time, ceiling, counts, incidence, faults, record
            )

        none = jnp.zeros(going.shape)
        c = _each_turn(event, _Turn(first, none, none, *progress[1:]), size)
        totals = self.totals(c.counts)
        stops = timetable.steady(c.number < size, totals)
        if cap is not None:
            c = c._replace(faults=merge(c.faults, each_trial(cap_faults, totals, cap)))
        hazard = jnp.take_along_axis(hazards, c.number[None], 0, "clip")[0]
        later = timer.after(c.ceiling, c.number - first, c.time, hazard, stops)
        timer = jax.tree.map(partial(jnp.where, going), later, timer)
        return Progress(timer, *c[3:]), timetable.steady(going & ~stops, totals)

    def _blamed(
        self,
        c: _Turn,
        dynamics: Dynamics,
        values: Any,
        moved: Array,
        t: Array,
        words: Any,
    ) -> Any:
        """The record, with any case that this event made."""
        register: Any = self.register
        taken = total(moved * with_axes(dynamics.table.columns[2] + 1, moved.ndim)) - 1
        blame = Infectors(
            register, dynamics, values, self.unpack(c.counts), taken, words
        )
        return register.added(c.record, register.is_case(taken), t, blame)


def _each_turn(
    event: Callable[[Array, _Turn], _Turn], first: _Turn, size: int
) -> _Turn:
    """Take the turns of a batch. Those after a trial has stopped leave it as it is."""
    few = math.prod(first.counts.shape[:-1]) <= _FEW_COUNTS
    if not on_cpu() and (few or not in_kernel.value):
        # In XLA a loop of known length does not wait for the host. In a kernel, an event
        # that is written out overlaps with the random numbers of the next.
        turns, unroll = jnp.arange(size, dtype=jnp.int32), _WRITTEN_OUT if few else 1
        last, _ = lax.scan(
            lambda c, i: (event(i, c), None), first, turns, unroll=unroll
        )
        return last
    return lax.while_loop(
        lambda x: (x[0] < size) & (x[1].number.max() >= x[0]),
        lambda x: (x[0] + 1, event(*x)),
        (jnp.int32(0), first),
    )[1]


def _event_words(
    events: EventStream, event: Array, sites: Array, label: Any, number: Any
) -> list[Array]:
    return events.words(label, jnp.broadcast_to(event, sites.shape), number)


def cap_faults(totals: Array, cap: Array) -> Faults:
    """A birth process that explodes would take hours to pass the largest integer."""
    message = (
        "The population reaches <value>, above the cap of Gillespie. See that deaths keep "
        "up with births, or end the run sooner. Or pass a higher Gillespie(cap=...), up to "
        f"what {jnp.result_type(int)} can count; or use Chain or ODE, which are faster."
    )
    everyone = totals.sum(dtype=float)
    return require(everyone <= cap, everyone, message)


def _arrived(table: Table, weights: Sequence[Array], moved: Array, u: Array) -> Array:
    """Where the one who moves arrives, by the uniform draw `u` of each trial."""

    def carry(i: int, stack: Stack, x: Array) -> Array:
        route: Any = stack.route
        if route.links.degrees.max() <= 1:
            return route.sent(x, 1)
        x = jnp.moveaxis(x, 1 + route.axis, 0)
        leaves = x.reshape(len(x), -1, len(u)).sum(1)
        edges = running_sum(weights[i] * rows_at(leaves, route.links.starts))
        link = jnp.minimum((edges <= u * edges[-1]).sum(0), edges.argmax(0))
        site = with_axes(jnp.arange(len(x)), x.ndim)
        x = jnp.where(site == jnp.asarray(route.links.ends)[link], x.sum(0), 0)
        return jnp.moveaxis(x, 0, 1 + route.axis)

    return along_routes(table, moved, carry)


def _draws(events: EventStream, timer: Timer, size: int) -> tuple[Array, Array, Array]:
    """Each trial's first turn; and for each turn the hazard until its event, and a word.

    A counter serves two events, so a trial may begin with the second.
    """
    first = (timer.low % 2).astype(jnp.int32)
    pairs = np.arange(0, size + 2, 2, dtype=np.uint32)[:, None]
    low = timer.low - timer.low % 2 + pairs
    words = interleaved(events.words("event", low, timer.high + (low < pairs)))
    words = words.reshape(*low.shape, 2, 2).transpose(3, 0, 2, 1)
    waits, choices = (materialise(x).reshape(size + 2, -1) for x in words)
    turns = np.arange(size + 2)[:, None]
    hazards = jnp.where(turns == first, timer.hazard, exponential(waits))
    return first, materialise(hazards), choices
