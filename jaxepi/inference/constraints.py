"""Marking parameters that must stay in a range while they are fitted."""

import abc
import enum
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxepi._numerics.arrays import library_for
from jaxepi._numerics.display import Text, value_text
from jaxepi._numerics.faults import Faults, merge, raise_known, require
from jaxepi._numerics.labels import Labelled, as_dict, is_numbering, read_labelled
from jaxepi._numerics.timeline import dates_of, require_in_time


class Range(enum.IntEnum):
    ANY, POSITIVE, UNIT_INTERVAL = range(3)


class AbstractConstraint(eqx.Module):
    """A first guess, and the range in which its estimate must lie."""

    value: PyTree[Array]  # An array, or a dict by label.

    _range: ClassVar[Range]

    def __init__(self, value: Any):
        self.value = read_numbers(value, f"The guess in {type(self).__name__}")
        raise_known(self._faults())

    def __repr__(self) -> str:
        text = jax.tree.map(lambda x: Text(value_text(x)), self.value)
        return f"{type(self).__name__}({text})"

    def _entries(self) -> Array:
        xp = library_for(self)
        return xp.concat([xp.asarray(x).ravel() for x in jax.tree.leaves(self.value)])

    @abc.abstractmethod
    def _faults(self) -> Faults: ...


class Positive(AbstractConstraint):
    """A guess for a number or array that stays above 0. Its logarithm is fitted.

    Args:
        value: the first guess. One with labels, such as a Series, is fitted as a dict.

    Examples:
        >>> fit = je.fit(
        ...     lambda m: m * jnp.ones(3), je.Positive(500.0), [4, 7, 7], je.Poisson()
        ... )
        >>> print(f"{fit.params:.2f}")
        6.00
    """

    _range: ClassVar[Range] = Range.POSITIVE

    def _faults(self) -> Faults:
        x = self._entries()
        message = "Positive got <value>. Guess a number above 0."
        return require((x > 0) & (x < float("inf")), x, message)


class UnitInterval(AbstractConstraint):
    """A guess for a number or array that stays between 0 and 1. Its logit is fitted.

    Args:
        value: the first guess. One with labels, such as a Series, is fitted as a dict.

    Examples:
        >>> cases, reports = jnp.array([10.0, 20, 30]), [4, 7, 7]
        >>> fit = je.fit(
        ...     lambda share: share * cases, je.UnitInterval(0.9), reports, je.Poisson()
        ... )
        >>> print(f"{fit.params:.2f}")
        0.30
    """

    _range: ClassVar[Range] = Range.UNIT_INTERVAL

    def _faults(self) -> Faults:
        x = self._entries()
        message = "UnitInterval got <value>. Guess a number strictly between 0 and 1."
        return require((x > 0) & (x < 1), x, message)


def read_numbers(guess: object, name: str) -> PyTree[Array]:
    """Return a guess as an array; or as a dict by label, if it has labels besides times.

    Unlike an array with labels attached, a dict cannot lose them in a sum or a product.
    """
    x = read_labelled(guess, name)
    if not isinstance(x, Labelled):
        return x
    if dates_of(guess) is not None:
        require_in_time(guess, name)
        if len(x.shape) == 1:
            return x.values
        x = Labelled(x.values, x.labels, name)
    plain = is_numbering(x.labels) and is_numbering(x.rows)
    return x.values if plain and not isinstance(guess, Mapping) else as_dict(x)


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
