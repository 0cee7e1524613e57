import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True
TOWN = je.WellMixed(1000)
BRANCHING = je.Model(
    je.Infection("S", "E", 0.6, by={"I": 1, "A": 0.5}),
    je.Infection("V", "E", 0.06, by={"I": 1, "A": 0.5}),
    je.Transition("E", "I", 0.3),
    je.Transition("E", "A", 0.1),
    je.Transition("I", "R", 0.2),
    je.Transition("I", "D", 0.05),
    je.Transition("A", "R", 0.5),
    je.Transition("R", "S", 0.01),
)
DEATHS = [je.Transition("I", "D", je.Prob(0.1))]
STRAIN = [je.Infection("S", "J", 0.5), je.Transition("J", "R", 0.1)]


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (je.SIS(0.3, 0.1), {}, 3),
        (je.SEIRS(0.3, je.Erlang(1, 2), je.Erlang(0.1, 4), 0.2), {}, 3),
        (je.SI(0.3), {}, np.inf),
        (je.SIR(0.3, 0), {}, np.inf),
        (je.SI(0), {}, 0),
        (je.Model(*je.SIR(0.3, 0.1).transitions, *STRAIN, infected=["I", "J"]), {}, 5),
        (BRANCHING, {}, 0.6 * (0.75 / 0.25 + 0.25 * 0.5 / 0.5)),
        (BRANCHING, {"init": {"V": 500}}, 0.33 * (0.75 / 0.25 + 0.25 * 0.5 / 0.5)),
        (je.SIR(je.Steps([5], [0.3, 0.05]), 0.1), {"t": 6}, 0.5),
        (je.SIR(0.3, 0.1), {"method": je.Chain(2)}, 0.6 / -np.expm1(-0.2)),
        (
            je.SIR(je.Prob(0.3), je.Prob(0.1)),
            {},
            3 * -1000 / 0.3 * np.log1p(-0.3 / 1000),
        ),
        (
            je.SIR(0.5, je.After(3)).with_transitions(*DEATHS),
            {},
            0.5 * (1 + 0.9 + 0.81),
        ),
    ],
)
def test_r0_matches_closed_forms(model, options, expected):
    assert_allclose(je.r0(model, TOWN, **options), expected, rtol=1e-5)


def test_r0_of_groups_and_its_gradient():
    sizes, gamma = np.array([100, 0, 400]), np.array([0.1, 1, 0.25])
    contacts = jnp.array([[2.0, 7, 4], [7, 7, 7], [1, 7, 3]])

    def direct(c):
        return jnp.linalg.eigvals(0.1 * c[::2, ::2] / gamma[::2]).real.max()

    def ours(c):
        return je.r0(je.SIR(0.1, gamma), je.Groups(sizes, c))

    for a, b in zip(
        *(jax.value_and_grad(f)(contacts) for f in (ours, direct)), strict=True
    ):
        assert_allclose(a, b, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "g",
    [nx.barabasi_albert_graph(2000, 3, seed=0), nx.star_graph(900)],
    ids=["hubs", "star"],
)
@pytest.mark.slow
def test_r0_of_a_large_graph_is_its_spectral_radius(g):
    radius = eigsh(nx.to_scipy_sparse_array(g, dtype=float), 1, which="LA")[0][0]
    graph = je.Graph.from_networkx(g)
    both = jax.value_and_grad(
        lambda beta: je.r0(je.SEIR(beta, 1, 0.5), graph, method=je.ODE())
    )(0.1)
    assert_allclose(both, (0.2 * radius, 2 * radius), rtol=1e-4)


def test_the_peak_and_final_size_of_sir_match_theory():
    model = je.SIR(0.3, 0.1)
    run = je.simulate(model, TOWN, {"I": 1}, np.arange(0, 300, 0.1))
    highest = 1000 - 1000 / 3 * (1 + np.log(3 * 0.999))
    assert_allclose(je.peak(run).value, highest, rtol=1e-4)
    size = brentq(lambda z: 1000 - z - 999 * np.exp(-3 * z / 1000), 10, 1000)
    assert_allclose(je.final_size(run), size, rtol=1e-4)
    # At the peak, each case just replaces itself.
    until = je.simulate(model, TOWN, {"I": 1}, [0, je.peak(run).time])
    assert_allclose(je.r0(model, TOWN, until.final), 1, rtol=5e-3)


def test_outcomes_of_trials_count_seeds_and_imports_but_not_the_immune():
    model = je.SEIR(0.3, 0.5, 0.1).with_transitions(je.Move("S", "I", at=4, count=7))
    init = {"E": 3, "R": 100}
    runs = je.simulate(
        model, TOWN, init, np.arange(50), je.Chain(1), key=KEY, trials=20
    )
    assert_allclose(je.final_size(runs), 900 - runs["S"][:, -1])
    assert_allclose(je.peak(runs, "E"), (np.argmax(runs["E"], 1), np.max(runs["E"], 1)))


def test_summaries_match_numpy():
    x = np.random.default_rng(0).poisson([5, 1e6], (1000, 2))
    summary = je.summarise(x, [0.1, 0.5])
    assert_allclose(summary.mean, x.mean(0), rtol=1e-6)
    assert_allclose(summary.standard_error, x.std(0, ddof=1) / 1000**0.5, rtol=1e-5)
    assert_allclose(summary.quantiles, np.quantile(x, [0.1, 0.5], axis=0), rtol=1e-6)
    with pytest.raises(ValueError, match="holds 95"):
        je.summarise(x, [95])
    with pytest.raises(ValueError, match="two or more"):
        je.summarise(x[:1])
