import io
import pickle

import networkx as nx
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxepi.io import read_contacts, read_edges, read_sizes
from tests.io.helpers import opened, quietly, suggested, weights_of

TINY_RUNS = True


def edges(text, **options):
    return weights_of(read_edges(opened(text), **options))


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


@pytest.mark.filterwarnings("ignore:Only their position")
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
    with pytest.raises(ValueError, match="(?s)" + message):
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


TRIANGLE = [(1000, 11, 12), (1020, 12, 13), (1040, 11, 13)]


def contacts(text, **options):
    record = quietly(read_contacts, text, **options)
    return [(t, *pair) for t, pair in zip(record.times, record.edges, strict=True)]


def written(head, form):
    rows = (form.format(t=t, i=i, j=j, n=n) for n, (t, i, j) in enumerate(TRIANGLE))
    return "\n".join([head, *rows])


@pytest.mark.parametrize(
    "text",
    [
        written(",contact_time,day,id1,id2", "{n},{t},5,{i},{j}"),
        written("Unnamed: 0,tick,p,q", "{n},{t},{i},{j}"),
        written("tick p q", "{n} {t} {i} {j}"),
        written("animal_a,animal_b,timestamp", "{i},{j},{t}"),
        written("p,q,start_time", "{i},{j},{t}"),
        written("# sender receiver when", "{i} {j} {t}"),
        written("", "{t} {i} {j} 1A 1A"),
    ],
)
def test_contacts_are_found_in_any_layout(text):
    assert contacts(text) == TRIANGLE


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (written("", "{i} {j} {t}"), [2, 0, 1]),
        (written("", "{n},{t},{i},{j}"), [1, 2, 3]),
        (written("p,q,tick", "{i},{j},{t}"), ["tick", "p", "q"]),
        (written("i,j,rssi,tick", "{i},{j},-70,{t}"), ["tick", "i", "j"]),
    ],
)
def test_contacts_out_of_the_usual_order_are_asked_about(text, columns):
    with pytest.raises(ValueError, match="The table starts") as error:
        contacts(text)
    assert {"columns": columns} in suggested(error.value)
    assert contacts(text, columns=columns) == TRIANGLE


def test_times_in_two_columns():
    text = "date,time,id1,id2\n2020-01-01,09:00:00,1,2\n2020-01-02,17:00,2,3\n"
    assert contacts(text) == [(9 * 3600, 1, 2), (41 * 3600, 2, 3)]
    with pytest.warns(UserWarning, match='start again with "day"'):
        read_contacts(opened("day,time,id1,id2\n1,900,1,2\n2,800,2,3\n"))


def test_a_contact_record_is_no_weighted_edge_list():
    with pytest.raises(ValueError, match="weight=False"):
        edges(written("", "{t} {i} {j}"), columns=[1, 2])
    rows = [(t // 3, t % 37, (t % 37 + 1 + t % 5) % 37, 50 + t % 9) for t in range(180)]
    with pytest.raises(ValueError, match=r"columns=\[1, 2\]"):
        edges("".join("{},{},{},{}\n".format(*row) for row in rows), weight=False)


def test_what_a_file_says_of_its_edges_is_heeded():
    assert edges("case,infected_by\n2,1\n3,2\n", directed=True) == {
        (1, 2): None,
        (2, 3): None,
    }
    assert edges("% sym\n1 2\t3\t1246262420\n2 3\t1\t1246262421\n", weight=2) == {
        (1, 2): 3,
        (2, 3): 1,
    }
    for text, message in [
        ("Source,Target,Type\na,b,Directed\n", "directed=True"),
        ("% asym unweighted\n1 2\n", "directed=True"),
        (
            "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 4\n",
            "directed=True",
        ),
        ("% bip unweighted\n1 1\n1 2\n", "bipartite"),
        ("0,1,2\n5,6,3\n6,7,1\n5,7,4\n", "header=True"),
    ]:
        with pytest.warns(UserWarning, match=message):
            edges(text)
    with pytest.raises(ValueError, match="read_matrix"):
        edges("0 1 0 0 1\n1 0 1 0 0\n0 1 0 1 0\n0 0 1 0 1\n1 0 0 1 0\n")


def test_unix_times_are_neither_people_nor_weights():
    text = "1 2 1300000061\n3 4 1300000139\n5 2 1300000391\n"
    with pytest.raises(ValueError, match="nodes") as error:
        contacts(text)
    assert suggested(error.value)[0] == {"columns": [2, 0, 1]}
    with pytest.raises(ValueError, match="weight=False"):
        edges(text)


def test_a_record_is_still_three_fields_and_says_how_it_was_read():
    with pytest.warns(UserWarning, match="Row 3.*-1. Negative ids"):
        record = read_contacts(opened("t,user_a,user_b,rssi\n0,2,3,-70\n0,2,-1,0\n"))
    assert contacts("0 2 3\n0 2 -1\n20 3 4\n", missing=[-1]) == [(0, 2, 3), (20, 3, 4)]
    record = pickle.loads(pickle.dumps(record))
    assert len(record) == 3 and 'Not used: column "rssi".' in record.reading


CHAIN = {("ann", "bo"): None, ("bo", "cy"): None}


@pytest.mark.parametrize(
    "source",
    [
        '"","ego","alter"\n"1","ann","bo"\n"2","bo","cy"\n',
        ",p,q\n4,ann,bo\n9,bo,cy\n",
        "p\tq\n1\tann\tbo\n2\tbo\tcy\n",
        "to,from,\nbo,ann,0\ncy,bo,1\n",
        "source,target\nann,bo\nbo,cy\nTotal,\n",
        pd.DataFrame({"p": ["ann", "bo"], "q": ["bo", "cy"]}, index=[5, 3]),
    ],
)
def test_an_index_and_a_row_of_totals_are_no_nodes(source):
    assert weights_of(quietly(read_edges, source)) == CHAIN


def test_names_that_look_like_something_else_stay_nodes():
    assert ("bo", "sum") in edges("from,to\nann,bo\nann,cy\nbo,sum\n")
    assert len(edges("from,to\nann,bo\n#flu,bo\n#cold,bo\nann,#flu\n")) == 4
    assert len(edges("#a,#b\nann,#b\nann,bo\n")) == 3
    assert len(edges("%x ann\nann %x\nann bo\n", directed=True)) == 3
    with pytest.warns(UserWarning, match='row 3 may be data.*comment=""'):
        assert len(edges(text := "from,to\nann,bo\n#flu,bo\n")) == 1
    assert len(edges(text, comment="")) == 2
    assert len(quietly(read_edges, text, comment="#").edges) == 1


def test_codes_stay_text_all_of_them():
    sizes = read_sizes(opened("ags,pop\n16055,65\n01067,50\n11000,30\n"))
    text = "orig,dest,trips\n01067,11000,5\n11000,16055,7\n"
    assert edges(text, weight="trips") == {("01067", "11000"): 5, ("11000", "16055"): 7}
    for listed in (text, "from,to\n11000,16055\n"):
        graph = read_edges(opened(listed), weight=False, labels=sizes.index)
        assert graph.labels == ("16055", "01067", "11000")
        assert graph.edges.tolist()[-1] == [2, 0]


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["田中", "高橋", "伊藤"], "shift_jis"),
        (["王伟", "李娜", "张敏"], "gbk"),
        (["김민", "이서", "박준"], "euc_kr"),
        (["Paweł", "Łucja", "Michał"], "cp1250"),
    ],
)
def test_another_code_page_is_asked_for(names, encoding):
    data = "from,to\n{0},{1}\n{1},{2}\n".format(*names).encode(encoding)
    with pytest.raises(ValueError, match="not UTF-8") as error:
        edges(data)
    assert {"encoding": encoding} in suggested(error.value)
    assert set(read_edges(opened(data), encoding=encoding).labels) == set(names)


