import collections
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from tests.helpers import KEY, assert_distribution, assert_mean

TS = np.arange(0, 601, 120)
NOTHING = je.Model(states=["S"])


def sample(model, walkers, init, ts, trials, **options):
    return je.simulate(
        model, walkers, init, ts, je.Chain(1), key=KEY, trials=trials, **options
    )


def paper(side, p, movement, first, trials=240):
    walkers = je.Walkers(1000, (side, side), movement=movement)
    return sample(je.SI(je.Prob(p)), walkers, {"I": first}, TS, trials)


@pytest.mark.parametrize(
    ("setting", "means", "sds"),
    [  # From 2,000 trials of an independent program.
        (
            (338, 0.7, "walk"),
            [33.3, 51.3, 75.4, 106.7, 145.9],
            [4.6, 8.4, 12.8, 18, 23.6],
        ),
        (
            (338, 0.7, "reseed"),
            [40.8, 81.2, 154.9, 275.8, 439.5],
            [6.6, 15.6, 29.6, 47.4, 60],
        ),
        (
            (84, 0.15, "walk"),
            [158.1, 562.4, 892.5, 983.9, 998],
            [26.5, 56.9, 34.9, 11.2, 2.5],
        ),
    ],
)
@pytest.mark.slow
def test_the_reference_means(setting, means, sds):
    infected = paper(*setting, 20, trials=480)["I"][:, 1:]
    assert_mean(infected, means, expected_se=np.array(sds) / 2000**0.5, sigmas=4)


@pytest.mark.parametrize(
    ("setting", "reference"),
    [
        ((338, 0.7, "reseed", 10), 0.00601),
        ((338, 0.015, "walk", 30), 0.00013),
        ((84, 0.7, "walk", 30), 0.05110),
        ((84, 0.015, "walk", 20), 0.00207),
    ],
)
@pytest.mark.slow
def test_the_reference_logistic_rates(setting, reference):
    fit = je.fit_logistic(paper(*setting, trials=480))
    # The reference has half as many trials, and is rounded to 1e-5.
    assert abs(fit.beta - reference) < 4 * 3**0.5 * fit.standard_error + 5e-6


def walk_law(start, moves, walls):
    now = {start: 1.0}
    for _ in range(moves):
        later = collections.defaultdict(float)
        for ((r, c), chance), down, right in itertools.product(
            now.items(), (-1, 0, 1), (-1, 0, 1)
        ):
            i, j = np.clip([r + down, c + right], 0, np.array(walls.shape) - 1).tolist()
            blocked = walls[i, j] or (walls[i, c] and walls[r, j])
            later[(r, c) if blocked else (i, j)] += chance / 9
        now = later
    return now


def test_steps_follow_the_edge_the_walls_the_road_and_the_clock():
    walls, speed = np.zeros((3, 4), bool), np.ones((3, 4))
    walls[1, 2], speed[0, 1] = True, 5
    activity = je.Steps([1], [0.0, 0.45])
    walkers = je.Walkers(
        50_000,
        (3, 4),
        walls=walls,
        speed=speed,
        activity=activity,
        positions=np.tile([0, 1], (50_000, 1)),
    )
    positions = sample(NOTHING, walkers, {}, [0, 1, 2], None, detail=True).positions
    assert_array_equal(positions[1], positions[0])
    two, three = (walk_law((0, 1), moves, walls) for moves in (2, 3))
    assert_distribution(
        positions[2], {x: 0.75 * two[x] + 0.25 * three[x] for x in three}
    )


@pytest.mark.parametrize("movement", ["walk", "reseed"])
def test_nobody_crosses_a_diagonal_wall_and_everyone_stays_evenly_spread(movement):
    walkers = je.Walkers(30_000, (5, 5), movement=movement, walls=np.eye(5))
    positions = np.asarray(
        sample(NOTHING, walkers, {}, [0, 30], None, detail=True).positions
    )
    side = np.sign(positions[..., 0] - positions[..., 1])
    assert_array_equal(side[0], side[1])
    assert (positions[0] != positions[1]).any(1).mean() > 0.85
    for moment in positions:
        assert_distribution(
            moment, {x: 1 / 20 for x in np.ndindex(5, 5) if x[0] != x[1]}
        )


