import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxepi as je
from tests.helpers import (
    KEY,
    assert_distribution,
    assert_mean,
    configurations,
    enumerate_chain,
)

EDGES = [(0, 1), (1, 2), (2, 3), (0, 2)]


def sample(model, population, init, ts, dt=1, key=KEY, **options):
    return je.simulate(model, population, init, ts, je.Chain(dt), key=key, **options)


def sirs_law(escape, recover, wane):
    def next_states(x, i):
        leave = [1 - escape(i, np.array(x) == 1), recover, wane][x[i]]
        return {x[i]: 1 - leave, (x[i] + 1) % 3: leave}

    return next_states


@pytest.mark.parametrize(
    ("weights", "directed", "per_node", "prob"),
    [
        (None, False, False, True),
        (None, False, False, False),
        ([1, 0.5, 0.2, 0.9], True, False, True),
        ([1, 0.5, 0.2, 0.9], False, True, True),
        ([1, 0.5, 0.2, 3.0], False, True, False),
    ],
)
@pytest.mark.slow
def test_a_graph_matches_enumeration(weights, directed, per_node, prob):
    w = np.zeros((4, 4))
    w[tuple(np.transpose(EDGES)[::-1])] = weights or 1
    w = w if directed else w + w.T
    beta = np.array([0.3, 0.6, 0.5, 0.9]) if per_node else 0.5
    c = np.array([1.0, 0.5, 0.8, 0.7]) if per_node else 0.8
    each = np.broadcast_to(beta, 4)[:, None] * w * c
    model = je.Model(
        je.Infection("S", "I", je.Prob(beta) if prob else beta, by={"I": c}),
        je.Transition("I", "R", je.Prob(0.3)),
        je.Transition("R", "S", 0.4),
    )
    graph = je.Graph.from_edges(EDGES, weights, directed=directed)
    runs = sample(model, graph, {"I": {0: 1}}, [0, 3], trials=100_000, detail="counts")
    escapes = 1 - each if prob else np.exp(-each)
    law = sirs_law(lambda i, ill: escapes[i, ill].prod(), 0.3, -np.expm1(-0.4))
    assert_distribution(configurations(runs), enumerate_chain([1, 0, 0, 0], law, 3))


@pytest.mark.slow
@pytest.mark.parametrize("prob", [False, True])
def test_groups_match_enumeration_of_their_members(prob):
    group, sizes = np.array([0, 0, 1, 1, 1]), np.array([2, 3])
    contacts = np.array([[1.0, 2.0], [0.5, 1.5]])
    each = 0.7 * (contacts / sizes)[group][:, group]
    escapes = 1 - each if prob else np.exp(-each)
    law = sirs_law(lambda i, ill: escapes[i, ill].prod(), 0.3, 0.2)
    exact = collections.defaultdict(float)
    for x, chance in enumerate_chain([1, 0, 0, 0, 0], law, 3).items():
        exact[x[:2].count(1), x[2:].count(1), x[:2].count(2), x[2:].count(2)] += chance
    model = je.SIRS(je.Prob(0.7) if prob else 0.7, je.Prob(0.3), je.Prob(0.2))
    population = je.Groups(sizes, contacts)
    runs = sample(model, population, {"I": [1, 0]}, [0, 3], trials=100_000, detail=True)
    assert_distribution(np.hstack([runs.detail(s)[:, -1] for s in "IR"]), exact)


