"""Marking parameters that must stay in a range while they are fitted."""

import abc
import enum
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from jaxepi._numerics.arrays import as_float, library_for
from jaxepi._numerics.faults import Faults, merge, raise_known, require


class Range(enum.IntEnum):
    ANY, POSITIVE, UNIT_INTERVAL = range(3)


class AbstractConstraint(eqx.Module):
    """A first guess, and the range in which its estimate must lie."""

    value: Float[Array, "..."]

    _range: ClassVar[Range]

    def __init__(self, value: Any):
        self.value = as_float(value, f"The guess in {type(self).__name__}")
        raise_known(self._faults())

    @abc.abstractmethod
    def _faults(self) -> Faults: ...


class Positive(AbstractConstraint):
    """A guess for a number or array that stays above 0. Its logarithm is fitted."""

    _range: ClassVar[Range] = Range.POSITIVE

    def _faults(self) -> Faults:
        x = library_for(self).asarray(self.value)
        message = "Positive got <value>. Guess a number above 0."
        return require((x > 0) & (x < float("inf")), x, message)


class UnitInterval(AbstractConstraint):
    """A guess for a number or array that stays between 0 and 1. Its logit is fitted."""

    _range: ClassVar[Range] = Range.UNIT_INTERVAL

    def _faults(self) -> Faults:
        x = library_for(self).asarray(self.value)
        message = "UnitInterval got <value>. Guess a number strictly between 0 and 1."
        return require((x > 0) & (x < 1), x, message)


def is_constraint(x: Any) -> bool:
    return isinstance(x, AbstractConstraint)


def constraint_faults(tree: PyTree) -> Faults:
    nodes = jax.tree.leaves(tree, is_leaf=is_constraint)
    return merge(*(node._faults() for node in nodes if is_constraint(node)))


def range_of(x: Any) -> Range:
    return x._range if is_constraint(x) else Range.ANY


def unconstrained(tree: PyTree) -> PyTree:
    """The tree with each marked guess as a plain array."""
    return jax.tree.map(
        lambda x: x.value if is_constraint(x) else x, tree, is_leaf=is_constraint
    )
