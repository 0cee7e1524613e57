"""R0 and equilibria in open populations, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, sparse

import jaxepi as je

TINY_RUNS = True
pytestmark = pytest.mark.slow
SIR, MU, GAMMA, CITY = ["S", "I", "R"], 1 / 25_000, 1 / 7, je.WellMixed(10**6)


def measles(beta=1.4, vaccinated=0.0, birth=MU, fatal=0.0):
    return je.SIR(beta, GAMMA).with_transitions(
        je.Birth("S", birth * (1 - vaccinated)),
        je.Birth("R", birth * vaccinated),
        je.Death(SIR, MU),
        je.Death("I", fatal),
    )


@pytest.mark.parametrize("beta", [1.4, 0.144, 140.0])
def test_the_endemic_equilibrium_and_its_period(beta):
    r0, found = beta / (GAMMA + MU), je.equilibrium(measles(beta), CITY)
    assert_allclose(
        [found["S"], found["I"]], [1e6 / r0, 1e6 * MU * (r0 - 1) / beta], 5e-5
    )
    root = np.roots([1, MU * r0, MU * (r0 - 1) * (GAMMA + MU)])[0]
    assert_allclose(found.eigenvalues[0], root, 2e-3)
    assert_allclose(found.period, 2 * np.pi / root.imag, 2e-3)
    assert found.stable and found.eigenvalues[2] == -np.inf


def test_a_run_rings_down_to_it_with_that_period_and_stays_there():
    found, ts = je.equilibrium(measles(), CITY), np.arange(0, 9000.0)
    init = {"I": 1.05 * found["I"], "R": found["R"]}
    peaks = signal.find_peaks(
        je.simulate(measles(), CITY, init, ts)["I"], prominence=1
    )[0]
    assert_allclose(np.diff(peaks).mean(), found.period, 2e-3)
    assert_allclose(
        je.simulate(measles(), CITY, found.state, ts)["I"], found["I"], 2e-3
    )


def test_without_the_disease_and_where_there_is_no_equilibrium():
    below = je.equilibrium(measles(vaccinated=0.95), CITY)
    assert_allclose([below["S"], below["I"]], [50_000, 0], 1e-5, 1e-9)
    assert below.stable and below.period == np.inf
    free = je.equilibrium(measles(vaccinated=0.3), CITY, disease_free=True)
    assert_allclose(free.eigenvalues[0], 0.7 * 1.4 - GAMMA - MU, 1e-5)
    assert not free.stable
    with pytest.raises(ValueError, match=r"changes at the rate -.* by Inflow"):
        je.equilibrium(measles(fatal=0.1), CITY)
    with pytest.raises(ValueError, match="no single equilibrium"):
        je.equilibrium(je.SIR(1, 0.1), CITY)
    with pytest.raises(ValueError, match="settles at no equilibrium"):
        je.r0(je.SIR(1, 0.1).with_transitions(je.Inflow("S", 5)), CITY)


def test_gradients_by_implicit_differentiation(precision):
    def fatal(x):
        beta, alpha, births = x
        model = je.SIR(beta, 0.1).with_transitions(
            je.Inflow("S", births), je.Death(SIR, 0.01), je.Death("I", alpha)
        )
        return je.equilibrium(model, je.WellMixed(100))["I"]

    def exact(x):
        r0 = x[0] / (0.11 + x[1])
        return x[2] * (r0 - 1) / (x[0] - x[1])

    x = jax.numpy.array([0.6, 0.05, 20.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(fatal)))(x[None])
    wanted = jax.vmap(jax.value_and_grad(exact))(x[None])
    for a, b in zip(found, wanted, strict=True):
        assert_allclose(a, b, 1e-5 if precision == "float32" else 1e-8)


def test_r0_with_vaccination_at_birth_and_later_whether_or_not_the_population_grows():
    def r0(birth, vaccination):
        model = measles(vaccinated=0.3, birth=birth).with_transitions(
            je.Transition("S", "V", vaccination), je.Death("V", MU)
        )
        return je.r0(model, CITY)

    for birth in (MU, 3 * MU):
        value, slope = jax.value_and_grad(r0, 1)(birth, 1e-4)
        exact = 1.4 / (GAMMA + MU) * 0.7 * birth / (birth + 1e-4)
        assert_allclose([value, slope], [exact, -exact / (birth + 1e-4)], 1e-5)


def malaria(**kinds):
    return je.Model(
        je.Infection("S", "I", 0.15, by="Im"),
        je.Transition("I", "S", 0.05),
        je.Infection("Sm", "Im", 0.12, by="I"),
        je.Birth("Sm", 0.1, by=["Sm", "Im"]),
        je.Death(["Sm", "Im"], 0.1),
        reservoirs=["Sm", "Im"],
        **kinds,
    )


def test_ross_and_macdonald():
    number, mosquitoes = 2 * 0.15 * 0.12 / (0.05 * 0.1), {"Sm": 2e6}
    assert_allclose(je.r0(malaria(), CITY, mosquitoes), number**0.5, 1e-5)
    assert_allclose(je.r0(malaria(infected="I"), CITY, mosquitoes), number, 1e-5)
    level = 1e6 * (number - 1) / (number + 0.12 / 0.1)
    assert_allclose(je.equilibrium(malaria(), CITY, mosquitoes)["I"], level, 1e-5)
    run = je.simulate(malaria(), CITY, mosquitoes | {"I": 1}, [0, 1000])
    assert_allclose(run["I"][-1], level, 1e-4)
    with pytest.raises(ValueError, match="nothing to carry it"):
        je.r0(malaria(), CITY)


@pytest.mark.parametrize(
    ("growth", "vertical", "exact"), [(0, 0, 3), (0.05, 0.05, 5.2), (0.15, 0, np.inf)]
)
def test_r0_counts_water_and_infected_births(growth, vertical, exact):
    model = je.Model(
        je.Infection("S", "I", 0.25, by={"I": 1, "W": 2}),
        je.Birth("W", 0.1, by="I"),
        je.Birth("W", growth, by="W"),
        je.Birth("I", vertical, by="I"),
        je.Death("W", 0.1),
        je.Transition("I", "R", 0.25),
        reservoirs=["W"],
    )
    assert_allclose(je.r0(model, CITY), exact, 1e-5)


@pytest.mark.parametrize("n", [5, 640])
def test_r0_with_travel_is_that_of_the_next_generation_matrix(n):
    rng = np.random.default_rng(n)
    beta, sizes = rng.uniform(0.1, 0.5, n), rng.uniform(100, 900, n)
    ring = (np.arange(n), (np.arange(n) + 1) % n), (np.arange(n), rng.permutation(n))
    travel = sum(sparse.coo_array((rng.uniform(0, 0.3, n), x), (n, n)) for x in ring)
    generator = travel.toarray() - np.diag(travel.sum(1))
    vaccination = np.linspace(0, 0.02, n)
    s = np.linalg.solve(np.diag(0.01 + vaccination) - generator.T, sizes / 100)
    everyone = np.linalg.solve(0.01 * np.eye(n) - generator.T, sizes / 100)

    def exact(strength):
        v = 0.21 * np.eye(n) - strength * generator.T
        return abs(
            np.linalg.eigvals(np.diag(beta * s / everyone) @ np.linalg.inv(v))
        ).max()

    def r0(strength):
        model = je.SIR(beta, 0.2).with_transitions(
            je.Inflow("S", sizes / 100),
            je.Death(SIR, 0.01),
            je.Transition("S", "R", vaccination),
            je.Travel(["S", "R"], travel),
            je.Travel("I", travel, strength=strength),
        )
        return je.r0(model, je.Strata(np.ones(n), "place"))

    if n > 600:  # The iterative solvers, whose derivatives take long to compile.
        return assert_allclose(r0(1.0), exact(1), 2e-5)
    value, slope = jax.value_and_grad(r0)(1.0)
    assert_allclose(value, exact(1), 2e-5)
    assert_allclose(slope, (exact(1.001) - exact(0.999)) / 0.002, 2e-3)


def test_an_equilibrium_by_age_in_steps_is_a_fixed_point():
    contacts, ageing = np.array([[2, 1], [0.5, 1]]), np.array([0.01, 0.002])

    def change(y):
        s, i = y.reshape(2, 2)
        force = 0.2 * contacts @ (i / (s + i))
        gone = [
            n * -np.expm1(-(h + ageing)) / (h + ageing)
            for n, h in ((s, force), (i, 0.1))
        ]
        net = gone[0] * force - gone[1] * 0.1
        older = [x * ageing - [0, x[0] * ageing[0]] for x in gone]
        return np.r_[np.array([5, 0]) - net - older[0], net - older[1]]

    model = je.SIS(0.2, 0.1).with_transitions(
        je.Inflow("S", 5, into=0),
        je.Travel(["S", "I"], {0: {1: ageing[0]}}),
        je.Death(["S", "I"], [0, ageing[1]]),
    )
    found = je.equilibrium(
        model, je.Groups([10, 10], contacts), method=je.Recurrence(1)
    )
    exact = optimize.fsolve(change, [100, 900, 400, 1800], xtol=1e-12)
    assert_allclose(np.ravel([found.state.detail(s) for s in "SI"]), exact, 1e-5)
    multipliers = np.linalg.eigvals(
        np.eye(4) + optimize.approx_fprime(exact, change, 1e-4)
    )
    assert_allclose(found.eigenvalues.real, -np.sort(-np.log(abs(multipliers))), 2e-3)


def test_functions_as_rates_and_mosquitoes_from_init_leave_people_to_settle():
    logistic = je.Responsive(
        lambda t, n: 0.04 * (1 - (n["S"] + n["I"] + n["V"]) / 4000)
    )
    model = malaria(infected="I").with_transitions(
        je.Birth("S", logistic),
        je.Transition("S", "V", lambda t: 0.03 * jax.numpy.cos(t)),
        je.Death(["S", "I", "V"], 0.01),
    )
    exact = 0.25 * 5000 / 3000 * 0.15 * 0.12 / (0.06 * 0.1)
    assert_allclose(je.r0(model, je.WellMixed(1000), {"Sm": 5000}), exact, 1e-5)
