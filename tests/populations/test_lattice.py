import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxepi as je
from jaxepi.populations.base import mixing_of
from tests.helpers import (
    KEY,
    assert_distribution,
    assert_mean,
    configurations,
    enumerate_chain,
)


def automaton(at_least=3, stay=6, longest=None):
    return je.Model(
        je.Threshold("S", "I", at_least=at_least),
        je.Transition("I", "R", je.After(stay, longest=longest)),
    )


def weights(shape, neighbourhood, boundary):
    """w[i, j] from the distance between each two sites."""
    sites = np.array(list(np.ndindex(shape)))
    gap = abs(sites[:, None] - sites)
    gap = np.minimum(gap, shape - gap) if boundary == "periodic" else gap
    return (gap.max(-1) if neighbourhood == "moore" else gap.sum(-1)) == 1


@pytest.mark.parametrize("boundary", ["periodic", "closed"])
@pytest.mark.parametrize("neighbourhood", ["von_neumann", "moore"])
def test_the_stencil_meets_each_neighbour_once_on_any_grid(neighbourhood, boundary):
    for shape in [(1, 1), (2, 2), (1, 4), (3, 2), (4, 5), (5,), (3, 2, 4)]:
        lattice = je.Lattice(shape, neighbourhood=neighbourhood, boundary=boundary)
        each = np.eye(np.prod(shape), dtype=bool).reshape(*shape, -1)
        found = jax.jit(lambda x, y: mixing_of(x).pressure(y))(lattice, each)
        assert_array_equal(
            found.reshape(-1, each.shape[-1]), weights(shape, neighbourhood, boundary)
        )


@pytest.mark.slow
@pytest.mark.parametrize("per_site", [False, True])
def test_infection_and_deaths_match_enumeration(per_site):
    rng, shape = np.random.default_rng(0), (2, 2)
    p, c = rng.uniform(0.3, 0.9, (2, *shape)) if per_site else (0.5, 0.9)
    each = (
        np.reshape(p, (-1, 1)) * weights(shape, "von_neumann", "periodic") * np.ravel(c)
    )

    def law(x, i):
        escape = (1 - each[i, np.array(x) == 1]).prod()
        return [{0: escape, 1: 1 - escape}, {1: 0.6, 2: 0.3, 3: 0.1}, {2: 1}, {3: 1}][
            x[i]
        ]

    model = je.Model(
        je.Infection("S", "I", je.Prob(p), by={"I": c}),
        je.Transition("I", "R", je.Prob(0.3)),
        je.Transition("I", "D", je.Prob(0.1)),
    )
    runs = je.simulate(
        model,
        je.Lattice(shape),
        {"I": {(0, 0): 1}},
        [0, 3],
        je.Chain(1),
        key=KEY,
        trials=100_000,
        detail="counts",
    )
    assert_distribution(configurations(runs), enumerate_chain([1, 0, 0, 0], law, 3))


@pytest.mark.slow
@pytest.mark.parametrize("method", [je.ODE(), je.Recurrence(1)], ids=type)
def test_expected_values_equal_those_on_the_same_graph(method):
    rng, shape = np.random.default_rng(0), (3, 4)
    beta, start = rng.uniform(0, 0.5, (2, *shape))
    graph = je.Graph.from_edges(np.argwhere(weights(shape, "moore", "periodic")))
    results = []
    for population in (je.Lattice(shape, neighbourhood="moore"), graph):
        rate = beta.reshape(population.shape)
        model = je.SIR(rate if isinstance(method, je.ODE) else je.Prob(rate), 0.2)
        model = model.with_transitions(je.Threshold("S", "R", by="I", at_least=4))
        init = {"I": start.reshape(population.shape)}
        results.append(
            je.simulate(model, population, init, [0, 3], method, detail=True)
        )
    assert_allclose(
        results[0].detail("I").reshape(2, -1), results[1].detail("I"), rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("boundary", "method"),
    [("closed", je.Chain(1)), ("periodic", je.Chain(1)), ("closed", je.Recurrence(1))],
)
def test_the_automaton_matches_a_plain_loop_cell_for_cell(boundary, method):
    draws = np.random.default_rng(1).random((9, 11))
    age = np.where(draws < 0.25, 1, np.where(draws > 0.9, 99, 0))
    lattice = je.Lattice(age.shape, neighbourhood="moore", boundary=boundary)
    init = {"I": age == 1, "R": age == 99}
    key = KEY if isinstance(method, je.Chain) else None
    run = je.simulate(
        automaton(3, 4), lattice, init, np.arange(15), method, key=key, detail=True
    )
    for t in range(15):
        ill = (age >= 1) & (age <= 4)
        assert_array_equal(run.detail("I")[t], ill)
        assert_array_equal(run.detail("S")[t], age == 0)
        for r, c in np.ndindex(age.shape):
            met = sum(
                ill[i % 9, j % 11]
                for i, j in itertools.product((r - 1, r, r + 1), (c - 1, c, c + 1))
                if boundary == "periodic" or (0 <= i < 9 and 0 <= j < 11)
            )
            age[r, c] += age[r, c] > 0 or met >= 3
    assert run["I"].max() > 1.5 * run["I"][0]


