"""Who infected whom, against the run's own states and the exact odds on a tiny graph."""

import collections
import functools
import itertools

import jax
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxepi as je
from tests.helpers import KEY, assert_distribution, slow

N, TS = 80, np.arange(13)
SIRS = je.SIRS(0.4, 0.37, 0.4).with_transitions(
    je.Transition("S", "I", 0.01), je.Move("S", "I", at=3, count=2)
)
G = {"$home$": nx.caveman_graph(20, 4), "work": nx.barabasi_albert_graph(N, 2, seed=0)}
TOWN = je.Layers(
    {k: je.Graph.from_networkx(g) for k, g in G.items()} | {"all": je.WellMixed(N)},
    {"work": je.Steps([6], [1, 0])},
)
AUTOMATON = SIRS.with_transitions(je.Threshold("S", "I", at_least=2))
SETTINGS = {
    "town": (SIRS, TOWN, je.Chain(1)),
    "town events": (SIRS, TOWN, je.Gillespie()),
    "lattice": (AUTOMATON, je.Lattice((8, 10), boundary="closed"), je.Chain(1)),
    "lattice events": (
        AUTOMATON,
        je.Lattice((8, 10), boundary="closed"),
        je.Gillespie(),
    ),
    "walkers": (SIRS, je.Walkers(N, (5, 5)), je.Chain(1)),
}
EACH = pytest.mark.parametrize("name", ["town", *map(slow, [*SETTINGS][1:])])


def simulate(name, room=600, ts=None):
    model, population, method = SETTINGS[name]
    ts = np.arange(0, 12.01, 1 / 64) if "events" in name else TS
    options = {"key": KEY, "trials": 6, "detail": True, "transmissions": room}
    return je.simulate(model, population, {"I": 5}, ts, method, **options)


recorded = functools.cache(simulate)


