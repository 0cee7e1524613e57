"""Which columns hold the two ends of an edge, and the time of a contact."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxepi.io.tables import roles
from jaxepi.io.tables.cells import each, is_missing, is_number, numbers_in
from jaxepi.io.tables.notations import is_date
from jaxepi.io.tables.table import Table, is_counter

Pair: TypeAlias = tuple[int, int]

_NODE = (
    "(?:node|vertex|person|user|individual|ind|animal|participant|actor|tag|id|name)"
)


def _end(alone: str, words: str, marks: str) -> re.Pattern[str]:
    return re.compile(
        rf"{alone}|(?:{_NODE} ?)*(?:{words})(?: ?{_NODE})*"
        rf"|(?:{_NODE} ?)+(?:{marks})(?: id)?"
    )


SOURCE = _end(
    "i|u", "source|from|src|origin|orig?|ego|sender|infector|infected by", "1|a|i"
)
TARGET = _end(
    "j|v",
    "target|to|dst|tgt|dest|destination|alter|receiver|recipient|infectee",
    "2|b|j",
)
WEIGHT = re.compile("w|weights?")
_TIME = re.compile("t|time|timestamp|datetime|date")
_TIME_LIKE = re.compile(r"(.* )?(time|timestamp|datetime|date|ts)( .*)?")
NAMES = (SOURCE, TARGET, WEIGHT, _TIME)


def find_columns(table: Table, timed: bool, taken: Sequence[int]) -> list[int]:
    """Those of the time if `timed`, the source and the target."""
    free = [j for j in roles.without_index(table) if j not in taken]
    if len(free) < 2 + timed:
        free = [j for j in table.columns if j not in taken]
    if len(free) < 2 + timed:
        raise table.log.ask(
            f"Row {table.rows[0]} holds {list(table.cells[0])}. Pass separator=, or give "
            f"a column for each of: {'time, ' * timed}source, target."
        )
    when = roles.called(table, _TIME, free) or roles.called(table, _TIME_LIKE, free)
    when = when if timed and len(when) == 1 else []
    sources, targets = (roles.called(table, x, free) for x in (SOURCE, TARGET))
    if len(sources) == len(targets) == 1:
        ends = (sources[0], targets[0])
        table.took(ends, "nodes", "by name")
    else:
        ends = _by_evidence(table, [j for j in free if j not in when], timed, when)
        ends = (ends[1], ends[0]) if ends[1] in sources or ends[0] in targets else ends
    if when:
        table.took(when, "times", "by name")
    elif timed:
        found = [j for j in free if j not in ends and _may_be_time(table.cells[:, j])]
        if len(found) != 1 and not _leads(table, found, ends):
            raise table.log.ask(
                "No one column stands out as the time.",
                *({"columns": [table.key(k) for k in (j, *ends)]} for j in found),
            )
        table.took(when := found[:1], "times", "by position and contents")
    return [*when, *ends]


def _by_evidence(table: Table, free: list[int], timed: bool, when: list[int]) -> Pair:
    """The columns at the usual place, `t i j` or `i j`, unless others fit as well.

    Others are taken without a question only where those cannot be nodes.
    """
    untimed = timed and not when
    usual = (free[untimed], free[untimed + 1])
    if len(free) == 2:
        table.took(usual, "nodes", "as no others are left")
        return usual
    columns = {j: _Column.of(table.cells[:, j]) for j in free[:12]}
    evidence: dict[Pair, _Evidence] = {}
    for pair in itertools.combinations((j for j, x in columns.items() if x.kind), 2):
        times = {j: x for j, x in columns.items() if j not in pair and x.time}
        if times or not untimed:
            evidence[pair] = _weighed(table, pair, columns, times if untimed else {})
    likely = [p for p, x in evidence.items() if x.alike and x.shared] or [*evidence]
    if not evidence or (usual in evidence and _holds(table, free, usual, evidence)):
        table.took(usual, "nodes", "by position")
        return usual
    if usual not in evidence and len(likely) == 1 and evidence[likely[0]].alike:
        table.took(likely[0], "nodes", "as no others can be")
        return likely[0]
    ranked = sorted(evidence.items(), key=lambda x: (not x[1].alike, -x[1].overlap))
    ranked = ranked[:3] + [x for x in ranked[3:] if x[0] == usual]
    raise table.log.ask(
        "The columns' names and contents do not tell which hold the nodes.",
        *(
            {"columns": [table.key(j) for j in (*time, *pair)]}
            for pair, x in ranked
            for time in [[j] for j in x.times[:2]] or [when]
        ),
    )


class _Evidence(NamedTuple):
    """That two columns name nodes."""

    alike: bool  # Both hold words, or both numbers of one sort.
    shared: int  # The ids in both.
    overlap: float  # Their share of the ids in either.
    near: float  # The same for the ranges of numbers; below 0 if those lie apart.
    flaws: int  # A node that meets itself, and times out of order.
    times: list[int]  # The columns that are left for the time, if one is sought.


def _weighed(
    table: Table, pair: Pair, columns: dict[int, "_Column"], times: dict[int, "_Column"]
) -> _Evidence:
    a, b = columns[pair[0]], columns[pair[1]]
    (lowest, low), (high, highest) = np.sort([a.span, b.span], 0).T
    loops = (table.cells[:, pair[0]] == table.cells[:, pair[1]]).any()
    unordered = bool(times) and not any(x.ordered for x in times.values())
    shared = len(a.ids & b.ids)
    return _Evidence(
        alike=a.kind == b.kind,
        shared=shared,
        overlap=shared / len(a.ids | b.ids),
        near=(high - low + 1) / (highest - lowest + 1),
        flaws=int(loops) + unordered,
        times=list(times),
    )


def _holds(
    table: Table, free: list[int], usual: Pair, evidence: dict[Pair, _Evidence]
) -> bool:
    """Whether the usual pair stands, with a warning if there is a slight doubt."""
    own, named = evidence[usual], bool(len(table.head))
    counted = _after_a_counter(table, free, usual, evidence)
    rivals = counted + [
        pair
        for pair, x in evidence.items()
        if _rivals(x, own, named or bool(own.times))
        and not _describes(table, pair, usual)
    ]
    # In a few rows of small numbers, any two columns may share some by chance.
    apart = own.near < 0 and any(evidence[pair].shared for pair in rivals)
    strong = counted or any(evidence[pair].overlap > 0.25 for pair in rivals)
    if rivals and (not own.alike or (strong and (apart or len(table.cells) >= 10))):
        return False
    unproven = named and not (own.shared or own.near > 0.3)
    if rivals or (unproven and sum(x.alike for x in evidence.values()) > 1):
        table.log.warn(
            f"Only their position says that the columns {table.name(usual[0])} and "
            f"{table.name(usual[1])} hold the nodes. Name them in columns=."
        )
    return True


class _Column(NamedTuple):
    ids: set[Any]
    kind: str | None  # None if it can name no nodes.
    span: tuple[float, float]
    time: bool
    ordered: bool

    @staticmethod
    def of(cells: np.ndarray) -> "_Column":
        ids = pd.unique(cells)
        x, some = numbers_in(cells), ids[:200]
        if np.isfinite(numbers_in(some)).sum() > (~each(is_missing, some)).sum() / 2:
            span = (np.nanmin(x), np.nanmax(x))
            kind = None if np.nanmax(x % 1) else "stamp" if is_stamp(x) else "number"
        else:
            odd = each(is_date, some).mean() > 0.5 or each(is_missing, some).all()
            span, kind = (np.nan, np.nan), None if odd else "word"
        ordered = (np.diff(x) >= 0).all() or is_date(cells[0])
        return _Column(set(ids), kind, span, _may_be_time(cells), bool(ordered))


def is_stamp(x: np.ndarray) -> bool:
    """Whether all are Unix times from 1990 to 2040, in seconds or milliseconds."""
    return any(((x / k > 6.3e8) & (x / k < 2.2e9)).all() for k in (1, 1000))


def _may_be_time(cells: np.ndarray) -> bool:
    return each(lambda x: is_number(x) or is_date(x), cells[:200]).mean() > 0.5


def _leads(table: Table, found: list[int], ends: Pair) -> bool:
    """Whether just the first stands before the nodes, and no other is more in order."""
    if [j for j in found if j < min(ends)] != found[:1] or not found:
        return False
    first, *rest = (_Column.of(table.cells[:, j]) for j in found)
    timelike = [x for x in rest if x.kind in ("stamp", None) and x.ordered]
    rising = [x for x in rest if x.ordered and len(x.ids) > 1]
    if rising and (not first.ordered or is_counter(table.cells[:, found[0]])):
        return False
    return not (timelike and first.kind == "number")


def _rivals(other: _Evidence, usual: _Evidence, open_order: bool) -> bool:
    """Bare edge lists all start with their nodes, so it takes more to doubt one."""
    if other.alike != usual.alike:
        return other.alike
    if other.flaws > usual.flaws:
        return False
    if not usual.shared and open_order:
        return other.shared > 0 or other.near > 0.3 > usual.near
    fewer = other.flaws < usual.flaws
    if fewer and other.overlap > usual.overlap and other.shared > 3:
        return True
    if open_order:
        return other.overlap > usual.overlap or (fewer and other.shared > 0)
    return other.shared >= usual.shared + 4 and other.overlap > 2 * usual.overlap


def _after_a_counter(
    table: Table, free: list[int], usual: Pair, evidence: dict[Any, _Evidence]
) -> list[Any]:
    """The pair after the usual one, if the first column may only count the rows."""
    shifted = tuple(free[free.index(j) + 1] for j in usual if j != free[-1])
    if shifted not in evidence or not is_counter(table.cells[:, free[0]]):
        return []
    path = (
        is_counter(table.cells[:-1, free[1]])
        or (table.cells[1:, free[0]] == table.cells[:-1, free[1]]).all()
    )
    return [shifted] * (evidence[shifted].alike and not (path and usual[0] == free[0]))


def _describes(table: Table, other: Pair, ends: Pair) -> bool:
    """Whether `other` has one value for each node, such as its class."""
    nodes, values = (table.cells[:, pair].ravel() for pair in (ends, other))
    distinct = len(pd.unique(nodes))
    pairs = len(pd.DataFrame({"node": nodes, "value": values}).drop_duplicates())
    return not set(other) & set(ends) and pairs == distinct > len(pd.unique(values))
