"""With no `dt`, a model of rates means what it does in continuous time."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import jaxepi as je
from tests.helpers import KEY, assert_mean, slow

CITY = je.WellMixed(10**9)  # So many that one sample is as good as the mean.


def assert_close(found, expected, share=0.03):
    """Within a share of each curve's own peak."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    error = abs(found - expected).max(-1) / expected.max(-1)
    assert (error < share).all(), error


def test_chain_follows_random_traced_rates_as_scipy_does():
    rng, ts = np.random.default_rng(0), np.arange(0, 81, 4)
    gamma, sigma = np.exp(rng.uniform(np.log(0.1), np.log(2), (2, 24)))
    beta = gamma * np.concat([rng.uniform(0.8, 1.1, 8), rng.uniform(1.1, 6, 16)])
    omega = rng.choice([0, 0.02, 0.3], 24)

    def run(*rates):
        model = je.SEIRS(*rates)
        run = je.simulate(model, CITY, {"I": 10**6}, ts, je.Chain(), key=KEY)
        return run["I"], run.flow("S", "E")

    def exact(beta, sigma, gamma, omega):
        def change(t, y):
            flows = beta * y[0] * y[2] / 1e9, sigma * y[1], gamma * y[2], omega * y[3]
            return *(np.roll(flows, 1) - flows), flows[0]

        start = 1e9 - 1e6, 0, 1e6, 0, 0
        y = integrate.solve_ivp(change, (0, 80), start, t_eval=ts, rtol=1e-9).y
        return y[2], np.diff(y[4])

    ill, new = jax.vmap(run)(beta, sigma, gamma, omega)
    expected = [*zip(*map(exact, beta, sigma, gamma, omega), strict=True)]
    assert_close(ill, expected[0], 0.02)
    assert_close(new, expected[1], 0.02)
    np.testing.assert_allclose(new.sum(1, dtype=float), np.sum(expected[1], 1), 0.02)


