"""Births, deaths, travel and reservoirs, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, sparse, stats

import jaxepi as je
from jaxepi.contract.runs import check_accounts
from tests.helpers import KEY, assert_distribution, assert_mean, chi_square, evolve

TINY_RUNS = True
slow = pytest.mark.slow
SIR = ["S", "I", "R"]
RATES = np.array([[0, 0.3, 0.1, 0], [0.05, 0, 0, 0], [0.2, 0.4, 0, 0.25], [0, 0, 0, 0]])
FOUR = je.Groups([300, 0, 100, 0], np.eye(4), labels=list("abcd"))


def name(x):
    return type(x).__name__


def solved(change, y0, t):
    return integrate.solve_ivp(change, (0, t), y0, rtol=1e-10, atol=1e-10).y[:, -1]


def sampling(method, trials=4000):
    return {"key": KEY, "trials": trials} if method.stochastic else {}


def assert_expected(found, exact, method):
    if method.stochastic:
        return assert_mean(found, exact)
    assert_allclose(found, exact, 2e-5, 1e-5)


def test_mortality_from_the_disease_shrinks_the_size_that_the_force_divides_by():
    def change(t, y):
        new = 0.6 * y[0] * y[1] / y[:3].sum()
        return [-new, new - 0.25 * y[1], 0.1 * y[1], 0.15 * y[1]]

    model = je.SIR(0.6, 0.1).with_transitions(je.Death("I", 0.1), je.Death("I", 0.05))
    run = je.simulate(model, je.WellMixed(1000), {"I": 5}, [0, 40])
    found = [*(run.final[s] for s in SIR), run.final.flow("I", None)]
    assert_allclose(found, solved(change, [995, 5, 0, 0], 40), 5e-5)


@slow
def test_cholera_spreads_through_water_that_is_no_part_of_the_population(precision):
    def change(t, y):
        s, i, w, _ = y.reshape(4, 2)
        new = 0.25 * s * (contacts @ ((i + 2 * w) / sizes))
        return np.r_[-new, new - 0.25 * i, 0.1 * i - 0.1 * w, 0.25 * i]

    contacts, sizes = np.array([[1, 0.2], [0.1, 1]]), np.array([600, 200])
    model = je.Model(
        je.Birth("W", 0.1, by="I"),
        je.Infection("S", "I", 0.25, by={"I": 1, "W": 2}),
        je.Death("W", 0.1),
        je.Transition("I", "R", 0.25),
        reservoirs=["W"],
    )
    run = je.simulate(model, je.Groups(sizes, contacts), {"W": 40}, [0, 30])
    exact = solved(change, [600, 200, 0, 0, 30, 10, 0, 0], 30)
    found = np.ravel([run.final.detail(s) for s in "SIWR"])
    assert_allclose(found, exact, 2e-5 if precision == "float32" else 1e-7)
    assert_allclose(je.final_size(run), 800 - exact[:2].sum(), 2e-5)


@slow
@pytest.mark.parametrize("method", [je.Gillespie(), je.Chain(0.25)], ids=name)
def test_arrivals_and_deaths_have_poissons_law_in_groups_that_start_empty(method):
    model = je.Model(je.Inflow("S", [1.5, 40.0]), je.Death("S", 0.5))
    empty = je.Groups([0, 0], np.eye(2))
    run = je.simulate(model, empty, {}, [0, 3], method, key=KEY, trials=20_000)
    stay = 0.25 / -np.expm1(-0.125) if name(method) == "Chain" else 2
    means = np.array([1.5, 40]) * stay * -np.expm1(-1.5)
    for x, mean in zip(np.asarray(run.final.detail("S")).T, means, strict=True):
        law = stats.poisson(mean).pmf(np.arange(200))
        assert chi_square(np.bincount(x, minlength=200), len(x) * law) > 1e-4
    assert_mean(run.flow(None, "S")[:, 0], 3 * 41.5)


@slow
def test_a_line_of_births_and_deaths_dies_out_as_kendall_found():
    model, one = je.Model(je.Birth("S", 0.7), je.Death("S", 0.4)), je.WellMixed(1)
    exact = 0.4 * np.expm1(0.3 * 4) / (0.7 * np.exp(0.3 * 4) - 0.4)
    runs = je.simulate(model, one, {}, [0, 4], je.Gillespie(), key=KEY, trials=40_000)
    assert_mean(runs["S"][:, -1] == 0, exact)
    run = je.simulate(model, one, {}, [0, 4], je.MasterEquation(cap=100))
    assert_allclose(je.distribution(run, "S")[-1, 0], exact, 1e-5)
    assert_allclose(run["S"][-1], np.exp(1.2), 1e-4)


@slow
@pytest.mark.parametrize("dt", [None, 0.5])
def test_the_chance_of_passing_the_cap_is_reported(dt):
    model, method = je.Model(je.Inflow("S", 2.0)), je.MasterEquation(dt, cap=13)
    run = je.simulate(model, je.WellMixed(1), {}, [0, 2], method)
    assert_allclose(run.lost, [0, stats.poisson(4).sf(12)], atol=2e-6)
    law = stats.poisson(4).pmf(np.arange(-1, 13))
    assert_allclose(je.distribution(run, "S")[-1], law, atol=2e-6)


@slow
@pytest.mark.parametrize(
    "method", [je.ODE(), je.Gillespie(), je.Chain(0.25), je.Recurrence(0.25)], ids=name
)
def test_travel_follows_the_matrix_exponential(method):
    generator = RATES - np.diag(away := RATES.sum(1))
    law = linalg.expm(2 * generator)
    if hasattr(method, "dt"):
        step = generator * (-np.expm1(-away / 4) / (away + 1e-30))[:, None]
        law = np.linalg.matrix_power(np.eye(4) + step, 8)
    table = pd.DataFrame(RATES, list("abcd"), list("abcd")).loc[
        list("cadb"), list("bdac")
    ]
    model, options = je.Model(je.Travel("S", table)), sampling(method)
    run = je.simulate(model, FOUR, {}, [0, 2], method, detail=True, **options)
    exact = np.asarray(FOUR.sizes) @ law
    assert_expected(run.final.detail("S"), exact, method)
    if method.stochastic:  # Each person goes by themselves.
        variance = np.asarray(FOUR.sizes) @ (law * (1 - law))
        assert_mean((run.final.detail("S") - exact) ** 2, variance)


@slow
def test_a_sparse_matrix_gives_the_draws_of_a_traced_one_and_costs_its_links():
    def run(rates, n=37):
        groups = je.Strata(np.full(n, 1000), "place")
        model = je.Model(je.Travel("S", rates))
        return je.simulate(model, groups, {}, [0, 3], je.Chain(1), key=KEY).final

    def hub(n):
        rates = sparse.lil_array((n, n))
        rates[0, 1:], rates[1:, 0], rates[3, [5, 9]] = 0.3 / n, 0.01, 0.1
        return rates

    known = run(hub(37)).detail("S")
    assert_array_equal(jax.jit(run)(hub(37).toarray()).detail("S"), known)
    assert known.sum() == 37_000 and known[0] != 1000

    def memory(n):
        program = jax.jit(lambda: run(hub(n), n)).lower().compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(2000) < 0.05 * 4 * 2000**2


@slow
@pytest.mark.parametrize("method", [je.ODE(), je.Recurrence(0.5)], ids=name)
def test_a_rate_of_zero_keeps_its_gradient(method):
    def reached(rates):
        model = je.Model(je.Travel("S", rates))
        return je.simulate(model, FOUR, {}, [0, 2], method).final.detail("S", at="d")

    exact = np.zeros((4, 4))
    exact[:3, 3] = [600, 0, 200]
    assert_allclose(jax.grad(reached)(jnp.zeros((4, 4))), exact, 1e-4, 1e-3)


@slow
@pytest.mark.parametrize("method", [je.ODE(), je.Gillespie()], ids=name)
def test_rates_of_each_form_and_births_into_one_group(method):
    def change(t, y):
        s, i = y.reshape(2, 4)
        roads = RATES * t / 2 + RATES.T * 2 * (t >= 1)
        born = np.eye(4)[1] * (0.1 + 0.1 * t) * (0.5 * s + [1, 2, 3, 4] * i).sum()
        inflow = (20 - 5 * t) * np.array([0.75, 0, 0.25, 0])
        ds = s @ roads - s * roads.sum(1) + born + inflow
        return np.r_[ds, -i * np.array([0.1, 0, 0.4, 0]) * (1 + (t % 1 >= 0.5))]

    deaths = np.outer([1, 2], [0.1, 0, 0.4, 0])
    model = je.Model(
        je.Travel("S", je.Knots([0, 2], [0 * RATES, RATES])),
        je.Travel("S", sparse.csr_array(RATES.T), strength=je.Steps([1], [0, 2])),
        je.Birth(
            "S", je.Knots([0, 2], [0.1, 0.3]), {"S": 0.5, "I": [1, 2, 3, 4]}, into="b"
        ),
        je.Inflow("S", je.Bounded(lambda t: 20 - 5 * t, 20)),
        je.Death("I", je.Periodic([0.5, 0.5], deaths)),
    )
    init, options = {"I": [20, 0, 30, 0]}, sampling(method, 1000)
    final = je.simulate(model, FOUR, init, [0, 2], method, **options).final
    exact = solved(change, [280, 0, 70, 0, 20, 0, 30, 0], 2)
    found = np.concat([final.detail("S"), final.detail("I")], -1)
    assert_expected(found, exact, method)


def small(beta=1.2, birth=0.1, away=0.3):
    return je.SIS(beta, 0.3).with_transitions(
        je.Birth("S", birth, by="I", into=1),
        je.Death("I", 0.2),
        je.Travel("I", {0: {1: away}, 1: {0: 0.1}}),
    )


PAIR = je.Groups([2, 0], [[1, 0.5], [0.5, 1]])


@slow
def test_the_master_equation_and_gillespie_agree_with_brute_force():
    def events(x):
        s, i = np.reshape(x, (2, 2))
        force = np.asarray(PAIR.contacts) @ (i / np.maximum(s + i, 1))
        for k, (a, b) in enumerate([np.eye(4, dtype=int)[[g, 2 + g]] for g in (0, 1)]):
            yield 1.2 * s[k] * force[k], tuple(x - a + b)
            yield 0.3 * i[k], tuple(x + a - b)
            yield 0.2 * i[k], tuple(x - b)
            yield (0.3, 0.1)[k] * i[k], tuple(x - b + np.eye(4, dtype=int)[3 - k])
        yield 0.1 * i.sum() * (sum(x) < 8), tuple(x + np.eye(4, dtype=int)[1])

    exact, start = evolve((1, 0, 1, 0), events, 1.5), {"I": [1, 0]}
    run = je.simulate(small(), PAIR, start, [0, 1.5], je.MasterEquation(cap=8))
    people, p = je.configurations(run.final)
    rows = np.hstack([people["S"], people["I"]]).tolist()
    assert_allclose(p, [exact.get(tuple(x), 0) for x in rows], atol=2e-6)
    options = sampling(je.Gillespie(), 50_000)
    final = je.simulate(small(), PAIR, start, [0, 1.5], je.Gillespie(), **options).final
    assert_distribution(np.hstack([final.detail("S"), final.detail("I")]), exact)


@slow
@pytest.mark.parametrize("form", [lambda x: x, je.Prob], ids=["rate", "Prob"])
def test_chain_and_its_score_have_the_master_equations_law_and_gradient(form):
    def outcome(x, method, **options):
        model = je.Model(
            je.Birth("S", form(x[0]), into=0),
            je.Travel("S", form(jnp.array([[0, x[1], 0.2], [0, 0, 0], [0, 0, 0]]))),
        )
        three = je.Groups([1, 0, 0], np.eye(3))
        return je.simulate(model, three, {}, [0, 1], method, **options).final

    def exact(x):
        people, p = je.configurations(outcome(x, je.MasterEquation(0.5, cap=6)))
        return p @ people["S"], (people["S"], p)

    def sampled(x, key):
        people = outcome(x, je.Chain(0.5, gradient="score"), key=key).detail("S")
        return people, people

    x, keys = jnp.array([0.1, 0.4]), jax.random.split(KEY, 40_000)
    slopes, (rows, p) = jax.jit(jax.jacfwd(exact, has_aux=True))(x)
    each = jax.vmap(jax.jacfwd(sampled, has_aux=True), (None, 0))
    estimates, drawn = jax.jit(each)(x, keys)
    assert_distribution(
        drawn, dict(zip(map(tuple, rows.tolist()), p.tolist(), strict=True))
    )
    assert_mean(estimates, slopes)


@slow
@pytest.mark.parametrize("method", [je.ODE(), je.Chain(0.5), je.Gillespie()], ids=name)
def test_a_move_at_many_times_shifts_all_groups_at_once_and_draws_anew(method):
    model = je.Model(
        je.Move(
            "S", "S", at=[2.5, 0.5, 1], fraction=0.5, to={"a": "b", "b": "c", "d": "a"}
        ),
        je.Move("S", "V", at=[2.75], count=10, to={"c": "d"}),
    )
    options = sampling(method)
    run = je.simulate(model, FOUR, {}, [0, 1, 3], method, detail=True, **options)
    shares = np.array([1, 3, 4, 0]) / 8
    assert_expected(run.final.detail("S"), 300 * shares + [0, 0, 90, 0], method)
    assert_expected(run.final.detail("V"), [0, 0, 0, 10], method)
    if method.stochastic:
        assert_mean((run.final.detail("S")[:, 0] - 37.5) ** 2, 300 * 7 / 64)
    else:
        check_accounts(run, 400)


def test_the_program_does_not_grow_with_a_moves_times():
    def operations(n):
        model = je.Model(je.Move("S", "V", at=np.arange(n), fraction=0.1))
        run = jax.jit(lambda m: je.simulate(m, FOUR, {}, [0, 9], je.Recurrence(1)))
        return run.lower(model).as_text().count(" = ")

    # Not 2, since arrays as long as ts would share some operations with it.
    assert operations(500) == operations(3)


@slow
def test_pulsed_vaccination_ends_the_disease_at_shulgins_threshold():
    """Shulgin, Stone and Agur, "Pulse vaccination strategy in the SIR epidemic model"."""
    mu, period, r0 = 0.02, 2.0, 8.0

    def growth(p):
        grown = np.expm1(mu * period)
        lowest = (1 - p) * grown / (p + grown)  # The share in S just after a pulse.
        mean = 1 - (1 - lowest) * -np.expm1(-mu * period) / (mu * period)
        pulses = je.Move("S", "R", at=period * np.arange(1, 4), fraction=p)
        model = je.SIR(r0 * (20 + mu), 20.0).with_transitions(
            je.Birth("S", mu), je.Death(SIR, mu), pulses
        )
        init = {"I": 1e-4, "R": 1e6 * (1 - lowest)}
        cases = je.simulate(model, je.WellMixed(1e6), init, [0, 4 * period])["I"]
        return np.log(cases[1] / cases[0]), 4 * period * (20 + mu) * (r0 * mean - 1)

    (rises, expected), (falls, predicted) = growth(0.24), growth(0.25)
    assert rises > 0 > falls
    assert_allclose([rises, falls], [expected, predicted], atol=0.01)


@slow
@pytest.mark.parametrize(
    "method",
    [je.ODE(), je.Recurrence(1), je.Chain(1), je.Gillespie(cap=1000)],
    ids=name,
)
def test_a_population_that_explodes_is_an_error(method):
    yule, key = je.Model(je.Birth("S", 0.7)), KEY if method.stochastic else None
    with pytest.raises(ValueError, match=r"population reaches .* deaths keep up"):
        je.simulate(yule, je.WellMixed(1), {}, [0, 500], method, key=key)
    if name(method) == "Chain":  # Up to there it is right, with Poisson's variance.
        inflow, options = je.Model(je.Inflow("S", 2e9)), sampling(method)
        born = je.simulate(inflow, je.WellMixed(1), {}, [0, 1], method, **options)["S"]
        z = (np.asarray(born[:, 1], float) - 2e9 - 1) / 2e9**0.5
        assert_mean(np.c_[z, z**2], [0, 1])


@slow
def test_a_group_that_dies_out_infects_nobody_and_spoils_no_gradient():
    def cases(beta):
        model = je.Model(je.Infection("S", "I", beta), je.Death(["S", "I"], [5.0, 0]))
        groups = je.Groups([10, 100], [[0, 0], [1, 0]])
        run = je.simulate(model, groups, {"I": [10, 0]}, [0, 20, 40])
        return run.flow("S", "I").sum(), run.flow("S", "I")[1]

    slope, late = jax.grad(cases, has_aux=True)(0.01)
    assert late == 0 and 0 < slope < 2000


def run_on(population, *parts, method=None, init=None, **kinds):
    model = je.Model(*parts, **kinds)
    return je.simulate(
        model, population, init or {}, [0, 1], method or je.Recurrence(1)
    )


BAD = {
    r'as in Transition\("R", "S", mu\)': lambda: run_on(
        je.Graph.cycle(3), je.Transition("S", "R", 1), je.Death("R", 0.1)
    ),
    "WellMixed is one group": lambda: run_on(je.WellMixed(3), je.Travel("S", [[0]])),
    r"has shape \(2, 2\). For 4 groups": lambda: run_on(
        FOUR, je.Travel("S", np.eye(2))
    ),
    "Pass a square matrix": lambda: je.Travel("S", [0.1, 0.2]),
    "An entry in rates of Travel of S is -0.1": lambda: je.Travel("S", {0: {1: -0.1}}),
    'rates of Travel of S: "e"': lambda: run_on(FOUR, je.Travel("S", {"a": {"e": 1}})),
    "as its strength=": lambda: run_on(FOUR, je.Travel("S", lambda t: 0.1)),
    "length of stay": lambda: je.Birth("S", je.Erlang(0.1, 2)),
    "rate of Death from S is -1": lambda: je.Death("S", -1),
    "Name each state once": lambda: je.Death(["S", "S"], 1),
    'Birth into S: "X"': lambda: je.Model(je.Birth("S", 1, by="X")),
    'in reservoirs: "w"': lambda: je.Model(je.Death(["S", "W"], 1), reservoirs="w"),
    "W, is where people start": lambda: je.Model(je.Death("W", 1), reservoirs="W"),
    "holds 2.0 twice": lambda: je.Move("S", "V", at=[2, 1, 2], count=1),
    "two times in the step": lambda: run_on(
        FOUR, je.Move("S", "V", at=[0.1, 0.6], count=1)
    ),
    r"MasterEquation\(cap=": lambda: run_on(
        je.WellMixed(2), je.Birth("S", 1), method=je.MasterEquation()
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


CLOSED = je.SIR(1, 1)


@pytest.mark.parametrize(
    ("make", "meant"),
    [
        (lambda: [je.Death(["S", "i"], 1)], "I"),
        (lambda: [je.Birth("s", 1)], "S"),
        (lambda: [je.Travel("R ", np.ones((2, 2)))], "R"),
        (lambda: [je.Transition("i", "D", 1)], "I"),
        (lambda: [je.Move("S", "r", at=1, count=1)], "R"),
        (lambda: [je.Infection("s", "I", 1)], "S"),
        (lambda: [je.Transition("I", "Treated", 1), je.Death("Treatd", 1)], "Treated"),
    ],
)
def test_a_misspelt_state_is_refused_unless_it_is_listed(make, meant):
    rules = [*CLOSED.transitions, *make()]
    with pytest.raises(ValueError, match=f'you mean "{meant}"') as error:
        CLOSED.with_transitions(*make())
    with pytest.raises(ValueError, match=f'you mean "{meant}"'):
        je.Model(*rules)
    slip = str(error.value).split('"')[1]
    je.Model(*rules, states=CLOSED.with_states(slip).with_transitions(*make()).states)


def test_two_species_may_differ_only_in_case():
    rules = [je.Infection("s", "i", 1, by="I"), je.Transition("i", "r", 1)]
    rules += [
        je.Birth("e", 1, by="s"),
        je.Transition("e", "s", 1),
        je.Death(["s", "V"], 1),
    ]
    assert len(je.SEIR(1, 1, 1).with_transitions(*rules).states) == 9


def test_plain_amounts_that_may_be_for_the_times_are_refused():
    for kind in "count", "fraction":
        with pytest.raises(ValueError, match="for each time or for each group"):
            jax.eval_shape(
                lambda x, k=kind: je.Move("S", "V", at=[1, 2], **{k: x}), np.ones(2)
            )
        je.Move("S", "V", at=[1, 2], **{kind: {0: 1, 1: 0}})


def test_a_stay_that_states_share_is_a_lifespan_or_refused():
    death = je.Death(["S", "R"], je.Erlang(0.5, 3))
    for changes in (
        [je.Transition("S", "R", 1)],
        [je.Move("R", "S", at=1, count=1)],
        CLOSED.transitions,
    ):
        with pytest.raises(ValueError, match="For a lifespan"):
            je.Model(*changes, death)
    model = je.Model(je.Transition("S", "R", 1, same_stay=True), death)
    run = je.simulate(model, je.WellMixed(1), {}, [0, 2])
    assert_allclose(run["S"][-1] + run["R"][-1], np.exp(-3) * (1 + 3 + 9 / 2), 1e-4)
