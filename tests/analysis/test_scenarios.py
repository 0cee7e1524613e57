import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je

TINY_RUNS = True


def test_beds_equal_a_ward_within_the_model():
    model = je.Model(
        je.Infection("S", "I", 0.4),
        je.Transition("I", "R", 0.09),
        je.Transition("I", "H", 0.01),
        je.Transition("H", "R", 1 / 8),
    )
    run = je.simulate(
        model, je.WellMixed(10**5), {"I": 100, "H": 7}, np.arange(0, 100, 0.1)
    )
    beds = je.beds(run, "I", "R", share=1 / 9, stay=8, capacity=500, occupied=7)
    assert_allclose(beds.needed, run["H"], 1e-3)
    assert_allclose(beds.lacking.max(), run["H"].max() - 500, 1e-3)
    assert_allclose(beds.time_over, 0.1 * (run["H"] > 500).sum(), atol=0.1)


def test_beds_take_a_share_for_each_age():
    ages = je.Groups({"young": 900, "old": 100}, np.eye(2))
    setting = je.Model(je.Transition("E", "I", 1.0)), ages, {}, [0, 1], je.Recurrence(1)
    share, run = {"old": 0.5, "young": 0.1}, je.simulate(*setting, detail=True)
    found = je.beds(run, "E", "I", share=share, stay=1e6).needed[-1]
    assert_allclose(found, -np.expm1(-1) * (0.5 * 100 + 0.1 * 900), 1e-4)
    with pytest.raises(ValueError, match="detail=True"):
        je.beds(je.simulate(*setting), "E", "I", share=share, stay=8)


def test_a_budget_is_met_at_any_scale_of_the_priorities():
    rng = np.random.default_rng(0)
    scales, offsets = 10 ** rng.uniform(-3, 30, (2, 300, 1))
    x = rng.normal(size=(300, 5)).round(1) * scales + offsets * rng.integers(
        -1, 2, (300, 1)
    )
    sizes = 10 ** rng.uniform(0, 7, (300, 5)) * (
        rng.permuted(np.ones((300, 5)) * range(5), axis=1) > 0
    )
    budget = sizes.sum(1) * 0.99 * 10 ** rng.uniform(-6, 0, 300)
    shares = jax.jit(jax.vmap(je.allocate))(x, budget, sizes)
    assert_allclose((np.asarray(shares) * sizes).sum(1), budget, 1e-4)


def test_an_allocation_comes_back_by_label():
    sizes, x = {"c": 10.0, "a": 40.0, "b": 5.0}, {"b": 3.0, "c": -1.0, "a": 0.0}
    shares = jax.jit(je.allocate)(x, 12, sizes)
    assert_allclose(sum(shares[k] * sizes[k] for k in sizes), 12, 1e-5)
    odds = np.array([shares[k] / (1 - shares[k]) for k in x])
    assert np.ptp(np.log(odds) - [*x.values()]) < 1e-4
    table = je.allocate({"u": x, "v": x}, 24, {"v": sizes, "u": sizes})
    assert_allclose([table["v"][k] for k in x], [shares[k] for k in x], 1e-5)


def test_an_allocation_meets_its_budget_and_has_the_gradient_of_its_values(float64):
    sizes, x = np.array([10.0, 0, 30, 5]), jnp.array([0.3, 1, -2, 4])
    assert_allclose(je.allocate(x, 12, sizes) @ sizes, 12)
    numeric = [
        (je.allocate(x + h, 12, sizes) - je.allocate(x - h, 12, sizes)) / 2e-5
        for h in 1e-5 * np.eye(4)
    ]
    assert_allclose(jax.jacrev(je.allocate)(x, 12, sizes).T, numeric, atol=1e-8)
    with pytest.raises(ValueError, match="budget is 45"):
        je.allocate(x, 45, sizes)


def test_the_best_use_of_one_dose_is_the_hub_of_a_star():
    star = je.Graph.from_edges([(3, leaf) for leaf in (0, 1, 2, 4, 5)])

    def spared(priorities):
        dose = je.allocate(priorities, 1)
        init = {"R": dose, "I": 0.1 * (1 - dose)}
        return -je.final_size(
            je.simulate(je.SIR(0.5, 0.3), star, init, [0, 20], je.Recurrence(1))
        )

    assert je.allocate(je.maximise(spared, np.zeros(6)).params, 1)[3] > 0.99
