"""Kinetic Monte Carlo for individuals: a scalar loop, with one cost for any size.

XLA copies a buffer that is read after it was written. So each turn first makes the
writes that the turn before it chose, and only then reads.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, any_failed, merge
from jaxepi._numerics.fusion import stored
from jaxepi._numerics.random import uniform
from jaxepi._numerics.scalar import fast_while, read, write
from jaxepi.methods.gillespie.attempts import Attempts, Odds
from jaxepi.methods.gillespie.channels import (
    Rates,
    channels_of,
)
from jaxepi.methods.gillespie.engine import AbstractEngine, Progress
from jaxepi.methods.gillespie.outlets import GraphOutlets, Outlets
from jaxepi.methods.gillespie.placing import scatter
from jaxepi.methods.gillespie.pools import Edits, Lists, Pools, among, either
from jaxepi.methods.gillespie.timer import Dice, Timer, exponential
from jaxepi.methods.gillespie.timetable import Timetable
from jaxepi.methods.people import Flows, People, count_in
from jaxepi.methods.recorder import Recorder, Traffic
from jaxepi.methods.start import Amounts, in_order

_BATCH = 256


class _Held(NamedTuple):
    codes: Array  # In a row.
    lists: Lists
    totals: dict[str, Array]


class _Waiting(NamedTuple):
    """What an event leaves for later turns."""

    codes: tuple[tuple[Array, Array], ...]  # (site, code)
    edits: Edits
    flow: tuple[Array, Array, Array]  # (pair, site, 0 or 1)
    outlets: tuple[Array, Array, Array]  # (first, number, code) still to be listed.


class _Loop(NamedTuple):
    timer: Timer
    held: _Held
    flows: Flows
    site_flows: Array | None
    waiting: _Waiting
    faults: Faults
    going: Array


class Listed(AbstractEngine):
    """Draws a listed person, a channel and a neighbour, and sees if anything happens."""

    def __init__(
        self, timetable: Timetable, recorder: Recorder, dice: Dice, outlets: Outlets
    ):
        super().__init__(timetable, recorder, dice)
        self.outlets, self.channels = outlets, channels_of(timetable, self.layout)
        active = [
            s for s in self.layout.states if any(c.state == s for c in self.channels)
        ]
        spreading = {c.state for c in self.channels if c.needs}
        stale = any(s in active for c in self.channels for s in c.needs)
        self.pools = Pools(active, spreading, stale, outlets, self.layout)
        self.attempts = Attempts(self.pools, self.channels)

    def place(self, amounts: Amounts) -> tuple[People, Faults]:
        arrays, totals = in_order(amounts, self.layout, len(self.population.shape))
        if self.layout.states[0] in arrays:
            return super().place(amounts)
        codes, faults = super().place(arrays)
        assert not isinstance(codes, dict)
        codes, more = scatter(codes, totals, self.layout, self.dice)
        return codes, merge(faults, more)

    def hold(self, people: People, before: Any = None) -> _Held:
        assert not isinstance(people, dict)
        codes = stored(people.ravel())
        totals = {s: count_in(codes, self.layout, s) for s in self.layout.states}
        lists = self.pools.empty() if before is None else before.lists
        return _Held(codes, self.pools.rebuilt(lists, codes, totals), totals)

    def people(self, held: _Held) -> People:
        return held.codes.reshape(self.population.shape)

    def totals(self, held: _Held) -> dict[str, Array]:
        return held.totals

    def advance(
        self, progress: Progress, stretch: Sequence[Array], stop: Array
    ) -> Progress:
        if not self.channels:
            return progress
        pools, pairs = self.pools, self.layout.pairs
        fixed = self._rates(stretch)
        tops = [c.top(fixed, self.outlets.slots) for c in self.channels]
        live = any(self.timetable.live)
        # Users' functions may hold operations that one kernel cannot.
        loop = lax.while_loop if live else partial(fast_while, computed=self.outlets)

        def due(c: _Loop) -> Array:
            return pools.due(c.held.lists, c.held.totals)

        def batch(c: _Loop) -> _Loop:
            first, draws = c.timer.low, self._draws(c.timer)

            def own(timer: Timer) -> list[Array]:
                return [read(x, (timer.low - first).astype(jnp.int32)) for x in draws]

            def turn(c: _Loop) -> _Loop:
                c = self._written(c)
                if live:
                    now = self._rates(self.timetable.ceilings(stretch, c.held.totals))
                    odds = self.attempts.odds(
                        c.held.lists,
                        c.held.totals,
                        [x.top(now, self.outlets.slots) for x in self.channels],
                    )
                else:
                    odds = self.attempts.odds(c.held.lists, c.held.totals, tops)
                    c = c._replace(timer=self._skipped(c, odds, fixed, own, first))
                return self._turn(c, odds, own(c.timer), fixed, stretch, stop)

            return lax.while_loop(
                lambda c: c.going & ~due(c) & (c.timer.low - first < _BATCH), turn, c
            )

        def events(c: _Loop) -> _Loop:
            return loop(lambda c: c.going & ~due(c), batch, c)

        def relisted(c: _Loop) -> _Loop:
            c = self._written(c)
            codes, lists, totals = c.held
            held = _Held(codes, pools.rebuilt(lists, codes, totals), totals)
            return c._replace(held=held, waiting=self._nothing(codes))

        timer, held, (flows, sites), faults = progress
        sites = jnp.stack([sites[pair].ravel() for pair in pairs]) if sites else None
        c = _Loop(
            timer,
            held,
            flows,
            sites,
            self._nothing(held.codes),
            faults,
            ~any_failed(faults),
        )
        if pools.room == self.outlets.size:
            c = events(c)
        else:  # The inner loop has one turn at most: a branch would copy the buffers.
            c = lax.while_loop(
                lambda c: c.going, lambda c: events(lax.while_loop(due, relisted, c)), c
            )
        c = self._written(c)
        sites = progress.traffic.sites
        if c.site_flows is not None:
            each = c.site_flows.reshape(-1, *self.population.shape)
            sites = dict(zip(pairs, each, strict=True))
        return Progress(c.timer, c.held, Traffic(c.flows, sites), c.faults)

    def _draws(self, timer: Timer) -> list[Array]:
        """The random numbers of the coming events, which are cheaper many at a time."""
        low = timer.low + jnp.arange(_BATCH, dtype=jnp.uint32)
        high = timer.high + (low < timer.low)
        wait, *words = self.dice.words("event", low, high)
        return [
            exponential(wait),
            *words,
            uniform(self.dice.words("thin", low, high)[0]),
        ]

    def _rates(self, values: Sequence[Array]) -> Rates:
        n = len(self.timetable.rules)
        weights = getattr(self.population._at(values[n:]), "weights", None)
        return Rates(
            values[:n], weights if weights is not None and weights.size else None
        )

    def _nothing(self, codes: Array) -> _Waiting:
        zero = jnp.zeros((), jnp.int32)
        same = ((zero, codes[0]),) * 2
        return _Waiting(
            same, self.pools.no_edits(2), (zero, zero, zero), (zero, zero, codes[0])
        )

    def _written(self, c: _Loop) -> _Loop:
        codes, flows = c.held.codes, c.site_flows
        for site, code in c.waiting.codes:
            codes = write(codes, site, code)
        if flows is not None:
            *at, one = c.waiting.flow
            flows = lax.dynamic_update_slice(
                flows, lax.dynamic_slice(flows, at, (1, 1)) + one, at
            )
        lists = self.pools.applied(c.held.lists, c.waiting.edits)
        return c._replace(held=_Held(codes, lists, c.held.totals), site_flows=flows)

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
            _, drawn, _, valid, effects = self.attempts.outcome(
                c.held.codes, c.held.lists, odds, draws(timer), rates, True
            )
            acts = either(effect.happens for effect in effects)
            acts = acts | (either(drawn.masks) & ~valid) if self.pools.flagged else acts
            return ~acts & (timer.hazard < budget) & (timer.low - first < _BATCH - 1)

        return lax.while_loop(idle, lambda timer: timer.skip(draws(timer)[0]), c.timer)

    def _busy(self, c: _Loop) -> Array:
        return c.waiting.outlets[1] > 0 if self.pools.flagged else jnp.array(False)

    def _turn(
        self,
        c: _Loop,
        odds: Odds,
        draws: Sequence[Array],
        rates: Rates,
        stretch: Sequence[Array],
        stop: Array,
    ) -> _Loop:
        """One attempt; or one more outlet listed, while the last event has some left."""
        pools, outlets, timetable = self.pools, self.outlets, self.timetable
        (codes, lists, totals), faults, busy = c.held, c.faults, self._busy(c)
        next_outlet, unlisted, unlisted_code = c.waiting.outlets
        timer, fires = c.timer.wait(odds.total, draws[0])
        timer = Timer(
            *(jnp.where(busy, a, b) for a, b in zip(c.timer, timer, strict=True))
        )
        if any(timetable.live):
            values = timetable.values(stretch, stop - timer.left, totals)
            rates, faults = (
                self._rates(values),
                merge(faults, timetable.live_faults(values)),
            )
        masks, drawn, attempt, valid, effects = self.attempts.outcome(
            c.held.codes, c.held.lists, odds, draws, rates, fires & ~busy
        )
        site, code, _, other, other_code, *_ = attempt

        new, other_new, flows, totals = code, other_code, dict(c.flows), dict(totals)
        flowed, pair_numbers, flow_sites = [], [], []
        for effect in effects:
            new = jnp.where(effect.happens, effect.code, new)
            other_new = jnp.where(effect.happens, effect.other_code, other_new)
            if effect.flow:
                pair, whether, where = effect.flow
                flowed.append(effect.happens & whether)
                flows[pair] += flowed[-1]
                totals[pair[0]] -= flowed[-1]
                totals[pair[1]] += flowed[-1]
                pair_numbers.append(self.layout.pairs.index(pair))
                flow_sites.append(where)

        # Whoever enters a state is listed: the neighbour first, if both do.
        stays = either(m & x for m, x in zip(masks, pools.of_code(new), strict=True))
        lists, dropped = pools.drop(lists, drawn, ~stays)
        other_enters, enters = other_new != other_code, valid & ~stays
        entering = jnp.where(other_enters, other_new, new)
        outlet, number = pools.span(
            jnp.where(other_enters, other, site),
            [m & (other_enters | enters) for m in pools.of_code(entering)],
        )
        outlet = jnp.where(busy, next_outlet, outlet)
        number = jnp.where(busy, unlisted, number)
        entering = jnp.where(busy, unlisted_code, entering)
        lists, edits = pools.add(
            lists, [m & (number > 0) for m in pools.of_code(entering)], outlet, dropped
        )
        later = (outlet + 1, number - 1, entering)
        if not isinstance(outlets, GraphOutlets):
            later = (site, (other_enters & enters).astype(jnp.int32), new)

        waiting = _Waiting(
            # With no neighbour, `other` may be the site itself, whose write must win.
            ((other, other_new), (site, new)),
            edits,
            (
                among(flowed, pair_numbers),
                among(flowed, flow_sites),
                either(flowed).astype(jnp.int32),
            ),
            later,
        )
        going = (fires | busy) & ~any_failed(faults)
        return _Loop(
            timer,
            _Held(codes, lists, totals),
            flows,
            c.site_flows,
            waiting,
            faults,
            going,
        )
