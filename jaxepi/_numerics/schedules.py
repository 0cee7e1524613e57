"""Numbers that change during a run: what every schedule offers, and the tables of times."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.calendar import (
    AbstractDated,
    Epoch,
    Kept,
    changed,
    remainders_of,
    with_remainders,
)
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, merge, raise_known, require
from jaxepi._numerics.guards import with_value
from jaxepi._numerics.labels import Labelled, SortedKeys, read_labelled, unlabelled
from jaxepi._numerics.rows import with_axes_last

Numbers: TypeAlias = ArrayLike | Sequence[Any] | Mapping[Any, Any]


class AbstractSchedule(eqx.Module):
    """A number or array during a run. `Schedules` says what each member means."""

    _varies: ClassVar[bool] = True
    _responds: ClassVar[bool] = False
    _drifts: ClassVar[bool] = False
    _repeats: ClassVar[bool] = False
    _is_function: ClassVar[bool] = False

    @abc.abstractmethod
    def _at(self, t: Array, totals: Mapping[str, Array]) -> Array: ...

    def _known(self) -> tuple[Any, Faults]:
        """The values that are known without a run, and the faults of a table."""
        return np.zeros(0, np.float32), merge()

    def _over_step(
        self, clock: Clock, dt: float | Array, totals: Mapping[str, Array]
    ) -> Array:
        return self._at(clock.now(dt) + clock.rounding(dt), totals)

    def _jumps(self) -> Array:
        return jnp.zeros(0)

    def _next_jump(self, t: Array) -> Array:
        return self._jumps().min(where=self._jumps() > t, initial=jnp.inf)

    def _ceiling(self, t: Array, stop: Array, totals: Mapping[str, Array]) -> Array:
        return self._at(jnp.where((t + stop) / 2 < stop, (t + stop) / 2, t), totals)

    def _bound(self) -> Array | float:
        return jnp.inf

    @property
    def _lacks_ceiling(self) -> bool:
        return False


class Constant(AbstractSchedule):
    value: Array
    _varies: ClassVar[bool] = False

    def _at(self, t: Array, totals: Mapping[str, Array]) -> Array:
        return self.value

    def _known(self) -> tuple[Array, Faults]:
        return self.value, merge()


class Steps(AbstractSchedule, AbstractDated):
    """A function of time that is constant between jumps, such as a rate under a lockdown.

    No method misses a jump, and results are differentiable in the times as well as the
    values. Discrete-time methods use the mean over each step.

    Args:
        times: when the value changes, in order. Shape (jumps,).
        values: one more than there are times. Shape (jumps + 1,), or
            (jumps + 1, *population.shape). A DataFrame's columns are matched by label.

    Examples:
        >>> beta = je.Steps([10], [0.4, 0.1])
        >>> print(beta(9.9), beta(10))
        0.4 0.1
    """

    times: Float[Array, " jumps"]
    values: Float[Array, "jumps+1 *shape"]
    _remainders: Kept = eqx.field(default=None, repr=False)

    def __init__(self, times: Numbers, values: Numbers):
        self.times, self.values = _read_table("Steps", times, values, extra=1)
        self._remainders = remainders_of(times)
        raise_known(known_values(self)[1])

    def __call__(self, t: ArrayLike) -> Array:
        """The value at time `t`."""
        return unlabelled(self.values)[jnp.searchsorted(self.times, t, side="right")]

    def _at(self, t: Array, totals: Mapping[str, Array]) -> Array:
        return unlabelled(self.values)[_passed(self.times, t)]

    def _known(self) -> tuple[Array, Faults]:
        ordered = self.times[1:] >= self.times[:-1]
        return self.values, _time_faults("Steps", self.times, ordered)

    def _over_step(
        self, clock: Clock, dt: float | Array, totals: Mapping[str, Array]
    ) -> Array:
        # The mean over the step: the last value, less what came before each jump.
        # A jump at infinity never comes, and must not make NaN.
        into = clock.position(jnp.clip(self.times, -1e30, 1e30), dt) - clock.tick
        before = jnp.where((into >= 0) & (into < 1), into, 0)
        jumps = jnp.diff(self.values, axis=0)
        mean = self.values[(into < 1).sum()] - (jumps.T * before).T.sum(0)
        return with_value(mean, jnp.clip(mean, self.values.min(0), self.values.max(0)))

    def _jumps(self) -> Array:
        return self.times

    def _since(self, epoch: Epoch) -> "Steps":
        return changed(self, times=epoch.since(self.times, self._remainders))


class Knots(AbstractSchedule, AbstractDated):
    """A function of time that is linear between knots, and constant beyond them.

    Its values can be fitted, which gives a rate of infection that changes smoothly.

    Args:
        times: the knots, strictly increasing. Shape (knots,).
        values: the value at each. Shape (knots,), or (knots, *population.shape).
        log: interpolate the logarithm of the values, which must then be positive.

    Examples:
        >>> beta = je.Knots([0, 10, 20], [0.4, 0.2, 0.3])
        >>> print(f"{beta(5):.2f}, {beta(100):.2f}")
        0.30, 0.30
    """

    times: Float[Array, " knots"]
    values: Float[Array, "knots *shape"]
    log: bool = eqx.field(static=True)
    _remainders: Kept = eqx.field(default=None, repr=False)
    _drifts: ClassVar[bool] = True

    def __init__(self, times: Numbers, values: Numbers, *, log: bool = False):
        self.times, self.values = _read_table("Knots", times, values, extra=0)
        self.log, self._remainders = log, remainders_of(times)
        if len(self.times) < 2:
            raise ValueError(f"Knots has times {times}. Give at least two.")
        raise_known(known_values(self)[1])

    def __call__(self, t: ArrayLike) -> Array:
        """The value at time `t`."""
        return _interpolated(self.times, unlabelled(self.values), t, bool(self.log))

    def _at(self, t: Array, totals: Mapping[str, Array]) -> Array:
        values, i = unlabelled(self.values), _passed(self.times, t)
        return _between(self.times, values, t, i, bool(self.log))

    def _known(self) -> tuple[Array, Faults]:
        elapsed = self.times
        if self._remainders is not None:
            elapsed = with_remainders(self.times - self.times[0], self._remainders)
        faults = _time_faults("Knots", self.times, jnp.diff(elapsed) > 0)
        if self.log:
            message = "Knots with log=True has the value <value>. Make all positive."
            faults = merge(faults, require(self.values > 0, self.values, message))
        return self.values, faults

    def _jumps(self) -> Array:
        return self.times

    def _ceiling(self, t: Array, stop: Array, totals: Mapping[str, Array]) -> Array:
        return jnp.maximum(self(t), self(stop))

    def _since(self, epoch: Epoch) -> "Knots":
        times = epoch.since(self.times, self._remainders)
        return changed(self, times=times, _remainders=None)


# A user's rate function is traced at each call, and finds this part traced already.
@functools.partial(jax.jit, static_argnames="log")
def _interpolated(times: Array, values: Array, t: ArrayLike, log: bool) -> Array:
    return _between(times, values, t, jnp.searchsorted(times, t, side="right"), log)


def _passed(times: Array, t: Array) -> Array:
    """How many of the times are not after `t`. For a few, comparing all spares a loop.

    `__call__` goes without, since checkpoints know a user's function by its operations.
    """
    method = "compare_all" if len(times) <= 64 else "scan"
    return jnp.searchsorted(times, t, side="right", method=method)


def _between(times: Array, values: Array, t: ArrayLike, i: Array, log: bool) -> Array:
    """The value at `t`, which has passed `i` of the knots."""
    a, b = jnp.maximum(i - 1, 0), jnp.minimum(i, len(times) - 1)
    share = (t - times[a]) / jnp.where(a == b, 1, times[b] - times[a])
    share = jnp.where(a == b, 0, share)
    share = with_axes_last(share, share.ndim + values.ndim - 1)
    before, after = values[a], values[b]
    if log:
        return before * jnp.exp(share * (jnp.log(after) - jnp.log(before)))
    return before + share * (after - before)


Schedule: TypeAlias = Array | AbstractSchedule
ScheduleLike: TypeAlias = Numbers | Callable[[Any], Any] | AbstractSchedule


def wrapped(schedule: Schedule) -> AbstractSchedule:
    return schedule if isinstance(schedule, AbstractSchedule) else Constant(schedule)


def known_values(schedule: Schedule) -> tuple[Array, Faults]:
    """The values that are known without running the model, and the faults of a table."""
    if isinstance(schedule, jax.Array):
        return schedule, merge()
    return wrapped(unlabelled(schedule))._known()


def read_values(values: Numbers, name: str) -> Any:
    """A row for each time. The labels of a single column are times, and not sites."""
    array = read_labelled(values, name)
    if isinstance(array, Labelled) and len(array.shape) == 2:
        return Labelled(array.values, array.labels, name)
    keys = array.labels if isinstance(array, Labelled) else ()
    if (
        isinstance(keys, SortedKeys)
        and isinstance(keys[0], str)
        and len(array.shape) == 1
    ):
        raise ValueError(
            f"{name} is a dict of JAX arrays, whose keys {list(keys)} JAX sorts under jit, "
            "grad, vmap or a fit. Pass a list, in the order of time."
        )
    return array if len(array.shape) > 1 else unlabelled(array)


def _time_faults(kind: str, times: Array, ordered: Array) -> Faults:
    return merge(
        require(
            ~jnp.isnan(times), times, f"A time of {kind} is <value>. Give a number."
        ),
        require(
            ordered,
            times[1:],
            f"The times of {kind} are out of order at <value>. Make them increase.",
        ),
    )


def _read_table(
    kind: str, times: Numbers, values: Numbers, extra: int
) -> tuple[Array, Array]:
    when = jnp.atleast_1d(as_float(times, f"times of {kind}"))
    what = read_values(values, f"values of {kind}")
    if when.ndim != 1 or what.shape[:1] != (len(when) + extra,):
        raise ValueError(
            f"{kind} has times of shape {when.shape} and values of shape {what.shape}. "
            f"Give a flat list of times, and {len(when) + extra} values."
        )
    return when, what
