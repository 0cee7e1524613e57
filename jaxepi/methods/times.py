"""Reading the times at which a run is saved."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._numerics.arrays import as_float, is_traced, on_host
from jaxepi._numerics.faults import Faults, any_failed, merge, raise_known, require


class Times(eqx.Module):
    """The saved times and, in discrete time, the steps between them."""

    ts: Float[Array, " times"]
    steps: Int[Array, " times-1"] | None = None
    # The most steps in any interval, if known, and whether all have that many.
    most: int | None = eqx.field(static=True, default=None)
    even: bool = eqx.field(static=True, default=False)


def slack(*times: Any) -> Any:
    """How far apart equal times may be. They may have been float32 at some point."""
    return sum(abs(t) for t in times) * 2.0**-21


def read_times(ts: Any, dt: float | None) -> tuple[Times, Faults]:
    """Check `ts`: at once if it is known, or else by the faults returned."""
    known = not is_traced(ts)
    xp: Any = np if known else jnp
    exact = on_host(ts, "ts").astype(np.float64) if known else as_float(ts, "ts")
    if exact.ndim != 1 or not exact.size:
        raise ValueError(
            f"ts has shape {exact.shape}. Pass a flat list of times, with the initial "
            "time first."
        )
    held = exact.astype(jnp.result_type(float))
    faults = merge(
        require(xp.isfinite(held), exact, "ts holds <value>. Times must be finite."),
        require(
            exact[1:] > exact[:-1],
            exact[1:],
            "ts is not increasing at <value>. Sort it, and give each time once.",
        ),
        require(
            held[1:] > held[:-1],
            exact[1:],
            "ts holds <value>, which float32 cannot tell from the time before it. Count "
            "time from the start of the run, or enable jax_enable_x64.",
        ),
    )
    raise_known(faults)
    if dt is None:
        return Times(jnp.asarray(held)), faults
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
        return Times(jnp.asarray(held), jnp.where(any_failed(faults), 0, steps)), faults
    most = int(steps.max(initial=1))
    even = bool((steps == most).all())
    return Times(jnp.asarray(held), jnp.asarray(steps), most, even), faults
