"""The choice between an accelerator and the host. A second CPU device may stand in."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi._numerics import host, placement

DEVICE, CPU = jax.devices()[-1], jax.devices("cpu")[0]
if DEVICE.platform == "cpu":
    jax.default_backend = lambda: "gpu"
    placement.is_accelerator = lambda platform: True

KEY, RING = (
    jax.random.key(0),
    je.Graph.from_edges([(i, (i + 1) % 30) for i in range(30)]),
)
AGES = je.Groups(np.full(16, 1e4), np.eye(16) + 0.05)
calls, on_cores = [], host.on_cores


def spy(run, inputs, size, *rest, **options):
    calls.append((size, run.arrays(inputs(0))[0].devices()))
    return on_cores(run, inputs, size, *rest, **options)


host.on_cores = spy


def check(fn, *args, on_host, rtol=0):
    """`on_host` has the size of each batch that the host must take."""
    calls.clear()
    found = jax.block_until_ready(fn(*jax.device_put(args, DEVICE)))
    assert sorted(size for size, _ in calls) == on_host, calls
    assert all(devices == {CPU} for _, devices in calls), calls
    assert found.devices() == {DEVICE}
    with jax.default_device(CPU):
        expected = fn(*jax.device_put(args, CPU))
    assert found.dtype == expected.dtype and np.ptp(np.asarray(expected)) > 0
    np.testing.assert_allclose(found, expected, rtol)


def events():
    def ring(beta, key, trials=None, method=je.Gillespie()):  # noqa: B008
        setting = je.SIR(beta, 0.2), RING, {"I": 3}, range(6), method
        return je.simulate(*setting, key=key, trials=trials)["I"]

    beta, betas = jnp.float32(1), jnp.array([0.5, 1, 2])
    check(lambda b, k: ring(b, k, 7), beta, KEY, on_host=[7])
    nested = jax.vmap(jax.vmap(ring, (None, 0)), (0, None))
    check(jax.jit(nested), betas, jax.random.split(KEY, 5), on_host=[15])
    check(lambda b, k: ring(b, k, 7, je.Chain(1)), beta, KEY, on_host=[])
    with pytest.raises(ValueError, match=r"is -1\.0\. It must be finite"):
        ring(jax.device_put(-beta, DEVICE), KEY, 7)


def solves():
    def ill(beta, ts=(0, 5, 10)):
        return je.simulate(je.SEIR(beta, 0.3, 0.2), AGES, {"I": 50}, ts, throw=False)[
            "I"
        ]

    def curve(values):
        return ill(je.Knots(np.linspace(0, 10, 20), values))[-1]

    with jax.enable_x64(True):
        check(ill, np.float64(0.4), on_host=[1], rtol=1e-12)
    check(jax.jit(jax.grad(curve)), jnp.full(20, 0.4), on_host=[1, 1], rtol=1e-3)
    many = jax.jit(jax.vmap(ill))
    assert "callback" in many.lower(jnp.ones(2)).as_text()
    assert "callback" not in many.lower(jnp.ones(100_000)).as_text()
    os.environ["JAXEPI_KERNELS"] = "off"
    assert "callback" not in jax.jit(lambda x: ill(x)).lower(0.4).as_text()


def kalman():
    def log_likelihoods(beta):
        setting = (
            je.SIR(je.Drift(beta, 0.1), 0.2),
            je.WellMixed(10**4),
            {"I": 100},
            range(4),
        )
        seen = {("S", "I"): [31, 37, 45]}, je.Poisson(), je.Chain(1)
        return je.kalman_filter(*setting, *seen).conditional

    check(log_likelihoods, jnp.float32(0.3), on_host=[1], rtol=1e-5)
    slopes = jax.jit(jax.jacfwd(log_likelihoods))
    check(slopes, jnp.float32(0.3), on_host=[1, 1], rtol=1e-3)


def devices():
    """Each device of a split ensemble launches the kernel for its own trials."""

    def ill(**options):
        setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30], je.Chain(1)
        return je.simulate(*setting, key=KEY, trials=64, **options)["I"]

    os.environ["JAXEPI_KERNELS"] = "host" if DEVICE.platform == "cpu" else "auto"
    split = jax.jit(lambda: ill(devices=jax.devices(), throw=False))
    assert "buffer_python" in split.lower().as_text()
    assert split().devices() == set(jax.devices())
    np.testing.assert_array_equal(split(), ill())


globals()[sys.argv[1]]()
