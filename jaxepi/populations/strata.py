"""Groups on several axes, such as age by place, and people who commute."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from jaxepi._numerics.arrays import as_people, is_traced
from jaxepi._numerics.axes import Axis, aligned
from jaxepi._numerics.batching import each_trial
from jaxepi._numerics.faults import (
    Faults,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.guards import divide, non_negative
from jaxepi._numerics.labels import Labelled, SortedKeys, is_numbering, read_labelled
from jaxepi._numerics.matrices import Matrix, read_links
from jaxepi._numerics.names import one_of
from jaxepi._numerics.rows import with_axes_last
from jaxepi._numerics.text import number
from jaxepi.populations.base import AbstractTunedPopulation
from jaxepi.populations.matrix import AbstractMatrixMixing
from jaxepi.populations.sites import Labels, Sites
from jaxepi.populations.structure import per_trial


class Meetings(NamedTuple):
    """One way to meet. `Layers` adds up several."""

    contacts: tuple[Matrix, ...]
    commuting: tuple[Matrix, ...]

    def force(self, people: Array, sizes: Array) -> Array:
        for matrix in self.commuting:
            people, sizes = _commute(matrix, people), _commute(matrix, sizes)
        force = divide(people, sizes)
        for matrix in self.contacts:
            force = matrix.links.carried(matrix.values, force, matrix.axis, back=True)
        for matrix in self.commuting:
            force = _commute(matrix, force, back=True)
        return force


class Strata(AbstractTunedPopulation):
    """Well-mixed groups on named axes, such as age by place. Its shape is that of `sizes`.

    Someone of age a in place p meets someone of age b in place q with the weight
    `contacts["age"][a, b] * contacts["place"][p, q] / sizes[b, q]`. On an axis with no
    matrix, people meet only those of their own group.

    Args:
        sizes: the people in each group; a group may be empty. A DataFrame or a dict of
            dicts has the first axis in its rows, and gives both their labels.
        axes: the name of each axis, in the order of `sizes`.
        contacts: a dict from an axis to its matrix, as for `Groups`. A matrix may also be
            sparse, as for `Travel`.
        commuting: a dict from an axis to a matrix: the share of their time that those who
            live in p spend in q. The rest is spent at home. Each person then meets whoever
            is present, wherever they are, and still counts at home.
        labels: a dict from an axis to the names of its groups. By default they are those
            of `sizes`, or else the groups are numbered from 0.

    Examples:
        >>> sizes = {"young": {"city": 900, "town": 200}, "old": {"city": 600, "town": 300}}
        >>> je.Strata(
        ...     sizes,
        ...     ["age", "place"],
        ...     contacts={"age": [[9, 2], [1, 4]]},
        ...     commuting={"place": {"town": {"city": 0.1}}},
        ... )
        Strata(2 of age by 2 of place, 2000 people)

    References:
        Sattenspiel and Dietz, "A structured epidemic model incorporating geographic
        mobility among regions".
    """

    sizes: Real[Array, "*shape"]
    _meetings: tuple[Meetings, ...]
    _strengths: Float[Array, " meetings"]
    _sites: Sites = eqx.field(static=True, repr=False)

    def __init__(
        self,
        sizes: Any,
        axes: str | Sequence[str],
        *,
        contacts: Mapping[str, Any] | None = None,
        commuting: Mapping[str, Any] | None = None,
        labels: Mapping[str, Sequence[Hashable]] | None = None,
    ):
        names = (axes,) if isinstance(axes, str) else tuple(axes)
        sizes = read_labelled(sizes, "sizes of Strata", as_people)
        own = _read_axes(sizes, names, _by_axis(labels, "labels", names))
        self.sizes = aligned(sizes, own)
        single = (
            Labels(own[0].labels, not isinstance(own[0].labels, SortedKeys))
            if len(own) == 1 and own[0].labels
            else None
        )
        self._sites = Sites(self.sizes.shape, single, strata=own)

        def matrices(given: Any, kind: str) -> tuple[Matrix, ...]:
            named = _by_axis(given, kind, names).items()
            read = (read_links(x, f"{kind}[{k!r}] of Strata", k) for k, x in named)
            return aligned(tuple(read), own)

        both = matrices(contacts, "contacts"), matrices(commuting, "commuting")
        self._meetings, self._strengths = (Meetings(*both),), np.ones(1, np.float32)  # pyright: ignore
        raise_known(self._mixing().faults())

    def __repr__(self) -> str:
        axes = " by ".join(f"{axis.size} of {axis.name}" for axis in self._sites.axes)
        people = (
            "traced"
            if is_traced(self.sizes)
            else number(np.sum(self.sizes, dtype=float))
        )
        return f"Strata({axes}, {people} people)"

    @property
    def labels(self) -> Mapping[str, Sequence[Hashable]]:
        """For each axis, the names of its groups in order."""
        return {str(axis.name): axis.names for axis in self._sites.axes}

    def _mixing(self) -> "StrataMixing":
        return StrataMixing(self.sizes, self._meetings, self._strengths, self._sites)


class StrataMixing(AbstractMatrixMixing):
    """The `strengths` of `Layers` may have a last axis of trials."""

    sizes: Array
    meetings: tuple[Meetings, ...]
    strengths: Array
    sites: Sites = eqx.field(static=True)
    individuals: ClassVar[bool] = False

    def faults(self) -> Faults:
        faults = [require_non_negative(self.sizes, "An entry in sizes of Strata")]
        for contacts, commuting in self.meetings:
            faults += [x.faults() for x in contacts + commuting]
            faults += map(_time_faults, commuting)
        return merge(*faults)

    def pressure(self, people: Array) -> Array:
        people, sizes = people.astype(float), self.sizes.astype(float)
        sizes = per_trial(sizes, people, self) if sizes.shape == self.shape else sizes
        terms = zip(self.meetings, self.strengths, strict=True)
        return sum((c * x.force(people, sizes) for x, c in terms), jnp.zeros(()))

    def weights(self) -> Array:
        def matrix(sizes: Array, strengths: Array) -> Array:
            one = StrataMixing(sizes, self.meetings, strengths, self.sites)
            units = jnp.eye(sizes.size).reshape(-1, *self.shape)
            return jax.vmap(lambda x: one.pressure(x).ravel(), out_axes=1)(units)

        sizes, strengths = self.sizes, self.strengths
        if sizes.shape == self.shape and strengths.ndim == 1:
            return matrix(sizes, strengths)
        blocks = sizes.reshape(*self.shape, -1), strengths.reshape(len(strengths), -1)
        return each_trial(matrix, *blocks)


def joined(layers: Sequence[Strata]) -> tuple[Strata, list[np.ndarray]]:
    """One with the meetings of all; and for each layer, which of its own each one is."""
    meetings = tuple(x for layer in layers for x in layer._meetings)
    owners = np.repeat(np.arange(len(layers)), [len(x._meetings) for x in layers])
    places = [(np.cumsum(owners == i) - 1, owners == i) for i in range(len(layers))]
    parts = meetings, np.ones(len(meetings), np.float32)
    whole = eqx.tree_at(lambda x: (x._meetings, x._strengths), layers[0], parts)
    return whole, [np.where(own, i, own.sum()) for i, own in places]


def _commute(matrix: Matrix, x: Array, back: bool = False) -> Array:
    """From homes to where people spend their time, or back."""
    links, values = matrix.links, jnp.asarray(matrix.values)
    values = jnp.where(links.starts == links.ends, 0, values)
    home = matrix.per_group(non_negative(1 - links.by_start(values)))
    home = with_axes_last(home, x.ndim)
    return home * x + links.carried(values, x, matrix.axis, back)


def _time_faults(matrix: Matrix) -> Faults:
    links, values = matrix.links, jnp.asarray(matrix.values)
    time, home = (
        links.by_start(x) for x in (values, values * (links.starts == links.ends))
    )
    message = (
        f"A row of {matrix.name} sums to <value>. Give shares of time: at most 1 in all, "
        "and just 1 if the diagonal has the time at home."
    )
    return require((time < 1 + 1e-4) & ((home == 0) | (time > 1 - 1e-4)), time, message)


def _by_axis(given: Any, kind: str, names: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"{kind} of Strata is a {type(given).__name__}. Pass a dict by axis, such as "
            f"{{{names[0]!r}: ...}}."
        )
    named = {one_of(f"axis in {kind}:", k, names): x for k, x in (given or {}).items()}
    return {name: named[name] for name in names if name in named}


def _read_axes(sizes: Any, names: tuple[str, ...], labels: Any) -> tuple[Axis, ...]:
    shape = sizes.shape
    distinct = len({*names}) == len(names) and all(isinstance(x, str) for x in names)
    if not (distinct and len(shape) == len(names) > 0 and math.prod(shape)):
        raise ValueError(
            f"Strata has sizes of shape {shape}, and the axes {list(names)}. Give each "
            "axis of the sizes a name of its own, and at least one group."
        )
    found = [sizes.rows, sizes.labels] if isinstance(sizes, Labelled) else []
    found, axes = [*[None] * len(shape), *found][-len(shape) :], []
    for n, name, own in zip(shape, names, found, strict=True):
        own = labels.get(name, None if is_numbering(own) else own)
        if not isinstance(own, SortedKeys | None):
            own = Labels(own).names
        axes.append(Axis(n, own, name))
        if len(axes[-1].names) != n:
            raise ValueError(
                f"Strata has {len(axes[-1].names)} labels for {name}. Give it {n}."
            )
    return tuple(axes)
