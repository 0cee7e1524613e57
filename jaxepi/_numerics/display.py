"""How an object prints: one description, as text in a terminal and HTML in a notebook."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.patterns import Periodic
from jaxepi._numerics.rate_functions import Timed
from jaxepi._numerics.schedules import AbstractSchedule, Knots, Steps
from jaxepi._numerics.text import cells, number, numbers, table, visible

T = TypeVar("T", bound=type)

# Notebooks would otherwise read $...$ in a name as mathematics.
_NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'


class Sheet(NamedTuple):
    """A title, a table and notes. `whole` keeps every row of a long table."""

    title: str
    rows: Sequence[Sequence[Any]] = ()
    header: Sequence[str] = ()
    notes: Sequence[str] = ()
    whole: bool = False

    def _rows(self) -> list[Sequence[Any]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    def text(self) -> str:
        parts = [visible(self.title), table(self._rows(), self.whole)]
        return "\n".join(filter(None, [*parts, *map(visible, self.notes)]))

    def html(self) -> str:
        def tagged(tag: str, text: str, style: str = "") -> str:
            return f"<{tag}{style}>{html.escape(text)}</{tag}>"

        rows, left = [], ' style="text-align: left"'
        for row in cells(self._rows(), self.whole):
            tag = "th" if self.header and not rows else "td"
            rows.append(f"<tr>{''.join(tagged(tag, x, left) for x in row)}</tr>")
        parts = [tagged("b", visible(self.title))]
        parts += [f"<table>{''.join(rows)}</table>"] * bool(rows)
        parts += [tagged("p", visible(note)) for note in self.notes if note]
        return f"<div {_NO_MATHS}>{''.join(parts)}</div>"


class Text(str):
    """Lines that a prompt or a notebook shows as they are, without quotation marks."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre {_NO_MATHS}>{html.escape(self)}</pre>"


def value_text(x: Any) -> str:
    """A number, an array or a schedule, much as it was written."""
    if isinstance(x, Steps | Knots | Periodic):
        times = x.durations if isinstance(x, Periodic) else x.times
        log = ", log=True" * (isinstance(x, Knots) and x.log)
        return f"{type(x).__name__}({numbers(times)}, {numbers(x.values)}{log})"
    if isinstance(x, Timed):
        return "a function"
    return type(x).__name__ if isinstance(x, AbstractSchedule) else numbers(x)


def is_single(result: Any, leaf: Any, ndim: int = 0) -> bool:
    """Whether a result is known, and no batch: then this leaf of it has `ndim` axes."""
    return not is_traced(result) and getattr(leaf, "ndim", None) == ndim


def printed(cls: T) -> T:
    """Print a class by its `_sheet` method; or a named tuple with none, by its fields."""
    sheet = vars(cls).get("_sheet", sheet_of_fields)
    cls.__repr__ = lambda self: sheet(self).text()  # pyright: ignore
    cls._repr_html_ = lambda self: sheet(self).html()  # pyright: ignore
    return cls


def sheet_of_fields(result: Any) -> Sheet:
    """Numbers go in the title. Arrays that share their last axis become columns."""
    name, fields = type(result).__name__, result._asdict()
    if is_traced(result) or not all(hasattr(x, "shape") for x in fields.values()):
        return Sheet(f"{name}(traced, or with other leaves)")
    single = ", ".join(f"{k}={number(x)}" for k, x in fields.items() if not x.shape)
    title = f"{name}({single})" if single else name
    arrays = {k: np.asarray(x) for k, x in fields.items() if x.shape}
    columns = {}
    for field, x in arrays.items():
        if field == "quantiles":
            columns |= {f"{field}[{i}]": row for i, row in enumerate(x)}
        else:
            columns[field] = x
    shapes = {x.shape for x in columns.values()}
    if len(shapes) == 1 and len(shapes.pop()) == 1:
        rows = enumerate(zip(*columns.values(), strict=True))
        return Sheet(title, [(i, *row) for i, row in rows], ["", *columns])
    return Sheet(title, [(field, numbers(x)) for field, x in arrays.items()])
