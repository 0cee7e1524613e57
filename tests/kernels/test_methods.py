"""Small count models give through kernels what they give by XLA, trial by trial."""

import functools
import io
import re
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from benchmarks.measles import LONDON
from jaxepi._kernels import launch
from tests import test_contract
from tests.helpers import IN_BED, KEY, ROOT, SCHOOL, in_bed, slow

pytestmark = pytest.mark.kernels
TINY_RUNS = True
TRIALS = 200  # More than the host would take from a GPU.


def assert_trials_agree(ours, theirs, rtol=1e-4):
    """A draw that rounding tips over changes the rest of its trial, which is rare."""
    assert ours.dtype == theirs.dtype and len(np.unique(theirs, axis=0)) > 1
    same = np.isclose(ours, theirs, rtol, 1e-3).reshape(len(ours), -1).all(1)
    assert same.mean() >= (1 if ours.dtype.kind == "f" and rtol < 1e-3 else 0.95)


def sampled(method, people):
    setting = je.SIR(0.3, 0.1), je.WellMixed(people), {"I": 10}, range(201), method
    return lambda: je.simulate(*setting, key=KEY, trials=TRIALS)["I"]


def sweep():
    def run(rates):
        setting = je.SEIR(*rates), je.WellMixed(10**6), {"I": 10}, range(201)
        return je.simulate(*setting, je.ODE(rtol=1e-3, atol=1e-3))["I"]

    rng = np.random.default_rng(0)
    return jax.vmap(run)(rng.uniform([0.2, 0.1, 0.05], [0.8, 0.5, 0.2], (300, 3)))


def london():
    """The model of the measles example, with made-up data of its size."""
    measles = runpy.run_path(str(ROOT / "examples/measles.py"))["measles"]
    grid, ts = np.arange(-1, 170) / 12, np.arange(731) * 7 / 365.25
    curves = je.Knots(grid, 3.3e6 - 1e4 * grid), je.Knots(grid, 5e4 + 1e3 * grid)
    return measles(LONDON, ts, np.r_[60, 70, 90, np.full(727, np.nan)], *curves)


def first_weeks():
    found = je.particle_filter(*london(), key=KEY, particles=TRIALS, draws=TRIALS)
    return found.states["I"][:, :3]


WORKLOADS = {
    "A": sampled(je.Chain(1), 10**6),
    "E": sampled(je.Gillespie(), 10**4),
    "G": lambda: jax.jacfwd(in_bed)(jnp.array(SCHOOL)),
    "H": sweep,
    "I": first_weeks,
}
each_workload = pytest.mark.parametrize("name", ["A", *map(slow, "EGHI")])


@each_workload
def test_the_benchmarks_agree_with_xla(kernels, name):
    assert_trials_agree(*kernels.both(WORKLOADS[name]))


@each_workload
def test_the_benchmarks_compile_for_gpus_with_no_loop_outside(
    kernels, name, accelerator
):
    if not launch.has_nvrtc():
        pytest.skip("NVRTC is not installed")
    program = jax.jit(lambda: WORKLOADS[name]()).lower().compile().as_text()
    loops = [line for line in program.splitlines() if " while(" in line]
    assert all("known_trip_count" in line for line in loops)
    assert kernels.sources and not kernels.refusals
    for text in {source.text for source in kernels.sources}:
        assert launch.compile_cubin(text, "sm_80").code
        launch.compile_cubin(text, "sm_90", log := io.StringIO())
        report = r"(\d+) bytes stack frame, (\d+) bytes spill stores"
        stack, spilled = map(int, re.search(report, log.getvalue()).groups())
        assert name == "G" or (stack < 256 and not spilled)


@pytest.mark.slow
def test_the_school_is_fitted_profiled_and_forecast_in_few_calls(kernels, monkeypatch):
    def everything():
        fit = je.fit(in_bed, [je.Positive(1.0), je.Positive(0.3)], IN_BED, je.Poisson())
        found = je.profile(fit, "0")
        ahead = je.forecast(fit, key=KEY, noise=False)
        return np.array([*fit.params, found.low, found.high, *ahead[:, 5]])

    def counted(make):
        def made(*args):
            kernel = make(*args)
            return lambda sizes, *rest: (launches.append(sizes), kernel(sizes, *rest))[
                1
            ]

        return made

    launches = []
    for name in ("for_host", "for_gpu"):
        monkeypatch.setattr(launch, name, counted(getattr(launch, name)))
    ours, theirs = kernels.both(everything)
    np.testing.assert_allclose(ours[:2], SCHOOL, 1e-4)
    np.testing.assert_allclose(ours, theirs, 1e-3)
    # Each of the 20 points takes some turns, and there are 1,000 draws.
    assert {(20,), (1000,)} <= set(launches) and len(launches) < 40


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair",
    [
        (population, method)
        for population in ("WellMixed", "Groups", "GroupLayers", "Strata")
        for method in ("Chain", "Gillespie", "ODE")
        if (population, method) != ("Strata", "ODE")  # It is too large to gain.
    ],
    ids="-".join,
)
def test_the_contract_suites_count_models_agree_with_xla(kernels, pair):
    """Between them they have stays, knots, moves, noise, births, travel and switches."""

    def trial(beta, key):
        run = test_contract.run(pair, [beta, *test_contract.THETA[1:]], key=key)
        return jnp.concat([*(run[x] for x in run.states), run.flow("S", "E")])

    args = jnp.linspace(0.5, 1.5, TRIALS), jax.random.split(KEY, TRIALS)
    assert_trials_agree(*kernels.both(lambda: jax.vmap(trial)(*args)))


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 2])
def test_equations_with_births_a_switch_and_noise_agree_with_xla(kernels, groups):
    def trial(beta, key):
        pair = "OpenGroups" if groups == 2 else "OpenWellMixed", "Master"
        model = test_contract.open_disease(pair, [beta, *test_contract.THETA[1:]])
        model = model.with_transitions(je.Inflow("S", je.Drift(1.0, 0.3, dt=0.5)))
        people = test_contract.POPULATIONS[pair[0]](30, 1.0)
        run = je.simulate(model, people, {"I": 1}, test_contract.TS, key=key)
        return jnp.concat([run[x] for x in (*run.states, "lockdown")])

    args = jnp.linspace(0.5, 3, TRIALS), jax.random.split(KEY, TRIALS)
    assert_trials_agree(*kernels.both(lambda: jax.vmap(trial)(*args)))


