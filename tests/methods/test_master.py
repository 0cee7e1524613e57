import collections
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je
from tests.helpers import (
    KEY,
    assert_distribution,
    assert_mean,
    changed,
    configurations,
    enumerate_chain,
    evolve,
    exact_law,
)

W = np.array([[0, 1, 0.3, 0], [0.5, 0, 0.8, 0], [0, 0.8, 0, 0.6], [0.9, 0, 0, 0]])
GRAPH = je.Graph.from_scipy(W.T, directed=True)  # W[i, j] is from j to i.
BETA = np.array([0.5, 0.9, 0.7, 0.4])
SEED = {"I": {0: 1}}


def assert_law(found, exact, atol=2e-6):
    for outcome in {*found, *exact}:
        assert abs(found.get(outcome, 0) - exact.get(outcome, 0)) < atol, outcome


def test_steps_on_four_nodes_equal_enumeration(precision):
    def law(x, i):
        escape = (1 - BETA[i] * W[i, np.array(x) == 1]).prod()
        return [{0: escape, 1: 1 - escape}, {1: 0.7, 2: 0.3}, {2: 0.8, 0: 0.2}][x[i]]

    model = je.SIRS(je.Prob(BETA), je.Prob(0.3), je.Prob(0.2))
    graph = je.Graph.from_scipy(W.T, directed=True)  # In this precision.
    run = je.simulate(model, graph, SEED, [0, 1, 5], je.MasterEquation(1))
    exact = enumerate_chain([1, 0, 0, 0], law, 5)
    assert_law(exact_law(run), exact, 1e-6 if precision == "float32" else 1e-14)
    infected = np.bincount([x.count(1) for x in exact], list(exact.values()))
    assert_allclose(je.distribution(run)[-1], infected, atol=1e-6)
    assert_allclose(je.extinction(run)[-1], infected[0], atol=1e-6)


def test_continuous_time_on_four_nodes_equals_the_matrix_exponential():
    def events(x):
        for i, state in enumerate(x):
            rate = [BETA[i] * W[i, np.array(x) == 1].sum(), 0.3, 0.2][state]
            yield rate, changed(x, (i, (state + 1) % 3))

    run = je.simulate(je.SIRS(BETA, 0.3, 0.2), GRAPH, SEED, [0, 4], je.MasterEquation())
    assert_law(exact_law(run), evolve([1, 0, 0, 0], events, 4))


def test_migration_equals_the_matrix_exponential():
    def events(x):
        for i, j in [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]:
            if (x[i] == 0) != (x[j] == 0):
                yield 0.7, changed(x, (i, x[j]), (j, x[i]))
            yield 1.5 * ({x[i], x[j]} == {0, 1}), changed(x, (i, 1), (j, 1))
        yield from ((1.0 * (s == 1), changed(x, (i, 2))) for i, s in enumerate(x))

    lattice = je.Lattice((2, 3), boundary="closed", migration=0.7)
    run = je.simulate(
        je.SIR(1.5, 1), lattice, {"I": {(0, 0): 1}}, [0, 2], je.MasterEquation()
    )
    assert_law(exact_law(run), evolve([1, 0, 0, 0, 0, 0], events, 2))


def rich():
    """Stages, competing exits, feedback, a jump, and every kind of move."""
    return je.Model(
        je.Infection("S", "I", je.Steps([1.25], [1.5, 0.8])),
        je.Transition("I", "R", je.Erlang(0.4, 2)),
        je.Transition("S", "R", je.Responsive(lambda t, n: 0.1 * n["I"])),
        je.Move("S", "I", at=0.5, count=1),
        je.Move("I", "S", at=1, fraction=0.3),
    )


@pytest.mark.slow
def test_chain_agrees_in_distribution_on_a_graph_that_changes():
    home = je.Graph.households(5, 2, 0.9)
    day = je.Layers.in_turns({"work": je.Graph.cycle(5, 0.4), "home": home}, 0.5)
    setting = (
        rich(),
        je.Layers.lockdown(day, home, 1.5),
        {"I": 1, "R": [0.5, 0, 0, 0, 0]},
        [0, 3],
    )
    exact = je.simulate(*setting, je.MasterEquation(0.5), detail=True)
    runs = je.simulate(*setting, je.Chain(0.5), key=KEY, trials=200_000, detail=True)
    assert_distribution(configurations(runs), exact_law(exact))
    assert_mean(runs.detail_flow("I", "S"), exact.detail_flow("I", "S"))
    assert_allclose(je.risk(runs), je.risk(exact), atol=4.5 * 0.5 / 200_000**0.5)


