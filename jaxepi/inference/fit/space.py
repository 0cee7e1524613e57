"""The fitted numbers of a guess and a likelihood, as one unconstrained vector."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxepi._numerics.arrays import as_float, library_for, to_jax
from jaxepi.inference.constraints import Range, is_constraint, range_of, read_numbers

Vector = Float[Array, " size"]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]


# Not a module, whose methods are too slow to call at each step of a search on the host.
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Space:
    """A vector `x` holds the logarithm of each positive number, the logit of each share,
    and any other number in units of its guess. `values` are the numbers themselves.

    A *tree* is a pair of a guess and a likelihood, or of their estimates.
    """

    start: Vector
    units: Vector
    ranges: Int[Array, " size"]
    shapes: Shapes  # The name and shape of each fitted leaf.
    slots: tuple[int, ...]  # Their places among a tree's leaves.
    own: int  # Entries of the guess. The likelihood's follow.

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.start, self.units, self.ranges), (
            self.shapes,
            self.slots,
            self.own,
        )

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "Space":
        return cls(*arrays, *static)

    @classmethod
    def of(cls, tree: tuple[PyTree, Any]) -> "Space":
        shapes: dict[str, tuple[int, ...]] = {}
        slots, own, rows, xp = [], 0, [], library_for(tree)
        for i, (path, x) in enumerate(jax.tree.leaves_with_path(tree, is_constraint)):
            guessed = path[0].idx == 0
            if not is_constraint(x) and not (guessed and eqx.is_inexact_array(x)):
                continue
            value = xp.asarray(getattr(x, "value", x), jnp.result_type(float))
            name = jax.tree_util.keystr(path[1:], simple=True, separator=".") or "value"
            shapes[f"likelihood.{name}" if name in shapes else name] = value.shape
            slots.append(i)
            own += guessed * value.size
            size = 1 if is_constraint(x) else abs(value).max(initial=0)
            unit = xp.full_like(value, xp.where(size > 0, size, 1))
            kind = np.full(value.shape, range_of(x), np.int32)
            rows.append((value.ravel(), unit.ravel(), kind.ravel()))
        if not sum(row[0].size for row in rows):
            raise ValueError(
                f"guess is {tree[0]!r}, with nothing to fit. Give it a float."
            )
        values, units, ranges = (xp.concat(part) for part in zip(*rows, strict=True))
        rest = (units, ranges, tuple(shapes.items()), tuple(slots), own)
        return cls(cls(values, *rest).vector(values), *rest)

    @property
    def bounded(self) -> Any:
        return self.ranges != Range.ANY.value

    @property
    def names(self) -> list[str]:
        return entry_names(self.shapes)

    def values(self, x: Any) -> Any:
        xp = library_for(self, x)
        x, positive = xp.asarray(x), xp.asarray(self.ranges) == Range.POSITIVE.value
        share = xp.asarray(self.ranges) == Range.UNIT_INTERVAL.value
        with np.errstate(all="ignore"):
            log = xp.where(share, -xp.logaddexp(0, -x), xp.where(positive, x, 0))
            return xp.where(positive | share, xp.exp(log), x * xp.asarray(self.units))

    def slopes(self, x: Any) -> Any:
        """The derivative of each value in its entry of `x`."""
        xp, values = library_for(self, x), self.values(x)
        share = xp.asarray(self.ranges) == Range.UNIT_INTERVAL.value
        inside = values * xp.where(share, self.values(-xp.asarray(x)), 1)
        return xp.where(xp.asarray(self.bounded), inside, xp.asarray(self.units))

    def vector(self, values: Any) -> Any:
        """The inverse of `values`. It is not finite for a value out of range."""
        xp = library_for(self, values)
        ranges, values = xp.asarray(self.ranges), xp.asarray(values)
        share, bounded = ranges == Range.UNIT_INTERVAL.value, ranges != Range.ANY.value
        with np.errstate(all="ignore"):
            log = xp.log(xp.where(bounded, values, 1))
            log = log - xp.log1p(-xp.where(share, values, 0))
            return xp.where(bounded, log, values / xp.asarray(self.units))

    def outward(self, x: Any) -> Any:
        """-1 or 1 for an entry that has gone far towards an end of its range, else 0."""
        xp = library_for(self, x)
        x, ranges = xp.asarray(x), xp.asarray(self.ranges)
        share = ranges == Range.UNIT_INTERVAL.value
        moved = xp.where(share, x, x - xp.asarray(self.start))
        far = (ranges != Range.ANY.value) & (abs(moved) > xp.where(share, 5, 4))
        return xp.where(far, xp.sign(moved), 0)

    def tempered(self, shifts: Any, errors: Any) -> Any:
        """Normal shifts of `x`, drawn in where a logarithm's standard error is large.

        The curvature then describes the parameter itself, or its reciprocal, and a normal
        logarithm would reach absurd values. Up to an error of 0.3 nothing changes, and
        from 1 on the parameter grows, or its reciprocal does, in step with the shift.
        """
        xp = library_for(self, shifts, errors)
        power = xp.clip((errors - 0.3) / 0.7, 0, 1) * xp.asarray(self.bounded)
        drawn_in = xp.log1p(power * abs(shifts)) / xp.where(power > 0, power, 1)
        return xp.where(power > 0, xp.sign(shifts) * drawn_in, shifts)

    def leaves(self, row: Any) -> list[Array]:
        """The fitted leaves that a row holds: all of them, or only the guess's."""
        return split(row, [shape for _, shape in self.shapes])

    def filled(
        self, tree: PyTree, fitted: Sequence[Any], others: bool = True
    ) -> PyTree:
        """A tree, or its first part alone, with these for its fitted leaves.

        The other leaves are kept, or become None.
        """
        leaves, structure = jax.tree.flatten(tree, is_constraint)
        given = dict(zip(self.slots, fitted, strict=False))
        kept = (given.get(i, x if others else None) for i, x in enumerate(leaves))
        return jax.tree.unflatten(structure, kept)

    def at(self, tree: PyTree, x: Any) -> PyTree:
        """A tree with the values at `x`."""
        return self.filled(tree, self.leaves(self.values(x)))


