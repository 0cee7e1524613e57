"""Drawing one attempt among listed individuals, and what it would do. It only reads."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.rows import FEW, sum_into, take, total
from jaxepi._numerics.scalar import entry, read
from jaxepi.methods.gillespie.channels import AbstractFamily, Attempt, Effect, Rates
from jaxepi.methods.gillespie.pools import Entry, Lists, Pools
from jaxepi.methods.gillespie.timer import running_sum, widths
from jaxepi.models.layout import Layout
from jaxepi.populations.buckets import Buckets


class Odds(NamedTuple):
    """How attempts are drawn until something changes."""

    tops: Array  # For each channel.
    edges: list[Array]  # Where each one's share of 2**32 ends. A few are kept apart.
    sizes: Array  # For each list.
    total: Array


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
        self.pools = Pools(active, spreads, goes_stale, buckets, layout)

    def tops(self, ceilings: Rates) -> Array:
        return take(jnp.concat([x.tops(ceilings) for x in self.families]), self.order)

    def odds(self, lists: Lists, totals: Array, tops: Array) -> Odds:
        """A channel with nobody left to change has no share, so waiting costs nothing."""
        sizes = self.pools.sizes(lists, totals)
        channels, states = self.needs.nonzero()
        left = sum_into(len(tops), (channels, take(totals, states)))
        possible = ~self.needs.any(1) | (left > 0)
        shares = jnp.where(possible, tops * take(sizes, self.pool), 0)
        rate = total(shares)
        edges = running_sum(widths(shares, rate))
        return Odds(tops, list(edges) if len(edges) <= FEW else [edges], sizes, rate)

    def outcome(
        self,
        codes: Array,
        lists: Lists,
        odds: Odds,
        draws: Sequence[Array],
        rates: Rates,
        real: Array | bool,
    ) -> Outcome:
        """What the attempt with these draws would do, if it is `real`."""
        pools, buckets, (_, which, high, low, u) = self.pools, self.pools.buckets, draws
        channel = sum((x <= which).sum(dtype=jnp.int32) for x in odds.edges)
        channel = jnp.where(real, channel, len(self.order))
        pool = entry([*self.pool, pools.none], channel)
        drawn = pools.draw(lists, pool, odds.sizes, (high, low))
        site = buckets.owner(drawn.bucket)
        slot = (low % buckets.slots).astype(jnp.int32)
        other, there, edge = buckets.follow(drawn.bucket, slot)
        code, other_code = (read(codes, x).astype(jnp.int32) for x in (site, other))
        first = drawn.bucket == buckets.span(site)[0]
        level = u * read(odds.tops, channel)
        attempt = Attempt(site, code, first, other, other_code, there, edge, level)
        valid = (pool != pools.none) & (pools.of_code(code) == pool)
        no_flow = len(pools.layout.pairs)
        effect = Effect(jnp.array(False), code, other_code, no_flow, site)
        for k, family in enumerate(self.families):
            member = entry(self.member * (self.family == k), channel)
            own = family.effect(member, attempt, rates)
            happens = valid & entry(self.family == k, channel) & own.happens
            effect = jax.tree.map(functools.partial(jnp.where, happens), own, effect)
        return Outcome(pool, drawn, attempt, valid, effect)
