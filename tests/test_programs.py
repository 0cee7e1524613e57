"""What the compiled programs are like, whatever the machine that runs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.methods.gillespie import pools
from jaxepi.methods.gillespie.attempts import BATCH
from tests.helpers import KEY
from tests.test_contract import (
    METHODS,
    PAIRS,
    POPULATIONS,
    SAMPLED,
    THETA,
    is_open,
    run,
    size,
)

TINY_RUNS = True
CHOSEN = [p for p in PAIRS if p[0] in ("WellMixed", "Graph") or p[1] in SAMPLED]
cases = pytest.mark.parametrize("pair", CHOSEN, ids="-".join)


def ensemble(pair, times):
    def trial(beta, key):
        return je.simulate(
            je.SIR(beta, 0.2),
            POPULATIONS[pair[0]](size(pair), 1.0),
            {"I": 1},
            np.arange(times) * times,
            METHODS[pair[1]],
            key=key if pair[1] in SAMPLED else None,
            throw=False,
        )["I"]

    return jax.jit(jax.vmap(trial))


def inputs(trials):
    return jnp.linspace(0.1, 1, trials), jax.random.split(KEY, trials)


@cases
@pytest.mark.slow
def test_each_method_lowers_for_cuda_with_no_call_to_the_host(pair, accelerator):
    exported = jax.export.export(ensemble(pair, 3), platforms=["cuda"])(*inputs(300))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("pair", [*filter(is_open, PAIRS)], ids="-".join)
@pytest.mark.slow
def test_open_models_lower_for_cuda(pair, accelerator):
    def trial(beta, key):
        return run(pair, [beta, *THETA[1:]], key=key, throw=False)["I"]

    export = jax.export.export(jax.jit(jax.vmap(trial)), platforms=["cuda"])
    assert "callback" not in export(*inputs(30)).mlir_module()


def test_the_form_for_accelerators_draws_the_same_trials(request):
    usual = ensemble(("Graph", "Chain"), 3)(*inputs(300))
    request.getfixturevalue("accelerator")
    np.testing.assert_array_equal(ensemble(("Graph", "Chain"), 3)(*inputs(300)), usual)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sites",
    [je.Graph.households(12, 4), je.Lattice((3, 4), migration=0.5)],
    ids=type,
)
@pytest.mark.cpu_form
def test_events_side_by_side_are_those_of_the_scalar_loop(sites, request, monkeypatch):
    monkeypatch.setattr(pools, "ROOM", 6)
    model = je.SIRS(2, 1, 0.5).with_transitions(je.Move("S", "R", at=1.5, count=2))

    def trial(key):
        runs = je.simulate(
            model, sites, {"I": 2}, range(9), je.Gillespie(), key=key, detail="counts"
        )
        return runs.detail("I")

    def draw():
        keys = jax.random.split(KEY, 37)
        program = jax.jit(jax.vmap(trial)).lower(keys)
        return program.compile()(keys), f"<37x{BATCH}xf" in program.as_text()

    in_turn, has_rows_of_trials = draw()
    assert not has_rows_of_trials
    request.getfixturevalue("accelerator")
    monkeypatch.setenv("JAXEPI_KERNELS", "off")  # Or they would go to the host.
    side_by_side, has_rows_of_trials = draw()
    assert has_rows_of_trials and len(np.unique(in_turn, axis=0)) > 5
    np.testing.assert_array_equal(side_by_side, in_turn)


@pytest.mark.parametrize(
    "pair", [p for p in CHOSEN if p[0] in ("WellMixed", "Graph")], ids="-".join
)
@pytest.mark.slow
def test_the_program_does_not_grow_with_steps_or_trials(pair):
    short, long = (
        ensemble(pair, times).lower(*inputs(trials)).as_text().count("\n")
        # Both have enough steps for the rounding that keeps slow flows.
        for times, trials in ((500, 20_000), (3000, 200_000))
    )
    assert long <= 1.02 * short


@pytest.mark.cpu_form
def test_the_wide_ode_solver_works_out_each_stage_once():
    with jax.enable_x64(False):
        before = jax.config.read("jax_disable_most_optimizations")
        jax.config.update("jax_disable_most_optimizations", False)
        compiled = ensemble(("WellMixed", "ODE"), 3).lower(*inputs(1000)).compile()
        jax.config.update("jax_disable_most_optimizations", before)
    # One division for each use of the equations; over a hundred if they are repeated.
    assert compiled.as_text().count(" divide(") < 40