@pytest.mark.parametrize(
    "method", [je.Chain(1), slow(je.Gillespie()), slow(je.ODE())], ids=type
)
def test_a_stay_under_jit_and_nested_vmaps(kernels, method, precision):
    def trial(beta, key):
        model = je.SEIR(beta, 0.4, je.Stay(stats.gamma(3)))
        key = key if method.stochastic else None
        return je.simulate(
            model, je.WellMixed(300), {"I": 5}, [0, 3, 10], method, key=key
        )

    def both():
        mapped = jax.jit(jax.vmap(jax.vmap(trial, (None, 0)), (0, None)))
        runs = mapped(jnp.linspace(0.3, 1, 10), jax.random.split(KEY, 20))
        return runs["I"].reshape(200, -1)

    assert_trials_agree(*kernels.both(both))


@pytest.mark.slow
@pytest.mark.parametrize("method", [je.Chain(1, gradient="score"), je.ODE()], ids=type)
def test_gradients_agree_with_xla(kernels, method):
    def mean(rates):
        options = {"key": KEY, "trials": 50} if method.stochastic else {}
        setting = je.SIR(*rates), je.WellMixed(100), {"I": 5}, [0, 5, 10], method
        return je.simulate(*setting, **options)["I"].mean()

    ours, theirs = kernels.both(lambda: jax.grad(mean)(jnp.array([0.5, 0.2])))
    np.testing.assert_allclose(ours, theirs, 1e-3)


def reported(p, method=je.Chain(1)):  # noqa: B008
    model = je.SIR(je.Steps([3], [p["beta"], 0.4]), 0.25)
    seen, likelihood = {("S", "I"): [4, 9, 12]}, je.Binomial(p.get("share", 0.5))
    return model, je.WellMixed(500), {"I": 5}, [0, 2, 4, 6], seen, likelihood, method


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name"),
    [(je.Chain(1, gradient="score"), "beta"), (je.Gillespie(), "share")],
    ids=str,
)
def test_a_filter_and_its_gradient_agree_with_xla(kernels, method, name):
    def log_likelihood(x):
        given = reported({"beta": 0.7, name: x}, method)
        return je.particle_filter(*given, key=KEY, particles=300).log_likelihood

    ours, theirs = kernels.both(lambda: jax.value_and_grad(log_likelihood)(0.6))
    np.testing.assert_allclose(ours, theirs, 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search is still", "ignore:The chains do not")
@pytest.mark.parametrize(
    "search",
    [
        functools.partial(je.iterated_filter, iterations=3, steps=2),
        functools.partial(
            je.particle_mcmc, prior=lambda p: -p["beta"], draws=20, warmup=0
        ),
    ],
    ids=["iterated", "mcmc"],
)
def test_the_filters_searches_agree_with_xla(kernels, search):
    def estimate():
        return search(
            reported, {"beta": je.Positive(0.6)}, key=KEY, particles=100
        ).params

    ours, theirs = kernels.both(estimate)
    np.testing.assert_allclose(ours["beta"].mean(), theirs["beta"].mean(), 0.02)


@pytest.mark.parametrize(
    "method", [je.Chain(1), slow(je.Gillespie()), slow(je.ODE())], ids=type
)
def test_a_fault_in_a_kernel_raises_the_same_error(kernels, method):
    """The rate turns negative only during the run."""

    def run(throw, beta=0.3):
        rate = je.Bounded(lambda t: jnp.where(t < 2, 0.5, -0.25), 1.0)
        options = {"key": KEY, "trials": TRIALS} if method.stochastic else {}
        setting = je.SIR(beta, rate), je.WellMixed(1000), {"I": 100}, [0, 2, 4], method
        return je.simulate(*setting, throw=throw, **options)

    def outcomes():
        with pytest.raises(ValueError, match=r"is -0\.25") as error:
            run(True)
        with pytest.raises(Exception, match=r"is -0\.25"):
            jax.block_until_ready(jax.jit(lambda x: run(True, x)["I"])(0.3))
        return str(error.value), run(False).ok.any()

    ours, theirs = kernels.both(outcomes)
    assert ours == theirs and not ours[1]


def test_a_state_too_large_to_gain_gets_no_kernel(kernels):
    def program(ages):
        town = je.Groups(np.full(ages, 1000), np.eye(ages))
        setting = (
            je.SEIR(0.5, 0.3, 0.2),
            town,
            {"I": np.full(ages, 5)},
            [0, 9],
            je.Chain(1),
        )
        run = jax.jit(lambda key: je.simulate(*setting, key=key, throw=False)["I"])
        return run.lower(KEY).as_text()

    assert "callback" in program(2) and "callback" not in program(16)
