"""Random data in random layouts read back equal, or are refused. They never differ."""

import collections
import csv
import datetime
import io
import itertools
import os
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxepi.io import read_contacts, read_counts, read_edges, read_matrix, read_sizes
from tests.io.helpers import covered, quietly, suggested, weights_of

TINY_RUNS = True
TRIALS = int(os.environ.get("JAXEPI_FILES", 100))
PLACES = {
    "utf-8": ["Köln", "東京", "Орёл", "Łódź", "São Tomé", "Oslo", "Bad Ems", "Åre"],
    "cp1252": ["Köln", "Zürich", "Genève", "Córdoba", "São Tomé", "Oslo", "Ulm", "Åre"],
    "cp1251": ["Орёл", "Омск", "Тула", "Псков", "Казань", "Уфа", "Чита", "Тверь"],
    "shift_jis": ["東京", "大阪", "京都", "札幌", "山田", "佐藤", "鈴木", "さいたま"],
    "gbk": ["北京", "上海", "广州", "深圳", "武汉", "成都", "天津", "重庆"],
    "euc_kr": ["서울", "부산", "대구", "인천", "광주", "대전", "울산", "세종"],
    "cp1250": ["Łódź", "Kraków", "Gdańsk", "Poznań", "Toruń", "Płock", "Łomża", "Żory"],
}
PLACES |= dict.fromkeys(["utf-8-sig", "utf-16"], PLACES["utf-8"])
PLACES["koi8_r"] = PLACES["cp1251"]


