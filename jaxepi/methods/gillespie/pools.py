"""Lists of the outlets in each active state, from which one is drawn in constant time.

Nothing records where an outlet is in its list: for 10**9 sites that would not fit. So an
entry whose site has changed state stays until it is drawn, and a flag keeps it from being
listed twice. A list that is full is given up, and its state is then found by drawing
among all sites, until it has become rare enough to list again.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.random import below
from jaxepi._numerics.scalar import fast_while, read, write
from jaxepi.methods.gillespie.outlets import GraphOutlets, Outlets
from jaxepi.methods.people import in_state
from jaxepi.models.layout import Layout

# A lattice's list holds every site up to here, and 1 in 32 of a larger lattice.
ROOM = 2**24


class Lists(NamedTuple):
    items: Array  # The lists end to end, and a last slot for writes that mean nothing.
    flags: Array  # A bit for each outlet of each list, and likewise a last word.
    lengths: tuple[Array, ...]
    given_up: tuple[Array, ...]


class Edits(NamedTuple):
    """Writes that wait for the next turn of the loop."""

    items: tuple[tuple[Array, Array], ...]  # (index, value)
    flags: tuple[tuple[Array, Array], ...]  # (word, value)


class Drawn(NamedTuple):
    """An entry of the list that `masks` picks, if they pick one."""

    masks: Sequence[Array]
    place: Array
    outlet: Array


def among(masks: Sequence[Any], values: Sequence[Any]) -> Array:
    """The value whose mask holds, or 0. At most one does."""
    terms = (jnp.where(m, x, 0) for m, x in zip(masks, values, strict=True))
    return functools.reduce(operator.add, terms, jnp.zeros((), jnp.int32)).astype(
        jnp.int32
    )


def either(masks: Any) -> Array:
    return functools.reduce(operator.or_, masks, jnp.array(False))


class Pools:
    """The layout of the lists. States in `spreading` list all outlets, others the first."""

    def __init__(
        self,
        states: Sequence[str],
        spreading: set[str],
        goes_stale: bool,
        outlets: Outlets,
        layout: Layout,
    ):
        self.states, self.outlets, self.layout = states, outlets, layout
        self.spreads = [state in spreading for state in states]
        size, graph = outlets.size, isinstance(outlets, GraphOutlets)
        self.room = size if graph else min(size, max(ROOM, size // 32))
        self.flagged = graph or goes_stale
        self.words = -(-size // 32) * self.flagged
        self.nowhere = len(states) * self.room
        if self.nowhere >= 2**31:
            raise MemoryError(
                f"Gillespie would list {self.nowhere:,} sites for {len(states)} active "
                "states, above its limit of 2**31. Use fewer sites, or Chain."
            )

    def empty(self) -> Lists:
        n = len(self.states)
        return Lists(
            jnp.zeros(self.nowhere + 1, jnp.int32),
            jnp.zeros(n * self.words + 1, jnp.uint32),
            (jnp.zeros((), jnp.int32),) * n,
            (jnp.array(False),) * n,
        )

    def of_code(self, code: Array) -> list[Array]:
        return [in_state(code, self.layout, state) for state in self.states]

    def span(self, site: Array, masks: Sequence[Array]) -> tuple[Array, Array]:
        """The first and number of the outlets that `site` has in the list picked."""
        first, count = self.outlets.span(site)
        return first, among(masks, [count if s else 1 for s in self.spreads])

    def sizes(self, lists: Lists, totals: dict[str, Array]) -> list[Array]:
        """How many outlets a draw from each list chooses among."""
        return [
            jnp.where(gone & (totals[state] > 0), self.outlets.size, length)
            for state, length, gone in zip(
                self.states, lists.lengths, self._gone(lists), strict=True
            )
        ]

    def due(self, lists: Lists, totals: dict[str, Array]) -> Array:
        """Whether a list that was given up would fit again."""
        pairs = zip(self.states, self._gone(lists), strict=True)
        return either(gone & (totals[state] < self.room // 2) for state, gone in pairs)

    def rebuilt(self, lists: Lists, codes: Array, totals: dict[str, Array]) -> Lists:
        small = self.room == self.outlets.size
        lists = self.empty()._replace(
            items=lists.items,
            given_up=tuple(
                jnp.array(False) if small else totals[s] >= self.room // 2
                for s in self.states
            ),
        )

        def visit(carry: Any) -> Any:
            lists, edits, codes, outlet = carry
            lists, site = self.applied(lists, edits), self.outlets.owner(outlet)
            masks = self.of_code(read(codes, site))
            first, count = self.span(site, masks)
            masks = [m & (outlet < first + count) for m in masks]
            return *self.add(lists, masks, outlet), codes, outlet + 1

        start = (lists, self.no_edits(1), codes, jnp.zeros((), jnp.int32))
        lists, edits, *_ = fast_while(lambda c: c[3] < self.outlets.size, visit, start)
        return self.applied(lists, edits)

    def draw(
        self, lists: Lists, masks: Sequence[Array], sizes: Sequence[Array], words: Any
    ) -> Drawn:
        k = below(words, among(masks, sizes))
        listed = self._listed(lists, masks)
        place = self._first(listed) + jnp.where(either(listed), k, 0)
        return Drawn(
            listed, place, jnp.where(either(listed), read(lists.items, place), k)
        )

    def drop(self, lists: Lists, drawn: Drawn, when: Array) -> tuple[Lists, Edits]:
        """Fill the entry's place with the last of its list."""
        masks = [m & when for m in drawn.masks]
        lengths = tuple(n - m for n, m in zip(lists.lengths, masks, strict=True))
        last = read(lists.items, self._first(masks) + among(masks, lengths))
        place = jnp.where(either(masks), drawn.place, self.nowhere)
        edits = Edits(((place, last),), self._flipped(lists, masks, drawn.outlet, None))
        return lists._replace(lengths=lengths), edits

    def add(
        self,
        lists: Lists,
        masks: Sequence[Array],
        outlet: Array,
        earlier: Edits | None = None,
    ) -> tuple[Lists, Edits]:
        """The edits come after, and include, the `earlier` ones of this turn."""
        masks = self._listed(lists, masks)
        for word, bit in self._flag(masks, outlet):
            fresh = read(lists.flags, word) & bit == 0
            masks = [m & fresh for m in masks]
        lengths, given_up = lists.lengths, lists.given_up
        if self.room < self.outlets.size:
            full = [m & (n == self.room) for m, n in zip(masks, lengths, strict=True)]
            given_up = tuple(map(operator.or_, given_up, full))
            masks = [m & ~f for m, f in zip(masks, full, strict=True)]
            lengths = tuple(
                jnp.where(f, 0, n) for f, n in zip(full, lengths, strict=True)
            )
        place = self._first(masks) + among(masks, lengths)
        place = jnp.where(either(masks), place, self.nowhere)
        lengths = tuple(map(operator.add, lengths, masks))
        items, flags = earlier or ((), ())
        flipped = self._flipped(lists, masks, outlet, earlier)
        edits = Edits((*items, (place, outlet)), flags + flipped)
        return lists._replace(lengths=lengths, given_up=given_up), edits

    def no_edits(self, n: int) -> Edits:
        zero = jnp.zeros((), jnp.int32)
        flips = self._flag([jnp.array(False)] * len(self.states), zero)
        return Edits(((zero + self.nowhere, zero),) * n, flips * n)

    def applied(self, lists: Lists, edits: Edits) -> Lists:
        items, flags = lists.items, lists.flags
        for place, outlet in edits.items:
            items = write(items, place, outlet)
        for word, value in edits.flags:
            flags = write(flags, word, value)
        return lists._replace(items=items, flags=flags)

    def _gone(self, lists: Lists) -> Sequence[Array]:
        small = self.room == self.outlets.size
        return [jnp.array(False)] * len(self.states) if small else lists.given_up

    def _listed(self, lists: Lists, masks: Sequence[Array]) -> list[Array]:
        return [m & ~gone for m, gone in zip(masks, self._gone(lists), strict=True)]

    def _first(self, masks: Sequence[Array]) -> Array:
        return among(masks, [i * self.room for i in range(len(masks))])

    def _flipped(
        self, lists: Lists, masks: Sequence[Array], outlet: Array, earlier: Edits | None
    ) -> tuple[tuple[Array, Array], ...]:
        """The flag's word and new value. A read between two writes would cost a copy."""
        edits = []
        for word, bit in self._flag(masks, outlet):
            value = read(lists.flags, word)
            for other, newer in earlier.flags if earlier else ():
                value = jnp.where(other == word, newer, value)
            edits.append((word, value ^ bit))
        return tuple(edits)

    def _flag(
        self, masks: Sequence[Array], outlet: Array
    ) -> tuple[tuple[Array, Array], ...]:
        if not self.flagged:
            return ()
        word = among(masks, [i * self.words for i in range(len(masks))]) + (outlet >> 5)
        word = jnp.where(either(masks), word, len(masks) * self.words)
        return ((word, jnp.uint32(1) << (outlet & 31).astype(jnp.uint32)),)
