"""What is traced and compiled, how often, and what is kept."""

import gc
import json
import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend
from numpy.testing import assert_allclose

import jaxepi as je
from jaxepi._numerics.compiling import MOST_PROGRAMS
from jaxepi.methods.ode import solve as solving
from tests.helpers import IN_BED, KEY, compilations, in_bed

TINY_RUNS = True
TOWN, TS = je.WellMixed(1000), np.arange(4)


@pytest.mark.cpu_form
def test_one_trace_of_the_solver_serves_a_fit_and_all_that_follows(monkeypatch):
    solves, calls, solve = [], [], solving.runge_kutta
    monkeypatch.setattr(
        solving, "runge_kutta", lambda *a, **k: solves.append(1) or solve(*a, **k)
    )

    def predict(p):
        calls.append(1)
        return je.simulate(je.SIR(*p), je.WellMixed(763), {"I": 1}, range(13))["I"][1:]

    def everything(guess, observed, likelihood):
        fit = je.fit(
            predict, [*map(je.Positive, guess)], observed, likelihood, starts=2
        )
        je.uncertainty(fit), je.profile(fit, "1"), je.forecast(fit, key=KEY, draws=30)

    with compilations() as first:
        everything([1, 0.3], IN_BED[:12], je.Poisson())
    assert (len(calls), len(solves), first.count("expand")) == (1, 1, 1)
    assert len(first) <= 8, first
    with compilations() as second:
        everything([2, 0.1], IN_BED[1:13], je.Poisson())
    with compilations() as third:
        everything([2, 0.1], IN_BED[1:13], je.NegativeBinomial(je.Positive(3.0)))
    assert not second and "expand" not in third and len(solves) == 1


@pytest.mark.slow
def test_a_second_process_takes_the_model_from_the_persistent_cache(tmp_path):
    script = """
        import json, jax, jaxepi as je
        from tests.helpers import IN_BED, KEY, in_bed
        events = []
        jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
        fit = je.fit(in_bed, [je.Positive(1.0), je.Positive(0.3)], IN_BED, je.Poisson())
        je.uncertainty(fit), je.profile(fit, "0"), je.forecast(fit, key=KEY)
        je.forecast(fit, lambda p: 2 * in_bed(p), key=KEY)
        names = ("compile_requests_use_cache", "cache_hits")
        print(json.dumps([events.count("/jax/compilation_cache/" + x) for x in names]))
    """
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", textwrap.dedent(script)]
    root = os.path.dirname(os.path.dirname(__file__))
    first, second = (
        json.loads(
            subprocess.check_output(command, env=os.environ | settings, cwd=root)
        )
        for _ in range(2)
    )
    assert second[1] == second[0] >= first[1] + 3


def decayed(rate, method, **options):
    model = je.Model(je.Transition("A", "B", rate))
    return je.simulate(model, TOWN, {}, TS, method, **options)["A"][..., -1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "use",
    [
        lambda r: decayed(lambda t: r + 0 * t, je.ODE()),
        lambda r: decayed(
            je.Responsive(lambda t, n: np.array([r])[0]), je.Recurrence(1)
        ),
        lambda r: decayed(
            lambda t: jnp.where(t < 9, r, 0), je.Chain(1), key=KEY, trials=300
        ),
        lambda r: decayed(
            je.Bounded(lambda t: r, 1), je.Gillespie(), key=KEY, trials=300
        ),
        lambda r: 1000 * np.exp(-3 * je.r0(je.SIR(lambda t: r, 1.0), TOWN)),
        lambda r: (
            je.fit(
                lambda m: m * np.exp([3 * r]), je.Positive(500), [1000], je.Poisson()
            ).params
        ),
    ],
    ids=["ODE", "Recurrence", "Chain", "Gillespie", "r0", "fit"],
)
def test_a_function_written_anew_compiles_once_and_reads_its_new_numbers(use):
    np.asarray(use(0.05))
    with compilations() as later:
        for rate in (0.1, 0.2, 0.3):
            assert_allclose(
                np.mean(np.asarray(use(rate))), 1000 * np.exp(-3 * rate), 0.01
            )
    assert not later


def test_functions_that_differ_only_inside_a_branch_or_a_rule_are_told_apart():
    def scaled(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(slope)
        return identity

    for rate in (0.1, 0.2):
        found = decayed(
            lambda t, r=rate: jax.lax.cond(t < 9, lambda: r, lambda: 0.0),
            je.Recurrence(1),
        )
        assert_allclose(found, 1000 * np.exp(-3 * rate), 1e-5)
    honest, blind = scaled(lambda t, *_: t), scaled(lambda t, *_: 0 * t)
    assert je.fit(lambda m: honest(m)[None], 1.0, [3], je.LeastSquares()).converged
    with pytest.warns(RuntimeWarning, match="stalled"):
        je.fit(lambda m: blind(m)[None], 1.0, [3], je.LeastSquares())


@pytest.mark.slow
def test_programs_that_must_be_compiled_anew_are_dropped_in_time():
    def alive(lengths):
        for n in lengths:
            je.simulate(je.SI(0.1), TOWN, {"I": 1}, np.arange(n), je.Recurrence(1))
        gc.collect()
        return len(get_backend().live_executables())

    full = alive(range(2, 2 + MOST_PROGRAMS))
    assert alive(range(100, 130)) <= full


@pytest.mark.slow
def test_a_closed_over_tracer_gives_the_same_on_one_core_and_on_many(monkeypatch):
    monkeypatch.setattr("jaxepi.simulation.threads.cores", lambda: 2)

    def left(rate, trials):
        method = je.Chain(1, gradient="straight_through")
        return decayed(lambda t: rate, method, key=KEY, trials=trials).mean()

    rates = jnp.array([0.1, 0.2])
    assert_allclose(
        jax.vmap(left, (0, None))(rates, 256), 1000 * np.exp(-3 * rates), 0.01
    )
    assert_allclose(jax.grad(left)(0.1, 256), -3000 * np.exp(-0.3), 0.01)


def test_threads_keep_the_callers_settings(monkeypatch):
    monkeypatch.setattr("jaxepi.simulation.threads.cores", lambda: 2)

    def left():
        return decayed(0.1, je.Chain(1), key=KEY, trials=2500)

    # This setting changes the numbers that a key gives.
    with jax.threefry_partitionable(False), jax.enable_x64(True):
        np.testing.assert_array_equal(left(), jax.jit(left)(), strict=True)


@pytest.mark.cpu_form
def test_the_default_ode_never_calls_the_host():
    program = jax.jit(
        lambda p: je.fit(in_bed, p, IN_BED, je.Poisson(), throw=False).params
    )
    text = program.lower([je.Positive(1.0), je.Positive(0.3)]).as_text()
    assert "callback" not in text
    setting = je.SIR(0.3, 0.1), TOWN, {"I": 1}, TS
    text = jax.jit(lambda: je.simulate(*setting, throw=False)).lower().as_text()
    assert "diffeqsolve" in text and "callback" not in text
