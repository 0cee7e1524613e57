"""Numbers that change during a run: with time, or with the state of the epidemic."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.faults import (
    Faults,
    enforce,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.patterns import AbstractPattern, Periodic

Numbers: TypeAlias = ArrayLike | Sequence[Any]


class Steps(eqx.Module):
    """A function of time that is constant between jumps.

    `Steps([10], [0.4, 0.1])` is 0.4 before t = 10, and 0.1 from then on. No method
    misses a jump, and results are differentiable in the times as well as the values.
    Discrete-time methods use the mean over each step.

    Args:
        times: when the value changes, in order. Shape (jumps,).
        values: one more than there are times. Shape (jumps + 1,), or
            (jumps + 1, *population.shape).
    """

    times: Float[Array, " jumps"]
    values: Float[Array, "jumps+1 *shape"]

    def __init__(self, times: Numbers, values: Numbers):
        self.times, self.values = _read_table("Steps", times, values, extra=1)
        raise_known(table_faults(self))

    def __call__(self, t: ArrayLike) -> Array:
        """The value at time `t`."""
        return self.values[jnp.searchsorted(self.times, t, side="right")]


class Knots(eqx.Module):
    """A function of time that is linear between knots, and constant beyond them.

    Args:
        times: the knots, strictly increasing. Shape (knots,).
        values: the value at each. Shape (knots,), or (knots, *population.shape).
        log: interpolate the logarithm of the values, which must then be positive.
    """

    times: Float[Array, " knots"]
    values: Float[Array, "knots *shape"]
    log: bool = eqx.field(static=True)

    def __init__(self, times: Numbers, values: Numbers, *, log: bool = False):
        self.times, self.values = _read_table("Knots", times, values, extra=0)
        self.log = log
        if len(self.times) < 2:
            raise ValueError(f"Knots has times {times}. Give at least two.")
        raise_known(table_faults(self))

    def __call__(self, t: ArrayLike) -> Array:
        """The value at time `t`."""
        i = jnp.searchsorted(self.times, t, side="right")
        a, b = jnp.maximum(i - 1, 0), jnp.minimum(i, len(self.times) - 1)
        share = (t - self.times[a]) / jnp.where(
            a == b, 1, self.times[b] - self.times[a]
        )
        share = jnp.where(a == b, 0, share)
        share = share.reshape(share.shape + (1,) * (self.values.ndim - 1))
        before, after = self.values[a], self.values[b]
        if self.log:
            return before * jnp.exp(share * (jnp.log(after) - jnp.log(before)))
        return before + share * (after - before)


class Responsive(eqx.Module):
    """A rate that responds to the state of the epidemic.

    `Responsive(lambda t, n: 0.3 / (1 + n["I"] / 100))` falls as cases rise.

    Args:
        fn: takes the time and a dict of the people now in each state, summed over the
            population, as floats. It may be an Equinox module with parameters to fit.
        jumps: the times at which `fn` is known to jump.
        bound: the most that `fn` returns. `Gillespie` needs it if `fn` reads the time.
    """

    fn: Callable[[Array, Mapping[str, Array]], Any]
    jumps: Float[Array, " jumps"]
    bound: Float[Array, ""] | None

    def __init__(
        self,
        fn: Callable[[Array, Mapping[str, Array]], Any],
        *,
        jumps: Numbers = (),
        bound: ArrayLike | None = None,
    ):
        if not callable(fn):
            raise TypeError(f"Responsive got {fn!r}. Pass a function of (t, totals).")
        self.fn = as_pytree(fn)
        self.jumps = as_float(jumps, "jumps").reshape(-1)
        self.bound = None if bound is None else _read_bound(bound)


class PlainFunction(eqx.Module):
    """Holds a Python function as structure, so that a model's leaves are all arrays."""

    fn: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)


class Timed(eqx.Module):
    """A user's function of time, and the times at which it is known to jump."""

    fn: Callable[[Array], Any]
    jumps: Float[Array, " jumps"]
    bound: Float[Array, ""] | None = None


