"""Populations in which only the number of people in each group matters."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from jaxepi._numerics.arrays import as_float, as_numbers, as_people, is_traced
from jaxepi._numerics.axes import Axis, require_known_order
from jaxepi._numerics.display import Sheet, printed
from jaxepi._numerics.faults import raise_known
from jaxepi._numerics.labels import (
    SortedKeys,
    in_order,
    is_numbering,
    matrix_in_order,
    order_lost,
    split_labels,
    split_matrix,
)
from jaxepi._numerics.text import number
from jaxepi.populations.base import AbstractTunedPopulation
from jaxepi.populations.matrix import EvenMixing, GroupMixing
from jaxepi.populations.sites import Labels, Sites


class WellMixed(AbstractTunedPopulation):
    """Homogeneous mixing: everyone meets everyone, with weight 1 / `size`.

    The force of infection is then beta I / N. Its shape is ().

    Args:
        size: the number of people.

    Examples:
        >>> print(f"{je.r0(je.SIR(0.3, 0.1), je.WellMixed(1000)):.1f}")
        3.0
    """

    size: Real[Array, ""]

    def __init__(self, size: ArrayLike):
        self.size = as_people(size, "size of WellMixed")
        if self.size.ndim:
            raise ValueError(
                f"size of WellMixed has shape {self.size.shape}. Pass one number, or "
                "use Groups."
            )
        raise_known(self._mixing().faults())

    def __repr__(self) -> str:
        return f"WellMixed({number(self.size)})"

    @property
    def _sites(self) -> Sites:
        return Sites(())

    @property
    def sizes(self) -> Real[Array, ""]:
        """The same as `size`."""
        return self.size

    def _mixing(self) -> EvenMixing:
        return EvenMixing(self.size)


@printed
class Groups(AbstractTunedPopulation):
    """Age groups or the patches of a metapopulation, joined by a contact matrix.

    Each group is well mixed, and the force of infection on the group a is

        beta * sum over b of contacts[a, b] I[b] / N[b].

    Its shape is (groups,). A Series, a DataFrame or a dict is matched by its labels, in
    whatever order they come.

    Args:
        sizes: the number of people in each group; a group may be empty.
        contacts: `contacts[a, b]` is how many contacts one person in group a has with
            group b. Shape (groups, groups); a dict of dicts is read as `contacts[a][b]`.
        labels: a name for each group. By default those of `sizes`, or else of
            `contacts`; or else the groups are numbered from 0.

    Examples:
        >>> sizes = {"young": 300, "old": 700}
        >>> contacts = {"old": {"old": 4, "young": 1}, "young": {"old": 2, "young": 9}}
        >>> print(f"{je.r0(je.SIR(0.03, 0.1), je.Groups(sizes, contacts)):.2f}")
        2.81

    References:
        Mossong and others, "Social contacts and mixing patterns relevant to the spread of
        infectious diseases".
    """

    sizes: Real[Array, " groups"]
    contacts: Float[Array, "groups groups"]
    _sites: Sites = eqx.field(static=True, repr=False)

    def __init__(
        self,
        sizes: ArrayLike | Sequence[float] | Mapping[Any, float],
        contacts: ArrayLike | Sequence[Sequence[float]] | Mapping[Any, Any],
        *,
        labels: Sequence[Hashable] | None = None,
    ):
        sizes, of_sizes = split_labels(sizes, "sizes of Groups")
        contacts, rows, columns = split_matrix(contacts, "contacts of Groups")
        named = None if labels is None else Labels(labels)
        if not named and (
            found := [x for x in (of_sizes, rows) if not is_numbering(x)]
        ):
            named = Labels(found[0] or (), numbered=True)
            if isinstance(keys := found[0], SortedKeys):
                # Plain arrays that meet these groups later are refused by this mark.
                named.names, named.numbered = keys, False
                if is_numbering(of_sizes):
                    name, axis = "sizes of Groups", Axis(len(keys), keys)
                    require_known_order(as_numbers(sizes, name), [axis], name)
                if is_numbering(rows) and not _in_any_order(contacts):
                    raise order_lost("contacts of Groups", keys)
        wanted = named.names if named else range(len(of_sizes or rows or ()))
        sizes = in_order(sizes, of_sizes, wanted, "sizes of Groups")
        contacts = matrix_in_order(
            contacts, rows, columns, wanted, "contacts of Groups"
        )
        self.sizes = as_people(sizes, "sizes of Groups")
        self.contacts = as_float(contacts, "contacts of Groups")
        n = self.sizes.size
        if not n or self.sizes.shape != (n,) or self.contacts.shape != (n, n):
            raise ValueError(
                f"Groups has sizes of shape {self.sizes.shape} and contacts of shape "
                f"{self.contacts.shape}. For n groups, pass shapes (n,) and (n, n)."
            )
        if labels is not None and len(labels) != n:
            raise ValueError(
                f"Groups has {len(labels)} labels. Give one to each of {n}."
            )
        self._sites = Sites((n,), named)
        raise_known(self._mixing().faults())

    def _sheet(self) -> Sheet:
        if is_traced(self) or np.ndim(self.sizes) != 1 or np.ndim(self.contacts) != 2:
            return Sheet("Groups(a batch, or traced)")
        sizes, labels = np.asarray(self.sizes), [*map(str, self.labels)]
        title = f"Groups({len(sizes)} groups, {number(sizes.sum())} people)"
        met = [f"with {x}" for x in labels] if len(labels) <= 6 else []
        contacts = np.asarray(self.contacts)[:, : len(met)].T
        rows = [*zip(labels, sizes, *contacts, strict=True)]
        return Sheet(title, rows, ["", "people", *met])

    @property
    def labels(self) -> Sequence[Hashable]:
        """The names of the groups, in order."""
        return self._sites.names

    def _mixing(self) -> GroupMixing:
        return GroupMixing(self.sizes, self.contacts, self._sites)


def _in_any_order(contacts: object) -> bool:
    """Whether a matrix is known to be the same in every order of the groups."""
    if is_traced(x := as_numbers(contacts, "contacts of Groups")):
        return False
    own = np.eye(len(x := np.atleast_2d(x)), x.shape[1], dtype=bool)
    return all(len(np.unique(part)) < 2 for part in (x[own], x[~own]))
