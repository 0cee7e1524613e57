"""A checkpoint's digests follow all that decides a run, and nothing else."""

import contextlib
import dataclasses
import itertools
import json
import os
import subprocess
import sys
import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from scipy import interpolate, stats

import jaxepi as je
from jaxepi._numerics.fingerprint import fingerprint
from jaxepi._numerics.programs import Program
from jaxepi.methods.shared.method import prepare
from jaxepi.simulation.origin import FORMS, origin_of
from tests.stored import calls

TINY_RUNS = True
SIR, TOWN = je.SIR(0.5, 0.1), je.WellMixed(100)
SETTINGS = types.ModuleType("settings")


def origin(model=SIR, population=TOWN, method=None, init=None, ts=(0, 1), **more):
    method, init = method or je.Recurrence(1), init or {"I": 2}
    key = more.get("key", calls.KEY if method.stochastic else None)
    setting, _ = prepare(method, model, population, init, ts, key)
    like = more.get("reduce") and eqx.filter_eval_shape(
        lambda: method.init(model, population, init, key=key)
    )
    return origin_of(method, setting, more.get("reduce"), like)


def rate(x):
    return {"model": je.SIR(0.5, x)}


def own_rate(k):
    class Scaled(je.AbstractRate):
        value: float

        def leaving(self, value, stage):
            return k * value

    return rate(Scaled(0.1))


def own_population(k):
    class Town(je.AbstractPopulation):
        sizes: jax.Array

        def force_of_infection(self, infectious, sizes):
            return k * infectious / sizes

    return {"population": Town(jnp.array([50, 50]))}


def own_method(k):
    SETTINGS.share = k / 4

    class Euler(je.AbstractStepper):
        def advance(self, flows, counts, t, length, key):
            return SETTINGS.share * length * flows.rates(t, counts)

    return {"method": Euler()}


def own_solver(k):
    class Slow(diffrax.Euler):
        def step(self, terms, t0, t1, *rest):
            return super().step(terms, t0, t0 + (t1 - t0) / k, *rest)

    return {"method": je.ODE(Slow(), dt0=0.1)}


def on_the_host(k):
    curve = interpolate.CubicSpline([0, 1, 2], [0.1, 0.1 * k, 0.3])
    return rate(lambda t: jax.pure_callback(lambda x: np.float32(curve(x)), t, t))


def controlled(**options):
    controller = diffrax.PIDController(1e-3, 1e-3, **options)
    return {"method": je.ODE(stepsize_controller=controller)}


def switched(**end):
    return {"model": SIR.with_transitions(je.Switch("alert", "I", above=50, **end))}


def noises(k):
    noise = je.WhiteNoise(0.1, 0.1)
    other = noise if k == 1 else je.WhiteNoise(0.1, 0.1)
    return {"model": je.SIR(noise, other), "key": calls.KEY}


# For each part, calls that differ in that part alone as k goes from 1 to 2.
CHANGES = {
    "model": [
        lambda k: rate(lambda t: k * t),
        lambda k: rate(lambda t: (jnp.sin, jnp.cos)[k - 1](t) ** 2),
        lambda k: rate(lambda t: jnp.array([1.0, k])[t.astype(int)]),
        lambda k: rate(
            jax.jit(lambda t: jax.lax.cond(t > 1, lambda: 1.0 * k, lambda: t))
        ),
        lambda k: rate(je.Responsive(lambda t, n: n["SI"[k - 1]] / 100)),
        lambda k: rate(lambda t: jax.random.uniform(jax.random.key(k)) * t),
        lambda k: rate(je.Stay(stats.expon(scale=4 * k))),
        lambda k: {
            "model": je.Model(je.Infection("S", "I", 1, force=lambda i, n: i / n**k))
        },
        lambda k: switched(**{("below", "duration")[k - 1]: 20}),
        noises,
        own_rate,
        on_the_host,
    ],
    "population": [
        lambda k: {"population": je.Graph.from_edges([(0, 1)], num_nodes=2 + k)},
        lambda k: {
            "population": je.Walkers(9, (3, 3), activity=lambda t: t / k),
            "method": je.Chain(1),
        },
        lambda k: {"population": je.Groups([5, 5], np.eye(2), labels=[k, 3])},
        own_population,
    ],
    "method": [
        lambda k: {"method": je.Recurrence(1 / k), "ts": [0]},
        lambda k: {"method": je.ODE((diffrax.Tsit5, diffrax.Kvaerno5)[k - 1]())},
        lambda k: {"method": je.ODE(atol=1e-3 * k)},
        lambda k: {"method": je.Gillespie(cap=1000 * k)},
        lambda k: {"method": je.Chain(1, gradient=(None, "score")[k - 1])},
        lambda k: controlled(norm=(optimistix.rms_norm, optimistix.max_norm)[k - 1]),
        lambda k: controlled(norm=lambda x: k * optimistix.rms_norm(x)),
        own_method,
        own_solver,
    ],
    "init": [lambda k: {"init": {"IR"[k - 1]: 2}}],
    "ts": [lambda k: {"method": je.ODE(), "ts": [2020, 2020.01 + k * 1e-5]}],
    "key": [lambda k: {"method": je.Chain(1), "key": jax.random.key(k)}],
    "reduce": [
        lambda k: {"reduce": lambda now: now["IR"[k - 1]]},
        lambda k: {"reduce": lambda now: now.flow("S", "I") * (now.t > k)},
    ],
}
CASES = [(part, i) for part, changes in CHANGES.items() for i in range(len(changes))]


