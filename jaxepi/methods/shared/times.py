"""Reading the times at which a run is saved."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi._numerics.arrays import (
    as_float,
    is_traced,
    length,
    library_for,
    on_host,
    to_jax,
)
from jaxepi._numerics.calendar import FAR, Epoch, with_remainders
from jaxepi._numerics.faults import Faults, any_failed, merge, raise_known, require
from jaxepi._numerics.memory import require_memory

_BYTES_TO_READ = 40  # For each time, in the arrays that check it.


class Times(eqx.Module):
    """The saved times and, in discrete time, the steps between them."""

    ts: Float[Array, " times"]
    steps: Int[Array, " times-1"] | None = None
    # The most steps in any interval, if known, and whether all have that many.
    most: int | None = eqx.field(static=True, default=None)
    even: bool = eqx.field(static=True, default=False)
    # What rounding took from each time, where that would show in the gaps.
    remainders: Float[Array, " times"] | None = None
    # Whether they start so far from zero that a run counts time from the first.
    far: bool = eqx.field(static=True, default=False)
    blurred: bool = eqx.field(static=True, default=False)  # If so: given as float32.

    def span(self, first: Any, count: int) -> "Times":
        """`count` of the times in a row, from the one with the index `first`."""

        def part(x: Array | None, size: int) -> Any:
            return None if x is None else lax.dynamic_slice_in_dim(x, first, size)

        ts, steps = part(self.ts, count), part(self.steps, count - 1)
        return dataclasses.replace(
            self, ts=ts, steps=steps, remainders=part(self.remainders, count)
        )

    def after(self, t: Array, remainder: Array) -> "Times":
        """For going on from a state at `t`, far from zero. If the first time was given as
        that float, the state knows it better."""
        rest = jnp.zeros_like(self.ts) if self.remainders is None else self.remainders
        t, remainder = (x.ravel()[0] for x in (t, remainder))
        first = jnp.where((rest[0] == 0) & (self.ts[0] == t), remainder, rest[0])
        return dataclasses.replace(self, remainders=rest.at[0].set(first), far=True)

    def epoch(self, dt: float | None) -> Epoch:
        elapsed = with_remainders(
            self.ts - lax.stop_gradient(self.ts[0]), self.remainders
        )
        if dt is not None and self.steps is not None:
            elapsed = elapsed[0] + jnp.pad(self.steps.cumsum(), (1, 0)) * dt
        return Epoch(self.ts, elapsed, self.blurred)

    def remainder_at(self, t: Array) -> Array:
        """That of the saved time which equals `t`, or else zero."""
        if self.remainders is None:
            return jnp.zeros_like(t)
        i = jnp.searchsorted(lax.stop_gradient(self.ts), lax.stop_gradient(t))
        return jnp.where(self.ts[i] == t, self.remainders[i], 0)


def slack(*times: Any) -> Any:
    """How far apart equal times may be. They may have been float32 at some point."""
    return sum(abs(t) for t in times) * 2.0**-21


def read_times(ts: Any, dt: float | None) -> tuple[Times, Faults]:
    """Check `ts`: at once if it is known, or else by the faults returned."""
    count = length(ts) if isinstance(ts, Sequence) else getattr(ts, "size", 1)
    what = f"Reading ts, of {count:,} times,"
    require_memory(count * _BYTES_TO_READ, what, "Save fewer times.", host=True)
    known = not is_traced(ts)
    xp: Any = np if known else jnp
    exact = on_host(ts, "ts").astype(np.float64) if known else as_float(ts, "ts")
    if exact.ndim != 1 or not exact.size:
        raise ValueError(
            f"ts has shape {exact.shape}. Pass a flat list of times, with the initial "
            "time first."
        )
    cast = exact.astype(jnp.result_type(float))
    faults = merge(
        require(xp.isfinite(cast), exact, "ts holds <value>. Times must be finite."),
        require(
            exact[1:] > exact[:-1],
            exact[1:],
            "ts is not increasing at <value>. Sort it, and give each time once.",
        ),
        require(
            cast[1:] > cast[:-1],
            exact[1:],
            "ts holds <value>, which float32 cannot tell from the time before it. Count "
            "time from the start of the run, or enable jax_enable_x64.",
        ),
    )
    raise_known(faults)
    far = known and cast.dtype == np.float32 and bool(abs(cast[0]) >= FAR)
    remainders = to_jax((exact - cast).astype(cast.dtype)) if far else None
    blurred = far and getattr(ts, "dtype", None) == np.float32
    if dt is None:
        own, coarse = _remainders(exact, cast)
        raise_known(coarse)
        own = remainders if own is None else own
        return Times(to_jax(cast), remainders=own, far=far, blurred=blurred), merge(
            faults, coarse
        )
    position = (exact - exact[0]) / dt
    ticks = xp.round(position)
    near = abs(position - ticks) <= xp.minimum(slack(exact, exact[0], dt) / dt, 0.25)
    faults = merge(
        faults,
        require(
            near & (xp.diff(ticks, prepend=-1) > 0),
            exact,
            f"ts holds <value>, which is not ts[0] plus a multiple of dt={dt}. Change "
            "ts, or choose a dt that divides its gaps.",
        ),
        require(
            ticks < 2.0**31,
            exact,
            f"ts holds <value>, 2**31 steps away. Raise dt={dt}.",
        ),
    )
    raise_known(faults)
    steps = xp.diff(ticks).astype(jnp.result_type(int))
    if not known:
        return Times(to_jax(cast), jnp.where(any_failed(faults), 0, steps)), faults
    most = int(steps.max(initial=1))
    even = bool((steps == most).all())
    return Times(
        to_jax(cast), to_jax(steps), most, even, remainders, far, blurred
    ), faults


def _remainders(exact: Any, cast: Any) -> tuple[Array | None, Faults]:
    """Near 2020.25, float32 times are an hour apart, which is 4% of a day."""
    if len(cast) < 2 or cast.dtype != np.float32:
        return None, merge()
    xp, faults = library_for(cast), merge()
    if xp is jnp:
        exact = cast = lax.stop_gradient(cast)
    spacing, gap = abs(xp.spacing(cast)), (cast[-1] - cast[0]) / (len(cast) - 1)
    remainders = exact - cast
    if len(cast) > 2 and (xp is jnp or not remainders.any()):
        # The times came as float32. If an even grid rounds to them, they stand for it.
        i = xp.arange(len(cast)) - (len(cast) - 1) / 2
        offsets = exact - exact[0] - (i - i[0]) * gap
        line = offsets.mean() + i * (i * offsets).sum() / (i * i).sum()
        even = (abs(line - offsets) <= spacing.max()).all()
        rounded = ((cast / spacing.max()) % 8 != 0).any()
        remainders = xp.where(even & rounded, line - offsets, 0)
        faults = require(
            even | ~rounded | (spacing[0] < 0.01 * gap),
            cast[0],
            "ts starts at <value>, where float32 blurs its gaps by over 1%. Pass a NumPy "
            "array of float64, or count time from the start of the run.",
        )
    if xp is np and abs(remainders).max() < 2e-5 * gap:
        return None, faults
    return to_jax(remainders.astype(cast.dtype)), faults