def met(name, run, trial, a, b, i, layer):
    if name == "walkers":
        return (run.positions[trial, i + 1, a] == run.positions[trial, i + 1, b]).all()
    if "lattice" in name:
        return abs(a // 10 - b // 10) + abs(a % 10 - b % 10) == 1
    layer = run.transmissions.layers[layer]
    return layer == "all" or (
        G[layer].has_edge(a, b) and (layer != "work" or run.ts[i] < 6)
    )


@EACH
@pytest.mark.tiny
def test_every_infector_was_infectious_and_in_contact(name):
    run = jax.device_get(recorded(name))
    record, steps = run.transmissions, "events" not in name
    ill, new = (
        np.reshape(x, (6, -1, N)) for x in (run.detail("I"), run.detail_flow("S", "I"))
    )
    assert_array_equal(record.count, je.final_size(run))
    assert (record.count > 60).all()
    for trial, n in enumerate(record.count):
        rows = (
            x[trial]
            for x in (record.person, record.infector, record.time, record.layer)
        )
        rows, latest, counted = np.array([*rows]).T, {}, np.zeros_like(new[trial])
        assert (rows[n:, :2] == -1).all() and (np.diff(rows[:n, 2]) >= 0).all()
        assert_array_equal(rows[:5, 0], np.flatnonzero(ill[trial, 0]))
        for row, (*people, t, layer) in enumerate(rows[:n]):
            (b, a), i = map(int, people), np.searchsorted(run.ts, t) - 1
            moved = (
                t == 3 and a < 0 and (not steps or new[trial, 2, b] == counted[2, b])
            )
            counted[i + moved, b] += row >= 5
            assert record.parent[trial, row] == latest.get(a, -1)
            if a >= 0:
                assert a != b and met(name, run, trial, a, b, i, int(layer))
                since = rows[latest[a], 2]
                assert (
                    ill[trial, i, a]
                    or since == 3 == run.ts[i]
                    or (not steps and since >= run.ts[i])
                )
            latest[b] = row
        assert_array_equal(counted, new[trial])
        ongoing = [latest[b] for b in np.flatnonzero(ill[trial, -1])]
        assert_array_equal(np.flatnonzero(record.ongoing[trial]), sorted(ongoing))


@EACH
@pytest.mark.tiny
def test_asking_changes_no_trial(name):
    assert_array_equal(simulate(name, False).detail("I"), recorded(name).detail("I"))


# Node 0 is at risk. 1 and 2 are in I, 3 is in A, and 4 is immune.
HOME = {1: 0.5, 2: 0.25, 4: 1.0}
WORK = {2: 0.5, 3: 0.75}
OWN = np.array([1, 1, 0.6, 1, 1])


def star(beta, method, trials):
    layers = {
        name: je.Graph.from_edges(
            [(j, 0) for j in own], [*own.values()], num_nodes=5, directed=True
        )
        for name, own in (("home", HOME), ("work", WORK))
    }
    town = je.Layers(layers | {"all": je.WellMixed(5)}, {"work": 0.8, "all": 0.5})
    model = je.Model(
        je.Infection("S", "E", beta, by={"I": OWN}),
        je.Infection("S", "E", 0.3, by="A", layer=["work", "all"]),
        je.Transition("S", "E", je.Prob(0.1) if isinstance(beta, je.Prob) else 0.1),
        je.Transition("E", "I", 0.0),
        states=["S", "E", "I", "A", "R"],
        infected=["E", "I", "A"],
    )
    init = {"I": {1: 1, 2: 1}, "A": {3: 1}, "R": {4: 1}}
    run = je.simulate(
        model, town, init, [0, 1], method, key=KEY, trials=trials, transmissions=True
    )
    record = run.transmissions
    return np.stack([record.count - 3, record.infector[:, 3], record.layer[:, 3]], 1)


@pytest.mark.parametrize(
    ("method", "chance"),
    [slow(je.Chain(1), False), slow(je.Chain(1), True), slow(je.Gillespie(), False)],
)
def test_infectors_are_in_proportion_to_their_hazards(method, chance):
    weights = {(j, 0): w for j, w in HOME.items()} | {
        (j, 1): 0.8 * w for j, w in WORK.items()
    }
    weights |= {(j, 2): 0.1 for j in (1, 2, 3)}
    hazards = {(3, k): 0.3 * weights[3, k] for k in (1, 2)}
    for (j, k), w in (x for x in weights.items() if x[0][0] < 3):
        # A pair in two graphs is one contact.
        whole = w if k == 2 else weights[j, 0] + weights.get((j, 1), 0)
        own = 0.9 * OWN[j] * whole
        hazards[j, k] = (-np.log1p(-own) if chance else own) * w / whole
    hazards[-1, -1] = 0.0 if chance else 0.1
    whole, rest = sum(hazards.values()), 0.9 if chance else 1
    exact = {(1, *x): -np.expm1(-whole) * h / whole * rest for x, h in hazards.items()}
    exact[1, -1, -1] += 1 - rest
    exact[0, -1, -1] = 1 - sum(exact.values())
    assert_distribution(star(je.Prob(0.9) if chance else 0.9, method, 100_000), exact)


@pytest.mark.slow
def test_cases_in_one_cell_choose_apart_by_the_infectiousness_of_each_age():
    stay = je.Stay(9, infectiousness=lambda age: age)
    model = je.Model(
        je.Infection("S", "E", je.Steps([2], [0, 9]), by="I"),
        je.Transition("I", "R", stay),
        je.Move("Next", "I", at=2, count=1),
        infected=["E", "I"],
    )
    setting = (
        model,
        je.Walkers(4, (1, 1)),
        {"I": {0: 1}, "Next": {1: 1}},
        [0, 3],
        je.Chain(1),
    )
    record = je.simulate(
        *setting, key=KEY, trials=20_000, transmissions=True
    ).transmissions
    odds = {0: 2.5 / 3, 1: 0.5 / 3}
    exact = {(a, b): odds[a] * odds[b] for a in odds for b in odds}
    assert_distribution(record.infector[:, 2:], exact)


@pytest.mark.slow
@pytest.mark.tiny
def test_a_case_keeps_its_offspring_as_it_migrates():
    model = je.Model(
        je.Infection("S", "E", 0.2, by="I"), states=["S", "E", "I"], infected=["E", "I"]
    )
    setting = model, je.Lattice((6, 6), migration=3), {"I": 1}, [0, 20], je.Gillespie()
    record = je.simulate(*setting, key=KEY, transmissions=True).transmissions
    n = int(record.count)
    assert len({*record.infector[1:n].tolist()}) > 3
    assert (
        record.offspring()[0] == n - 1 and record.ongoing.sum() == 1
    )  # E infects nobody.


@pytest.mark.tiny
def test_what_follows_from_a_record_is_what_its_tree_gives():
    record, cohorts, everyone = (
        recorded("town").transmissions,
        collections.defaultdict(list),
        [],
    )
    offspring, intervals = (
        np.array(record.offspring()),
        np.array(record.generation_intervals()),
    )
    for trial in range(6):
        g = record.to_networkx(trial)
        assert nx.is_branching(g) and len(g) == record.count[trial]
        own = [g.out_degree(case) for case in g]
        assert_array_equal(offspring[trial], own + [np.nan] * (600 - len(g)))
        gaps = {b: g.nodes[b]["time"] - g.nodes[a]["time"] for a, b in g.edges}
        assert_array_equal(intervals[trial], [gaps.get(b, np.nan) for b in range(600)])
        at_work = sum(layer == "work" for *_, layer in g.edges(data="layer"))
        assert record.through("work")[trial].sum() == at_work > 0
        for case, x in g.nodes(data=True):
            cohorts[np.ceil(x["time"] / 2)].append((own[case], x["ongoing"]))
            everyone += [own[case]] * (x["time"] < 2.5)
    assert_array_equal(record.through(record.layers), record.infector >= 0)
    means = np.array([np.mean(cohorts[i], 0) for i in range(1, 7)])
    wanted = np.where(means[:, 1] > 0.05, np.nan, means[:, 0])
    assert 0 < np.isnan(wanted).sum() < 6
    assert_allclose(record.cohort_rt(TS[::2], pooled=True), wanted, 1e-5)
    assert record.cohort_rt(TS).shape == (6, 12)
    k = np.mean(everyone) ** 2 / (np.var(everyone, ddof=1) - np.mean(everyone))
    assert record.dispersion(2.5, pooled=True) == pytest.approx(k, 1e-4)
    assert record.dispersion().shape == (6,) and np.isnan(record.dispersion()).all()


@EACH
@pytest.mark.tiny
def test_cohorts_are_those_of_the_flows(name):
    run = recorded(name)
    record, new = run.transmissions, np.asarray(run.flow("S", "I"))
    offspring, ongoing = np.asarray(record.offspring()), np.asarray(record.ongoing)
    every = (len(run.ts) - 1) // 12
    for trial, found in enumerate(record.cohort_rt(run.ts[::every])):
        # The rows are in the order of time, so the flows say where each cohort ends.
        ends = 5 + np.r_[0, new[trial].cumsum()][::every]
        cohorts = [slice(*x) for x in itertools.pairwise(ends)]
        wanted = [
            offspring[trial, x].mean()
            if x.stop > x.start and ongoing[trial, x].mean() <= 0.05
            else np.nan
            for x in cohorts
        ]
        assert_allclose(found, wanted, 1e-5)


@pytest.mark.slow
def test_offspring_in_a_large_crowd_are_negative_binomial_under_jit_and_vmap():
    town = je.Layers(
        {"none": je.Graph.households(20_000, 1), "all": je.WellMixed(20_000)}
    )
    model = je.Model(
        je.Infection("S", "E", 1.0, by="I"),
        je.Transition("I", "R", je.Stay(stats.gamma(2))),
        infected=["E", "I"],
    )

    @jax.jit
    @jax.vmap
    def first_cases(key):
        setting = model, town, {"I": 100}, [0, 40], je.Gillespie()
        return je.simulate(*setting, key=key, transmissions=400).transmissions

    record = first_cases(jax.random.split(KEY, 400))
    assert record.offspring()[:, :100].mean() == pytest.approx(2, 0.025)
    assert record.dispersion(1e-9, pooled=True) == pytest.approx(2, 0.08)
    assert np.nanmean(record.generation_intervals()) == pytest.approx(1.5, 0.025)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["town", "town events"])
