"""Drawing one attempt among listed individuals, and what it would do. It only reads."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.rows import sum_into, take, total
from jaxepi._numerics.scalar import entry, read
from jaxepi.methods.gillespie.channels import AbstractFamily, Attempt, Effect, Rates
from jaxepi.methods.gillespie.pools import Entry, Lists, Pools
from jaxepi.methods.gillespie.timer import running_sum, widths
from jaxepi.models.layout import Layout
from jaxepi.populations.buckets import Buckets


class Odds(NamedTuple):
    """How attempts are drawn until something changes."""

    tops: Array  # For each channel.
    edges: Array  # Where each channel's share of 2**32 ends.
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
        members = [
            (f.order[i], k, i)
            for k, f in enumerate(families)
            for i in range(len(f.order))
        ]
        self.families, self.order = (
            families,
            sorted(range(len(members)), key=members.__getitem__),
        )
        self.family, self.member = (
            np.array([members[c][1:] for c in self.order], int).reshape(-1, 2).T
        )
        states = np.array([s for f in families for s in f.states], int)[self.order]
        needs = np.array([x for f in families for x in f.needs], bool)
        self.needs = needs.reshape(-1, len(layout.states))[self.order]
        active, self.pool = np.unique(states, return_inverse=True)
        spreads = np.isin(active, states[self.needs.any(1)])
        self.pools = Pools(
            active, spreads, self.needs[:, active].any(), buckets, layout
        )

    def tops(self, ceilings: Rates) -> Array:
        return take(
            jnp.concat([family.tops(ceilings) for family in self.families]), self.order
        )

    def odds(self, lists: Lists, totals: Array, tops: Array) -> Odds:
        """A channel with nobody left to change has no share, so waiting costs nothing."""
        sizes, (channels, states) = (
            self.pools.sizes(lists, totals),
            self.needs.nonzero(),
        )
        possible = ~self.needs.any(1) | (
            sum_into(len(tops), (channels, take(totals, states))) > 0
        )
        shares = jnp.where(possible, tops * take(sizes, self.pool), 0)
        return Odds(
            tops, running_sum(widths(shares, total(shares))), sizes, total(shares)
        )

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
        channel = jnp.where(
            real, total((odds.edges <= which).astype(jnp.int32)), len(self.order)
        )
        pool = entry([*self.pool, pools.none], channel)
        drawn = pools.draw(lists, pool, odds.sizes, (high, low))
        site, slot = (
            buckets.owner(drawn.bucket),
            (low % buckets.slots).astype(jnp.int32),
        )
        other, there, edge = buckets.follow(drawn.bucket, slot)
        code, other_code = (read(codes, x).astype(jnp.int32) for x in (site, other))
        first, level = (
            drawn.bucket == buckets.span(site)[0],
            u * read(odds.tops, channel),
        )
        attempt = Attempt(site, code, first, other, other_code, there, edge, level)
        valid = (pool != pools.none) & (pools.of_code(code) == pool)
        effect = Effect(
            jnp.array(False), code, other_code, len(pools.layout.pairs), site
        )
        for k, family in enumerate(self.families):
            own = family.effect(
                entry(self.member * (self.family == k), channel), attempt, rates
            )
            happens = valid & entry(self.family == k, channel) & own.happens
            effect = Effect(
                *(jnp.where(happens, *x) for x in zip(own, effect, strict=True))
            )
        return Outcome(pool, drawn, attempt, valid, effect)
