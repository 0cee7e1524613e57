"""The table of flows: large models, and its settings."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxepi as je
from jaxepi._numerics.fusion import on_cpu
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
TWO = je.Groups([300, 100], [[1, 0.5], [0.2, 2]])


def strains(n):
    """1 + 3 n states."""
    rules = []
    for k in range(n):
        rules += [
            je.Infection("S", f"E{k}", 0.5 + 0.02 * k, by=f"I{k}"),
            je.Transition(f"E{k}", f"I{k}", 0.3),
            je.Transition(f"I{k}", f"R{k}", 0.1 + 0.01 * k),
            je.Transition(f"R{k}", "S", 0.05),
        ]
    return je.Model(*rules), {f"I{k}": 2 for k in range(n)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "population", [je.WellMixed(200), je.Graph.cycle(200)], ids=repr
)
@pytest.mark.parametrize(
    "method", [je.ODE(), je.Chain(1), je.Gillespie()], ids=["ODE", "Chain", "Gillespie"]
)
def test_the_program_hardly_grows_with_the_model(method, population):
    def operations(n):
        options = {"key": KEY} if method.stochastic else {}
        run = jax.jit(
            lambda x, y: je.simulate(x, population, y, [0, 1], method, **options)
        )
        return run.lower(*strains(n)).as_text().count(" = ")

    assert operations(20) < 2 * operations(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [je.ODE(), je.Chain(0.25), je.Gillespie()],
    ids=["ODE", "Chain", "Gillespie"],
)
@pytest.mark.parametrize("kind", ["groups", "graph"])
@pytest.mark.optimised
def test_many_stacked_rows_keep_their_own_rates(method, kind):
    """Twenty sources that stay infectious, so that the equations are linear."""
    rng, n = np.random.default_rng(0), 20
    beta, sigma = rng.uniform(0.5, 2, (2, n))
    rules = [je.Infection("S", f"E{k}", beta[k], by=f"I{k}") for k in range(n)]
    rules += [
        je.Transition(f"E{k}", f"R{k}", je.Erlang(sigma[k] / 2, 2)) for k in range(n)
    ]
    model = je.Model(
        *rules, states=["S", *(f"{x}{k}" for x in "EIR" for k in range(n))]
    )
    population = je.WellMixed(100) if kind == "groups" else je.Graph.complete(100, 0.01)
    init = {f"I{k}": np.arange(100) == k if kind == "graph" else 1 for k in range(n)}
    options = {"key": KEY, "trials": 3000} if method.stochastic else {}
    run = je.simulate(model, population, init, [0, 2], method, **options)
    matrix = np.zeros((1 + 3 * n,) * 2)
    for k in range(n):
        for a, b, rate in ((0, 1, beta[k] / 100), (1, 2, sigma[k]), (2, 3, sigma[k])):
            a, b = a and a + 3 * k, b + 3 * k
            matrix[[a, b], a] += [-rate, rate]
    law = linalg.expm(2 * matrix)
    if isinstance(method, je.Chain):  # One move a step at most.
        leaving = -matrix.diagonal()
        step = np.eye(len(matrix)) + matrix * -np.expm1(-leaving / 4) / (
            leaving + 1e-30
        )
        law = np.linalg.matrix_power(step, 8)
    exact = 80 * law[1:, 0].reshape(n, 3)
    found = np.stack([run[f"{x}{k}"][..., -1] for k in range(n) for x in "ER"], -1)
    exact = np.c_[exact[:, :2].sum(1), exact[:, 2]].ravel()
    assert_mean(found, exact) if options else assert_allclose(found, exact, 1e-4)


def test_products_that_carry_people_ask_for_full_precision():
    many = je.Groups(np.full(100, 50), np.ones((100, 100)))
    run = jax.jit(
        lambda: je.simulate(je.SIR(0.3, 0.1), many, {"I": 1}, [0, 1], je.Recurrence(1))
    )
    products = [x for x in run.lower().as_text().splitlines() if "dot_general" in x]
    assert products and all("HIGHEST" in x for x in products)


@pytest.mark.cpu_form
def test_the_default_device_decides_the_tuning():
    with jax.default_device("gpu"):
        assert not on_cpu()
    assert on_cpu()
