import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxepi as je
from jaxepi.simulation import cores
from tests.helpers import KEY


@pytest.fixture
def threads(monkeypatch):
    """Three cores, and the threads from which the compiled program is called."""
    seen, mapped = [], cores._mapped

    def spy(*args):
        seen.append(threading.current_thread())
        return mapped(*args)

    monkeypatch.setattr(cores, "cores", lambda: 3)
    monkeypatch.setattr(cores, "_mapped", spy)
    return seen


def test_trials_are_the_same_however_they_are_shared(threads, precision):
    def infected(beta, key, trials=None):
        model, town = je.SIR(beta, 0.1), je.WellMixed(500)
        return je.simulate(
            model, town, {"I": 5}, [0, 9], je.Chain(), key=key, trials=trials
        )["I"]

    betas, keys = jnp.full(400, 0.3), jax.random.split(KEY, 400)
    shared = [infected(0.3, KEY, 400), jax.vmap(infected)(betas, keys)]
    assert len(threads) == 6 and threading.main_thread() not in threads
    whole = jax.jit(jax.vmap(infected))(betas, keys)
    assert len(np.unique(whole)) > 20
    for result in shared:
        assert_array_equal(result, whole, strict=True)
