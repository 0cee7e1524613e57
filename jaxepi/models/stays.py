"""A stay of any law, as a user declares it."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics import coxian
from jaxepi._numerics.arrays import as_float, is_traced, library_for
from jaxepi._numerics.coxian import SCALES
from jaxepi._numerics.faults import Faults, raise_known, require, require_non_negative
from jaxepi._numerics.rate_functions import PlainFunction, as_pytree
from jaxepi._numerics.text import number
from jaxepi.models.rates import AbstractRate, read_stages

_AT_ZERO = 0.02  # The most that a law may give to stays of no time.
_MEAN_TOLERANCE = 0.01


class Stay(AbstractRate):
    """A waiting time with any distribution, for a `Transition` or a `Death`.

    `Chain(dt)` on individuals takes it exactly to the step: a stay is over after n steps
    with the probability cdf(n dt). Other methods approximate it by a row of exponential
    phases with the same mean (a phase-type distribution). Its cdf is off by at most 0.02,
    or else the run is refused. Results are differentiable in the distribution's
    parameters, where those are JAX values.

    Args:
        distribution: anything with a `cdf` of times in the units of `ts`, such as a frozen
            SciPy distribution or one of NumPyro's. A number is a stay of just that length.
        infectiousness: a function of the time since the stay began. It multiplies the
            person's infectiousness in each `Infection` that leads to an infected state,
            unless that has `same_stay`.
        phases: how many phases. By default, as few as keep the error under 0.01, up to
            256; but 32 or more for a distribution in JAX, whose values may be traced.
            A number that you name is taken whatever its error.

    Examples:
        >>> from scipy import stats
        >>> model = je.SIR(0.5, je.Stay(stats.lognorm(0.5, scale=4)))
        >>> print(f"{je.r0(model, je.WellMixed(1000)):.2f}")  # 0.5 times the mean of 4.53.
        2.27

    References:
        Hurtado and Kirosingh, "Generalizations of the 'Linear Chain Trick'".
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
        self.phases = None if phases is None else read_stages(phases, "phases of Stay")
        rough = over_scales(cdf := self._cdf(None, "Stay"), "Stay")
        if not (self._is_fixed or is_traced(rough)):
            _check_mean(distribution, coxian.tabulated(cdf, rough).mean)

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


class Curve:
    """A user's function of times, checked. What is known comes back in NumPy."""

    def __init__(self, fn: Callable[[Any], Any], name: str, is_cdf: bool):
        self.fn, self.name, self.is_cdf, self.in_jax = fn, name, is_cdf, False
        self.known = True  # Whether to work out at once whatever is not traced.

    def __call__(self, times: Any) -> Any:
        # The last step of a fixed stay must not be lost to rounding.
        at = times * (1 + 2.0**-21) if self.is_cdf else times
        at_once = self.known and not is_traced(times)
        now = jax.ensure_compile_time_eval if at_once else contextlib.nullcontext
        with now(), np.errstate(all="ignore"):
            y = self._values(at)
        self.in_jax |= isinstance(y, jax.Array)
        y = jnp.asarray(y, float) if is_traced(y) else np.asarray(y, float)
        if y.shape not in (times.shape, ()):
            raise self._several()
        y = y + 0 * times
        if self.is_cdf:  # Before their support, some give NaN or less than 0.
            xp = library_for(y)
            before = xp.isnan(y) & (times < xp.where(y > 0, times, np.inf).min())
            return xp.where(before | (y < 0), 0, xp.where(y > 1, 1, y))
        raise_known(require_non_negative(y, f"A value of {self.name}"))
        return y

    def _values(self, times: Any) -> Any:
        try:
            return self.fn(times)
        except (TypeError, ValueError) as error:
            if is_traced(times) or isinstance(error, jax.errors.JAXTypeError):
                raise TypeError(
                    f"{self.name} meets traced values here, which SciPy and NumPy cannot "
                    "take. Use a distribution of NumPyro, or write it with jax.numpy."
                ) from error
        if np.ndim(self.fn(times[-1])):
            raise self._several()
        return [self.fn(t) for t in times]  # It takes one number at a time.

    def _several(self) -> ValueError:
        return ValueError(
            f"{self.name} gives several values for one time. Pass one law, and give each "
            "kind of person a state of its own. To try many values, use jax.vmap."
        )


def over_scales(cdf: Curve, name: str) -> Any:
    """The cdf over all scales of time, once it is seen to be that of a stay."""
    y = cdf(SCALES)
    if is_traced(y):
        return y
    end = (y >= 1 - coxian.TAIL).argmax() or len(y)
    if np.isnan(y[:end]).any() or not y.any() or (np.diff(y[:end]) < -1e-4).any():
        raise ValueError(
            f"The cdf of {name} falls or is NaN. Check the distribution's parameters."
        )
    if y[0] > _AT_ZERO:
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


def _declared_mean(distribution: object) -> Array | float | None:
    """The distribution's own mean, if it has one to give."""
    try:
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            mean = getattr(distribution, "mean")  # noqa: B009 (any object may lack it)
            mean: Any = mean() if callable(mean) else mean
            return mean if is_traced(mean) else float(mean)
    except (AttributeError, NotImplementedError, TypeError):
        return None


def _check_mean(distribution: object, found: float) -> None:
    mean = _declared_mean(distribution)
    if mean is not None and not abs(mean - found) < _MEAN_TOLERANCE * found:
        raise ValueError(
            f"Stay takes the mean {found:.4g} from the cdf, and the distribution gives "
            f"{mean:.4g}. If its tail is so heavy that the last millionth matters, pass a "
            "truncated distribution. If its cdf fills in between whole numbers, as that "
            "of scipy.stats.Binomial does, pass one that jumps, as scipy.stats.binom."
        )


def is_sound(distribution: object, rough: Array, found: Array) -> Array:
    """What could not be checked before the run, as the law's values were traced.

    `rough` is the cdf at `SCALES`, and `found` the mean that it gives.
    """
    sound = (rough[0] <= _AT_ZERO) & (rough >= 1 - 1e-4).any()
    mean = None if eqx.is_array(distribution) else _declared_mean(distribution)
    return (
        sound if mean is None else sound & (abs(mean - found) < _MEAN_TOLERANCE * found)
    )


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
        if isinstance(x, type) or getattr(x, "numargs", 0):
            raise TypeError(
                f"Stay got {getattr(x, 'name', x)}, which is a family of distributions. "
                "Give it its parameters, as in scipy.stats.gamma(4, scale=2)."
            )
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
