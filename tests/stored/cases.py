"""What version 0.1.0 stored in this folder. Run under that version, it writes the files."""

import contextlib
import io
import os
import pathlib
import pickle
from unittest import mock

import equinox as eqx
import jax
import numpy as np

import jaxepi as je

HERE, KEY, TS = pathlib.Path(__file__).parent, jax.random.key(5), [0, 1, 2, 4, 6]


def disease(k=1.0):
    return je.Model(
        je.Infection(
            "S", "E", je.Steps([2.5], [k, 0.7 * k]), by={"I": 1, "A": 0.4 * k}
        ),
        je.Transition("E", "I", je.Erlang(0.3 * k, 2)),
        je.Transition("I", "A", je.Knots([0, 5], [0.1 * k, 0.3 * k])),
        je.Transition("A", "R", 0.2 * k),
        je.Move("S", "R", at=3.0, fraction=0.1 * k),
    )


def groups():
    return je.Groups([60, 40], [[2, 0.5], [0.75, 1]], labels=["young", "old"])


def ring():
    return je.Graph.cycle(12, 0.8)


SETTINGS = {
    "chain": (disease, groups, je.Chain(0.5)),
    "gillespie": (disease, ring, je.Gillespie()),
    "pairs": (disease, ring, je.Recurrence(0.5, closure="pair")),
    "master": (lambda: je.SIR(1.0, 0.3), lambda: je.WellMixed(6), je.MasterEquation()),
    "tangents": (
        lambda: je.SIR(1.0, 0.3),
        groups,
        je.Chain(1, gradient="straight_through"),
    ),
}


def options(name):
    return {} if name in ("pairs", "master") else {"key": KEY}


def numbers(run):
    flow = run.flow("I", "A" if "A" in run.states else "R")
    return np.concat([*(run[s] for s in run.states), flow, [je.final_size(run)]])


def long(name, path):
    model, population, method = SETTINGS[name]
    setting = model(), population(), {"I": 3}, TS, method
    more = {"checkpoint": path, "every": 0, "progress": False}
    return numbers(je.simulate_long(*setting, **more, **options(name))[0])


def go_on(name, model, population, method, run):
    return numbers(
        je.simulate(model, population, run.final, [6, 7, 9], method, **options(name))
    )


def write():
    results, objects = {}, {}
    for name, (model, population, method) in SETTINGS.items():
        results[name] = long(name, None)
        stop = mock.patch.object(os, "fsync", side_effect=[None, None, OSError])
        with stop, contextlib.suppress(OSError):
            long(name, HERE / f"{name}.npz")
        setting = model(), population(), {"I": 3}, TS, method
        run = je.simulate(*setting, detail=True, **options(name))
        objects[name] = (*setting[:2], method, run)
        results[f"{name} run"], results[f"{name} detail"] = (
            numbers(run),
            run.detail("I"),
        )
        results[f"{name} later"] = go_on(name, *objects[name])
    eqx.tree_serialise_leaves(HERE / "model.eqx", (disease(1.3), groups()))
    results["model"] = numbers(je.simulate(disease(1.3), groups(), {"I": 3}, TS))
    objects["populations"] = [
        je.Layers.in_turns({"work": ring(), "home": je.Graph.households(12, 3)}, 0.5),
        je.Lattice((3, 4), migration=0.5),
        je.Walkers(12, (4, 4), walls=np.arange(16).reshape(4, 4) == 5),
    ]
    for i, population in enumerate(objects["populations"][:2]):
        results[f"population {i}"] = numbers(
            je.simulate(je.SIR(1, 0.3), population, {"I": 3}, TS)
        )
    (HERE / "objects.pkl").write_bytes(pickle.dumps(objects))
    np.savez_compressed(HERE / "results.npz", **results)


def write_read():
    text = "week,n\n2020-W52,1\n2020-W53,2\n2021-W02,4\n"
    series = je.io.read_counts(io.StringIO(text))
    contacts = je.io.read_contacts(io.StringIO("20 5 7\n60 7 9\n"))
    (HERE / "read.pkl").write_bytes(pickle.dumps((series, contacts, contacts.graph())))


if __name__ == "__main__":
    write()
    write_read()
