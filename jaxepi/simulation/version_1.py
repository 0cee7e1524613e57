"""Telling whether a checkpoint of format version 1 is from this call.

Its header has one digest, of the numbers and names in the call, and perhaps the `kinds`
of its parts. It knows nothing of functions, solvers or `reduce`.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi._numerics.arrays import is_key
from jaxepi.methods.shared.method import AbstractMethod, Setting
from jaxepi.methods.shared.state import State
from jaxepi.models.model import Model, flows_of, with_stages
from jaxepi.models.transitions import kind_of
from jaxepi.populations.base import AbstractPopulation
from jaxepi.simulation.checkpoint import fields_of
from jaxepi.simulation.origin import FORMS

_NO_KINDS = ("Model", "Timed", "Force", "Walls", "Spells")


def mismatch(
    header: Mapping[str, Any],
    method: AbstractMethod,
    model: Model,
    population: AbstractPopulation,
    setting: Setting,
) -> str | None:
    """Return why the file is from another call, or None. The arguments are the user's."""
    form, mixing, start = FORMS.get(type(method)), setting.mixing, setting.start
    name = form.name if form else type(method).__name__
    if isinstance(start, State):
        start = {k: x for k, x in fields_of(start).items() if k != "remainders"}

    def matches(dt: float | None) -> bool:
        stepwise = bool(dt) and method.whole_people and mixing.individuals
        staged = with_stages(model, dt, stepwise)
        parts = mixing.sites.aligned((staged, population))
        layers = any(x.rule.layers for x in flows_of(staged)[0]) and mixing.layers
        how = name, dt, getattr(method, "closure", "")
        sha = hashlib.sha256()
        for x in _walk(
            (parts, start, setting.times.ts, how, setting.key, layers or ())
        ):
            if eqx.is_array(x):
                x = jax.random.key_data(x) if is_key(x) else x
                sha.update(f"{x.dtype}{x.shape}".encode())
                sha.update(np.ascontiguousarray(x).data)
            elif isinstance(x, str | int | float):
                sha.update(f"{x!r},".encode())
        kinds = [
            word
            for x in _walk(parts)
            if isinstance(x, eqx.Module) and (own := FORMS.get(type(x)))
            if own.name not in _NO_KINDS
            for word in (own.name, *kind_of(x)[1:])
        ]
        same_kinds = header.get("kinds", kinds) == kinds
        return same_kinds and header["setting"] == sha.hexdigest()

    if matches(setting.dt):
        aged = any(x.ages for x in flows_of(setting.model)[0])
        return (
            "its sharp Stay had phases. To go on, give that phases=128"
            if aged
            else None
        )
    if setting.dt is None and hasattr(method, "dt") and matches(1.0):
        return f"it took steps of 1. To go on from it, pass {name}(1)"
    return "its model, population, init, ts, method, key or precision differs"


def _walk(x: Any) -> Iterator[Any]:
    yield x
    if form := FORMS.get(type(x)):
        x = [getattr(x, name) for name in form.version_1]
    elif isinstance(x, Mapping):
        x = sorted(x.items(), key=lambda item: str(item[0]))
    elif dataclasses.is_dataclass(x):
        x = [getattr(x, field.name) for field in dataclasses.fields(x) if field.repr]
    for part in x if isinstance(x, tuple | list) else ():
        yield from _walk(part)
