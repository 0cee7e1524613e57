"""The reproduction number from counts alone, by the renewal equation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from jaxepi._numerics.arrays import as_numbers, as_size, is_traced, library_for
from jaxepi._numerics.display import printed
from jaxepi._numerics.faults import (
    Faults,
    enforce,
    merge,
    require,
    require_levels,
    require_non_negative,
)
from jaxepi._numerics.labels import matched
from jaxepi._numerics.rows import with_axes_last
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.timeline import by_lag, require_even_dates


@printed
class CoriRt(NamedTuple):
    """The gamma posterior of Rt over the window that ends at each time. It is NaN where
    that window, or the past that infects it, has a missing count or no case."""

    mean: Float[Array, "times *places"]
    sd: Float[Array, "times *places"]
    quantiles: Float[Array, "levels times *places"]


@quiet_about_nan
def cori_rt(
    counts: Any,
    serial_interval: ArrayLike | Sequence[float],
    window: int = 7,
    *,
    imported: Any = None,
    prior_mean: ArrayLike = 5.0,
    prior_sd: ArrayLike = 5.0,
    quantiles: Sequence[float] | ArrayLike = (0.025, 0.5, 0.975),
) -> CoriRt:
    """Rt from new cases alone, by the renewal equation, with no model of the disease.

    Over a window, Rt is gamma with the shape a + sum(I) and the rate b + sum(L). I is the
    new cases, L is the earlier ones weighted by the serial interval, and a and b are the
    prior's. As in EpiEstim, the first window starts at the second count.

    Args:
        counts: new cases at evenly spaced times along the first axis. NaN means missing.
        serial_interval: the chances that it lasts 0, 1, 2 and more of those intervals. The
            first is 0. A Series is read by the numbers in its index.
        window: over how many intervals Rt is taken as constant.
        imported: further cases, which infect others but were infected elsewhere.
        prior_mean: that of Rt's gamma prior.
        prior_sd: its standard deviation.
        quantiles: levels from 0 to 1. They have no gradient.

    Examples:
        >>> found = je.cori_rt([100, 200, 400, 800], serial_interval=[0, 1], window=2)
        >>> print(found.mean.round(2))
        [nan nan  2.  2.]

    References:
        Cori, Ferguson, Fraser and Cauchemez, "A new framework and software to estimate
        time-varying reproduction numbers during epidemics".
    """
    require_even_dates(counts, "counts")
    local, window = as_numbers(counts, "counts"), as_size(window, "window")
    abroad = (
        0 * local
        if imported is None
        else as_numbers(matched(imported, "imported", counts, "counts"), "imported")
    )
    w = as_numbers(by_lag(serial_interval, "serial_interval"), "serial_interval")
    levels = as_numbers(quantiles, "quantiles")
    if (
        not local.ndim
        or abroad.shape != local.shape
        or w.ndim != 1
        or len(local) <= window
    ):
        raise ValueError(
            f"counts has shape {local.shape}, imported {abroad.shape} and serial_interval "
            f"{w.shape}. Give the first two more than window={window} times along their "
            "first axis, and the last as a flat list."
        )
    mean, sd = as_numbers(prior_mean, "prior_mean"), as_numbers(prior_sd, "prior_sd")
    xp = library_for(local, abroad, w, levels, mean, sd)
    faults = _faults(xp.stack([local, abroad]), w, xp.stack([mean, sd]), levels)
    pressure = _summed(_summed(local + abroad, w), np.ones(window))
    known = with_axes_last(np.arange(len(local)) >= window, local.ndim) & (pressure > 0)  # pyright: ignore
    shape = xp.where(known, (mean / sd) ** 2 + _summed(local, np.ones(window)), np.nan)
    rate = mean / sd**2 + pressure
    found = _gamma_quantiles(shape, levels.reshape(*levels.shape, *(1,) * shape.ndim))
    return enforce(CoriRt(shape / rate, xp.sqrt(shape) / rate, found / rate), faults)


def _faults(counts: Any, w: Any, prior: Any, levels: Any) -> Faults:
    first = "serial_interval starts with <value>, the chance of no time. Put 0 first."
    whole = "serial_interval adds up to <value>. Divide it by its sum."
    return merge(
        require(
            ~(counts < 0), counts, "A count is <value>. Make it 0 or more, or NaN."
        ),
        require_non_negative(w, "serial_interval"),
        require(w[0] == 0, w[0], first),
        require(abs(w.sum() - 1) < 0.01, w.sum(), whole),
        require(
            prior > 0, prior, "The prior's mean or sd is <value>. Make it positive."
        ),
        require_levels(levels),
    )


def _summed(x: Any, weights: Any) -> Any:
    """At each time, the sum of `weights[k]` times the row k before it."""
    xp = library_for(x, weights)
    when = np.arange(len(x)) - np.arange(len(weights))[:, None]
    weights = with_axes_last(weights[:, None] * (when >= 0), x.ndim + 1)
    return (xp.where(weights > 0, x[when.clip(0)], 0) * weights).sum(0)


def _gamma_quantiles(shape: Any, levels: Any) -> Any:
    if not is_traced((shape, levels)):
        return special.gammaincinv(shape, levels)
    shape, levels = jax.lax.stop_gradient(jnp.broadcast_arrays(shape, levels))
    like = jax.ShapeDtypeStruct(shape.shape, shape.dtype)

    def on_host(*args: Any) -> np.ndarray:  # JAX has no inverse of this function.
        return special.gammaincinv(*map(np.asarray, args)).astype(like.dtype)

    return jax.pure_callback(on_host, like, shape, levels, vmap_method="broadcast_all")
