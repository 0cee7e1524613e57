"""A force of infection that the user writes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxepi as je
from tests.helpers import KEY, assert_mean, evolve

TINY_RUNS = True


def sir(force, beta=0.9, **options):
    infection = je.Infection("S", "I", beta, force=force, **options)
    return je.Model(infection, je.Transition("I", "R", 0.3))


def test_groups_mix_each_one_s_own_force():
    sizes, contacts = (
        np.array([300, 0, 700]),
        np.array([[2, 1, 1], [1, 1, 1], [0.5, 1, 1]]),
    )
    imports = np.array([2, 1, 0.5])

    def change(t, y):
        s, i = y.reshape(2, 3)
        share = np.where(
            sizes > 0, (0.5 * i + imports) ** 0.8 / np.maximum(sizes, 1), 0
        )
        new = 0.9 * s * (contacts @ share)
        return np.concat([-new, new - 0.3 * i])

    exact = integrate.solve_ivp(change, (0, 9), [*sizes, 0, 0, 0], rtol=1e-9).y[:3, -1]
    model = sir(lambda I, N: (I + imports) ** 0.8 / N, by={"I": 0.5})
    run = je.simulate(model, je.Groups(sizes, contacts), {}, [0, 9])
    assert_allclose(run.final.detail("S"), exact, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [je.Gillespie(), je.MasterEquation()])
def test_events_among_the_living(method):
    def events(x):
        s, i, r = x
        yield 0.9 * s * (i + 0.5) ** 0.7 / max(sum(x), 1), (s - 1, i + 1, r)
        yield 0.3 * i, (s, i - 1, r + 1)
        yield 0.4 * i, (s, i - 1, r)

    exact = sum(x[0] * p for x, p in evolve((5, 1, 0), events, 3).items())
    model = sir(lambda I, N: (I + 0.5) ** 0.7 / N).with_transitions(je.Death("I", 0.4))
    options = {"key": KEY, "trials": 40_000} if method.stochastic else {}
    left = je.simulate(model, je.WellMixed(6), {"I": 1}, [0, 3], method, **options)["S"]
    assert_mean(np.resize(left[..., -1], 40_000), exact, expected_se=1e-5)


def test_a_step_of_chain():
    model = sir(lambda I, N: (I + 2) ** 0.9 / N)
    run = je.simulate(
        model, je.WellMixed(500), {"I": 30}, [0, 1], je.Chain(1), key=KEY, trials=4000
    )
    assert_mean(run.flow("S", "I"), 470 * -np.expm1(-0.9 * 32**0.9 / 500))


def test_r0_is_the_slope_at_no_cases():
    def r0(iota):
        return je.r0(sir(lambda I, N: (I + iota) ** 0.9 / N), je.WellMixed(500))

    assert_allclose(r0(2.0), 3 * 0.9 * 2**-0.1, 1e-5)
    with pytest.raises(ValueError, match="no finite slope"):
        r0(0.0)


@pytest.mark.slow
def test_a_power_of_no_cases_has_a_gradient(float64):
    def recovered(alpha):
        model = sir(lambda I, N: I**alpha / N).with_transitions(
            je.Transition("E", "I", 1)
        )
        return je.simulate(
            model, je.WellMixed(99), {"E": 3}, [0, 6], je.Recurrence(0.25)
        )["R"][1]

    numeric = (recovered(0.7001) - recovered(0.6999)) / 2e-4
    assert_allclose(jax.grad(recovered)(0.7), numeric, 1e-5)


def test_what_is_refused():
    with pytest.raises(TypeError, match="no Prob"):
        sir(lambda I, N: I / N, je.Prob(0.1))
    with pytest.raises(ValueError, match="Use WellMixed, Groups or Strata"):
        je.r0(sir(lambda I, N: I / N), je.Graph.cycle(4))
    with pytest.raises(ValueError, match="force of Infection S -> I is -"):
        je.r0(sir(lambda I, N: (I - 2) / N), je.WellMixed(50))
