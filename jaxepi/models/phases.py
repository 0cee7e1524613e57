"""The stages in which a method follows a `Stay`."""

import math
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi._numerics import coxian
from jaxepi._numerics.arrays import as_float, as_numbers, is_traced, library_for
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.coxian import Coxian
from jaxepi._numerics.faults import Faults, any_failed, require
from jaxepi._numerics.guards import nan_where
from jaxepi._numerics.memory import TooLarge
from jaxepi._numerics.programs import Program
from jaxepi.models.rates import AbstractRate
from jaxepi.models.stays import Curve, Stay, is_sound, over_scales

T = TypeVar("T")

_TOLERANCE = 0.02  # Of the cdf. Phases are added until the error is half of this.
# Few sizes, so that laws which are alike share a compiled program.
_COUNTS = (1, 2, 3, *(n * 2**k for k in range(13) for n in (4, 6)))
_USUAL, _MANY = 32, 128  # Phases: for a law that may be traced, and for a sharp one.
_AGES, _MOST_AGES = 64, 4096  # The stages of a fixed stay in continuous time.
HALF_BEAT, WHOLE_BEAT = 1, 2
_MOST_FITTED = 2048  # The time to fit phases to a law grows with their cube.
_SHORT = 1e-5  # The chance of a longer stay, beyond which steps are not counted.


class Phases(AbstractRate):
    """A `Stay` as a method takes it: hazards, or chances in a step of `_dt`.

    In a step a stay ends first. The chance of going on is among those who remain.

    With a `_width`, the stages are the ages of a sharp stay in continuous time. People
    then move only on the beats of `methods/shared/ages.py`, which sets `value` to tell
    which beat it is.
    """

    value: Float[Array, ""]
    exits: Float[Array, " stages"]
    onward: Float[Array, " stages"]
    _profile: Float[Array, " stages"] | None
    stages: int = eqx.field(static=True)
    _dt: float | None = eqx.field(static=True)
    _stepwise: bool = eqx.field(static=True)  # Whether each stage is just one step.
    _error: Float[Array, ""] | None = eqx.field(default=None, repr=False)  # To check.
    _width: Float[Array, ""] | None = eqx.field(default=None, repr=False)
    per_step = property(lambda self: self._dt is not None or self._width is not None)
    _is_stay = _has_law = True
    _has_profile = property(lambda self: self._profile is not None)

    def leaving(self, value: Array, stage: Array) -> Array:
        if self._width is None:
            return self.exits[stage]
        return jnp.where(value == HALF_BEAT, self.exits[stage], 0)

    def advancing(self, value: Array, stage: Array) -> Array:
        if self._width is None:
            return self.onward[stage]
        return jnp.where(value == WHOLE_BEAT, self.onward[stage], 0)

    def _faults(self, value: Array, name: str) -> Faults:
        message = (
            f"{name} is a Stay that gives the hazard <value>. Check the parameters of its "
            "distribution, that its tail is light enough for the mean to be found, and "
            "that any infectiousness is finite and not negative."
        )
        return require(self.exits >= 0, self.exits, message)

    def _misfit(self, name: str) -> Faults:
        """A fault if the stages are further from the law than the tolerance."""
        if (error := self._error) is None:
            return Faults()
        what = "cdf or the infectiousness so far" if self._has_profile else "cdf"
        message = (
            f"{name} has {self.stages} phases here, in which its {what} is off by up to "
            "<value>. Raise phases= of Stay, which also accepts the error that is left. "
            "Or take steps, as Chain(0.1) does: no number of phases makes a cdf jump."
        )
        most = _TOLERANCE / 20 if self._stepwise else _TOLERANCE
        error = library_for(error).asarray(error)
        return require(~(error > most), error.round(3), message)

    def _in_short(self) -> str:
        return f"Stay({self.stages} stages)"


def laid_out(tree: T, dt: float | None, exact: bool, name: str = "Stay") -> T:
    """With stages for each `Stay`. If `exact`, there is one for each step, however many;
    or, in continuous time, a stay that is too sharp for phases gets ages."""

    def convert(x: Any) -> Any:
        if not isinstance(x, Stay):
            return x
        may_age = exact and dt is None and x.phases is None
        if may_age and x._is_fixed:
            return _ages(x, name)
        found = _phases(x, dt, exact and bool(dt), name)
        too_sharp = may_age and not is_traced(found) and any_failed(found._misfit(name))
        return _ages(x, name) if too_sharp else found

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Stay))


