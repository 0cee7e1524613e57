"""The solver steps over no pulse in a function of time, and past no switch's level."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je

TOWN, YEARS, HOUR = je.WellMixed(1000), 3650.0, 1 / 24
slow = pytest.mark.slow

# Each integrates to 1 around the time c.
SHAPES = {
    "box": lambda t, c: jnp.where(abs(t - c) < HOUR / 2, 1 / HOUR, 0),
    "gauss": lambda t, c: jnp.exp(-(((t - c) / 0.1) ** 2)) / (0.1 * np.sqrt(np.pi)),
    "interp": lambda t, c: jnp.interp(
        t, c + jnp.array([-9, -0.1, 0, 0.1, 9]), jnp.array([0, 0, 10.0, 0, 0])
    ),
    "table": lambda t, c: (jnp.arange(3651) == c.astype(int))[t.astype(int)] * 1.0,
}


def left(rate, method=None, population=TOWN, ts=(0, YEARS)):
    """The share that has not left A at the end."""
    model = je.Model(je.Transition("A", "B", rate))
    run = je.simulate(model, population, {}, ts, method or je.ODE())
    return run["A"][-1] / run["A"][0]


@pytest.mark.parametrize(
    ("shape", "runs"),
    [
        ("box", 8),
        pytest.param("box", 256, marks=slow),  # These take the loop for wide batches.
        *(pytest.param(name, 8, marks=slow) for name in ("gauss", "interp", "table")),
    ],
)
def test_a_pulse_is_felt_wherever_it_is(shape, runs):
    times = np.random.default_rng(0).uniform(10, YEARS - 10, runs)
    found = jax.vmap(lambda c: left(lambda t: SHAPES[shape](t, c)))(times)
    assert_allclose(found, np.exp(-1), rtol=0.015)  # float32 holds such times to 20 s.


@slow
@pytest.mark.parametrize(
    ("method", "population"),
    [
        (je.MasterEquation(), je.WellMixed(3)),
        (je.ODE(closure="pair"), je.Graph.cycle(4)),
        (je.ODE(diffrax.Dopri5()), TOWN),
        (je.ODE(dt0=0.5), TOWN),
    ],
    ids=["master", "pairs", "Dopri5", "dt0"],
)
def test_every_system_feels_a_pulse(method, population):
    rate = je.Responsive(lambda t, n: SHAPES["box"](t, 61.3) * (n["A"] > 0))
    assert_allclose(left(rate, method, population, [0, 100]), np.exp(-1), rtol=2e-3)


@slow
def test_a_dip_in_a_rate_and_a_pulse_in_a_layer_are_felt():
    model = je.Model(je.Inflow("S", lambda t: 10.0 * (abs(t - 3.55) > 0.1)))
    assert_allclose(je.simulate(model, TOWN, {}, [0, 5]).flow(None, "S"), 48, rtol=1e-4)

    def infected(strength):
        layers = {"home": je.Graph.cycle(6), "party": je.Graph.complete(6)}
        town = je.Layers(layers, {"home": 0.0, "party": strength})
        return je.simulate(je.SI(1.0), town, {"I": 1}, [0, 100], je.ODE())["I"][-1]

    declared = infected(je.Steps([40.5, 40.7], [0, 1, 0]))
    assert declared > 2
    assert_allclose(infected(lambda t: (t > 40.5) & (t < 40.7)), declared, rtol=1e-3)


@slow
@pytest.mark.parametrize(
    ("method", "population"), [(je.ODE(), TOWN), (je.MasterEquation(), je.WellMixed(2))]
)
def test_a_weekly_pulse_for_ten_years_needs_no_more_saved_times(
    method, population, precision
):
    found = left(lambda t: 0.02 * (t % 7 < 0.1), method, population)
    assert_allclose(found, np.exp(-522 * 0.002), rtol=3e-3)


@slow
@pytest.mark.parametrize("size", [2, 20], ids=["forward", "reverse"])
def test_a_pulse_has_a_gradient(size):
    def log_left(heights):
        return jnp.log(
            left(lambda t: heights.sum() * SHAPES["box"](t, 61.3), ts=[0, 99])
        )

    assert_allclose(jax.grad(log_left)(jnp.full(size, 0.03)), -1, rtol=2e-3)


def test_a_switch_turns_just_if_the_peak_passes_its_level():
    def turned(level):
        model = je.Model(
            je.Transition("A", "B", 1.0),
            je.Transition("B", "C", 1.0),
            je.Switch("alarm", "B", above=level),
        )
        return je.simulate(model, TOWN, {}, [0, 2000])["alarm"][-1]

    gaps = np.array([-1e-2, -1e-3, -1e-4, -2e-5, 2e-5, 1e-3])  # B is 1000 t exp(-t).
    assert_allclose(jax.vmap(turned)(1000 / np.e * (1 + gaps)), gaps < 0)


@slow
def test_a_switch_turns_off_in_a_shallow_trough():
    def doses(level):
        model = je.Model(
            je.Inflow("S", lambda t: 200 + 50 * (t - 3.55)),
            je.Death("S", je.Responsive(lambda t, n: 200 / n["S"])),
            je.Inflow("V", je.Responsive(lambda t, n: 1 - n["open"])),
            je.Switch("open", "S", above=900, below=level),
        )
        return je.simulate(model, TOWN, {}, [0, 8])["V"][-1]

    trough = 1000 - 25 * 3.55**2  # S is that, plus 25 (t - 3.55)².
    closed = np.sqrt(0.05 / 25) + np.sqrt((900 - trough) / 25)
    found = jax.vmap(doses)(trough + np.array([-0.05, 0.05]))
    assert_allclose(found, [0, closed], rtol=1e-3)
