"""Ensembles after `use_all_cores`, which needs a process of its own."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from jaxepi.simulation import devices

devices.cores = lambda: 3
je.use_all_cores()
key, town = jax.random.key(0), je.WellMixed(500)
assert jax.device_count() == 3


def shared(fn, *args, lanes=100):
    """Its result under `jit`, once each device is seen to loop over its own trials."""
    program = jax.jit(fn).lower(*args).compile()
    loops = re.findall(r"= (\(.*\)) while\(", program.as_text())
    assert any(re.search(rf"[\[,]{lanes}[\],]", loop) for loop in loops)
    return program(*args)


def infected(beta, key, trials=None, population=town, method=je.Chain(1)):  # noqa: B008
    setting = je.SIR(beta, 0.1), population, {"I": 5}, [0, 9], method
    return je.simulate(*setting, key=key, trials=trials)["I"][..., -1]


whole, ensemble = infected(0.5, key, 300), partial(infected, trials=300)
assert len(whole.devices()) == 1 and len(np.unique(whole)) > 20
assert_array_equal(shared(ensemble, 0.5, key), whole)
assert_array_equal(
    shared(jax.vmap(partial(infected, 0.5)), jax.random.split(key, 300)), whole
)
sweep = partial(jax.lax.map, lambda beta: ensemble(beta, key))
assert_array_equal(shared(sweep, jnp.array([0.2, 0.5]))[1], whole)
ring = partial(infected, trials=7, population=je.Graph.cycle(50), method=je.Gillespie())
assert_array_equal(jax.jit(ring)(0.5, key), ring(0.5, key))


def refuses(fn, *args):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=r"is -0\.5"):
        jax.jit(fn)(*args).block_until_ready()


refuses(lambda beta: ensemble(beta, key).sum(), -0.5)
last = jnp.full(300, 0.5).at[-1].set(-0.5)
refuses(lambda betas: jax.vmap(infected, (0, None))(betas, key).sum(), last)


def solved(beta):
    return je.simulate(je.SI(beta), town, {"I": 5}, [0, 8])["I"][-1]


betas = jnp.linspace(0.1, 1, 300)
_, slope = jax.jvp(lambda b: 500 / (1 + 99 * jnp.exp(-8 * b)), [betas], [betas**0])
assert_allclose(
    shared(jax.grad(lambda b: jax.vmap(solved)(b).sum()), betas), slope, 1e-3
)
assert_allclose(shared(jax.vmap(jax.grad(solved)), betas), slope, 1e-3)

with pytest.raises(RuntimeError, match="right after the imports"):
    devices.cores = lambda: 2
    je.use_all_cores()
