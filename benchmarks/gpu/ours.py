"""jaxepi's side: the workloads of `benchmarks.ours`, and three more."""

import functools
import pathlib
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxepi as je
from benchmarks import inputs, measles, ours

# What is compared, of a workload that has several numbers for each trial.
_OUTCOMES = {
    "seir": lambda x: x[:, 60],
    "threshold": lambda x: x.max(1),
    "fit": np.ravel,
}


def case(name, scale, trials):
    """The call outside `jit`, the call under it or None, and the outcomes of a result."""
    if name in _MORE:
        return _MORE[name](trials)
    calls, outcome = getattr(ours, name)(scale, trials)
    pick = _OUTCOMES.get(name, lambda x: x)
    # As for the peers, the inputs are on the device already.
    jitted = functools.partial(calls["jit"].func, *jax.device_put(calls["jit"].args))
    return next(iter(calls.values())), jitted, lambda x: pick(outcome(x))


def _london(particles):
    with tempfile.TemporaryDirectory() as name:
        measles.peer("write_data", pathlib.Path(name))
        setting = measles.setup(pathlib.Path(name))({})
    options = {"key": jax.random.key(0), "particles": particles, "progress": False}
    return (
        lambda: je.particle_filter(*setting, **options),
        None,
        lambda x: x.log_likelihood[None],
    )


def _ages_gradient(_):
    sizes, contacts, knots = inputs.ages()
    people, init = je.Groups(sizes, contacts), {"I": np.full(16, 10.0)}

    def loss(x):
        run = je.simulate(
            je.SEIR(je.Knots(knots, x), 0.25, 0.2), people, init, range(201)
        )
        return jnp.sum(jnp.sqrt(run.flow("S", "E")))

    x, gradient = jnp.full(len(knots), 0.03), jax.jit(jax.grad(loss))
    return None, lambda: gradient(x), lambda x: x.sum(keepdims=True)


def _school(_):
    """Its fit, intervals, profile and forecast."""
    guess = {"beta": je.Positive(1.0), "gamma": je.Positive(0.3)}

    def in_bed(p):
        return je.simulate(je.SIR(**p), je.WellMixed(763), {"I": 1}, range(15))["I"][1:]

    def call():
        fit = je.fit(in_bed, guess, inputs.outbreaks(1)[0], je.Poisson())
        errors, found = je.uncertainty(fit), je.profile(fit, "beta")
        return errors, found, je.forecast(fit, key=jax.random.key(0))

    def outcome(x):
        return np.array([x[0]["beta"].standard_error, x[1].low, x[1].high, x[2].mean()])

    return call, None, outcome


_MORE = {"london": _london, "ages_gradient": _ages_gradient, "school": _school}
