"""From a path or a file object to text, or to the rows of a worksheet."""

import codecs
import gzip
import io
import itertools
import os
import re
import zipfile
import zlib
from typing import IO, Any

from jaxepi._numerics.names import one_of
from jaxepi.io.cells import clean, is_number

MOST_BYTES = 2**29  # Once unpacked.
MOST_CELLS = 10**8

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(r"[^\x00-@\[-`{-\x7f\xa0«»°№€…\u2013\u2014\u2018-\u201e]+")


def contents(
    source: Any, encoding: str | None, sheet: str | None, member: str | None
) -> str | list[tuple[Any, ...]]:
    """The kind of file is told by its first bytes, whatever its name."""
    if isinstance(source, str | os.PathLike):
        _check_bytes(os.stat(source).st_size)
        with open(source, "rb") as file:
            data = _limited(file)
    elif hasattr(source, "read"):
        data = _limited(source)
    else:
        raise TypeError(
            f"source is {source!r:.80}. Pass a path, a file object or a DataFrame."
        )
    unused = {"encoding": encoding, "sheet": sheet, "member": member}
    if isinstance(data, bytes):
        try:
            data = _unpacked(data, unused)
        except (
            zipfile.BadZipFile,
            OSError,
            EOFError,
            zlib.error,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"The archive is damaged, cut short or locked ({error}). Fetch it again, "
                "or unpack it first."
            ) from error
    if isinstance(data, bytes):
        data = _decoded(data, unused.pop("encoding"))
    refuse_unused(unused)
    return data


def refuse_unused(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} is {value!r}, but this source has none. Leave it out."
            )


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(
            f"The table has {rows:,} rows of {columns:,} cells, above the limit of "
            f"{MOST_CELLS:,} cells. Cut it down to the rows and columns that you need."
        )


def _check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"The file holds {size:,} bytes or more once unpacked, above the limit of "
            f"{MOST_BYTES:,}. Cut it down, or read it by pandas and pass the DataFrame."
        )


def _limited(file: IO[Any] | gzip.GzipFile) -> Any:
    parts, size = [file.read(0)], 0
    while part := file.read(2**24):
        parts.append(part)
        _check_bytes(size := size + len(part))
    return parts[0].join(parts)


def _unpacked(data: bytes, unused: dict[str, Any], depth: int = 0) -> Any:
    if depth < 2 and data.startswith(b"\x1f\x8b"):
        return _unpacked(
            _limited(gzip.GzipFile(fileobj=io.BytesIO(data))), unused, depth + 1
        )
    if depth == 2 or not data.startswith((b"PK\3\4", b"PK\5\6")):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" in archive.namelist():
        _check_bytes(sum(entry.file_size for entry in archive.infolist()))
        return _worksheet(data, unused.pop("sheet"))
    files = [
        n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.\w", n)
    ]
    name = _chosen("member", unused.pop("member", None), files)
    _check_bytes(archive.getinfo(name).file_size)
    return _unpacked(_limited(archive.open(name)), unused, depth + 1)


def _chosen(what: str, name: str | None, names: list[str]) -> str:
    if name is None and len(names) != 1:
        raise ValueError(f"The file holds {names[:20]}. Pass {what}= to pick one.")
    return names[0] if name is None else one_of(what, name, tuple(names))


def _worksheet(data: bytes, name: str | None) -> list[tuple[Any, ...]]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (KeyError, SyntaxError) as error:
        raise ValueError(
            f"The workbook is damaged ({error}). Save it again."
        ) from error
    sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Programs often state them wrongly.
    if name is None and len(sheets) > 1:  # Sheets of notes do not count.
        sheets = {k: x for k, x in sheets.items() if _has_numbers(x)} or sheets
    rows, width = [], 0
    for row in sheets[_chosen("sheet", name, list(sheets))].iter_rows(values_only=True):
        rows.append(row)
        check_cells(len(rows), width := max(width, len(row)))
    return rows


def _has_numbers(sheet: Any) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), 200)
    return any(is_number(clean(x)) for row in rows for x in row)


def _decoded(data: bytes, encoding: str | None) -> str:
    head = data[:4000]
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    for order, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if encoding is None and zeros.count(0) > 0.7 * len(zeros) > 0:
            encoding = order
    if encoding is None and re.search(rb"[\x01-\x08\x0e-\x19]", head):
        raise ValueError(
            "The file is not text. Save it as CSV, or as an xlsx workbook."
        )
    try:
        return data.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(
            f'encoding is {encoding!r}. Pass one like "cp1251".'
        ) from error
    except UnicodeDecodeError as error:
        if encoding is None:
            return _by_code_page(data, error.start)
        raise ValueError(
            f"Byte {error.start:,} of the file is not {encoding}. Pass another encoding=."
        ) from error


def _by_code_page(data: bytes, first: int) -> str:
    """cp1252 or cp1251, if either gives words: a table has too few for statistics."""
    import charset_normalizer

    sample = b" ".join(
        dict.fromkeys(
            re.findall(rb"[A-Za-z\x80-\xff]+", data[max(first - 40, 0) :][: 2**20])
        )
    )
    pages = [
        p for p in ("cp1252", "cp1251") if _reads_well(sample.decode(p, "replace"))
    ]
    if pages:
        best = charset_normalizer.from_bytes(sample, cp_isolation=pages).best()
        return _decoded(data, best.encoding if best else pages[0])
    row = data.count(b"\n", 0, first) + 1
    raise ValueError(
        f"Row {row} is not UTF-8, and the file does not read as cp1252 or cp1251. Pass the "
        'encoding= that it was saved in, such as "gbk" or "cp1250".'
    )


def _reads_well(text: str) -> bool:
    def well(word: str) -> bool:
        foreign = re.sub("[A-Za-z]", "", word)
        cased = word.isalpha() and (word.islower() or word.isupper() or word.istitle())
        if re.search("[\u0400-\u04ff]", word):
            return (
                cased
                and foreign == word
                and not re.search("[\u0402\u0403\u0405]", word)
            )
        return cased and len(foreign) <= max(1, 0.6 * len(word))

    words = [word for word in _WORD.findall(text) if not word.isascii()]
    return sum(map(well, words)) >= 0.8 * len(words)
