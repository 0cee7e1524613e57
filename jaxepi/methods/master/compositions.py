"""All the ways to share people among bins, numbered, on the host."""

import math

import numpy as np


def count(people: int, bins: int) -> int:
    return math.comb(people + bins - 1, bins - 1)


def every(people: int, bins: int) -> np.ndarray:
    """Shape (bins, ways), in the order of `rank`."""
    rows, left = [], np.array([people], np.int32)
    for _ in range(bins - 1):
        parent = np.repeat(np.arange(len(left)), left + 1)
        taken = np.arange(len(parent)) - (np.cumsum(left + 1) - left - 1)[parent]
        rows = [row[parent] for row in rows] + [taken.astype(np.int32)]
        left = left[parent] - rows[-1]
    return np.stack([*rows, left])


def rank(ways: np.ndarray, people: int) -> np.ndarray:
    """The place of each column of `ways` in dictionary order."""
    bins = len(ways)
    later, left = np.zeros(ways.shape[1:], np.int64), people
    for i, row in enumerate(ways[:-1]):
        left = left - row
        table = np.array([0] + [count(n, bins - i) for n in range(people)])
        later += table[np.clip(left, 0, people)]
    return count(people, bins) - 1 - later


def every_in_groups(sizes: tuple[int, ...], bins: int) -> np.ndarray:
    """Shape (bins, groups, ways), in the order of `rank_in_groups`."""
    each = [every(size, bins) for size in sizes]
    shape = [ways.shape[1] for ways in each]
    index = np.unravel_index(np.arange(math.prod(shape)), shape)
    return np.stack([ways[:, i] for ways, i in zip(each, index, strict=True)], 1)


def rank_in_groups(ways: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    index = np.zeros(ways.shape[-1], np.int64)
    for group, size in enumerate(sizes):
        index = index * count(size, len(ways)) + rank(ways[:, group], size)
    return index.astype(np.int32)