def _ages(stay: Stay, name: str) -> Phases:
    """Stages that each last a power of two, and count the whole beats since entering."""
    cdf = stay._cdf(None, name)
    if stay._is_fixed:
        length, count = as_numbers(stay.distribution, name), _AGES
    else:
        law = coxian.tabulated(cdf, over_scales(cdf, name))
        length, count = law.times[(law.values >= 1 - _SHORT).argmax() or -1], 2 * _AGES
    xp = library_for(length)
    while xp is np and count < min(length, _MOST_AGES):  # So that whole days are beats.
        count *= 2
    ages = np.arange(count + 1.0)
    # Powers of two let stays of different lengths, and whole days, share their beats.
    fixed = length if xp is np else jax.lax.stop_gradient(length)
    fraction, exponent = xp.frexp(fixed / count)
    width = xp.ldexp(xp.ones(()), exponent - (fraction == 0.5))
    # A length between two ages mixes them, which keeps its mean and gives it a slope. So
    # the share who have left after a stage is the mean of the cdf up to the next age.
    if stay._is_fixed:
        excess = ages + 1 - length / width
        exits = xp.where(excess > 1, 1, xp.where(excess > 0, excess, 0))
    else:
        within = (np.arange(32 * len(ages)) + 0.5) / 32 * width
        left = np.append(1 - cdf(within).reshape(len(ages), -1).mean(1)[:-1], 0)
        exits = np.clip(1 - left / np.maximum(np.append(1, left[:-1]), 1e-30), 0, 1)
    profile = None
    if stay.infectiousness is not None:
        curve = Curve(stay.infectiousness, f"infectiousness of {name}", False)
        # The people in a stage are of that many widths of age, give or take one. A profile
        # may jump at whole days, so it is read on both sides.
        sides = (np.maximum(ages + x, 1 / 3) * width for x in (-(12**-0.5), 12**-0.5))
        younger, older = (curve(xp.minimum(x, length * (1 - 1e-4))) for x in sides)
        profile = (younger + older) / 2
        _check_profile(profile, name)
    if xp is not np:  # What could not be refused before the run.
        sound = (length > 0) & (profile is None or (profile >= 0).all())
        exits = nan_where(~sound, exits)
    value, exits, onward, profile, width = _as_arrays(
        (0.0, exits, np.ones(len(ages)), profile, width)
    )
    return Phases(value, exits, onward, profile, len(ages), None, False, _width=width)


def _phases(stay: Stay, dt: float | None, exact: bool, name: str) -> Phases:
    rough = over_scales(cdf := stay._cdf(dt, name), name)
    if not is_traced((rough, stay.distribution)):
        return _found(stay, cdf, rough, dt, exact, name)
    # As one program. Outside `jit`, JAX would compile each small operation.
    cdf.known, arguments = False, (stay, cdf, rough, dt, exact, name)
    return _called(Program(lambda: _found(*arguments)))


@compiled_small
def _called(program: Program) -> Any:
    return program()


def _found(
    stay: Stay, cdf: Curve, rough: Any, dt: float | None, exact: bool, name: str
) -> Phases:
    """The fewest phases that will do."""
    law, profile = coxian.tabulated(cdf, rough), None
    mean, steps = law.mean, math.inf
    if stay._is_fixed:  # Its jump is too sharp for the table.
        mean = as_numbers(stay.distribution, name)[()]
        ramp = library_for(mean).minimum(mean, dt or 0)
        law = law._replace(area=law.area * ((mean - ramp / 2) / law.mean))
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
        elif count > _MOST_FITTED:
            raise TooLarge(
                f"{name} has phases={count:,}, and at most {_MOST_FITTED:,} can be fitted "
                "to a law. Use fewer, or take steps, as Chain(0.1) does."
            )
        else:
            found = coxian.fitted(law, cdf, profile, count, dt)
        if is_traced(found) or found.error <= _TOLERANCE / 2:
            break
        # Many more are worth their cost only to come within the tolerance.
        if count >= _MANY and not _TOLERANCE < found.error < 1.5 * _TOLERANCE:
            break
    failed = not (stay.phases or is_traced(found)) and found.error > _TOLERANCE
    if dt and failed and steps <= _COUNTS[-1]:
        # A stage for each step is costly, but exact.
        found = coxian.in_steps(
            cdf, profile, next(n for n in _COUNTS if n >= steps), dt
        )
    _check_profile(found.infectiousness, name)
    sound = is_sound(stay.distribution, rough, law.mean) if is_traced(law) else True
    # Whoever names the phases accepts their error, but not a tail that is cut off.
    checked = stepwise or not stay.phases
    return _as_rate(found, sound, dt, stepwise, checked)


def _check_profile(weights: Array | np.ndarray | None, name: str) -> None:
    if not (weights is None or is_traced(weights) or weights.any()):
        raise ValueError(
            f"infectiousness of {name} is 0 wherever it is read, which is between whole "
            "steps too. For a value on each day, pass a function such as "
            "lambda t: pmf(np.floor(t))."
        )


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


def _as_rate(
    found: Coxian, sound: Array | bool, dt: float | None, stepwise: bool, checked: bool
) -> Phases:
    lengths, chances, profile, error = found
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
        sound = xp.logical_and(sound, profile is None or (profile >= 0).all())
        exits = nan_where(~sound, exits)
    value, exits, onward, profile, error = _as_arrays(
        (1.0, exits, onward, profile, error if checked else None)
    )
    return Phases(
        value, exits, onward, profile, len(lengths), dt, bool(stepwise), error
    )


def _as_arrays(numbers: PyTree) -> PyTree:
    with jax.ensure_compile_time_eval():  # What is known stays so, for later checks.
        return jax.tree.map(lambda x: x if is_traced(x) else as_float(x, ""), numbers)