def Bounded(fn: Callable[[Array], Any], bound: ArrayLike) -> Timed:
    """A function of time that never exceeds `bound`, as `Gillespie` needs to know.

    Events are proposed at the bound and then thinned, so a tight one is faster. A value
    above it is an error.
    """
    if not callable(fn):
        raise TypeError(f"Bounded got {fn!r}. Pass a function of time.")
    jumps = as_float(getattr(fn, "jumps", ()), "jumps").reshape(-1)
    return Timed(as_pytree(fn), jumps, _read_bound(bound))


Varying: TypeAlias = Steps | Knots | AbstractPattern | Timed | Responsive
Schedule: TypeAlias = Array | Varying
ScheduleLike: TypeAlias = Numbers | Callable[[Any], Any] | Responsive | Timed


def as_schedule(x: Any, name: str) -> Schedule:
    """A number, an array or a function in the form that a model holds."""
    if isinstance(x, Varying):
        return x
    if callable(x):
        jumps = as_float(getattr(x, "jumps", ()), f"jumps of {name}")
        return Timed(as_pytree(x), jumps.reshape(-1))
    return as_float(x, name)


def as_pytree(fn: Callable[..., Any]) -> Callable[..., Any]:
    return PlainFunction(fn) if jax.tree_util.all_leaves([fn]) else fn


def value_at(schedule: Schedule, t: Array, totals: Mapping[str, Array]) -> Array:
    """The schedule's value at time `t`, given the people in each state."""
    if isinstance(schedule, Responsive):
        value = schedule.fn(t, {s: n.astype(float) for s, n in totals.items()})
    elif isinstance(schedule, Timed):
        value = schedule.fn(t)
    else:
        value = schedule(t) if isinstance(schedule, Varying) else schedule
    return as_float(value, "The value of a rate")


def varies(schedule: Schedule) -> bool:
    return isinstance(schedule, Varying)


def breakpoints(schedule: Schedule) -> Float[Array, " jumps"]:
    """The times at which the schedule is known not to be smooth, but for a pattern."""
    if isinstance(schedule, Steps | Knots):
        return schedule.times
    return schedule.jumps if isinstance(schedule, Timed | Responsive) else jnp.zeros(0)


def known_values(schedule: Schedule) -> tuple[Array, Faults]:
    """The values that are known without running the model, and the faults of a table."""
    if isinstance(schedule, Steps | Knots):
        return schedule.values, table_faults(schedule)
    if isinstance(schedule, Periodic):
        return schedule.values, schedule._faults()
    return jnp.zeros(0) if isinstance(schedule, Varying) else jnp.asarray(
        schedule
    ), merge()


def table_faults(table: Steps | Knots) -> Faults:
    kind, times = type(table).__name__, table.times
    gaps = jnp.diff(times)
    faults = merge(
        require(
            ~jnp.isnan(times), times, f"A time of {kind} is <value>. Give a number."
        ),
        require(
            times[1:] >= times[:-1] if isinstance(table, Steps) else gaps > 0,
            times[1:],
            f"The times of {kind} are out of order at <value>. Make them increase.",
        ),
    )
    if isinstance(table, Knots) and table.log:
        message = "Knots with log=True has the value <value>. Make all positive."
        faults = merge(faults, require(table.values > 0, table.values, message))
    return faults


def _read_table(
    kind: str, times: Numbers, values: Numbers, extra: int
) -> tuple[Array, Array]:
    when = jnp.atleast_1d(as_float(times, f"times of {kind}"))
    what = as_float(values, f"values of {kind}")
    if when.ndim != 1 or what.shape[:1] != (len(when) + extra,):
        raise ValueError(
            f"{kind} has times of shape {when.shape} and values of shape {what.shape}. "
            f"Give a flat list of times, and {len(when) + extra} values."
        )
    return when, what


def _read_bound(bound: ArrayLike) -> Array:
    x = as_float(bound, "bound")
    if x.ndim:
        raise ValueError(f"bound has shape {x.shape}. Pass one number.")
    return enforce(x, require_non_negative(x, "bound"))
