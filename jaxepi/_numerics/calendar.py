"""Times far from zero, such as the year 2020.25, which float32 holds only to the hour.

A part of a model keeps what rounding took from its times. A run that starts far from zero
then counts time from its own start, the *epoch*, where floats are fine enough for both.
"""

import abc
import copy
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi._numerics.arrays import constant, is_traced
from jaxepi._numerics.axes import AbstractAligned, Axis
from jaxepi._numerics.guards import epsilon, is_float32, with_value

T = TypeVar("T")
FAR = 1024.0  # From here on, float32 times are over 1e-4 apart.


class Remainders(AbstractAligned):
    """What rounding took from some numbers. It is structure, since a model's leaves are its
    parameters. A run turns it into an array, so that it causes no compilation there."""

    data: bytes = eqx.field(static=True, repr=False)

    def aligned(self, axes: Sequence[Axis]) -> Array:
        return constant(np.frombuffer(self.data, np.float32))


Kept = Remainders | Array | None


def remainders_of(times: object) -> Remainders | None:
    """Those of times that a user gave, if they are known and any is far from zero."""
    if not is_float32() or is_traced(times):
        return None
    exact = np.asarray(times, np.float64).ravel()
    exact = np.where(abs(exact) < 1e38, exact, 0)  # What never comes has no remainder.
    lost = (exact - exact.astype(np.float32)).astype(np.float32)
    return Remainders(lost.tobytes()) if lost[abs(exact) >= FAR].any() else None


def period_remainders(durations: object) -> Remainders | None:
    """A period as the sum of two floats. Its error adds up over every round since zero."""
    if not is_float32() or is_traced(durations):
        return None
    period = np.asarray(durations, np.float64).sum()
    both = np.array([period, period - np.float32(period)], np.float32)
    return Remainders(both.tobytes()) if both[1] else None


def with_remainders(differences: Array, kept: Kept) -> Array:
    """Differences between rounded times, with what rounding took from those added back."""
    if kept is None:
        return differences
    kept = kept.aligned(()) if isinstance(kept, Remainders) else kept
    if is_traced((differences, kept)):
        # Were it a constant, XLA would add it to the times first, where it rounds away.
        kept = lax.optimization_barrier(lax.stop_gradient(kept))
    return differences + kept.reshape(differences.shape)


class Epoch(NamedTuple):
    """A run's saved times, of which the first is the epoch; and each one since then."""

    ts: Float[Array, " times"]
    elapsed: Float[Array, " times"]
    blurred: bool  # Whether they had been rounded before the run got them.

    @property
    def t(self) -> Float[Array, ""]:
        return lax.stop_gradient(self.ts[0])

    def since(self, times: Array, kept: Kept = None) -> Array:
        """The times from the epoch on. One that rounds to a saved time is that time, unless
        the remainders of both tell them apart."""
        i = jnp.searchsorted(lax.stop_gradient(self.ts), lax.stop_gradient(times))
        own, same = with_remainders(times - self.t, kept), self.ts[i] == times
        if kept is not None:
            close = abs(own - self.elapsed[i]) < epsilon() / 32 * abs(self.t)
            same = same & (close | self.blurred)
        # Only a finite time may pass through `with_value`.
        return jnp.where(
            same, with_value(jnp.where(same, own, 0), self.elapsed[i]), own
        )

    def phase(self, period: Array, kept: Kept) -> Array:
        """How far the epoch is into a period that repeats from zero."""
        phase = jnp.fmod(self.t, period)  # This is exact.
        if kept is None:
            return phase
        high, low = jnp.asarray(kept)
        lost = with_remainders(high - period, low)
        # A period that was replaced, as by `eqx.tree_at`, has no use for its remainder.
        lost = jnp.where(abs(lost) < 1e-5 * period, lost, 0)
        return phase - (self.t - phase) / period * lost


class AbstractDated(eqx.Module):
    """A part of a model or a population that holds times."""

    @abc.abstractmethod
    def _since(self, epoch: Epoch) -> Self:
        """The same part, for a clock that reads zero at the epoch."""


def counted_from(tree: T, epoch: Epoch) -> T:
    """The tree with all its times counted from the epoch."""
    return jax.tree.map(
        lambda x: x._since(epoch) if _is_dated(x) else x, tree, is_leaf=_is_dated
    )


def has_remainders(tree: object) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Remainders))
    return any(isinstance(x, Remainders) for x in leaves)


def changed(part: T, **fields: object) -> T:
    """A module with other values in these fields, which may have held None."""
    part = copy.copy(part)
    vars(part).update(fields)
    return part


def _is_dated(x: object) -> bool:
    return isinstance(x, AbstractDated)
