"""What a population is."""

import abc
from collections.abc import Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Real

from jaxepi._numerics.compiling import split_arrays
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.names import Default
from jaxepi.populations.matrix import OwnMixing
from jaxepi.populations.sites import Labels, Sites
from jaxepi.populations.structure import AbstractContacts, AbstractMixing


class AbstractPopulation(eqx.Module):
    """Says who meets whom, and nothing about any disease.

    People live at *sites*: groups, or single individuals. Someone at site i meets someone
    at site j with a weight w[i, j]. A subclass has a field or property `sizes`, and gives
    `force_of_infection`. Every method then takes it, and `check_contract` tries it. Its
    arrays and floats are parameters, and anything else in it is structure.

    Attributes:
        sizes: the people at each site. Its shape is the population's.
        labels: a name for each of a row of sites, or None.
        individuals: whether each site is one person, so that `sizes` holds ones. `init`
            then takes masks and chances, and a sample needs a byte a site.

    Examples:
        >>> class Villages(je.AbstractPopulation):
        ...     sizes: jax.Array
        ...     def force_of_infection(self, infectious, sizes):
        ...         return 0.9 * infectious / sizes + 0.1 * infectious.sum() / sizes.sum()
        >>> print(f"{je.r0(je.SIR(0.3, 0.1), Villages(jnp.array([300, 700]))):.1f}")
        3.0
    """

    sizes: eqx.AbstractVar[Real[Array, "*shape"]]
    labels = Default(None)
    individuals = Default(False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value for each group, node, site or walker."""
        return jnp.shape(self.sizes)

    @abc.abstractmethod
    def force_of_infection(
        self, infectious: Float[Array, "*shape"], sizes: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """The hazard on one person at each site, at a rate of 1: sum_j w[i, j] I[j].

        It is linear in `infectious`, and not negative. An `Infection` with a `Prob` needs
        each w[i, j], and finds them by one call for each site.

        Args:
            infectious: the infectious people I at each site, in one trial.
            sizes: all the people now at each site. Divide by these, not by `self.sizes`.
        """

    def _prepared(self) -> "AbstractPopulation":
        return _Prepared(self._mixing())  # pyright: ignore

    def _surgery_faults(self) -> Faults:
        """Check that `eqx.tree_at` has left no derived part out of date."""
        return merge()

    def _mixing(self) -> AbstractMixing:
        labels = None if self.labels is None else Labels(self.labels)
        if labels and self.shape != (len(labels.names),):
            raise ValueError(
                f"{type(self).__name__} has {len(labels.names)} labels, and sizes of shape "
                f"{self.shape}. Give one label to each of a row of sites."
            )
        sites, name = Sites(self.shape, labels), type(self).__name__
        numbers, rest = split_arrays(jax.tree.map(_as_parameter, self))
        others = (x for _, x in filter(None, rest.leaves))
        for x in (
            x for x in others if not isinstance(x, Hashable) or hasattr(x, "axes")
        ):
            raise TypeError(
                f"{name} holds a {type(x).__name__}. Keep its numbers as an array, and "
                "any labels as a tuple in the field `labels`."
            )
        sizes = jnp.asarray(self.sizes)
        return OwnMixing(sizes, numbers, rest, sites, bool(self.individuals))


def _as_parameter(x: object) -> object:
    return jnp.asarray(x) if eqx.is_array(x) or isinstance(x, float) else x


class AbstractTunedPopulation(AbstractPopulation):
    """One of jaxepi's own, whose `_mixing` has faster ways than the general one."""

    _sites: eqx.AbstractVar[Sites]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value for each group, node, site or walker."""
        return self._sites.shape

    def force_of_infection(
        self, infectious: Float[Array, "*shape"], sizes: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """The expected hazard on one person at each site, at a rate of 1 and at t = 0."""
        contacts = self._contacts()
        if not self.individuals:
            contacts = contacts.resized(jnp.asarray(sizes))
        force = contacts.pressure(jnp.asarray(infectious, float))
        return jnp.broadcast_to(force, self.shape)

    def _prepared(self) -> AbstractPopulation:
        return self

    def _contacts(self) -> AbstractContacts:
        return self._prepared()._mixing().at(())


class _Prepared(AbstractPopulation):
    """A user's population, with nothing but arrays for leaves."""

    mixing: OwnMixing

    @property
    def sizes(self) -> Array:
        return self.mixing.sizes

    def force_of_infection(self, infectious: Array, sizes: Array) -> Array:
        return self.mixing.resized(sizes).pressure(infectious)

    def _mixing(self) -> AbstractMixing:
        return self.mixing


def prepared(population: AbstractPopulation) -> AbstractPopulation:
    """With all that is worked out on the host."""
    return population._prepared()


def surgery_faults(population: AbstractPopulation) -> Faults:
    return population._surgery_faults()


def mixing_of(population: AbstractPopulation) -> AbstractMixing:
    return population._mixing()
