import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je

TINY_RUNS = True
TOWN = je.WellMixed(1000)
SCALE = {"now": 0.1}


@pytest.mark.parametrize(
    ("make", "states", "exits"),
    [
        (je.SI, "SI", ["SI"]),
        (je.SIS, "SI", ["SI", "IS"]),
        (je.SIR, "SIR", ["SI", "IR"]),
        (je.SIRS, "SIR", ["SI", "IR", "RS"]),
        (je.SEIR, "SEIR", ["SE", "EI", "IR"]),
        (je.SEIRS, "SEIR", ["SE", "EI", "IR", "RS"]),
    ],
)
def test_the_classic_models_have_their_rates_for_leaves(make, states, exits):
    rates = [0.5, 0.25, 2, 1][: len(exits)]
    model = make(*rates)
    assert model.states == tuple(states)
    assert [t.source + t.target for t in model.transitions] == exits
    assert jax.tree.leaves(model) == rates


def test_an_erlang_stay_has_the_gamma_distribution():
    model, ts = je.Model(je.Transition("A", "B", je.Erlang(0.25, 4))), np.arange(12)
    run = je.simulate(model, TOWN, {}, ts)
    assert_allclose(run["A"], 1000 * stats.gamma.sf(ts, 4), rtol=1e-5)


def test_a_responsive_rate_sees_the_present_totals():
    rate = je.Responsive(lambda t, n: n["A"] / 1000)
    run = je.simulate(je.Model(je.Transition("A", "B", rate)), TOWN, {}, np.arange(5))
    assert_allclose(run["A"], 1000 / (1 + np.arange(5)), rtol=1e-5)


def test_steps_and_knots_give_their_values():
    ts = jnp.array([-1, 0, 1, 2, 5.0])
    assert_allclose(je.Steps([0, 2], [1, 3, 7])(ts), [1, 3, 3, 7, 7])
    assert_allclose(je.Knots([0, 2], [1, 9])(ts), [1, 1, 5, 9, 9])
    assert_allclose(je.Knots([0, 2], [1, 9], log=True)(ts), [1, 1, 3, 9, 9], rtol=1e-6)
    assert_allclose(je.Knots([0, 2], [[0, 4], [2, 0]])(1.0), [1, 2])


def test_a_state_that_nothing_enters_keeps_its_people():
    model = je.SI(5.0).with_states("V")
    run = je.simulate(model, TOWN, {"I": 1, "V": 300}, [0, 50], je.Recurrence(1))
    assert_allclose([run["I"][-1], run["V"][-1]], [700, 300], rtol=1e-6)


def test_a_function_is_recompiled_when_and_only_when_its_globals_change(caplog):
    def rate(t):
        return SCALE["now"] * jax.nn.relu(t + 1)

    def left():
        model = je.Model(je.Transition("A", "B", rate))
        return je.simulate(model, TOWN, {}, [0, 1], je.Recurrence(1))["A"][1]

    for SCALE["now"] in (0.1, 0.2, np.array(0.3), jnp.array(0.4), jnp.array(0.5)):
        assert_allclose(left(), 1000 * np.exp(-SCALE["now"]), rtol=1e-6)
    with jax.log_compiles():
        left()
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.SIR(-0.5, 0.1), "Infection S -> I is -0.5"),
        (lambda: je.SIR(0.5, np.nan), "Transition I -> R is nan"),
        (lambda: je.SIR("0.5", 0.1), "is '0.5'. Pass a number"),
        (lambda: je.SIR(je.Steps([1], [1, -2]), 0.1), "is -2.0"),
        (lambda: je.SIR(je.Erlang(1, 2), 0.1), "length of stay"),
        (lambda: je.Prob(1.2), "is 1.2.*from 0 to 1"),
        (lambda: je.After(0), "is 0.0.*at least 1"),
        (lambda: je.After(5, longest=3), "Raise longest"),
        (lambda: jax.jit(je.After)(3.0), "longest=10"),
        (lambda: je.Erlang(1, 2.5), "is 2.5"),
        (lambda: je.Steps([1, 2], [1, 2]), "3 values"),
        (lambda: je.Steps([2, 1], [1, 2, 3]), "out of order at 1.0"),
        (lambda: je.Knots([1, 2], [1, 0], log=True), "value 0.0"),
        (lambda: je.Transition("I", "I", 1), "leads nowhere"),
        (lambda: je.Move("S", "I", at=1), "exactly one"),
        (lambda: je.Move("S", "I", at=1, fraction=30), "is 30.0"),
        (lambda: je.Infection("S", "I", 1, by={"I": -1}), "is -1.0"),
        (lambda: je.Model(je.Infection("S", "I", 1, by="i")), 'Did you mean "I"'),
        (lambda: je.Model(je.Infection("S", "I", 1), states=["S"]), '"I"'),
        (lambda: je.Model([je.Infection("S", "I", 1)]), "argument of its own"),
        (lambda: je.SIR(1, 1).with_states("R"), "each once"),
        (
            lambda: je.SIR(1, je.After(2)).with_transitions(
                je.Transition("I", "D", je.Erlang(1, 2))
            ),
            "2 lengths of stay",
        ),
    ],
)
def test_a_bad_declaration_names_the_value(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_known_stay_needs_no_bound_under_jit():
    model = jax.jit(lambda beta: je.SIR(beta, je.After({"a": 3, "b": 2})))(0.3)
    assert model.transitions[1].rate.stages == 3


def test_a_periodic_rate_takes_many_times():
    assert je.Periodic([5, 2], [1, 0.5])(np.array([0, 6])).tolist() == [1, 0.5]


def test_a_list_of_transitions_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="argument of its own"):
        je.SI(0.3).with_transitions([je.Transition("I", "R", 0.1)])
