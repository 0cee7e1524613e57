"""The ids in two columns as the labels of nodes."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.io.tables.cells import (
    as_labels,
    clean,
    is_code,
    is_missing,
    is_number,
)
from jaxepi.io.tables.numbers import place, read_numbers
from jaxepi.io.tables.roles import warn_of_spellings
from jaxepi.io.tables.table import Table
from jaxepi.populations.sites import Labels


def read_nodes(
    table: Table,
    ends: list[int],
    labels: Iterable[Hashable] | None,
    listed: list[Hashable] | None = None,
) -> tuple[np.ndarray, list[Hashable]]:
    """The pairs as indices, and the labels: the user's, those `listed`, or those sorted."""
    codes, cells = pd.factorize(table.cells[:, ends].ravel())

    def at(i: int) -> str:
        flat = int((codes == i).argmax())
        return place(table, ends[flat % 2])(flat // 2)

    ids = as_labels(cells) if listed else _checked(table, np.asarray(cells), at)
    if labels is not None:
        names: list[Any] = list(Labels(labels).names)
    elif listed:
        names = as_labels(map(clean, listed))
    else:
        names = sorted(set(ids), key=lambda x: (isinstance(x, str), x))
    # A file cannot say whether its 5 is a number or a name.
    position = {str(x): i for i, x in enumerate(names)} | Labels(names).positions
    found = [position.get(x, position.get(str(x))) for x in ids]
    for i in (i for i, x in enumerate(found) if x is None):
        raise ValueError(
            f"{at(i)} holds {ids[i]!r}, which is not in labels. Add it there."
        )
    return np.array(found, np.int32)[codes].reshape(-1, 2), names


def _checked(table: Table, cells: np.ndarray, at: Any) -> list[Any]:
    """The ids as labels, with a word on any that is unlike the rest."""
    words = [i for i, x in enumerate(cells) if not is_number(x)]
    numbered = len(words) < len(cells) / 2
    for i in words:
        if cells[i] == "" or (numbered and is_missing(cells[i])):
            raise table.log.ask(f"{at(i)} names no node. Mend that row, or pass skip=.")
    if words and numbered:
        table.log.warn(
            f'{at(words[0])} holds "{cells[words[0]]}" among numbers. '
            "It is taken as a label."
        )
    warn_of_spellings(table, cells, at)
    ids = as_labels(cells)
    if not (words or any(map(is_code, ids)) or all(isinstance(x, int) for x in ids)):
        values = read_numbers(table, cells, at, whole=True)
        ids = [
            int(v) if v.is_integer() else x for v, x in zip(values, ids, strict=True)
        ]
    negative = [i for i, x in enumerate(ids) if isinstance(x, int) and x < 0]
    if negative:
        table.log.warn(
            f"{at(negative[0])} holds {ids[negative[0]]}. Negative ids often mark a scan "
            "that found nobody, yet they are taken as nodes. Drop those rows if they do."
        )
    return ids
