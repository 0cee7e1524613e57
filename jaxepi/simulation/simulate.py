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
from jaxepi._numerics.compiling import compiled, compiled_small
from jaxepi._numerics.faults import (
    Faults,
    any_failed,
    enforce,
    mark_failed,
    merge,
    warn_of,
)
from jaxepi._numerics.meshes import sharded_by_xla
from jaxepi._numerics.settings import searching, usual_settings
from jaxepi.methods.chain.estimators import with_score_gradient
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.shared.method import AbstractMethod, Init, Result, Setting, prepare
from jaxepi.methods.shared.recorder import Detail, Trajectory
from jaxepi.methods.shared.size import check_size
from jaxepi.methods.shared.state import State
from jaxepi.models.model import Model, noises_of
from jaxepi.populations.base import AbstractPopulation
from jaxepi.simulation import sharing
from jaxepi.simulation.devices import over
from jaxepi.simulation.result import Run
from jaxepi.simulation.transmissions import read_room, room_faults


@usual_settings
def simulate(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    method: AbstractMethod | None = None,
    *,
    key: PRNGKeyArray | None = None,
    trials: int | None = None,
    detail: Detail = False,
    throw: bool = True,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    transmissions: bool | int = False,
) -> Run:
    """Run a model on a population, and save it at the times `ts`.

    It is a pure function, which works under `jit`, `vmap` and `grad`. It compiles itself
    at the first call for each shape.

    Args:
        model: the disease.
        population: who meets whom.
        init: a dict from a state to its people at `ts[0]`; everyone else starts in the
            model's first state. A value is a total (placed at random by a stochastic
            method, spread evenly by a deterministic one), an array of the population's
            shape (counts for groups; a mask or probabilities for individuals), or a
            dict or Series by label. Or pass `run.final` to go on from it.
        ts: increasing times at which to save, starting with the initial time. In steps of a
            fixed length, each is a whole number of steps after the first.
        method: how time advances. For groups the default is `ODE()`. Individuals have
            none, since their mean field can be far from their mean.
        key: a JAX random key, for a stochastic method or a model with noise.
        trials: draw this many runs, as `vmap` over `jax.random.split(key, trials)` does.
        detail: True also keeps counts and flows for each group, node or site;
            "counts" keeps the counts alone.
        throw: whether a bad value or a failed solver raises an error. With False, that
            run alone has `ok` False and NaN for results (-1 for integers), and adds
            nothing to a gradient.
        devices: split `trials` among these, such as `jax.devices()`, which may be on
            several hosts. The trials are the same, and the result stays sharded.
        progress: whether to show the time taken, once it passes ten seconds.
        transmissions: whether to record who infected whom, as `run.transmissions`, in a
            sample of individuals. True has room for as many cases as there are people,
            and a number for that many. It changes no trial.

    Returns:
        A `Run`: `run["I"]` has shape (times,), or (trials, times).

    Examples:
        >>> setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60]
        >>> print(je.simulate(*setting)["I"].round())
        [ 10. 290.  40.]
        >>> runs = je.simulate(*setting, je.Chain(), key=jax.random.key(0), trials=1000)
        >>> runs["I"].shape
        (1000, 3)
    """
    method = _default_method(population) if method is None else method
    noisy = isinstance(model, Model) and noises_of(model)
    if trials is not None and not (noisy or getattr(method, "stochastic", True)):
        raise ValueError(
            f"trials is {trials}, but {type(method).__name__} is deterministic. Leave "
            "trials out, or pass the method Chain() and a key."
        )
    if devices is not None and trials is None:
        raise ValueError("devices splits trials, and there are none. Pass trials= too.")
    if not isinstance(detail, bool) and detail != "counts":
        raise ValueError(f'detail is {detail!r}. Pass True, False or "counts".')
    setting, time_faults = prepare(method, model, population, init, ts, key)
    setting = setting.replace(detail=detail, room=read_room(transmissions, setting))
    trials = None if trials is None else as_size(trials, "trials")
    check_size(setting, trials or 1)
    trial = _trial if throw or searching.value == "forward" else _isolated_trial
    if trials is None:
        # In one program the check copies nothing, but it would stop only one device.
        alone = is_traced(setting) and jax.device_count() == 1
        if throw and (searching.value or alone):
            trial = _checked_trial
        if setting.has_forward_mode:
            result, faults = sharing.one(trial, setting, progress)
        else:
            result, faults = trial.waited(setting, progress=progress)
    else:
        batch = setting.start.t.shape if isinstance(setting.start, State) else ()
        if batch not in ((), (trials,)):
            raise ValueError(
                f"trials is {trials}, but init holds {batch}. Make them equal."
            )
        setting = setting.replace(key=jax.random.split(setting.key, trials))  # pyright: ignore
        batched = tuple(
            path[0].name == "key" or (path[0].name == "start" and bool(batch))
            for path, leaf in jax.tree.leaves_with_path(setting)
            if eqx.is_array(leaf)
        )
        split = None if devices is None else over(devices)
        args = setting, batched, trials, split, progress
        result, faults = sharing.many(trial, *args, lasting=True)
    result, faults = with_score_gradient(result, trials), merge(time_faults, faults)
    if throw:
        result = enforce(result, faults)
        ok = to_jax(np.ones(result.final.t.shape, bool))
    else:
        result, ok = _marked(result, faults)
    if result.transmissions:
        warn_of(room_faults(result.transmissions))
    times = setting.times
    exact = times.remainders if times.far and not times.blurred else None
    return Run(
        times.ts, result.final, ok, result._replace(final=None, remainders=exact)
    )


def _default_method(population: AbstractPopulation) -> AbstractMethod:
    if isinstance(population, AbstractPopulation) and population.individuals:
        raise ValueError(
            f"Each site of this {type(population).__name__} is one person, so name a "
            "method. Chain() or Gillespie() draws samples, given a key. ODE() solves the "
            "mean-field equations, which can overstate an outbreak several times."
        )
    return ODE()


@compiled_small
def _marked(result: Trajectory, faults: Faults) -> tuple[Trajectory, Array]:
    ok = jnp.broadcast_to(~any_failed(faults), result.final.t.shape)
    return mark_failed(result, ~ok), ok


@compiled
@sharded_by_xla
def _trial(setting: Setting) -> Result:
    return setting.run()


@compiled
@sharded_by_xla
def _checked_trial(setting: Setting) -> Result:
    return enforce(*setting.run()), merge()


@compiled
@sharded_by_xla
def _isolated_trial(setting: Setting) -> Result:
    if not setting.differentiable:
        return setting.run()
    return isolate_failure(
        Setting.run,
        setting.converted(),
        lambda x: any_failed(x[1]),
        setting.has_forward_mode,
    )
