"""From cases to reports of cases."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.faults import enforce, merge, require, require_non_negative
from jaxepi._numerics.schedules import Numbers
from jaxepi._numerics.settings import usual_settings


@usual_settings
def reported(
    cases: Numbers, fraction: Numbers = 1.0, delay: Numbers = 0.0
) -> Float[Array, "*batch intervals"]:
    """The reports expected in each interval. It is differentiable in every argument.

    There are no cases before the first interval, so start the run early enough.

    Args:
        cases: in intervals of equal length along the last axis, as from `run.flow`.
        fraction: the share of cases that is ever reported: one, or one for each interval.
        delay: in intervals. A number, where 2.25 puts a quarter 3 late and the rest 2;
            or the chances of a delay of 0, 1, 2 and so on, which add up to 1.
    """
    cases, delay = as_float(cases, "cases"), as_float(delay, "delay")
    fraction = as_float(fraction, "fraction")
    if not cases.ndim or delay.ndim > 1 or fraction.shape not in ((), cases.shape[-1:]):
        raise ValueError(
            f"cases has shape {cases.shape}, fraction {fraction.shape} and delay "
            f"{delay.shape}. Put intervals last, and pass numbers or flat lists."
        )
    message = "fraction is <value>. It must be from 0 to 1."
    faults = merge(
        require((fraction >= 0) & (fraction <= 1), fraction, message),
        require_non_negative(delay, "delay"),
    )
    if delay.ndim:
        message = "The chances in delay add up to <value>. Divide them by their sum."
        faults = merge(
            faults, require(abs(delay.sum() - 1) < 1e-4, delay.sum(), message)
        )
        lags, chances = jnp.arange(len(delay)), delay
    else:
        late = delay - jnp.floor(delay)
        lags = jnp.floor(delay).astype(int) + jnp.arange(2)
        chances = jnp.stack([1 - late, late])
    when = jnp.arange(cases.shape[-1])[:, None] - lags
    earlier = (cases * fraction)[..., jnp.maximum(when, 0)]
    return enforce((jnp.where(when >= 0, earlier, 0) * chances).sum(-1), faults)