@pytest.mark.tiny
def test_a_full_record_says_so_and_keeps_its_first_rows(name):
    whole = recorded(name).transmissions
    with pytest.warns(RuntimeWarning, match=f"transmissions={whole.count.max()}, or"):
        record = simulate(name, True).transmissions
    assert_array_equal(record.count, whole.count)
    assert_array_equal(record.parent, whole.parent[:, :N])
    with pytest.raises(ValueError, match="only its first 80"):
        record.offspring()


@pytest.mark.tiny
def test_the_plot_has_a_dot_for_each_case_and_names_stay_text():
    record, ax = (
        recorded("town").transmissions,
        je.plot.tree(recorded("town"), trial=1, until=5),
    )
    early = record.time[1] <= 5
    lines, *dots = ax.collections
    assert len(lines.get_segments()) == (early & (record.parent[1] >= 0)).sum()
    wanted = [(early & (record.layer[1] == i)).sum() for i in range(-1, 3)]
    assert [len(x.get_offsets()) for x in dots] == wanted
    assert dots[1].get_label() == r"\$home\$"
    plt.close(ax.figure)


@pytest.mark.tiny
def test_refusals():
    def run(model=SIRS, population=TOWN, method=je.Chain(1), room=True):  # noqa: B008
        key = KEY if method.stochastic else None
        return je.simulate(
            model, population, {}, [0, 1], method, key=key, transmissions=room
        )

    both = je.Model(
        je.Infection("S", "A", 1, by=["A", "AB"]),
        je.Infection("S", "B", 1, by=["B", "AB"]),
        je.Infection("A", "AB", 1, by=["B", "AB"]),
        infected=["A", "B", "AB"],
    )
    for call, message in (
        (lambda: run(method=je.ODE()), "needs a sample of individuals"),
        (lambda: run(method=je.Chain(1, gradient="score")), "no gradient="),
        (lambda: run(population=je.WellMixed(9)), "needs a sample of individuals"),
        (lambda: run(room=0), "transmissions is 0"),
        (lambda: run(both), "already are cases"),
        (lambda: recorded("town").transmissions.to_networkx(), "trial is None"),
        (lambda: recorded("town").transmissions.through("Work"), 'mean "work"'),
        (lambda: recorded("town").transmissions.cohort_rt([2, 1]), "not increasing"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