@pytest.mark.parametrize(("part", "i"), CASES)
def test_a_change_shows_in_its_own_digest_alone(part, i):
    first, other, again = (origin(**CHANGES[part][i](k)) for k in (1, 2, 1))
    assert first == again
    assert [name for name in first if first[name] != other[name]] == [part]


def test_the_precision_shows():
    with jax.enable_x64(True):
        wide = origin()
    assert wide["precision"] != origin()["precision"]


def every_origin():
    return [origin(**CHANGES[part][i](1)) for part, i in CASES]


@pytest.mark.slow
def test_another_process_finds_the_same_digests():
    script = f"import json, {__name__} as x; print(json.dumps(x.every_origin()))"
    env = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script], env=env)
    assert json.loads(output) == every_origin()


def test_random_functions_share_a_digest_only_if_they_share_their_values():
    rng, t = np.random.default_rng(0), np.float32([0.3, 0.9, 1.7])
    operations = jnp.add, jnp.subtract, jnp.multiply, jnp.maximum

    def drawn(depth):
        if not depth:
            return (lambda x: x, lambda x: 2.0, lambda x: 3.0)[rng.integers(3)]
        a, b, join = drawn(depth - 1), drawn(depth - 1), operations[rng.integers(4)]
        return lambda x: join(a(x), b(x))

    found = []
    for fn in (drawn(1 + i % 2) for i in range(40)):
        # Neither a `jit` nor work that feeds nothing is part of what it computes.
        forms = fn, jax.jit(fn), lambda x, fn=fn: (jnp.exp(x), fn(x))[1]
        (digest,) = {fingerprint(Program(f, t), {}) for f in forms}
        found.append((digest, np.broadcast_to(fn(t), 3).tolist()))
    alike = [a[1] == b[1] for a, b in itertools.combinations(found, 2) if a[0] == b[0]]
    assert alike and all(alike)


def test_no_digest_holds_the_name_of_a_class_or_the_order_of_its_fields(monkeypatch):
    def found():
        (model, population, *_, method), key = calls.arguments("open")
        return origin(model, population, method, key=key)

    before, fields = found(), dataclasses.fields
    monkeypatch.setattr(dataclasses, "fields", lambda x: fields(x)[::-1])
    with contextlib.ExitStack() as undo:
        for kind, name in itertools.product(FORMS, ["__name__", "__module__"]):
            undo.callback(setattr, kind, name, old := getattr(kind, name))
            setattr(kind, name, f"{old}_renamed")
        assert found() == before


def test_every_public_part_and_each_of_its_fields_has_a_stored_name():
    bases = je.AbstractRate, je.AbstractPopulation, je.AbstractMethod
    public = {
        x for x in vars(je).values() if isinstance(x, type) and issubclass(x, bases)
    }
    assert public - {*FORMS} == {
        je.Stay,
        je.AbstractStepper,
    }  # A Stay is laid out first.
    for kind, form in FORMS.items():
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        assert {x.name for x in fields} <= form.known, kind
