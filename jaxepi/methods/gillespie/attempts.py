"""Proposing attempts among listed individuals, and what each would do. It only reads.

A batch is proposed as if each list were a little longer than it is, and an attempt on
an entry that is not there does nothing. That thinning is exact, and it keeps the odds
the same through the batch, so its random numbers are worked out side by side.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.fusion import interleaved, materialise
from jaxepi._numerics.random import below, exponential, uniform
from jaxepi._numerics.rows import lookup, sum_into, take, total
from jaxepi._numerics.scalar import entry, read
from jaxepi.methods.gillespie.channels import AbstractFamily, Attempt, Effect, Rates
from jaxepi.methods.gillespie.pools import Entry, Lists, Pools
from jaxepi.methods.gillespie.timer import running_sum, widths
from jaxepi.models.infected import reachable
from jaxepi.models.layout import Layout
from jaxepi.populations.buckets import Buckets

BATCH = 256  # Attempts that are proposed at once.


class Bounds(NamedTuple):
    """What a batch is proposed for. It ends early if the people pass these."""

    sizes: Array  # The most entries in each list.
    present: Array  # Whether each state may hold anyone.


class Proposals(NamedTuple):
    """A batch of attempts, or one of them."""

    gap: Array  # The hazard from each to the next.
    channel: Array
    place: Array  # In the channel's list, which may be shorter.
    slot: Array
    level: Array  # Uniform up to the channel's ceiling, for thinning.
    stranger: Any = None  # Anyone at all, if there is a community.
    # For a record of cases: the time, and a uniform that picks the layer.
    time: Any = None
    spare: Any = None


class Outcome(NamedTuple):
    pool: Array  # The list that was drawn from.
    drawn: Entry
    attempt: Attempt
    valid: Array  # Whether the person is in that list's state.
    effect: Effect


class Attempts:
    def __init__(
        self, families: list[AbstractFamily], buckets: Buckets, layout: Layout
    ):
        keys = [key for family in families for key in family.order]
        self.families = families
        self.order = sorted(range(len(keys)), key=keys.__getitem__)
        members = [(k, i) for k, f in enumerate(families) for i in range(len(f.order))]
        self.family, self.member = np.array(members, int).reshape(-1, 2)[self.order].T
        states = np.array([s for f in families for s in f.states], int)[self.order]
        needs = np.array([x for f in families for x in f.needs], bool)
        self.needs = needs.reshape(-1, len(layout.states))[self.order]
        active, self.pool = np.unique(states, return_inverse=True)
        spreads = np.isin(active, states[self.needs.any(1)])
        goes_stale = self.needs[:, active].any()
        self.strangers = np.array([f.strangers for f in families], bool)[self.family]
        self.layers = [families[k].layers for k in self.family]
        self.swaps = any(f.swaps for f in families)
        returns = self.swaps or any(
            a in reachable([b], layout.pairs) for a, b in layout.pairs if a and b
        )
        self.pools = Pools(active, spreads, goes_stale, returns, buckets, layout)
        # Then a listed person's code need not be read, which spares a miss in the cache.
        single = all(layout.stages[s] == 1 for s in active)
        self.knows_codes = single and self.pools.roomy and not self.pools.stale

    def tops(self, ceilings: Rates) -> Array:
        return take(jnp.concat([x.tops(ceilings) for x in self.families]), self.order)

    def bounds(self, old: Bounds, lists: Lists, totals: Array, anew: Any) -> Bounds:
        """They change only when they are passed or made `anew`, and never for a stop."""
        pools = self.pools
        sizes = pools.sizes(lists, totals)
        margin = jnp.minimum(2 * jnp.sqrt(sizes), BATCH).astype(jnp.int32)
        most = sizes + jnp.clip(pools.room - sizes, 0, margin)
        return Bounds(
            jnp.where(anew | (sizes > old.sizes), most, old.sizes),
            (totals > 0) | (old.present & ~anew),
        )

    def propose(
        self, bounds: Bounds, tops: Array, words: Callable[[str], list[Array]]
    ) -> tuple[Proposals, Array]:
        """The attempts and their total rate.

        A channel with nobody left to change has no share, so waiting costs nothing.
        """
        channels, states = self.needs.nonzero()
        left = sum_into(len(tops), (channels, take(bounds.present * 1, states)))
        possible = ~self.needs.any(1) | (left > 0)
        sizes = take(bounds.sizes, self.pool)
        shares = jnp.where(possible, tops * sizes, 0)
        edges = materialise(running_sum(widths(shares, rate := total(shares))))
        wait, which, high, low = interleaved(words("event")).T
        channel = total((edges[:, None] <= which).astype(jnp.int32))
        order = np.arange(len(tops))
        place = below((high, low), lookup(channel, order, sizes, jnp.int32(0)))
        slot = (low % self.pools.buckets.slots).astype(jnp.int32)
        level = uniform(words("thin")[0]) * lookup(channel, order, tops, 0.0)
        stranger = None
        if self.strangers.any():
            stranger = below(words("stranger"), self.pools.buckets.sites)
        return Proposals(exponential(wait), channel, place, slot, level, stranger), rate

    def outcome(
        self,
        codes: Array,
        lists: Lists,
        p: Proposals,
        rates: Rates,
        keep: Callable[[Any], Any] = lambda x: x,
    ) -> Outcome:
        """What the attempt would do. `keep` parts the reads from the arithmetic."""
        pools, channel, layout = self.pools, p.channel, self.pools.layout
        pool = entry([*self.pool, pools.none], channel)
        drawn = keep(pools.draw(lists, pool, p.place))
        site = pools.buckets.owner(drawn.bucket)
        other, there, edge = pools.buckets.follow(drawn.bucket, p.slot)
        if p.stranger is not None:
            anyone = entry(self.strangers, channel)
            other, there = jnp.where(anyone, p.stranger, other), there | anyone
        site, other, there, edge = keep((site, other, there, edge))
        code, other_code = (
            keep(read(codes, x)).astype(jnp.int32) for x in (site, other)
        )
        if self.knows_codes:
            code = entry(layout.starts[pools.states], pool)
        first = drawn.bucket == pools.buckets.span(site)[0]
        attempt = Attempt(site, code, first, other, other_code, there, edge, p.level)
        valid = (pool != pools.none) & drawn.exists
        if not self.knows_codes:
            valid &= pools.of_code(code) == pool
        no_flow = len(pools.layout.pairs)
        effect = Effect(jnp.array(False), code, other_code, no_flow, site)
        for k, family in enumerate(self.families):
            member = entry(self.member * (self.family == k), channel)
            own = family.effect(member, attempt, rates)
            happens = valid & entry(self.family == k, channel) & own.happens
            effect = jax.tree.map(functools.partial(jnp.where, happens), own, effect)
        return Outcome(pool, drawn, attempt, valid, effect)

    def skipper(
        self, codes: Array, lists: Lists, proposals: Proposals, rates: Rates
    ) -> Callable[[Array, Lists, Array, Array], Array]:
        """`skip(codes, lists, i, end)`: the first attempt from `i` that may do anything.

        The whole batch is tried at once on the people as they are now, which also brings
        them into the cache. An attempt that failed will fail again, unless what it read
        has changed by its turn.
        """
        tried = jax.vmap(lambda p: self.outcome(codes, lists, p, rates, materialise))
        pool, drawn, a, valid, effect = tried(proposals)
        listed = drawn.pool != self.pools.none
        idle = ~effect.happens & jnp.where(
            listed, valid, drawn.exists | (pool == self.pools.none)
        )
        # The last item is always 0.
        place = jnp.where(listed, drawn.place, len(lists.items) - 1)
        seen = [
            place,
            jnp.where(idle, drawn.bucket * listed, -1),
            a.other,
            a.other_code,
        ]
        seen += [] if self.knows_codes else [a.site, a.code]
        seen = materialise(jnp.stack(seen))

        def skip(codes: Array, lists: Lists, i: Array, end: Array) -> Array:
            def fails(i: Array) -> Array:
                same = i < end
                for k, x in enumerate([lists.items, codes, codes][: len(seen) // 2]):
                    same &= read(x, read(seen, 2 * k, i)) == read(seen, 2 * k + 1, i)
                return same

            return lax.while_loop(fails, lambda i: i + 1, i)

        return skip
