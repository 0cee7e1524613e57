"""One person at each site of a regular grid."""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi._numerics.arrays import as_float, as_shape, is_traced
from jaxepi._numerics.faults import (
    Faults,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import log_complement
from jaxepi._numerics.memory import require_memory
from jaxepi._numerics.names import one_of
from jaxepi._numerics.text import number
from jaxepi.populations import neighbours
from jaxepi.populations.base import AbstractTunedPopulation
from jaxepi.populations.buckets import LatticeBuckets
from jaxepi.populations.sites import Sites
from jaxepi.populations.structure import (
    AbstractFixedMixing,
    Carriers,
    Links,
    Neighbours,
)


class Lattice(AbstractTunedPopulation):
    """A grid with one person at each site, who meets each neighbour with weight 1.

    Under `Chain` it is a cellular automaton, and under `Gillespie` kinetic Monte Carlo.
    Its shape is `shape`. Nobody is their own neighbour, or another's twice: on a periodic
    axis of length 1 or 2, wrapping round adds no one.

    Args:
        shape: the number of sites along each axis, usually (rows, columns).
        neighbourhood: "von_neumann" for those that share a side (4 in a plane), or
            "moore" for those that share a corner too (8).
        boundary: "periodic" wraps round, and "closed" has nobody beyond the edge.
        migration: the rate at which each two neighbours change places, in continuous
            time.
        exchange: the pairs of states that do so, such as `[("I", "S")]`. By default,
            every other state with the model's first.

    Examples:
        >>> setting = je.SI(je.Prob(1.0)), je.Lattice((9, 9)), {"I": 1}, [0, 1, 2]
        >>> print(je.simulate(*setting, je.Chain(), key=jax.random.key(0))["I"])
        [ 1  5 13]
    """

    neighbourhood: str = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    migration: Float[Array, ""]
    exchange: tuple[tuple[str, str], ...] | None = eqx.field(static=True)
    _mobile: bool = eqx.field(static=True, repr=False)
    _sites: Sites = eqx.field(static=True)
    individuals = True

    def __init__(
        self,
        shape: Sequence[int],
        *,
        neighbourhood: Literal["von_neumann", "moore"] = "von_neumann",
        boundary: Literal["periodic", "closed"] = "periodic",
        migration: ArrayLike = 0.0,
        exchange: Iterable[tuple[str, str]] | None = None,
    ):
        self._sites = Sites(as_shape(shape, "shape of Lattice", axes=(1, 2, 3)))
        what = f"shape of Lattice is {self.shape}, which"
        require_memory(math.prod(self.shape), what, "Use fewer sites.")
        self.neighbourhood = one_of(
            "neighbourhood", neighbourhood, ("von_neumann", "moore")
        )
        self.boundary = one_of("boundary", boundary, ("periodic", "closed"))
        self.migration = as_float(migration, "migration of Lattice")
        self._mobile = is_traced(migration) or bool(np.any(migration))
        self.exchange = None if exchange is None else tuple(map(_read_pair, exchange))
        if self.migration.ndim:
            raise ValueError(f"migration of Lattice is {migration}. Pass one number.")
        raise_known(self._mixing().faults())

    def __repr__(self) -> str:
        moving = f", migration {number(self.migration)}" * self._mobile
        sides = " x ".join(map(str, self.shape))
        return f"Lattice({sides}, {self.neighbourhood}, {self.boundary}{moving})"

    @property
    def sizes(self) -> Int[Array, "*shape"]:
        """A one for each person."""
        return jnp.ones(self.shape, int)

    def _mixing(self) -> "LatticeMixing":
        return LatticeMixing(self, self._sites)


class LatticeMixing(AbstractFixedMixing):
    lattice: Lattice
    sites: Sites = eqx.field(static=True)
    individuals: ClassVar[bool] = True
    asynchronous: ClassVar[bool] = True

    def buckets(self) -> LatticeBuckets:
        return LatticeBuckets(self.shape, tuple(self.offsets()), tuple(self.wraps()))

    def faults(self) -> Faults:
        message = (
            "migration of Lattice is <value>, but it was built without. Build it anew."
        )
        return merge(
            require_non_negative(self.lattice.migration, "migration of Lattice"),
            require(
                self.lattice._mobile | (self.lattice.migration == 0),
                self.lattice.migration,
                message,
            ),
        )

    def exchange(self, states: tuple[str, ...]) -> tuple[Array, np.ndarray] | None:
        default = [(states[0], state) for state in states[1:]]
        mask = np.zeros((len(states),) * 2, bool)
        for pair in default if self.lattice.exchange is None else self.lattice.exchange:
            a, b = (states.index(one_of("state in exchange:", s, states)) for s in pair)
            mask[a, b] = mask[b, a] = True
        return (self.lattice.migration, mask) if self.lattice._mobile else None

    def neighbour_pairs(self) -> np.ndarray:
        """Each two neighbours once, with the sites numbered in a row."""
        with jax.ensure_compile_time_eval():
            number = jnp.arange(math.prod(self.shape)).reshape(self.shape)
            others = np.stack([np.ravel(x) - 1 for x in self._around(number + 1)], -1)
        site, direction = np.nonzero(others > np.arange(len(others))[:, None])
        return np.stack([site, others[site, direction]], -1)

    def links(self) -> Links:
        ends = jnp.asarray(self.neighbour_pairs())
        return Links(ends, jnp.ones(len(ends)), jnp.ones(len(ends)), directed=False)

    def neighbours(self, sites: Array) -> Neighbours:
        def at(slot: Array) -> tuple[Array, Array, Array]:
            other, there, _ = self.buckets().follow(sites, slot)
            return other, other, there

        return Neighbours(jnp.array(len(self.offsets())), at)

    def offsets(self) -> list[tuple[int, ...]]:
        reach = len(self.shape) if self.lattice.neighbourhood == "moore" else 1
        every = itertools.product((-1, 0, 1), repeat=len(self.shape))
        return [offset for offset in every if 0 < sum(map(abs, offset)) <= reach]

    def wraps(self) -> list[bool]:
        return [self.lattice.boundary == "periodic" and n > 2 for n in self.shape]

    def _around(self, x: Array) -> Iterator[Array]:
        """`x` at each site's neighbour in each direction in turn; 0 where there is none."""
        rest = [(0, 0)] * (x.ndim - len(self.shape))
        wraps = self.wraps()
        padded = jnp.pad(x, [(w, w) for w in map(int, wraps)] + rest, mode="wrap")
        padded = jnp.pad(padded, [(1 - w, 1 - w) for w in wraps] + rest)
        if rest:  # Padding that is fused into the stencil stops it being vectorised.
            padded = materialise(padded)
        for offset in self.offsets():
            sides = zip(offset, self.shape, strict=True)
            yield padded[tuple(slice(1 + d, 1 + d + n) for d, n in sides)]

    def pressure(self, people: Array) -> Array:
        x = people.astype(jnp.uint8) if people.dtype == bool else people
        return functools.reduce(operator.add, self._around(x))

    def log_escape(self, p: Array, carriers: Sequence[Carriers]) -> Array:
        like = carriers[0].people
        if neighbours.countable(carriers):
            return neighbours.log_escape_by_counting(self.pressure, p, carriers)
        strength = neighbours.mean_infectiousness(carriers)
        if p.ndim < like.ndim:
            return self.pressure(log_complement(p * strength))
        return sum(
            (log_complement(p * x) for x in self._around(strength)), jnp.zeros(())
        )

    def largest_chance(self, p: Array, infectiousness: Array) -> Array:
        if infectiousness.ndim:
            infectiousness = functools.reduce(jnp.maximum, self._around(infectiousness))
        return (p * infectiousness).max()

    def count(self, people: Array) -> Array:
        return self.pressure(people)

    def at_least(self, people: Array, number: Array) -> Array:
        return neighbours.chance_of_at_least(
            jnp.stack(list(self._around(people))), number
        )

    def most_neighbours(self) -> int:
        return len(self.offsets())

    def block_size(self) -> int:
        return neighbours.block_size(math.prod(self.shape))


def _read_pair(pair: Any) -> tuple[str, str]:
    if isinstance(pair, str) or len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(
            f'exchange holds {pair!r}. List pairs of different states, as in [("I", "S")].'
        )
    return pair[0], pair[1]
