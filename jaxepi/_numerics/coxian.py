"""A waiting time of any law as a row of memoryless phases: a Coxian distribution.

The phases' lengths follow from the law's quantiles, and the chance of ending after each
from a fixed number of rounds of expectation-maximisation. So all is a smooth function of
the cdf. Known numbers go through NumPy, which compiles nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi._numerics.arrays import is_traced, library_for
from jaxepi._numerics.compiling import compiled_small

Curve: TypeAlias = Callable[[Any], Any]  # Of an array of times.
Row: TypeAlias = Float[Array, " phases"] | Any

SCALES = np.geomspace(1e-9, 1e9, 257)  # The times among which a law is first sought.
TAIL = 1e-6  # The chance that is left beyond a law's table.
_ROUNDS, _OCTAVES = 100, 20
# In continuous time, as shares of the mean: the shortest phase, and the step of its sums.
_SHORTEST, _INSTANT = 2.0**-11, 2.0**-17
_FLOOR = 1e-9  # Of a chance that is divided by. Its square is still a float32.


class Law(NamedTuple):
    """A cdf at times that span it, in equal ratios; and the integral of 1 - cdf."""

    times: Any
    values: Any
    area: Any

    @property
    def mean(self) -> Any:
        return self.area[-1]


class Coxian(NamedTuple):
    """Each phase's mean length, the chance of ending with it, and its infectiousness.

    `error` is the largest in the cdf, or in the share of all infectiousness so far.
    """

    lengths: Row
    chances: Row
    infectiousness: Row | None
    error: Any


def tabulated(cdf: Curve, rough: Any) -> Law:
    """`rough` is the cdf at `SCALES`."""
    xp = library_for(rough)
    rough, logs = _fixed(rough), xp.asarray(np.log(SCALES))
    low = logs[xp.maximum((rough > TAIL).argmax() - 1, 0)]
    high = logs[xp.where((rough >= 1 - TAIL).any(), (rough >= 1 - TAIL).argmax(), -1)]
    times = xp.exp(low + (high - low) * np.linspace(0, 1, len(SCALES)))
    return _run(_with_area, times, cdf(times))


def in_steps(cdf: Curve, profile: Curve | None, count: int, dt: float) -> Coxian:
    """A phase for each step, which is exact if the law ends within `count` of them."""
    ends = dt * np.arange(1, count + 1)
    reached = cdf(ends)
    weights = None if profile is None else profile(ends - dt / 2)
    return Coxian(0 * ends + dt, _masses(reached[:-1]), weights, 1 - reached[-1])


def fitted(
    law: Law, cdf: Curve, profile: Curve | None, count: int, dt: float | None
) -> Coxian:
    """`count` phases with the law's mean. In steps of `dt`, each lasts one or more, and
    they come to `in_steps` where that is enough."""
    ends, times, middles = _run(_places, law, count, dt)
    xp = library_for(ends)
    last = law.times[-1]  # Far out, the derivative of a cdf may overflow.
    both = xp.concat([ends, times])
    reached = xp.where(both < last, cdf(xp.clip(both, law.times[0] / 2, last)), 1)
    reached = xp.where(both <= law.times[0] / 2, 0, reached)
    weights = (
        None if profile is None else profile(xp.minimum(middles, last + (dt or 0)))
    )
    return _run(_fit, law, ends, times, reached, weights, dt)


def lasting(chances: Row) -> Row:
    """The chance of reaching each phase."""
    return chances[::-1].cumsum()[::-1]


def _with_area(times: Any, values: Any) -> Law:
    xp, y = library_for(times, values), (1 - values) * times
    step = xp.log(times[-1] / times[0]) / (len(times) - 1)
    area = xp.pad(xp.cumsum(y[1:] + y[:-1]) * step / 2, (1, 0)) + y[0]
    simpson = (y[:-1:2] + 4 * y[1::2] + y[2::2]).sum() * step / 3 + y[0]
    return Law(times, values, area * (simpson / area[-1]))


def _places(law: Law, count: int, dt: float | None) -> tuple[Any, Any, Any]:
    """The mean time at which each phase ends; the times at which to compare; and the
    middle of each gap before those.

    Phases are equally spaced in the time that people spend, which makes them even for a
    narrow law and long in a tail. A wide law also gets short ones where many leave.
    """
    xp = library_for(law)
    times, values, area = (xp.pad(x, (1, 0)) for x in law)
    spread = 1 - xp.interp(law.mean, times, area) / law.mean
    early = xp.minimum(2 * spread**2, 0.9)
    scale = (1 - early) * area / law.mean + early * values
    number = np.arange(1, count + 1)
    ends = xp.interp(number / (count + 0.5), scale, times)
    least = number * (dt or _SHORTEST * law.mean * min(1, 256 / count))
    maximum = np.maximum.accumulate if xp is np else lax.cummax
    ends = least + maximum(xp.maximum(ends - least, 0))
    if dt and count > 1:  # If the steps run out, the last phase holds all the tail.
        left = 1 - xp.interp(ends[-2], times, values)
        tail = (law.mean - xp.interp(ends[-2], times, area)) / (left + 10 * TAIL)
        ends = xp.append(ends[:-1], xp.maximum(ends[-1], ends[-2] + tail + dt / 2))
    steps = _steps(count)
    middles = steps - np.diff(steps, prepend=0) / 2
    step = dt or _INSTANT * law.mean
    return ends, steps * step, middles * step


def _fit(
    law: Law, ends: Any, times: Any, reached: Any, weights: Any, dt: float | None
) -> Coxian:
    xp, step = library_for(law, reached, weights), times[0]
    lengths, wanted = xp.diff(ends, prepend=0), reached[len(ends) :]
    kernel = _masses(_ended(step / lengths))
    first = _masses(reached[: len(ends) - 1])
    chances = _unmixed(kernel, _masses(wanted), first)

    # The time spent in each gap. In steps, those who leave in one are there all through it.
    gaps, left = xp.diff(times, prepend=0), 1 - xp.pad(wanted, (1, 0))
    spent = (left[:-1] * (gaps + step) + left[1:] * (gaps - step)) / 2
    mean, least, reaching = law.mean, dt or 0, lasting(chances)
    if dt:
        mean = xp.where(mean > dt * _width(len(ends)), mean + dt / 2, spent.sum())
    spare = xp.maximum(reaching @ (lengths - least), 1e-3 * mean)
    stretch = xp.clip((mean - reaching @ lengths) / spare, -0.5, 1)
    lengths = xp.maximum(lengths + (lengths - least) * stretch, least)

    # With no profile, this serves only the error, which needs no derivative.
    ended = _ended(_fixed(step / lengths) if weights is None else step / lengths)
    found, wanted, law = _fixed((ended @ chances, wanted, law))
    error = abs(found - wanted).max()
    if not dt:  # The table is finer at a jump.
        error = xp.maximum(
            error, abs(xp.interp(law.times, _fixed(times), found) - law.values).max()
        )
    if weights is None:
        return Coxian(lengths, chances, None, error)

    # Time in a phase is spread as the phase's end is, so the same unmixing serves.
    kernel, shares = _masses(ended)[:-1], reaching * lengths / mean
    whole, top = (weights * spent).sum() / spent.sum(), weights.max() + _FLOOR
    first = shares * (weights @ kernel) / top
    found = _unmixed(kernel, (kernel @ shares) * weights / top, first)
    found = xp.minimum(found / shares, 2) * shares
    found = found / found.sum()
    so_far = (weights * spent).cumsum() / ((weights * spent).sum() + _FLOOR * mean)
    error = xp.maximum(error, abs(ended @ found - so_far).max() * (whole > 0))
    return Coxian(lengths, chances, whole * found / shares, error)


def _unmixed(kernel: Any, masses: Any, first: Row) -> Row:
    """Weights with which the kernel's columns add up to about these masses."""

    def improve(x: Row) -> tuple[Row, None]:
        return x * (((masses + TAIL) / (kernel @ x + TAIL)) @ kernel), None

    x = _repeat(improve, first, _ROUNDS, library_for(kernel, masses, first))[0] + _FLOOR
    return x * ((masses.sum() + _FLOOR) / x.sum())