def test_little_evidence_gives_a_warning_and_much_a_question():
    with pytest.warns(UserWarning, match="Only their position"):
        assert edges("1 4 3\n2 6 6\n3 4 1\n") == {(1, 4): 3, (2, 6): 6, (3, 4): 1}
    ring = "".join(f"{n} {n * 5 % 12} {(n * 5 + 3) % 12}\n" for n in range(12))
    with pytest.raises(ValueError, match=r"columns=\[1, 2\]"):
        edges(ring)
    counted = "6 6\n" + "".join(f"{n} {(n + 1) % 6}\n" for n in range(6))
    with pytest.raises(ValueError, match=r"(?s)numbers of nodes and edges.*skip=\[1\]"):
        edges(counted)


def market(g, file):
    scipy.io.mmwrite(file, nx.to_scipy_sparse_array(g))


WRITERS = [nx.write_gml, nx.write_graphml, nx.write_gexf, nx.write_pajek, market]


@pytest.mark.parametrize("write", [*WRITERS, nx.write_edgelist])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_formats_keep_their_weights_direction_and_lone_nodes(write, kind):
    g, file = kind(), io.BytesIO()
    g.add_nodes_from([1, 2, 3, 4])
    g.add_weighted_edges_from([(1, 2, 2.5), (3, 2, 0.5)])
    write(g, file)
    graph = quietly(read_edges, file.getvalue(), directed=g.is_directed())
    found = kind([(*pair, {"weight": w}) for pair, w in weights_of(graph).items()])
    assert nx.utils.edges_equal(found.edges(data=True), g.edges(data=True))
    assert not g.is_directed() or set(found.edges) == set(g.edges)
    assert graph.labels == (1, 2, 3, 4)[: 3 + (write in WRITERS)]
    assert ("SciPy" if write is market else "NetworkX") in graph.reading
    if write in WRITERS and not g.is_directed():
        assert len(quietly(read_edges, file.getvalue(), directed=True).edges) == 4
    elif write in WRITERS[:-1]:
        with pytest.raises(ValueError, match="directed=True"):
            quietly(read_edges, file.getvalue())


def test_formats_as_other_programs_write_them():
    pattern = (
        "%%MatrixMarket matrix coordinate pattern symmetric\n% x\n4 4 2\n2 1\n3 2\n"
    )
    assert read_edges(opened(pattern[1:])).shape == (4,)
    assert edges(pattern) == {(2, 1): None, (3, 2): None}
    assert edges("*Vertices 3\n*Arcs\n*Edges\n1 2\n2 3\n") == {
        (1, 2): None,
        (2, 3): None,
    }
    assert edges("ann,bo,{}\nbo,cy,{}\n") == CHAIN
    gml = 'Creator "x"\ngraph\n[ node [ id 1 ] node [ id 2 ]\n'
    gml += "edge [ source 1 target 2 value 3 ] ]"
    assert edges(gml, weight="value") == {(1, 2): 3}
    again = gml[:-1] + "edge [ source 2 target 1 value 4 ] ]"
    assert edges(again, weight="value", duplicates="sum") == {(1, 2): 7}
    for text, message in [
        (gml, "weight="),
        (gml[:-3], "cannot read the file as GML"),
        (pattern.replace("4 4 2", "4 4 3"), "SciPy cannot read"),
        ("*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3\n", "sections"),
        ("*Vertices 3\n*Edgeslist\n1 2 3\n", "sections"),
        ('*Vertices 2\n1 "a"\n2 "a"\n*Edges\n1 2\n', "1 distinct names"),
    ]:
        with pytest.raises(ValueError, match=message):
            edges(text)
