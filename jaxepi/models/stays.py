"""A stay of any law, and the stages in which a method follows it."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._numerics import phases as coxian
from jaxepi._numerics.arrays import (
    as_float,
    as_numbers,
    as_size,
    is_traced,
    library_for,
)
from jaxepi._numerics.faults import (
    Faults,
    raise_known,
    require,
    require_non_negative,
    warn_of,
)
from jaxepi._numerics.guards import nan_where
from jaxepi._numerics.phases import SCALES, Coxian
from jaxepi._numerics.schedules import PlainFunction, as_pytree
from jaxepi._numerics.text import number, warn
from jaxepi.models.rates import AbstractRate

T = TypeVar("T")

_TOLERANCE = 0.02  # Of the cdf. Phases are added until the error is half of this.
# Few sizes, so that laws which are alike share a compiled program.
_COUNTS = (1, 2, 3, *(n * 2**k for k in range(13) for n in (4, 6)))
_USUAL, _MANY = 32, 128  # Phases: for a law that may be traced, and for a sharp one.
_SHORT = 1e-5  # The chance of a longer stay, beyond which steps are not counted.


class Stay(AbstractRate):
    """A stay whose length has any distribution, for a `Transition` or a `Death`.

    `Chain` on individuals takes it exactly to the step: a stay is over after n steps with
    the chance cdf(n dt). Other methods take a row of exponential phases with the same
    mean, whose cdf is off by at most 0.02, or else a warning gives the error. Results are
    differentiable in the distribution's parameters, where those are JAX values.

    ```python
    from scipy import stats

    model = je.SEIR(0.4, je.Stay(stats.lognorm(0.4, scale=4)), je.Stay(stats.gamma(6)))
    ```

    Args:
        distribution: anything with a `cdf` of times in the units of `ts`, such as a frozen
            SciPy distribution or one of NumPyro's. A number is a stay of just that length.
        infectiousness: a function of the time since the stay began. It multiplies the
            person's infectiousness in every `Infection`.
        phases: how many phases. By default, as few as keep the error under 0.01, up to
            128; but 32 or more for a distribution in JAX, whose values may be traced.
    """

    distribution: Any
    infectiousness: Callable[[Array], Any] | None
    phases: int | None = eqx.field(static=True)
    value = property(lambda self: as_float(1, "value"))
    _is_stay, _has_law, _dt = True, True, None
    _is_fixed = property(lambda self: eqx.is_array(self.distribution))
    _has_profile = property(lambda self: self.infectiousness is not None)

    def __init__(
        self,
        distribution: Any,
        *,
        infectiousness: Callable[[Array], Any] | None = None,
        phases: int | None = None,
    ):
        if not (infectiousness is None or callable(infectiousness)):
            raise TypeError(
                f"infectiousness of Stay is {infectiousness!r:.80}. Pass a function of the "
                "time since the stay began."
            )
        self.distribution = _read_distribution(distribution)
        self.infectiousness = infectiousness and as_pytree(infectiousness)
        self.phases = None if phases is None else as_size(phases, "phases of Stay")
        _rough(self._cdf(None, "Stay"), "Stay")

    def leaving(self, value: Array, stage: Array) -> Array:
        """A stay has its hazards only once a method has laid out its stages."""
        raise TypeError("A Stay has no hazards of its own. Pass its model to simulate.")

    def _faults(self, value: Array, name: str) -> Faults:
        return Faults()

    def _in_short(self) -> str:
        x = self.distribution
        name = x.name if isinstance(x, _Opaque) else type(x).__name__
        text = number(x) if self._is_fixed else name
        return f"Stay({text}{', with a profile' * self._has_profile})"

    def _cdf(self, dt: float | None, name: str) -> "Curve":
        x = self.distribution
        fn = functools.partial(_fixed_cdf, x, dt) if self._is_fixed else x.cdf
        return Curve(fn, f"The cdf of {name}", True)


class _Opaque(eqx.Module):
    """A distribution that is no pytree, held as structure."""

    cdf: PlainFunction
    name: str = eqx.field(static=True)


class Phases(AbstractRate):
    """A `Stay` as a method takes it: hazards, or chances in a step of `_dt`.

    In a step a stay ends first. The chance of going on is among those who remain.
    """

    value: Float[Array, ""]
    exits: Float[Array, " stages"]
    onward: Float[Array, " stages"]
    _profile: Float[Array, " stages"] | None
    stages: int = eqx.field(static=True)
    _dt: float | None = eqx.field(static=True)
    _stepwise: bool = eqx.field(static=True)  # Whether each stage is just one step.
    per_step = property(lambda self: self._dt is not None)
    _is_stay = _has_law = True
    _has_profile = property(lambda self: self._profile is not None)

    def leaving(self, value: Array, stage: Array) -> Array:
        return self.exits[stage]

    def advancing(self, value: Array, stage: Array) -> Array:
        return self.onward[stage]

    def _faults(self, value: Array, name: str) -> Faults:
        message = (
            f"{name} is a Stay that gives the hazard <value>. Check the parameters of its "
            "distribution, and that any infectiousness is finite and not negative."
        )
        return require(self.exits >= 0, self.exits, message)

    def _in_short(self) -> str:
        return f"Stay({self.stages} stages)"


def laid_out(tree: T, dt: float | None, exact: bool, name: str = "Stay") -> T:
    """With stages for each `Stay`. If `exact`, one for each step, however many."""

    def convert(x: Any) -> Any:
        return _phases(x, dt, exact and bool(dt), name) if isinstance(x, Stay) else x

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Stay))


def _phases(stay: Stay, dt: float | None, exact: bool, name: str) -> Phases:
    cdf, profile = stay._cdf(dt, name), None
    law = coxian.tabulated(cdf, rough := _rough(cdf, name))
    mean, steps = law.mean, math.inf
    if stay._is_fixed:  # Its jump is too sharp for the table.
        mean = as_numbers(stay.distribution, name)[()]
        law = law._replace(area=law.area * (abs(mean - (dt or 0) / 2) / law.mean))
    if stay.infectiousness is not None:
        profile = Curve(stay.infectiousness, f"infectiousness of {name}", False)
        profile(np.ones(1) if is_traced(law) else law.times)
    if dt and not is_traced(law):
        steps = math.ceil(law.times[(law.values >= 1 - _SHORT).argmax() or -1] / dt)
        steps -= steps > 1 and cdf(np.array([steps - 1.0]) * dt)[0] >= 1 - _SHORT
    in_jax = cdf.in_jax or bool(profile and profile.in_jax)
    counts = _counts(stay, steps, exact, in_jax)
    stepwise = exact and bool(is_traced(law) or steps <= counts[0])
    found: Any = None
    for count in counts:
        if dt and (stepwise or steps <= count):
            found = coxian.in_steps(cdf, profile, count, dt)
        else:
            found = coxian.fitted(law, cdf, profile, count, dt)
        if is_traced(found) or found.error <= _TOLERANCE / 2:
            break
        # Many more are worth their cost only to come within the tolerance.
        if count >= _MANY and not _TOLERANCE < found.error < 1.5 * _TOLERANCE:
            break
    _warn_of_error(found, name)
    if dt and not is_traced(law):
        _warn_of_rounding(found, mean, dt, name)
    return _as_rate(found, rough, dt, stepwise)


def _counts(stay: Stay, steps: float, exact: bool, in_jax: bool) -> list[int]:
    """The numbers of phases to try. A law in JAX gets as many, traced or not."""
    if stay.phases:
        return [stay.phases]
    least = (_MANY if exact else _USUAL) if in_jax else 1
    if steps <= (_COUNTS[-1] if exact else _MANY if stay._is_fixed else _USUAL):
        return [next(n for n in _COUNTS if n >= max(steps, least))]
    return (
        [_MANY] if stay._is_fixed else [n for n in _COUNTS if least <= n <= 2 * _MANY]
    )


def _as_rate(found: Coxian, rough: Any, dt: float | None, stepwise: bool) -> Phases:
    lengths, chances, profile, _ = found
    xp, reaching = library_for(found), coxian.lasting(chances)
    reached = reaching > 1e-12  # Any other stage is left at once.
    ends = xp.where(reached, chances / xp.where(reached, reaching, 1), 1)
    pace = (dt or 1) / lengths
    exits, onward = pace * ends, pace * (1 - ends)
    if stepwise:
        onward = np.ones(len(lengths))
    elif dt:  # Among those whose stay has not ended.
        rest = onward + (1 - pace)
        onward = xp.where(rest > 1e-6, onward / xp.where(rest > 1e-6, rest, 1), 1)
    if xp is not np:  # What could not be refused before the run.
        sound = (rough[0] <= _TOLERANCE) & (rough >= 1 - 1e-4).any()
        sound &= True if profile is None else (profile >= 0).all()
        exits = nan_where(~sound, exits)
    own = jax.tree.map(lambda x: as_float(x, ""), (1, exits, onward, profile))
    return Phases(own[0], own[1], own[2], own[3], len(lengths), dt, stepwise)


def _warn_of_error(found: Coxian, name: str) -> None:
    what = "cdf" if found.infectiousness is None else "cdf or the infectiousness so far"
    message = (
        f"{name} has {len(found.lengths)} phases here, in which its {what} is off by up "
        "to <value>. Raise phases= of Stay. A jump in a cdf, as a fixed stay has, is exact "
        "only in discrete time, with a phase for each step."
    )
    error = library_for(found.error).round(found.error, 3)
    warn_of(require(~(found.error > _TOLERANCE), error, message))


def _warn_of_rounding(found: Coxian, mean: Any, dt: float, name: str) -> None:
    if (ratio := coxian.lasting(found.chances) @ found.lengths / mean) > 1.2:
        warn(
            f"In steps of dt={dt:g}, {name} lasts {ratio:.3g} times as long as its law "
            "says, as it is rounded up to whole steps. Take a shorter dt."
        )


class Curve:
    """A user's function of times, checked. What is known comes back in NumPy."""

    def __init__(self, fn: Callable[[Any], Any], name: str, is_cdf: bool):
        self.fn, self.name, self.is_cdf, self.in_jax = fn, name, is_cdf, False

    def __call__(self, times: Any) -> Any:
        # The last step of a fixed stay must not be lost to rounding.
        at = times * (1 + 2.0**-21) if self.is_cdf else times
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            y = self._values(at)
        self.in_jax |= isinstance(y, jax.Array)
        y = jnp.asarray(y, float) if is_traced(y) else np.asarray(y, float)
        if y.shape not in (times.shape, ()):
            raise self._several()
        y = y + 0 * times
        if self.is_cdf:
            return library_for(y).where(y < 0, 0, library_for(y).where(y > 1, 1, y))
        raise_known(require_non_negative(y, f"A value of {self.name}"))
        return y

    def _values(self, times: Any) -> Any:
        try:
            return self.fn(times)
        except (TypeError, ValueError) as error:
            if is_traced(times):
                raise TypeError(
                    f"{self.name} must take traced times here, as the distribution is "
                    "traced. Write it with jax.numpy."
                ) from error
        if np.ndim(self.fn(times[-1])):
            raise self._several()
        return [self.fn(t) for t in times]  # It takes one number at a time.

    def _several(self) -> ValueError:
        return ValueError(
            f"{self.name} gives several values for one time. Pass one law, and give each "
            "kind of person a state of its own. To try many values, use jax.vmap."
        )


