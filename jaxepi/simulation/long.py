"""A run that takes hours: one call for each saved time, with a bar and a checkpoint."""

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

from jaxepi._numerics.arrays import is_traced, to_jax
from jaxepi._numerics.files import check_folder
from jaxepi._numerics.memory import require_memory
from jaxepi._numerics.settings import usual_settings
from jaxepi.methods.shared.method import AbstractMethod, Init, advance, prepare
from jaxepi.methods.shared.recorder import Incidence, Snapshot, Trajectory
from jaxepi.methods.shared.size import check_size
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.models.model import Model, cases_of
from jaxepi.populations.base import AbstractPopulation
from jaxepi.simulation import checkpoint as files
from jaxepi.simulation import version_1
from jaxepi.simulation.origin import origin_of
from jaxepi.simulation.result import Run


@usual_settings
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
    """One long run, with a progress bar and a checkpoint from which it can resume.

    It advances from each time to the next as `method.step` does, and cannot be traced.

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
            result. A file from any other call is refused, even if only a value that a
            rate function reads has changed.
        every: the fewest seconds between two writes of the file. The end is written too.
        progress: whether to show a bar.

    Returns:
        The `Run`, with totals and flows; and the results of `reduce`, stacked in time.

    Examples:
        >>> setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60]
        >>> run, shares = je.simulate_long(
        ...     *setting,
        ...     je.Recurrence(1),
        ...     reduce=lambda now: now["R"] / 1000,
        ...     progress=False,
        ... )
        >>> print(shares.round(2))
        [0.   0.42 0.89]
    """
    from tqdm.auto import tqdm

    if is_traced((model, population, init, ts, key)):
        raise TypeError(
            "simulate_long cannot be traced. Under jit or vmap, use simulate."
        )
    setting, _ = prepare(method, model, population, init, ts, key)
    times, key, layout = setting.times, setting.key, setting.layout
    instants = np.asarray(times.ts)
    check_size(setting)
    path = None if checkpoint is None else pathlib.Path(checkpoint)
    if path:
        check_folder(path, "checkpoint")

    @eqx.filter_jit
    def record(state: State) -> dict[str, Any]:
        return {
            "totals": {
                s: state[s] for s in layout.states + layout.switches + layout.drifts
            },
            "flows": [
                parts_of(state).flows[i] for i in files.alphabetical(layout.pairs)
            ],
            "reduced": None
            if reduce is None
            else jax.tree.map(jnp.asarray, reduce(state)),
        }

    def first() -> State:
        return advance(method, model, population, init, times.span(0, 1), key)

    like, origin = eqx.filter_eval_shape(first), {}
    one = jax.tree.leaves(eqx.filter_eval_shape(record, like))
    require_memory(
        # The records are held one by one, and stacked.
        2 * len(instants) * sum(x.size * x.dtype.itemsize for x in one),
        f"Keeping what reduce returns, at ts of {len(instants):,} times,",
        "Return less from reduce, or save fewer times.",
        host=True,
    )
    if path:
        origin = origin_of(method, setting, reduce, like)
    if path and path.exists():
        call = method, model, population, setting
        found = files.load(path, origin, lambda x: version_1.mismatch(x, *call))
        state, records = _restored(path, *found, like, record)
    else:
        state = first()
        records = [jax.device_get(record(state))]
    written, done = time.monotonic(), len(records)
    for i in tqdm(
        range(done, len(instants)),
        total=len(instants) - 1,
        initial=done - 1,
        disable=not progress,
    ):
        state = advance(method, model, population, state, times.span(i - 1, 2), key)
        records.append(jax.device_get(record(state)))
        if path and (time.monotonic() - written >= every or i + 1 == len(instants)):
            arrays = _named(files.fields_of(state), _stacked(records))
            files.save(path, origin, len(records), arrays)
            written = time.monotonic()
    saved = _stacked(records)
    flows = np.array(saved["flows"], parts_of(state).flows.dtype).reshape(
        -1, len(instants)
    )
    flows = flows[np.argsort(files.alphabetical(layout.pairs)), 1:].T
    cases = cases_of(setting.converted().model)
    totals, on, drifts = (
        to_jax(
            np.concat([saved["totals"][s].reshape(len(instants), -1) for s in names], 1)
        )
        if names
        else None
        for names in (layout.states, layout.switches, layout.drifts)
    )
    snapshots = Snapshot(totals, switches=on, drifts=drifts)  # pyright: ignore
    result = Trajectory(snapshots, Incidence(to_jax(flows)), None, cases)
    reduced = jax.tree.map(jnp.asarray, saved["reduced"])
    return Run(jnp.asarray(instants), state, jnp.array(True), result), reduced


def _stacked(records: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *xs: np.stack(xs), *records)


def _named(*contents: PyTree) -> dict[str, Any]:
    return {
        f"{part}/{name}/{i}": leaf
        for part, fields in zip(("state", "saved"), contents, strict=True)
        for name in sorted(fields)
        for i, leaf in enumerate(jax.tree.leaves(fields[name]))
    }


def _restored(
    path: pathlib.Path,
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    like: State,
    record: Callable[[State], PyTree],
) -> tuple[State, list[PyTree]]:
    done = header["done"]
    fields, one = (eqx.filter_eval_shape(fn, like) for fn in (files.fields_of, record))
    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((done, *x.shape), x.dtype), one)
    contents = fields, rows
    wanted = _named(*contents)
    if header["version"] == 1:  # Its times have no remainders.
        arrays |= {
            k: np.zeros(x.shape, x.dtype)
            for k, x in wanted.items()
            if "/remainders/" in k
        }
    ours, theirs = jax.tree.map(lambda x: f"{x.dtype}{x.shape}", (wanted, arrays))
    if ours == theirs:
        fields, saved = jax.tree.structure(contents).unflatten(map(arrays.get, wanted))
        records = [jax.tree.map(lambda x, i=i: x[i], saved) for i in range(done)]
        state = files.state_from(fields, like)
        # A file of version 1 has no digest of `reduce`, so it is tried on the last state.
        then = jax.tree.leaves(records[-1]["reduced"]) if header["version"] == 1 else []
        if not then or all(
            map(_alike, jax.tree.leaves(record(state)["reduced"]), then)
        ):
            return state, records
    raise ValueError(
        f"{path} holds other arrays than this call saves. Pass the same reduce as "
        "before, or name another file."
    )


def _alike(now: ArrayLike, then: np.ndarray) -> bool:
    """Whether they differ by no more than another processor's rounding."""
    scale = np.abs(then[np.isfinite(then)].astype(float)).max(initial=1)
    return np.allclose(now, then, 0, 1e-4 * scale, equal_nan=True)
