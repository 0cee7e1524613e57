import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from jaxepi.populations.base import mixing_of
from jaxepi.populations.buckets import GraphBuckets
from jaxepi.populations.structure import Links
from tests.helpers import KEY

TINY_RUNS = True
METHODS = pytest.mark.parametrize(
    "method", [je.ODE(), je.Recurrence(1), je.Chain(1)], ids=type
)


def run(model, graph, init, ts, method):
    key = KEY if isinstance(method, je.Chain) else None
    return je.simulate(model, graph, init, ts, method, key=key, detail=True)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_neighbour_sums_equal_the_sparse_product(directed, weighted):
    rng = np.random.default_rng(0)
    g = nx.barabasi_albert_graph(3000, 3, seed=0)
    g = nx.DiGraph(list(g.edges)).reverse() if directed else g
    g.add_node("alone")
    if weighted:
        nx.set_edge_attributes(g, {e: rng.random() for e in g.edges}, "weight")
    w, graph = nx.to_scipy_sparse_array(g).T, je.Graph.from_networkx(g)
    pressure = jax.jit(lambda x, y: mixing_of(x).pressure(y))
    for x in (rng.random(3001, np.float32), rng.random((3001, 3)) < 0.9):
        assert_allclose(pressure(graph, x), w @ x, rtol=1e-5)


@METHODS
def test_labels_work_and_an_edge_of_weight_zero_carries_nothing(method):
    star = je.Graph.from_edges([(10, 20), (10, "a")], [0, 5])
    result = run(je.SI(2.0), star, {"I": {10: 1}}, [0, 5], method)
    assert result.labels == star.labels == (10, 20, "a")
    assert_array_equal(result.detail("I", at=20), [0, 0])
    assert_allclose(result.detail("I", at="a"), [0, 1], rtol=1e-6)
    assert_allclose(result.detail_flow("S", "I", at="a"), [1], rtol=1e-6)
    with pytest.raises(KeyError, match='Unknown label "10"'):
        result.detail("I", at="10")


def test_networkx_keeps_its_nodes_in_order():
    g = nx.Graph([(20, 10, {"hours": 3}), (10, (0, 1))])
    graph = je.Graph.from_networkx(g, weight="hours")
    assert graph.labels == (20, 10, (0, 1))
    assert_array_equal(graph.edges, [[0, 1], [1, 2]])
    assert_array_equal(graph.weights, [3, 1])


def test_a_repeated_edge_counts_once_and_self_loops_not_at_all():
    edges = [(2, 1), (0, 1), (1, 1), (1, 0), (0, 1)]
    graph = je.Graph.from_edges(edges, [5, 0.1, 9, 0.1, 0.1])
    assert_array_equal(graph.edges, [[2, 1], [0, 1]])
    assert_array_equal(graph.weights, np.float32([5, 0.1]))
    assert len(je.Graph.from_edges(edges, directed=True).edges) == 3


def test_a_hub_counts_70_000_infectious_neighbours():
    star = je.Graph.from_edges(np.c_[np.zeros(70_000, int), np.arange(1, 70_001)])
    model = je.Model(
        je.Threshold("S", "X", by="I", at_least=70_001),
        je.Threshold("S", "I", at_least=70_000),
    )
    result = run(model, star, {"I": np.arange(70_001) > 0}, [0, 1], je.Chain(1))
    assert_array_equal(result["I"], [70_000, 70_001])
    result = run(
        je.SI(1e-5), star, {"I": np.arange(70_001) > 0}, [0, 1], je.Recurrence(1)
    )
    assert_allclose(result.detail("S", at=0), [1, np.exp(-0.7)], rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Graph.from_edges([(0, 7)], num_nodes=5), "node 7.*0 to 4"),
        (lambda: je.Graph.from_edges([(0, -1)]), "node -1"),
        (lambda: je.Graph.from_edges(np.array([[0, 1.5]])), "node 1.5"),
        (lambda: je.Graph.from_edges([("a", np.nan)]), "node nan"),
        (lambda: je.Graph.from_edges([(0, 1, 0.5)]), "weights as the second"),
        (lambda: je.Graph.from_edges([]), "num_nodes"),
        (lambda: je.Graph.from_edges([(0, 1)], [1, 2]), r"shape \(2,\)"),
        (lambda: je.Graph.from_edges([(0, 1)], [-1]), "is -1.0"),
        (lambda: je.Graph.from_edges([(0, 1), (1, 0)], [1, 2]), "listed twice"),
        (lambda: jax.jit(je.Graph.from_edges)(jnp.array([[0, 1]])), "outside jit"),
        (lambda: je.Graph.from_networkx(nx.MultiGraph([(0, 1)])), "parallel edges"),
        (lambda: je.Graph.from_networkx(nx.path_graph(2), weight="w"), "No edge"),
    ],
)
def test_a_bad_graph_names_the_value(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("directed", [False, True])
def test_buckets_hold_each_edge_once_with_its_sender(directed, platform, monkeypatch):
    ends = np.array(nx.barabasi_albert_graph(300, 3, seed=0).edges, np.int32)
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    buckets = GraphBuckets(Links(jnp.asarray(ends), None, None, directed), 301)
    senders = np.repeat(buckets.owners, buckets.slots)
    held = np.stack([senders, buckets.receivers, buckets.edges], 1)
    expected = [(a, b, i) for i, (a, b) in enumerate(ends.tolist())]
    expected += [] if directed else [(b, a, i) for a, b, i in expected]
    assert sorted(map(tuple, held[held[:, 1] >= 0].tolist())) == sorted(expected)
