"""Kinetic Monte Carlo for individuals: a scalar loop, with one cost for any size.

XLA copies a buffer that is read after it was written. So each turn first makes the
writes that the turn before it chose, and only then reads.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, any_failed, merge
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.random import uniform
from jaxepi._numerics.scalar import entry, fast_while, read, write
from jaxepi.methods.gillespie.attempts import Attempts, Odds
from jaxepi.methods.gillespie.channels import Rates, families_of
from jaxepi.methods.gillespie.engine import AbstractEngine, Progress
from jaxepi.methods.gillespie.placing import scatter
from jaxepi.methods.gillespie.pools import Edits, Lists
from jaxepi.methods.gillespie.timer import EventStream, Timer, exponential
from jaxepi.methods.gillespie.timetable import Timetable
from jaxepi.methods.shared.people import count_in, each_state
from jaxepi.methods.shared.recorder import Incidence, Recorder
from jaxepi.methods.shared.start import Amounts, in_order
from jaxepi.populations.buckets import Buckets

_BATCH = 256


class _People(NamedTuple):
    codes: Array  # In a row.
    lists: Lists
    totals: Array


class _Waiting(NamedTuple):
    """What an event leaves for later turns."""

    codes: tuple[tuple[Array, Array], ...]  # (site, code)
    edits: Edits
    flow: tuple[Array, Array]  # (pair, site)
    buckets: tuple[Array, Array, Array]  # (first, number, list) still to be listed.


class _Loop(NamedTuple):
    timer: Timer
    people: _People
    incidence: Incidence
    faults: Faults
    waiting: _Waiting
    going: Array


class Listed(AbstractEngine):
    """Draws a listed person, a channel and a neighbour, and sees if anything happens."""

    def __init__(
        self,
        timetable: Timetable,
        recorder: Recorder,
        events: EventStream,
        buckets: Buckets,
    ):
        super().__init__(timetable, recorder, events)
        families = families_of(self.dynamics, buckets.slots)
        self.attempts = Attempts(families, buckets, self.layout)
        self.buckets, self.pools = buckets, self.attempts.pools

    def place(self, amounts: Amounts) -> tuple[Array, Faults]:
        arrays, totals = in_order(amounts, self.layout, len(self.dynamics.mixing.shape))
        if self.layout.states[0] in arrays:
            return super().place(amounts)
        return scatter(super().place(arrays)[0], totals, self.layout, self.events)

    def pack(self, people: Array, before: Any = None) -> _People:
        codes = materialise(people.ravel())
        totals = each_state(self.layout, partial(count_in, codes))
        earlier = before and before.lists
        lists: Any = self.pools.none and self.pools.rebuilt(earlier, codes, totals)
        return _People(codes, lists, totals)

    def unpack(self, people: _People) -> Array:
        return people.codes.reshape(self.dynamics.mixing.shape)

    def totals(self, people: _People) -> Array:
        return people.totals

    def advance(
        self, progress: Progress, stretch: Sequence[Array], stop: Array
    ) -> Progress:
        if not self.pools.none:
            return progress
        pools, attempts, drifts = self.pools, self.attempts, self.timetable.drifts
        fixed = self._rates(stretch)
        tops = attempts.tops(fixed)
        # Users' functions may hold operations that one kernel cannot.
        loop = lax.while_loop if drifts else partial(fast_while, computed=self.buckets)

        def due(c: _Loop) -> Array:
            return pools.due(*c.people[1:])

        def batch(c: _Loop) -> _Loop:
            first, draws = c.timer.low, self._draws(c.timer)

            def own(timer: Timer) -> list[Array]:
                return [read(x, (timer.low - first).astype(jnp.int32)) for x in draws]

            def turn(c: _Loop) -> _Loop:
                c = self._written(c)
                if drifts:
                    now = self._rates(self.timetable.ceilings(stretch, c.people.totals))
                    odds = attempts.odds(*c.people[1:], attempts.tops(now))
                else:
                    odds = attempts.odds(*c.people[1:], tops)
                    c = c._replace(timer=self._skipped(c, odds, fixed, own, first))
                return self._turn(c, odds, own(c.timer), fixed, stretch, stop)

            return lax.while_loop(
                lambda c: c.going & ~due(c) & (c.timer.low - first < _BATCH), turn, c
            )

        def events(c: _Loop) -> _Loop:
            return loop(lambda c: c.going & ~due(c), batch, c)

        def relisted(c: _Loop) -> _Loop:
            codes, lists, totals = (c := self._written(c)).people
            people = _People(codes, pools.rebuilt(lists, codes, totals), totals)
            return c._replace(people=people, waiting=self._nothing(codes))

        c = _Loop(
            *progress,
            self._nothing(progress.people.codes),
            ~any_failed(progress.faults),
        )
        if pools.roomy:
            c = events(c)
        else:  # The inner loop has one turn at most: a branch would copy the buffers.
            c = lax.while_loop(
                lambda c: c.going, lambda c: events(lax.while_loop(due, relisted, c)), c
            )
        return Progress(*self._written(c)[:4])

    def _draws(self, timer: Timer) -> list[Array]:
        """The random numbers of the coming events, which are cheaper many at a time."""
        low = timer.low + jnp.arange(_BATCH, dtype=jnp.uint32)
        high = timer.high + (low < timer.low)
        wait, *words = self.events.words("event", low, high)
        thin = uniform(self.events.words("thin", low, high)[0])
        return [exponential(wait), *words, thin]

    def _rates(self, values: Sequence[Array]) -> Rates:
        dynamics, stacks = self.dynamics, self.dynamics.table.stacks
        amounts = [s.amounts(x) for s, x in zip(stacks, values, strict=False)]
        weights = getattr(dynamics.mixing.at(dynamics.own(values)), "weights", None)
        return Rates(amounts, weights if weights is not None and weights.size else None)

    def _nothing(self, codes: Array) -> _Waiting:
        zero = jnp.zeros((), jnp.int32)
        same = ((zero, zero + codes[0]),) * 2
        no_flow = (zero + len(self.layout.pairs), zero)
        return _Waiting(same, self.pools.no_edits(2), no_flow, (zero, zero, zero))

    def _written(self, c: _Loop) -> _Loop:
        codes, lists, totals = c.people
        flows, sites = c.incidence
        at = c.waiting.flow
        for site, code in c.waiting.codes:
            codes = write(codes, site, code.astype(codes.dtype))
        if sites is not None and len(sites):
            rows = sites.reshape(len(sites), -1)
            one = lax.dynamic_slice(rows, at, (1, 1)) + (at[0] < len(sites))
            sites = lax.dynamic_update_slice(rows, one, at).reshape(sites.shape)
        people = _People(codes, self.pools.applied(lists, c.waiting.edits), totals)
        return c._replace(people=people, incidence=Incidence(flows, sites))

    def _skipped(
        self,
        c: _Loop,
        odds: Odds,
        rates: Rates,
        draws: Callable[[Timer], list[Array]],
        first: Array,
    ) -> Timer:
        """Past the attempts that change nothing.

        This loop only reads, so a processor can run ahead of its misses in the cache.
        """
        budget = jnp.where(self._busy(c), 0, c.timer.budget(odds.total))

        def idle(timer: Timer) -> Array:
            args = *c.people[:2], odds, draws(timer), rates, True
            _, drawn, _, valid, effect = self.attempts.outcome(*args)
            stale = self.pools.flagged and (drawn.pool != self.pools.none) & ~valid
            room = (timer.hazard < budget) & (timer.low - first < _BATCH - 1)
            return ~(effect.happens | stale) & room

        return lax.while_loop(idle, lambda timer: timer.skip(draws(timer)[0]), c.timer)

    def _busy(self, c: _Loop) -> Array:
        return c.waiting.buckets[1] > 0 if self.pools.flagged else jnp.array(False)

    def _turn(
        self,
        c: _Loop,
        odds: Odds,
        draws: Sequence[Array],
        rates: Rates,
        stretch: Sequence[Array],
        stop: Array,
    ) -> _Loop:
        """One attempt; or one more bucket listed, while the last event has some left."""
        pools, faults, busy = self.pools, c.faults, self._busy(c)
        codes, lists, totals = c.people
        timer, fires = c.timer.wait(odds.total, draws[0])
        timer = jax.tree.map(partial(jnp.where, busy), c.timer, timer)
        if self.timetable.drifts:
            values = self.timetable.values(stretch, stop - timer.left, totals)
            rates = self._rates(values)
            faults = merge(faults, self.timetable.function_faults(values))
        outcome = self.attempts.outcome(codes, lists, odds, draws, rates, fires & ~busy)
        pool, drawn, a, valid, effect = outcome
        ends = np.pad(self.layout.ends, ((0, 0), (0, 1)), constant_values=len(totals))
        source, target = (entry(x, effect.pair) for x in ends)
        states, (flows, sites) = jnp.arange(len(totals)), c.incidence
        totals = totals - (states == source) + (states == target)
        incidence = Incidence(flows + (jnp.arange(len(flows)) == effect.pair), sites)

        # Whoever enters a state is listed: the neighbour first, if both do.
        own = pools.of_code(effect.code)
        other_enters = effect.other_code != a.other_code
        lists, dropped = pools.drop(lists, drawn, own != pool)
        enters = valid & (own != pool)
        pool = pools.only_if(enters, own)
        pool = jnp.where(other_enters, pools.of_code(effect.other_code), pool)
        fresh = (*pools.span(jnp.where(other_enters, a.other, a.site), pool), pool)
        bucket, number, pool = map(partial(jnp.where, busy), c.waiting.buckets, fresh)
        lists, edits = pools.add(lists, pool, bucket, dropped)
        later = (bucket + 1, number - 1, pool)
        if self.buckets.one_a_site:
            later = (a.site, (other_enters & enters).astype(jnp.int32), own)
        # With no neighbour, `other` may be the site itself, whose write must win.
        writes = (a.other, effect.other_code), (a.site, effect.code)
        waiting = _Waiting(writes, edits, (effect.pair, effect.site), later)
        going = (fires | busy) & ~any_failed(faults)
        people = _People(codes, lists, totals)
        return _Loop(timer, people, incidence, faults, waiting, going)
