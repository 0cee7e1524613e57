"""Sharing people among the links from each group at random, by one draw a link.

The destinations are halved again and again, by the bits of their numbers, and a binomial
shares the people of each part between its halves. A draw is addressed by its part, so a
link of weight zero changes no other draw, whether or not it is listed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi._numerics.binomial import binomial
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import divide
from jaxepi._numerics.random import Stream
from jaxepi._numerics.rows import append, rows_at
from jaxepi._numerics.sparsity import Sparsity


class _Tree(NamedTuple):
    """*Slots* hold people: first each group's, then a round of left halves, one of right
    halves, and so on. A round has as many *forks* as there are groups, or spare ones."""

    joins: list[np.ndarray]  # For each level upwards, the two parts that each joins.
    halves: np.ndarray  # For each round and fork, two places among all levels' parts.
    parents: np.ndarray  # The slot that it shares out.
    addresses: np.ndarray
    leaves: np.ndarray  # Each link's slot.


def multinomial(
    stream: Stream,
    purpose: str,
    links: Sparsity,
    weights: Float[Array, "links #trials"],
    people: Int[Array, "groups others trials"],
) -> Int[Array, "links others trials"]:
    """How many of each group's people take each of its links, by their weights."""
    if links.degrees.max() <= 1:
        return rows_at(people, links.starts)
    tree, sums, width = _tree(links), [weights], links.size
    for pairs in tree.joins:
        left, right = rows_at(append(sums[-1]), pairs)
        sums.append(left + right)
    left, right = rows_at(append(jnp.concat(sums)), tree.halves)[..., None, :]
    chances = divide(left, left + right), jnp.where(left > 0, right / (left + right), 1)

    def draw(n: Array, p: Array, q: Array, addresses: Array) -> Array:
        bits = jax.vmap(lambda x: stream.bits(purpose, n.shape[1:2], x))(addresses)
        return binomial(bits, n, p, q)

    def one_round(slots: Array, row: Any) -> tuple[Array, None]:
        first, parents, *rest = row
        n = materialise(rows_at(slots, parents))
        k = materialise(draw(n, *rest))
        return lax.dynamic_update_slice_in_dim(
            slots, jnp.concat([k, n - k]), first, 0
        ), None

    firsts = width * (1 + 2 * np.arange(len(tree.parents)))
    slots = jnp.pad(people, ((0, 2 * tree.parents.size), (0, 0), (0, 0)))
    rounds = firsts, tree.parents, *chances, tree.addresses
    return rows_at(lax.scan(one_round, slots, rounds)[0], tree.leaves)


@functools.lru_cache(4)
def _tree(links: Sparsity) -> _Tree:
    width, depth = links.size, max(links.size - 1, 1).bit_length()
    # A part's key is its group, a one, and the bits that its destinations share.
    keys = [(2 * links.starts.astype(np.int64) + 1 << depth) + links.ends]
    joins = []
    for _ in range(depth):
        joined, first, count = np.unique(keys[-1] >> 1, True, return_counts=True)
        joins.append(np.stack([first, np.where(count > 1, first + 1, len(keys[-1]))]))
        keys.append(joined)
    offsets = np.cumsum([0, *map(len, keys)])
    # Until their rounds are known, the halves of fork k are the slots width + 2k and the
    # next. A part's generation is the number of forks above it.
    slots, generations, free, forks = keys[-1] >> 1, 0 * keys[-1], width, []
    for level in reversed(range(depth)):
        pairs, size = joins[level], len(keys[level])
        splits = pairs[1] < size
        own = np.flatnonzero(splits)
        key, bits = keys[level + 1][own], depth - level
        address = (key >> bits << depth) + (key & (1 << bits) - 1)
        halves = pairs[:, own] + offsets[level]
        forks.append(np.stack([*halves, slots[own], address, generations[own]]))
        slots, generations = (
            np.repeat(x, 1 + splits) for x in (slots, generations + splits)
        )
        slots[pairs[:, own].T.ravel()] = free + np.arange(2 * len(own))
        free += 2 * len(own)
    *forks, generations = np.hstack(forks)
    places, rounds = _in_rounds(generations, width)
    lefts = width + places // width * width + places
    renamed = np.concat([np.arange(width), np.c_[lefts, lefts + width].ravel()])
    table = np.tile([[offsets[-1]], [offsets[-1]], [0], [0]], rounds * width)
    table[:, places] = forks
    *halves, parents, addresses = table.reshape(4, rounds, width)
    addresses = addresses.astype(np.uint32)
    return _Tree(joins, np.stack(halves), renamed[parents], addresses, renamed[slots])


def _in_rounds(generations: np.ndarray, width: int) -> tuple[np.ndarray, int]:
    """A place for each fork, in a later round than its parent's; and how many rounds."""
    places, rounds = np.zeros_like(generations), 0
    for generation in range(generations.max() + 1):
        own = np.flatnonzero(generations == generation)
        places[own] = rounds * width + np.arange(len(own))
        rounds += -(-len(own) // width)
    return places, rounds
