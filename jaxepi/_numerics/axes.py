"""The axes of a population's sites, and putting labelled input in their order."""

import abc
import itertools
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.labels import (
    Labelled,
    Names,
    SortedKeys,
    in_order,
    is_numbering,
    listed,
    matrix_in_order,
    order_lost,
)
from jaxepi._numerics.names import unknown

T = TypeVar("T")


class Axis(NamedTuple):
    """Only the axes of `Strata` have names."""

    size: int
    labels: Names | None = None
    name: str | None = None

    @property
    def names(self) -> Sequence[Hashable]:
        return range(self.size) if self.labels is None else self.labels

    def places(self, labels: Sequence[Hashable], where: str) -> list[int]:
        """Where each label is. Among labels that are all text, a number is an index."""
        found: dict[Any, int] = {label: i for i, label in enumerate(self.names)}
        text = all(isinstance(label, str) for label in self.names)
        if text and not isinstance(self.labels, SortedKeys):
            found |= {i: i for i in range(self.size)}
        for label in (label for label in labels if label not in found):
            raise unknown(f"label in {where}:", label, self.names)
        return [found[label] for label in labels]


class AbstractAligned(eqx.Module):
    """A part of a model that has its meaning only once the sites are known."""

    @abc.abstractmethod
    def aligned(self, axes: Sequence[Axis]) -> "AbstractAligned | Array": ...


def axis_number(axes: Sequence[Axis], along: Any, where: str) -> int:
    """The axis with this name or number."""
    names: list[Any] = [axis.name for axis in axes]
    if isinstance(along, numbers.Integral) and 0 <= int(along) < len(axes):
        return int(along)
    if along is None or along not in names:
        known = names if any(names) else range(len(axes))
        raise unknown(f"axis in {where}:", along, known)
    return names.index(along)


def axes_with(axes: Sequence[Axis], labels: Sequence[Hashable]) -> list[int]:
    """The labelled axes that have the most of these labels, if any has one."""
    shared = [len({*labels} & {*(axis.labels or ())}) for axis in axes]
    return [i for i, n in enumerate(shared) if n == max(shared) > 0]


def aligned(tree: T, axes: Sequence[Axis]) -> T:
    """The tree with plain arrays for its labelled ones, in the order of the sites."""
    if isinstance(tree, jax.Array):
        require_known_order(tree, axes, "An array")
    if not any(map(_waits, jax.tree.leaves(tree, _waits))):
        return tree

    def leaf(x: Any) -> Any:
        if isinstance(x, Labelled):  # With no axes, its shape is refused later.
            return _in_order(x, axes) if axes else x.values
        return x.aligned(axes) if _waits(x) else x

    return jax.tree.map(leaf, tree, is_leaf=_waits)


def require_known_order(
    x: ArrayLike | Labelled, axes: Sequence[Axis], name: str
) -> None:
    """Refuse a plain array that varies along an axis whose labels are `SortedKeys`."""
    if isinstance(x, Labelled):
        return
    for i, axis in enumerate(axes, -len(axes)):
        if not isinstance(axis.labels, SortedKeys) or np.ndim(x) < len(axes):
            continue
        along = np.shape(x)[i] == axis.size
        if along and (is_traced(x) or np.diff(np.asarray(x), axis=i).any()):
            raise order_lost(name, axis.labels)


def _waits(x: Any) -> bool:
    return isinstance(x, Labelled | AbstractAligned)


def _in_order(x: Labelled, axes: Sequence[Axis]) -> Array:
    """With an axis of length 1 for each that the labels leave out."""
    values, rows, shape = x.values, x.rows, [axis.size for axis in axes]
    if len(axes) == 1:
        if rows is None or len(rows) != len(x.labels):
            return in_order(values, x.labels, axes[0].names, x.name)
        rows = x.labels if is_numbering(rows) else rows
        return matrix_in_order(values, rows, x.labels, axes[0].names, x.name)
    if rows is None and all(isinstance(label, tuple) for label in x.labels):
        every = list(itertools.product(*(axis.names for axis in axes)))
        values = in_order(values, x.labels, every, x.name)
        return values.reshape(*values.shape[:-1], *shape)
    given = [x.labels] if rows is None else [rows, x.labels]
    own = _axes_of(given, axes, x.name)
    for k, (labels, i) in enumerate(zip(given, own, strict=True), -len(given)):
        values = in_order(values, labels, axes[i].names, x.name, k)
    if len({*own}) < len(own):  # A matrix between the groups of one axis.
        return values
    values = values if own == sorted(own) else jnp.swapaxes(values, -1, -2)
    shape = [n if i in own else 1 for i, n in enumerate(shape)]
    return values.reshape(*values.shape[: -len(own)], *shape)


def _axes_of(given: list[Names], axes: Sequence[Axis], name: str) -> list[int]:
    """The axis of each set of labels. A table that they leave in doubt goes by position."""
    found = [axes_with(axes, labels) for labels in given]
    if all(len(x) == 1 for x in found):
        return [x[0] for x in found]
    if len(given) == len(axes):
        return [1, 0] if found[0] == [1] or found[1] == [0] else [0, 1]
    labels = next(x for x, own in zip(given, found, strict=True) if len(own) != 1)
    raise ValueError(
        f"{name} has {listed(labels)}, which are not those of just one of the axes "
        f"{[axis.name for axis in axes]}. Label it by one, or by all."
    )
