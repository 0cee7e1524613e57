"""float32 loses no slow flow, and no trough in silence."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxepi as je
from jaxepi._numerics.rounding import add_unbiased

slow = pytest.mark.slow
CITY, RING = je.WellMixed(10**6), je.Graph.cycle(3)
# With its usual tolerance, the root finder takes float32's rounding for divergence.
IMPLICIT = diffrax.Kvaerno5(root_finder=diffrax.VeryChord(1e-2, 1e-5))


def test_small_changes_add_up():
    rng, steps = np.random.default_rng(0), 20_000
    start = np.float32(rng.choice([-1, 1], 200) * 10 ** rng.uniform(-20, 20, 200))
    start[:20] = 2.0 ** np.arange(20)  # The floats are twice as dense below these.
    change = np.float32(
        start * rng.choice([-1, 1], 200) * 10 ** rng.uniform(-10, -5, 200)
    )
    end = lax.fori_loop(0, steps, lambda i, x: add_unbiased(x, change, i), start)
    assert_allclose(end, start + steps * np.float64(change), rtol=2e-6)
    assert_allclose(add_unbiased(start, 0 * start, jnp.array(7)), start, rtol=0)


@pytest.mark.parametrize(
    ("method", "population", "ts"),
    [
        (je.Recurrence(0.5), CITY, [0, 30_000]),
        (je.ODE(), CITY, [0, 30_000]),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (je.ODE(), CITY, np.arange(30_001)),
                (je.ODE(diffrax.Euler(), dt0=0.5), CITY, [0, 30_000]),
                (je.ODE(IMPLICIT), CITY, [0, 30_000]),
                (je.Recurrence(1), RING, np.arange(30_001)),
                (je.Recurrence(1, closure="pair"), RING, [0, 30_000]),
                (je.ODE(closure="pair"), RING, [0, 30_000]),
                (je.MasterEquation(), je.WellMixed(3), np.arange(30_001)),
                (je.MasterEquation(1), je.WellMixed(3), [0, 30_000]),
                (je.MasterEquation(1), RING, [0, 30_000]),
            ]
        ),
    ],
)
def test_a_slow_flow_leaves_its_source_and_reaches_its_target(method, population, ts):
    def shares(rate):
        model = je.Model(je.Transition("A", "B", rate))
        run = je.simulate(model, population, {}, ts, method)
        gone = run["A"][0] - run["A"][-1], run["B"][-1], run.flow("A", "B").sum()
        return jnp.stack(gone) / run["A"][0]

    rates = np.array([1.1e-8, 2.3e-8, 7e-8, 3e-7, 5e-6, 1e-4])
    exact = -np.expm1(-rates * 30_000)
    assert_allclose(jax.vmap(shares, out_axes=1)(rates), [exact] * 3, 3e-4, 1e-6)


@slow
def test_the_pair_closure_feels_a_slow_recovery():
    model = je.SIR(2e-5, 2e-8)
    setting = model, je.Graph.from_edges([(0, 1)]), {"I": [1, 0]}, [0, 100_000]
    run = je.simulate(*setting, je.Recurrence(1, closure="pair"))
    total = 2e-5 + 2e-8
    assert_allclose(
        run.flow("S", "I"), -2e-5 / total * np.expm1(-total * 1e5), rtol=2e-5
    )


@slow
@pytest.mark.parametrize(
    ("method", "runs"), [(je.Recurrence(1), 1), (je.ODE(), 1), (je.ODE(), 256)]
)
def test_a_slow_flow_lasts_from_step_to_step(method, runs):
    def gone(rate):
        model = je.Model(je.Transition("A", "B", rate))
        state = method.init(model, CITY, {})
        state = lax.fori_loop(
            0, 5000, lambda _, s: method.step(model, CITY, s, s.t + 1), state
        )
        return 10**6 - state["A"]

    assert_allclose(jax.vmap(gone)(jnp.full(runs, 2e-8)), 100, atol=0.5)


def paused(first, beta):
    """A rate that is 0 from day 10 to 150 where `first` holds."""
    return je.Steps(
        [10, 150], beta * np.stack([1 + 0 * first, 1 - first, 1 + 0 * first])
    )


TWO = np.array([1.0, 0])
TRIANGLES = je.Graph.from_edges([(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3)])
CUT_OFF = {
    "one way": (paused(TWO, 2), je.Groups([1e3, 1e3], [[1, 0], [1, 1]])),
    "closed border": (
        paused(TWO, 2),
        je.Layers(
            {
                "home": je.Groups([1e3, 1e3], np.eye(2)),
                "away": je.Groups([1e3, 1e3], 1 - np.eye(2)),
            },
            {"away": je.Steps([10], [1, 0])},
        ),
    ),
    "component": (paused(TWO.repeat(3), 3), TRIANGLES),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("one way", je.Recurrence(0.5)),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("one way", je.ODE()),
                ("one way", je.ODE(diffrax.Euler(), dt0=0.25)),
                ("closed border", je.ODE()),
                ("closed border", je.Recurrence(0.5)),
                ("component", je.ODE()),
                ("component", je.ODE(IMPLICIT)),
                ("component", je.Recurrence(0.5)),
                ("component", je.ODE(closure="pair")),
                ("component", je.Recurrence(0.5, closure="pair")),
            ]
        ),
    ],
)
def test_a_trough_in_one_place_is_right_or_refused(name, method):
    beta, population = CUT_OFF[name]
    setting = population, {"I": 1}, np.arange(0, 401, 5), method
    with pytest.raises(ValueError, match="float64"):
        je.simulate(je.SIS(beta, 1.0), *setting)
    if getattr(method, "solver", None) is IMPLICIT:
        return
    shallow = je.simulate(je.SIS(beta, 0.3), *setting)["I"]
    with jax.enable_x64(True):
        exact = np.asarray(je.simulate(je.SIS(beta, 0.3), *setting)["I"])
        deep = np.asarray(je.simulate(je.SIS(beta, 1.0), *setting)["I"])
    assert_allclose(shallow, exact, rtol=2e-3)
    assert deep[-1] > 1.5 * deep[30]


@slow
def test_a_wide_batch_refuses_only_the_runs_with_deep_troughs():
    def run(gamma):
        model = je.SIS(je.Steps([10, 150], [2, 0, 2]), gamma)
        run = je.simulate(model, CITY, {"I": 10}, [0, 2000], throw=False)
        return run["I"][-1], run.ok

    gamma = np.tile([0.3, 1.0], 128)
    found, ok = jax.vmap(run)(gamma)
    assert_allclose(ok, gamma < 1)
    assert_allclose(found[::2], 850_000, rtol=1e-4)


@slow
@pytest.mark.parametrize(
    "method", [je.ODE(), je.Recurrence(0.5), je.Recurrence(0.5, closure="pair")]
)
def test_a_front_is_not_refused_though_its_edge_underflows(method):
    def run():
        model = je.SIS(je.Steps([30, 45, 150, 170], [1.5, 0.1, 1.5, 0, 1.5]), 0.5)
        start = {"I": np.arange(900).reshape(1, -1) == 0}
        line = je.Lattice((1, 900), boundary="closed")
        return je.simulate(model, line, start, np.arange(0, 301, 30), method)["I"]

    with jax.enable_x64(True):
        exact = np.asarray(run())
    assert_allclose(run(), exact, rtol=0.01)


@slow
@pytest.mark.parametrize("method", [je.ODE(), je.Recurrence(0.5)])
def test_groups_that_import_are_never_reached_or_are_done_are_not_refused(method):
    contacts = np.eye(4) + np.diag([1e-3, 0, 0], 1)
    beta = je.Steps([10, 150], [[2, 2, 2, 2], [0, 2, 2, 0], [2, 2, 2, 0.5]])
    setting = je.SIS(beta, 1.0), je.Groups([1e3] * 4, contacts), {"I": [1, 1, 0, 1]}
    run = je.simulate(*setting, [0, 150, 9000], method, detail=True)
    assert (run.detail("I")[-1, :2] > 400).all() and not run.detail("I")[-1, 2:].any()


@slow
@pytest.mark.parametrize("method", [je.ODE(max_steps=10**5), je.Recurrence(0.5)])
@pytest.mark.parametrize("travel", [False, True])
def test_a_front_along_a_line_of_groups_is_not_refused(method, travel):
    def run():
        links = 0.1 * (np.eye(300, k=1) + np.eye(300, k=-1))
        model = je.SIS(je.Steps([30, 45, 150, 170], [1, 0, 1, 0, 1]), 0.5)
        model = model.with_transitions(*[je.Travel(["S", "I"], links)] * travel)
        line = je.Groups(np.full(300, 1e4), np.eye(300) + 2 * links * (not travel))
        run = je.simulate(model, line, {"I": np.eye(300)[0]}, [0, 200, 300], method)
        return np.asarray(run["I"])

    with jax.enable_x64(True):
        exact = run()
    assert_allclose(run(), exact, rtol=0.01)


@slow
@pytest.mark.parametrize("method", [je.ODE(), je.Recurrence(0.5)])
def test_a_trough_among_groups_that_travel_is_refused(method):
    links = [[0, 0.3, 0], [0.1, 0, 0], [0, 0, 0]]
    model = je.SIS(paused(np.array([1.0, 1, 0]), 2), 1.0)
    model = model.with_transitions(je.Travel(["S", "I"], links))
    with pytest.raises(ValueError, match="float64"):
        je.simulate(model, je.Groups([1e3] * 3, np.eye(3)), {"I": 9}, [0, 400], method)