@pytest.mark.slow
@pytest.mark.tiny
def test_the_chain_converges_to_the_ode():
    ts, errors = np.arange(0, 61, 10), []
    curve = je.simulate(je.SIR(0.3, 0.1), je.WellMixed(1), {"I": 0.01}, ts)["I"]
    for n, dt in [(10**4, 0.5), (10**6, 0.05), (10**8, 0.005)]:
        runs = sample(
            je.SIR(0.3, 0.1), je.WellMixed(n), {"I": n // 100}, ts, dt, trials=32
        )
        errors.append(np.sqrt(np.mean((runs["I"] / n - curve) ** 2)))
    # Both errors, of order dt and 1 / sqrt(n), fall tenfold each time.
    assert (np.divide(errors[:-1], errors[1:]) > 6).all() and errors[-1] < 5e-4


@pytest.mark.parametrize(
    "population", [je.WellMixed(1), je.Graph.from_edges([], num_nodes=1)], ids=type
)
def test_one_person_takes_at_most_one_of_two_exits(population):
    model = je.Model(je.Transition("I", "R", 5), je.Transition("I", "D", 5))
    runs = sample(model, population, {"I": 1}, [0, 1], trials=100_000)
    stay = np.exp(-10)
    exact = {(1, 0, 0): stay, (0, 1, 0): (1 - stay) / 2, (0, 0, 1): (1 - stay) / 2}
    assert_distribution(np.stack([runs[s][:, 1] for s in "IRD"], 1), exact)


@pytest.mark.parametrize(
    "population", [je.WellMixed(50), je.Graph.from_edges([], num_nodes=50)], ids=type
)
@pytest.mark.slow
@pytest.mark.tiny
def test_stays_and_competing_exits_have_the_expected_means(population):
    model = je.Model(
        je.Transition("A", "B", je.Erlang(0.4, 3)),
        je.Transition("A", "D", je.Prob(0.05)),
        je.Transition("B", "C", je.After(2.5)),
        je.Transition("B", "D", 0.2),
    )
    runs = sample(model, population, {}, [0, 4, 8], trials=20_000)
    # Nobody interacts, so the recurrence is the exact mean.
    mean = je.simulate(model, population, {}, [0, 4, 8], je.Recurrence(1))
    for state in "ABCD":
        assert_mean(runs[state], mean[state])


def test_1_4_billion_are_kept_to_the_person():
    n = 1_400_000_001
    runs = sample(
        je.SIR(0.3, 0.1), je.WellMixed(n), {"I": 10}, np.arange(200), trials=8
    )
    assert (runs["S"] + runs["I"] + runs["R"] == n).all()
    assert (runs["S"][:, 0] == n - 10).all() and (runs["R"][:, -1] > n / 2).all()


def test_3_billion_need_64_bits(precision):
    def final():
        run = sample(je.SIR(0.3, 0.1), je.WellMixed(3 * 10**9), {"I": 10}, [0, 200])
        return sum(int(run[s][-1]) for s in "SIR")

    if precision == "float64":
        assert final() == 3 * 10**9
    else:
        with pytest.raises(ValueError, match=r"2,147,483,648.*jax_enable_x64"):
            final()


def test_a_flow_that_would_overflow_is_reported():
    model, country = je.SIS(5.0, 1.0), je.WellMixed(1_400_000_000)
    with pytest.raises(ValueError, match="Save more often"):
        sample(model, country, {"I": 10**9}, [0, 50])


@pytest.mark.parametrize(
    "population",
    [je.WellMixed(10**6), je.Graph.from_edges([(i, i // 2) for i in range(1, 200)])],
    ids=type,
)
@pytest.mark.slow
@pytest.mark.tiny
def test_interventions_that_change_nothing_give_the_same_run(population):
    plain = je.SIR(0.6, 0.1)
    changed = je.Model(
        je.Transition("S", "V", 0.0),
        *je.SIR(je.Steps([3.3], [0.6, 0.6]), 0.1).transitions,
        je.Transition("I", "D", 0.0),
        je.Move("S", "V", at=5, fraction=0),
        je.Move("S", "I", at=2, count=0),
    )
    a, b = (
        sample(m, population, {"I": 10}, [0, 40], trials=200) for m in (plain, changed)
    )
    assert_array_equal(a["I"], b["I"])
    assert_array_equal(a["R"], b["R"])


@pytest.mark.slow
def test_nested_vmap_over_rates_and_populations_equals_single_runs():
    def infected(beta, weight, key):
        graph = je.Graph.from_edges(EDGES, weight)
        return sample(je.SIS(lambda t: beta, 0.2), graph, {"I": 2}, [0, 2, 4], key=key)[
            "I"
        ]

    betas = jnp.array([0.1, 2])
    weights = jnp.array([0.5, 1])
    keys = jax.random.split(KEY, 2)
    both = jax.vmap(jax.vmap(infected, (0, None, 0)), (None, 0, None))(
        betas, weights, keys
    )
    flat = jax.vmap(infected)(betas, weights, keys)
    single = jax.jit(infected)
    for i, j in np.ndindex(2, 2):
        assert_array_equal(both[i, j], single(betas[j], weights[i], keys[j]))
    assert_array_equal(flat, [both[0, 0], both[1, 1]])


@pytest.mark.slow
def test_trials_go_on_from_their_own_states_across_blocks():
    graph = je.Graph.from_edges([(i, i // 2) for i in range(1, 5001)])
    model = je.SIS(1, 0.2)
    whole = sample(model, graph, {"I": 50}, [0, 2, 4], trials=130)
    first = sample(model, graph, {"I": 50}, [0, 1, 2], trials=130)
    second = sample(model, graph, first.final, [2, 4], trials=130)
    assert_array_equal(second["I"], whole["I"][:, 1:])
    assert len(np.unique(whole["I"], axis=0)) > 110


def compiled(population, trials, steps, by_vmap=False):
    def run(key, trials):
        return sample(
            je.SIR(0.3, 0.1), population, {"I": 9}, [0, steps], key=key, trials=trials
        )

    def infected(key):
        if by_vmap:
            return jax.vmap(lambda k: run(k, None))(jax.random.split(key, trials))["I"]
        return run(key, trials)["I"]

    return jax.jit(infected).lower(KEY).compile()


@pytest.mark.cpu_form
def test_a_users_vmap_runs_in_blocks_with_trials_last_and_one_byte_a_node():
    ring = je.Graph.from_edges([(i, (i + 1) % 5000) for i in range(5000)])
    program = compiled(ring, 4096, 1000, by_vmap=True)
    assert "u8[5000,128]{1,0}" in program.as_text()
    assert program.memory_analysis().temp_size_in_bytes < 5000 * 4096


@pytest.mark.cpu_form
def test_the_sampler_is_compiled_and_run_once_a_step():
    text = compiled(je.WellMixed(1000), 512, 100).as_text()
    fusions = re.findall(r"^%fused_computation.*?^}", text, re.S | re.M)
    assert sum(body.count(" multiply(") >= 100 for body in fusions) == 1
