"""Labelled input is matched by label, wherever it enters."""

import collections
import itertools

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


@pytest.mark.parametrize(
    "population",
    [
        je.Groups(SIZES, CONTACTS),
        je.Graph.cycle(3),
        je.Strata(SIZES, "age"),
        je.Lattice((3, 3)),
    ],
)
def test_labels_are_refused_by_a_population_that_has_none(population):
    value = frame() if len(population.shape) > 1 else series(GAMMA)
    for model, init in (je.SIR(0.1, value), {}), (je.SIR(0.1, 0.1), {"I": value}):
        with pytest.raises(ValueError, match="no labels to match"):
            je.simulate(model, population, init, [0, 1], je.Recurrence(1))


def by_label(x, order=NAMES):
    """As a dict, or a dict of dicts, whose keys are written in this order."""
    own = {k: x[NAMES.index(k)] for k in order}
    return {k: by_label(y, order) if np.ndim(y) else float(y) for k, y in own.items()}


def through_jax(x):
    """What `jit`, `grad` or a fit makes of a dict."""
    return jax.tree.map(jnp.asarray, x)


@pytest.mark.parametrize("order", ["cab", "bca"])
def test_a_dict_that_jax_has_sorted_is_matched_where_there_is_one_reading(order):
    sizes, contacts = by_label(SIZES, order), by_label(CONTACTS, order)
    plain = np.array([[*row.values()] for row in contacts.values()])
    for sizes_given, contacts_given, labels in [
        (through_jax(sizes), through_jax(contacts), None),
        (through_jax(sizes), plain, [*order]),
        (through_jax(collections.OrderedDict(sizes)), plain, None),
    ]:
        groups = je.Groups(sizes_given, contacts_given, labels=labels)
        i = [groups.labels.index(k) for k in NAMES]
        assert_array_equal(np.asarray(groups.sizes)[i], SIZES)
        assert_array_equal(np.asarray(groups.contacts)[np.ix_(i, i)], CONTACTS)
    assert je.Groups(through_jax(sizes), np.eye(3) + 1).shape == (3,)


def test_a_dict_that_jax_has_sorted_is_never_paired_with_a_plain_array():
    def layers(sizes):
        first = je.Groups(sizes, np.eye(3))
        return je.Layers({"x": first, "y": je.Groups(first.sizes, CONTACTS)})

    sizes = by_label(SIZES, "cab")
    for given, build in [
        (sizes, lambda x: je.Groups(x, CONTACTS)),
        (by_label(CONTACTS, "cab"), lambda x: je.Groups(SIZES, x)),
        (dict(zip("cab", CONTACTS, strict=True)), lambda x: je.Groups(SIZES, x)),
        (sizes, lambda x: je.Strata(x, "age", contacts={"age": CONTACTS})),
        (sizes, lambda x: je.allocate(GAMMA, 50, x)),
        (sizes, lambda x: je.allocate(x, 50, SIZES)),
    ]:
        build(given)
        with pytest.raises(ValueError, match="JAX sorts"):
            jax.eval_shape(build, given)
    with pytest.raises(ValueError, match="JAX sorts"):
        layers(through_jax(sizes))


@pytest.mark.parametrize("kind", ["Groups", "Strata"])
def test_groups_that_jax_has_sorted_take_values_by_label_only(kind):
    sizes = through_jax(by_label(SIZES, "cab"))
    town = je.Groups(sizes, np.eye(3)) if kind == "Groups" else je.Strata(sizes, "age")

    def start(init, *more):
        model = je.SIR(0.1, 0.1).with_transitions(*more)
        return jax.eval_shape(lambda: je.Recurrence(1).init(model, town, {"I": init}))

    for use in (
        start,
        lambda x: start(1, je.Transition("S", "R", x)),
        lambda x: start(1, je.Transition("S", "R", je.Erlang(x, 2))),
        lambda x: start(1, je.Transition("S", "R", je.Steps([1], [x, x]))),
        lambda x: start(1, je.Transition("S", "R", lambda t: x)),
        lambda x: start(1, je.Infection("S", "I", 0.1, by={"I": x})),
        lambda x: start(1, je.Move("S", "R", at=1, fraction=x)),
    ):
        use(series(GAMMA))
        with pytest.raises(ValueError, match="JAX sorts"):
            use(GAMMA)
    start(1, je.Transition("S", "R", je.Steps([1, 2], GAMMA)))
    with pytest.raises(ValueError, match="JAX sorts"):
        je.Steps([1], through_jax({"before": 1.0, "after": 0.0}))


def test_turns_and_weights_are_matched_by_label():
    layers = {k: je.Groups([1], [[x]]) for k, x in zip("ab", (1, 2), strict=True)}
    turns = je.Layers.in_turns(layers, pd.Series({"b": 9, "a": 1}))
    assert turns.at(2).contacts == 2
    edges = pd.DataFrame([(0, 1), (1, 2), (2, 0)], NAMES)
    assert_allclose(je.Graph.from_edges(edges, series(GAMMA)).weights, GAMMA, 1e-6)


def test_numbers_that_may_be_ids_are_not_taken_for_indices():
    ring = np.c_[np.arange(6), np.roll(np.arange(6), 1)]
    for ids, build in itertools.product(
        (ring + 1, ring + 100, ring * 1000),
        (
            je.Graph.from_edges,
            lambda x, **k: je.Layers.from_contacts(range(6), x, 1, **k),
        ),
    ):
        with pytest.raises(ValueError, match=f"labels=.*num_nodes={ids.max() + 1}"):
            build(ids)
        assert build(ids, labels=np.unique(ids)).shape == (6,)
    assert je.Graph.from_edges(ring + 1, num_nodes=7).shape == (7,)
    assert je.Graph.from_edges([(0, 1), (3, 4)]).shape == (5,)


def test_a_list_of_names_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="To name people"):
        je.simulate(
            je.SI(0.1), je.Graph.cycle(["a", "b", "c"]), {"I": ["a"]}, [0, 1], je.ODE()
        )


def test_each_group_may_have_its_own_share_reported():
    found = je.reported([[8, 16], [4, 4]], [[0.5], [0.25]], delay=1)
    assert found.tolist() == [[0, 4], [0, 1]]