@pytest.mark.slow
def test_chain_agrees_in_distribution_in_groups():
    model = rich().with_transitions(je.Move("S", "R", at=2, fraction=[0.2, 0.6]))
    setting = (
        model,
        je.Groups([3, 4], [[1, 0.5], [0.2, 2]]),
        {"I": 2, "R": [0, 1]},
        [0, 3],
    )
    exact = je.simulate(*setting, je.MasterEquation(0.5))
    runs = je.simulate(*setting, je.Chain(0.5), key=KEY, trials=200_000)
    people, probability = je.configurations(exact.final)
    law = collections.defaultdict(float)
    for row, p in zip(
        np.c_[people["S"], people["I"]].tolist(), probability.tolist(), strict=True
    ):
        law[tuple(row)] += p
    assert_distribution(np.c_[runs.final.detail("S"), runs.final.detail("I")], law)
    assert_mean(runs.flow("S", "R"), exact.flow("S", "R"))


@pytest.mark.slow
def test_sirs_on_ten_nodes_tends_to_all_susceptible():
    model = je.SIRS(je.Prob(0.5), je.Prob(0.3), je.Prob(0.2))
    run = je.simulate(
        model,
        je.Graph.complete(10, 1 / 9),
        {"I": 4},
        [0, 10, 300],
        je.MasterEquation(1),
    )
    everyone = je.distribution(run, "S")[:, 10]
    assert everyone[1] < 0.2 and everyone[2] > 1 - 1e-5


def test_the_final_size_follows_the_embedded_jump_chain():
    n, chance = 12, collections.defaultdict(float, {(8, 2): 1.0})
    for s in range(8, -1, -1):
        for i in range(10, 0, -1):
            infection = 2 * s / n / (2 * s / n + 1)
            chance[s - 1, i + 1] += chance[s, i] * infection
            chance[s, i - 1] += chance[s, i] * (1 - infection)
    run = je.simulate(
        je.SIR(2, 1), je.WellMixed(n), {"I": 2, "R": 2}, [0, 30], je.MasterEquation()
    )
    exact = [chance[10 - size, 0] for size in range(n + 1)]
    assert_allclose(je.final_size_distribution(run), exact, atol=2e-6)
    assert_allclose(je.final_size(run), np.arange(n + 1) @ exact, rtol=1e-5)


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.slow
def test_the_likelihood_of_pure_recovery_and_its_gradient(dt):
    def value(gamma, counts=(7, np.nan, 2)):
        setting = je.SIR(0.0, gamma), je.WellMixed(10), {"I": 10}, [0, 1, 1.5, 4]
        return je.exact_log_likelihood(*setting, {"I": np.array(counts)}, dt=dt)

    def exact(gamma):
        return stats.binom.logpmf(
            [7, 2], [10, 7], np.exp(-gamma * np.array([1, 3]))
        ).sum()

    found, slope = jax.value_and_grad(value)(0.3)
    assert_allclose(found, exact(0.3), rtol=1e-5)
    assert_allclose(slope, (exact(0.3001) - exact(0.2999)) / 2e-4, rtol=1e-3)
    assert value(0.3, (7, 8, 2)) == -np.inf


def test_the_likelihood_of_noisy_counts_sums_over_the_paths():
    setting = je.SIR(0.0, je.Prob(0.3)), je.WellMixed(5), {"I": 5}, [0, 1, 2]
    found = je.exact_log_likelihood(*setting, {"I": [6, 1]}, je.Poisson(), dt=1)
    paths = (
        stats.binom.pmf([a, b], [5, a], 0.7).prod()
        * stats.poisson.pmf([6, 1], [a, b]).prod()
        for a, b in itertools.product(range(6), repeat=2)
    )
    assert_allclose(found, math.log(sum(paths)), rtol=1e-5)


@pytest.mark.parametrize("population", [je.WellMixed(3), je.Graph.complete(3, 1 / 3)])
@pytest.mark.slow
def test_edge_values_have_exact_results_and_gradients(population):
    def recovered(p):
        model = je.SIR(je.Prob(p[0]), je.Prob(p[1]))
        run = je.simulate(model, population, {"I": 1}, [0, 1], je.MasterEquation(1))
        return run["R"][1] + 10 * run["S"][1]

    for p in ([0.0, 0.0], [1.0, 1.0]):
        value, slope = jax.value_and_grad(recovered)(jnp.array(p))
        assert_allclose(value, p[1] + 20 * (1 - p[0] / 3), rtol=1e-5)
        assert_allclose(slope, [-20 / 3, 1], rtol=1e-4)


