import jax
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.helpers import KEY

TREE = [(0, 1), (1, 2), (1, 3), (3, 4), (0, 5), (3, 6)]
RATES = np.linspace(0.5, 0.9, 7)


@pytest.mark.parametrize(
    ("model", "dt", "directed"),
    [
        (je.SIR(RATES, 0.3), None, False),
        (je.SIR(je.Prob(RATES), je.Prob(0.3)), 1, False),
        (je.SIR(RATES, je.Erlang(0.3, 2)), 0.5, True),
    ],
)
@pytest.mark.slow
@pytest.mark.tiny
def test_sir_on_a_tree_from_one_seed_is_exact(model, dt, directed):
    edges = [*TREE, (1, 0), (3, 1)] if directed else TREE
    tree = je.Graph.from_edges(
        edges, np.linspace(1, 0.5, len(edges)), directed=directed
    )

    def infected(method):
        run = je.simulate(model, tree, {"I": {3: 1}}, [0, 2, 8], method, detail=True)
        return run.detail("I")

    def by(closure):
        return je.Recurrence(dt, closure=closure) if dt else je.ODE(closure=closure)

    exact = infected(je.MasterEquation(dt))
    assert_allclose(infected(by("pair")), exact, atol=3e-6)
    assert abs(infected(by("independent")) - exact).max() > 0.02


def test_a_line_of_sites_is_a_tree_and_a_vaccination_day_keeps_it_exact():
    model = je.SIR(je.Prob(1.0), 0.3).with_transitions(
        je.Move("S", "R", at=1, fraction=0.4)
    )
    setting = (
        model,
        je.Lattice((1, 6), boundary="closed"),
        {"I": {(0, 1): 1}},
        [0, 2, 4],
    )
    exact = je.simulate(*setting, je.MasterEquation(1))
    assert_allclose(
        je.simulate(*setting, je.Recurrence(1, closure="pair"))["I"], exact["I"], 1e-5
    )


@pytest.mark.slow
def test_on_a_sparse_graph_pairs_halve_the_error_and_the_bias_of_a_fit():
    graph, ts = (
        je.Graph.from_networkx(nx.gnm_random_graph(500, 1000, seed=0)),
        range(41),
    )

    def cases(p, method, **options):
        model = je.SIR(je.Prob(p[0]), je.Prob(p[1]))
        return je.simulate(model, graph, {"I": 25}, ts, method, **options)["I"]

    truth = np.array([0.15, 0.1])
    mean = cases(truth, je.Chain(1), key=KEY, trials=1000).mean(0)
    errors, biases = [], []
    for method in (je.Recurrence(1), je.Recurrence(1, closure="pair")):
        errors.append(abs(cases(truth, method) - mean).max())
        guess = je.UnitInterval([0.3, 0.3])
        fit = je.fit(lambda p, m=method: cases(p, m), guess, mean, je.LeastSquares())
        assert fit.converged
        biases.append(abs(fit.params / truth - 1).max())
    assert errors[1] < errors[0] / 2
    assert biases[1] < 0.03 and biases[0] > 0.1


def test_gradients_are_finite_where_nobody_is_left_at_risk():
    def total(p):
        model, method = je.SIR(je.Prob(p), 0.1), je.Recurrence(1, closure="pair")
        return je.simulate(model, je.Graph.complete(6), {"I": {0: 1}}, [0, 30], method)[
            "R"
        ][1]

    assert all(np.isfinite(jax.grad(total)(p)) for p in (0.0, 0.9, 0.9999))
    with pytest.raises(Exception, match="pair closure has no gradient there"):
        jax.block_until_ready(jax.grad(total)(1.0))


def test_refusals():
    pair, model = je.Recurrence(1, closure="pair"), je.SIR(1, 1)
    with pytest.raises(ValueError, match='Did you mean "pair"'):
        je.ODE(closure="pairs")
    with pytest.raises(TypeError, match="has no lasting pairs"):
        je.simulate(model, je.WellMixed(9), {}, [0, 1], pair)
    with pytest.raises(ValueError, match="cannot follow Threshold"):
        je.simulate(je.Model(je.Threshold("S", "I")), je.Lattice((3, 3)), {}, [0], pair)
    state = pair.init(model, je.Graph.from_edges([(0, 1), (1, 2)]), {"I": 1})
    with pytest.raises(ValueError, match=r"pairs of other edges.*Use Layers"):
        pair.step(model, je.Graph.from_edges([(0, 1), (0, 2)]), state)
