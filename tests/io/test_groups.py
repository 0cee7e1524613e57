"""Matrices and sizes."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from jaxepi.io import read_matrix, read_sizes
from tests.io.helpers import opened, quietly, suggested

TINY_RUNS = True

MATRIX = [[1.5, 2, 0], [0.25, 3, 1], [4, 0, 7]]
NAMES = ["0-4", "5-9", "10+"]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1.5,2,0\n0.25,3,1\n4,0,7\n", [0, 1, 2]),
        ("Contacts in 2020\n\n1,5;2;0;\n0,25;3;1;\n4;0;7;\n", [0, 1, 2]),
        ("0-4 5-9 10+\n1.5 2 0\n.25 3 1\n4 0 7\n", NAMES),
        ("0-4 5-9 10+\n0-4 1.5 2 0\n5-9 .25 3 1\n10+ 4 0 7\n", NAMES),
        ("age,10+,0-4,5-9\n0-4,0,1.5,2\n5-9,1,0.25,3\n10+,7,4,0\n", NAMES),
        (pd.DataFrame(MATRIX, [0, 5, 10], [0, 5, 10]).to_csv(), ["0", "5", "10"]),
        (pd.DataFrame(MATRIX).to_csv(index=False), ["0", "1", "2"]),
        ("10+,5-9,0-4,age\n0,2,1.5,0-4\n1,3,0.25,5-9\n7,0,4,10+\n", NAMES),
        (pd.DataFrame(MATRIX, NAMES, NAMES), NAMES),
        (pd.DataFrame(MATRIX), [0, 1, 2]),
    ],
)
def test_matrices_with_and_without_names(text, labels):
    matrix = read_matrix(io.StringIO(text) if isinstance(text, str) else text)
    assert_allclose(matrix, MATRIX)
    assert list(matrix.index) == list(matrix.columns) == labels


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,0\n0.25,3,1\n", "2 rows of 3"),
        (",2,0\n0.25,3,1\n4,0,7\n", "Row 1, column 0 is missing"),
        ("1.5,2,0\n0.25,x,1\n4,0,7\n", 'Row 2, column 1 holds "x"'),
        ("1.5,2,0\n0.25,-3,1\n4,0,7\n", "Row 2, column 1 is -3"),
        ("1,2\n3,x\n", "Row 2, column 1"),
        ("1,2,x\n3,4,x\nx,x,9\n", "Row 1, column 2"),
    ],
)
def test_a_doubtful_matrix_is_refused(text, message):
    with pytest.raises(ValueError, match="(?s)" + message):
        read_matrix(io.StringIO(text))


def test_sizes():
    for text in (
        "0.0,1200.0\n1.0,35.0\n",
        "age;people\n0-4;1.200\n5+;35\n",
        "1200\n35\n",
    ):
        assert np.array_equal(read_sizes(io.StringIO(text)), [1200, 35])


def test_groups_match_by_label_whatever_the_order_and_the_type():
    for young, old in [("young", "old"), (0, 65), (1, 0), ("01067", "11000"), (18, 65)]:
        sizes = read_sizes(opened(f"age,n\n{old},100\n{young},900\n"))
        matrix = read_matrix(opened(f",{young},{old}\n{young},9,1\n{old},2,3\n"))
        for town in (je.Groups(sizes, matrix), je.Groups(sizes[::-1], matrix)):
            order = [list(map(str, town.labels)).index(str(x)) for x in (young, old)]
            assert np.asarray(town.sizes)[order].tolist() == [900, 100]
            assert np.asarray(town.contacts)[order][:, order].tolist() == [
                [9, 1],
                [2, 3],
            ]


PAIRS = [("A", "A", 50), ("B", "A", 7), ("A", "B", 5), ("B", "B", 60)]


def long(head, form):
    return "\n".join([head, *(form.format(a=a, b=b, x=x) for a, b, x in PAIRS)]) + "\n"


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (long("origin,destination,trips", "{a},{b},{x}"), {}),
        (long("n,workplace,residence", "{x},{b},{a}") + "122,Total,Total\n", {}),
        (
            long(
                "iso,age_contactor,age_cotactee,mean_number_of_contacts",
                "X,{a},{b},{x}",
            ),
            {},
        ),
        (long("age.group,contact.age.group,contacts", "{a},{b},{x}"), {}),
        (long("p,q,n,m", "{b},{a},1,{x}"), {"columns": ["q", "p", "m"]}),
        (
            long("from,to,n,at", "{a},{b},{x},home") + "A,A,1,work\n",
            {"where": {"at": "home"}},
        ),
        ("from,to,n\nA,A,20\nA,B,5\nB,A,7\nB,B,60\nA,A,30\n", {"duplicates": "sum"}),
        (",age,B,A,Total\n0,A,5,50,55\n1,B,60,7,67\n2,Total,65,57,122\n", {}),
        (
            "at,age,A,B\nwork,A,1,1\nwork,B,1,1\nhome,A,50,5\nhome,B,7,60\n",
            {"where": {"at": "home"}},
        ),
        ("from,A,B,All\nA,50,5,55\nB,7,60,67\nAll,57,65,122\n", {}),
        ('"","A","B"\n"1",50,5\n"2",7,60\n', {}),
    ],
)
def test_matrices_from_long_and_wide_tables(source, options):
    matrix = quietly(read_matrix, source, **options)
    assert matrix.to_dict("index") == {"A": {"A": 50, "B": 5}, "B": {"A": 7, "B": 60}}


def test_a_long_table_asks_which_way_round_and_says_what_it_lacks():
    with pytest.raises(ValueError, match="whose contacts") as error:
        read_matrix(opened(long("p,q,n", "{a},{b},{x}")))
    assert suggested(error.value) == [{"columns": list(x)} for x in ("pqn", "qpn")]
    with pytest.raises(
        ValueError, match=r'Rows 2 and 6 are both for "A" with "A"'
    ) as error:
        read_matrix(opened(long("from,to,n,at", "{a},{b},{x},home") + "A,A,1,work\n"))
    assert suggested(error.value) == [{"where": {"at": "home"}}, {"duplicates": "sum"}]
    with pytest.raises(ValueError, match='The column "C" has no row'):
        read_matrix(opened(",A,B,C\nA,1,2,3\nB,4,5,6\n"))
    sparse = read_matrix(opened("from,to,n\n01,02,4\n10,01,3\n"))
    assert sparse.loc["10", "01"] == 3 and sparse.to_numpy().sum() == 7
    assert "Not listed, and so 0: 7 of 9 pairs." in sparse.attrs["reading"]
    market = "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 4.5\n2 2 1\n"
    assert_array_equal(read_matrix(opened(market)), [[0, 4.5], [0, 1]])


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("age,M,F\n0-17,90,85\n18+,400,425\n", {}),
        ("Females;Age;Males\n85;0-17;90\n425;18+;400\n825;Total;490\n", {}),
        ("age,men,women,total\n0-17,90,85,175\n18+,400,425,825\n", {}),
        ("age,urban,rural\n0-17,90,85\n18+,400,425\n", {"column": ["urban", "rural"]}),
        ("age,2020\nTotal,1000\n0-17,175\n18+,825\n", {}),
        (
            "age,2019,2020\n0-17,1,175\n18+,2,825\nSource: the census\n",
            {"column": "2020"},
        ),
        ("age,Aland,Bland\n0-17,175,1\n18+,825,2\n", {"region": "Aland"}),
        (",pop,band\n0,175,0-17\n1,825,18+\n", {}),
        (
            "band,code,name,population\n0-17,ZZ,ZZ,175\n18+,01,Adults,825\n",
            {"column": "population"},
        ),
        ("land,age,n\nA,0-17,175\nB,0-17,1\nA,18+,825\n", {"region": "A"}),
        (
            "sex,age,n\nm,0-17,90\nm,18+,400\nf,0-17,85\nf,18+,425\n",
            {"label": "age", "duplicates": "sum"},
        ),
        (
            "land,year,0-17,18+,total\nA,2020,175,825,1000\nB,2020,1,2,3\n",
            {"region": "A"},
        ),
        ("land,km2,0-17,18+\nA,5,175,825\n", {"column": ["0-17", "18+"]}),
        ("0-17,18+\n175,825\n", {}),
        ("iso3c,All ages,0-17,18+\nCOM,1000,175,825\n", {}),
        (",pop\n0-17,175\n18+,825\n", {"column": "pop"}),
        (pd.DataFrame({"z": [175, 825]}, ["0-17", "18+"]), {"column": "z"}),
        ("age,n\nAll ages,1000\n0-17,175\n18+,825\nDataset: the census\n", {}),
        ("age;n\n0-17;175\n18+;825\n© Das Amt für Zahlen\n".encode("cp1252"), {}),
    ],
)
def test_sizes_from_long_and_wide_tables(source, options):
    assert quietly(read_sizes, source, **options).to_dict() == {"0-17": 175, "18+": 825}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("land,age0,age5\nA,5,6\nB,7,8\n", {}, 'region="A"'),
        ("land,age0,age5,age10\nA,,6,7\n", {}, '"age0" is missing'),
        ("land,km,age0,age5\nA,1,6,7\n", {}, "look like groups"),
        (
            "land,date (1 July),age0,age5\nA,2020,6,7\n",
            {},
            r'column=\["age0", "age5"\]',
        ),
        (
            "Time,age,n\n2019,a,1\n2019,b,2\n2020,a,3\n2020,b,4\n",
            {"label": "age"},
            '{"Time": "2019"}',
        ),
        (
            "age,sex,n\n0,M,4\n0,F,6\n0,T,10\n5,M,1\n5,F,2\n5,T,3\n",
            {"label": "age", "duplicates": "sum"},
            '{"sex": "T"}',
        ),
        ("age,M,F\n0-17,90,\n18+,400,\n", {}, '"F" is missing'),
        ("z,stratum\n900,0\n400,5\n700,10\n", {}, 'column="z"'),
        ("Altersband,2020\n0-17,175\n18+,825\n", {}, "header=True"),
        ("sex,age,n\nm,0-17,90\nf,0-17,85\n", {"label": "age"}, 'duplicates="sum"'),
    ],
)
def test_doubtful_sizes_are_asked_about(text, options, message):
    with pytest.raises(ValueError, match="(?s)" + message):
        read_sizes(opened(text), **options)


def test_sizes_keep_every_label_that_tells_them_apart():
    sizes = read_sizes(opened("sex,age,n\nm,0,1\nm,5,2\nf,0,3\nf,5,4\n"))
    assert sizes["f", "0"] == 3 and len(sizes) == 4
    assert read_sizes(pd.Series([7, 9], [18, 65])).to_dict() == {18: 7, 65: 9}
    assert read_sizes(pd.DataFrame({"n": [7, 9]}, [1001, 6037]))[6037] == 9
    wide = read_sizes(opened("name,0,1,90+\nLeeds,1,2,3\n"), ["0", "1", "90+"])
    assert wide.to_dict() == {"0": 1, "1": 2, "90+": 3}
    with pytest.warns(UserWarning, match=r"sum of all.*skip=\[2\]"):
        assert len(read_sizes(opened("area,n\nUS,18\nA,5\nB,6\nC,7\n"))) == 4
    with pytest.raises(TypeError, match=r"read_sizes\(\) got an unexpected.*'row'"):
        read_sizes(opened("1\n"), row="A")


def test_signs_of_a_transposed_matrix_and_of_mangled_labels_are_reported():
    with pytest.warns(UserWarning, match=r"transpose the result by \.T"):
        read_matrix(opened("age of contact,A,B\nA,1,2\nB,3,4\n"))
    with pytest.warns(UserWarning, match="Type them again"):
        read_sizes(pd.Series([7, 9], ["0-4", pd.Timestamp("2020-05-09")]))
