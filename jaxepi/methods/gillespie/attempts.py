"""Drawing one attempt among listed individuals, and what it would do. It only reads."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.scalar import read
from jaxepi.methods.gillespie.channels import (
    AbstractChannel,
    Attempt,
    Effect,
    Rates,
    possible,
)
from jaxepi.methods.gillespie.pools import Drawn, Lists, Pools, either
from jaxepi.methods.gillespie.timer import pick, widths


class Odds(NamedTuple):
    """How attempts are drawn until something changes."""

    tops: list[Array]  # For each channel.
    sizes: list[Array]  # For each list.
    widths: list[Array]
    total: Array


class Outcome(NamedTuple):
    masks: list[Array]  # Which list was drawn from.
    drawn: Drawn
    attempt: Attempt
    valid: Array  # Whether the person is in that list's state.
    effects: list[Effect]


class Attempts:
    def __init__(self, pools: Pools, channels: list[AbstractChannel]):
        self.pools, self.outlets, self.channels = pools, pools.outlets, channels

    def odds(self, lists: Lists, totals: dict[str, Array], tops: list[Array]) -> Odds:
        sizes = self.pools.sizes(lists, totals)
        shares = [
            jnp.where(
                possible(c, totals),
                top * sizes[self.pools.states.index(c.state)],
                0,
            )
            for c, top in zip(self.channels, tops, strict=True)
        ]
        total = sum(shares[1:], shares[0])
        return Odds(tops, sizes, widths(shares, total), total)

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
        pools, outlets, (_, which, high, low, u) = self.pools, self.outlets, draws
        hits = [hit & real for hit in pick(which, odds.widths)]
        masks = [
            either(
                hit for hit, c in zip(hits, self.channels, strict=True) if c.state == s
            )
            for s in pools.states
        ]
        drawn = pools.draw(lists, masks, odds.sizes, (high, low))
        site, slot = (
            outlets.owner(drawn.outlet),
            (low % outlets.slots).astype(jnp.int32),
        )
        other, there, edge = outlets.follow(drawn.outlet, slot)
        code, other_code = read(codes, site), read(codes, other)
        first = drawn.outlet == outlets.span(site)[0]
        attempt = Attempt(site, code, first, other, other_code, there, edge, u)
        valid = either(m & x for m, x in zip(masks, pools.of_code(code), strict=True))
        effects = []
        for channel, hit, top in zip(self.channels, hits, odds.tops, strict=True):
            effect = channel.effect(attempt, rates, top, outlets.slots)
            effects.append(effect._replace(happens=hit & valid & effect.happens))
        return Outcome(masks, drawn, attempt, valid, effects)
