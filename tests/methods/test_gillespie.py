import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxepi as je
from jaxepi._numerics.random import below
from jaxepi.methods.gillespie import pools
from jaxepi.methods.gillespie.timer import EventStream, Timer, pick, widths
from tests.helpers import (
    KEY,
    assert_distribution,
    assert_mean,
    configurations,
    exact_law,
)


def sample(*setting, trials=100_000, key=KEY, **options):
    return je.simulate(*setting, je.Gillespie(), key=key, trials=trials, **options)


def assert_exact(*setting):
    runs = sample(*setting, detail=True)
    exact = je.simulate(*setting, je.MasterEquation(), detail=True)
    if setting[1].individuals:
        law = exact_law(exact)
        assert_distribution(
            configurations(runs), {x: p / sum(law.values()) for x, p in law.items()}
        )
    for state in runs.states:
        chances = np.asarray(je.distribution(exact, state)[-1], float)
        assert_distribution(
            runs[state][:, -1:], {(k,): p for k, p in enumerate(chances)}
        )
    assert_mean(
        runs.detail_flow("S", "I"), exact.detail_flow("S", "I"), expected_se=1e-5
    )


@pytest.mark.slow
def test_well_mixed(precision):
    assert_exact(
        je.SIRS(2, je.Erlang(1, 2), 0.3), je.WellMixed(12), {"I": 2}, [0, 1, 3]
    )


CHANGING = (
    je.Infection("S", "I", je.Knots([0, 1, 2], [0.5, 3, 1], log=True)),
    je.Transition("I", "R", je.Bounded(lambda t: 0.5 + 0.4 * jnp.sin(3 * t), 0.9)),
    je.Transition("S", "R", je.Responsive(lambda t, n: 0.1 * n["I"])),
    je.Transition("R", "S", je.Periodic([0.3, 0.2], [0, 1])),
    je.Move("S", "I", at=0.5, count=1),
    je.Move("R", "S", at=1, fraction=0.5),
)


@pytest.mark.parametrize("groups", [False, True])
@pytest.mark.slow
def test_rates_and_contacts_that_change(groups):
    a, b = je.Graph.cycle(4, 0.4), je.Graph.households(4, 3)
    if groups:
        a, b = (je.Groups([2, 3], c) for c in ([[1, 0.5], [0.2, 1]], [[0, 2], [0, 0]]))
    layers = je.Layers(
        {"a": a, "b": b}, {"a": je.Knots([0, 2], [2, 0]), "b": je.Steps([0.7], [0, 1])}
    )
    assert_exact(je.Model(*CHANGING), layers, {"I": 1}, [0, 1, 2.5])


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.slow
def test_a_weighted_graph_with_a_hub_and_rates_for_each_node(directed):
    edges = [(0, 1), (0, 2), (0, 3), (0, 4), (2, 3), (4, 5)]
    graph = je.Graph.from_edges(edges, [1, 0.3, 2, 0.8, 0.5, 1.5], directed=directed)
    each = np.linspace(0.4, 1.4, 6)
    model = je.Model(
        je.Infection("S", "I", each, by={"I": each[::-1], "R": 0.2}),
        je.Transition("I", "R", je.Steps([1], [each, 2 * each])),
        je.Transition("R", "S", 1.5),
        je.Transition("S", "R", 0.2),
    )
    assert_exact(model, graph, {"I": [1, 0, 0.3, 0, 0, 0]}, [0, 2.5])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "boundary": "closed",
            "neighbourhood": "moore",
            "exchange": [("I", "R"), ("S", "I")],
        },
    ],
)
@pytest.mark.slow
def test_a_three_by_three_lattice_with_migration(options):
    lattice = je.Lattice((3, 3), migration=0.8, **options)
    assert_exact(je.SIRS(0.6, 1, 0.4), lattice, {"I": {(0, 0): 1}, "R": 2}, [0, 1.5])


@pytest.mark.parametrize("flagged", [False, True])
@pytest.mark.slow
def test_a_list_that_fills_drops_no_event(flagged, monkeypatch):
    monkeypatch.setattr(pools, "ROOM", 4)
    model = je.SIRS(2, 1, 1).with_transitions(*[je.Transition("S", "R", 0.3)] * flagged)
    assert_exact(model, je.Lattice((2, 4)), {"I": 1}, [0, 3])


@pytest.mark.parametrize("threshold", [False, True])
@pytest.mark.slow
def test_the_automaton_updated_at_random_times(threshold):
    rule = (
        je.Threshold("S", "I", at_least=1.5) if threshold else je.Infection("S", "I", 1)
    )
    model = je.Model(rule, je.Transition("I", "R", je.After(1.6)))
    assert_exact(model, je.Lattice((2, 3)), {"I": 2}, [0, 2])


@pytest.mark.parametrize(
    "population", [je.WellMixed(300), je.Graph.cycle(300)], ids=type
)
@pytest.mark.slow
@pytest.mark.tiny
def test_an_intervention_that_changes_nothing_leaves_the_run(population):
    idle = je.SIR(je.Steps([2.3], [2, 2]), 0.5).with_transitions(
        je.Move("S", "R", at=1.5, count=0), je.Transition("S", "R", 0.0)
    )
    a, b = (
        sample(m, population, {"I": 9}, range(6), trials=8)
        for m in (je.SIR(2, 0.5), idle)
    )
    assert_array_equal(a["I"], b["I"])


