"""Schedules that a user writes as a function: of time, or of the state of the epidemic."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float, as_scalar
from jaxepi._numerics.calendar import AbstractDated, Epoch, Kept, changed, remainders_of
from jaxepi._numerics.faults import enforce, require_non_negative
from jaxepi._numerics.guards import epsilon, with_value
from jaxepi._numerics.labels import read_labelled
from jaxepi._numerics.programs import Program
from jaxepi._numerics.schedules import AbstractSchedule, Numbers, Schedule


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


def as_schedule(x: Any, name: str) -> Schedule:
    """A number, an array or a function in the form that a model holds."""
    if isinstance(x, AbstractSchedule):
        return x
    if callable(x):
        return _timed(x, f"jumps of {name}")
    return read_labelled(x, name)


def as_pytree(fn: Callable[..., Any]) -> Callable[..., Any]:
    return PlainFunction(fn) if jax.tree_util.all_leaves([fn]) else fn


def states_read(schedule: Schedule, states: Sequence[str]) -> tuple[str, ...] | None:
    """None if it reads no people. Until its function is a `Program`, it may read all."""
    if not (isinstance(schedule, AbstractFunction) and schedule._responds):
        return None
    if not isinstance(schedule.fn, Program):
        return tuple(states)
    pairs = zip(sorted(states), schedule.fn.reads[1:], strict=True)
    return tuple(state for state, read in pairs if read)


def _read_jumps(jumps: Numbers, name: str = "jumps") -> Array:
    return as_float(jumps, name).reshape(-1)


def _read_bound(bound: ArrayLike) -> Array:
    x = as_scalar(bound, "bound")
    return enforce(x, require_non_negative(x, "bound"))
