import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxepi as je
from jaxepi.io import read_counts
from jaxepi.io.tables import files

NAN = np.nan
CLEAN = (
    "date,region,cases\n2020-03-11,Köln,1200\n2020-03-12,Köln,35\n2020-03-14,Köln,7\n"
)


def read(text, *args, **options):
    data = text.encode() if isinstance(text, str) else text
    return read_counts(io.BytesIO(data), *args, **options)


def dated(*dates):
    text = CLEAN
    for day, date in zip((11, 12, 14), dates, strict=True):
        text = text.replace(f"2020-03-{day}", date)
    return text


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return file.getvalue()


def workbook(**sheets):
    with pd.ExcelWriter(file := io.BytesIO(), "openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return file.getvalue()


FRAME = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"])
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
SEMICOLONS = CLEAN.replace(",", ";")
FORMS = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "decimal comma": SEMICOLONS.replace("35", "35,0"),
    "thousands point": SEMICOLONS.replace("1200", "1.200"),
    "thousands space": SEMICOLONS.replace("1200", "1\xa0200"),
    "thousands comma": CLEAN.replace("1200", '"1,200"'),
    "dots": dated("11.03.2020", "12.03.2020", "14.03.2020"),
    "month first": dated("3/11/20", "3/12/20", "3/14/20"),
    "named month": dated("11 Mar 2020", '"March 12, 2020"', "14-Mar-20"),
    "serial": dated("43901", "43902", "43904"),
    "digits": dated("20200311", "20200312", "20200314"),
    "zone": dated("2020-03-11T23:30:00-05:00", "2020-03-12 00:00", "2020-03-14T01:00Z"),
    "title": "Cases, by day\nExported,2024-01-01\n\n" + CLEAN + "Source: the agency\n",
    "comments": "# A note\n" + HEADER + "% Another\n" + "".join(ROWS),
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n  \n"),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "header": " Date , REGION,Cases \n" + "".join(ROWS),
    "units": HEADER + "day,name,people\n" + "".join(ROWS),
    "totals": CLEAN + "Total,,1242\n",
    "blank cell": CLEAN + "2020-03-13,Köln,\n2020-03-13,Bonn,4\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(cases=CLEAN),
    "xlsx": workbook(cases=FRAME),
    "xlsx with notes": workbook(notes=pd.DataFrame({"About": ["Text"]}), cases=FRAME),
}


def assert_clean(series):
    assert_array_equal(series.values, [1200, 35, NAN, 7])
    assert_array_equal(
        series.dates, np.arange("2020-03-11", "2020-03-15", dtype="M8[D]")
    )


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them_equal_the_clean_one(form):
    assert_clean(read(FORMS[form], "cases", region="köln"))


def test_every_kind_of_source(tmp_path):
    (path := tmp_path / "a.txt").write_bytes(CLEAN.encode())
    indexed = FRAME.set_index("date")
    for source in (
        path,
        str(path),
        io.StringIO(CLEAN),
        FRAME,
        indexed,
        indexed["cases"],
    ):
        assert_clean(read_counts(source))
    assert_clean(read("".join(ROWS)))
    assert_clean(read(CLEAN.replace("Köln", "Орёл").encode("cp1251"), region="Орёл"))
    assert_clean(read(zipped(a="", b=CLEAN), member="b"))
    assert_clean(read(workbook(a=FRAME[:1], b=FRAME), sheet="b"))


def test_wide_tables():
    by_date = 'name,lat,3/11/20,3/12/20,3/14/20\nBonn,1.5,1,2,3\n"K, n",2,1200,35,7\n'
    assert_clean(read(by_date, region="K, n"))
    assert_array_equal(read(by_date, duplicates="sum").values, [1201, 37, NAN, 10])
    by_region = "date,Bonn,Ulm\n2020-03-11,1,1200\n2020-03-12,2,35\n2020-03-14,3,7\n"
    assert_clean(read(by_region, region="Ulm"))


def test_weeks_and_numbered_days():
    weeks = read("week,n\n2020-W52,1\n2020-W53,2\n2021-W02,4\n")
    assert_array_equal(weeks.values, [1, 2, NAN, 4])
    assert (str(weeks.dates[1]), weeks.ts.tolist()) == (
        "2020-12-28",
        [0, 7, 14, 21, 28],
    )
    days = read("day,n\n1,3\n2,8\n4,76\n")
    assert (days.origin, days.between(2).dates.tolist()) == (0, [2, 3, 4])


def series(*values):
    return "date,n\n" + "".join(
        f"2020-01-{i:02},{x}\n" for i, x in enumerate(values, 1)
    )


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("earlier", [4, 0, 0, 6]),
        ("zero", [5, 2, 0, 6]),
        ("missing", [5, 2, NAN, 6]),
        ("keep", [5, 2, -3, 6]),
    ],
)
def test_corrections_follow_their_rule(rule, expected):
    assert_array_equal(read(series(5, 2, -3, 6), corrections=rule).values, expected)
    totals = read(series(0, 5, 7, 4, 10), corrections=rule, cumulative=True)
    assert_array_equal(totals.values, [0, *expected])
    assert totals.corrections == {np.datetime64("2020-01-04"): -3}