@pytest.mark.slow
@pytest.mark.parametrize(("vaccinated", "peak", "sd"), [(0, 1266, 93), (750, 523, 36)])
def test_the_reference_peaks(vaccinated, peak, sd):
    lattice = je.Lattice((50, 50), neighbourhood="moore", boundary="closed")
    init = {"I": 250, "R": vaccinated}
    runs = je.simulate(
        automaton(), lattice, init, np.arange(31), je.Chain(1), key=KEY, trials=1000
    )
    peaks = je.peak(runs)
    assert_mean(peaks.value, peak, expected_se=sd / 1000**0.5)
    assert_allclose(peaks.value.std(), sd, rtol=4.5 / 1000**0.5)
    if not vaccinated:  # The ninth grid, since the start is the first.
        assert round(float(peaks.time.mean())) == 8


def test_fractions_mix_the_two_nearest_rules():
    ring, init = je.Lattice((4,)), {"I": [1, 0, 1, 1]}
    runs = je.simulate(
        automaton(2.25, 1.6), ring, init, [0, 1], je.Chain(1), key=KEY, trials=40_000
    )
    assert_mean(np.c_[runs.flow("S", "I"), runs.flow("I", "R")], [0.75, 3 * 0.4])


def test_ode_reads_the_automaton_as_updated_at_random_times():
    lattice, ts = je.Lattice((3, 3), neighbourhood="moore"), np.arange(6)
    run = je.simulate(automaton(9, 3), lattice, {"I": 9}, ts, je.ODE())
    assert_allclose(run["I"], 9 * stats.gamma.sf(ts, 3), rtol=1e-5)


def test_ode_fires_a_threshold_once_per_unit_time():
    model = je.Model(je.Threshold("S", "X", by="I", at_least=3), states="SIX")
    lattice, ts = je.Lattice((3, 3), neighbourhood="moore"), np.arange(4)
    run = je.simulate(model, lattice, {"I": np.full((3, 3), 0.25)}, ts, je.ODE())
    assert_allclose(
        run["S"], 6.75 * np.exp(-stats.binom.sf(2, 8, 0.25) * ts), rtol=1e-5
    )


@pytest.mark.parametrize("method", [je.Recurrence(1), je.ODE()], ids=type)
@pytest.mark.slow
def test_the_automatons_parameters_and_density_are_fitted_by_gradient(method):
    lattice = je.Lattice((8, 8), neighbourhood="moore", boundary="closed")

    def infected(p):
        model = automaton(1 + 4 * p["at_least"], 1 + 6 * p["stay"], longest=7)
        return je.simulate(
            model, lattice, {"I": 64 * p["density"]}, np.arange(13), method
        )["I"]

    truth = {"at_least": 0.45, "stay": 0.6, "density": 0.15}
    guess = {"at_least": 0.3, "stay": 0.4, "density": 0.25}
    fit = je.fit(
        infected,
        jax.tree.map(je.UnitInterval, guess),
        infected(truth),
        je.LeastSquares(),
    )
    assert fit.converged
    assert_allclose([fit.params[k] for k in truth], list(truth.values()), rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Lattice(50), r"is 50.*\(50, 50\)"),
        (lambda: je.Lattice((0, 5)), "is 0"),
        (lambda: je.Lattice((5, 5), neighbourhood="Moore"), 'Did you mean "moore"'),
        (lambda: je.Lattice((5, 5), boundary="open"), '"periodic", "closed"'),
        (
            lambda: je.simulate(
                je.SI(1), je.Lattice((5, 5), migration=0.5), {}, [0], je.Recurrence(1)
            ),
            "migration.*Use Gillespie or ODE",
        ),
        (
            lambda: je.simulate(
                je.SI(1), je.Lattice((4, 5)), {"I": jnp.ones((5, 4))}, [0], je.ODE()
            ),
            r"\(5, 4\).*\(4, 5\)",
        ),
        (
            lambda: je.simulate(
                je.SI(jnp.ones(5)), je.Lattice((5, 5)), {}, [0], je.ODE()
            ),
            r"\(5,\).*\(5, 5\)",
        ),
        (
            lambda: je.simulate(
                je.SI(1), je.Lattice((2, 2)), {"I": {(2, 0): 1}}, [0], je.ODE()
            ),
            r"no site \(2, 0\)",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
