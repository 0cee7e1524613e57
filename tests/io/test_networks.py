import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxepi.io import read_contacts, read_edges, read_matrix, read_sizes


def edges(text, **options):
    graph = read_edges(io.StringIO(text) if isinstance(text, str) else text, **options)
    weights = (
        [None] * len(graph.edges) if graph.weights is None else graph.weights.tolist()
    )
    ends = [tuple(graph.labels[i] for i in edge) for edge in graph.edges.tolist()]
    return dict(zip(ends, weights, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "10 20 1.5\n20 30 2\n",
        "% sym\n% 2 3 3\n10\t20 1.5\n20 30\t2\n20 10 1.5\n30 30 1\n",
        "My network\n\nSource;Target;Weight\n10;20;1,5\n20.0;30;2\n",
        "weight,note,target,source\n1.5,x,20,10\n2,y,30,20\n",
        "10 20 1,5\n20 30 2,0\n",
        pd.DataFrame({"u": [10, 20], "v": [20, 30], "weight": [1.5, 2]}),
        pd.DataFrame([[10, 20, 1.5], [20, 30, 2]]),
    ],
)
def test_edge_lists_keep_their_ids_and_weights(text):
    assert edges(text) == {(10, 20): 1.5, (20, 30): 2}


def test_named_nodes_and_repeated_rows():
    chain = {("ann", "bo"): None, ("bo", "007"): None}
    assert edges("ann,bo\nbo,007\n") == edges("from,to\nann,bo\nbo,007\n") == chain
    assert edges("x,y\nann,bo\nbo,007\n", header=True) == chain
    assert edges("1 2\n2 1\n2 3\n", duplicates="sum") == {(1, 2): 2, (2, 3): 1}
    assert edges("1 2 3\n2 1 4\n", directed=True) == {(1, 2): 3, (2, 1): 4}
    assert read_edges(io.StringIO("1 2\n"), labels=[3, 2, 1]).edges.tolist() == [[2, 1]]
    with pytest.warns(UserWarning, match='Row 3.*"ANN".*"ann"'):
        edges("ann bo\nbo cy\nANN cy\n")
    with pytest.warns(UserWarning, match='Row 3.*"a" among numbers'):
        assert (20, "a") in edges("10 20\n30 20\n20 a\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n2 1 4\n", 'Rows 1 and 2 .* 3 and 4.*duplicates="sum"'),
        ("1,2,3\n2,3,-1\n", "Row 2, column 2 is -1"),
        ("1,2,\n2,3,1\n3,4,1\n", "Row 1, column 2 is missing"),
        ("1,2,3\n2,,1\n3,4,1\n", "Row 2, column 1 names no node"),
        ("1 2 3\n2 3\n3 4 1\n", "Row 2 has 2 cells"),
        ("a,b,much\nb,c,1\nc,d,2\n", 'Row 1, column 2 holds "much"'),
        ("x,y\nann,bo\nbo,cy\n", "Row 1.*header=True"),
        ("from,to,year\n1,2,1999\n", '"year".*weight=False'),
        ("1 2 3 1600000000\n", "weight="),
        ("1\n2\n", "a column for each of: source, target"),
    ],
)
def test_a_doubtful_edge_list_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        edges(text)


def test_timed_contacts():
    stamped = "j,i,time\n7,5,2020-03-02 00:00:20\n9,7,2020-03-02T00:01:00\n"
    stamped += "7,5,2020-03-02 00:02\n"
    for text in ("20 5 7 A B\n60 7 9 B B\n120 5 7 A B\n", stamped):
        contacts = read_contacts(io.StringIO(text))
        assert_array_equal(contacts.times, [20, 60, 120])
        assert contacts.labels == [5, 7, 9]
        assert_array_equal(contacts.graph(0.5).weights, [1, 0.5])
    minutes = contacts.layers(20, unit=60, period=180)
    weights = [minutes.at(t).weights for t in (0.5, 0.9, 1.1, 3.5)]
    assert_array_equal(weights, [[1, 0], [0, 0], [0, 1], [1, 0]])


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
    with pytest.raises(ValueError, match=message):
        read_matrix(io.StringIO(text))


def test_sizes():
    for text in (
        "0.0,1200.0\n1.0,35.0\n",
        "age;people\n0-4;1.200\n5+;35\n",
        "1200\n35\n",
    ):
        assert np.array_equal(read_sizes(io.StringIO(text)), [1200, 35])