def master(population, init=None, model=None):
    model = model or je.SIR(1, 1)
    return je.simulate(model, population, init or {"I": 1}, [0, 1], je.MasterEquation())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: master(je.Graph.cycle(30)), MemoryError, "205,891,132,094,649 conf"),
        (lambda: master(je.Lattice((4000, 4000))), MemoryError, "16,000,000 people"),
        (lambda: master(je.WellMixed(10**6)), MemoryError, "500,001,500,001 conf"),
        (lambda: master(je.WellMixed(4.5)), ValueError, "4.5"),
        (lambda: master(je.WellMixed(4), {"I": 1.5}), ValueError, "1.5"),
        (lambda: master(je.Walkers(2, (2, 2))), ValueError, "Use Chain"),
        (
            lambda: master(GRAPH, model=je.SI(je.Prob(0.5))),
            ValueError,
            "counts in steps",
        ),
        (lambda: master(GRAPH, {"I": 4, "R": [0.1, 0, 0, 0]}), ValueError, "is 4"),
        (
            lambda: jax.grad(lambda i: master(GRAPH, {"I": i})["I"][1])(1.0),
            TypeError,
            "no gradient in a number of people",
        ),
        (
            lambda: je.final_size_distribution(master(GRAPH, model=je.SIS(1, 1))),
            ValueError,
            "do not tell who was infected",
        ),
        (
            lambda: je.extinction(je.simulate(je.SI(1), GRAPH, SEED, [0], je.ODE())),
            ValueError,
            "not from MasterEquation",
        ),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.slow
def test_a_likelihood_far_below_the_smallest_float32(dt):
    def likelihood(rate, left):
        model, seen = je.Model(je.Transition("A", "B", rate)), {"A": left[None]}
        return je.exact_log_likelihood(model, je.WellMixed(50), {}, [0, 1], seen, dt=dt)

    rates, left = np.array([2.82, 0.05, 0.7, 0.7]), np.array([50, 1, 25, 51])
    values, slopes = jax.vmap(jax.value_and_grad(likelihood))(rates, left)
    assert_allclose(values, stats.binom.logpmf(left, 50, np.exp(-rates)), 1e-4)
    assert_allclose(values[0], -141, 1e-5)
    assert_allclose(slopes[:3], ((50 - left) / np.expm1(rates) - left)[:3], 1e-3, 1e-3)


@pytest.mark.slow
def test_eyams_last_interval_has_a_gradient_in_float32():
    def likelihood(gamma):  # Raggett's counts. The removed play no part.
        model, seen = je.SIR(0.019601 * 105, gamma), {"S": [83], "I": [0]}
        return je.exact_log_likelihood(model, je.WellMixed(105), {"I": 8}, [3, 4], seen)

    assert_allclose(jax.grad(likelihood)(3.2037), 1.1465, 1e-4)


@pytest.mark.parametrize(
    ("dt", "cap"), [(None, 12), pytest.param(0.05, 40, marks=pytest.mark.slow)]
)
def test_means_under_a_cap_are_right_to_a_hundredth_or_refused(dt, cap):
    def mean(birth, death):
        line = je.Model(je.Birth("S", birth), je.Death("S", death))
        method = je.MasterEquation(dt, cap=cap)
        run = je.simulate(line, je.WellMixed(1), {}, [0, 3], method, throw=False)
        return run["S"][-1], run.ok

    birth, death = np.random.default_rng(0).uniform(0, [[1.2], [0.5]], (2, 60))
    found, ok = jax.vmap(mean)(birth, death)
    step = dt or 1e-6
    exact = (birth * step + np.exp(-death * step)) ** (3 / step)
    assert_allclose(found[ok], exact[ok], rtol=0.01)
    assert not ok.all() and ok[exact < cap / 15].all()


@pytest.mark.slow
def test_every_call_refuses_a_cap_that_spoils_it():
    setting = je.Model(je.Inflow("S", 2.0)), je.WellMixed(1)
    method = je.MasterEquation(cap=5)
    for call in (
        lambda: je.simulate(*setting, {}, [0, 2], method),
        lambda: je.simulate_long(*setting, {}, [0, 1, 2], method, progress=False),
        lambda: method.step(*setting, method.init(*setting, {}), 2),
        lambda: je.exact_log_likelihood(*setting, {}, [0, 2], {"S": [3]}, cap=5),
    ):
        with pytest.raises(ValueError, match=r"chance of 0\.\d+, of more than cap=5"):
            call()
