"""The groups, nodes or sites of a population, and their names."""

import dataclasses
import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.axes import Axis, aligned, axis_number
from jaxepi._numerics.names import unknown

T = TypeVar("T")


class Labels:
    """Names in order. The hash is kept, since `jit` asks for it at every call."""

    numbered = False  # Whether a site also answers to its index.
    reading = ""  # How a reader found them in a file.

    def __init__(self, labels: Iterable[Hashable], numbered: bool = False):
        listed = getattr(labels, "tolist", None)  # Python's own numbers and strings.
        self.names = tuple(listed() if listed else labels)
        self.positions = {name: i for i, name in enumerate(self.names)}
        self.numbered = numbered and all(isinstance(x, str) for x in self.names)
        self._hash = hash(self.names)
        if len(self.positions) < len(self.names):
            twice = next(n for i, n in enumerate(self.names) if self.positions[n] != i)
            raise ValueError(
                f"The label {twice!r} is used twice. Make labels distinct."
            )

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Labels) and self.names == other.names
        )

    def __repr__(self) -> str:
        return f"<{len(self.names)} labels>"


@dataclasses.dataclass(frozen=True)
class Sites:
    """The shape of an array with a value for each site. Unnamed sites go by index."""

    shape: tuple[int, ...]
    labels: Labels | None = None
    grid: tuple[int, ...] | None = None  # The cells among which they move, if they do.
    strata: tuple[Axis, ...] | None = None

    @property
    def axes(self) -> tuple[Axis, ...]:
        labels = self.labels.names if self.labels else None
        return self.strata or tuple(Axis(n, labels) for n in self.shape)

    @property
    def names(self) -> Sequence[Hashable]:
        if len(self.shape) != 1:
            raise ValueError(
                f"A population of shape {self.shape} has no labels. Only a list of "
                "groups, nodes or people has them."
            )
        return self.labels.names if self.labels else range(self.shape[0])

    def aligned(self, tree: T) -> T:
        """The tree with its labelled values as plain arrays, in the order of the sites."""
        return aligned(tree, self.axes)

    def check_shape(
        self, shape: tuple[int, ...], name: str, rate: bool = False
    ) -> None:
        """Refuse what NumPy might broadcast by accident.

        A `rate`, unlike a number of people, may be the same along an axis of `Strata`.
        """
        if rate and self.strata and len(shape) == len(self.shape):
            shape = tuple(
                m if n == 1 else n for n, m in zip(shape, self.shape, strict=True)
            )
        if shape not in ((), self.shape):
            either = f", or an array of shape {self.shape}" if self.shape else ""
            either += ", with 1 for an axis that it lacks" * bool(rate and self.strata)
            raise ValueError(
                f"{name} has shape {shape}. For this population, pass one number{either}. "
                "To try many values, use jax.vmap."
            )

    def at(self, x: Array, label: Any, by: Any = None) -> Array:
        """From an array that ends in the sites: the one with this label, or all.

        With the axis `by`, they are its groups, each summed over the other axes.
        """
        if by is None:
            return x if label is None else x[..., *self.index(label)]
        ndim, own = len(self.shape), axis_number(self.axes, by, "by")
        x = x.sum([i - ndim for i in range(ndim) if i != own])
        return x if label is None else x[..., self.axes[own].places([label], "at")[0]]

    def positions(self, cells: Array | None) -> Array:
        """The (row, column) of each cell of the grid."""
        if cells is None or self.grid is None:
            raise ValueError(
                "There are no positions here. They are kept for Walkers under Chain: at "
                "the end of a run, and at every time with detail=."
            )
        return jnp.stack(jnp.divmod(cells, self.grid[1]), -1)

    def index(self, label: Any) -> tuple[int, ...]:
        """Where the site with this label is, or an error. JAX would clamp an index."""
        if getattr(label, "shape", None) == ():
            label = label.item()
        if self.strata and len(self.strata) > 1:
            if not isinstance(label, tuple) or len(label) != len(self.strata):
                raise ValueError(
                    f"There is no group {label!r}. Give a label for each of the axes "
                    f"{[axis.name for axis in self.strata]}, in a tuple."
                )
            pairs = zip(self.strata, label, strict=True)
            return tuple(axis.places([x], str(axis.name))[0] for axis, x in pairs)
        if self.labels and not (self.labels.numbered and isinstance(label, int)):
            if not isinstance(label, Hashable) or label not in self.labels.positions:
                raise unknown("label", label, self.labels.names)
            return (self.labels.positions[label],)
        index = label if isinstance(label, tuple) else (label,)
        if len(index) != len(self.shape) or not all(
            isinstance(i, numbers.Integral) and 0 <= int(i) < n
            for i, n in zip(index, self.shape, strict=True)
        ):
            raise ValueError(
                f"There is no site {label!r} in a population of shape {self.shape}. "
                "Its sites are numbered from 0."
            )
        return tuple(map(int, index))
