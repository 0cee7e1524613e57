"""People who move about a grid, and meet when they share a cell."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Real

from jaxepi._numerics.arrays import as_float, as_people, as_shape, as_size
from jaxepi._numerics.faults import (
    Faults,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.fusion import stored
from jaxepi._numerics.guards import log_complement
from jaxepi._numerics.names import one_of
from jaxepi._numerics.random import Stream, uniform
from jaxepi._numerics.schedules import Schedule, ScheduleLike, as_schedule
from jaxepi.populations import neighbours
from jaxepi.populations.base import AbstractContacts, AbstractFixedPopulation, Carriers
from jaxepi.populations.gatherings import gather
from jaxepi.populations.sites import Sites
from jaxepi.populations.town import Walls, any_cell, moore_step, one_of_nine

_FASTEST = 1000  # Moves in a step. Beyond this, reseeding is the better model.


class Walkers(AbstractFixedPopulation):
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
    """

    movement: str = eqx.field(static=True)
    speed: Float[Array, "*#grid"] | None
    activity: Schedule | None
    positions: Real[Array, "size 2"] | None
    _walls: Walls | None
    _sites: Sites = eqx.field(static=True)
    _individual: ClassVar[bool] = True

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
        size, grid = (
            as_size(size, "size of Walkers"),
            as_shape(shape, "shape of Walkers", (2,)),
        )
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
        raise_known(self._faults())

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

    def _faults(self) -> Faults:
        faults = (
            merge() if self.speed is None else require_non_negative(self.speed, "speed")
        )
        if (at := self.positions) is None:
            return faults
        inside = (at >= 0) & (at < np.array(self.grid)) & (at == jnp.floor(at))
        message = (
            f"positions holds <value>, which is no index into a grid of {self.grid}."
        )
        faults = merge(faults, require(inside, at, f"{message} Count cells from 0."))
        return merge(faults, self._place_faults(self._given_cells()))

    def _place_faults(self, places: Array) -> Faults:
        if self._walls is None:
            return merge()
        return require(
            ~self._walls.mask.ravel()[places],
            jnp.arange(len(places)),
            "Walker <value> starts inside a wall. Mend their position, or the walls.",
        )

    def _check(self, sampled: bool) -> None:
        used = [
            n
            for n in ("speed", "activity", "positions")
            if getattr(self, n) is not None
        ]
        if self._walls is not None and len(self._walls.region_starts) > 2:
            used.append("walls that divide the town")
        if used and not sampled:
            raise ValueError(
                "This method takes Walkers as well mixed, and would ignore their "
                f"{' and '.join(used)}. Use Chain, or leave that out."
            )

    # Expected values: the well-mixed limit.

    def _weight(self) -> float:
        walls = self._walls
        return 1 / (math.prod(self.grid) if walls is None else len(walls.open_cells))

    def _pressure(self, people: Array) -> Array:
        return people.sum() * self._weight()

    def _log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        mean = neighbours.mean_infectiousness(carriers) * self._weight()
        return log_complement(p[..., None] * mean).sum(-1)

    def _largest_chance(self, p: Array, infectiousness: Array) -> Array:
        return p.max() * infectiousness.max()

    # Samples.

    def _block_size(self) -> int:
        return 1 if self.shape[0] > 256 or math.prod(self.grid) > 2**12 else 256

    def _given_cells(self) -> Array:
        rows, columns = jnp.asarray(self.positions, jnp.int32).T
        return rows * self.grid[1] + columns

    def _first_places(self, stream: Stream) -> Int[Array, "size trials"]:
        if self.positions is not None:
            return self._given_cells()[:, None]
        return any_cell(stream.words("place", self.shape), self.grid, self._walls)

    def _schedules(self) -> dict[str, Schedule]:
        return {} if self.activity is None else {"activity": self.activity}

    def _scratch(self, trials: int) -> Array:
        people = self.shape[0] * trials
        return jnp.zeros(math.prod(self.grid) * trials, np.min_scalar_type(people))

    def _schedule_faults(self, values: Sequence[Array]) -> Faults:
        value = values[0] if values else jnp.ones(())
        if value.shape not in ((), self.shape):
            raise ValueError(
                f"activity has shape {value.shape}. Pass () or {self.shape}."
            )
        if self.movement == "reseed":
            most, message = (
                value,
                "activity is <value>. For reseeding, keep it to 1 or less.",
            )
        else:
            most = value if self.speed is None else value * self.speed.max()
            message = (
                f"speed times activity is <value>. Keep it to {_FASTEST}, or reseed."
            )
        ok = most <= (1 if self.movement == "reseed" else _FASTEST)
        return merge(
            require_non_negative(value, "activity"), require(ok, most, message)
        )

    def _meet(
        self, places: Array, scratch: Array, values: Sequence[Array], stream: Stream
    ) -> tuple[AbstractContacts, Array, Array]:
        cells = stored(
            self._moved(places, values[0] if values else jnp.ones(1), stream)
        )
        gatherings, scratch = gather(cells, scratch)
        return gatherings, cells, scratch

    def _moved(self, cells: Array, activity: Array, stream: Stream) -> Array:
        def move(attempt: Any, cells: Array) -> Array:
            if self.movement == "reseed":
                words = stream.words("move", self.shape, attempt)
                return any_cell(words, self.grid, self._walls, cells)
            direction = stream.decide(
                "move", lambda bits, _: one_of_nine(bits), cells, attempt=attempt
            )
            return moore_step(direction, self.grid, self._walls, cells)

        if self.speed is None and self.activity is None:
            return move(0, cells)
        pace = activity
        if self.speed is not None:
            pace = pace * (self.speed.ravel()[cells] if self.speed.ndim else self.speed)
        extra = uniform(stream.bits("pace", self.shape)) < pace - jnp.floor(pace)
        moves = jnp.clip(pace, 0, _FASTEST).astype(int) + extra
        return lax.fori_loop(
            0, moves.max(), lambda i, c: jnp.where(i < moves, move(i, c), c), cells
        )