@pytest.mark.parametrize(
    "kind", ["count", "infectiousness", "both", "rate", "threshold"]
)
@pytest.mark.slow
@pytest.mark.tiny
def test_those_who_share_a_cell_each_get_their_chance(kind):
    positions = np.array([[0, 0], [1, 1], [0, 0], [0, 0], [1, 1], [0, 1], [0, 0]])
    ill = np.array([1, 1, 1, 0, 0, 0, 0], bool)
    p = np.linspace(0.3, 0.9, 7) if kind in ("both", "rate") else 0.4
    c = np.linspace(1, 0.2, 7) if kind != "count" else 1.0
    met = (positions[:, None] == positions).all(-1) * ill
    each = np.reshape(p, (-1, 1)) * met * c
    rule = je.Infection("S", "E", p if kind == "rate" else je.Prob(p), by={"I": c})
    chance = 1 - (np.exp(-each) if kind == "rate" else 1 - each).prod(1)
    if kind == "threshold":
        rule, chance = je.Threshold("S", "E", by="I", at_least=2), met.sum(1) >= 2
    walkers = je.Walkers(7, (2, 2), activity=0, positions=positions)
    runs = sample(
        je.Model(rule, states="SEI"), walkers, {"I": ill}, [0, 1], 40_000, detail=True
    )
    assert_mean(runs.detail("E")[:, 1], chance * ~ill)


@pytest.mark.slow
def test_reseeding_tends_to_the_well_mixed_limit():
    walls = np.arange(2500).reshape(50, 50) < 500
    walkers = je.Walkers(1000, (50, 50), movement="reseed", walls=walls)
    model = je.SEIR(je.Prob(0.6), 0.5, 0.1)
    runs = sample(model, walkers, {"I": 100}, [0, 1], 4000)
    limit = je.simulate(
        model, walkers, {"I": np.arange(1000) < 100}, [0, 1], je.Recurrence(1)
    )
    assert_allclose(limit["E"][1], 900 * (1 - (1 - 0.6 / 2000) ** 100), rtol=1e-5)
    assert_mean(runs["E"], limit["E"])
    curve = je.simulate(je.SI(0.6), walkers, {"I": 100}, [0, 10], je.ODE())["I"][1]
    assert_allclose(curve, 1000 / (1 + 9 * np.exp(-3)), rtol=1e-5)
    assert_allclose(je.r0(je.SIR(0.6, 0.1), walkers, method=je.ODE()), 3, rtol=1e-4)


def test_a_step_touches_the_grid_only_where_people_are():
    def infected(key):
        walkers = je.Walkers(100_000, (3000, 3000))
        return je.simulate(
            je.SI(je.Prob(0.7)), walkers, {"I": 2000}, [0, 5, 10], je.Chain(1), key=key
        )["I"]

    program = jax.jit(infected).lower(KEY).compile()
    assert (np.diff(program(KEY)) > 0).all()
    # One grid in memory, which is filled once and never copied.
    assert program.memory_analysis().temp_size_in_bytes < 1.5 * 4 * 3000**2
    assert not re.search(r"\[9000000\]\S* copy\(", program.as_text())


WALL = np.array([[False, True], [False, False]])


def test_going_on_inside_a_new_wall_is_refused():
    still = je.Walkers(2, (2, 2), activity=0, positions=[[0, 0], [0, 1]])
    state = sample(NOTHING, still, {}, [0, 1], None).final
    assert_array_equal(state.positions, still.positions)
    with pytest.raises(ValueError, match="Walker 1 starts inside a wall"):
        sample(NOTHING, je.Walkers(2, (2, 2), walls=WALL), state, [1, 2], None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"walls": WALL, "positions": [[0, 0], [0, 1]]},
            "Walker 1 starts inside a wall",
        ),
        ({"positions": [[0, 0], [0, 2]]}, "holds 2"),
        ({"positions": [0, 0]}, r"shape \(2,\)"),
        ({"walls": np.zeros((2, 3))}, r"\(2, 3\).*\(2, 2\)"),
        ({"walls": 255 * WALL}, "holds 255"),
        ({"walls": np.ones((2, 2))}, "every cell"),
        ({"speed": np.ones(2)}, r"shape \(2,\)"),
        ({"speed": -1}, "speed is -1.0"),
        ({"speed": 2, "movement": "reseed"}, "no speed"),
        ({"activity": lambda t: 1 - t}, "activity is -1.0"),
        ({"activity": 2, "movement": "reseed"}, "activity is 2.0"),
        ({"activity": jnp.ones(3)}, r"shape \(3,\)"),
        ({"movement": "run"}, '"walk", "reseed"'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        sample(NOTHING, je.Walkers(2, (2, 2), **options), {}, [0, 3], None)


@pytest.mark.parametrize("options", [{"speed": 2}, {"walls": np.eye(2)}])
def test_the_well_mixed_limit_ignores_nothing(options):
    with pytest.raises(ValueError, match=r"would ignore.*Use Chain"):
        je.simulate(je.SI(1), je.Walkers(2, (2, 2), **options), {}, [0, 1], je.ODE())
