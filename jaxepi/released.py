"""Opening the pickles of version 0.1.0, which name classes by modules that have moved."""

import importlib
import sys
import types
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxepi._numerics.clock import Clock
from jaxepi.methods.master.space import Plan
from jaxepi.methods.shared.recorder import Incidence, Law, Snapshot, Trajectory
from jaxepi.methods.shared.state import (
    Distribution,
    PairDensities,
    Parts,
    State,
    Tangents,
    parts_of,
)
from jaxepi.models.infected import Cases
from jaxepi.models.layout import Layout
from jaxepi.simulation.result import Run

_MOVED = {
    "particles": "filters.particles",
    **{
        name: f"fit.{name}"
        for name in ("logistic", "problem", "profile", "result", "space", "uncertainty")
    },
}


class _Plain:
    """Takes whatever fields the pickle holds."""


class _Upgraded(eqx.Module):
    """Becomes an object of today's class, once the pickle has given it its fields."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        new = self.upgraded(types.SimpleNamespace(**fields))
        vars(self).update(vars(new))
        object.__setattr__(self, "__class__", type(new))

    @staticmethod
    def upgraded(old: Any) -> Any: ...


class _Traffic(NamedTuple):
    totals: Any
    sites: Any


class _State(_Upgraded):
    @staticmethod
    def upgraded(old: Any) -> State:
        was, joint, axis = old._layout, old._joint, old.t.ndim
        layout, extra = Layout(was.states, was.stages, was.pairs, was.infected), {}
        vars(layout)["released"] = Cases(was.infected, was.infections, None, None)

        def joined(people: Any) -> Any:
            if not isinstance(people, dict):
                return people
            return (
                jnp.concat([people[s] for s in layout.states], axis=axis)
                if people
                else None
            )

        if isinstance(joint, PairDensities):
            extra["pairs"] = joint
        elif isinstance(joint, Tangents):
            extra["tangents"] = Tangents(joined(joint.counts), joint.score)
        elif joint is not None:
            # A plan's rows play no part in numbering the configurations.
            plan = Plan(layout, joint.plan.shape, joint.plan.sizes, (), (), False)
            extra["distribution"] = Distribution(joint.p, plan)
        people, flows = joined(old._people), _stacked(old._flows, layout.pairs, old.t)
        return State(
            old.t,
            Parts(layout, old._sites, old._clock, people, flows, old._places, **extra),
        )


class _Run(_Upgraded):
    @staticmethod
    def upgraded(old: Any) -> Run:
        layout, (totals, people, *rest) = parts_of(old.final).layout, old._snapshots
        like = totals[layout.states[0]]
        if isinstance(people, dict):
            people = _stacked(people, layout.states, like).sum(like.ndim + 1)
        snapshots = Snapshot(_stacked(totals, layout.states, like), people, *rest)
        flows: Any = (
            None if x is None else _stacked(x, layout.pairs, like[..., 1:])
            for x in old._traffic
        )
        saved = Trajectory(snapshots, Incidence(*flows), None, vars(layout)["released"])
        return Run(old.ts, old.final, old.ok, saved)


def _stacked(arrays: dict[Any, jax.Array], keys: tuple[Any, ...], like: Any) -> Any:
    """The arrays, along an axis that follows those of `like`."""
    rows = [arrays[key] for key in keys]
    return jnp.stack(rows, like.ndim) if rows else jnp.zeros((*like.shape, 0), int)


def register() -> None:
    gone = {
        "_numerics.closures": {"Sealed": _Plain},
        "methods.recorder": {"Law": Law, "Snapshot": Snapshot, "Traffic": _Traffic},
        "methods.state": {"Clock": Clock, "Slopes": Tangents, "State": _State},
        "methods.systems": {},
        "methods.systems.pairs": {"PairState": PairDensities},
        "simulation.run": {"Run": _Run},
    }
    for name, classes in gone.items():
        module = sys.modules[f"jaxepi.{name}"] = types.ModuleType(f"jaxepi.{name}")
        vars(module).update(classes)
    for old, new in _MOVED.items():
        module = importlib.import_module(f"jaxepi.inference.{new}")
        sys.modules[f"jaxepi.inference.{old}"] = module
