import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je

TINY_RUNS = True
TOWN = je.WellMixed(1000)


def run(model, population, init, ts, dt=1):
    return je.simulate(model, population, init, ts, je.Recurrence(dt), detail=True)


def test_rates_become_chances_per_step(precision):
    s, i, exact = 990.0, 10.0, [10.0]
    for _ in range(40):
        new = s * -np.expm1(-0.5 * 0.4 * i / 1000)
        s, i = s - new, i * np.exp(-0.5 * 0.1) + new
        exact.append(i)
    result = run(je.SIR(0.4, 0.1), TOWN, {"I": 10}, [0, 0.5, 9, 20], dt=0.5)
    rtol = 1e-5 if precision == "float32" else 1e-12
    assert_allclose(result["I"], np.array(exact)[[0, 1, 18, 40]], rtol=rtol)


def test_a_graph_follows_the_lockdown_papers_formula(float64):
    rng = np.random.default_rng(0)
    w = np.triu(rng.random((40, 40)) * (rng.random((40, 40)) < 0.3), 1)
    graph, w = je.Graph.from_edges(np.argwhere(w), w[w > 0]), w + w.T
    i = rng.random(40) / 4
    model = je.SIRS(je.Prob(0.5), je.Prob(0.1), je.Prob(0.05))
    result = run(model, graph, {"I": i}, [0, 10])
    s, r = 1 - i, 0 * i
    for _ in range(10):
        a = np.prod(1 - 0.5 * w * i, axis=1)
        s, i, r = a * s + 0.05 * r, (1 - a) * s + 0.9 * i, 0.1 * i + 0.95 * r
    assert_allclose(result.detail("I")[-1], i, rtol=1e-12)


def test_prob_among_groups_is_a_chance_for_each_contact():
    sizes, contacts = np.array([4, 6]), np.array([[2.0, 3], [1, 5]])
    p, c, cases = np.array([0.9, 0.4]), np.array([0.5, 1.0]), np.array([1, 2])
    model = je.Model(je.Infection("S", "I", je.Prob(p), by={"I": c}))
    result = run(model, je.Groups(sizes, contacts), {"I": cases}, [0, 1])
    escape = np.prod((1 - p[:, None] * c * contacts / sizes) ** cases, axis=1)
    assert_allclose(result.detail("S")[1], (sizes - cases) * escape, rtol=1e-5)


def test_prob_exits_keep_their_shares_and_rates_take_from_the_rest():
    model = je.Model(
        je.Transition("A", "B", 0.5),
        je.Transition("A", "C", je.Prob(0.2)),
        je.Transition("A", "D", je.Prob(0.1)),
    )
    result = run(model, TOWN, {}, [0, 1])
    expected = [700 * -np.expm1(-0.5), 200, 100]
    assert_allclose([result[s][1] for s in "BCD"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("n", "left"), [(1, [1, 0, 0, 0]), (3, [1, 1, 1, 0]), (2.25, [1, 1, 0.25, 0])]
)
def test_after_is_a_fixed_stay_that_deaths_cut_short(n, left):
    model = je.Model(
        je.Transition("I", "R", je.After(n)), je.Transition("I", "D", je.Prob(0.1))
    )
    result = run(model, TOWN, {}, np.arange(4))
    assert_allclose(result["I"], 1000 * np.array(left) * 0.9 ** np.arange(4), rtol=1e-6)


def test_certain_infection_has_the_exact_gradient():
    def caught(p):
        graph = je.Graph.from_edges([(0, 1), (1, 2)], [1, 0.5])
        return run(je.SI(je.Prob(p)), graph, {"I": [1, 0, 1]}, [0, 1])["I"][1]

    # The middle node escapes with chance (1 - p) (1 - p / 2).
    assert_allclose(jax.value_and_grad(caught)(1.0), (3, 0.5), rtol=1e-5)
    assert_allclose(jax.value_and_grad(caught)(0.0), (2, 1.5), rtol=1e-5)


def test_competing_rates_of_zero_have_the_exact_gradient():
    def gone(rates):
        model = je.Model(*map(je.Transition, "AA", "BC", rates))
        return run(model, TOWN, {}, [0, 1])["B"][1]

    assert_allclose(jax.grad(gone)(jnp.zeros(2)), [1000, 0])


@pytest.mark.parametrize("day", [0.7, 0.73])
def test_steps_are_averaged_over_a_step_and_differentiable_in_time(day):
    @jax.jit
    def log_left(day):
        model = je.Model(je.Transition("A", "B", je.Steps([day], [0.1, 2.0])))
        return jnp.log(
            run(model, TOWN, {}, jnp.array([0, 1.0]), dt=0.1)["A"][-1] / 1000
        )

    expected = (-0.1 * day - 2 * (1 - day), 1.9)
    assert_allclose(jax.value_and_grad(log_left)(day), expected, rtol=1e-5)


def test_a_function_is_read_at_the_start_of_each_step_despite_rounding(precision):
    table = jnp.linspace(0, 0.01, 100)
    edges = jnp.array([k * 3 / 10 for k in range(100)])
    model = je.Model(
        je.Transition("A", "B", je.Prob(lambda t: table[(t >= edges).sum() - 1]))
    )
    left = run(model, TOWN, {}, [0, 30], dt=0.3)["A"][-1]
    assert_allclose(left, 1000 * np.prod(1 - np.asarray(table, float)), rtol=1e-5)


def test_threshold_counts_independent_neighbours():
    star = je.Graph.from_edges([(0, k) for k in (1, 2, 3)])
    model = je.Model(je.Threshold("S", "I", at_least=2))
    result = run(model, star, {"I": [0, 0.5, 0.2, 0.1]}, [0, 1])
    two_or_more = 0.5 * 0.2 + 0.5 * 0.1 + 0.2 * 0.1 - 2 * 0.5 * 0.2 * 0.1
    assert_allclose(result.detail("I")[1], [two_or_more, 0.5, 0.2, 0.1], rtol=1e-6)
