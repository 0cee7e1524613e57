"""Lists of the buckets in each active state, from which one is drawn in constant time.

Nothing records where a bucket is in its list: for 10**9 sites that would not fit. So an
entry whose site has changed state stays until it is drawn, and a flag keeps it from being
listed twice. A list that is full is given up, and its state is then found by drawing
among all sites, until it has become rare enough to list again.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.random import below
from jaxepi._numerics.rows import take
from jaxepi._numerics.scalar import entry, fast_while, read, write
from jaxepi.models.layout import Layout
from jaxepi.populations.buckets import Buckets

# A lattice's list holds every site up to here, and 1 in 32 of a larger lattice.
ROOM = 2**24


class Lists(NamedTuple):
    items: Array  # The lists end to end, and a last slot for writes that mean nothing.
    flags: Array  # A bit for each bucket of each list, and likewise a last word.
    lengths: Array
    given_up: Any  # None if every list has room for all.


class Edits(NamedTuple):
    """Writes that wait for the next turn of the loop."""

    items: tuple[tuple[Array, Array], ...] = ()  # (index, value)
    flags: tuple[tuple[Array, Array], ...] = ()  # (word, value)


class Entry(NamedTuple):
    """A bucket that was drawn, and its list and place if it has them."""

    pool: Array
    place: Array
    bucket: Array


class Pools:
    """The layout of the lists, each of which is known by a number below `none`.

    The list of a state that `spreads` has all of a site's buckets; any other, the first.
    """

    def __init__(
        self,
        states: np.ndarray,
        spreads: np.ndarray,
        goes_stale: Any,
        buckets: Buckets,
        layout: Layout,
    ):
        self.states, self.spreads = states, spreads
        self.buckets, self.layout = buckets, layout
        size, self.none = buckets.size, len(states)
        self.room = min(size, max(ROOM, size // 32)) if buckets.one_a_site else size
        self.roomy = self.room == size
        self.flagged = bool(goes_stale or not buckets.one_a_site)
        self.words = -(-size // 32) * self.flagged
        if self.none * self.room >= 2**31:
            raise MemoryError(
                f"Gillespie would list {self.none * self.room:,} sites for {len(states)} "
                "active states, above its limit of 2**31. Use fewer sites, or Chain."
            )

    def of_code(self, code: Array) -> Array:
        pools = np.full(len(self.layout.states), self.none)
        pools[self.states] = range(self.none)
        return entry(pools[self.layout.state_of], code.astype(jnp.int32))

    def only_if(self, condition: Array, pool: Array) -> Array:
        return jnp.where(condition, pool, self.none)

    def span(self, site: Array, pool: Array) -> tuple[Array, Array]:
        """The first and the number of the buckets that `site` has in the list."""
        first, count = self.buckets.span(site)
        count = jnp.where(entry(self.spreads, pool), count, 1)
        return first, jnp.where(pool == self.none, 0, count)

    def sizes(self, lists: Lists, totals: Array) -> Array:
        """How many buckets a draw from each list chooses among."""
        everywhere = not self.roomy and lists.given_up & (take(totals, self.states) > 0)
        return jnp.where(everywhere, self.buckets.size, lists.lengths)

    def due(self, lists: Lists, totals: Array) -> Array:
        """Whether a list that was given up would fit again."""
        return jnp.any(not self.roomy and lists.given_up & ~self._common(totals))

    def rebuilt(self, before: Lists | None, codes: Array, totals: Array) -> Lists:
        lists = Lists(
            before.items if before else jnp.zeros(self.none * self.room + 1, jnp.int32),
            jnp.zeros(self.none * self.words + 1, jnp.uint32),
            jnp.zeros(self.none, jnp.int32),
            None if self.roomy else self._common(totals),
        )

        def visit(carry: Any) -> Any:
            lists, edits, codes, bucket = carry
            lists, site = self.applied(lists, edits), self.buckets.owner(bucket)
            pool = self.of_code(read(codes, site))
            pool = self.only_if(bucket < sum(self.span(site, pool)), pool)
            return *self.add(lists, pool, bucket, Edits()), codes, bucket + 1

        start = (lists, self.no_edits(1), codes, jnp.zeros((), jnp.int32))
        lists, edits, *_ = fast_while(lambda c: c[3] < self.buckets.size, visit, start)
        return self.applied(lists, edits)

    def draw(self, lists: Lists, pool: Array, sizes: Array, words: Any) -> Entry:
        k, pool = below(words, read(sizes, pool)), self._listed(lists, pool)
        place = self._place(pool, k)
        bucket = jnp.where(pool == self.none, k, read(lists.items, place))
        return Entry(pool, place, bucket)

    def drop(self, lists: Lists, drawn: Entry, when: Array) -> tuple[Lists, Edits]:
        """Fill the entry's place with the last of its list."""
        pool = self.only_if(when, drawn.pool)
        last = read(lists.items, self._place(pool, read(lists.lengths, pool) - 1))
        place = jnp.where(when, drawn.place, self.none * self.room)
        flags = self._flipped(lists, pool, drawn.bucket, Edits())
        edits = Edits(((place, last),), flags)
        return lists._replace(lengths=lists.lengths - self._mask(pool)), edits

    def add(
        self, lists: Lists, pool: Array, bucket: Array, earlier: Edits
    ) -> tuple[Lists, Edits]:
        """The edits come after, and include, the `earlier` ones of this turn."""
        pool, (*_, lengths, given_up) = self._listed(lists, pool), lists
        for word, bit in self._flag(pool, bucket):
            pool = self.only_if(read(lists.flags, word) & bit == 0, pool)
        if not self.roomy:
            full = self._mask(pool) & (lengths == self.room)
            pool = self.only_if(read(lengths, pool) < self.room, pool)
            lengths, given_up = jnp.where(full, 0, lengths), given_up | full
        items = (*earlier.items, (self._place(pool, read(lengths, pool)), bucket))
        flags = earlier.flags + self._flipped(lists, pool, bucket, earlier)
        lists = Lists(*lists[:2], lengths + self._mask(pool), given_up)
        return lists, Edits(items, flags)

    def no_edits(self, n: int) -> Edits:
        zero = jnp.zeros((), jnp.int32)
        return Edits(
            ((zero + self.none * self.room, zero),) * n,
            self._flag(zero + self.none, zero) * n,
        )

    def applied(self, lists: Lists, edits: Edits) -> Lists:
        items, flags = lists.items, lists.flags
        for place, bucket in edits.items:
            items = write(items, place, bucket)
        for word, value in edits.flags:
            flags = write(flags, word, value)
        return lists._replace(items=items, flags=flags)

    def _common(self, totals: Array) -> Array:
        return take(totals, self.states) >= self.room // 2

    def _mask(self, pool: Array) -> Array:
        return jnp.arange(self.none, dtype=jnp.int32) == pool

    def _listed(self, lists: Lists, pool: Array) -> Array:
        return pool if self.roomy else self.only_if(~read(lists.given_up, pool), pool)

    def _place(self, pool: Array, k: Array) -> Array:
        return pool * self.room + jnp.where(pool == self.none, 0, k)

    def _flipped(self, lists: Lists, pool: Array, bucket: Array, earlier: Edits) -> Any:
        """The flag's word and new value. A read between two writes would cost a copy."""
        edits = []
        for word, bit in self._flag(pool, bucket):
            value = read(lists.flags, word)
            for other, newer in earlier.flags:
                value = jnp.where(other == word, newer, value)
            edits.append((word, value ^ bit))
        return tuple(edits)

    def _flag(self, pool: Array, bucket: Array) -> tuple[tuple[Array, Array], ...]:
        word = pool * self.words + jnp.where(pool == self.none, 0, bucket >> 5)
        return (
            (word, jnp.uint32(1) << (bucket & 31).astype(jnp.uint32)),
        ) * self.flagged
