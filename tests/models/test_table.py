"""The table of flows: rows that no public transition has yet, and large models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxepi as je
from jaxepi._numerics.fusion import on_cpu
from jaxepi.models.flows import Flow, Rule
from jaxepi.models.rates import Hazard
from jaxepi.models.transitions import AbstractTransition
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
TWO = je.Groups([300, 100], [[1, 0.5], [0.2, 2]])


class Row(AbstractTransition):
    rule: Rule = eqx.field(static=True)
    rate: jax.Array

    def __init__(self, source, target, rate, destinations=None):
        self.source, self.target, self.rate = "from", "to", jnp.asarray(rate)
        self.rule = Rule("Row", source, target, destinations=destinations)

    @property
    def _flows(self):
        return [Flow(self.rule, Hazard(self.rate))]


def open_rows():
    return (
        Row(None, "S", [30.0, 5.0]),
        Row("S", None, 0.2),
        Row("S", "S", [0.3, 0], (1, 1)),
    )


def test_the_force_of_infection_follows_arrivals_deaths_and_travel():
    def change(t, y):
        s, i = y.reshape(2, 2)
        new = 0.5 * s * (np.asarray(TWO.contacts) @ (i / (s + i)))
        return np.r_[[30, 5] - 0.2 * s + 0.3 * s[0] * np.array([-1, 1]) - new, new]

    model = je.Model(*open_rows(), je.Infection("S", "I", 0.5))
    final = je.simulate(model, TWO, {"I": [3, 0]}, [0, 6]).final
    exact = integrate.solve_ivp(change, (0, 6), [297, 100, 3, 0], rtol=1e-9).y[:, -1]
    assert_allclose(np.r_[final.detail("S"), final.detail("I")], exact, 1e-5)


@pytest.mark.parametrize("method", [je.Gillespie(), je.Chain(0.5), je.Recurrence(0.5)])
def test_open_rows_by_the_other_methods(method):
    exact = np.array([[-0.5, 0, 30], [0.3, -0.2, 5], [0, 0, 0]])
    if step := getattr(method, "dt", None):
        stay = np.exp(np.array([-0.5, -0.2]) * step)
        exact = [
            [stay[0], 0, 30 * step],
            [0.6 * (1 - stay[0]), stay[1], 5 * step],
            [0, 0, 1],
        ]
    exact = np.linalg.matrix_power(exact, 4) if step else linalg.expm(2 * exact)
    options = {"key": KEY, "trials": 2000} if method.stochastic else {}
    run = je.simulate(je.Model(*open_rows()), TWO, {}, [0, 2], method, **options)
    check = assert_mean if options else lambda *pair: assert_allclose(*pair, 1e-5)
    check(run.final.detail("S"), (exact @ [300, 100, 1])[:2])
    check(run.flow(None, "S"), [70])


@pytest.mark.parametrize(
    ("population", "method"),
    [(je.Graph.cycle(3), je.ODE()), (TWO, je.MasterEquation())],
)
def test_open_rows_are_refused_where_sizes_are_fixed(population, method):
    with pytest.raises(ValueError, match=r"Use (WellMixed|Gillespie)"):
        je.simulate(je.Model(Row("S", None, 0.2)), population, {}, [0, 1], method)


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
    "method", [je.ODE(), je.Chain(), je.Gillespie()], ids=["ODE", "Chain", "Gillespie"]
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
    run = jax.jit(
        lambda: je.simulate(je.SIR(0.3, 0.1), TWO, {"I": 1}, [0, 1], je.Recurrence())
    )
    products = [x for x in run.lower().as_text().splitlines() if "dot_general" in x]
    assert products and all("HIGHEST" in x for x in products)


def test_the_default_device_decides_the_tuning():
    with jax.default_device("gpu"):
        assert not on_cpu()
    assert on_cpu()
