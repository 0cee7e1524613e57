"""The quantiles of Student's t, which JAX lacks."""

import math
from typing import Any

from jaxepi._numerics.arrays import library_for

_POINTS = 2048


def t_score(level: Any, freedom: Any) -> Any:
    """The t within which the share `level` lies, for each of a row of degrees of freedom.

    With t = sqrt(n) tan(a), the angle a has the density cos(a)**(n - 1), which is summed
    on a grid. Up to a level of 0.999 the relative error is below 0.1%.
    """
    xp = library_for(level, freedom)
    n = xp.clip(freedom, 1, 1e9)[:, None]
    width = xp.minimum(8 / xp.sqrt(n), math.pi / 2) / _POINTS
    middles = width * (xp.arange(_POINTS) + 0.5)
    masses = xp.exp((n - 1) * xp.log1p(-2 * xp.sin(middles / 2) ** 2))
    # From the far end, so that a small tail keeps its digits.
    tails = xp.cumsum(masses[:, ::-1], axis=1)[:, ::-1]
    cells = xp.clip(
        (tails - (1 - level) * tails[:, :1]) / xp.maximum(masses, 1e-30), 0, 1
    )
    return (xp.sqrt(n) * xp.tan(width * cells.sum(1, keepdims=True)))[:, 0]