def test_corrections_and_running_totals_are_reported():
    with pytest.warns(UserWarning, match="the first -3 on 2020-01-03"):
        assert read(series(5, 2, -3, 6)).values.sum() == 10
    with pytest.warns(UserWarning, match="cumulative=True"):
        read(series(*range(30)))


def test_a_rise_over_a_gap_belongs_to_no_day_of_a_grid_that_is_asked_for():
    totals = read(series(4, 6, "", 10, 11), cumulative=True, every=1)
    assert "a rise of 8" in totals.reading
    assert_array_equal(totals.values, [NAN, 2, NAN, NAN, 1])
    assert_array_equal(totals.cumulative, [4, 6, NAN, 10, 11])


AMBIGUOUS = dated("03/04/2020", "03/05/2020", "03/07/2020")
REFUSED = [
    (AMBIGUOUS, r'Row 2.*"03/04/2020".*dayfirst=True'),
    (CLEAN + "2020-03-12,Bonn,4\n", r'Rows 3 and 5 .* 2020-03-12.*where=\{"region"'),
    (CLEAN.replace("35", "about 35"), 'Row 3, column "cases" holds "about 35"'),
    (CLEAN.replace("35", "#DIV/0!"), "Row 3.*#DIV/0!"),
    (CLEAN.replace("35", "1e999"), "Row 3.*no finite number"),
    (CLEAN.replace("1200", "1,200"), "Row 2 has 4 cells"),
    (CLEAN.replace("1200", "1.200"), r"Row 2.*1.2 or 1200.*decimal="),
    (SEMICOLONS.replace("35", "3.5").replace(";7", ";0,7"), 'Row 4.*"0,7"'),
    (dated("2020-02-30", "2020-03-12", "2020-03-14"), 'Row 2.*"2020-02-30"'),
    (dated("yesterday", "2020-03-12", "2020-03-14"), 'Row 2.*"yesterday"'),
    (dated("2020-03-11", "", "2020-03-14"), "Row 3.*no date"),
    (dated("2020-01-01", "2020-01-09", "2020-02-01"), "8 to 23 days.*every="),
    (CLEAN + "2020-03-15,Köln,1\n1720-03-14,Köln,1\n", "limit of 100,000"),
    (CLEAN.replace("Köln", "2020-01-01"), '"date" and "region".*date='),
    (CLEAN.replace("Köln", "3"), '"region", "cases".*column='),
    (CLEAN.replace("Köln,35", '"Köln,35'), "quotation mark"),
    (CLEAN.replace("Köln", "北京市朝阳区").encode("gbk"), "Row 2 .*encoding="),
    (HEADER, "No row has both"),
    ("", "empty"),
    (b"\x89PNG\x01\x02", "not text"),
    (np.arange(100, dtype="<i4").tobytes(), "not text"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(40), "Save it as xlsx"),
    (FORMS["gzip"][:-12], "cut short"),
    (zipped(a=CLEAN, b=CLEAN), "member="),
    (workbook(a=FRAME, b=FRAME), "sheet="),
]


@pytest.mark.filterwarnings("ignore:1720")
@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_a_doubtful_file_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match="(?s)" + message):
        read(text)


def test_the_argument_in_a_message_settles_it():
    assert str(read(AMBIGUOUS, dayfirst=False).dates[-1]) == "2020-03-07"
    assert_clean(read(CLEAN.replace("1200", "1.200"), decimal=","))
    assert_clean(read(CLEAN + "2020-03-12,Bonn,4\n", duplicates="first"))
    assert read(CLEAN + "2020-03-12,Bonn,4\n", duplicates="last").values[1] == 4
    with pytest.raises(ValueError, match='Did you mean "Köln"'):
        read(CLEAN, region="Koln")
    with pytest.raises(ValueError, match="sheet is 'a', but this source has none"):
        read(CLEAN, sheet="a")


def test_limits_hold_for_compressed_input_too(monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 3000)
    large = CLEAN + "\n" * 3000
    for data in (large, gzip.compress(large.encode()), zipped(a=large), FORMS["xlsx"]):
        with pytest.raises(ValueError, match="limit of 3,000"):
            read(data)
    monkeypatch.setattr(files, "MOST_CELLS", 10)
    with pytest.raises(ValueError, match="limit of 10 cells"):
        read(CLEAN)


def test_counts_go_straight_into_a_fit_and_keep_their_dates():
    def run(beta, ts):
        return je.simulate(
            je.SI(beta), je.WellMixed(10**4), {"I": 50}, ts, je.Recurrence(1)
        )

    true = np.round(run(0.3, range(13)).flow("S", "I")).tolist()
    cases = read(series(*true[:5], "", *true[6:]))
    fit = je.fit(
        lambda beta: run(beta, cases.ts).flow("S", "I"),
        je.Positive(0.1),
        cases,
        je.Poisson(),
    )
    assert fit.params == pytest.approx(0.3, rel=0.002)
    ax = je.plot.trajectories(
        run(0.3, range(20)), [("S", "I")], observed={("S", "I"): cases}
    )
    assert [line.get_xdata()[0] for line in ax.lines] == [
        np.datetime64("2020-01-01")
    ] * 2
