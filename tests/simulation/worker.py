"""Sharded trials against unsharded ones. Its arguments are a coordinator and a rank."""

import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from jaxepi._numerics.random import _high_word

if sys.argv[1:]:
    address = sys.argv[1]
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address
    )


key, devices = jax.random.key(0), jax.devices()
assert len(devices) > 1
a, b = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint32)
assert_array_equal(_high_word(a, b), a.astype(np.uint64) * b >> 32)


def infected(key, population=None, method=None, beta=0.5, **options):
    population, method = population or je.WellMixed(500), method or je.Chain(1)
    model = je.SIR(beta, 0.1)
    return je.simulate(model, population, {"I": 5}, [0, 9], method, key=key, **options)[
        "I"
    ]


for setting in [
    (),
    (je.Graph.cycle(50), je.Gillespie()),
    (None, None, lambda t: 1 / (1 + t)),
]:
    split = infected(key, *setting, trials=40, devices=devices)
    assert split.addressable_shards[0].data.shape == (40 // len(devices), 2)
    assert_array_equal(
        process_allgather(split, tiled=True), infected(key, *setting, trials=40)
    )

whole = infected(key, trials=40)
odd = infected(key, trials=39, devices=devices)
assert_array_equal(process_allgather(odd, tiled=True), infected(key, trials=39))
summary = je.summarise_trials(infected, key=key, trials=40, chunk=15, devices=devices)
assert_allclose(summary.mean, np.mean(whole, 0), 1e-6)

for kind in () if sys.argv[1:] else (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("x",), (kind,))
    keys = jax.device_put(jax.random.split(key, 40), NamedSharding(mesh, P("x")))
    mapped = jax.vmap(infected)
    by_hand = jax.shard_map(
        mapped, mesh=mesh, in_specs=P("x"), out_specs=P("x"), check_vma=False
    )
    for run in (mapped, jax.jit(mapped), jax.jit(by_hand)):
        assert_array_equal(run(keys), whole)
    betas = jax.device_put(np.linspace(0.1, 1, 8), NamedSharding(mesh, P("x")))
    solved = jax.vmap(lambda beta: infected(None, None, je.ODE(), beta))
    assert_allclose(solved(betas), solved(np.asarray(betas)), 1e-5)
