"""Small inputs that trip libraries of this kind, on every method that they apply to.

Those for likelihoods and for the builders of graphs are with their own modules.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import jaxepi as je
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
METHODS = {
    "ODE": je.ODE(),
    "Recurrence": je.Recurrence(1),
    "Chain": je.Chain(1),
    "Gillespie": je.Gillespie(),
    "Master": je.MasterEquation(),
    "MasterSteps": je.MasterEquation(1),
}
SAMPLED, STEPPED = ("Chain", "Gillespie"), ("Recurrence", "Chain", "MasterSteps")
EXACT = ("Master", "MasterSteps")
SMOOTH = ("ODE", "Recurrence", *EXACT)
TOWN, PATH = je.WellMixed(10), je.Graph.from_edges([(0, 1), (1, 2)])
SIR = je.SIR(0.3, 0.1)


def on(*names):
    return pytest.mark.parametrize("name", names or METHODS)


def run(
    name, model=SIR, population=TOWN, init=None, ts=(0, 1, 2), trials=None, **options
):
    if name in SAMPLED:
        options |= {"key": KEY, "trials": trials}
    init = {"I": 1} if init is None else init
    return je.simulate(model, population, init, ts, METHODS[name], **options)


def assert_expected(name, values, expected):
    if name in SAMPLED:
        assert_mean(values, expected, expected_se=1e-7)
    else:
        assert_allclose(values, expected, 1e-4, 1e-6)


def assert_refused(call, good, cases):
    """Each (index, value, message) raises as it stands, and traced in a batch."""
    traced = jax.jit(jax.vmap(call))
    assert (traced(*np.array([good, good], float).T) >= 0).all()
    for index, value, message in cases:
        bad = [*good[:index], value, *good[index + 1 :]]
        with pytest.raises(ValueError, match=message):
            call(*bad)
        with pytest.raises(Exception, match=message):
            traced(*np.array([good, bad], float).T).block_until_ready()


@on()
@pytest.mark.slow
def test_bad_counts_rates_and_times(name):
    def infected(beta, first, end):
        return run(name, je.SIR(beta, 0.1), init={"I": first}, ts=[0, end])["I"]

    cases = [
        (0, -0.25, "Infection S -> I is -0.25. It must be finite and not negative"),
        (0, np.nan, "Infection S -> I is nan. It must"),
        (1, 11, r'init\["I"\] holds 11.*more people.*Lower it'),
        (1, -1, r'init\["I"\] is -1.*not negative'),
        (1, np.nan, r'init\["I"\] is nan. It must'),
        (2, -1, "ts is not increasing at -1.*Sort it"),
    ]
    if name in SAMPLED + EXACT:
        cases.append((1, 2.5, r'init\["I"\] is 2.5.*Pass a whole number'))
    if name in STEPPED:
        cases.append((2, 1.5, "ts holds 1.5.*multiple of dt=1.*Change"))
    assert_refused(infected, [0.3, 1, 2], cases)
    with pytest.raises(
        ValueError, match=r'"i". Use one of "S", "I", "R". Did you mean "I"'
    ):
        run(name, init={"i": 1})
    with pytest.raises(ValueError, match=r"ts has shape \(0,\). Pass"):
        run(name, ts=[])


@on()
@pytest.mark.slow
def test_a_node_cannot_be_in_two_states(name):
    def infected(recovered):
        init = {"I": np.array([1, 0, 0]), "R": recovered * jnp.array([1, 1, 0])}
        return run(name, population=PATH, init=init)["I"]

    assert_refused(
        infected, [0], [(0, 1, r'init\["R"\] holds 1.*two states at once. Give')]
    )


@pytest.mark.slow
@on(*STEPPED)
def test_probabilities_above_one(name):
    def infected(p, q):
        pair = je.Graph.from_edges([(0, 1)], [2])
        return run(name, je.SIR(je.Prob(p), je.Prob(q)), pair)["I"]

    cases = [
        (0, 0.6, "S -> I .* probability 1.2.*Lower"),
        (1, 1.2, "is 1.2.*from 0 to 1"),
    ]
    assert_refused(infected, [0.5, 0.5], cases)


@pytest.mark.parametrize("method", [je.Recurrence, je.Chain, je.MasterEquation])
def test_three_tenths_is_a_multiple_of_a_tenth(method):
    key = KEY if method is je.Chain else None
    result = je.simulate(SIR, TOWN, {"I": 1}, [0, 0.3, 0.7], method(0.1), key=key)
    assert result.final.t == pytest.approx(0.7)


@on()
def test_keys_and_trials_go_with_stochastic_methods(name):
    options, message = {"trials": 5}, r"trials is 5.*Chain\(\) and a key"
    if name in SAMPLED:
        options, message = {}, r"Pass key=jax.random.key\(0\)"
    with pytest.raises(ValueError, match=message):
        je.simulate(SIR, TOWN, {"I": 1}, [0, 1], METHODS[name], **options)


@on()
@pytest.mark.slow
def test_the_edges_of_the_parameter_space_with_an_empty_group(name):
    ages = je.Groups([2, 0, 3], np.ones((3, 3)))

    @jax.jit
    def counts(rates, first):
        result = run(name, je.SIR(*rates), ages, {"I": first})
        return jnp.stack([result[state][-1] for state in "SIR"])

    slopes = jax.jit(jax.jacrev(counts))
    for rates, first in [([0.0, 0], 2), ([0.5, 0.1], 0), ([0.5, 0], 5)]:
        assert_allclose(
            counts(jnp.array(rates), first), [5 - first, first, 0], 1e-6, 1e-6
        )
        assert name in SAMPLED or np.isfinite(slopes(jnp.array(rates), first)).all()


@pytest.mark.slow
@on(*STEPPED)
def test_certain_and_impossible_events(name):
    def infected(p):
        model = je.SIR(je.Prob(p), je.Prob(p))
        return run(name, model, PATH, {"I": {0: 1}}, detail=True).detail("I")

    for p in (0, 1):
        assert_allclose(infected(p), np.eye(3)[np.arange(3) * p], atol=1e-7)
        assert name in SAMPLED or np.isfinite(jax.jacrev(infected)(float(p))).all()


@pytest.mark.slow
@on()
def test_one_person_takes_one_of_two_exits(name):
    model = je.Model(je.Transition("I", "R", 5), je.Transition("I", "D", 5))
    result = run(name, model, je.WellMixed(1), {}, [0, 1], 20_000)
    assert (result["R"] + result["D"] <= 1).all()
    assert_expected(name, result["D"][..., 1], -np.expm1(-10) / 2)


@pytest.mark.slow
@on("ODE", "Recurrence", *SAMPLED)
def test_billions_of_people(name):
    result = run(name, population=je.WellMixed(1_400_000_000), init={"I": 10}, trials=2)
    if name in SAMPLED:
        assert (sum(result[s] for s in "SIR") == 1_400_000_000).all()
        with pytest.raises(ValueError, match=r"below 2,147,483,648.*jax_enable_x64"):
            run(name, population=je.WellMixed(3e9))
    else:
        first = 15 * np.expm1(0.2) if name == "ODE" else 3
        assert result.flow("S", "I")[0] == pytest.approx(first, rel=1e-4)
        huge = run(name, population=je.WellMixed(3e9), init={"I": 10})
        assert huge.flow("S", "I")[0] == pytest.approx(first, rel=1e-4)


@on(*SMOOTH)
@pytest.mark.slow
def test_the_gradient_in_the_day_of_a_jump(name, float64):
    @jax.jit
    def recovered(day):
        return run(name, je.SIR(je.Steps([day], [0.4, 0.1]), 0.1), ts=[0, 20])["R"][-1]

    numeric = float(recovered(10 + 1e-5) - recovered(10.0)) / 1e-5
    assert numeric > 0.01 and jax.grad(recovered)(10.0) == pytest.approx(
        numeric, rel=1e-3
    )


@pytest.mark.slow
@on()
def test_one_day_in_a_quiet_thousand(name):
    model = je.Model(je.Transition("S", "V", je.Steps([617, 618], [0, 0.5, 0])))
    result = run(name, model, init={}, ts=[0, 1000], trials=2000)
    assert_expected(name, result["V"][..., 1], -10 * np.expm1(-0.5))


@pytest.mark.slow
@on()
def test_a_move_is_felt_exactly_once(name):
    @jax.jit
    def flows(at):
        moves = (
            je.Move("S", "I", at=at, count=10),
            je.Move("S", "V", at=at, fraction=0.3),
        )
        result = run(name, je.Model(*moves), je.WellMixed(20), {}, range(4), 4000)
        return result.flow("S", "I"), result.flow("S", "V")

    for at, interval in [(0.5, 0), (0, 0), (1, 1), (2.7, 2), (-1, None), (3, None)]:
        (imported, vaccinated), when = flows(float(at)), np.arange(3) == interval
        assert_allclose(imported - 10 * when, 0, atol=1e-4)
        assert_expected(name, vaccinated, 3 * when)


@on()
def test_a_fast_recovery_leaves_a_finite_likelihood(name):
    infected = run(name, je.SIR(1, 50), ts=range(10))["I"]
    assert (infected >= 0).all()
    assert np.isfinite(je.Poisson().log_likelihood(infected, np.ones(10)))


@on()
@pytest.mark.slow
def test_a_stiff_model(name):
    def solve():
        return run(
            name, je.SEIR(0, 1e7, 1e-3), init={"E": 10}, ts=[0, 1000], trials=2000
        )

    if name in ("ODE", "Master"):
        with pytest.raises(ValueError, match=r"stiff.*(Kvaerno5|Gillespie)"):
            solve()
    else:
        days = 999 if name in STEPPED else 1000
        assert_expected(name, solve()["I"][..., 1], 10 * np.exp(-1e-3 * days))


@on()
@pytest.mark.slow
def test_an_intervention_that_changes_nothing(name):
    same = je.SIR(je.Steps([1.5], [0.3, 0.3]), 0.1).with_transitions(
        je.Move("S", "R", at=1, fraction=0)
    )
    a, b = (run(name, model, ts=range(6), trials=50)["I"] for model in (SIR, same))
    assert_allclose(a, b, 1e-5)


@on()
@pytest.mark.slow
def test_labels_weights_of_zero_and_repeated_edges(name):
    star = je.Graph.from_edges([("a", 10), ("a", 20), (20, "a")], [0, 5, 5])
    result = run(name, je.SI(0.1), star, {"I": {"a": 1}}, [0, 1], 20_000, detail=True)
    assert not result.detail("I", at=10).any()
    assert_expected(name, result.detail("I", at=20)[..., 1], -np.expm1(-0.5))


@pytest.mark.slow
@on("ODE", "Recurrence", *SAMPLED)
def test_a_hub_with_70_000_infectious_neighbours(name):
    leaves = np.arange(1, 70_001)
    star = je.Graph.from_edges(np.stack([leaves, 0 * leaves], 1), directed=True)
    # A counter that wrapped round at 65,536 would give a hazard of 1, not 16.
    result = run(
        name, je.SI(16 / 70_000), star, {"I": np.arange(70_001) > 0}, [0, 1], 20
    )
    assert (result.flow("S", "I") > 0.999).all()


@pytest.mark.slow
@on()
def test_infection_does_not_travel_back_in_time(name):
    days = je.Layers.from_contacts([1, 2], [(1, 2), (0, 1)], 1)
    result = run(name, je.SI(30), days, {"I": {0: 1}}, [0, 4], 20, detail=True)
    assert_allclose(result.detail("I")[..., 1, :] - np.array([1, 1, 0]), 0, atol=1e-5)


@on(*SAMPLED)
def test_a_gradient_through_a_sample_is_no_silent_zero(name):
    with pytest.raises(TypeError, match="Differentiate Recurrence or ODE"):
        jax.jit(jax.grad(lambda beta: run(name, je.SIR(beta, 0.1))["I"].mean()))(0.3)


@on()
def test_sizes_that_cannot_fit_are_refused_at_once(name):
    if name in EXACT:
        with pytest.raises(
            MemoryError, match=r"205,891,132,094,649 configurations.*Use"
        ):
            run(name, population=je.Graph.cycle(30))
    else:
        with pytest.raises(MemoryError, match=r"needs [\d,]+\.\d GB.*(Save|Use) fewer"):
            run(
                name,
                population=je.Lattice((40_000, 40_000)),
                ts=range(1000),
                detail=True,
            )


@pytest.mark.slow
@on("ODE", "Gillespie", "Master")
def test_decimal_years_give_what_days_from_zero_give(name):
    days, model = np.arange(30), je.SIR(0.4 * 365, 0.2 * 365)
    town = TOWN if name == "Master" else je.WellMixed(20_000)
    near, far = (
        run(name, model, town, {"I": 5}, origin + days / 365).flow("S", "I")
        for origin in (0, 2020.25)
    )
    assert_allclose(far, near, 1e-4, 2 * (name in SAMPLED))


def test_times_that_are_float32_already_stand_for_an_even_grid_or_are_refused():
    def cases(ts):
        return run("ODE", je.SIR(0.4 * 365, 0.2 * 365), je.WellMixed(1e6), ts=ts).flow(
            "S", "I"
        )

    rounded = 2020.25 + jnp.arange(90) / 365
    for found in (cases(rounded), jax.jit(cases)(rounded)):
        assert_allclose(found, cases(np.arange(90) / 365), 1e-3)
    with pytest.raises(ValueError, match=r"2020\.25.*float32 blurs"):
        cases(rounded[np.array([0, 1, 3, 4, 7])])


@on("ODE", "Recurrence")
@pytest.mark.parametrize(
    "ts", [np.arange(6000), [0, 6000]], ids=["daily", "at the end"]
)
def test_a_wave_that_float32_would_lose_is_an_error(name, ts):
    with pytest.raises(ValueError, match="float64"):
        run(name, je.SIRS(0.4, 0.2, 1 / 3650), je.WellMixed(1e6), {"I": 10}, ts)


@pytest.mark.parametrize("unit", [1, 365], ids=["days", "years"])
def test_that_wave_comes_in_float64(unit, float64):
    def field(y, t):  # S, and the logarithm of I.
        i = np.exp(y[1])
        return (1e6 - y[0] - i) / 3650 - 0.4e-6 * y[0] * i, 0.4e-6 * y[0] - 0.2

    days = np.array([0, 3750, 3800, 3850])
    exact = np.exp(
        odeint(field, [1e6 - 10, np.log(10)], days, rtol=1e-12, mxstep=10**5)[:, 1]
    )
    model = je.SIRS(0.4 * unit, 0.2 * unit, unit / 3650)
    found = run("ODE", model, je.WellMixed(1e6), {"I": 10}, days / unit)["I"]
    assert exact[2] > 35_000
    assert_allclose(found, exact, 1e-4)


@pytest.mark.slow
@on("ODE", "Recurrence")
def test_an_epidemic_that_is_over_for_good_or_comes_back_by_import_is_no_error(name):
    def ill(*more):
        model = je.SIR(je.Steps([20, 900], [0.3, 0, 0.3]), 0.2).with_transitions(*more)
        return run(name, model, je.WellMixed(1e6), ts=[0, 800, 900, 930])["I"]

    assert (ill()[1:] == 0).all()
    fresh = run(name, je.SIR(0.3, 0.2), je.WellMixed(1e6), ts=[0, 30])["I"][-1]
    assert_allclose(ill(je.Move("S", "I", at=900, count=1))[-1], fresh, 1e-3)


@on(*SMOOTH[:3])
@pytest.mark.slow
@pytest.mark.optimised
def test_a_failed_member_adds_nothing_to_a_shared_gradient(name):
    def total(gamma, betas):
        def member(beta):
            return run(name, je.SIR(beta, gamma), throw=False)["I"][-1]

        return jnp.nansum(jax.vmap(member)(betas))

    slope, good = jax.jit(jax.grad(total)), jnp.full(3, 0.5)
    stiff = 1e9 if name == "ODE" else -1
    assert_allclose(
        slope(0.1, jnp.array([0.5, np.nan, stiff])), slope(0.1, good) / 3, 1e-5
    )


def test_a_failed_run_stays_nan_under_exp():
    def growth(beta):
        return jnp.exp(run("Recurrence", je.SIR(beta, 0.1), throw=False)["I"])

    found = jax.jit(jax.vmap(growth))(jnp.array([0.3, -1]))
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).all()
