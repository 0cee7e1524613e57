"""How walkers move and meet; and their well-mixed limit."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxepi._numerics.faults import Faults, merge, require, require_non_negative
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import log_complement
from jaxepi._numerics.random import Stream, uniform
from jaxepi._numerics.schedules import Schedule
from jaxepi.populations import neighbours
from jaxepi.populations.gatherings import gather
from jaxepi.populations.sites import Sites
from jaxepi.populations.structure import AbstractContacts, AbstractFixedMixing, Carriers
from jaxepi.populations.town import Walls, any_cell, moore_step

_FASTEST = 1000  # Moves in a step. Beyond this, reseeding is the better model.


class WalkerMixing(AbstractFixedMixing):
    movement: str = eqx.field(static=True)
    speed: Array | None
    activity: Schedule | None
    positions: Array | None
    walls: Walls | None
    grid: tuple[int, ...] = eqx.field(static=True)
    sites: Sites = eqx.field(static=True)
    individuals: ClassVar[bool] = True

    def faults(self) -> Faults:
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
        return merge(faults, self.place_faults(self._given_cells()))

    def place_faults(self, places: Array) -> Faults:
        if self.walls is None:
            return merge()
        return require(
            ~self.walls.mask.ravel()[places],
            jnp.arange(len(places)),
            "Walker <value> starts inside a wall. Mend their position, or the walls.",
        )

    def check(self, sampled: bool) -> None:
        used = [
            n
            for n in ("speed", "activity", "positions")
            if getattr(self, n) is not None
        ]
        if self.walls is not None and len(self.walls.region_starts) > 2:
            used.append("walls that divide the town")
        if used and not sampled:
            raise ValueError(
                "This method takes Walkers as well mixed, and would ignore their "
                f"{' and '.join(used)}. Use Chain, or leave that out."
            )

    # Expected values: the well-mixed limit.

    def _weight(self) -> float:
        walls = self.walls
        return 1 / (math.prod(self.grid) if walls is None else len(walls.open_cells))

    def pressure(self, people: Array) -> Array:
        return people.sum() * self._weight()

    def log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        mean = neighbours.mean_infectiousness(carriers) * self._weight()
        return log_complement(p[..., None] * mean).sum(-1)

    def largest_chance(self, p: Array, infectiousness: Array) -> Array:
        return p.max() * infectiousness.max()

    # Samples.

    def block_size(self) -> int:
        return 1 if self.shape[0] > 256 or math.prod(self.grid) > 2**12 else 256

    def _given_cells(self) -> Array:
        rows, columns = jnp.asarray(self.positions, jnp.int32).T
        return rows * self.grid[1] + columns

    def first_places(self, stream: Stream) -> Int[Array, "size trials"]:
        if self.positions is not None:
            return self._given_cells()[:, None]
        return any_cell(stream.words("place", self.shape), self.grid, self.walls)

    def schedules(self) -> dict[str, Schedule]:
        return {} if self.activity is None else {"activity": self.activity}

    def scratch(self, trials: int) -> Array:
        people = self.shape[0] * trials
        return jnp.zeros(math.prod(self.grid) * trials, np.min_scalar_type(people))

    def schedule_faults(self, values: Sequence[Array]) -> Faults:
        value = values[0] if values else jnp.ones(())
        if value.shape not in ((), self.shape):
            raise ValueError(
                f"activity has shape {value.shape}. Pass () or {self.shape}."
            )
        if self.movement == "reseed":
            most = value
            message = "activity is <value>. For reseeding, keep it to 1 or less."
        else:
            most = value if self.speed is None else value * self.speed.max()
            message = (
                f"speed times activity is <value>. Keep it to {_FASTEST}, or reseed."
            )
        ok = most <= (1 if self.movement == "reseed" else _FASTEST)
        return merge(
            require_non_negative(value, "activity"), require(ok, most, message)
        )

    def meet(
        self,
        places: Array,
        scratch: Array,
        values: Sequence[Array],
        stream: Stream,
        moving: Array | None = None,
    ) -> tuple[AbstractContacts, Array, Array]:
        cells = self._moved(places, values[0] if values else jnp.ones(1), stream)
        cells = materialise(
            cells if moving is None else jnp.where(moving, cells, places)
        )
        gatherings, scratch = gather(cells, scratch)
        return gatherings, cells, scratch

    def _moved(self, cells: Array, activity: Array, stream: Stream) -> Array:
        def move(attempt: Any, cells: Array) -> Array:
            if self.movement == "reseed":
                words = stream.words("move", self.shape, attempt)
                return any_cell(words, self.grid, self.walls, cells)
            direction = stream.decide(
                "move", lambda u, _: jnp.int32(9 * u), 9, cells, attempt=attempt
            )
            return moore_step(direction, self.grid, self.walls, cells)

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