@pytest.mark.slow
def test_a_hub_of_70000_and_an_edge_of_weight_zero():
    weights = np.arange(70_000) % 2 * 5.0
    star = je.Graph.from_edges(
        np.c_[np.zeros(70_000, int), 1 + np.arange(70_000)], weights
    )
    final = sample(je.SI(0.1), star, {"I": {0: 1}}, [0, 1], trials=None).final
    assert not final.detail("I")[1::2].any()
    assert_mean(final.detail("I")[2::2], 1 - np.exp(-0.5))


def test_counts_keep_every_one_of_a_billion_people():
    runs = sample(
        je.SIR(0.3, 0.1), je.WellMixed(1_400_000_000), {"I": 10}, [0, 5], trials=20_000
    )
    assert_array_equal(runs["S"] + runs["I"] + runs["R"], 1_400_000_000)
    assert_mean(runs["I"][:, 1], 10 * np.e)


@pytest.mark.cpu_form  # On a GPU, its ten million turns in XLA take minutes.
def test_the_timer_adds_gaps_far_below_the_spacing_of_floats():
    # One event in 10**10 of the time left, with a count that passes 2**32 on the way.
    timer = Timer.start(EventStream(jnp.arange(4, dtype=jnp.uint32), jnp.array(0)))
    timer = timer.set(jnp.ones(()))._replace(
        hazard=jnp.ones(()), low=jnp.uint32(2**32 - 5)
    )
    one = jnp.ones((), int)
    end = jax.lax.fori_loop(
        0, 10**7, lambda _, t: t.after(1e10, one, 1e-10, 1.0, False), timer
    )
    assert_allclose(1 - float(end.left) - float(end.fine), 1e-3, rtol=1e-4)
    assert (int(end.high), int(end.low)) == (1, 10**7 - 5)


def test_a_billion_sites_and_a_rare_channel_get_their_exact_share():
    words = jax.random.bits(KEY, (2, 2_000_000), jnp.uint32)
    # One word alone would draw some sites 3 times for others' 2.
    sites = np.asarray(below(words, 3 * 2**29))
    assert stats.chisquare(np.bincount(sites % 3)).pvalue > 1e-3
    rates = jnp.array([1e8, 1.0])
    big, rare = both = widths(rates, rates.sum())
    assert rare == 42 and pick(big + 41, both)[1] and not pick(big + 42, both)[1]


@pytest.mark.parametrize(
    ("version", "side", "threads", "warns"),
    [
        ((0, 12, 2), 301, "2", True),
        ((0, 12, 2), 302, "1", False),
        ((0, 12, 2), 31, "2", False),
        ((0, 12, 1), 303, "2", False),
    ],
)
def test_a_jax_that_slows_the_event_loop_is_named(
    version, side, threads, warns, monkeypatch, recwarn
):
    monkeypatch.setattr(jax, "__version_info__", version)
    monkeypatch.setenv("PJRT_NPROC", threads)
    setting = je.SIR(2, 1), je.Lattice((side, side)), {"I": 3}, [0, 1]
    jax.eval_shape(lambda key: sample(*setting, key=key, trials=None)["I"], KEY)
    assert any("PJRT_NPROC=1" in str(x.message) for x in recwarn) == warns


@pytest.mark.cpu_form
def test_the_event_loop_is_one_kernel_that_copies_no_lattice():
    def infected(key):
        setting = je.SIRS(5, 1, 0.01), je.Lattice((6000, 6000), migration=0.5), {"I": 3}
        return sample(*setting, [0, 1], key=key, trials=None)["I"]

    program = jax.jit(infected).lower(KEY).compile()
    blocks = program.as_text().split("\n}\n")
    bodies = [b for b in blocks if "[36000000]" in b and b.count(" fusion(") > 30]
    assert bodies and not any(re.search(r"\[\d{7,}\]\S* copy\(", b) for b in bodies)
    assert "xla_cpu_small_call" in program.as_text()
    assert (
        program.memory_analysis().temp_size_in_bytes < 2.2 * 6000**2 + 8.1 * pools.ROOM
    )


@pytest.mark.cpu_form
def test_an_event_on_a_graph_copies_no_list():
    def infected(key):
        setting = je.SIRS(1, 1, 0.1), je.Graph.cycle(50_000), {"I": 3}
        return sample(*setting, [0, 1], key=key, trials=None)["I"]

    blocks = jax.jit(infected).lower(KEY).compile().as_text().split("\n}\n")
    bodies = [b for b in blocks if "[50000]" in b and b.count(" fusion(") > 30]
    bodies = [b for b in bodies if "ENTRY" not in b]
    assert bodies and not any(re.search(r"\[\d{4,}\]\S* copy\(", b) for b in bodies)


def test_a_quiet_lattice_waits_for_nothing():
    run = sample(
        je.SIRS(5, 1, 0.1), je.Lattice((300, 300)), {"R": 5}, [0, 1e15], trials=None
    )
    assert run.flow("R", "S") == 5


@pytest.mark.slow
@pytest.mark.parametrize("population", [je.WellMixed(9), je.Lattice((3, 3))], ids=type)
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda t: 1 + t, "Pass Bounded"),
        (je.Bounded(lambda t: 1 + t, 2), r"is 2\.\d+\. .*bound"),
        (je.Responsive(lambda t, n: 4 - n["I"] * 1.5), r"is -0\.5"),
        (je.Prob(0.5), "counts in steps"),
    ],
)
def test_refusals(population, rate, message):
    with pytest.raises(ValueError, match=message):
        sample(je.SIS(rate, 0.3), population, {"I": 2}, [0, 50], trials=None)
