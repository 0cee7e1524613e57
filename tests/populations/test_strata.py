"""Groups on several axes, against the matrices that they stand for."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True
AGES, PLACES = ["young", "old"], ["x", "y", "z"]
SIZES = pd.DataFrame([[900, 200, 0], [600, 300, 50]], AGES, PLACES)
BY_AGE = np.array([[9.0, 2], [1, 4]])
BY_PLACE = np.array([[1, 0.1, 0], [0.3, 1, 0], [0, 0.2, 0.5]])
AWAY = np.array([[0, 0.1, 0.05], [0.3, 0, 0], [0, 0.2, 0]])


def country(**options):
    return je.Strata(SIZES, ["age", "place"], **options)


def test_commuters_meet_whoever_is_present():
    time = AWAY + np.diag(1 - AWAY.sum(1))
    ill = np.array([[10.0, 3, 0], [1, 7, 2]])
    exact = np.einsum(
        "pl,ab,bl->ap", time, BY_AGE, ill @ time / (SIZES.to_numpy() @ time)
    )
    for shares in (sparse.csr_array(AWAY), time):
        strata = country(contacts={"age": BY_AGE}, commuting={"place": shares})
        assert_allclose(strata.force_of_infection(ill, strata.sizes), exact, 1e-5)


@pytest.mark.parametrize("hub", [False, True])
def test_a_large_sparse_matrix_acts_as_the_dense_one(hub):
    rng, n = np.random.default_rng(0), 200
    matrix = sparse.random_array((n, n), density=0.01, rng=rng).toarray()
    matrix[0] += hub
    ill = rng.random((n, 2))
    strata = je.Strata(np.full((n, 2), 5), ["place", "age"], contacts={"place": matrix})
    force = jax.jit(lambda x: x.force_of_infection(ill, x.sizes))(strata)
    assert_allclose(force, matrix @ ill / 5, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda x: x, je.Prob], ids=["rate", "Prob"])
def test_labelled_strata_in_turns_equal_the_groups_of_their_product(form):
    places = pd.DataFrame(BY_PLACE, PLACES, PLACES).loc[
        ["z", "x", "y"], ["y", "z", "x"]
    ]
    layers = {k: country(contacts={"age": BY_AGE**k, "place": places}) for k in (1, 0)}
    flat = {
        k: je.Groups(SIZES.to_numpy().ravel(), np.kron(BY_AGE**k, BY_PLACE))
        for k in (1, 0)
    }
    recovery = pd.DataFrame([[0.1, 0.2, 0.3], [0.15, 0.25, 0.35]], AGES, PLACES)

    def run(layers, beta, gamma, deaths, travel, init):
        model = je.SIR(form(beta), gamma).with_transitions(
            je.Death("I", deaths), travel
        )
        args = (
            je.Layers.in_turns(layers, [3, 2]),
            {"I": init},
            [0, 12],
            je.Recurrence(0.5),
        )
        return je.simulate(model, *args, detail=True)

    roads = {"z": {"y": 0.02}, "x": {"y": 0.01, "z": 0.005}, "y": {"x": 0.03}}
    ours = run(
        layers,
        {"old": 0.05, "young": 0.03},
        recovery.T.iloc[::-1],
        pd.Series({"z": 0.03, "x": 0.01, "y": 0.02}),
        je.Travel("S", roads),
        {"old": {"y": 4}},
    )
    theirs = run(
        flat,
        np.repeat([0.03, 0.05], 3),
        recovery.to_numpy().ravel(),
        np.tile([0.01, 0.02, 0.03], 2),
        je.Travel("S", np.kron(np.eye(2), AWAY / 10)),
        {4: 4},
    )
    exact = np.asarray(theirs.detail("R")).reshape(2, 2, 3)
    assert_allclose(ours.detail("R"), exact, 1e-5)
    assert_allclose(ours.detail("R", by="age"), exact.sum(2), 1e-5)
    assert_allclose(
        ours.final.detail("R", by="place", at="y"), exact[1, :, 1].sum(), 1e-5
    )
    assert_allclose(ours.detail("R", at=("old", "z")), exact[:, 1, 2], 1e-5)
    table = je.io.to_xarray(ours)["detail"].sel(state="R", age="old", place="x")
    assert_allclose(table, exact[:, 1, 0], 1e-5)
    assert ours.labels == {"age": tuple(AGES), "place": tuple(PLACES)}


@pytest.mark.slow
def test_a_reservoirs_total_is_shared_by_the_groups_sizes():
    model = je.Model(je.Transition("S", "I", 0), je.Death("W", 0), reservoirs="W")
    run = je.simulate(model, country(), {"W": 2_050_000}, [0], je.Chain(1), key=KEY)
    assert run.final["W"] == 2_050_000 and run.final["S"] == 2050
    assert (
        abs(run.final.detail("W") - 1000 * SIZES.values) <= 150 * SIZES.values**0.5
    ).all()


def run_with(*parts, init=None):
    model = je.SI(0.1).with_transitions(*parts)
    return je.simulate(model, country(), init or {}, [0, 1], je.Recurrence(1))


BAD = {
    'axis in contacts: "ages"': lambda: country(contacts={"ages": BY_AGE}),
    r"has shape \(2, 2\). For 3 groups": lambda: country(contacts={"place": BY_AGE}),
    "sums to 2.0": lambda: country(commuting={"place": {"x": {"y": 2}}}),
    "sums to 0.5": lambda: country(commuting={"place": {"x": {"x": 0.4, "y": 0.1}}}),
    "a name of its own": lambda: je.Strata(SIZES, ["age"]),
    "along='place'": lambda: run_with(je.Travel("S", AWAY)),
    r"shape \(3,\). For this population": lambda: run_with(je.Death("S", [1e-3] * 3)),
    "lacks the label 'z'": lambda: run_with(je.Death("S", {"x": 0, "y": 0})),
    r'init\["I"\] has shape \(1, 3\)': lambda: run_with(init={"I": SIZES.loc["old"]}),
    r"Inflow into S has shape \(1, 3\)": lambda: run_with(
        je.Inflow("S", SIZES.loc["old"])
    ),
    "label for each of the axes": lambda: run_with(init={"I": {"old": 1}}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
