"""The ground that walkers cross, and single moves. Cells are numbered row by row."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt8, UInt32

from jaxepi._numerics.arrays import is_traced, on_host
from jaxepi._numerics.random import below


class Walls(eqx.Module):
    """A town plan, and the regions into which its walls divide the open cells."""

    mask: Bool[Array, "rows columns"]
    open_cells: Int[Array, " open"] = eqx.field(repr=False)  # Region by region.
    region: Int[Array, " cells"] = eqx.field(repr=False)
    region_starts: Int[Array, " regions+1"] = eqx.field(repr=False)

    def __init__(self, mask: Any, grid: tuple[int, ...]):
        from scipy import ndimage  # Slow to import, and needed only here.

        if is_traced(mask):
            raise TypeError(
                "walls is traced. Pass a NumPy array, or build it outside jit."
            )
        mask = on_host(mask, "walls")
        if mask.shape != grid:
            raise ValueError(
                f"walls has shape {mask.shape}. Pass a mask of shape {grid}."
            )
        if (odd := mask[(mask != 0) & (mask != 1)]).size:
            raise ValueError(
                f"walls holds {odd[0]}. Pass True for a wall, False elsewhere."
            )
        if mask.all():
            raise ValueError("walls covers every cell. Leave at least one open.")
        labelled: Any = ndimage.label(mask == 0)
        region = labelled[0].ravel() - 1
        cells = np.flatnonzero(region >= 0).astype(np.int32)
        self.mask = jnp.asarray(mask != 0)
        self.open_cells = jnp.asarray(cells[np.argsort(region[cells], kind="stable")])
        self.region = jnp.asarray(region)
        starts = np.cumsum([0, *np.bincount(region[cells])])
        self.region_starts = jnp.asarray(starts.astype(np.int32))


def any_cell(
    words: list[UInt32[Array, "*shape"]],
    grid: tuple[int, ...],
    walls: Walls | None,
    within_reach_of: Int[Array, "*shape"] | None = None,
) -> Int[Array, "*shape"]:
    """A uniformly random open cell: anywhere, or on the same side of every wall."""
    if walls is None:
        return below(words, grid[0] * grid[1])
    if within_reach_of is None:
        return walls.open_cells[below(words, len(walls.open_cells))]
    region = walls.region[within_reach_of]
    first, end = walls.region_starts[region], walls.region_starts[region + 1]
    return walls.open_cells[first + below(words, end - first)]


def moore_step(
    direction: UInt8[Array, "*shape"],
    grid: tuple[int, ...],
    walls: Walls | None,
    cells: Int[Array, "*shape"],
) -> Int[Array, "*shape"]:
    """One of the nine cells around, with each coordinate held inside the grid.

    A walker stays put instead of entering a wall, or slipping between two that touch at
    a corner. Every move is as likely as its reverse, so no cell gathers a crowd.
    """
    rows, columns = grid
    choice = direction.astype(jnp.int32)
    down = choice * 11 >> 5  # choice // 3, for 0 to 8.
    row = (cells.astype(jnp.uint32) // columns).astype(jnp.int32)
    column = cells - row * columns
    new_row = jnp.clip(row + down - 1, 0, rows - 1)
    new_column = jnp.clip(column + choice - 3 * down - 1, 0, columns - 1)
    moved = new_row * columns + new_column
    if walls is None:
        return moved
    wall = walls.mask
    blocked = wall[new_row, new_column] | (
        wall[new_row, column] & wall[row, new_column]
    )
    return jnp.where(blocked, cells, moved)
