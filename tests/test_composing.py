"""jaxepi among JAX's other parts: meshes, keys, export, and Equinox's surgery."""

import re
import subprocess
import sys
import textwrap

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from tests.helpers import KEY, compilations

TINY_RUNS = True
STEPS = je.Recurrence(1)


@pytest.mark.slow
def test_values_and_gradients_are_the_same_inside_an_explicit_mesh():
    script = """
        import jax
        jax.config.update("jax_num_cpu_devices", 2)
        jax.config.update("jax_platforms", "cpu")
        import numpy as np
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
        import jaxepi as je

        def recovered(beta, method=None, **more):
            setting = je.SIR(beta, 0.1), je.WellMixed(10), {"I": 2}, [0, 3, 8], method
            return je.simulate(*setting, **more)["R"][..., -1]

        def split(betas):
            more = {"key": jax.random.key(0), "trials": 4, "devices": jax.devices()}
            return recovered(0.3, je.Chain(1), **more)

        def by_hand(betas):
            specs = {"in_specs": P("x"), "out_specs": P("x"), "check_vma": False}
            return jax.shard_map(jax.vmap(recovered), **specs)(betas)

        mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,))
        betas = np.linspace(0.2, 0.4, 4, dtype=np.float32)
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(recovered)))(betas)
        for f, expected in [
            (jax.vmap(recovered), values),
            (jax.vmap(jax.grad(recovered)), slopes),
            (by_hand, values),
            (split, split(betas)),
        ]:
            with jax.set_mesh(mesh):
                found = jax.jit(f)(jax.device_put(betas, NamedSharding(mesh, P("x"))))
            np.testing.assert_allclose(found, expected, 1e-4)
    """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_a_trial_depends_on_its_own_key_alone_whatever_its_kind(impl):
    def draw(key, **more):
        setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30], je.Chain(1)
        return je.simulate(*setting, key=key, **more)["R"][..., -1]

    key = jax.random.key(3, impl=impl)
    together = draw(key, trials=5)
    assert_array_equal(together, [draw(own) for own in jax.random.split(key, 5)])
    assert len(set(together.tolist())) > 3


@pytest.mark.cpu_form
def test_no_batch_of_matrices_goes_to_lapack():
    # Two such calls at once can wait for each other for ever.
    def both(gamma):
        model = je.SIRS(0.3, je.Erlang(gamma, 2), 0.1)
        people = je.Groups([100, 200], np.ones((2, 2)))
        return jax.grad(lambda g: je.r0(je.SIR(0.3, g), people))(gamma), je.equilibrium(
            model, people, {"I": 1}
        )

    text = jax.jit(jax.vmap(both)).lower(jnp.full(7, 0.1)).as_text()
    calls = re.findall(r"@lapack_\w+\(.*: \(tensor<([\dx]+)x\D", text)
    assert calls and all(shape.count("x") == 1 for shape in calls)


@pytest.mark.slow
def test_a_gradient_exports():
    def recovered(beta):
        setting = je.SIR(beta, 0.1), je.WellMixed(100), {"I": 2}, [0, 9]
        return je.simulate(*setting, throw=False)["R"][-1]

    f, beta = jax.jit(jax.value_and_grad(recovered)), jnp.float32(0.3)
    exported = jax.export.export(f, platforms=["cpu", "cuda"])(beta)
    assert_allclose(exported.call(beta), f(beta), 1e-5)


def spread(graph):
    init = {"I": np.arange(graph.shape[0]) < 2}
    return je.simulate(je.SI(0.3), graph, init, [0, 3], STEPS, detail=True).detail("I")


@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_runs_on_the_edges_and_weights_that_replace_its_own(directed):
    rng = np.random.default_rng(0)
    old, new = (np.array(nx.gnm_random_graph(9, 14, seed=i).edges) for i in range(2))
    weights = jnp.array(rng.random(14))

    def built(*args):
        return je.Graph.from_edges(*args, num_nodes=9, directed=directed)

    def weighted(graph):
        return eqx.tree_at(
            lambda g: g.weights, graph, weights, is_leaf=lambda x: x is None
        )

    moved = eqx.tree_at(lambda g: g.edges, built(old), jnp.array(new))
    assert_allclose(spread(weighted(moved)), spread(built(new, weights)), 1e-5)
    traced = jax.jit(lambda graph: spread(weighted(graph)))
    assert_allclose(traced(built(old)), spread(built(old, weights)), 1e-5)
    with pytest.raises(Exception, match="edges of this Graph were replaced"):
        jax.block_until_ready(traced(moved))
    with pytest.raises(ValueError, match="join a node to itself"):
        spread(eqx.tree_at(lambda g: g.edges, moved, jnp.zeros_like(new)))


@pytest.mark.slow
def test_most_random_graphs_of_one_size_share_a_program():
    with compilations() as names:
        for seed in range(12):
            spread(je.Graph.from_networkx(nx.gnm_random_graph(2000, 5000, seed=seed)))
    assert 1 <= names.count("_trial") <= 4


def test_a_fit_and_its_forecast_read_a_likelihoods_variables_as_they_are():
    class Normal(je.AbstractLikelihood):
        def log_prob(self, expected, observed):
            return jax.scipy.stats.norm.logpdf(observed, expected, sd)

        def sample(self, key, expected):
            return expected + sd * jax.random.normal(key, expected.shape)

    for sd in (1.0, 30.0):
        fit = je.fit(lambda level: level * jnp.ones(2), 3.0, [4.0, 6.0], Normal())
        assert_allclose(fit.log_likelihood, -np.log(2 * np.pi * sd**2) - sd**-2, 1e-4)
        assert_allclose(je.forecast(fit, key=KEY).std(), sd * 1.5**0.5, 0.1)
