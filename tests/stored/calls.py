"""Calls of `simulate_long` that between them have every stored form.

`calls.json` has the `setting` of each one's checkpoint, in each version of the format.
Run under a jaxepi that writes a new version, this file adds that version's, and writes
a checkpoint and a fit.
"""

import contextlib
import json
import os
import pathlib
import tempfile
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxepi as je

HERE, KEY, TS = pathlib.Path(__file__).parent, jax.random.key(5), [0, 1, 2, 4]


class Capped(je.AbstractRate):
    value: float

    def leaving(self, value, stage):
        return jnp.minimum(value, 2.0)


class Villages(je.AbstractPopulation):
    sizes: jax.Array

    def force_of_infection(self, infectious, sizes):
        return infectious / sizes


def places():
    sizes = {"young": {"city": 90, "town": 20}, "old": {"city": 60, "town": 30}}
    commuting = {"place": {"town": {"city": 0.1}}}
    contacts = {"age": [[3, 2], [1, 2]]}
    return je.Strata(sizes, ["age", "place"], contacts=contacts, commuting=commuting)


def groups():
    return je.Groups([60, 40], [[2, 0.5], [0.75, 1]], labels=["young", "old"])


def open_model():
    return je.SEIR({"old": 0.2, "young": 0.3}, je.Erlang(0.1, 2), 0.1).with_transitions(
        je.Birth("S", 0.01, into="young"),
        je.Inflow("I", je.Knots([0, 3], [1, 2], log=True)),
        je.Death("R", je.Periodic([1, 2], [0.1, 0.2])),
        je.Travel("S", [[0, 0.1], [0.2, 0]]),
        je.Move("S", "R", at=[1.0, 3.0], count=2),
        je.Move("E", "R", at=2.0, fraction=0.5),
        je.Switch("alert", ["E", "I"], above=5, duration=2),
    )


def functions():
    return je.Model(
        je.Infection(
            "S", "I", lambda t: 0.3 + 0.1 * jnp.cos(t), force=lambda i, n: i / n
        ),
        je.Transition("I", "R", je.Responsive(lambda t, n: 1 / (9 + n["I"]), bound=1)),
        infected="I",
    )


def layers():
    parts = {"work": je.Graph.cycle(6, 0.8), "home": je.Graph.households(6, 3)}
    model = je.Model(
        je.Infection("S", "I", 0.5, layer="work"), je.Transition("I", "R", je.Stay(2))
    )
    return model, je.Layers.in_turns(parts, 0.5), je.Chain(1)


def sir():
    return je.SIR(0.5, 0.1)


CALLS = {
    "open": lambda: (open_model(), groups(), je.Chain(0.5)),
    "functions": lambda: (functions(), groups(), je.ODE(diffrax.Heun(), rtol=1e-3)),
    "noise": lambda: (
        je.SIR(je.Drift(0.3, 0.1, reversion=0.5), je.WhiteNoise(0.1, 0.1, name="w")),
        places(),
        je.Recurrence(0.5),
    ),
    "layers": layers,
    "contacts": lambda: (
        sir(),
        je.Layers.from_contacts([0.4, 1.7], [("a", "b"), ("b", "c")], 0.1, period=2),
        je.Gillespie(),
    ),
    "lattice": lambda: (
        sir(),
        je.Lattice((3, 4), migration=0.5, exchange=[("I", "S")]),
        je.Gillespie(),
    ),
    "automaton": lambda: (
        je.Model(
            je.Threshold("S", "I", at_least=2), je.Transition("I", "R", je.After(2))
        ),
        je.Lattice((3, 4), neighbourhood="moore"),
        je.Recurrence(1),
    ),
    "walkers": lambda: (
        je.SI(je.Prob(0.5)),
        je.Walkers(9, (2, 3), walls=np.eye(2, 3), activity=je.Steps([1], [1, 0.5])),
        je.Chain(1),
    ),
    "stay": lambda: (
        je.SIR(0.5, je.Stay(stats.expon(scale=4))),
        je.WellMixed(5),
        je.MasterEquation(),
    ),
    "own": lambda: (
        je.SIR(0.5, Capped(0.1)),
        Villages(jnp.array([30, 70])),
        je.Recurrence(1),
    ),
}


def arguments(name):
    model, population, method = CALLS[name]()
    key = KEY if method.stochastic or name == "noise" else None
    return (model, population, {"I": 2}, TS, method), key


def long(path):
    setting, key = arguments("open")
    options = {"key": key, "checkpoint": path, "every": 0, "progress": False}
    return je.simulate_long(*setting, reduce=lambda now: now.detail("I"), **options)


def curve(p):
    return p["size"] * jnp.exp(p["rate"] * np.arange(4.0))


def write():
    stored = HERE / "calls.json"
    found = json.loads(stored.read_text()) if stored.exists() else {}
    for name in CALLS:
        with tempfile.TemporaryDirectory() as folder:
            (setting, key), path = arguments(name), f"{folder}/run.npz"
            je.simulate_long(*setting, key=key, checkpoint=path, progress=False)
            header = json.loads(str(np.load(path)["header"]))
        kept = {k: header[k] for k in ("setting", "kinds") if k in header}
        found.setdefault(name, {})[str(header["version"])] = kept
    stored.write_text(json.dumps(found, indent=1) + "\n")
    stop = mock.patch.object(os, "fsync", side_effect=[None, OSError])
    with stop, contextlib.suppress(OSError):
        long(HERE / f"open_version_{header['version']}.npz")
    if not (path := HERE / "fit.npz").exists():
        guess = {"size": je.Positive(1.0), "rate": 0.5}
        je.fit(curve, guess, [5, 10, 20, 40], je.Poisson()).save(path)


if __name__ == "__main__":
    write()
