"""The exact likelihood between exact counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je
from jaxepi.inference.filters.corridor import corridor
from jaxepi.models.model import layout_of
from tests.helpers import evolve

TINY_RUNS = True


def test_only_the_configurations_between_the_counts_are_listed():
    layout, start = layout_of(je.SIR(1, 1)), np.array([10**5, 3, 0])
    seen = {"S": np.array([10**5 - 2]), "I": np.array([4])}
    route = corridor(layout, ((0, 1), (1, 2)), start, seen)
    assert route.people.shape == (1, 3, 6) and route.fits.sum() == 1


def test_a_chance_far_below_any_float_among_many_people():
    def found(rate):
        model = je.Model(je.Transition("A", "B", rate))
        return je.exact_log_likelihood(
            model, je.WellMixed(10**5), {}, [0, 1], {"B": [3]}
        )

    exact = stats.binom.logpmf(3, 10**5, -np.expm1(-0.02))
    assert exact < -1900
    slope = 3 / np.expm1(0.02) - (10**5 - 3)
    assert_allclose(jax.jvp(found, (0.02,), (1.0,)), [exact, slope], 1e-6)


@pytest.mark.slow
def test_hidden_stages_gaps_deaths_and_a_jump_match_the_matrix_exponential(precision):
    seen = {"S": [4, np.nan, 2], "I": [1, 2, 1]}

    def exact(beta, day):
        def events(beta):
            def each(x):
                s, e, f, i = x
                yield beta * s * i / max(sum(x), 1), (s - 1, e + 1, f, i)
                yield 1.6 * e, (s, e - 1, f + 1, i)
                yield 1.6 * f, (s, e, f - 1, i + 1)
                yield 0.4 * i, (s, e, f, i - 1)

            return each

        def given(p, s, i):
            return {x: y for x, y in p.items() if x[3] == i and not abs(x[0] - s) > 0}

        p = given(evolve((5, 0, 0, 1), events(beta), 1), 4, 1)
        p = given(
            evolve(evolve(p, events(beta), day - 1), events(0.5), 3 - day), np.nan, 2
        )
        return np.log(sum(given(evolve(p, events(0.5), 0.5), 2, 1).values()))

    def found(x, seen=seen):
        model = je.Model(
            je.Infection("S", "E", je.Steps(x[1:], jnp.array([x[0], 0.5])), by="I"),
            je.Transition("E", "I", je.Erlang(0.8, 2)),
            je.Death("I", 0.4),
        )
        return je.exact_log_likelihood(
            model, je.WellMixed(6), {"I": 1}, [0, 1, 3, 3.5], seen
        )

    x = np.array([1.2, 2.2])
    value, slopes = jax.value_and_grad(found)(jnp.asarray(x))
    numeric = [(exact(*x + h) - exact(*x - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose([value, *slopes], [exact(*x), *numeric], 1e-5)
    assert found(x, {"S": [4, 5, 2], "I": [1, 2, 1]}) == -np.inf


@pytest.mark.slow
def test_groups_and_a_cycle_agree_with_the_whole_master_equation():
    town = je.Groups({"a": 3, "b": 2}, [[1, 0.4], [0.7, 2]])
    seen = {"S": {"b": [2, 1], "a": [1, 1]}, "I": [1, 2]}
    given = je.SIRS(0.9, 0.4, 0.2), town, {"I": {"a": 1}}, [0, 1, 2.5], seen
    everywhere = je.exact_log_likelihood(*given, cap=5)
    assert_allclose(je.exact_log_likelihood(*given), everywhere, 1e-5)
    assert np.isfinite(everywhere)


def test_a_flow_is_refused():
    with pytest.raises(ValueError, match="a state of its own"):
        je.exact_log_likelihood(
            je.SIR(1, 1), je.WellMixed(4), {}, [0, 1], {("S", "I"): [0]}
        )
