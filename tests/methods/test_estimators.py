"""Gradients through `Chain`, against the exact gradient and known rates."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from tests.helpers import KEY, assert_mean

TS = [0, 2, 5]
SCORE, STRAIGHT = (je.Chain(1, gradient=name) for name in ("score", "straight_through"))
THETA = jnp.array([0.5, 0.3, 0.25, 0.8, 0.4])
SMALL = {
    "WellMixed": lambda w: je.WellMixed(8),
    "Groups": lambda w: je.Groups([3, 2], jnp.array([[1, 0.5], [0.7, 1]]) * w),
    "Graph": lambda w: je.Graph.from_edges(
        [(0, 1), (1, 2), (2, 3), (3, 1)], [w, 1, 0.5, 1]
    ),
    "Lattice": lambda w: je.Lattice((2, 2)),
}


def run(name, theta, method, **options):
    beta, gamma, share, weight, first = theta
    model = je.SIR(beta, je.Erlang(gamma, 2)).with_transitions(
        je.Move("S", "R", at=1, fraction=share)
    )
    population = SMALL[name](weight)
    start = first * jnp.ones(population.shape) if name in ("Graph", "Lattice") else 2
    return je.simulate(model, population, {"I": start}, TS, method, **options)


def outcomes(result):
    return jnp.stack([result["I"][..., 1], result.flow("S", "I")[..., 1]], -1)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.slow
def test_the_score_has_the_exact_gradient_for_its_mean(name):
    exact = jax.jacfwd(lambda x: outcomes(run(name, x, je.MasterEquation(1))))(THETA)

    def mean(theta, key):
        return outcomes(run(name, theta, SCORE, key=key, trials=5000)).mean(0)

    slopes = jax.jit(jax.jacrev(mean))
    samples = np.stack([slopes(THETA, key) for key in jax.random.split(KEY, 60)])
    assert_mean(samples, exact, expected_se=1e-6)
    assert (samples.std(0)[0, :2] / 60**0.5 < 0.02 * abs(exact[0, :2])).all()


@pytest.mark.parametrize("method", [SCORE, STRAIGHT], ids=["score", "straight"])
@pytest.mark.slow
def test_the_sample_is_the_plain_one_and_many_inputs_run_in_reverse(method):
    ring = np.stack([np.arange(20), np.roll(np.arange(20), 1)], 1)
    groups = method is STRAIGHT  # It has no gradient among individuals.

    def infected(weights, method):
        graph, first = je.Graph.from_edges(ring, weights), 3
        if groups:
            graph, first = je.Groups(np.full(20, 500), jnp.diag(weights)), 600
        runs = je.simulate(
            je.SIR(0.5, 0.2), graph, {"I": first}, TS, method, key=KEY, trials=50
        )
        return runs["R"]

    ones = jnp.ones(20)
    assert_array_equal(infected(ones, method), infected(ones, je.Chain(1)))
    many = jax.grad(lambda w: infected(w, method).mean())(ones)
    one = jax.grad(lambda w: infected(w * ones, method).mean())(1.0)
    assert one > 0 and np.isclose(many.sum(), one, 1e-4)


@pytest.mark.slow
def test_any_outcome_has_an_unbiased_gradient_through_expectation():
    def runs(beta, method, **options):
        return je.simulate(
            je.SIR(beta, 0.4), je.WellMixed(8), {"I": 1}, TS, method, **options
        )

    def extinct(beta, key):
        return je.expectation(
            runs(beta, SCORE, key=key, trials=4000), lambda r: r["I"][:, -1] == 0
        )

    exact = jax.grad(lambda b: je.extinction(runs(b, je.MasterEquation(1)))[-1])(0.7)
    slope = jax.jit(jax.grad(extinct))
    assert_mean([slope(0.7, key) for key in jax.random.split(KEY, 50)], exact)


@pytest.mark.parametrize("method", [SCORE, STRAIGHT], ids=["score", "straight"])
@pytest.mark.slow
def test_stepping_by_hand_keeps_the_gradient(method):
    def by_hand(beta):
        model, town = je.SIR(beta, 0.1), je.WellMixed(500)
        state = method.init(model, town, {"I": 20}, key=KEY)
        return jax.lax.fori_loop(
            0, 5, lambda _, s: method.step(model, town, s, key=KEY), state
        )["I"]

    def whole(beta):
        return je.simulate(
            je.SIR(beta, 0.1), je.WellMixed(500), {"I": 20}, TS, method, key=KEY
        )["I"][-1]

    assert_allclose(
        jax.value_and_grad(by_hand)(0.4), jax.value_and_grad(whole)(0.4), 1e-4
    )


def policy(b, n):
    return b / (1 + n["I"] / 2) ** 2


def in_a_scan(b, keys, method):
    """The policy reads a batch of states, each of which then takes its step."""
    town = SMALL["WellMixed"](1)

    def step(beta, state, key):
        return method.step(je.SIR(beta, 0.6), town, state, key=key)

    def day(states, _):
        return jax.vmap(step)(policy(b, states), states, keys), states["I"]

    first = jax.vmap(lambda key: method.init(je.SIR(b, 0.6), town, {"I": 1}, key=key))(
        keys
    )
    return jax.lax.scan(day, first, length=4)[1].sum(0).mean()


def in_a_loop(b, keys, method):
    """It reads a run, through a `jit` of its own."""

    def one(key):
        start, ill, total = {"I": 1}, 1.0, 1.0
        for t in range(3):
            model, town = (
                je.SIR(jax.jit(policy)(b, {"I": ill}), 0.6),
                SMALL["WellMixed"](1),
            )
            run = je.simulate(model, town, start, [t, t + 1], method, key=key)
            start, ill = run.final, run["I"][-1]
            total += ill
        return total

    return jax.vmap(one)(keys).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "stepped, mode",
    [(in_a_scan, jax.grad), (in_a_scan, jax.jacfwd), (in_a_loop, jax.grad)],
)
def test_the_score_is_unbiased_under_a_policy_that_reads_the_state(stepped, mode):
    def exact(b):
        model = je.SIR(je.Responsive(lambda t, n: policy(b, n)), 0.6)
        town = SMALL["WellMixed"](1)
        return je.simulate(model, town, {"I": 1}, range(4), je.MasterEquation(1))[
            "I"
        ].sum()

    slope = jax.jit(mode(lambda b, keys: stepped(b, keys, SCORE)))
    samples = np.array([slope(3.0, keys) for keys in jax.random.split(KEY, (40, 4000))])
    assert_mean(samples, jax.grad(exact)(3.0))
    assert samples.std() / 40**0.5 < 0.015 * samples.mean()


@pytest.mark.slow
def test_where_a_policy_could_bias_the_score_unseen_it_is_refused():
    keys = jax.random.split(KEY, 2)
    with pytest.raises(TypeError, match="forward mode outside jit"):
        jax.jacfwd(in_a_loop)(3.0, keys, SCORE)
    with pytest.raises(Exception, match="no second derivative"):
        jax.block_until_ready(
            jax.jit(jax.hessian(lambda b: in_a_loop(b, keys, SCORE)))(3.0)
        )


@pytest.mark.slow
def test_the_score_has_the_exact_second_derivative_for_its_mean():
    def ill(x, method, **options):
        setting = je.SIR(x, x / 2), je.WellMixed(8), {"I": 2}, [0, 3], method
        return je.simulate(*setting, **options)["I"][..., -1].mean()

    second = jax.jit(jax.hessian(lambda x, key: ill(x, SCORE, key=key, trials=10_000)))
    samples = np.array([second(0.8, key) for key in jax.random.split(KEY, 60)])
    assert_mean(samples, exact := jax.hessian(ill)(0.8, je.MasterEquation(1)))
    assert samples.std() / 60**0.5 < 0.05 * abs(exact)


@pytest.mark.slow
def test_a_filter_has_the_exact_second_derivative_of_its_log_likelihood():
    def setting(gamma):
        data = [0, 1, 2, 3], {"I": [3, 3, 2]}, je.Poisson()
        return je.SIR(0.8, gamma), je.WellMixed(10), {"I": 2}, *data

    def filtered(gamma, key):
        found = je.particle_filter(*setting(gamma), SCORE, key=key, particles=10_000)
        return found.log_likelihood

    second = jax.jit(jax.hessian(filtered))
    exact = jax.hessian(lambda gamma: je.exact_log_likelihood(*setting(gamma), dt=1))(
        0.3
    )
    assert_mean([second(0.3, key) for key in jax.random.split(KEY, 20)], exact)


@pytest.mark.slow
def test_a_fit_whose_gradient_drowns_in_noise_does_not_say_converged():
    def cases(beta, key):
        setting = je.SIR(beta, 0.2), je.WellMixed(2000), {"I": 20}, [0, 4, 8], SCORE
        return je.simulate(*setting, key=key).flow("S", "I")

    with pytest.warns(match="."):
        fit = je.fit(cases, je.Positive(4.0), [40, 75], je.Poisson(), key=KEY)
    assert fit.params > 1 and not fit.converged  # The data are of a beta near 0.4.


@pytest.mark.slow
def test_straight_through_follows_the_recurrence_in_a_large_population():
    def cases(theta, method, **options):
        town = je.WellMixed(10**6)
        result = je.simulate(
            je.SIR(*theta), town, {"I": 5000}, [0, 20], method, **options
        )
        return result.flow("S", "I").mean()

    theta = jnp.array([0.3, 0.1])
    sampled = jax.grad(cases)(theta, STRAIGHT, key=KEY, trials=100)
    assert_allclose(sampled, jax.grad(cases)(theta, je.Recurrence(1)), 0.01)


def test_a_number_of_people_and_a_speed_have_no_gradient():
    def infected(n, speed):
        walkers = je.Walkers(9, (3, 3), speed=speed)
        return je.simulate(je.SI(1), walkers, {"I": n}, TS, SCORE, key=KEY)["I"][-1]

    for argument, message in enumerate(["number of people", "how Walkers move"]):
        with pytest.raises(TypeError, match=message):
            jax.grad(infected, argument)(2.0, 1.0)


def recovered(curves, truth, guess):
    observed = curves(truth, jax.random.key(1), je.Chain(1), 4000)
    fit = je.fit(
        lambda p, key: curves(p, key, SCORE, 32),
        jax.tree.map(je.UnitInterval, guess),
        observed,
        je.LeastSquares(),
        key=KEY,
    )
    assert fit.converged
    assert_allclose(fit.params, truth, 0.05)


@pytest.mark.slow
def test_the_walkers_chance_of_infection_is_recovered():
    def curves(p, key, method, trials):
        walkers, ts = je.Walkers(200, (30, 30)), np.arange(0, 41, 10)
        runs = je.simulate(
            je.SI(je.Prob(p)), walkers, {"I": 10}, ts, method, key=key, trials=trials
        )
        return runs["I"].mean(0)

    recovered(curves, 0.3, 0.6)


@pytest.mark.slow
def test_a_graphs_beta_and_gamma_are_recovered():
    graph = je.Graph.from_networkx(nx.gnm_random_graph(200, 500, seed=0))

    def curves(p, key, method, trials):
        model, ts = je.SIR(*map(je.Prob, p)), np.arange(0, 31, 3)
        runs = je.simulate(model, graph, {"I": 10}, ts, method, key=key, trials=trials)
        return jnp.stack([runs["I"].mean(0), runs["R"].mean(0)])

    recovered(curves, [0.08, 0.15], [0.2, 0.3])