def split(row: Any, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Arrays of these shapes, for as far as the row goes."""
    row = library_for(row).asarray(row)
    ends = itertools.accumulate(map(math.prod, shapes))
    return [
        to_jax(row[end - math.prod(shape) : end].reshape(shape))
        for end, shape in zip(ends, shapes, strict=True)
        if end <= len(row)
    ]


def read_guess(guess: PyTree) -> PyTree:
    """Return the guess with float arrays for numbers, and dicts for labelled arrays."""

    def read(x: Any) -> Any:
        if is_constraint(x) and isinstance(x.value, dict):
            return jax.tree.map(type(x), x.value)
        if hasattr(x, "to_numpy"):
            return read_numbers(x, "guess")
        number = eqx.is_array_like(x) and jnp.isdtype(jnp.result_type(x), "numeric")
        return as_float(x, "guess") if number else x

    # In a module, Python numbers and integer arrays are settings, not parameters.
    return jax.tree.map(read, guess, is_leaf=lambda x: isinstance(x, eqx.Module))


def entry_names(shapes: Shapes) -> list[str]:
    """A name such as "gamma" or "beta[3]" for each entry of a vector."""
    return [
        f"{name}{list(index) if shape else ''}"
        for name, shape in shapes
        for index in np.ndindex(shape)
    ]


def spread_starts(starts: int, size: int) -> np.ndarray:
    """Evenly spread points, by Roberts's sequence, which needs no key. The first is 0."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (size + 1))
    # Powers of 1,000 keep successive points apart when the root is near 1.
    points = (
        0.5 + np.outer(np.arange(starts) * 1000, root ** -np.arange(1, size + 1))
    ) % 1
    return 3 * points - 1.5