def random_model(rng, groups):
    """Some of every kind of flow, among four states."""

    def rate(low, high):
        x = np.exp(rng.uniform(np.log(low), np.log(high)))
        return [
            x,
            je.Steps([rng.uniform(1, 9)], [x, x / 2]),
            je.Knots([0, 10], [x / 2, x]),
            je.Periodic([0.7, 1.6], [x, x / 2]),
            je.Bounded(lambda t: x * (0.75 + 0.25 * jnp.cos(t)), x),
        ][rng.integers(5)]

    parts = [
        je.Infection("S", "E", rate(0.6, 2), by={"I": 1.0, "E": rng.uniform(0, 0.3)}),
        je.Transition("E", "I", je.Erlang(rng.uniform(0.3, 1), rng.integers(1, 4))),
        je.Transition("I", "R", rate(0.2, 0.6)),
    ]
    more = [
        [je.Transition("R", "S", rate(0.05, 0.5))],
        [je.Infection("E", "R", rate(0.05, 0.3), by="R")],
        [je.Move("S", "R", at=rng.uniform(1, 9, 2), fraction=0.2)],
        [
            je.Transition(
                "S", "R", je.Responsive(lambda t, n: n["I"] / (n["I"] + n["S"] + 1) / 4)
            )
        ],
    ]
    if groups:
        more += [
            [je.Birth("S", rate(0.02, 0.1)), je.Death(["S", "E", "I", "R"], 0.05)],
            [je.Travel(["S", "I"], rng.uniform(0, 0.3, (2, 2)))],
        ]
    chosen = rng.permutation(len(more))[:3]
    return je.Model(*parts, *(x for i in chosen for x in more[i]), infected=["E", "I"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_models_among_large_groups_agree_with_ode(seed):
    rng = np.random.default_rng(seed)
    towns = je.Groups([6 * 10**8, 2 * 10**8], rng.uniform(0.2, 0.9, (2, 2)))
    setting = random_model(rng, True), towns, {"I": [10**6, 0]}, np.linspace(0, 25, 11)
    run = je.simulate(*setting, je.Chain(), key=KEY, detail=True)
    mean = je.simulate(*setting, detail=True)
    for state in run.states:
        assert_close(run.detail(state).T, mean.detail(state).T, 0.02)


def few_people(kind):
    ring = je.Graph.cycle(9, 0.8)
    return {
        "groups": je.Groups([12, 8], [[1.0, 0.3], [0.4, 0.9]]),
        "graph": je.Graph.from_networkx(nx.barabasi_albert_graph(12, 1, seed=0)),
        "lattice": je.Lattice((3, 4), boundary="closed"),
        "layers": je.Layers(
            {"ring": ring, "all": je.WellMixed(9)},
            {"all": je.Periodic([0.3, 0.4], [1, 0])},
        ),
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["groups", "graph", "lattice", "layers"])
def test_random_models_among_few_people_agree_with_gillespie(kind):
    model = random_model(np.random.default_rng(len(kind)), kind == "groups")
    setting = model, few_people(kind), {"I": 1}, [0, 1.5, 4, 10]
    ours, exact = (
        je.simulate(*setting, method, key=KEY, trials=20_000)
        for method in (je.Chain(), je.Gillespie())
    )
    for state in ours.states:
        error = np.std(exact[state], 0) / np.sqrt(20_000)
        assert_mean(ours[state], np.mean(exact[state], 0), expected_se=error)


def test_a_lone_case_infects_its_neighbour_as_often_as_their_race_says():
    # Steps of 1 give 0.73 here, and steps of 0.1 give 0.525.
    setting = je.SIR(1.0, 1.0), je.Graph.complete(2), {"I": {0: 1}}, [0, 12], je.Chain()
    runs = je.simulate(*setting, key=KEY, trials=40_000, transmissions=True)
    assert_mean(1 - runs["S"][:, -1], 0.5)
    record = runs.transmissions
    assert (record.infector[:, 1] == np.where(record.count == 2, 0, -1)).all()
    assert np.nanmean(record.generation_intervals()) == pytest.approx(0.5, rel=0.03)


@pytest.mark.slow
def test_walkers_move_once_in_a_unit_of_time_and_infect_in_between():
    # Two walkers share a cell in half of the days, and race at rates of 1 within each.
    pair, ts = je.Walkers(2, (1, 2), movement="reseed"), [0, 0.4, 1, 15]
    setting = je.SIR(1.0, 1.0), pair, {"I": {0: 1}}, ts, je.Chain()
    runs = je.simulate(*setting, key=KEY, trials=40_000, detail="counts")
    in_a_day = (1 - np.exp(-2)) / 4
    ever = in_a_day / (1 - (np.exp(-1) + np.exp(-2)) / 2)
    assert_mean(1 - runs["S"], [0, (1 - np.exp(-0.8)) / 4, in_a_day, ever])
    assert (runs.positions[:, 1] == runs.positions[:, 2]).all()


@pytest.mark.slow
def test_chain_feels_short_pulses_and_levels():
    def pulse(t):
        return jnp.where(abs(t - 3.37) < 0.004, 50.0, 0.0)

    beta = je.Responsive(lambda t, n: 0.6 - 0.55 * n["alarm"])
    model = je.SIR(beta, 0.2).with_transitions(
        je.Transition("S", "V", pulse), je.Switch("alarm", "I", above=1e7, duration=6.3)
    )
    setting = model, CITY, {"I": 10**6}, np.arange(0, 31, 3)
    run, mean = je.simulate(*setting, je.Chain(), key=KEY), je.simulate(*setting)
    assert run["V"][-1] == pytest.approx(-1e9 * np.expm1(-0.4), rel=0.01)
    assert_close(run["I"], mean["I"])


@pytest.mark.slow
def test_the_first_to_pass_many_stages_are_not_lost():
    model = je.Model(je.Transition("E", "I", je.Erlang(1 / 15, 4)))
    run = je.simulate(model, CITY, {}, range(4), je.Chain(), key=KEY)
    expected = 1e9 * np.diff(stats.gamma(4, scale=15 / 4).cdf(range(4)))
    np.testing.assert_allclose(run.flow("E", "I"), expected, 0.03)


@pytest.mark.slow
def test_births_and_deaths_stay_balanced_beside_vectors_that_spread():
    def model(renewed):
        return je.Model(
            je.Infection("S", "I", 1.6, by="Y"),
            je.Transition("I", "R", 0.8),
            je.Infection("X", "Y", 1.6, by="I"),
            je.Birth("X", renewed, by=["X", "Y"]),
            je.Death(["X", "Y"], renewed),
            je.Birth("S", 0.05),
            je.Death(["S", "I", "R"], 0.05),
            reservoirs=["X", "Y"],
        )

    setting = model(0.8), je.WellMixed(10**8), {"I": 10**4, "X": 2 * 10**8}
    ts = [0, 2, 4, *range(10, 401, 10)]
    runs = je.simulate(*setting, ts, je.Chain(), key=KEY, trials=16)
    np.testing.assert_allclose(
        runs["I"].mean(0)[:3], je.simulate(*setting, ts[:3])["I"], 0.015
    )
    np.testing.assert_allclose((runs["X"] + runs["Y"]).mean(0), 2e8, 0.005)


@pytest.mark.slow
def test_a_switch_keeps_time_over_many_turns():
    beta = je.Responsive(lambda t, n: 0.5 - 0.45 * n["shut"])
    model = je.SIR(beta, 0.2).with_transitions(
        je.Switch("shut", "I", above=1e7, below=2e6)
    )
    setting = model, CITY, {"I": 2 * 10**6}, range(151)
    runs = je.simulate(*setting, je.Chain(), key=KEY, trials=16)
    assert_close(runs["I"].mean(0), je.simulate(*setting)["I"], 0.02)


@pytest.mark.slow
def test_kalman_filter_refuses_a_trough_that_it_would_lose():
    model, ts = je.SIR(je.Steps([200], [0, 1.5]), 0.5), np.arange(0, 401, 10)
    with pytest.raises(ValueError, match="could never return"):
        je.kalman_filter(
            model, CITY, {"I": 100}, ts, {"I": [np.nan] * 40}, je.Poisson()
        )


def test_recurrence_is_the_limit_of_short_steps_at_any_times():
    model = je.Model(je.Transition("A", "B", 700.0), je.Transition("B", "C", 300.0))
    run = je.simulate(
        model, je.WellMixed(1000), {}, [0, 0.001, 0.0047], je.Recurrence()
    )
    rates = np.array([[-700.0, 700, 0], [0, -300, 300], [0, 0, 0]])
    expected = [1000 * linalg.expm(rates * t)[0, 1] for t in run.ts.tolist()]
    np.testing.assert_allclose(run["B"], expected, 1e-4)


@pytest.mark.parametrize("method", [je.Recurrence, slow(je.Chain)])
def test_a_model_that_counts_in_steps_takes_steps_of_one(method):
    key = KEY if method is je.Chain else None
    setting = je.SIR(0.6, je.After(3)), je.WellMixed(1000), {"I": 10}, range(9)
    unnamed, named = (je.simulate(*setting, x, key=key) for x in (method(), method(1)))
    assert (unnamed["I"] == named["I"]).all()


@pytest.mark.slow
def test_stepping_by_hand_and_going_on_give_the_same_sample():
    chain, model, town = je.Chain(), je.SIR(je.Drift(0.9, 0.2), 0.4), je.WellMixed(1000)
    whole = je.simulate(model, town, {"I": 10}, [0, 4, 9], chain, key=KEY)
    start = chain.init(model, town, {"I": 10}, key=KEY)
    end, _ = jax.lax.scan(
        lambda state, _: (chain.step(model, town, state, key=KEY), None),
        start,
        length=4,
    )
    later = je.simulate(model, town, end, [4, 6, 9], chain, key=KEY)
    assert (end.t, end["R"], later["R"][-1]) == (4, *whole["R"][1:])


def test_rates_beyond_reach_are_refused_soon():
    setting = je.SIR(1.0, 1e9), je.Graph.complete(2), {"I": {0: 1}}, [0, 12], je.Chain()
    with pytest.raises(ValueError, match=r"too fast.*Chain\(0.1\)"):
        je.simulate(*setting, key=KEY, trials=40_000, transmissions=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gradient", "size", "trials", "exact"),
    [
        ("score", 12, 40_000, je.MasterEquation()),
        ("straight_through", 10**8, 2, je.ODE()),
    ],
)
def test_gradients_are_those_of_continuous_time(gradient, size, trials, exact):
    def recovered(p, method, key=None):
        model = je.SIR(je.Steps(p[2:], jnp.stack([p[0], p[0] / 3])), p[1])
        first = {"I": max(size // 100, 2)}
        return je.simulate(model, je.WellMixed(size), first, [0, 4], method, key=key)[
            "R"
        ][-1]

    p, keys = jnp.array([1.2, 0.5, 2.0]), jax.random.split(KEY, trials)
    each = jax.value_and_grad(lambda p, k: recovered(p, je.Chain(gradient=gradient), k))
    values, slopes = jax.vmap(each, (None, 0))(p, keys)
    expected = jax.grad(recovered)(p, exact)
    assert_mean(slopes, expected, expected_se=0.03 * abs(expected) / 4.5)
    plain = jax.vmap(lambda k: recovered(p, je.Chain(), k))(keys)
    np.testing.assert_allclose(values.mean(), plain.mean(), 1e-3)


@pytest.mark.slow
def test_kalman_filter_has_the_moments_of_a_birth_and_death_process():
    model, ts = je.SIR(0.9, 0.6), [0, 2.5, 6]
    found = je.kalman_filter(
        model, CITY, {"I": 2000}, ts, {"I": [np.nan] * 2}, je.Poisson()
    )
    growth = np.exp(0.3 * 6)
    ill = np.asarray(found.final.sample(KEY, 20_000)["I"], float)
    assert found.mean["I"][-1] == pytest.approx(2000 * growth, rel=0.002)
    assert ill.var() == pytest.approx(
        2000 * 1.5 / 0.3 * growth * (growth - 1), rel=0.04
    )


# Fixed stays


def test_a_fixed_stay_ends_on_time():
    model = je.Model(
        je.Transition("E", "I", je.Stay(2.5)), je.Transition("I", "R", je.Stay(4))
    )
    run = je.simulate(model, je.WellMixed(1000), {}, [0, 2.25, 2.5, 6.25, 6.5])
    np.testing.assert_allclose(run["I"], [0, 0, 1000, 1000, 0], atol=0.01)
    with pytest.raises(ValueError, match=r"sharp Stay.*ts falls between"):
        je.simulate(model, je.WellMixed(1000), {}, [0, 0.01, 0.02, 0.03, 0.04])


@pytest.mark.parametrize("method", [slow(je.ODE()), slow(je.Chain())])
def test_a_long_fixed_stay_delays_a_flow_by_its_length(method):
    model = je.Model(je.Transition("A", "B", 0.5), je.Transition("B", "C", je.Stay(90)))
    run = je.simulate(
        model, CITY, {}, [0, 90, 91, 93], method, key=KEY if method.stochastic else None
    )
    np.testing.assert_allclose(run["C"], -1e9 * np.expm1([0, 0, -0.5, -1.5]), 0.005)


@pytest.mark.parametrize("method", [je.Recurrence(), slow(je.Chain())])
def test_a_fixed_stay_has_the_final_size_of_its_mean(method):
    key = KEY if method.stochastic else None
    run = je.simulate(
        je.SIR(0.09, je.Stay(10.3)), CITY, {"I": 10**6}, [0, 900], method, key=key
    )
    share = optimize.brentq(lambda z: 1 - z - 0.999 * np.exp(-0.927 * z), 1e-3, 1)
    assert je.final_size(run) == pytest.approx(1e9 * share, rel=0.015)


@pytest.mark.slow
def test_a_fixed_stay_among_individuals_gives_its_chance_of_infecting():
    setting = je.SIR(0.5, je.Stay(1.7)), je.Graph.complete(2), {"I": {0: 1}}, [0, 1.75]
    runs = je.simulate(*setting, je.Chain(), key=KEY, trials=10_000)
    assert_mean(runs["S"][:, -1], np.exp(-0.85), expected_se=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.binom(12, 0.5, loc=1), stats.uniform(10, 0.7)])
def test_a_law_that_is_too_sharp_for_phases_has_its_cdf_and_its_mean(law):
    model = je.Model(
        je.Inflow("A", 1e3), je.Death(["A", "B"], je.Stay(law)), states="BA"
    )
    run = je.simulate(model, je.WellMixed(1000), {}, range(16))
    np.testing.assert_allclose(run["B"] / 1000, law.sf(run.ts), atol=0.1)
    assert run["A"][-1] == pytest.approx(1e3 * law.mean(), rel=0.002)


@pytest.mark.slow
def test_a_fixed_stay_has_a_slope_in_its_length():
    def held(length):
        model = je.Model(je.Inflow("I", 100.0), je.Death("I", je.Stay(length)))
        return je.simulate(model, je.WellMixed(1), {}, [0, 12])["I"][-1]

    np.testing.assert_allclose(jax.value_and_grad(held)(5.3), (530, 100), 0.015)


@pytest.mark.parametrize(
    ("stay", "method"),
    [
        (je.Stay(10), je.Gillespie()),
        (je.Stay(10), je.MasterEquation()),
        (je.Stay(10), je.ODE(closure="pair")),
        (je.Stay(stats.binom(12, 0.5, loc=1)), je.Gillespie()),
    ],
)
def test_a_stay_that_its_phases_cannot_follow_is_refused(stay, method):
    key = KEY if method.stochastic else None
    with pytest.raises(ValueError, match=r"off by up to.*phases="):
        je.simulate(
            je.SIR(0.3, stay), je.Graph.cycle(3), {"I": 1}, [0, 9], method, key=key
        )


# What a run knows of its method


@pytest.mark.parametrize("method", [je.Recurrence(0.5), je.Recurrence()])
def test_rt_and_r0_take_the_step_of_the_run(method):
    model, town = je.SIR(0.9, 0.6), je.WellMixed(1000)
    run = je.simulate(model, town, {"I": 10}, [0, 5], method)
    stay = 0.5 / -np.expm1(-0.3) if method.dt else 1 / 0.6
    expected = 0.9 * stay * run["S"] / 1000
    np.testing.assert_allclose(je.rt(model, town, run), expected, 1e-4)
    np.testing.assert_allclose(je.r0(model, town, run.final), expected[-1], 1e-4)


@pytest.mark.slow
def test_a_filter_goes_on_in_the_steps_that_led_to_its_start():
    model, town = je.SIR(0.9, 0.6), je.WellMixed(10**6)
    start = je.simulate(model, town, {"I": 10**4}, [0, 1], je.Chain(1), key=KEY).final
    expected = je.simulate(model, town, start, [1, 5], je.Recurrence(1))["I"][-1]
    given = model, town, start, [1, 5], {"I": [np.nan]}, je.Poisson()
    for found in (
        je.kalman_filter(*given),
        je.particle_filter(*given, key=KEY, particles=50),
    ):
        assert found.mean["I"][-1] == pytest.approx(float(expected), rel=0.01)


@pytest.mark.parametrize(
    "people", [*map(few_people, ["graph", "lattice", "layers"]), je.Walkers(5, (3, 3))]
)
def test_no_default_takes_individuals_for_their_mean_field(people):
    model = je.SIS(1.0, 0.5)
    with pytest.raises(ValueError, match="name a method"):
        je.simulate(model, people, {"I": 1}, [0, 1])
    for analysis in (je.r0, je.equilibrium):
        for method in (None, je.Chain(), je.Gillespie(), je.MasterEquation()):
            with pytest.raises(ValueError, match=r"mean field, by method=ODE\(\)"):
                analysis(model, people, method=method)


# Noise


@pytest.mark.parametrize("method", [je.ODE(), slow(je.Chain())])
def test_white_noise_is_right_in_any_unit_of_time(method):
    def left(unit, key):
        noise = je.WhiteNoise(2.0 * unit, 0.7 / unit**0.5)
        model = je.Model(je.Transition("I", "R", noise))
        return je.simulate(
            model, CITY, {}, jnp.array([0, 0.83]) / unit, method, key=key
        )["I"]

    keys = jax.random.split(KEY, 4000)
    for unit in (1.0, 365.0):
        shares = jax.vmap(left, (None, 0))(jnp.asarray(unit), keys)[:, -1] / 1e9
        assert_mean(shares, (1 + 2 * 0.49) ** (-0.83 / 0.49))


@pytest.mark.slow
def test_a_drift_never_repeats_itself_as_the_method_changes():
    model, town = je.Model(je.Death("S", je.Drift(0.1, 1.0, dt=1))), je.WellMixed(20)
    methods = (
        je.ODE(),
        je.Recurrence(0.25),
        je.Recurrence(1),
        je.ODE(),
        je.Recurrence(0.5),
    )
    start, changes = {}, []
    for i, method in enumerate(methods):
        run = je.simulate(
            model, town, start, [4 * i, 4 * i + 4], method, key=KEY, trials=2000
        )
        start, changes = run.final, [*changes, np.diff(run["drift"])[:, 0]]
    np.testing.assert_allclose(np.cov(changes), 4 * np.eye(5), atol=0.5)
