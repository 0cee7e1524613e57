"""People who move about a grid, and meet when they share a cell."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Real

from jaxepi._numerics.arrays import as_float, as_people, as_shape, as_size
from jaxepi._numerics.faults import raise_known
from jaxepi._numerics.names import one_of
from jaxepi._numerics.rate_functions import as_schedule
from jaxepi._numerics.schedules import Schedule, ScheduleLike
from jaxepi.populations.base import AbstractTunedPopulation
from jaxepi.populations.sites import Sites
from jaxepi.populations.town import Walls
from jaxepi.populations.walking import WalkerMixing


class Walkers(AbstractTunedPopulation):
    """People on a grid, who meet with weight 1 while they share a cell.

    Under `Chain`, each step moves everyone and then lets the disease act. `ODE` and
    `Recurrence` give the well-mixed limit, in which every weight is 1 / open cells.
    Arrays in rates and `init` have a value for each person: its shape is (size,).

    Args:
        size: the number of people. Any number may share a cell.
        shape: the grid's (rows, columns).
        movement: "walk" moves to one of the nine cells around, the present one
            included, with each coordinate held inside the grid. "reseed" moves to any
            cell that can be reached.
        walls: a mask of the grid's shape, True where nobody can go.
        speed: for "walk", the mean number of moves that a step holds, by the cell in
            which it begins. A number, or an array of the grid's shape, such as 3 on
            roads and 1 elsewhere. 0.25 means one move with chance 0.25.
        activity: multiplies the speed; for "reseed", the chance of moving. A number, an
            array of shape (size,), a function of time or a `Responsive`.
        positions: where people start, as (row, column). Shape (size, 2). By default
            each starts in a random open cell.

    Examples:
        >>> town = je.Walkers(50, (10, 10))
        >>> setting = je.SI(je.Prob(0.7)), town, {"I": 1}, [0, 1, 2], je.Chain()
        >>> je.simulate(*setting, key=jax.random.key(0), detail=True).positions.shape
        (3, 50, 2)

    References:
        Syromyasov and Malkov, "Imitational SI-model of epidemic spread in closed
        population".
    """

    movement: str = eqx.field(static=True)
    speed: Float[Array, "*#grid"] | None
    activity: Schedule | None
    positions: Real[Array, "size 2"] | None
    _walls: Walls | None
    _sites: Sites = eqx.field(static=True)
    individuals = True

    def __init__(
        self,
        size: int,
        shape: Sequence[int],
        *,
        movement: Literal["walk", "reseed"] = "walk",
        walls: ArrayLike | Sequence[Any] | None = None,
        speed: ArrayLike | Sequence[Any] | None = None,
        activity: ScheduleLike | None = None,
        positions: ArrayLike | Sequence[Any] | None = None,
    ):
        size = as_size(size, "size of Walkers", bytes_each=5)  # A state and a cell.
        grid = as_shape(shape, "shape of Walkers", (2,))
        if math.prod(grid) >= 2**31:
            raise ValueError(f"shape of Walkers is {grid}. Use fewer than 2**31 cells.")
        self._sites = Sites((size,), grid=grid)
        self.movement = one_of("movement", movement, ("walk", "reseed"))
        self._walls = None if walls is None else Walls(walls, grid)
        self.speed = None if speed is None else as_float(speed, "speed")
        self.activity = None if activity is None else as_schedule(activity, "activity")
        self.positions = (
            None if positions is None else as_people(positions, "positions")
        )
        if self.speed is not None and movement == "reseed":
            raise ValueError(
                'Reseeding has no speed. Pass movement="walk", or an activity.'
            )
        if self.speed is not None and self.speed.shape not in ((), grid):
            raise ValueError(f"speed has shape {self.speed.shape}. Pass () or {grid}.")
        if self.positions is not None and self.positions.shape != (size, 2):
            raise ValueError(
                f"positions has shape {self.positions.shape}. Pass a (row, column) for "
                f"each person: shape {size, 2}."
            )
        raise_known(self._mixing().faults())

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.grid))
        return f"Walkers({self.shape[0]:,} people on {cells} cells, {self.movement})"

    @property
    def grid(self) -> tuple[int, ...]:
        """The (rows, columns) of cells."""
        assert self._sites.grid is not None
        return self._sites.grid

    @property
    def walls(self) -> Array | None:
        """The mask of walls, if there are any."""
        return None if self._walls is None else self._walls.mask

    @property
    def sizes(self) -> Int[Array, "*shape"]:
        """A one for each person."""
        return jnp.ones(self.shape, int)

    def _mixing(self) -> "WalkerMixing":
        return WalkerMixing(
            self.movement,
            self.speed,
            self.activity,
            self.positions,
            self._walls,
            self.grid,
            self._sites,
        )
