"""The checks on a solver's steps, in a kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je


@pytest.mark.slow
def test_a_kernel_feels_a_pulse_and_marks_a_trough(kernels):
    def run(day, gamma):
        table = jnp.array([0, 1.0, 0])
        model = je.SIS(je.Steps([10, 150], [2, 0, 2]), gamma).with_transitions(
            je.Inflow(
                "V", lambda t: 100 * table[jnp.clip(10 * (t - day), 0, 2).astype(int)]
            )
        )
        run = je.simulate(model, je.WellMixed(1000), {"I": 1}, [0, 400], throw=False)
        return run["V"][-1], run.ok

    days, gamma = np.linspace(5, 390, 512), np.tile([0.3, 1.0], 256)
    for doses, ok in kernels.both(lambda: jax.vmap(run)(days, gamma)):
        assert_allclose(ok, gamma < 1)
        assert_allclose(doses[::2], 10, rtol=2e-3)
