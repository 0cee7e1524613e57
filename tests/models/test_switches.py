"""Interventions with memory, against closed forms and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from tests.helpers import KEY, assert_distribution, assert_mean, changed, evolve

TINY_RUNS = True
slow = pytest.mark.slow


def tank(above=30.0, below=10.0, duration=None):
    """I rises by 4 in a unit of time; or falls by 2, or so, while the switch is on."""
    return je.Model(
        je.Inflow("I", je.Responsive(lambda t, n: 4 * (1 - n["drain"]))),
        je.Death(
            "I", je.Responsive(lambda t, n: 2 * n["drain"] / jnp.maximum(n["I"], 1))
        ),
        je.Switch("drain", "I", above=above, below=below, duration=duration),
    )


@slow
def test_ode_turns_at_the_crossing_with_gradients_and_goes_on():
    def level(x, ts=(0, 20), init=None):
        return je.simulate(tank(*x), je.WellMixed(2), init or {}, ts)

    # On at 7, and off at 17 by its level; or at 11 by its time, and on again at 13.
    x, early = jnp.array([30.0, 10, 12]), jnp.array([30.0, 10, 4])
    whole = level(x, (0, 8, 16, 20))
    assert_allclose(whole["I"], [2, 28, 12, 22], 1e-4)
    assert_array_equal(whole["drain"], [0, 1, 1, 0])
    slopes = jax.jit(jax.grad(lambda x: level(x)["I"][-1]))
    assert_allclose(slopes(x), [-3, 3, 0], atol=1e-3)
    # At 20 it has drained since a time of above / 4 - 0.5 + 3 duration.
    assert_allclose(slopes(early), [1.5, 0, 6], atol=1e-3)
    first = level(early, (0, 4, 8, 9))
    later = level(early, (9, 12, 14, 18), first.final)
    assert_allclose(later["I"], [26, 26, 28, 26], 1e-4)
    assert_array_equal(later["drain"], [1, 0, 1, 0])


@slow
def test_a_reverse_gradient_passes_any_number_of_turns():
    @jax.jit
    @jax.grad
    def slopes(first, end):
        return je.simulate(tank(), je.Groups(first, np.eye(20)), {}, [0, end])["I"][-1]

    # A cycle takes 15 units of time and two turns, and a higher start only advances it.
    assert_allclose(slopes(jnp.full(20, 0.1), 170.0), 1, 2e-3)
    assert_allclose(slopes(jnp.full(20, 0.1), 170.0 + 15 * 200), 1, 2e-3)


def test_a_spent_switch_waits_for_the_count_to_fall_and_rise_again():
    model = je.Model(
        je.Move("S", "I", at=[1, 9], count=5),
        je.Move("I", "S", at=7, count=5),
        je.Switch("on", "I", above=4, duration=0.3),
    )
    ts = np.array([0, 1.1, 1.2, 1.3, 6, 8, 9.2, 9.3])
    run = je.simulate(model, je.WellMixed(9), {}, ts, je.Recurrence(0.1))
    assert_array_equal(run["on"], [0, 1, 1, 0, 0, 0, 1, 0])


def caution():
    beta = je.Responsive(lambda t, n: 0.8 - 0.75 * n["care"])
    return je.SIS(beta, 0.4).with_transitions(je.Switch("care", "I", above=2, below=2))


@slow
@pytest.mark.parametrize("kind", ["group", "graph"])
def test_the_law_with_two_levels_is_that_of_brute_force(kind):
    def events(x):
        *people, on = x
        for i, ill in enumerate(people):
            rate = 0.4 if ill else (0.8 - 0.75 * on) * sum(people) / 4
            now = changed(people, (i, 1 - ill))
            yield rate, (*now, int(sum(now) > 2 or (on and sum(now) >= 2)))

    exact = {}
    for x, p in evolve((1, 1, 0, 0, 0), events, 3).items():
        exact[sum(x[:4]), x[4]] = exact.get((sum(x[:4]), x[4]), 0) + p
    population = je.WellMixed(4) if kind == "group" else je.Graph.complete(4, 0.25)
    args = caution(), population, {"I": 2}, [0, 3]
    run = je.simulate(*args, je.MasterEquation())
    assert_allclose(run["care"][-1], sum(p for x, p in exact.items() if x[1]), 1e-4)
    assert_allclose(run["I"][-1], sum(p * x[0] for x, p in exact.items()), 1e-4)
    runs = je.simulate(*args, je.Gillespie(), key=KEY, trials=20_000)
    assert_distribution(np.c_[runs["I"][:, -1], runs["care"][:, -1]], exact)
    steps = je.simulate(*args, je.MasterEquation(0.5))
    runs = je.simulate(*args, je.Chain(0.5), key=KEY, trials=20_000)
    for x in ("I", "care"):
        assert_mean(runs[x], steps[x], expected_se=1e-6)


@slow
def test_gillespie_times_a_switch_from_its_event_across_a_break():
    """The first arrival opens a tap for 1.5 units of time."""
    model = je.Model(
        je.Inflow("A", 1.0),
        je.Inflow("B", je.Responsive(lambda t, n: 20 * n["tap"])),
        je.Switch("tap", "A", above=0, duration=1.5),
        states=["S", "A", "B"],
    )
    args, options = (model, je.WellMixed(1)), {"key": KEY, "trials": 10_000}
    first = je.simulate(*args, {}, [0, 1], je.Gillespie(), **options)
    run = je.simulate(*args, first.final, [1, 2], je.Gillespie(), **options)
    assert_mean(run["tap"][:, -1], np.exp(-0.5) - np.exp(-2))
    assert_mean(run["B"][:, -1], 20 * (1.5 - np.exp(-0.5) + np.exp(-2)))


@slow
def test_a_checkpoint_keeps_the_memory(tmp_path):
    args = tank(duration=4.0), je.WellMixed(2), {}, np.arange(16), je.Recurrence(1)
    runs = [
        je.simulate_long(*args, checkpoint=tmp_path / "a", progress=False)[0]
        for _ in "12"
    ]
    assert_array_equal(runs[1]["drain"], je.simulate(*args)["drain"])
    assert jax.tree.all(jax.tree.map(np.array_equal, runs[0].final, runs[1].final))
    assert runs[1].final["drain"] == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Switch("a", "I", above=5, below=9), "below of Switch a is 9"),
        (lambda: je.Switch("a", "I", above=5, duration=0), "duration of Switch a is 0"),
        (lambda: je.SI(1).with_transitions(je.Switch("I", "I", above=5)), "is taken"),
        (lambda: je.SI(1).with_transitions(je.Switch("a", "H", above=5)), 'a: "H"'),
        (
            lambda: je.simulate(
                tank(duration=1), je.WellMixed(2), {}, [0, 1], je.MasterEquation(cap=5)
            ),
            "has a duration",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
