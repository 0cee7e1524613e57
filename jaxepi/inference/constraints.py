"""Marking parameters that must stay in a range while they are fitted."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.faults import Faults, merge, raise_known, require


class AbstractConstraint(eqx.Module):
    """A first guess, and a smooth map from the whole real line onto its range."""

    value: Float[Array, "..."]

    def __init__(self, value: Any):
        self.value = as_float(value, f"The guess in {type(self).__name__}")
        raise_known(self._faults())

    @abc.abstractmethod
    def _faults(self) -> Faults: ...

    @abc.abstractmethod
    def _free(self) -> Array:
        """The guess on the unconstrained scale."""

    @staticmethod
    @abc.abstractmethod
    def _bound(free: Array) -> Array: ...


class Positive(AbstractConstraint):
    """A guess for a number or array that stays above 0. Its logarithm is fitted."""

    def _faults(self) -> Faults:
        ok = (self.value > 0) & jnp.isfinite(self.value)
        return require(ok, self.value, "Positive got <value>. Guess a number above 0.")

    def _free(self) -> Array:
        return jnp.log(self.value.astype(float))

    @staticmethod
    def _bound(free: Array) -> Array:
        return jnp.exp(free)


class UnitInterval(AbstractConstraint):
    """A guess for a number or array that stays between 0 and 1. Its logit is fitted."""

    def _faults(self) -> Faults:
        message = "UnitInterval got <value>. Guess a number strictly between 0 and 1."
        return require((self.value > 0) & (self.value < 1), self.value, message)

    def _free(self) -> Array:
        return jax.scipy.special.logit(self.value.astype(float))

    @staticmethod
    def _bound(free: Array) -> Array:
        return jax.nn.sigmoid(free)


def is_constraint(x: Any) -> bool:
    return isinstance(x, AbstractConstraint)


def constraint_faults(tree: PyTree) -> Faults:
    nodes = jax.tree.leaves(tree, is_leaf=is_constraint)
    return merge(*(node._faults() for node in nodes if is_constraint(node)))
