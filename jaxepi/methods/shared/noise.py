"""Drawing the noise in a model's rates.

A noise holds still for one *period* after another, counted from the start of the run. White
noise is drawn as a period opens, and a drift takes its exact step as one closes. So every
method sees rates that are constant between jumps, and equal periods give equal noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, require
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.gamma import unit_gamma
from jaxepi._numerics.guards import chance_within, epsilon
from jaxepi._numerics.random import normal, numbered, threefry
from jaxepi._numerics.rows import sum_into, take, with_axes_last
from jaxepi.models.noise import Noises
from jaxepi.models.table import Table

Period = float | Array
LONGEST_PERIOD = 1 / 16  # In continuous time, unless a noise has its own.
_PERIODS_IN_A_STAY = _PERIODS_IN_A_GAP = 8


def default_period(
    table: Table, ts: Float[Array, " times"], origin: Array, longest: float
) -> Float[Array, ""]:
    """How long a noise with no `dt` holds still in continuous time: a power of two that
    is short beside every stay, and beside the gaps of `ts` unless it divides them."""
    assert table.noises is not None
    rates = [
        table.noises.reversions,
        4 * table.noises.numbers()[0][: table.noises.drifts] ** 2,
    ]
    for stack in (s for s in table.stacks if s.rules[0].source):
        rates.append(stack.typical_rates(ts[0]))
    fastest = jnp.concat([x.ravel() for x in rates]).max(initial=0)

    def power_below(x: Array) -> Array:
        return jnp.ldexp(jnp.ones(()), jnp.frexp(lax.stop_gradient(x))[1] - 1)

    period = power_below(1 / jnp.maximum(_PERIODS_IN_A_STAY * fastest, 1 / longest))
    if len(ts) < 2:
        return period
    divides = (Clock(origin, ts).position(ts, period) % 1 == 0).all()
    finer = power_below((ts[-1] - ts[0]) / (len(ts) - 1) / _PERIODS_IN_A_GAP)
    return jnp.where(divides, period, jnp.minimum(period, finer))


class NoisePath(NamedTuple):
    """Of one trial, or of a block. A time is a tick with `dt`, and a float without."""

    noises: Noises | None
    seed: UInt32[Array, "4 *trials"] | None
    dt: float | None
    origin: Any = None
    # In place of the seed: a standard normal for each row, in which the noise is linear.
    shocks: Float[Array, " noises"] | None = None
    period: Float[Array, "*trials"] | None = None  # From `default_period`.

    def opened(self, memory: Any, t: Array) -> Any:
        """The memory for going on from `t`."""

        def draw(
            old: Array, words: Any, sigma: Array, _: Array, period: Period
        ) -> Array:
            sd, drawn = sigma * period**-0.5, self.shocks is None
            new = materialise(unit_gamma(words(t), sd)) if drawn else 1 + sd * words(t)
            return jnp.where(self._place(t, period)[1], new, old)

        return self._updated(memory, False, draw)

    def closed(self, memory: Any, since: Array, t: Array) -> Any:
        """The memory on reaching `t`, with no end of a period on the way."""

        def step(
            x: Array, words: Any, sigma: Array, pull: Array, period: Period
        ) -> Array:
            small = (z := 2 * pull * period) < 1e-4
            kept = jnp.where(
                small, 1 - z / 2, chance_within(z) / jnp.where(small, 1, z)
            )
            drawn = self.shocks is None
            shock = normal(words(t)[0]) if drawn else words(t)
            new = x - x * chance_within(z / 2) + sigma * jnp.sqrt(period * kept) * shock
            new = materialise(new) if drawn else new
            later = self._place(t, period)[0] > self._place(since, period)[0]
            return jnp.where(later, new, x)

        return self._updated(memory, True, step)

    def next_jumps(self, t: Array) -> list[Array]:
        """In continuous time: the next end of a period, for each length of one."""
        origin = lax.stop_gradient(self.origin)
        ends = (
            origin + (self._place(t, h)[0] + 1) * h for h in self._periods().values()
        )
        return [jnp.where(end > t, end, jnp.inf) for end in ends]

    def faults(self, ts: Array) -> Faults:
        if self.noises is None:
            return Faults()
        period, largest = jnp.array([*self._periods().values()]).min(), abs(ts).max()
        message = (
            f"Near t = <value>, {ts.dtype} cannot tell the noise's steps apart. "
            "Count time from the start of the run, or give the noise a longer dt."
        )
        return require(8 * epsilon() * largest < period, largest, message)

    def _periods(self) -> dict[float, Period]:
        """Each length of a period, under its declared value; 0 stands for the default."""
        declared = (
            {x or self.dt or 0.0 for x in self.noises.periods} if self.noises else ()
        )
        return {x: x or self.period for x in sorted(declared)}  # pyright: ignore

    def _place(self, t: Array, period: Period) -> tuple[Array, Any]:
        """The number of the period that holds `t`, and whether it opens there."""
        if self.dt is not None:
            steps = round(period / self.dt)
            return (t, True) if steps == 1 else (t // steps, t % steps == 0)
        x = lax.stop_gradient(Clock(self.origin, t).position(t, period))
        return jnp.floor(x).astype(int), x == jnp.floor(x)

    def _updated(self, memory: Any, drifts: bool, fn: Callable[..., Array]) -> Any:
        """With the drifts, or the white noises, renewed: those of one period at once."""
        if (noises := self.noises) is None:
            return memory
        periods = np.array([x or self.dt or 0.0 for x in noises.periods])
        chosen = (np.arange(len(periods)) < noises.drifts) == drifts
        pieces = [
            (np.flatnonzero(~chosen), take(memory.noise, np.flatnonzero(~chosen)))
        ]
        for declared in np.unique(periods[chosen]).tolist():
            rows = np.flatnonzero(chosen & (periods == declared))
            period = self._periods()[declared]

            def words(t: Array, period: Period = period, rows: Any = rows) -> Any:
                if self.shocks is not None:
                    return take(self.shocks, rows)
                # Periods of different lengths draw different numbers.
                named, halvings = period, 0
                if not isinstance(period, float):
                    named = LONGEST_PERIOD
                    halvings = jnp.frexp(LONGEST_PERIOD / period)[1] - 1
                labels = numbered([f"{noises.names[i]} {named}" for i in rows])
                labels = with_axes_last(labels, memory.noise.ndim)
                number = self._place(t, period)[0]
                return threefry(list(self.seed), (0, number, labels, halvings))  # pyright: ignore

            old, *numbers = (take(x, rows) for x in (memory.noise, *noises.numbers()))
            pieces.append((rows, fn(old, words, *numbers, period)))
        return memory._replace(noise=sum_into(len(periods), *pieces))
