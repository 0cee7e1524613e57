"""Running a model on a population by a method."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxepi._numerics.arrays import as_size, is_traced, to_jax
from jaxepi._numerics.autodiff import isolate_failure
from jaxepi._numerics.closures import explicit, with_programs
from jaxepi._numerics.compiling import compiled, compiled_small
from jaxepi._numerics.faults import Faults, any_failed, enforce, merge, spoil
from jaxepi._numerics.settings import searching, usual_promotion
from jaxepi.methods.base import AbstractMethod, Init, prepare, run_trial
from jaxepi.methods.chain.estimators import credited
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recorder import Detail, Path
from jaxepi.methods.start import Start
from jaxepi.methods.state import State
from jaxepi.models.model import Model, layout_of
from jaxepi.populations.base import AbstractPopulation
from jaxepi.simulation import sharing
from jaxepi.simulation.run import Run
from jaxepi.simulation.size import check_size

_FEWEST_TO_SHARE = 128  # Trials on a core, where they run side by side.


@usual_promotion
def simulate(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    method: AbstractMethod = ODE(),  # noqa: B008 (it is immutable)
    *,
    key: PRNGKeyArray | None = None,
    trials: int | None = None,
    detail: Detail = False,
    throw: bool = True,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Run:
    """Run `model` on `population`. A pure function, fit for `jit`, `vmap` and `grad`.

    Args:
        model: the disease.
        population: who meets whom.
        init: a dict from a state to its people at `ts[0]`; everyone else starts in the
            model's first state. A value is a total (placed at random by a stochastic
            method, spread evenly by a deterministic one), an array of the population's
            shape (counts for groups; a mask or probabilities for individuals), or a
            dict from labels to such entries. Or pass `run.final` to go on from it.
        ts: increasing times at which to save, starting with the initial time. Under a
            discrete method each is a whole number of steps after the first.
        method: how time advances.
        key: a JAX random key, for a stochastic method only.
        trials: draw this many runs, as `vmap` over `jax.random.split(key, trials)` does.
        detail: True also keeps counts and flows for each group, node or site;
            "counts" keeps the counts alone.
        throw: whether a bad value or a failed solver raises an error. With False, that
            run alone has `ok` False and NaN for results (-1 for integers), and adds
            nothing to a gradient.
        devices: split `trials` among these, such as `jax.devices()`, which may be on
            several hosts. The trials are the same, and the result stays sharded.
        progress: whether to show the time taken, once it passes ten seconds.

    Returns:
        A `Run`: `run["I"]` has shape (times,), or (trials, times).
    """
    if trials is not None and not getattr(method, "_sampled", True):
        raise ValueError(
            f"trials is {trials}, but {type(method).__name__} is deterministic. Leave "
            "trials out, or pass the method Chain() and a key."
        )
    if devices is not None and trials is None:
        raise ValueError("devices splits trials, and there are none. Pass trials= too.")
    method, start, key = prepare(method, model, population, init, key)
    if not isinstance(detail, bool) and detail != "counts":
        raise ValueError(f'detail is {detail!r}. Pass True, False or "counts".')
    if trials is not None:
        trials = as_size(trials, "trials")
    times, time_faults = method._times(ts)
    layout = layout_of(model)
    check_size(layout, population, method, len(times.ts), trials or 1, detail)
    model, population = with_programs((model, population), model.states)
    setting = (method, model, population, times, detail)
    least = min(method._side_by_side(population), _FEWEST_TO_SHARE)
    trial = _trial if throw or searching.value == "forward" else _isolated_trial
    if trials is None:
        args = (setting, start, key)
        if throw and (searching.value or is_traced(args)):
            trial = (
                _checked_trial  # In one program, the check does not copy the result.
            )
        if getattr(method, "adjoint", None) is None:
            path, faults = sharing.one(trial, args, least, progress)
        else:  # It may lack a JVP.
            path, faults = trial.waited(*args, progress=progress)
    else:
        held = start.t.shape if isinstance(start, State) else ()
        if held not in ((), (trials,)):
            raise ValueError(
                f"trials is {trials}, but init holds {held}. Make them equal."
            )
        assert key is not None
        args = (setting, start, jax.random.split(key, trials))
        batched = tuple(
            flag
            for part, flag in zip(args, (False, bool(held), True), strict=True)
            for leaf in jax.tree.leaves(part)
            if eqx.is_array(leaf)
        )
        split = None if devices is None else sharing.over(devices)
        path, faults = sharing.many(
            trial, args, batched, trials, least, split, progress
        )
        faults = faults if split is None else sharing.gathered(faults, split)
    path, faults = credited(path, trials), merge(time_faults, faults)
    if throw:
        path, ok = enforce(path, faults), to_jax(np.ones(path.final.t.shape, bool))
    else:
        path, ok = _marked(path, faults)
    return Run(times.ts, path.final, ok, path.snapshots, path.traffic)


@compiled_small
def _marked(path: Path, faults: Faults) -> tuple[Path, Array]:
    ok = jnp.broadcast_to(~any_failed(faults), path.final.t.shape)
    return spoil(path, ~ok), ok


@compiled
def _checked_trial(*args: Any) -> tuple[Path, Faults]:
    return enforce(*_trial.fn(*args)), merge()


@compiled
def _isolated_trial(setting: tuple[Any, ...], *args: Any) -> tuple[Path, Faults]:
    method, *rest = setting
    if not method._differentiable:
        return _trial.fn(setting, *args)
    rest[:2] = explicit(rest[:2], rest[0].states)
    return isolate_failure(
        lambda x: _trial.fn(*x),
        ((method, *rest), *args),
        lambda out: any_failed(out[1]),
    )


@compiled
def _trial(
    setting: tuple[Any, ...], start: Start, key: PRNGKeyArray | None
) -> tuple[Path, Faults]:
    method, model, population, times, detail = setting
    return run_trial(method, model, population, start, times, key, detail)
