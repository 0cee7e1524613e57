"""Rates that vary at random."""

import collections
import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_scalar
from jaxepi._numerics.faults import (
    Faults,
    for_each,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.labels import read_labelled, unlabelled
from jaxepi._numerics.rows import sum_into, take
from jaxepi._numerics.schedules import Numbers, known_values
from jaxepi.models.layout import Layout
from jaxepi.models.rates import AbstractFactor, After, Rate, RateLike, as_rate, general

T = TypeVar("T")


class _Identity:
    """Tells copies of one noise from equal noises, and never causes a compilation."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity)

    def __hash__(self) -> int:
        return 0


class AbstractNoise(AbstractFactor):
    """A rate times a random factor, of which there is one for each entry of `sigma`."""

    rate: Rate
    sigma: Float[Array, "*shape"]
    name: str | None = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    _identity: _Identity = eqx.field(static=True, repr=False)
    _number: int | None = eqx.field(static=True, repr=False)  # Shared by its copies.

    def _read(self, rate: RateLike, sigma: Any, name: Any, dt: Any) -> None:
        kind = type(self).__name__
        self.rate = as_rate(rate, f"rate of {kind}")
        if isinstance(inner := general(self.rate), After) or inner._has_law:
            raise TypeError(
                f"{kind} got {type(inner).__name__}, which is no rate. Pass an Erlang stay."
            )
        if not isinstance(name, str | None):
            raise TypeError(f"name of {kind} is {name!r}. Pass a string.")
        if dt is not None and not (
            isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf
        ):
            raise ValueError(f"dt of {kind} is {dt!r}. Pass a positive Python number.")
        self.sigma, self.name = read_labelled(sigma, f"sigma of {kind}"), name
        raise_known(require_non_negative(unlabelled(self.sigma), f"sigma of {kind}"))
        self.dt = None if dt is None else float(dt)
        self._identity, self._number = _Identity(), None

    def _known(self) -> tuple[Any, Faults]:
        return known_values(general(self.rate).value)

    def _at(self, t: Array, totals: Mapping[str, Array]) -> Array:
        raise TypeError(
            f"{type(self).__name__} is for the rate of a transition, and not for a "
            "population. Put it around the rate of the Infection."
        )


class WhiteNoise(AbstractNoise):
    """A rate with noise that has no memory: extra-demographic, or environmental, noise.

    In each step of length dt, `rate` is multiplied by a new gamma variable of mean 1 and
    variance `sigma`**2 / dt.

    Args:
        rate: in any form but `After` or `Stay`, or another noise.
        sigma: the noise's strength, in the square root of the unit of time. One number
            gives one noise for the whole population. A value for each group gives each
            group an independent noise of its own.
        name: noises of one name are one noise, whatever rates they multiply. So is a
            single object that stands in several transitions.
        dt: how long the noise holds each value. By default that is the method's `dt`;
            or, with none, a time that is short beside the rates. `Gillespie` needs it.

    Examples:
        >>> noisy = je.SIR(je.WhiteNoise(0.3, 0.2), 0.1)
        >>> setting = noisy, je.WellMixed(10**6), {"I": 100}, [0, 1], je.Recurrence(1)
        >>> runs = je.simulate(*setting, key=jax.random.key(0), trials=1000)
        >>> print(f"{runs.flow('S', 'I').mean():.0f} ± {runs.flow('S', 'I').std():.0f}")
        30 ± 6

    References:
        Bretó, He, Ionides and King, "Time series analysis via mechanistic models".
    """

    reversion = property(lambda self: jnp.zeros(()))

    def __init__(
        self,
        rate: RateLike,
        sigma: Numbers,
        *,
        name: str | None = None,
        dt: float | None = None,
    ):
        self._read(rate, sigma, name, dt)


class Drift(AbstractNoise):
    """A rate that wanders at random, as contacts do. It is `rate` times exp(x), where

        dx = -reversion x dt + sigma dW.

    x starts at 0, and is a Brownian motion or, with reversion, an Ornstein-Uhlenbeck
    process. It is part of the state, so filters estimate it and forecasts carry it on.
    Read it by its name, as in `run["drift"]`.

    Args:
        rate: in any form but `After` or `Stay`, or another noise.
        sigma: the standard deviation of x's change in a unit of time, without reversion.
            One number gives one x for the whole population. A value for each group gives
            each group an independent x, and `run["drift"]` then ends in the groups' axes.
        reversion: the rate at which x returns to 0, per unit time.
        name: as for `WhiteNoise`. By default "drift", then "drift 2" and so on.
        dt: as for `WhiteNoise`. At each multiple of it, x has exactly its law.

    Examples:
        >>> model = je.SIR(je.Drift(0.3, 0.1), 0.1)
        >>> setting = model, je.WellMixed(10**6), {"I": 100}, [0, 25], je.Recurrence(1)
        >>> runs = je.simulate(*setting, key=jax.random.key(0), trials=1000)
        >>> print(f"{runs['drift'][:, -1].std():.1f}")  # 0.1 times the root of 25.
        0.5

    References:
        Dureau, Kalogeropoulos and Baguelin, "Capturing the time-varying drivers of an
        epidemic using stochastic dynamical systems".
    """

    reversion: Float[Array, ""]

    def __init__(
        self,
        rate: RateLike,
        sigma: Numbers,
        reversion: ArrayLike = 0.0,
        *,
        name: str | None = None,
        dt: float | None = None,
    ):
        self._read(rate, sigma, name, dt)
        self.reversion = as_scalar(reversion, "reversion of Drift")
        raise_known(require_non_negative(self.reversion, "reversion of Drift"))


def noises_in(tree: Any) -> list[Any]:
    """Every noise, and those within it."""
    found = filter(_is_noise, jax.tree.leaves(tree, _is_noise))
    return [y for x in found for y in (x, *noises_in(x.rate))]


def with_copies_numbered(tree: T) -> T:
    """Once numbered, the copies of a noise are known by the tree's structure."""
    if not (every := [id(x._identity) for x in noises_in(tree)]):
        return tree

    def numbered(x: Any) -> Any:
        if _is_noise(x):
            x = copy.copy(x)
            inner = jax.tree.map(numbered, x.rate, is_leaf=_is_noise)
            vars(x).update(rate=inner, _number=every.index(id(x._identity)))
        return x

    return jax.tree.map(numbered, tree, is_leaf=_is_noise)


def noise_names(noises: Sequence[Any]) -> list[str]:
    """A name for each. Those that are one noise get the same."""
    names, counts, first = {}, collections.Counter(), {}
    keys = [
        x.name or (-1 - i if x._number is None else x._number)
        for i, x in enumerate(noises)
    ]
    for key, x in zip(keys, noises, strict=True):
        kind = "drift" if isinstance(x, Drift) else "white noise"
        while key not in names:
            counts[kind] += x.name is None
            name = x.name or kind + f" {counts[kind]}" * (counts[kind] > 1)
            if x.name or name not in keys:
                names[key] = name
        if first.setdefault(key, own := (kind, x.dt, x.sigma.shape)) != own:
            raise ValueError(
                f"Two noises are named {x.name}, and differ in their kind, their dt or the "
                "shape of sigma. Make them alike, or name them apart."
            )
    return [names[key] for key in keys]


class Noises(eqx.Module):
    """A model's noises, with the drifts first. Each has a row for each of its factors."""

    sigmas: Float[Array, " copies"]
    reversions: Float[Array, " copies"]
    at_rest: Float[Array, " noises"]  # The `Memory.noise` that changes no rate.
    rows: tuple[int, ...] = eqx.field(static=True)  # Each copy's row.
    names: tuple[str, ...] = eqx.field(static=True)
    drifts: int = eqx.field(static=True)
    periods: tuple[float | None, ...] = eqx.field(static=True)

    def __init__(self, copies: Sequence[tuple[str, Any]], layout: Layout):
        entries, self.drifts = layout.noise_entries, layout.drift_rows
        self.names = tuple(f"{name}{list(i) or ''}" for name, i in entries)
        self.rows = tuple(
            row
            for name, _ in copies
            for row in layout.noise_rows(name).ravel().tolist()
        )
        self.sigmas = jnp.concat([jnp.ravel(x.sigma) for _, x in copies])
        self.reversions = jnp.concat(
            [jnp.full(x.sigma.size, x.reversion) for _, x in copies]
        )
        self.at_rest = jnp.asarray(np.arange(len(entries)) >= self.drifts, float)
        self.periods = tuple(dict(copies)[name].dt for name, _ in entries)

    def numbers(self) -> tuple[Array, Array]:
        """Each row's sigma and reversion. Means, so that copies get equal gradients."""
        shares = 1 / np.bincount(self.rows)[[*self.rows]]

        def mean(x: Array) -> Array:
            return sum_into(len(self.names), (self.rows, (x.T * jnp.array(shares)).T))

        return mean(self.sigmas), mean(self.reversions)

    def factors(self, noise: Array, wanted: Sequence[Sequence[np.ndarray]]) -> Array:
        """For each list of `Layout.noise_rows`, the product of their factors."""
        each = jnp.concat([jnp.exp(noise[: self.drifts]), noise[self.drifts :]])
        rows = np.array([np.broadcast_arrays(*own) for own in wanted])
        return math.prod(take(each, column) for column in rows.swapaxes(0, 1))  # pyright: ignore

    def faults(self) -> Faults:
        def check(what: str) -> Callable[..., Faults]:
            def one(x: Array, first: Array, name: str) -> Faults:
                message = (
                    f"{what} of {name} is <value> in one place, and differs in another. "
                    "Give it one value, or name the noises apart."
                )
                same = require(~(abs(x - first) > 1e-5 * first), x, message)
                return merge(require_non_negative(x, f"{what} of {name}"), same)

            return one

        names = [self.names[i] for i in self.rows]
        first = [*map(self.rows.index, self.rows)]
        both = ("sigma", self.sigmas), ("reversion", self.reversions)
        return merge(*(for_each(names, check(k), x, take(x, first)) for k, x in both))


def _is_noise(x: Any) -> bool:
    return isinstance(x, AbstractNoise)
