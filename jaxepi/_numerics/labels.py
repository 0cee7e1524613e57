"""Input that carries labels, and matching it by them."""

import numbers
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.arrays import as_float, constant, is_traced, library_for, to_jax

T = TypeVar("T")
Names: TypeAlias = tuple[Hashable, ...]


class SortedKeys(tuple[Hashable, ...]):
    """A dict's keys, in an order that may be JAX's and not the user's.

    JAX sorts the keys of a dict that passes through `jit`, `grad`, `vmap` or a fit, and
    the order in which they were written is lost. Such labels can be matched to other
    labels, but they cannot say in which order a plain array is.
    """


def keys_of(x: Mapping[Hashable, object]) -> Names:
    """Return the keys, as `SortedKeys` if they are sorted and the values are JAX's."""
    keys = tuple(x)
    if isinstance(x, OrderedDict) or len(keys) < 2 or is_numbering(keys):
        return keys
    try:
        in_order = list(keys) == sorted(keys)  # pyright: ignore[reportArgumentType]
    except TypeError:  # JAX could not have sorted them either.
        return keys
    from_jax = any(isinstance(y, jax.Array) for y in jax.tree.leaves([*x.values()]))
    return SortedKeys(keys) if in_order and from_jax else keys


def order_lost(name: str, labels: Names) -> ValueError:
    """The error for a plain array beside `SortedKeys`."""
    return ValueError(
        f"{name} goes by position, and {listed(labels)} come from a dict of JAX arrays, "
        "whose keys JAX sorts under jit, grad, vmap or a fit. Give it by label too; or "
        "state the order, by the population's labels= or by an OrderedDict."
    )


class Labelled(eqx.Module):
    """An array whose last axis waits to be put in the order of a population.

    In a table, the `rows` label the axis before that.
    """

    values: Array
    labels: Names = eqx.field(static=True)
    name: str = eqx.field(static=True)
    rows: Names | None = eqx.field(static=True, default=None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.values, dtype)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.values)


def from_xarray(x: Any) -> Any:
    """A DataArray of one or two axes as pandas holds it, and anything else as it is."""
    convertible = hasattr(x, "to_pandas") and getattr(x, "ndim", 0) in (1, 2)
    return x.to_pandas() if convertible else x


def split_labels(x: Any, name: str) -> tuple[Any, Names | None]:
    """The numbers, and the labels of their last axis if they have any.

    Those are a dict's keys, a Series' index or a DataFrame's columns. Labelled rows in a
    list take the order of the first.
    """
    if isinstance(x, Labelled):
        return x.values, x.labels
    if getattr(x := from_xarray(x), "indexes", None):
        raise ValueError(
            f"{name} has labels on {x.ndim} axes, and only one or two can be matched. Pass "
            "a Series with a tuple for each label, or a plain array in the right order."
        )
    if isinstance(x, Mapping) and x:
        columns = list(x.values())
        if any(callable(c) or isinstance(c, eqx.Module) for c in columns):
            raise TypeError(
                f"{name} has a schedule for each label. Give one schedule whose values "
                'have labels, as in Steps([10], {"a": [0.3, 0.1], "b": [0.2, 0.2]}).'
            )
        return library_for(columns).asarray(columns).T, keys_of(x)
    if hasattr(x, "to_numpy") and hasattr(x, "axes"):
        frame: Any = x
        return frame.to_numpy(), tuple(frame.axes[-1].tolist())
    if isinstance(x, list | tuple) and not all(isinstance(i, numbers.Real) for i in x):
        rows = [split_labels(row, name) for row in x]
        if first := next((labels for _, labels in rows if labels), None):
            if any(labels is None and np.ndim(row) for row, labels in rows):
                raise ValueError(
                    f"{name} has rows with labels and without. Label all, or none."
                )
            return [in_order(*row, first, name) for row in rows], first
    return x, None


def split_matrix(x: Any, name: str) -> tuple[Any, Names | None, Names | None]:
    """The numbers, and the labels of the rows and the columns. One set may serve both."""
    x, rows = from_xarray(x), None
    if isinstance(x, Mapping):
        x, rows = list(x.values()), keys_of(x)
    elif len(getattr(x, "axes", ())) == 2:
        rows = tuple(x.axes[0].tolist())
    x, columns = split_labels(x, name)
    if is_numbering(rows) != is_numbering(columns):
        own, other = (columns, rows) if is_numbering(rows) else (rows, columns)
        if own and set(own) != set(other or ()):
            if isinstance(own, SortedKeys):
                raise order_lost(f"One axis of {name}", own)
            rows = columns = own
    return x, rows, columns


def matrix_in_order(
    x: Any,
    rows: Names | None,
    columns: Names | None,
    wanted: Sequence[Hashable],
    name: str,
) -> Any:
    """What `split_matrix` gave, with both axes in the order of `wanted`."""
    x = in_order(x, columns, wanted, f"{name}, in its columns,")
    if rows is columns and not is_numbering(rows) and rows != tuple(wanted):
        raise on_one_axis(name, rows or ())
    return in_order(x, rows, wanted, f"{name}, in its rows,", -2)


def on_one_axis(name: str, labels: Names) -> ValueError:
    return ValueError(
        f"{name} has {listed(labels)} on one axis only, and the population has them in "
        "another order. Label both its rows and its columns."
    )


