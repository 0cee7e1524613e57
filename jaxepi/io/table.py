"""Any source as a grid of cells that know their row in the file."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterable
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from jaxepi._numerics.names import one_of, unknown
from jaxepi.io import files
from jaxepi.io.cells import clean, each, folded, is_number

# A spreadsheet's error value, such as #N/A, starts no comment.
_COMMENT = re.compile(r"^[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%|```)(.*)$", re.MULTILINE)
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|sum|summe|gesamt|insgesamt|итого|всего):?"
)
_SPACE = r"\s+"
HEAD = 50  # The most rows above the data.


class Options(TypedDict, total=False):
    """What every reader takes, for a file that does not tell it."""

    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | None
    member: str | None


@dataclasses.dataclass(frozen=True)
class Table:
    cells: np.ndarray  # With no row that is empty throughout.
    rows: np.ndarray  # Counted from 1, as in an editor.
    head: np.ndarray  # The rows that name the columns.
    separator: str | None
    decimal: str | None
    remark: tuple[str, ...] = ()  # The comment just above the first row, in cells.

    def take(self, rows: Any) -> "Table":
        return dataclasses.replace(self, cells=self.cells[rows], rows=self.rows[rows])

    def under(self, head: Any, start: int) -> "Table":
        """The rows from `start` on, named by the rows `head`, or else by the remark."""
        names, body = self.cells[head], self.take(slice(start, None))
        width = self.cells.shape[1]
        if not len(names) and len(self.remark) == width:
            names = np.array([self.remark], object)
        body = dataclasses.replace(body, head=names)
        body._check_widths()
        return body

    def _check_widths(self) -> None:
        """A stray separator, or a missing cell among spaces, shifts the rest of a row."""
        widths = ((self.cells != "") * np.arange(1, self.cells.shape[1] + 1)).max(1)
        if self.separator is None or not len(widths):
            return
        named = np.flatnonzero((self.head != "").any(0))
        usual = np.bincount(widths).argmax()
        wanted = named[-1] + 1 if len(named) else usual
        odd = widths != usual if self.separator == _SPACE else widths > wanted
        odd &= each(is_number, self.cells).any(1) if odd.any() else False
        if odd.any() or (len(named) and usual > wanted):
            i = (odd | (widths > wanted)).argmax()
            raise ValueError(
                f"Row {self.rows[i]} has {widths[i]} cells, "
                f"and the table {wanted} columns. "
                "Quote any value that holds the separator, mark gaps by NA, or pass "
                "separator=."
            )

    def name(self, column: Any) -> str:
        names = [str(x) for x in self.head[:, column] if x != ""]
        return f'"{names[-1]}"' if names else str(column)

    def find(self, names: Iterable[Any]) -> list[int]:
        """The columns that bear any of the names."""
        wanted = set(map(folded, names))
        hits = each(lambda x: folded(x) in wanted, self.head)
        return np.flatnonzero(hits[hits.any(1)][-1:]).tolist()  # In the lowest row.

    def column(self, argument: str, name: str | int) -> int:
        """The column with that name, or at that position from 0."""
        if isinstance(name, int) and 0 <= name < self.cells.shape[1]:
            return name
        found = self.find([name]) if isinstance(name, str) else []
        if len(found) > 1:
            raise ValueError(
                f'The columns {found} are all named "{name}". Give one of those numbers '
                f"in {argument}=."
            )
        if not found:
            names = [x for x in self.head[::-1].flat if x != ""]
            raise unknown(
                f"column in {argument}:", name, names or range(self.cells.shape[1])
            )
        return found[0]


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    member: str | None = None,
) -> Table:
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    remark, first = (), 1
    if isinstance(source, pd.DataFrame | pd.Series):
        files.refuse_unused(
            dict(encoding=encoding, separator=separator, sheet=sheet, member=member)
        )
        grid, first = _of_frame(pd.DataFrame(source))
    elif isinstance(data := files.contents(source, encoding, sheet, member), str):
        grid, separator, remark = _of_text(data, separator)
    else:
        files.refuse_unused({"separator": separator})
        grid = np.array(list(itertools.zip_longest(*data)), object, ndmin=2).T
    grid = each(clean, grid, object)
    filled = grid != ""
    if not filled.any():
        raise ValueError("The file is empty, or holds only comments. Export it again.")
    rows, columns = np.flatnonzero(filled.any(1)), np.flatnonzero(filled.any(0))
    grid = grid[rows, columns[0] : columns[-1] + 1]
    table = Table(grid, rows + first, grid[:0], separator, decimal, remark)
    return table.take(slice(-1)) if _ends_in_totals(grid) else table


def _ends_in_totals(grid: np.ndarray) -> bool:
    return len(grid) > 2 and any(
        _TOTAL.fullmatch(folded(x)) and (grid[:, j] == x).sum() == 1
        for j, x in enumerate(grid[-1])
    )


def _of_frame(frame: pd.DataFrame) -> tuple[np.ndarray, int]:
    """The cells, and the number of the first row, such that the data count from 1."""
    named = not isinstance(frame.columns, pd.RangeIndex)
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        names = ["" if x is None else x for x in frame.index.names] + list(
            frame.columns
        )
        frame = frame.reset_index(allow_duplicates=True)
    else:
        names = list(frame.columns)
    grid = frame.to_numpy(object)
    if not named:
        return grid, 1
    head = np.empty((1, len(names)), object)
    head[0] = [x if isinstance(x, pd.Timestamp) else str(x) for x in names]
    return np.concat([head, grid]), 0


def _of_text(
    text: str, separator: str | None
) -> tuple[np.ndarray, str, tuple[str, ...]]:
    text = (
        text.lstrip("\ufeff")
        .replace("\0", "")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    if stated := re.match(r'"?sep=(.)"?\n', text):
        text, separator = text[stated.end() - 1 :], separator or stated[1]
    above = re.match(r"(?:[ \t]*(?:[#%].*)?\n)*", text[: 2**20])
    remark = (_COMMENT.findall(above[0] if above else "") or [""])[-1]
    text = _COMMENT.sub("", text)
    lines = [
        m[0]
        for m in itertools.islice(re.finditer(r"^.*\S.*$", text, re.MULTILINE), 500)
    ]
    if separator is None:
        separator = _sniffed(lines)
    elif separator == " ":
        separator = _SPACE
    elif not isinstance(separator, str) or len(separator) != 1:
        raise ValueError(
            f'separator is {separator!r}. Pass one character, such as ";".'
        )
    # One more than any of the first rows needs: pandas then reports a wider row.
    width = max(_widths(lines, separator), default=1) + 1
    files.check_cells(text.count("\n") + 1, width - 1)
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"The table is malformed ({str(error).strip()}). Close any open quotation "
            "mark, mend that row, or pass separator=."
        ) from error
    names = remark.split(None if separator == _SPACE else separator)
    return frame.to_numpy(), separator, tuple(map(clean, names))


def _widths(lines: list[str], separator: str) -> list[int]:
    if separator == _SPACE:
        return [len(line.split()) for line in lines]
    try:
        return [
            len(row)
            for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)
        ]
    except csv.Error as error:
        raise ValueError(f"The file is no table ({error}). Save it as CSV.") from error


def _sniffed(lines: list[str]) -> str:
    """The first separator that most rows have. Commas come last: numbers hold them too."""
    widths = {s: _widths(lines, s) for s in "\t;|,"}
    having = {s: sum(w > 1 for w in ws) for s, ws in widths.items()}
    most = max(having.values())
    if not most or most < 0.3 * len(lines):
        return _SPACE
    found = next(s for s in having if having[s] >= 0.6 * most)
    rows = [line.split() for line in lines[len(lines) // 2 :]]
    numeric = all(is_number(x) and x[-1] != "," for row in rows for x in row)
    if numeric and len(set(map(len, rows))) == 1 and len(rows[0]) > 1:
        uneven = len(set(widths[found])) > 1
        if found == "," or (found == "\t" and uneven):
            return _SPACE
    return found