def _rough(cdf: Curve, name: str) -> Any:
    """The cdf over all scales of time, once it is seen to be that of a stay."""
    y = cdf(SCALES)
    if is_traced(y):
        return y
    end = (y >= 1 - coxian.TAIL).argmax() or len(y)
    if np.isnan(y[:end]).any() or (np.diff(y[:end]) < -1e-4).any():
        raise ValueError(
            f"The cdf of {name} falls or is NaN. Check the distribution's parameters."
        )
    if y[0] > _TOLERANCE:
        raise ValueError(
            f"{name} gives the chance {y[0]:.3g} to stays of no time or less. Pass a "
            "distribution of positive times, such as a truncated one."
        )
    if y[: end + 1].max() < 1 - 1e-4:
        raise ValueError(
            f"The cdf of {name} rises only to {y.max():.4g}, so some stays never end. Give "
            "those who never leave a state of their own."
        )
    return y


def _fixed_cdf(length: Array, dt: float | None, times: Any) -> Any:
    """In steps it mixes the nearest two lengths, which gives it a derivative."""
    xp = library_for(length, times)
    length = xp.asarray(length, float)
    if dt is None:
        return (times >= length) * 1.0
    rise = 1 + (times - length) / xp.minimum(dt, length)
    return (
        xp.where(rise < 1e-3, 0, xp.where(rise > 1 - 1e-3, 1, rise))
        if xp is np
        else rise
    )


def _read_distribution(x: Any) -> Any:
    if callable(getattr(x, "cdf", None)):
        if jax.tree_util.all_leaves([x]):
            name = getattr(getattr(x, "dist", x), "name", type(x).__name__)
            return _Opaque(PlainFunction(x.cdf), str(name))
        with jax.ensure_compile_time_eval():
            return jax.tree.map(
                lambda y: as_float(y, "") if isinstance(y, float) else y, x
            )
    if type(x) not in (int, float) and getattr(x, "shape", None) != ():
        raise TypeError(
            f"Stay got {x!r:.80}. Pass a distribution with a cdf, such as "
            "scipy.stats.gamma(4, scale=2), or one number for a fixed stay."
        )
    message = "Stay got the length <value>. Make it positive and finite."
    raise_known(require((x > 0) & (x < math.inf), x, message))
    with jax.ensure_compile_time_eval():
        return as_float(x, "The length of Stay")
