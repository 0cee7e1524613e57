"""Populations in which only the number of people in each group matters."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from jaxepi._numerics.arrays import as_float, as_people, is_traced
from jaxepi._numerics.faults import raise_known
from jaxepi._numerics.labels import (
    in_order,
    is_numbering,
    matrix_in_order,
    split_labels,
    split_matrix,
)
from jaxepi._numerics.text import number
from jaxepi.populations.base import AbstractTunedPopulation
from jaxepi.populations.matrix import EvenMixing, GroupMixing
from jaxepi.populations.sites import Labels, Sites


class WellMixed(AbstractTunedPopulation):
    """Everyone meets everyone, with weight 1 / `size`. Its shape is ().

    Args:
        size: the number of people.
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


class Groups(AbstractTunedPopulation):
    """Age groups or regions, each well mixed. Its shape is (groups,).

    A person in group a meets one in group b with weight `contacts[a, b] / sizes[b]`.
    A Series, a DataFrame or a dict is matched by its labels, in whatever order they come.

    ```python
    sizes = {"young": 300, "old": 700}
    contacts = {"old": {"old": 4, "young": 1}, "young": {"old": 2, "young": 9}}
    town = je.Groups(sizes, contacts)
    ```

    Args:
        sizes: the number of people in each group; a group may be empty.
        contacts: `contacts[a, b]` is how many contacts one person in group a has with
            group b. Shape (groups, groups); a dict of dicts is read as `contacts[a][b]`.
        labels: a name for each group. By default those of `sizes`, or else of
            `contacts`; or else the groups are numbered from 0.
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

    def __repr__(self) -> str:
        people = (
            "traced"
            if is_traced(self.sizes)
            else number(np.sum(np.asarray(self.sizes)))
        )
        return f"Groups({self.shape[0]} groups, {people} people)"

    @property
    def labels(self) -> Sequence[Hashable]:
        """The names of the groups, in order."""
        return self._sites.names

    def _mixing(self) -> GroupMixing:
        return GroupMixing(self.sizes, self.contacts, self._sites)