class Layout(random.Random):
    """One way to save a table."""

    def __init__(self, seed):
        super().__init__(seed)
        self.encoding = self.choice([*PLACES, *["utf-8"] * 12])
        self.kind = self.choice([",", ",", ",", ";", "\t", "|", " ", "xlsx", "frame"])
        self.headed = self.random() < 0.85

    def sometimes(self, chance=0.3):
        return self.random() < chance

    def names(self, n):
        """Distinct labels of one style."""
        start = self.choice([0, 1, 100, 5000])
        places = [
            x.replace(" ", "_" if self.kind == " " else " ")
            for x in PLACES[self.encoding]
        ]
        styles = [
            list(range(start, start + n)),
            self.sample(range(start, start + 20 * n), n),
            [f"{x:05}" for x in (1067, *self.sample(range(2000, 17_000), n - 1))],
            [f"p{i}" for i in range(n)],
            [places[i % 8] + str(i // 8 or "") for i in range(n)],
        ]
        return self.choice(styles)

    def saved(self, columns, in_order=False):
        """From pairs of a name and its cells. With no header, they keep their order."""
        columns = list(columns)
        if self.headed and not in_order:
            self.shuffle(columns)
        if self.sometimes():
            start, n = self.choice([0, 1]), len(columns[0][1])
            columns.insert(0, ("", range(start, start + n)))
        head, rows = (
            [x for x, _ in columns],
            [*zip(*(x for _, x in columns), strict=True)],
        )
        if self.kind == "frame":
            return pd.DataFrame(rows, columns=head if self.headed else None)
        case = self.choice([lambda x: x] * 3 + [lambda x: x if in_order else x.upper()])
        rows = [list(map(case, head))] * self.headed + rows
        if self.sometimes():
            rows.insert(self.randrange(1, len(rows)), [])
        if self.headed and self.sometimes() and len(head) > 2 and self.kind != " ":
            rows = [["Results of the survey"], [], *rows]
        if self.kind == "xlsx":
            book, file = openpyxl.Workbook(), io.BytesIO()
            for row in rows:
                book.active.append(row)
            book.save(file)
            return file.getvalue()
        if self.kind == ";":
            rows = [[_with_comma(x) for x in row] for row in rows]
        ends = self.choice(["\n", "\r\n"])
        csv.writer(
            file := io.StringIO(), delimiter=self.kind, lineterminator=ends
        ).writerows(rows)
        return file.getvalue().encode(self.encoding)


def _with_comma(x):
    return str(x).replace(".", ",") if isinstance(x, float) else x


def _month(year, i):
    return datetime.date(year + i // 12, i % 12 + 1, 1)


def a_series(r):
    n, year = r.randint(8, 60), r.randint(1975, 2020)
    first = datetime.date(year, 1, 1) + datetime.timedelta(r.randrange(365))
    spacing = r.choice([1, 1, 2, 7, 14, 28, "week", "month", "year", "uneven"])
    totals, options = spacing == "uneven" or r.sometimes(0.2), {}
    if spacing == "week":
        first -= datetime.timedelta(first.weekday())
    if spacing in ("month", "year"):
        size, start = (1, first.month) if spacing == "month" else (12, 0)
        bounds = [_month(year - 20, start + size * i) for i in range(n + 1)]
        dates, days = bounds[:-1], [(b - a).days for a, b in itertools.pairwise(bounds)]
    else:
        step = 7 if spacing == "week" else spacing
        days = [r.randint(1, 9) if step == "uneven" else step for _ in range(n)]
        dates = [
            first + datetime.timedelta(x - days[0]) for x in itertools.accumulate(days)
        ]
    values = [r.randrange(r.choice([10, 900, 50_000])) for _ in dates]
    truth = [(str(d), k, x) for d, k, x in zip(dates, days, values, strict=True)]
    if totals:
        values, options["cumulative"] = list(itertools.accumulate(values)), True
        truth = truth[1:]
        values = [x + 1 for x in values]
    elif r.sometimes():
        gap = r.randrange(2, n - 2)
        del dates[gap], values[gap], truth[gap]

    forms = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y/%m/%d"]
    forms = {"date": [(x,) for x in forms] + [("%Y%m%d",), ("%Y", "%m", "%d"), None]}
    forms |= {
        "week": [("%G-W%V",), ("%G%V",), ("%G-%V",), ("%G", "%V")],
        "month": [("%Y-%m",), ("%b-%Y",), ("%Y%m",), ("%Y", "%m"), ("%Y", "%B")],
        "year": [("%Y",)],
    }
    unit = spacing if spacing in forms else "date"
    form = r.choice(forms[unit])
    names = {1: [unit], 2: ["year", unit], 3: ["year", "month", "day"]}[
        len(form or "x")
    ]
    if len(names) == 1 and r.sometimes():
        names = ["period"]
    rows = list(zip(dates, values, strict=True))
    others = r.headed and r.sometimes(0.5)
    if others:
        mine, other = map(str, r.names(9)[::8])
        rows = [(*row, mine) for row in rows] + [(d, 3, other) for d, _ in rows]
        options["where"] = {"place": mine}
    r.choice([r.shuffle, list.reverse, list, list])(rows)
    when, counts, *place = zip(*rows, strict=True)
    if others and len(names) == 1 and r.sometimes():
        r.kind, r.headed = r.choice(",;\t"), True
        heads = [d.strftime((form or ["%Y-%m-%d"])[0]) for d in dates]
        columns = [(head, [x, 3]) for head, x in zip(heads, values, strict=True)]
        source = r.saved([("place", [mine, other]), *columns], in_order=True)
    else:
        cells = [[d.strftime(x) for d in when] for x in form] if form else [when]
        columns = [*zip(names, cells, strict=True), (r.choice(["cases", "y"]), counts)]
        source = r.saved(columns + [("place", x) for x in place])
    return read_counts, source, options, covered, truth


def _some_pairs(r):
    n, edges = r.choice([(6, 12), (20, 40), (60, 150)])  # Each shape compiles anew.
    names, pairs = r.names(n), list(itertools.combinations(range(n), 2))
    pairs = r.sample(pairs, edges)
    pairs = r.choice([sorted(pairs), [r.sample(pair, 2) for pair in pairs]])
    heads = r.choice(
        [("source", "target"), ("id1", "id2"), ("p", "q"), ("who", "whom")]
    )
    return heads, [(names[a], names[b]) for a, b in pairs]


def a_graph(r):
    heads, pairs = _some_pairs(r)
    columns, options = list(zip(heads, zip(*pairs, strict=True), strict=True)), {}
    weights = [None] * len(pairs)
    if r.sometimes(0.6):
        scale = r.choice([1, 0.25])
        weights = [r.randint(1, 9) * scale for _ in pairs]
        columns.append((r.choice(["weight", "minutes"]), weights))
    if r.headed and r.sometimes():
        columns.append(("setting", [r.choice(["home", "work"]) for _ in pairs]))

    def result(graph):
        return {frozenset(pair): w for pair, w in weights_of(graph).items()}

    truth = dict(zip(map(frozenset, pairs), weights, strict=True))
    return read_edges, r.saved(columns), options, result, truth


def a_record(r):
    heads, pairs = _some_pairs(r)
    start, step = r.choice([0, 28_820, 1_600_000_000]), r.choice([1, 20, 300])
    times = [start + step * x for x in sorted(r.choices(range(200), k=len(pairs)))]
    columns = list(zip(heads, zip(*pairs, strict=True), strict=True))
    columns.insert(r.choice([0, 0, 2]), (r.choice(["time", "tick"]), times))

    def result(record):
        return list(zip(record.times, map(set, record.edges), strict=True))

    truth = list(zip(times, map(set, pairs), strict=True))
    return read_contacts, r.saved(columns), {}, result, truth


def _groups(r):
    n = r.randint(2 if r.headed else 3, 9)  # Four bare rows of four are a square.
    bands = [f"{5 * i}-{5 * i + 4}" for i in range(n)]
    return list(map(str, r.choice([r.names(n), bands, range(0, 5 * n, 5)])))


def a_matrix(r):
    names = _groups(r)
    scale = r.choice([1, 0.25])
    truth = {(a, b): scale * r.randrange(40) for a in names for b in names}
    if r.sometimes(0.5):
        rows = [(*pair, x) for pair, x in truth.items()]
        r.choice([r.shuffle, list])(rows)
        heads = r.choice([("from", "to"), ("age_part", "age_cnt"), ("p", "q")])
        source = r.saved(zip((*heads, "value"), zip(*rows, strict=True), strict=True))
    else:
        columns = [(b, [truth[a, b] for a in names]) for b in names]
        if r.headed:
            r.shuffle(columns)
            columns.insert(r.choice([0, 0, len(names)]), (r.choice(["", "age"]), names))
        else:
            source, rows = r.saved(columns), np.transpose([x for _, x in columns])
            return (
                read_matrix,
                source,
                {},
                lambda x: x.to_numpy().tolist(),
                rows.tolist(),
            )
        source = r.saved(columns, in_order=True)

    def result(matrix):
        return {(str(a), str(b)): x for (a, b), x in matrix.stack().items()}

    return read_matrix, source, {}, result, truth


def some_sizes(r):
    names = _groups(r)
    sizes = [r.randrange(200, 10**6) for _ in names]
    heads = r.choice(["age", "stratum"]), r.choice(["population", "z"])
    source = r.saved(zip(heads, (names, sizes), strict=True))

    def result(series):
        return {str(name): x for name, x in series.items()}

    return read_sizes, source, {}, result, dict(zip(names, sizes, strict=True))


def outcome(reader, source, options, result, truth, depth=0):
    try:
        found = result(quietly(reader, source, **options))
    except (ValueError, UserWarning) as error:
        answers = suggested(error) if depth < 3 else []
        tried = (
            outcome(reader, source, options | x, result, truth, depth + 1)
            for x in answers
        )
        return "settled" if any(x in ("equal", "settled") for x in tried) else "refused"
    return "equal" if found == truth else "differs"


@pytest.mark.parametrize("make", [a_series, a_graph, a_record, a_matrix, some_sizes])
def test_a_file_reads_back_equal_or_is_refused(make):
    outcomes = [outcome(*make(Layout(seed))) for seed in range(TRIALS)]
    assert [seed for seed, x in enumerate(outcomes) if x == "differs"] == []
    # Refusing everything would not do, and one of an error's calls should be right.
    counts = collections.Counter(outcomes)
    assert counts["equal"] > 0.45 * TRIALS and counts["refused"] < 0.1 * TRIALS, counts
