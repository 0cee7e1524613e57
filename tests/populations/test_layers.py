import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxepi as je
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
PAIR = je.Graph.from_edges([(0, 1)])


def dense(graph):
    w = np.zeros(graph.shape * 2)
    w[tuple(np.asarray(graph.edges).T)] = 1 if graph.weights is None else graph.weights
    return w if graph.directed else w + w.T


def test_recurrence_is_the_lockdown_papers_formula(precision):
    work, home = je.Graph.complete(10, 1 / 9), je.Graph.households(10, 3, 0.5)
    s, i, r = np.arange(10) % 3 > 0, np.arange(10) % 3 == 0, np.zeros(10)
    day = je.Layers.in_turns({"work": work, "home": home}, 0.5)
    run = je.simulate(
        je.SIRS(je.Prob(0.5), je.Prob(0.1), je.Prob(0.05)),
        je.Layers.lockdown(day, home, 3, 6),
        {"I": i},
        np.arange(21) / 2,
        je.Recurrence(0.5),
        detail=True,
    )
    for step in range(20):
        w = dense(home if step % 2 or 6 <= step < 12 else work)
        a = (1 - 0.5 * w * i).prod(1)
        s, i, r = a * s + 0.05 * r, (1 - a) * s + 0.9 * i, 0.1 * i + 0.95 * r
        assert_allclose(
            run.detail("I")[step + 1], i, 2e-6 if precision == "float32" else 1e-14
        )


@pytest.mark.parametrize(
    "method",
    [
        je.ODE(),
        je.ODE(closure="pair"),
        je.Recurrence(1),
        je.Chain(0.1),
        je.MasterEquation(),
    ],
    ids=type,
)
@pytest.mark.slow
def test_infection_does_not_travel_back_in_time(method):
    contacts = je.Layers.from_contacts([1, 2], [(1, 2), (0, 1)], 1)
    options = {"key": KEY, "trials": 20_000} if isinstance(method, je.Chain) else {}
    run = je.simulate(
        je.SI(2.0), contacts, {"I": {0: 1}}, [0, 5], method, detail=True, **options
    )
    risk = je.risk(run)[-1]
    assert risk[2] == 0
    assert_allclose(risk[1], 1 - np.exp(-2), atol=0.01 if options else 1e-5)


@pytest.mark.parametrize(
    "method", [je.ODE(), je.Recurrence(0.1), je.Recurrence(7)], ids=str
)
@pytest.mark.slow
def test_brief_contacts_are_felt_once_in_every_round(method):
    # The first three overlap, and cover 1.2 to 1.23.
    contacts = je.Layers.from_contacts(
        [1.2, 1.2, 1.21, 2.5], [(0, 1), (1, 0), (0, 1), (0, 1)], 0.02, period=3
    )
    run = je.simulate(je.SI(3.0), contacts, {"I": {0: 1}}, [-7, 14], method)
    assert_allclose(run["S"][-1], np.exp(-3 * 0.05 * 7), rtol=2e-4)


@pytest.mark.parametrize(
    "method", [je.ODE(), je.Recurrence(0.1), je.Recurrence(4)], ids=str
)
@pytest.mark.slow
def test_a_periodic_rate_and_its_gradient(method):
    def left(values):
        model = je.Model(je.Transition("I", "R", je.Periodic([0.1] * 20, values)))
        return je.simulate(model, je.WellMixed(1), {}, [0, 8], method)["I"][-1]

    values = jnp.linspace(0, 0.3, 20)  # More than are differentiated in forward mode.
    value, slope = jax.value_and_grad(left)(values)
    assert_allclose(value, np.exp(-1.2), rtol=1e-5)
    assert_allclose(slope, -0.4 * np.exp(-1.2), rtol=1e-4)


def test_weights_add_before_they_become_a_chance_and_nodes_match_by_label():
    a = je.Graph.from_edges([("x", "y"), ("y", "z")], [0.2, 0.1])
    b = je.Graph.from_edges([("y", "x")], 0.6)
    layers = je.Layers({"b": b, "a": a}, {"b": je.Knots([0, 2], [0.5, 1])})
    assert layers.labels == ("x", "y", "z")
    assert_allclose(dense(layers.at(1))[1], [0.65, 0, 0.1])
    run = je.simulate(
        je.SI(je.Prob(0.9)), layers, {"I": {"x": 1}}, [0, 1], je.Recurrence(1)
    )
    assert_allclose(run.flow("S", "I"), 0.9 * 0.5, rtol=1e-6)
    with pytest.raises(ValueError, match=r"probability 1\.1"):
        je.simulate(
            je.SI(je.Prob(1.0)),
            je.Layers({"a": a, "b": b}, {"b": 1.5}),
            {},
            [0, 1],
            je.Recurrence(1),
        )


