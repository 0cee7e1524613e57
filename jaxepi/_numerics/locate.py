"""Finding a few places in a long running sum, without working all of it out."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Real

from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import epsilon

_TILE = 16


def in_trials(x: Array, *index: Array) -> Array:
    """`x[*index]` in each trial's own column. Both end in an axis of trials, or of 1."""
    trials = jnp.arange(x.shape[-1])
    return x.at[*index, trials].get(mode="clip", wrap_negative_indices=False)


class RunningSum:
    """For each row and trial, the sum along the sites of weights or of a mask."""

    def __init__(self, weights: Real[Array, "rows sites trials"]):
        rows, sites, trials = weights.shape
        padded = jnp.pad(weights, ((0, 0), (0, -sites % _TILE), (0, 0)))
        self.tiles = padded.reshape(rows, -1, _TILE, trials)
        kind = jnp.uint8 if weights.dtype == bool else weights.dtype
        sums: Any = sum(self.tiles[:, :, i].astype(kind) for i in range(_TILE))
        self.ends = jnp.pad(_running(sums, 1), ((0, 0), (1, 0), (0, 0)))
        self.total = self.ends[:, -1]

    def passes(self, row: Array, level: Array) -> Int[Array, "levels trials"]:
        """The first site at which the sum exceeds each level. It has a weight."""
        tiles = self.tiles.shape[1]
        level = _below(level, in_trials(self.total, row))

        def halve(i: Array, tile: Array) -> Array:
            further = jnp.minimum(tile + (1 << (tiles.bit_length() - 1 - i)), tiles - 1)
            return jnp.where(in_trials(self.ends, row, further) <= level, further, tile)

        tile = lax.fori_loop(0, tiles.bit_length(), halve, jnp.zeros(level.shape, int))
        places = jnp.arange(_TILE)[:, None, None]
        own = _running(in_trials(self.tiles, row, tile, places), 0)
        left = _below(level - in_trials(self.ends, row, tile), own[-1])
        return tile * _TILE + (own <= left).sum(0)


def _running(x: Array, axis: int) -> Array:
    """Row by row. `cumsum` is slower here, and its rounding may give a step to a 0."""
    rows = materialise(jnp.moveaxis(x, axis, 0), False)
    first = jnp.zeros(rows.shape[1:], float if x.dtype.kind == "f" else int)
    return jnp.moveaxis(lax.scan(lambda a, b: (a + b, a + b), first, rows)[1], 0, axis)


def _below(x: Array, top: Array) -> Array:
    return jnp.minimum(x, top * (1 - epsilon()) if x.dtype.kind == "f" else top - 1)
