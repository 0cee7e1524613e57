"""A placed function is the function itself, under every transformation."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as je
from jaxepi._numerics.placement import Places, placed
from tests.helpers import KEY, ROOT

pytestmark = pytest.mark.kernels
TINY_RUNS = True
X, Y = np.random.default_rng(0).uniform(0.5, 1, (2, 4, 3, 2)).astype("float32")


def plain(x, y):
    _, rows = lax.scan(lambda c, k: (jnp.sin(c * y) + k,) * 2, x, jnp.arange(20.0))
    return {"rows": rows, "signs": x > y, "fixed": jnp.ones(2)}


def in_kernel(x, y):
    return placed(lambda args: plain(*args), (x, y), Places(kernel=True))


def loss(fn):
    return lambda x, y: (fn(x, y)["rows"] ** 2).sum()


def three_levels(f):
    """The middle one maps x alone, and the others y."""
    inner = jax.vmap(jax.vmap(f, (None, 0)), (1, None))
    return jax.vmap(inner, (None, 0))(X[0].T, Y)


TRANSFORMS = {
    "alone": lambda f: f(X[0, 0], Y[0, 0]),
    "nested": lambda f: jax.vmap(jax.vmap(f), (0, None))(X, Y[0]),
    "three levels": three_levels,
    "in a scan": lambda f: lax.map(lambda x: jax.vmap(f)(x, Y[0]), X),
    "forward": lambda f: jax.jacfwd(loss(f), (0, 1))(X[0, 0], Y[0, 0]),
    "reverse, shared": lambda f: jax.grad(
        lambda x, y: jax.vmap(loss(f), (0, None))(x, y).sum(), (0, 1)
    )(X[0], Y[0, 0]),
    "reverse, mapped": lambda f: jax.vmap(jax.grad(loss(f)))(X[0], Y[0]),
    "transposed twice": lambda f: jax.linear_transpose(
        jax.vjp(lambda x: loss(f)(x, Y[0, 0]), X[0, 0])[1], np.float32(1)
    )((X[0, 1],)),
    "second order": lambda f: jax.hessian(loss(f), 1)(X[0, 0], Y[0, 0]),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_kernel_under_a_transformation(kernels, name):
    ours = jax.jit(lambda: TRANSFORMS[name](in_kernel))()
    assert kernels.sources and not kernels.refusals
    theirs = jax.jit(lambda: TRANSFORMS[name](plain))()
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-4), ours, theirs
    )


def test_one_kernel_serves_batches_of_any_size_and_an_empty_one_needs_none(kernels):
    for size in (0, 1, 3):
        rows = jax.vmap(in_kernel)(X[0, :size], Y[0, :size])["rows"]
        assert rows.shape == (size, 20, 2)
    first, second = kernels.sources
    assert first.text == second.text


def test_a_function_that_closes_over_a_traced_value_is_left_to_xla(kernels):
    def scaled(a):
        return placed(lambda x: a * x, jnp.ones(()), Places(kernel=True))

    assert jax.jit(scaled)(2.0) == 2 and jax.grad(scaled)(2.0) == 1
    assert not kernels.sources


def trials(key):
    setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30], je.Chain(1)
    return je.simulate(*setting, key=key, trials=5, throw=False)["I"]


def test_an_exported_program_keeps_to_xla(kernels):
    exported = jax.export.export(jax.jit(trials))(KEY)
    assert not kernels.sources and "callback" not in exported.mlir_module()
    np.testing.assert_array_equal(exported.call(KEY), trials(KEY))
    assert kernels.sources


def test_a_mode_that_does_not_exist_is_named(monkeypatch):
    monkeypatch.setenv("JAXEPI_KERNELS", "yes")
    with pytest.raises(ValueError, match=r"JAXEPI_KERNELS is 'yes'\. Set it to auto"):
        trials(KEY)


@pytest.mark.slow
@pytest.mark.cpu_form
def test_a_cpus_user_loads_nothing_for_kernels():
    script = (
        "import sys, jaxepi as je\n"
        "je.simulate(je.SIR(0.3, 0.1), je.WellMixed(9), {'I': 1}, [0, 1])\n"
        "print([x for x in sys.modules if x.startswith(('cuda', 'jaxepi._kernels.'))])"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert run.stdout.strip() == "['jaxepi._kernels.batch']"


@pytest.mark.slow
@pytest.mark.parametrize("part", ["events", "solves", "kalman", "devices"])
def test_work_goes_to_the_host_and_its_result_comes_back(part, kernels):
    environment = os.environ | {"JAXEPI_KERNELS": "auto", "PYTHONPATH": str(ROOT)}
    environment["JAX_NUM_CPU_DEVICES"] = "2"
    script = ROOT / "tests/kernels/two_devices.py"
    subprocess.run(
        [sys.executable, script, part], env=environment, check=True, timeout=600
    )
