"""A run that takes hours: one call for each saved time, with a bar and a checkpoint."""

import dataclasses
import os
import pathlib
import time
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.faults import Faults
from jaxepi._numerics.settings import usual_promotion
from jaxepi.methods.base import AbstractMethod, Init, advance, prepare
from jaxepi.methods.recorder import Snapshot, Traffic
from jaxepi.methods.state import State
from jaxepi.methods.times import Times
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation
from jaxepi.simulation import checkpoint as files
from jaxepi.simulation.run import Run


@usual_promotion
def simulate_long(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    method: AbstractMethod,
    *,
    key: PRNGKeyArray | None = None,
    reduce: Callable[[State], PyTree] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    every: float = 60.0,
    progress: bool = True,
) -> tuple[Run, PyTree]:
    """One run by `method.step` from each time to the next. It cannot be traced.

    Args:
        model: as for `simulate`.
        population: as for `simulate`.
        init: as for `simulate`.
        ts: as for `simulate`.
        method: as for `simulate`.
        key: as for `simulate`.
        reduce: what to keep of the state at each time, such as a coarse picture. It runs
            under `jit`, and returns arrays.
        checkpoint: a file. The same call, made again, goes on from it to the very same
            result. A file from any other call is refused, though a change within a rate
            function or `reduce` goes unnoticed.
        every: the fewest seconds between two writes of the file. The end is written too.
        progress: whether to show a bar.

    Returns:
        The `Run`, with totals and flows; and the results of `reduce`, stacked in time.
    """
    from tqdm.auto import tqdm

    if is_traced((model, population, init, ts, key)):
        raise TypeError(
            "simulate_long cannot be traced. Under jit or vmap, use simulate."
        )
    _, start, key = prepare(method, model, population, init, key)
    times = method._times(ts)[0]
    held = np.asarray(times.ts)
    path = None if checkpoint is None else pathlib.Path(checkpoint)
    if path and not path.parent.is_dir():
        raise ValueError(
            f"checkpoint is in {path.parent}, which is no folder. Make it."
        )

    @eqx.filter_jit
    def record(state: State) -> dict[str, Any]:
        return {
            "totals": {s: state[s] for s in model.states},
            "flows": state._flows,
            "reduced": None
            if reduce is None
            else jax.tree.map(jnp.asarray, reduce(state)),
        }

    def first() -> State:
        return method.init(model, population, init, held[0], key=key)

    def span(i: int) -> tuple[Times, Faults]:
        pair, faults = method._times(held[i - 1 : i + 1])
        if times.remainders is not None:
            pair = dataclasses.replace(pair, remainders=times.remainders[i - 1 : i + 1])
        return pair, faults

    origin = _public(start) if isinstance(start, State) else start
    kind = (type(method).__name__, method._dt, getattr(method, "closure", ""))
    setting = path and files.Setting(
        files.digest(model, population, origin, held, kind, key),
        files.kinds((model, population)),
    )
    if path and setting and path.exists():
        like = eqx.filter_eval_shape(first)
        state, records = _restored(
            path, setting, like, eqx.filter_eval_shape(record, like)
        )
    else:
        state = first()
        records = [jax.device_get(record(state))]
    written = time.monotonic()
    for i in tqdm(
        range(len(records), len(held)),
        total=len(held) - 1,
        initial=len(records) - 1,
        disable=not progress,
    ):
        state = advance(method, model, population, state, span(i), key)
        records.append(jax.device_get(record(state)))
        if (
            path
            and setting
            and (time.monotonic() - written >= every or i + 1 == len(held))
        ):
            files.save(
                path, setting, len(records), _named((_public(state), _stacked(records)))
            )
            written = time.monotonic()
    saved = jax.tree.map(jnp.asarray, _stacked(records))
    traffic = Traffic({pair: x[1:] for pair, x in saved["flows"].items()}, None)
    snapshots = Snapshot(saved["totals"], None, None)
    return Run(jnp.asarray(held), state, jnp.array(True), snapshots, traffic), saved[
        "reduced"
    ]


# The stored names of a state's fields, which must outlast their names in the code.
_FIELDS = {
    "t": lambda s: s.t,
    "origin": lambda s: s._clock.origin,
    "tick": lambda s: s._clock.tick,
    "people": lambda s: s._people,
    "places": lambda s: s._places,
    "joint": lambda s: s._joint,
    "flows": lambda s: s._flows,
}


def _public(state: State) -> dict[str, list[Any]]:
    return {name: jax.tree.leaves(field(state)) for name, field in _FIELDS.items()}


def _stacked(records: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *xs: np.stack(xs), *records)


def _named(contents: tuple[PyTree, PyTree]) -> dict[str, Any]:
    """Arrays under names such as "state/people/0" and "saved/totals/2"."""
    return {
        f"{part}/{name}/{i}": leaf
        for part, fields in zip(("state", "saved"), contents, strict=True)
        for name in sorted(fields)
        for i, leaf in enumerate(jax.tree.leaves(fields[name]))
    }


def _restored(
    path: pathlib.Path, setting: files.Setting, state: State, record: PyTree
) -> tuple[State, list[PyTree]]:
    done, arrays = files.load(path, setting)
    stacked = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((done, *x.shape), x.dtype), record
    )
    wanted = _named((_public(state), stacked))
    if {k: (x.shape, x.dtype) for k, x in wanted.items()} != {
        k: (x.shape, x.dtype) for k, x in arrays.items()
    }:
        raise ValueError(
            f"{path} holds other arrays than this call saves. Pass the same reduce as "
            "before, or name another file."
        )
    fields, saved = jax.tree.unflatten(
        jax.tree.structure((_public(state), stacked)), [arrays[name] for name in wanted]
    )
    state = eqx.tree_at(
        lambda s: jax.tree.leaves(_public(s)),
        state,
        [jnp.asarray(x) for x in jax.tree.leaves(fields)],
    )
    return state, [jax.tree.map(lambda x, i=i: x[i], saved) for i in range(done)]
