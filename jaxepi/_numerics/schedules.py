"""Numbers that change during a run: with time, or with the state of the epidemic."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float, as_scalar
from jaxepi._numerics.calendar import (
    AbstractDated,
    Epoch,
    Kept,
    changed,
    remainders_of,
    with_remainders,
)
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import (
    Faults,
    enforce,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.guards import epsilon, with_value
from jaxepi._numerics.labels import Labelled, SortedKeys, read_labelled, unlabelled
from jaxepi._numerics.programs import Program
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
        return self(t)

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
        return self(t)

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
    i = jnp.searchsorted(times, t, side="right")
    a, b = jnp.maximum(i - 1, 0), jnp.minimum(i, len(times) - 1)
    share = (t - times[a]) / jnp.where(a == b, 1, times[b] - times[a])
    share = jnp.where(a == b, 0, share)
    share = with_axes_last(share, share.ndim + values.ndim - 1)
    before, after = values[a], values[b]
    if log:
        return before * jnp.exp(share * (jnp.log(after) - jnp.log(before)))
    return before + share * (after - before)


class AbstractFunction(AbstractSchedule, AbstractDated):
    """A user's function, the times at which it is known to jump, and any bound on it."""

    fn: eqx.AbstractVar[Any]
    jumps: eqx.AbstractVar[Array]
    bound: eqx.AbstractVar[Array | None]
    _remainders: Kept = eqx.field(default=None, repr=False, kw_only=True)
    # What the function's time is at the run's zero.
    _epoch: Array | None = eqx.field(default=None, repr=False, kw_only=True)
    _drifts: ClassVar[bool] = True
    _is_function: ClassVar[bool] = True

    def _at(self, t: Array, totals: Mapping[str, Array]) -> Array:
        if self._epoch is not None:
            # Rounding must not carry the time over a jump that is still to come.
            jump = self._epoch + self.jumps.min(where=self.jumps > t, initial=1e38)
            t = with_value(
                t, jnp.minimum(t + self._epoch, jump - epsilon() * abs(jump))
            )
        people = {state: n.astype(float) for state, n in totals.items()}
        value = self.fn(t, people) if self._responds else self.fn(t)
        return as_float(value, "The value of a rate")

    def _jumps(self) -> Array:
        return self.jumps

    def _ceiling(self, t: Array, stop: Array, totals: Mapping[str, Array]) -> Array:
        value = self._at(t, totals)
        return (
            value if self.bound is None else jnp.broadcast_to(self.bound, value.shape)
        )

    def _since(self, epoch: Epoch) -> Self:
        return changed(
            self, jumps=epoch.since(self.jumps, self._remainders), _epoch=epoch.t
        )

    def _bound(self) -> Array | float:
        return jnp.inf if self.bound is None else self.bound

    @property
    def _lacks_ceiling(self) -> bool:
        return self.bound is None and self.fn.reads[0]


class Responsive(AbstractFunction):
    """A rate that responds to the state of the epidemic, as when people take care.

    Args:
        fn: takes the time and a dict of the people now in each state, summed over the
            population, as floats. It may be an Equinox module with parameters to fit.
        jumps: the times at which `fn` is known to jump.
        bound: the most that `fn` returns. `Gillespie` needs it if `fn` reads the time.

    Examples:
        >>> careful = je.Responsive(lambda t, n: 0.3 / (1 + n["I"] / 100))
        >>> setting = je.SIS(careful, 0.1), je.WellMixed(10**6), {"I": 10}, [0, 500]
        >>> print(je.simulate(*setting)["I"][-1].round())  # Where 0.3 has fallen to 0.1.
        200.0

    References:
        Funk, Salathé and Jansen, "Modelling the influence of human behaviour on the
        spread of infectious diseases: a review".
    """

    fn: Callable[[Array, Mapping[str, Array]], Any]
    jumps: Float[Array, " jumps"]
    bound: Float[Array, ""] | None
    _responds: ClassVar[bool] = True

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
        self.jumps, self._remainders = _read_jumps(jumps), remainders_of(jumps)
        self.bound = None if bound is None else _read_bound(bound)
        self._epoch = None


class PlainFunction(eqx.Module):
    """Holds a Python function as structure, so that a model's leaves are all arrays."""

    fn: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)


class Timed(AbstractFunction):
    """A user's function of time."""

    fn: Callable[[Array], Any]
    jumps: Float[Array, " jumps"]
    bound: Float[Array, ""] | None = None


def Bounded(fn: Callable[[Array], Any], bound: ArrayLike) -> Timed:
    """A function of time that never exceeds `bound`, as `Gillespie` needs to know.

    Events are proposed at the bound and then thinned, so a tight one is faster. A value
    above it is an error.

    Args:
        fn: a function of time, written with `jax.numpy`.
        bound: the most that it returns.

    Examples:
        >>> seasons = je.Bounded(lambda t: 0.3 + 0.1 * jnp.cos(2 * jnp.pi * t / 365), 0.4)
        >>> setting = je.SIR(seasons, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60]
        >>> je.simulate(*setting, je.Gillespie(), key=jax.random.key(0))["I"].shape
        (3,)

    References:
        Lewis and Shedler, "Simulation of nonhomogeneous Poisson processes by thinning".
    """
    if not callable(fn):
        raise TypeError(f"Bounded got {fn!r}. Pass a function of time.")
    return _timed(fn, "jumps", _read_bound(bound))


def _timed(fn: Callable[[Array], Any], name: str, bound: Array | None = None) -> Timed:
    jumps = getattr(fn, "jumps", ())
    return Timed(
        as_pytree(fn), _read_jumps(jumps, name), bound, _remainders=remainders_of(jumps)
    )


Schedule: TypeAlias = Array | AbstractSchedule
ScheduleLike: TypeAlias = Numbers | Callable[[Any], Any] | AbstractSchedule


def as_schedule(x: Any, name: str) -> Schedule:
    """A number, an array or a function in the form that a model holds."""
    if isinstance(x, AbstractSchedule):
        return x
    if callable(x):
        return _timed(x, f"jumps of {name}")
    return read_labelled(x, name)


def as_pytree(fn: Callable[..., Any]) -> Callable[..., Any]:
    return PlainFunction(fn) if jax.tree_util.all_leaves([fn]) else fn


def wrapped(schedule: Schedule) -> AbstractSchedule:
    return schedule if isinstance(schedule, AbstractSchedule) else Constant(schedule)


def known_values(schedule: Schedule) -> tuple[Array, Faults]:
    """The values that are known without running the model, and the faults of a table."""
    if isinstance(schedule, jax.Array):
        return schedule, merge()
    return wrapped(unlabelled(schedule))._known()


def states_read(schedule: Schedule, states: Sequence[str]) -> tuple[str, ...] | None:
    """None if it reads no people. Until its function is a `Program`, it may read all."""
    if not (isinstance(schedule, AbstractFunction) and schedule._responds):
        return None
    if not isinstance(schedule.fn, Program):
        return tuple(states)
    pairs = zip(sorted(states), schedule.fn.reads[1:], strict=True)
    return tuple(state for state, read in pairs if read)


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


def _read_jumps(jumps: Numbers, name: str = "jumps") -> Array:
    return as_float(jumps, name).reshape(-1)


def _read_bound(bound: ArrayLike) -> Array:
    x = as_scalar(bound, "bound")
    return enforce(x, require_non_negative(x, "bound"))
