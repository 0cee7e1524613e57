"""Times far from zero act as they do when time counts from the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.helpers import KEY, slow

DAY, TOWN = 1 / 365, je.WellMixed(10**5)
START = 2020 + 92 * DAY  # No float32 holds it. It is an even number of days from zero.
DAYS = np.arange(9.0)


class Evening:
    def __init__(self, t):
        self.jumps = np.array([t])

    def __call__(self, t):
        return jnp.where(t >= self.jumps[0], 90 / DAY, 0)


def dated(zero, hours, scale=1):
    """A flow of each kind that holds times, at random hours of the days from `zero`."""
    at = zero + hours / 24 * DAY
    return je.Model(
        je.Move("S", "moved", at=at[:3], count=100),
        je.Inflow("steps", je.Steps(at[3:5], [0, 2000 * scale / DAY, 0])),
        je.Inflow("knots", je.Knots(at[5:8], [0, 1000 * scale / DAY, 0])),
        je.Inflow("turns", je.Periodic([0.7 * DAY, 1.3 * DAY], [500 * scale / DAY, 0])),
        states=["S", "moved", "steps", "knots", "turns"],
    )


def random_hours(seed):
    """One move is at midnight, and one 20 minutes before it."""
    hours = np.sort(np.random.default_rng(seed).uniform(0, 8 * 24, 8))
    hours[:3] = 24, 3 * 24 - 1 / 3, 8 * 24 - 4
    return hours


def flows(run):
    return np.diff([run[state] for state in run.states[1:]])


@pytest.mark.parametrize(
    "method",
    [
        je.Recurrence(DAY),
        je.ODE(),
        *map(slow, [je.Chain(DAY), je.Chain(), je.Gillespie()]),
    ],
)
def test_moves_and_rates_keep_their_hours(method):
    key = KEY if method.stochastic else None
    for seed in range(3):
        near, far = (
            flows(
                je.simulate(
                    dated(zero, random_hours(seed), 100 if method.stochastic else 1),
                    TOWN,
                    {},
                    zero + DAYS * DAY,
                    method,
                    key=key,
                )
            )
            for zero in (0, START)
        )
        assert_allclose(far[0], [0, 100, 100, 0, 0, 0, 0, 100], atol=0.01)
        assert_allclose(
            far, near, atol=6 * near.max() ** 0.5 + 0.5 if method.stochastic else 0.5
        )


@pytest.mark.slow
def test_the_hours_last_through_jit_and_a_run_that_goes_on():
    model, method = dated(START, random_hours(0)), je.Recurrence(DAY)
    ts = START + DAYS * DAY
    whole = je.simulate(model, TOWN, {}, ts, method)
    jitted = jax.jit(lambda model: je.simulate(model, TOWN, {}, ts, method))(model)
    assert_allclose(flows(jitted), flows(whole), atol=0.01)

    def day(state, _):
        return (state := method.step(model, TOWN, state)), state["steps"]

    end, steps = jax.lax.scan(day, method.init(model, TOWN, {}, START), length=8)
    assert_allclose(steps, whole["steps"][1:], atol=0.5)
    assert (end.t, end["moved"].round()) == (whole.final.t, 300)
    long, _ = je.simulate_long(model, TOWN, {}, ts, je.ODE(), progress=False)
    assert_allclose(flows(long), flows(je.simulate(model, TOWN, {}, ts)), atol=0.5)


@pytest.mark.slow
def test_times_that_were_rounded_already_keep_a_move_at_midnight_on_its_day():
    ts = START + DAYS * DAY
    model = je.Model(je.Move("S", "V", at=[*ts[1:6], ts[6] + 0.8 * DAY], count=1))

    def moved(ts):
        return je.simulate(model, TOWN, {}, ts, je.Recurrence(DAY)).flow("S", "V")

    for found in (moved(jnp.asarray(ts)), jax.jit(moved)(ts)):
        assert found.tolist() == [0, 1, 1, 1, 1, 1, 1, 0]


@pytest.mark.slow
def test_declared_jumps_layers_and_a_filter_keep_their_hours():
    ts, evening = START + DAYS * DAY, START + 4.8 * DAY
    run = je.simulate(je.Model(je.Inflow("S", Evening(evening))), TOWN, {}, ts)
    assert run.flow(None, "S")[4] == pytest.approx(18, rel=0.005)

    def infected(zero):
        work, home = je.Groups([1e6], [[2.0]]), je.Groups([1e6], [[0.0]])
        days = je.Layers.in_turns({"work": work, "home": home}, [0.3 * DAY, 0.7 * DAY])
        town = je.Layers.lockdown(days, home, zero + 3.1 * DAY, zero + 5.2 * DAY)
        setting = je.SI(1 / DAY), town, {"I": 100}, zero + DAYS * DAY
        seen = {"I": np.full(8, np.nan)}, je.Poisson(), je.Recurrence()
        return je.simulate(*setting)["I"], je.kalman_filter(*setting, *seen).mean["I"]

    assert_allclose(infected(START), infected(0), 0.002)


def test_a_function_is_refused_where_its_time_would_blur_the_saved_times():
    model = je.Model(je.Transition("S", "V", lambda t: jnp.cos(t) ** 2))
    with pytest.raises(ValueError, match=r"function of time.*too coarse"):
        je.simulate(model, TOWN, {}, 2459000.5 + DAYS, je.Recurrence(1))


@pytest.mark.slow
def test_rt_and_r0_read_the_right_side_of_a_jump():
    # Julian days, whose float32 are six hours apart.
    ts, jumps = 2459000.3 + np.arange(4), 2459000.3 + np.array([1.02, 2])
    model = je.SIR(je.Steps(jumps, [1.0, 0.5, 0.25]), 0.5)
    run = je.simulate(model, TOWN, {"I": 1}, ts)
    assert_allclose(je.rt(model, TOWN, run), [2, 2, 0.5, 0.5], 1e-3)
    assert_allclose([je.r0(model, TOWN, t=t) for t in ts[1:3]], [2, 0.5], 1e-3)
    early = je.simulate(model, TOWN, {"I": 1}, ts[:2]).final
    assert_allclose(je.r0(model, TOWN, early), 2, 1e-3)
