"""Lists of the buckets in each active state, from which one is drawn in constant time.

Nothing records where a bucket is in its list: for 10**9 sites that would not fit. So an
entry whose site has changed state stays until it is drawn, and a flag keeps it from being
listed twice. A list that is full is given up, and its state is then found by drawing
among all sites, until it has become rare enough to list again.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import anywhere
from jaxepi._numerics.choose import each_chunk
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.loops import fast_while
from jaxepi._numerics.memory import TooLarge
from jaxepi._numerics.rows import lookup, take
from jaxepi._numerics.scalar import entry, read, write
from jaxepi.models.layout import Layout
from jaxepi.populations.buckets import Buckets

# A lattice's list holds every site up to here, and 1 in 32 of a larger lattice.
ROOM = 2**24


class Lists(NamedTuple):
    items: Array  # The lists end to end, a slot for writes that mean nothing, and a 0.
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
    exists: Array


class Pools:
    """The layout of the lists, each of which is known by a number below `none`.

    The list of a state that `spreads` has all of a site's buckets; any other, the first.
    """

    def __init__(
        self,
        states: np.ndarray,
        spreads: np.ndarray,
        goes_stale: Any,
        returns: bool,
        buckets: Buckets,
        layout: Layout,
    ):
        self.states, self.spreads = states, spreads
        self.buckets, self.layout = buckets, layout
        size, self.none = buckets.size, len(states)
        self.room = min(size, max(ROOM, size // 32)) if buckets.one_a_site else size
        self.roomy = self.room == size
        self.length = self.room + 2  # One event may overfill it.
        self.stale = bool(goes_stale or not buckets.one_a_site)
        self.flagged = self.stale and returns
        self.words = -(-size // 32) * self.flagged
        if self.none * self.length >= 2**31:
            raise TooLarge(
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

    def checked(self, lists: Lists) -> Lists:
        """With those that are full given up."""
        if self.roomy:
            return lists
        full = lists.lengths > self.room
        lengths = jnp.where(full, 0, lists.lengths)
        return lists._replace(lengths=lengths, given_up=lists.given_up | full)

    def rebuilt(self, before: Lists | None, codes: Array, totals: Array) -> Lists:
        size = self.none * self.length + 2
        lists = Lists(
            before.items if before else jnp.zeros(size, jnp.int32),
            jnp.zeros(self.none * self.words + 1, jnp.uint32),
            jnp.zeros(self.none, jnp.int32),
            None if self.roomy else self._common(totals),
        )
        return each_chunk(self.buckets.size, partial(self._list_chunk, codes), lists)

    def draw(self, lists: Lists, pool: Array, k: Array) -> Entry:
        """Entry `k`, if the list is that long."""
        listed = self._listed(lists, pool)
        place = self._place(listed, k)
        bucket, exists = read(lists.items, place), k < read(lists.lengths, pool)
        if not self.roomy:
            bucket = jnp.where(listed == pool, bucket, k)
            exists |= listed != pool
        return Entry(self.only_if(exists, listed), place, bucket, exists)

    def drop(self, lists: Lists, drawn: Entry, when: Array) -> tuple[Lists, Edits]:
        """Fill the entry's place with the last of its list."""
        pool = self.only_if(when, drawn.pool)
        last = read(lists.items, self._place(pool, read(lists.lengths, pool) - 1))
        place = jnp.where(pool == self.none, self.none * self.length, drawn.place)
        flags = self._flipped(lists, pool, drawn.bucket, Edits())
        edits = Edits(((place, last),), flags)
        return lists._replace(lengths=lists.lengths - self._mask(pool)), edits

    def add(
        self, lists: Lists, pool: Array, bucket: Array, earlier: Edits
    ) -> tuple[Lists, Edits]:
        """The edits come after, and include, the `earlier` ones of this turn."""
        pool, lengths = self._listed(lists, pool), lists.lengths
        for word, bit in self._flag(pool, bucket):
            pool = self.only_if(read(lists.flags, word) & bit == 0, pool)
        items = (*earlier.items, (self._place(pool, read(lengths, pool)), bucket))
        flags = earlier.flags + self._flipped(lists, pool, bucket, earlier)
        return lists._replace(lengths=lengths + self._mask(pool)), Edits(items, flags)

    def no_edits(self, n: int) -> Edits:
        zero = jnp.zeros((), jnp.int32)
        return Edits(
            ((zero + self.none * self.length, zero),) * n,
            self._flag(zero + self.none, zero) * n,
        )

    def applied(self, lists: Lists, edits: Edits) -> Lists:
        items, flags = lists.items, lists.flags
        for place, bucket in edits.items:
            items = write(items, place, bucket)
        for word, value in edits.flags:
            flags = write(flags, word, value)
        return lists._replace(items=items, flags=flags)

    def _list_chunk(self, codes: Array, lists: Lists, start: Array, own: Array) -> Any:
        """A bit marks each bucket that may be listed, so that the loop skips the rest."""
        chunk = self.buckets.of_owners(codes, start, len(own))
        wanted = jnp.ones(self.none, bool) if self.roomy else ~lists.given_up
        stages = self.layout.stages_in(*(self.layout.states[s] for s in self.states))
        rows = take(wanted, np.searchsorted(self.states, self.layout.state_of[stages]))
        marks = lookup(chunk, stages, rows, False) & own
        planes = materialise(jnp.pad(marks, (0, -len(marks) % 32))).reshape(8, -1)
        bits = [x.astype(jnp.uint8) * 2**k for k, x in enumerate(planes)]
        bits = materialise(reduce(jnp.add, bits)).reshape(-1, 4)
        words = lax.bitcast_convert_type(bits, jnp.uint32)

        def following(i: Array, word: Array) -> tuple[Array, Array]:
            return lax.while_loop(
                lambda c: (c[1] == 0) & (c[0] < len(words) - 1),
                lambda c: (c[0] + 1, read(words, c[0] + 1)),
                (i, word),
            )

        def visit(carry: Any) -> Any:
            (i, word), lists, edits = carry
            at = lax.population_count(~word & (word - 1)).astype(jnp.int32)
            at = at % 8 * planes.shape[1] + 4 * i + at // 8
            bucket, pool = start.astype(jnp.int32) + at, self.of_code(read(chunk, at))
            last = sum(self.span(self.buckets.owner(bucket), pool))
            pool = self.only_if((bucket < last) & (word != 0), pool)
            added = self.add(self.applied(lists, edits), pool, bucket, Edits())
            return following(i, word & (word - 1)), *added

        first = following(jnp.int32(0), words[0]), lists, self.no_edits(1)
        _, *end = fast_while(
            lambda c: anywhere(c[0][1] != 0), visit, first, self.buckets
        )
        return self.applied(*end)

    def _common(self, totals: Array) -> Array:
        return take(totals, self.states) >= self.room // 2

    def _mask(self, pool: Array) -> Array:
        return jnp.arange(self.none, dtype=jnp.int32) == pool

    def _listed(self, lists: Lists, pool: Array) -> Array:
        return pool if self.roomy else self.only_if(~read(lists.given_up, pool), pool)

    def _place(self, pool: Array, k: Array) -> Array:
        return pool * self.length + jnp.where(pool == self.none, 0, k)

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
