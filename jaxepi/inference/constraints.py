"""Marking parameters that must stay in a range while they are fitted."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.faults import Faults, merge, raise_known, require


class AbstractConstraint(eqx.Module):
    """A first guess, and a smooth map from the whole real line onto its range."""

    value: Float[Array, "..."]

    _reach: ClassVar[float] = 1.0  # The most natural sizes to move in one step.

    def __init__(self, value: Any):
        self.value = as_float(value, f"The guess in {type(self).__name__}")
        raise_known(self._faults())

    @abc.abstractmethod
    def _faults(self) -> Faults: ...

    @abc.abstractmethod
    def _bound(self, free: Array) -> Array: ...

    @abc.abstractmethod
    def _unbound(self, value: Array) -> Array: ...

    @abc.abstractmethod
    def _outward(self, free: Array) -> Array:
        """The way to an end of the range, where the search has gone far towards it."""

    def _free(self) -> Array:
        """The guess on the unconstrained scale."""
        return self._unbound(self.value.astype(float))

    def _scale(self) -> Array:
        """The natural size of a change on that scale."""
        return jnp.ones(())


class Positive(AbstractConstraint):
    """A guess for a number or array that stays above 0. Its logarithm is fitted."""

    def _faults(self) -> Faults:
        ok = (self.value > 0) & jnp.isfinite(self.value)
        return require(ok, self.value, "Positive got <value>. Guess a number above 0.")

    def _bound(self, free: Array) -> Array:
        return jnp.exp(free)

    def _unbound(self, value: Array) -> Array:
        return jnp.log(value)

    def _outward(self, free: Array) -> Array:
        moved = free - self._free()
        return jnp.where(abs(moved) > 4, jnp.sign(moved), 0)


class UnitInterval(AbstractConstraint):
    """A guess for a number or array that stays between 0 and 1. Its logit is fitted."""

    def _faults(self) -> Faults:
        message = "UnitInterval got <value>. Guess a number strictly between 0 and 1."
        return require((self.value > 0) & (self.value < 1), self.value, message)

    def _bound(self, free: Array) -> Array:
        return jax.nn.sigmoid(free)

    def _unbound(self, value: Array) -> Array:
        return jax.scipy.special.logit(value)

    def _outward(self, free: Array) -> Array:
        return jnp.where(abs(free) > 5, jnp.sign(free), 0)


class Free(AbstractConstraint):
    """What an unmarked guess stands for."""

    _reach: ClassVar[float] = 1e6

    def _faults(self) -> Faults:
        return merge()

    def _bound(self, free: Array) -> Array:
        return free

    def _unbound(self, value: Array) -> Array:
        return value

    def _outward(self, free: Array) -> Array:
        return jnp.zeros_like(free)

    def _scale(self) -> Array:
        size = jnp.abs(self.value).max(initial=0)
        return jnp.where(size > 0, size, 1)


def is_constraint(x: Any) -> bool:
    return isinstance(x, AbstractConstraint)


def constraint_faults(tree: PyTree) -> Faults:
    nodes = jax.tree.leaves(tree, is_leaf=is_constraint)
    return merge(*(node._faults() for node in nodes if is_constraint(node)))