def _ended(chances: Row) -> Any:
    """At each of `_steps`, the chance that each phase is over, if nobody leaves early.

    `chances` are those of going on in a step. Matrices are held less the identity, so
    that their squares keep small chances.
    """
    xp, count = library_for(chances), len(chances)
    change = chances[:, None] * (np.eye(count, k=1) - np.eye(count))
    number = np.arange(width := _width(count))[:, None]
    rows = xp.broadcast_to(np.eye(count)[0] + change[0], (width, count))

    def digit(carry: Any) -> Any:
        """Row i takes i more steps, by the binary digits of i."""
        rows, change, left = carry
        later = rows + left % 2 * (rows @ change), 2 * change + change @ change
        return (*later, left // 2), None

    (rows, change, _), _ = _repeat(
        digit, (rows, change, number), width.bit_length() - 1, xp
    )

    def octave(carry: Any) -> Any:
        rows, change = carry
        later = rows + rows @ change
        return (xp.concat([rows, later])[1::2], 2 * change + change @ change), later

    later = _repeat(octave, (rows, change), _OCTAVES, xp)[1]
    rows = xp.concat([rows, xp.reshape(xp.asarray(later), (-1, count))])
    return 1 - rows @ np.tri(count).T


def _width(count: int) -> int:
    """The times in an octave: four or more to the spread of `count` equal phases."""
    return 2 ** max(math.ceil(math.log2(16 * count) / 2), 5)


def _steps(count: int) -> np.ndarray:
    first = np.arange(1.0, _width(count) + 1)
    return np.concat([first, *((len(first) + first) * 2**k for k in range(_OCTAVES))])


def _masses(cdf: Any) -> Any:
    """Between its rows, and before and after them all."""
    xp, edge = library_for(cdf), np.zeros((1, *cdf.shape[1:]))
    masses = xp.diff(xp.concat([edge, cdf, edge + 1]), axis=0)
    return xp.where(masses < 0, 0, masses)


def _repeat(fn: Callable[[Any], Any], carry: Any, count: int, xp: Any) -> Any:
    if xp is not np:
        return lax.scan(lambda c, _: fn(c), carry, length=count)
    outputs = [None] * count
    for i in range(count):
        carry, outputs[i] = fn(carry)
    return carry, outputs


def _fixed(x: Any) -> Any:
    return lax.stop_gradient(x) if is_traced(x) else x


def _run(fn: Callable[..., Any], *args: Any) -> Any:
    """As one program; or in NumPy, where each call of `simulate` would repeat it."""
    if is_traced(args):
        return compiled_small(fn)(*args)
    leaves, structure = jax.tree.flatten(args)
    arrays = np.ndarray | np.floating
    key = ((x.shape, x.tobytes()) if isinstance(x, arrays) else x for x in leaves)
    return _remembered(fn, structure, *key)


@functools.lru_cache(256)
def _remembered(fn: Callable[..., Any], structure: Any, *key: Any) -> Any:
    leaves = (
        np.frombuffer(x[1]).reshape(x[0]) if isinstance(x, tuple) else x for x in key
    )
    return fn(*structure.unflatten(leaves))
