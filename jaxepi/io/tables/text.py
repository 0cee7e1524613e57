"""Delimited text as a grid of cells, without its comments."""

import csv
import io
import itertools
import re

import numpy as np
import pandas as pd

from jaxepi.io.tables import files
from jaxepi.io.tables.cells import clean, each, is_number
from jaxepi.io.tables.log import Log, some

SPACE = r"\s+"


def of_text(
    text: str, separator: str | None, comment: str | None, log: Log
) -> tuple[np.ndarray, str, tuple[str, ...]]:
    """A row for each line, the separator, and the comment above the first row in cells."""
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").replace("\0", ""))
    if stated := re.match(r'"?sep=(.)"?\n', text):
        text, separator = text[stated.end() - 1 :], separator or stated[1]
    lines, marks = text.split("\n"), tuple("#%" if comment is None else comment)
    # A spreadsheet's error value, such as #N/A, starts no comment.
    comments = {
        i: line.strip()
        for i, line in enumerate(lines)
        if line.lstrip(" \t").startswith((*marks, "```"))
        and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)
    }
    plain = (i for i, line in enumerate(lines) if line.strip() and i not in comments)
    top = list(itertools.islice(plain, 500))
    sample = [lines[i] for i in top]
    separator = _separator(separator, sample)
    widths = [len(x) for x in _split(sample, separator)] or [1]

    def grid() -> np.ndarray:
        kept = ("" if i in comments else line for i, line in enumerate(lines))
        files.check_cells(len(lines), max(widths))
        return _parsed("\n".join(kept), separator, max(widths))

    cells, usual = grid(), np.bincount(widths).argmax()
    above = [i for i in comments if top and i < top[0] and comments[i][0] != "`"][-1:]
    if comment is None:
        # A name may start with the mark, as #flu does. Comments seldom fill a row.
        full = {
            i: row
            for i, line in comments.items()
            if re.match(r"[#%][^\s#%]", line)
            and len(row := _split([line], separator)[0]) == usual > 1
        }
        names = {x for row in full.values() for x in row if x.startswith(marks)}
        if names and each(names.__contains__, cells).any():
            comments = {i: line for i, line in comments.items() if i not in full}
            cells, above = grid(), [i for i in above if i not in full]
        elif full:
            if top and all(x.startswith("#") for x in full.get(top[0] + 1, "x")):
                del full[top[0] + 1]  # HXL puts a row of tags under the header.
            _warn_of_rows(full, above, cells, log)
    if comments:
        log.declared = "".join(comments[min(comments)].lstrip("% ").split()[:1])
        log.note(f"Skipped as comments: {some([i + 1 for i in comments], 'row')}.")
    remark = comments[above[0]].lstrip("".join(marks) + " \t") if above else ""
    return cells, separator, tuple(map(clean, _split([remark], separator)[0]))


def _warn_of_rows(
    full: dict[int, list[str]], above: list[int], cells: np.ndarray, log: Log
) -> None:
    """The comment above the first row may be a header, unless its cells come again."""
    rows = [
        i + 1
        for i, row in full.items()
        if i not in above or each(set(row).__contains__, cells[:10_000]).sum() > 1
    ]
    if rows:
        log.warn(
            f"The table's {some(rows, 'row')} may be data, and started like a comment. "
            'Pass comment="" to read such rows, or comment="#%" to skip them.'
        )


def _parsed(text: str, separator: str, width: int) -> np.ndarray:
    try:
        return pd.read_csv(
            io.StringIO(text + "\n"),
            sep=separator,
            header=None,
            names=range(width + 1),  # pandas then reports a wider row.
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        ).to_numpy()
    except pd.errors.ParserError as error:
        raise ValueError(
            f"The table is malformed ({str(error).strip()}). Close any open quotation "
            "mark, mend that row, or pass separator=."
        ) from error


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == SPACE:
        return [line.split() for line in lines]
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"The file is no table ({error}). Save it as CSV.") from error


def _separator(given: str | None, lines: list[str]) -> str:
    """The first that most rows have. Commas come last: numbers hold them too."""
    if given is not None:
        if not isinstance(given, str) or len(given) != 1:
            raise ValueError(
                f'separator is {given!r}. Pass one character, such as ";".'
            )
        return SPACE if given == " " else given
    widths = {s: [len(x) for x in _split(lines, s)] for s in "\t;|,"}
    having = {s: sum(w > 1 for w in ws) for s, ws in widths.items()}
    most = max(having.values())
    if not most or most < 0.3 * len(lines):
        return SPACE
    found = next(s for s in having if having[s] >= 0.6 * most)
    rows = [line.split() for line in lines]
    numeric = [all(is_number(x) and x[-1] != "," for x in row) for row in rows]
    later = slice(len(lines) // 2, None)
    if all(numeric[later]) and set(map(len, rows[later])) == {len(rows[-1])} != {1}:
        uneven = len(set(itertools.compress(widths[found], numeric))) > 1
        mixed = not all(is_number(x) for x in lines[-1].split("\t") if x)
        if found == "," or (found == "\t" and (uneven or mixed)):
            return SPACE
    return found
