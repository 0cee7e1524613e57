"""The JAX settings that users turn on to check their own code."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je

TINY_RUNS = True
TS = [0, 1, 2]


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.legacy_prng_key("error"),
    ):
        yield


def groups():
    return je.Groups([2, 3], [[1, 0.5], [0.5, 2]])


def model(beta=0.3):
    return je.SEIR(
        je.Steps([1], jnp.stack([beta, 0.2])),
        je.Erlang(0.1, 2),
        je.Knots([0, 2], [0.1, 0.2]),
    ).with_transitions(
        je.Transition("R", "S", je.Periodic([1, 1], [0.1, 0])),
        je.Move("S", "R", at=1, fraction=0.1),
    )


def equations():
    def ill(beta, method):
        return je.simulate(model(beta), groups(), {"I": 1}, TS, method)["E"][-1]

    sweep = jax.vmap(
        lambda b: je.simulate(je.SI(b), je.WellMixed(9), {"I": 1}, TS)["I"]
    )
    layers = je.Layers.lockdown(
        je.Graph.cycle(6), je.Graph.households(6, 3, 0.5), 1.0, 2.0
    )
    run = je.simulate(
        je.SIR(0.3, 0.1),
        layers,
        {"I": 1},
        TS,
        je.Recurrence(1, closure="pair"),
        detail=True,
    )
    return (
        jax.grad(ill)(0.3, je.ODE()),
        jax.grad(ill)(0.3, je.Recurrence(1)),
        sweep(jnp.linspace(0.1, 1, 600)),
        jax.grad(lambda b: je.r0(model(b), groups()))(0.3),
        (
            je.peak(run),
            je.final_size(run),
            je.risk(run),
            run.final["I"],
            run.final.detail("I"),
        ),
        je.beds(run, "S", "I", share=0.1, stay=2),
        jax.grad(lambda x: je.allocate(x, 1)[0])(jnp.arange(3.0)),
        layers.at(1.5).labels and 0,
    )


def samples():
    key, sir = jax.random.key(0), je.SIR(0.3, 0.1)
    runs = je.simulate(
        model(), groups(), {"I": 1}, TS, je.Chain(1), key=key, trials=300
    )
    grid = je.simulate(
        sir,
        je.Lattice((4, 4)),
        {"I": 2},
        TS,
        je.Gillespie(),
        key=key,
        trials=2,
        detail=True,
    )
    walk = je.simulate(
        sir, je.Walkers(9, (4, 4)), {"I": 2}, TS, je.Chain(1), key=key, detail=True
    )
    start = je.Chain(1).init(sir, groups(), {"I": {0: 1}}, key=key)

    def scored(beta):
        method = je.Chain(1, gradient="score")
        runs = je.simulate(
            je.SIR(beta, 0.1), groups(), {"I": 1}, TS, method, key=key, trials=9
        )
        return je.expectation(runs, lambda r: je.peak(r).value) + runs.final["I"].mean()

    return (
        (
            je.summarise(runs["I"]),
            je.compare(runs["I"], runs["R"]),
            je.risk(grid, ever=True),
        ),
        (
            walk.positions,
            je.Chain(1).step(sir, groups(), start, key=key).flow("S", "I"),
        ),
        jax.grad(scored)(0.3),
        je.particle_filter(
            sir, groups(), {"I": 1}, TS, {"I": [np.nan, 2]}, je.Poisson(), key=key
        )[:2],
    )


def exact():
    run = je.simulate(je.SIR(0.3, 0.1), groups(), {"I": 1}, TS, je.MasterEquation(1))

    def likelihood(beta):
        return je.exact_log_likelihood(
            je.SIR(beta, 0.1), groups(), {"I": 1}, TS, {"I": [np.nan, 2]}, dt=1
        )

    laws = (
        je.distribution(run, "I"),
        je.extinction(run),
        je.final_size_distribution(run),
    )
    return laws, je.configurations(run.final), jax.grad(likelihood)(0.3)


def fits():
    def cases(p):
        run = je.simulate(
            je.SIR(p[0], 0.1), je.WellMixed(900), {"I": 9}, range(7), je.Recurrence(1)
        )
        return je.reported(run.flow("S", "I"), p[1], 0.5)

    observed, guess = (
        [2, 5, np.nan, 16, 30, 45],
        [je.Positive(30.0), je.UnitInterval(0.5)],
    )
    fit = je.fit(cases, guess, observed, je.NegativeBinomial(50.0))
    draws = je.forecast(fit, key=jax.random.key(0), draws=9, noise=False)
    value = je.Poisson().log_likelihood(draws[0], observed)
    return fit.params, je.uncertainty(fit)["0"], je.profile(fit, "0").low, value


@pytest.mark.slow
@pytest.mark.parametrize("work", [equations, samples, exact, fits])
def test_strict_settings_are_no_obstacle(work):
    with strict():
        found = work()
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    assert len(jax.tree.leaves(found)) >= 7


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        jax.disable_jit,
        jax.checking_leaks,
        jax.enable_checks,
        lambda _=True: jax.default_prng_impl("rbg"),
    ],
    ids=["disable_jit", "leaks", "checks", "rbg"],
)
def test_other_settings(setting):
    def left(rate):
        model = je.Model(je.Transition("A", "B", lambda t: rate))
        run = je.simulate(model, je.WellMixed(1000), {}, [0, 1], je.Recurrence(1))
        return run["A"][1:]

    gc.freeze()  # Each search for leaks would walk all that earlier tests left.
    with setting() if setting is jax.checking_leaks else setting(True):
        fit = je.fit(left, je.Positive(0.22), [800], je.Poisson())
        draws = je.forecast(fit, key=jax.random.key(0), draws=2)
    assert_allclose(fit.params, -np.log(0.8), 1e-4)
    assert_allclose(draws, 800, 0.25)
