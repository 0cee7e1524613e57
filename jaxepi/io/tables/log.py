"""What a reader took for what, and its questions where it cannot tell."""

import dataclasses
import json
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi._numerics.text import table, warn


@dataclasses.dataclass
class Log:
    """One for each call of a reader."""

    reader: str
    first_rows: str = ""
    declared: str = ""  # The file's own word for what it holds, such as "asym".
    notes: list[str] = dataclasses.field(default_factory=list)
    used: set[int] = dataclasses.field(default_factory=set)  # Columns.

    def show(self, cells: np.ndarray, rows: np.ndarray) -> None:
        """Keep the top of a table, for the questions."""
        more = ["..."] * (cells.shape[1] > 8)
        lines = [
            [f"row {n}:", *map(_short, row[:8]), *more]
            for n, row in zip(rows[:5], cells, strict=False)
        ]
        self.first_rows = f"\nThe table starts:\n{table(lines)}"

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(text)
        warn(text, UserWarning)

    def ask(self, cause: str, *answers: Mapping[str, Any]) -> ValueError:
        """An error with the first rows, and a call for each way to settle the doubt."""
        calls = "".join(f"\n  {self.reader}(..., {written(x)})" for x in answers[:8])
        lead = "this" if len(answers) == 1 else "one of these"
        remedy = f"\nAdd {lead} to your call:{calls}" if answers else ""
        return ValueError(cause + self.first_rows + remedy)


def written(arguments: Mapping[str, Any]) -> str:
    """Keyword arguments as Python code."""

    def code(x: Any) -> str:
        if isinstance(x, dict):
            return f"{{{', '.join(f'{code(k)}: {code(v)}' for k, v in x.items())}}}"
        if isinstance(x, list):
            return f"[{', '.join(map(code, x))}]"
        if x is None or isinstance(x, numbers.Real):
            return str(x)
        return json.dumps(str(x), ensure_ascii=False)

    return ", ".join(f"{name}={code(x)}" for name, x in arguments.items())


def some(items: Sequence[Any] | np.ndarray, noun: str) -> str:
    """Such as "rows 3, 6", with no more than ten of them."""
    rest = f" and {len(items) - 10:,} more" * (len(items) > 10)
    return f"{noun}{'s' * (len(items) > 1)} {', '.join(map(str, items[:10]))}{rest}"


def _short(cell: Any) -> str:
    text = repr(str(cell))[1:-1]  # No cell's control codes reach the terminal.
    return text if len(text) <= 24 else text[:21] + "..."
