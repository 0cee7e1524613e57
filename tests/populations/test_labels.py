"""Labelled input is matched by label, wherever it enters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, sparse

import jaxepi as je

TINY_RUNS = True
NAMES, SIZES = ["a", "b", "c"], np.array([900, 100, 400])
CONTACTS = np.array([[9, 1, 0.5], [2, 3, 1], [0, 4, 5]])
GAMMA, FIRST = np.array([0.2, 0.1, 0.3]), np.array([0, 5, 1])
TOWN = je.Groups(SIZES, CONTACTS, labels=NAMES)


def series(x, order="cab"):
    return pd.Series(x, NAMES)[list(order)]


def frame(rows="bca", columns="cba"):
    return pd.DataFrame(CONTACTS, NAMES, NAMES).loc[list(rows), list(columns)]


def test_everything_in_another_order_agrees_with_scipy():
    def change(t, y):
        s, i, _ = y.reshape(3, 3)
        new = 0.03 * s * (CONTACTS @ (i / SIZES))
        return np.r_[-new, new - GAMMA * i, GAMMA * i]

    exact = integrate.solve_ivp(
        change, (0, 60), np.r_[SIZES - FIRST, FIRST, 0, 0, 0], rtol=1e-9
    )
    town, model = je.Groups(series(SIZES, "bac"), frame()), je.SIR(0.03, series(GAMMA))
    final = je.simulate(model, town, {"I": series(FIRST, "acb")}, [0, 60]).final
    assert list(town.labels) == ["b", "a", "c"]
    assert_allclose([final.detail("R", at=x) for x in NAMES], exact.y[6:, -1], 1e-5)


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: je.Infection("S", "I", 0.1, by={"I": x(GAMMA)}),
        lambda x: je.Transition("S", "R", je.Erlang(x(GAMMA / 2), 2)),
        lambda x: je.Transition("S", "R", je.After(x(10 * GAMMA))),
        lambda x: je.Transition("S", "R", je.Steps([1], [x(GAMMA), x(GAMMA / 2)])),
        lambda x: je.Transition("S", "R", lambda t: x(GAMMA)),
        lambda x: je.Move("S", "R", at=1, count=x(FIRST)),
    ],
)
def test_each_kind_of_value(rule):
    def left(form):
        model = je.Model(rule(form), states="SIR")
        return je.simulate(
            model, TOWN, {"I": 14}, [0, 2], je.Recurrence(1)
        ).final.detail("S")

    for form in (series, lambda x: series(x, "bca").to_dict()):
        assert_allclose(left(form), left(np.asarray), 1e-6)


def test_matrices_and_layers():
    other = je.Groups(series(SIZES), frame())
    assert_array_equal(je.Layers({"x": TOWN, "y": other}).at(0).contacts, 2 * CONTACTS)
    assert_array_equal(je.Groups(SIZES, frame("abc")).contacts, CONTACTS)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: je.Groups(x, frame()),
        lambda x: je.Groups(series(SIZES), frame("cab").set_axis(x.index)),
        lambda x: je.Groups(series(SIZES), frame().set_axis(x.index, axis=1)),
        lambda x: je.simulate(je.SIR(0.1, x), TOWN, {}, [0, 1]),
        lambda x: je.r0(je.SIR(0.1, x.to_dict()), TOWN),
        lambda x: je.simulate(je.SIR(0.1, 0.1), TOWN, {"I": x}, [0, 1]),
        lambda x: je.fit(lambda m: dict.fromkeys(NAMES, m), 1.0, x, je.Poisson()),
    ],
)
def test_a_wrong_label_is_named(call):
    with pytest.raises(ValueError, match=r"(?s)'b'.*'z'|'z'.*'b'"):
        call(series(FIRST).rename({"b": "z"}))


def test_half_labelled_input_is_refused():
    for matrix in (frame().to_dict("records"), frame().T.to_dict("list")):
        with pytest.raises(ValueError, match="one axis only"):
            je.Groups(series(SIZES, "abc"), matrix)
    with pytest.raises(ValueError, match="Label all, or none"):
        je.Steps([1], [GAMMA, series(GAMMA)])


def test_observations_are_matched_to_the_names_that_predict_gives():
    seen = pd.DataFrame({"b": [10, 12, 14], "a": [1, 2, 3]})
    found = je.fit(
        lambda m: {"a": m[0] * jnp.ones(3), "b": m[1] * jnp.ones(3)},
        je.Positive([1.0, 1.0]),
        seen,
        je.Poisson(),
    )
    assert_allclose(found.params, [2, 12], 1e-4)
    with pytest.warns(RuntimeWarning, match=r"\['b', 'a'\].*in that order"):
        je.fit(
            lambda m: m * jnp.ones((3, 2)), je.Positive([1.0, 1.0]), seen, je.Poisson()
        )
    dated = pd.Series([3, 2, 1], pd.date_range("2020-01-01", periods=3)[::-1])
    with pytest.warns(RuntimeWarning, match="order of its dates"):
        je.fit(lambda m: m * jnp.ones(3), je.Positive(1.0), dated, je.Poisson())


def test_a_matrix_of_travel_is_read_alike_in_any_form():
    plain = np.array([[0, 0.5], [0, 0]])
    shuffled = pd.DataFrame(plain)[[1, 0]]
    for rates in (shuffled, sparse.dok_array(plain)):
        setting = je.Model(je.Travel("S", rates)), je.Groups([100, 0], np.eye(2)), {}
        run = je.simulate(*setting, [0, 2], je.Recurrence(1), detail=True)
        np.testing.assert_allclose(run.detail("S")[-1, 0], 100 / np.e, 1e-5)
    graph = je.Graph.from_scipy(sparse.dok_array(plain), directed=True)
    assert graph.edges.tolist() == [[0, 1]]


def test_layers_of_groups_in_another_order_are_matched_under_jit():
    a = je.Groups({"x": 10, "y": 20}, [[1, 2], [3, 4]])
    b = je.Groups({"y": 20, "x": 10}, [[4, 3], [2, 1]])
    both = jax.jit(lambda c: je.Layers({"a": a, "b": b}, {"b": c}).at(0).contacts)
    np.testing.assert_allclose(both(2.0), [[3, 6], [9, 12]])


def test_labels_and_dates_that_a_fit_would_lose_are_warned_of():
    with pytest.warns(RuntimeWarning, match="drops the labels"):
        je.Positive(pd.Series({"old": 1.0, "young": 2.0}))
    early, late = (
        pd.Series(5, pd.date_range(day, periods=3)) for day in ("2024", "2025")
    )
    with pytest.warns(RuntimeWarning, match="2024-01-01 and one from 2025-01-01"):
        je.fit(
            lambda m: dict.fromkeys("ab", m * np.ones(3)),
            je.Positive(1.0),
            {"a": early, "b": late},
            je.Poisson(),
        )


def test_a_list_of_names_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="To name people"):
        je.simulate(je.SI(0.1), je.Graph.cycle(["a", "b", "c"]), {"I": ["a"]}, [0, 1])


def test_each_group_may_have_its_own_share_reported():
    found = je.reported([[8, 16], [4, 4]], [[0.5], [0.25]], delay=1)
    assert found.tolist() == [[0, 4], [0, 1]]
