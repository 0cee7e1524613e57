"""Matrices between the groups of one axis, given dense, sparse or by label."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxepi._numerics.arrays import as_float, constant, is_traced, on_host
from jaxepi._numerics.axes import AbstractAligned, Axis, axes_with, axis_number
from jaxepi._numerics.faults import Faults, merge, require_non_negative
from jaxepi._numerics.labels import (
    Names,
    SortedKeys,
    in_order,
    is_numbering,
    on_one_axis,
    order_lost,
    split_matrix,
)
from jaxepi._numerics.rows import rows_at
from jaxepi._numerics.sparsity import Sparsity, sorted_links


class Matrix(AbstractAligned):
    """The links of a matrix, and a value for each unless they come from elsewhere.

    Until it is aligned, `links` counts in its own `labels`. With no links it has them all
    but the diagonal; or, given one label, all that lead there.
    """

    values: Float[Array, " links"] | None
    links: Any = eqx.field(static=True)  # A `Sparsity`.
    name: str = eqx.field(static=True)
    along: str | int | None = eqx.field(static=True, default=None)
    labels: Names | None = eqx.field(static=True, default=None)
    partial: bool = eqx.field(static=True, default=False)  # It may leave groups out.
    one_sided: bool = eqx.field(static=True, default=False)  # Labelled on one axis.
    axis: Any = eqx.field(static=True, default=None)  # Its number, once it is aligned.
    ndim: int = eqx.field(static=True, default=0)  # How many axes the sites have.

    def aligned(self, axes: Sequence[Axis]) -> "Matrix":
        if self.axis is not None:
            return self
        number = self._axis_among(axes)
        axis, values = axes[number], self.values
        placed = functools.partial(Matrix, name=self.name, axis=number, ndim=len(axes))
        if self.links is None:
            end = self.labels and axis.places(self.labels, self.name)[0]
            return placed(None, _all_links(axis.size, end))
        links, order = _renumbered(self.links, self._places(axis), axis.size)
        if values is not None and (np.diff(order) < 0).any():
            values = _floats(values, order, self.name)
        return placed(values, links)

    def faults(self) -> Faults:
        if self.values is None:
            return merge()
        return require_non_negative(self.values, f"An entry in {self.name}")

    def per_group(self, x: Any) -> Any:
        """A value for each group of its axis, shaped to broadcast against the sites."""
        return x.reshape(*(1,) * self.axis, -1, *(1,) * (self.ndim - self.axis - 1))

    def sent(self, x: Array, axis: int) -> Array:
        """Where people are once all have taken their one link. Sites begin at `axis`."""
        x = rows_at(jnp.moveaxis(x, axis + self.axis, 0), self.links.starts)
        return jnp.moveaxis(self.links.by_end(x), 0, axis + self.axis)

    def _axis_among(self, axes: Sequence[Axis]) -> int:
        if not axes:
            raise ValueError(
                f"{self.name} leads from one group to another, and WellMixed is one "
                "group. Use Groups or Strata."
            )
        if self.along is not None or len(axes) == 1:
            return axis_number(axes, self.along or 0, f"along of {self.name}")
        if len(found := axes_with(axes, self.labels or ())) != 1:
            example = axes[-1].name or len(axes) - 1
            raise ValueError(
                f"{self.name} could run along any of the population's {len(axes)} axes. "
                f"Name one, as in along={example!r}."
            )
        return found[0]

    def _places(self, axis: Axis) -> tuple[int, ...]:
        """Where each of its own groups is on the axis."""
        if self.partial:
            places = axis.places(self.labels or (), self.name)
            if len({*places}) < len(places):
                raise ValueError(
                    f"{self.name} names a group by label and by number too."
                )
            return tuple(places)
        if self.labels is None and self.links.size != axis.size:
            raise ValueError(
                f"{self.name} has shape {(self.links.size,) * 2}. For {axis.size} groups, "
                f"pass shape {(axis.size,) * 2}."
            )
        if self.labels is None and isinstance(axis.labels, SortedKeys):
            raise order_lost(self.name, axis.labels)
        own = in_order(np.arange(self.links.size), self.labels, axis.names, self.name)
        if self.one_sided and (np.diff(own) < 0).any():
            raise on_one_axis(self.name, self.labels or ())
        return tuple(np.argsort(own).tolist())


def read_links(x: Any, name: str, along: Any, diagonal: bool = True) -> Matrix:
    """Zeros are left out, unless the matrix is traced or a dict names them."""
    x = x.tocoo() if sparse.issparse(x) else x  # SciPy's DOK would pass for a dict.
    labels, partial, one_sided = None, isinstance(x, Mapping), False
    if partial:
        labels, starts, ends, values = _named_links(x, name)
        shape = (len(labels),) * 2
    elif sparse.issparse(x):
        x = sparse.coo_array(x, copy=True)
        x.sum_duplicates()
        shape, (starts, ends), values = x.shape, x.coords, x.data
    elif hasattr(x, "indices") and hasattr(x, "nse"):  # JAX's own sparse matrix.
        shape, (starts, ends), values = x.shape, on_host(x.indices, name).T, x.data
    else:
        x, rows, columns = split_matrix(x, name)
        x = jnp.asarray(x, float) if is_traced(x) else on_host(x, name)
        if (shape := x.shape)[1:] == shape[:1] and x.ndim == 2:
            if rows and not (is_numbering(rows) and is_numbering(columns)):
                labels, one_sided = rows, rows is columns
                x = in_order(x, columns, rows, f"{name}, in its columns,")
            starts, ends = np.nonzero(np.ones(shape) if is_traced(x) else x)
            values = x[starts, ends]
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} has shape {shape}. Pass a square matrix, with a row and a column "
            "for each group."
        )
    kept = np.flatnonzero(diagonal | (starts != ends))  # pyright: ignore
    links, order = sorted_links(shape[0], starts[kept], ends[kept])  # pyright: ignore
    if len(np.unique([links.starts, links.ends], axis=1).T) < len(links):
        raise ValueError(f"{name} has an entry twice. Sum its duplicates.")
    values = _floats(values, kept[order], name)  # pyright: ignore
    return Matrix(values, links, name, along, labels, partial, one_sided)


def read_map(to: Any, name: str, along: Any) -> Matrix:
    """A dict from each group to one group."""
    if not isinstance(to, Mapping) or not all(map(_is_label, to.values())):
        raise TypeError(
            f"{name} is {to!r:.80}. Pass a dict from each group to the one that its "
            'people go to, such as {"young": "old"}.'
        )
    matrix = read_links({a: {b: 1} for a, b in to.items()}, name, along)
    return dataclasses.replace(matrix, values=None)


def leading_to(label: Any, name: str, along: Any) -> Matrix:
    """The links from every group to this one."""
    if not _is_label(label):
        raise TypeError(f"{name} is {label!r:.80}. Pass the label of one group.")
    return Matrix(None, None, name, along, (label,))


def _is_label(x: Any) -> bool:
    return isinstance(x, Hashable) and not isinstance(x, Mapping)


def _named_links(x: Mapping[Any, Any], name: str) -> tuple[Names, Any, Any, list[Any]]:
    if not all(hasattr(row, "items") for row in x.values()):
        raise TypeError(
            f"{name} is {x!r:.80}. Pass a dict of dicts, from one group to others, such "
            'as {"a": {"b": 0.1}}.'
        )
    entries = [(a, b, value) for a, row in x.items() for b, value in row.items()]
    labels = tuple(dict.fromkeys([*x, *(b for _, b, _ in entries)]))
    place = {label: i for i, label in enumerate(labels)}
    ends = np.array([(place[a], place[b]) for a, b, _ in entries], int).reshape(-1, 2)
    return labels, *ends.T, [value for *_, value in entries]  # pyright: ignore


def _floats(values: Any, order: np.ndarray, name: str) -> Array:
    """Known numbers stay known under `jit`."""
    if is_traced(values):
        return as_float(values, name)[order]
    return constant(on_host(values, name)[order].astype(jnp.result_type(float)))


@functools.lru_cache(16)
def _all_links(size: int, end: int | None) -> Sparsity:
    if end is None:
        return sorted_links(size, *np.nonzero(~np.eye(size, dtype=bool)))[0]
    return sorted_links(size, np.arange(size), np.full(size, end))[0]


@functools.lru_cache(16)
def _renumbered(
    links: Sparsity, places: tuple[int, ...], size: int
) -> tuple[Sparsity, np.ndarray]:
    place = np.array(places, int)
    links, order = sorted_links(size, place[links.starts], place[links.ends])
    # JAX remembers how it narrowed an array, even once float64 has been switched on.
    return links, order.astype(np.int32)
