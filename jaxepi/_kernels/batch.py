"""What a caller says of its batch, and what it hears if there can be no kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import jax


class Unsupported(Exception):
    """The function can have no kernel. The message says why."""


class Batch(NamedTuple):
    """Calls of one function under nested `vmap`s, from the outermost level in.

    An argument has an axis in front for each level that maps it, and a result for every
    level.

    Attributes:
        sizes: of the levels.
        mapped: for each argument, whether each level maps it.
    """

    sizes: tuple[int, ...]
    mapped: tuple[tuple[bool, ...], ...]

    def member(self, args: Sequence[jax.Array]) -> list[jax.ShapeDtypeStruct]:
        """Return the shapes of one call's arguments."""
        pairs = zip(args, self.mapped, strict=True)
        return [
            jax.ShapeDtypeStruct(x.shape[sum(maps) :], x.dtype) for x, maps in pairs
        ]
