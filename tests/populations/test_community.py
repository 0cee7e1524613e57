"""A community beside graphs, and infections that name their layers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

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

HOME = np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]) * 0.9
WORK = np.array([[0, 1, 2, 0], [1, 0, 1, 0], [2, 1, 0, 0], [0, 0, 0, 0]]) * 0.3
CROWD = (1 - np.eye(4)) * 1.2 / 4
START, S, I, Q, R = (1, 0, 2, 0), 0, 1, 2, 3


def town(work=WORK):
    layers = {"home": je.Graph.from_scipy(HOME), "work": je.Graph.from_scipy(work)}
    return je.Layers(
        {"near": je.Layers(layers), "crowd": je.WellMixed(4)}, {"crowd": 1.2}
    )


def isolation(beta=0.5, tracing=0.8):
    return je.Model(
        je.Infection("S", "I", beta),
        je.Infection("S", "I", beta, by="Q", layer="home"),
        je.Infection("I", "Q", tracing, layer=["work", "crowd"]),
        je.Transition("I", "R", 0.3),
        je.Transition("Q", "R", 0.2),
    )


def hazards(x, i, work=WORK):
    ill, isolated = (np.array(x) == state for state in (I, Q))
    return {
        S: {I: 0.5 * ((HOME + work + CROWD)[i] @ ill + HOME[i] @ isolated)},
        I: {Q: 0.8 * (work + CROWD)[i] @ isolated, R: 0.3},
        Q: {R: 0.2},
        R: {},
    }[x[i]]


def run(method, population=None, model=None, **options):
    init = {"I": {0: 1}, "Q": {2: 1}}
    setting = model or isolation(), population or town(), init, [0, 2], method
    return je.simulate(*setting, detail=True, **options)


def exact_in_time():
    def events(x):
        for i in range(4):
            yield from ((h, changed(x, (i, y))) for y, h in hazards(x, i).items())

    return evolve(START, events, 2)


def exact_in_steps(work):
    def next_states(x, i):
        own = hazards(x, i, work)
        whole = sum(own.values())
        exits = {y: -np.expm1(-whole) * h / whole for y, h in own.items() if h}
        return exits | {x[i]: np.exp(-whole)}

    return enumerate_chain(START, next_states, 2)


@pytest.mark.parametrize(
    "work",
    [pytest.param(WORK, marks=pytest.mark.slow), 0.4 * (WORK > 0)],
    ids=["weighted", "even"],
)
def test_chain_has_the_exact_law(work):
    runs = run(je.Chain(1), town(work), key=KEY, trials=60_000)
    assert_distribution(configurations(runs), exact_in_steps(work))


@pytest.mark.slow
def test_gillespie_and_the_master_equation_have_the_exact_law():
    exact = exact_in_time()
    runs = run(je.Gillespie(), key=KEY, trials=30_000)
    assert_distribution(configurations(runs), exact)
    found = exact_law(run(je.MasterEquation()))
    assert_allclose([found[x] for x in exact], [*exact.values()], atol=1e-5)


@pytest.mark.tiny
def test_the_mean_field_and_r0_are_those_of_the_dense_matrices():
    from scipy.integrate import solve_ivp

    def change(_, y):
        s, i, q = y.reshape(3, 4)
        new = 0.5 * s * ((HOME + WORK + CROWD) @ i + HOME @ q)
        traced = 0.8 * i * ((WORK + CROWD) @ q)
        return np.concat([-new, new - traced - 0.3 * i, traced - 0.2 * q])

    wanted = solve_ivp(
        change, [0, 2], np.eye(3)[:, START].ravel(), rtol=1e-9, atol=1e-9
    ).y
    assert_allclose(run(je.ODE()).detail("Q")[-1], wanted[8:, -1], 1e-4)
    root = linalg.eigvalsh(HOME + WORK + CROWD)[-1]
    assert je.r0(isolation(), town(), method=je.ODE()) == pytest.approx(
        0.5 * root / 0.3, 1e-4
    )
    assert_allclose(
        town().at(0).force_of_infection(np.eye(4)[0], 1), (HOME + WORK + CROWD)[0], 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("each", [False, True])
@pytest.mark.tiny
def test_a_chance_in_a_community_is_that_on_a_complete_graph(each):
    p = np.array([0.3, 0.5, 0.1, 0.4]) if each else 0.4
    c = np.array([1, 0.5, 0.8, 1]) if each else 0.7
    model = je.Model(
        je.Infection("S", "I", je.Prob(p), by={"I": c, "Q": c / 2}, layer="crowd"),
        je.Transition("Q", "I", 0.2),
    )
    dense = je.Layers({"crowd": je.Graph.from_scipy(CROWD)})
    for method in (je.Recurrence(1), je.MasterEquation(1)):
        a, b = (run(method, x, model).detail("I")[-1] for x in (town(), dense))
        assert_allclose(a, b, 1e-4)


@pytest.mark.slow
@pytest.mark.tiny
def test_pairs_are_exact_for_couples_whatever_else_is_a_layer():
    model = je.Model(
        je.Infection("S", "I", 0.5, by=["I"], layer="home"),
        je.Infection("S", "R", 0.7, by="Q", layer="crowd"),
        je.Transition("I", "R", 0.3),
        states=["S", "I", "Q", "R"],
    )
    a, b = (
        run(x, model=model).detail("I")
        for x in (je.ODE(closure="pair"), je.MasterEquation())
    )
    assert_allclose(a, b, atol=1e-4)


@pytest.mark.tiny
def test_layers_of_groups_can_be_named():
    layers = {
        name: je.Groups([600, 400], contacts)
        for name, contacts in (("home", np.eye(2)), ("work", [[1, 2], [3, 0.5]]))
    }
    model = je.Model(
        je.Infection("S", "I", 0.2, layer="work"), je.Transition("I", "R", 0.1)
    )
    wanted = 2 * max(linalg.eigvals([[1, 2], [3, 0.5]]).real)
    assert je.r0(model, je.Layers(layers)) == pytest.approx(wanted, 1e-4)


def share_infected(shares, local, overall, transform, mean):
    """Ball, Mollison and Scalia-Tomba, "Epidemics with two levels of mixing"."""

    def infected_of(n, escape):
        k = np.arange(n + 1)
        ways = special.comb(n - k, k[:, None] - k) * (k[:, None] >= k)
        ways = ways / (
            transform(local * (n - k))[:, None] ** k * escape ** (n - k)[:, None]
        )
        return k @ np.linalg.solve(ways, special.comb(n, k))

    def excess(z):
        cases = sum(
            p * infected_of(n, np.exp(-overall * mean * z)) for n, p in shares.items()
        )
        return cases / sum(n * p for n, p in shares.items()) - z

    return optimize.brentq(excess, 0.01, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [je.Chain(0.5), je.Gillespie()], ids=["Chain", "events"]
)
def test_the_final_size_is_that_of_two_levels_of_mixing(method):
    shares, law, n = {1: 0.25, 2: 0.25, 4: 0.25, 5: 0.25}, stats.gamma(4), 24_000
    sizes = np.tile([*shares], n // 12)
    edges = [
        (first + a, first + b)
        for first, size in zip(sizes.cumsum() - sizes, sizes, strict=True)
        for a, b in itertools.combinations(range(size), 2)
    ]
    layers = {"home": je.Graph.from_edges(edges, num_nodes=n), "all": je.WellMixed(n)}
    setting = je.SIR(0.1, je.Stay(law)), je.Layers(layers, {"all": 2.2}), {"I": 24}
    runs = je.simulate(*setting, [0, 250], method, key=KEY, trials=32)
    stays = law.ppf((np.arange(10**5) + 0.5) / 10**5)
    stays = np.ceil(2 * stays) / 2 if isinstance(method, je.Chain) else stays
    transform = lambda x: np.exp(-x[:, None] * stays).mean(1)  # noqa: E731
    wanted, other = (
        share_infected(shares, 0.1, x, transform, stays.mean()) for x in (0.22, 0.231)
    )
    found = je.final_size(runs) / n
    assert not runs["I"][:, -1].any() and other - wanted > 8 * stats.sem(found)
    assert_mean(found, wanted, expected_se=3e-4)  # The first cases add about 0.001.


def test_a_community_needs_no_matrix_and_even_layers_are_counted_in_bytes():
    n = 20_000
    homes = je.Graph.households(n, [2, 3], lambda k: 1 / (k - 1), key=KEY)
    people = je.Layers({"home": homes, "all": je.WellMixed(n)})

    def infected(key):
        setting = je.SIR(0.1, 0.1), people, {"I": 9}, [0, 9], je.Chain(1)
        return je.simulate(*setting, key=key, trials=128)["I"]

    text = jax.jit(infected).lower(KEY).as_text()
    assert f"{n}x{n}" not in text
    assert "x2x128xui8" in text and "x2x128xf32" not in text


@pytest.mark.tiny
def test_the_gradient_in_a_community_is_that_of_its_strength():
    def r0(strength):
        layers = {"home": je.Graph.households(8, 1), "all": je.WellMixed(8)}
        return je.r0(
            je.SIR(0.3, 0.1), je.Layers(layers, {"all": strength}), method=je.ODE()
        )

    assert jax.jit(jax.grad(r0))(jnp.array(2.0)) == pytest.approx(3 * 7 / 8, 1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.r0(isolation(), je.Graph.cycle(4)), "has no layers"),
        (
            lambda: je.r0(isolation(), je.Layers({"Home": je.Graph.cycle(4)})),
            'mean "Home"',
        ),
        (
            lambda: je.r0(
                isolation(), je.Layers.lockdown(town(), je.Graph.cycle(4), 3)
            ),
            "during the lockdown have no name",
        ),
        (lambda: je.Infection("S", "I", 1, layer=[]), "Pass a layer's name"),
        (lambda: je.Layers({"a": je.Graph.cycle(4), "b": je.WellMixed(5)}), "4 nodes"),
        (lambda: je.Layers({"a": je.WellMixed(4)}), "only with a Graph"),
        (lambda: run(je.Recurrence(1), model=isolation(je.Prob(0.9))), "exceeds 1"),
    ],
)
@pytest.mark.tiny
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_chance_that_depends_on_both_people_is_right_however_high():
    rng, town = (
        np.random.default_rng(0),
        je.Layers(
            {"none": je.Graph.households(5, 1), "all": je.WellMixed(5)}, {"all": 5}
        ),
    )
    p, strength = rng.uniform(0, 1, (2, 300, 5)) ** 0.3
    ill = np.array([False, False, True, True, True])

    def escaping(p, strength):
        model = je.Model(je.Infection("S", "I", je.Prob(p), by={"I": strength}))
        run = je.simulate(
            model, town, {"I": ill}, [0, 1], je.Recurrence(1), detail="counts"
        )
        return run.detail("S", at=0)[-1]

    strength *= rng.uniform(size=strength.shape) < 0.7
    expected = (1 - p[:, :1] * strength[:, 2:]).prod(1)
    assert_allclose(jax.vmap(escaping)(p, strength), expected, atol=0.01)
