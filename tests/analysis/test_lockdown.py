import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from tests.helpers import KEY

MODEL = je.SIRS(je.Prob(0.5), je.Prob(0.1), je.Prob(0.05))


def paper(work, k, method, **options):
    n = work.shape[0]
    home = je.Graph.households(n, k, 1 / (k - 1))
    init = {"I": np.arange(n) % k == 0}
    return je.lockdown_effect(MODEL, work, home, init, range(9), method, **options)


@pytest.mark.slow
def test_the_exact_peaks_on_the_complete_graph():
    method = je.MasterEquation(0.5)
    peak = paper(
        je.Graph.complete(10, 1 / 9), 3, method, starts=0, scales=[0.2, 1]
    ).peak
    # The reference has 100,000 trials with an sd below 2, and is rounded.
    assert_allclose(peak.baseline, [[5.04], [6.04]], atol=0.025)
    assert_allclose(peak.scenario, 6.08, atol=0.025)
    assert_array_equal(peak.standard_error, 0)


@pytest.mark.slow
def test_the_sampled_peaks_on_the_cycle_and_their_map():
    effect = paper(
        je.Graph.cycle(15),
        4,
        je.Chain(0.5),
        starts=[0, 8],
        scales=[0.1, 0.5],
        key=KEY,
        trials=100_000,
    )
    assert_allclose(effect.peak.baseline[:, 0], [6.15, 8.09], atol=0.045)
    assert_allclose(effect.peak.scenario[:, 0], 7.89, atol=0.045)
    assert_array_equal(effect.total.difference[:, 1], 0)
    shown = je.plot.lockdown_map(effect).images[0].get_array()
    assert shown[0, 0] > 25 and shown[1, 0] < 0
    plt.close()


@pytest.mark.slow
@pytest.mark.tiny
def test_scenarios_share_their_history_and_pairing_narrows_the_error():
    home = je.Graph.households(60, range(1, 6), 0.3, key=KEY)
    day = je.Layers.in_turns({"work": je.Graph.complete(60, 0.01), "home": home}, 0.5)
    usual, locked = (
        je.simulate(
            MODEL, contacts, {"I": 2}, range(9), je.Chain(0.5), key=KEY, trials=8000
        )["I"]
        for contacts in (day, je.Layers.lockdown(day, home, 6))
    )
    assert_array_equal(usual[:, :7], locked[:, :7])
    paired = je.compare(usual[:, -1], locked[:, -1])
    apart = je.compare(usual[:, -1], locked[::-1, -1])
    assert paired.difference < 0 and paired.standard_error < apart.standard_error / 3
    repeats = (locked - usual)[:, -1].reshape(400, 20).mean(1)
    assert_allclose(paired.standard_error * 20, repeats.std(), rtol=4 / 800**0.5)


@pytest.mark.slow
def test_risk_counts_each_person_once_and_colours_the_graph():
    graph = je.Graph.from_edges([("a", "b"), ("b", "c")], [0.5, 0])
    model = je.Model(
        je.Infection("S", "E", je.Prob(0.6), by="I"),
        je.Transition("E", "S", je.Prob(1)),
        states="SEI",
    )
    setting = model, graph, {"I": {"a": 1}}, range(5)
    runs = je.simulate(*setting, je.Chain(1), key=KEY, trials=40_000, detail=True)
    ever = je.risk(runs, ever=True)
    assert_allclose(ever[:, 1], 1 - 0.7 ** np.arange(5), atol=4.5 * 0.5 / 200)
    assert_array_equal(ever[:, [0, 2]], [[1, 0]] * 5)
    dots = je.plot.network(runs, graph, 2, colour="ever").collections[-1]
    assert_array_equal(dots.get_array(), ever[2])
    colours = je.plot.network(runs, graph, 0, trial=3).collections[-1].get_facecolors()
    assert (colours[0] != colours[1]).any() and (colours[1] == colours[2]).all()
    plt.close("all")
    with pytest.raises(ValueError, match="can recur"):
        je.risk(je.simulate(*setting, je.Recurrence(1), detail=True), ever=True)


def test_isolation_as_a_state_shortens_the_infectious_stay():
    model = je.Model(
        je.Infection("S", "I", 0.6, by={"I": 1, "Q": 0.1}),
        je.Transition("I", "Q", 0.3),
        je.Transition("I", "R", 0.2),
        je.Transition("Q", "R", 0.2),
    )
    assert_allclose(
        je.r0(model, je.Graph.cycle(9), method=je.ODE()),
        2 * 0.6 * (2 + 0.6 * 0.1 * 5),
        1e-5,
    )