def split_table(x: Any, name: str) -> tuple[Any, Names | None, Names | None]:
    """`split_labels`, with the labels of the rows of a table, or of a list of tables."""
    if isinstance(x, Labelled):
        return x.values, x.rows, x.labels
    if isinstance(x, list | tuple) and any(map(_is_table, x)):
        tables = [split_table(table, name) for table in x]
        _, rows, columns = next(table for table in tables if table[1])
        if any(table[1] is None for table in tables):
            raise ValueError(
                f"{name} has tables with labels and without. Label all, or none."
            )
        tables = [(in_order(v, c, columns or (), name), r) for v, r, c in tables]
        return [in_order(*t, rows or (), name, 0) for t in tables], rows, columns
    if not _is_table(x := from_xarray(x)):
        values, labels = split_labels(x, name)
        return values, None, labels
    nested = isinstance(x, Mapping)
    values, labels = split_labels(list(x.values()) if nested else x, name)
    return values, keys_of(x) if nested else tuple(x.axes[0].tolist()), labels


def _is_table(x: Any) -> bool:
    if isinstance(x, Mapping):
        return any(isinstance(row, Mapping) for row in x.values())
    return len(getattr(from_xarray(x), "axes", ())) == 2


def read_labelled(
    x: Any, name: str, read: Callable[[Any, str], Array] = as_float
) -> Any:
    """`read(x, name)`, as a `Labelled` if it has labels."""
    values, rows, labels = split_table(x, name)
    array = read(values, name)
    return array if labels is None else Labelled(array, labels, name, rows)


def as_dict(x: Labelled) -> dict[Hashable, Any]:
    """Return a dict by label; or a dict of dicts, if the rows have labels too."""
    for labels in (x.labels, x.rows or ()):
        _positions(labels, x.name)
    if len(x.shape) > 2:
        raise ValueError(
            f"{x.name} has labels, and the shape {x.shape}. Pass a list with one for each "
            "table, or a plain array."
        )
    values = library_for(x).asarray(x.values)
    if is_numbering(x.rows):
        return dict(zip(x.labels, map(to_jax, values.T), strict=True))
    rows = (as_dict(Labelled(row, x.labels, x.name)) for row in values)
    return dict(zip(x.rows or (), rows, strict=True))


def matched(x: T, name: str, other: object, other_name: str) -> T | ArrayLike:
    """Return `x` in the order of `other`, if both are pandas' or xarray's."""
    ours, theirs = from_xarray(x), from_xarray(other)
    if not (hasattr(ours, "axes") and hasattr(theirs, "axes")):
        return x
    for a, b in zip(ours.axes, theirs.axes, strict=False):
        if len(odd := a.symmetric_difference(b)):
            raise ValueError(
                f"Only one of {other_name} and {name} has the label {odd[0]}. Give both "
                "the same rows and columns, or pass plain arrays."
            )
    return ours.reindex_like(theirs) if ours.ndim == theirs.ndim else x


def is_numbering(labels: Sequence[Hashable] | None) -> bool:
    """Whether they are only 0, 1, 2 and so on, which pandas gives to unlabelled data."""
    return labels is None or all(label == i for i, label in enumerate(labels))


def in_order(
    x: Any, labels: Names | None, wanted: Sequence[Hashable], name: str, axis: int = -1
) -> Any:
    """`x` with an axis in the order of `wanted`. Unlabelled, it stays as it is."""
    if labels is None or labels == tuple(wanted):
        return x
    position, known = _positions(labels, name), set(wanted)
    if position.keys() != known and set(map(str, labels)) == set(map(str, wanted)):
        # A file cannot say whether its 5 is a number or a name.
        by_text = {str(label): i for label, i in position.items()}
        position = {label: by_text[str(label)] for label in wanted}
    if position.keys() == known and len(set(position.values())) == len(labels):
        order = np.array([position[label] for label in wanted])
        ordered = library_for(x).asarray(x).take(order, axis)
        fixed = isinstance(x, jax.Array) and not is_traced(x)
        return constant(ordered) if fixed else ordered
    numbered = is_numbering(labels) or labels == tuple(map(str, range(len(labels))))
    if numbered and len(labels) == len(wanted):
        return x
    if isinstance(wanted, range) and not known & {*labels}:
        raise ValueError(
            f"{name} has {listed(labels)}, and the population has no labels to match. "
            "Give the population labels, or pass a plain array in its order."
        )
    missing = [label for label in wanted if label not in position]
    extra = [label for label in labels if label not in known]
    faults = [f"lacks {listed(missing)}"] * bool(missing)
    faults += [f"has {listed(extra)} to spare"] * bool(extra)
    raise ValueError(
        f"{name} {' and '.join(faults)}. Give it each of {listed(wanted)} once, or pass "
        "a plain array in that order."
    )


def _positions(labels: Names, name: str) -> dict[Hashable, int]:
    position = {label: i for i, label in enumerate(labels)}
    if len(position) < len(labels):
        twice = next(label for i, label in enumerate(labels) if position[label] != i)
        raise ValueError(f"{name} has the label {twice!r} twice. Give each once.")
    return position


def unlabelled(tree: T) -> T:
    """The tree with plain arrays, each in its own order."""
    return jax.tree.map(
        lambda x: x.values if isinstance(x, Labelled) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Labelled),
    )


def listed(labels: Sequence[Hashable]) -> str:
    shown = ", ".join(map(repr, labels[:8])) + ", ..." * (len(labels) > 8)
    return f"the label{'s' * (len(labels) > 1)} {shown}"
