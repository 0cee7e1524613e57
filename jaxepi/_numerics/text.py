"""Numbers, tables and warnings for a terminal."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxepi._numerics.arrays import is_traced

_MOST_ROWS = 20
_LIBRARIES = ("jaxepi", "jax", "equinox")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """A warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def number(x: Any) -> str:
    """A number to six digits; or the shape and range of an array."""
    if is_traced(x):
        return "traced"
    x = np.asarray(x)
    if x.ndim:
        span = f", {number(x.min())} to {number(x.max())}" if x.size else ""
        return f"<shape {x.shape}{span}>"
    if x.dtype.kind != "f":
        return str(x)
    return f"{x:.0f}" if 1e5 <= abs(x) < 1e12 else f"{x:.6g}"


def table(rows: Sequence[Sequence[Any]]) -> str:
    """Indented columns, with the middle of a long table left out."""
    if len(rows) > _MOST_ROWS:
        gap = ["..."] * len(rows[0])
        rows = [*rows[: _MOST_ROWS // 2], gap, *rows[-_MOST_ROWS // 4 :]]
    cells = [[x if isinstance(x, str) else number(x) for x in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        ("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells
    )