@pytest.mark.parametrize("groups", [False, True])
@pytest.mark.slow
def test_a_strength_responds_to_each_trials_own_cases(groups):
    one = je.Groups([2, 1], [[1, 0.5], [1, 0]]) if groups else je.Graph.cycle(3, 0.7)
    closing = je.Responsive(lambda t, n: jnp.where(n["I"] > 1, 0.1, 1))
    setting = (
        je.SIR(je.Prob(0.5), 0.2),
        je.Layers({"a": one}, {"a": closing}),
        {"I": 1},
        range(5),
    )
    runs = je.simulate(*setting, je.Chain(1), key=KEY, trials=50_000)
    assert_mean(runs["I"], je.simulate(*setting, je.MasterEquation(1))["I"])


@pytest.mark.slow
def test_closing_a_layer_of_groups_equals_changing_the_matrix():
    home, school = (
        je.Groups([300, 700], c) for c in ([[1, 1], [0.5, 1]], [[4, 0], [0, 0]])
    )
    both, model = je.Groups([300, 700], [[5, 1], [0.5, 1]]), je.SIR(0.1, 0.2)
    layers = je.Layers(
        {"home": home, "school": school}, {"school": je.Steps([9.5], [1, 0])}
    )
    first = je.simulate(model, both, {"I": 5}, [0, 9.5])
    expected = je.simulate(model, home, first.final, [9.5, 30])["R"][-1]
    assert_allclose(
        je.simulate(model, layers, {"I": 5}, [0, 30])["R"][-1], expected, 1e-5
    )
    assert_allclose(je.r0(model, layers, t=10), je.r0(model, home), 1e-6)


def test_builders():
    assert_array_equal(dense(je.Graph.complete("abc", 0.5)), 0.5 - 0.5 * np.eye(3))
    assert [len(je.Graph.cycle(n).edges) for n in (1, 2, 3, 9)] == [0, 1, 3, 9]
    assert_array_equal(dense(je.Graph.cycle(4))[0], [0, 1, 0, 1])
    assert_allclose(
        dense(je.Graph.households(7, 4, lambda k: 1 / (k - 1))).sum(1), 1, 1e-6
    )
    homes = je.Graph.households(30_000, {1: 1, 2: 2, 5: 1}, key=KEY)
    size = 1 + np.bincount(np.ravel(homes.edges), minlength=30_000)[:-5]
    counts = np.bincount(size)[[1, 2, 5]] / [1, 2, 5]
    assert set(size) == {1, 2, 5}
    assert_allclose(
        counts / counts.sum(), [0.25, 0.5, 0.25], atol=4.5 * 0.5 / 12_000**0.5
    )
    matrix = np.array([[9, 2, 0], [2, 0, 1], [0, 1, 0]])
    graph = je.Graph.from_scipy(sparse.csr_matrix(matrix), labels=[10, 20, "a"])
    assert graph.labels == (10, 20, "a")
    assert_array_equal(dense(graph), matrix - np.diag([9, 0, 0]))
    named = je.Graph.from_edges(np.array([[700, 15]]), labels=np.array([15, 3, 700]))
    assert named.labels == (15, 3, 700) and dense(named)[0, 2] == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Layers({"work": PAIR}, {"Work": 1}), 'Did you mean "work"'),
        (lambda: je.Layers({"a": PAIR}, {"a": je.Steps([1], [1, -2])}), "of a is -2"),
        (lambda: je.Layers({"a": PAIR, "b": je.Graph.complete("xy")}), "node 'x'"),
        (
            lambda: je.Layers({"a": PAIR, "b": je.Groups([2], [[1]])}),
            "all Graph, or all Groups",
        ),
        (
            lambda: je.Layers({"a": je.Groups([1], [[1]]), "b": je.Groups([2], [[1]])}),
            r"sizes \[2\]",
        ),
        (lambda: je.Layers.lockdown(PAIR, PAIR, 5, 3), "out of order at 3"),
        (lambda: je.Layers.in_turns({"a": PAIR}, 0), "holds 0"),
        (lambda: je.Layers.from_contacts([1.4e9], [(0, 1)], 20), "first contact"),
        (lambda: je.Layers.from_contacts([5], [(0, 1)], 1, period=5), "period is 5"),
        (lambda: je.Graph.from_edges([(0, 7)], labels=range(5)), "node in edges: 7"),
        (lambda: je.Graph.from_scipy([[0, 1], [0, 0]]), r"not symmetric at \(0, 1\)"),
        (lambda: je.Graph.households(9, range(1, 4)), "Pass a key"),
        (
            lambda: je.simulate(
                je.SI(1),
                je.Layers({"a": PAIR}, {"a": lambda t: jnp.cos(t)}),
                {},
                [0, 6],
                je.ODE(),
            ),
            "strength of a is negative",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_households_of_one_size_take_a_key():
    homes = je.Graph.households(400, 4, 1.0, key=KEY)
    assert repr(homes) == "Graph(400 nodes, 600 edges, weighted)"
