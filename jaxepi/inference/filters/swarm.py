"""The steps of a bootstrap filter: place, advance, weigh and resample the particles."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.placement import Places, has_kernels, has_places, placed
from jaxepi._numerics.random import Seeded, seed_from
from jaxepi._numerics.rows import rows_at
from jaxepi._numerics.settings import derivatives, in_kernel
from jaxepi.inference.filters.observations import Observations, Saved, read_observations
from jaxepi.methods.chain.method import Chain
from jaxepi.methods.chain.tabulated import tabulated
from jaxepi.methods.shared.method import AbstractMethod, Setting, prepare
from jaxepi.methods.shared.recorder import Trajectory
from jaxepi.methods.shared.state import State, parts_of, with_due
from jaxepi.models.model import Model, noises_of

_MANY = 256  # Fewer particles run as trials do, and so fill a block under `vmap`.


class Task(NamedTuple):
    """A model and its data. Each particle brings its own key to the setting."""

    setting: Setting
    seen: Observations

    @property
    def intervals(self) -> int:
        return len(self.setting.times.ts) - 1

    @property
    def in_kernel(self) -> bool:
        """Whether each particle gets a thread of a kernel."""
        return has_kernels() and self.setting.places.kernel

    def __call__(self, _: None) -> "Task":
        """As a `TaskAt`, for particles that carry no parameters."""
        return self

    def with_shared_rates(self, states: State) -> "Task":
        """With the rates that these first particles share worked out for every step. On a
        GPU each thread would repeat that work, or XLA would launch it bit by bit."""
        setting, method = self.setting, self.setting.method
        plain = isinstance(method, Chain) and method.gradient is None
        if not (plain and has_places()) or setting.mixing.individuals:
            return self
        clock = jax.tree.map(lambda x: x[0], parts_of(states).clock)
        known = tabulated(setting, clock)
        return self._replace(setting=setting.replace(tabulated=known))

    def unscored(self) -> "Task":
        """With the same samples, and no work for a gradient."""
        if getattr(method := self.setting.method, "gradient", None) is None:
            return self
        method = dataclasses.replace(method, gradient=None)
        return Task(self.setting.replace(method=method), self.seen)


# A pytree that gives a particle's task, from the parameters that the particle carries.
TaskAt: TypeAlias = Callable[[Any], Task]


def read_task(
    key: PRNGKeyArray,
    model: Any,
    population: Any,
    init: Any,
    ts: Any,
    observed: Any,
    likelihood: Any = None,
    method: AbstractMethod | None = None,
    *,
    observe: Any = None,
    fraction: Any = 1.0,
    delay: Any = 0.0,
    weekday: Any = None,
    complete: Any = None,
) -> tuple[Task, Faults]:
    """For the arguments of `particle_filter`."""
    if method is None:
        dt = parts_of(init).layout.dt if isinstance(init, State) else None
        method = Chain(dt, gradient="score")
    gradient = getattr(method, "gradient", None)
    random = getattr(method, "stochastic", True) or (
        isinstance(model, Model) and noises_of(model)
    )
    if not random or gradient not in (None, "score"):
        raise ValueError(
            f'method is {method}. Pass Chain(gradient="score") or Gillespie(), or put '
            "WhiteNoise or Drift in the model."
        )
    setting, faults = prepare(method, model, population, init, ts, key)
    seen, counted = read_observations(
        setting, observed, likelihood, observe,
        fraction=fraction, delay=delay, weekday=weekday, complete=complete,
    )  # fmt: skip
    return Task(setting.replace(detail=seen.detail), seen), merge(faults, counted)


class Swarm(NamedTuple):
    """Particles along a first axis."""

    states: State
    saved: Saved
    score: Float[Array, " particles"] | None  # That of the latest interval.
    logs: Float[Array, "particles entries"] | None
    faults: Faults


def keys_of(key: PRNGKeyArray, particles: int) -> Seeded:
    """A place in the swarm keeps its key, whoever stands in it."""
    keys = jax.random.split(key, particles)
    return Seeded(keys, jax.vmap(seed_from)(keys))


def started(task_at: TaskAt, params: Any, keys: Seeded) -> Swarm:
    """The particles at the first time."""

    def one(params: Any, key: Any, start: Any) -> Swarm:
        setting, seen = task_at(params)
        setting = setting.replace(start=(start := start or setting.start))
        result, faults = setting.replace(times=setting.times.span(0, 1), key=key).run()
        due = seen.first_due(parts_of(start).due if isinstance(start, State) else None)
        if any(len(x) > 1 for x in due.values()):
            result = result._replace(final=with_due(result.final, due))
        return _swarm(result, faults)

    start = task_at(None if params is None else params[0]).setting.start
    own = start if isinstance(start, State) and start.t.ndim else None
    if own is not None and own.t.shape != keys.key.shape:
        raise ValueError(
            f"init holds trials of shape {own.t.shape}. Pass particles={len(own.t)}."
        )
    return jax.vmap(one)(params, keys, own)


def advanced(
    task_at: TaskAt, states: State, params: Any, keys: Seeded, i: Array
) -> Swarm:
    """The particles at the end of interval `i`, with the log-probability of its data."""
    count = len(keys.key)

    def step(args: tuple[TaskAt, State, Any, Seeded, Array]) -> Swarm:
        task_at, state, params, key, i = args
        setting, seen = task_at(params)
        span = setting.times.span(i, 2)
        width = None if in_kernel.value else _width(setting, count)
        own = setting.replace(start=state, times=span, key=key, width=width)
        result, faults = own.run(checked=False)
        swarm = _swarm(result, faults)
        saved = swarm.saved.in_floats(setting.layout)
        logs, due = seen.log_probs(i, span.ts[1], saved, parts_of(state).due)
        logs, swarm = (
            materialise(logs),
            swarm._replace(states=with_due(swarm.states, due)),
        )
        message = (
            "The likelihood is NaN or infinite for a particle at t = <value>. See that it "
            "holds for a true count of 0, as by adding 1e-6 to a mean."
        )
        sound = require(logs.sum() < jnp.inf, span.ts[1], message)
        return swarm._replace(logs=logs, faults=merge(faults, sound))

    def one(state: State, params: Any, key: Seeded) -> Swarm:
        args = task_at, eqx.tree_at(_time, state, time), params, key, i
        return placed(step, args, Places(small))

    # On a GPU one kernel takes a particle through the interval, and weighs it. With a
    # gradient in the model, the method knows better how to place itself.
    small = has_kernels() and derivatives.value is None
    small = small and task_at(None if params is None else params[0]).in_kernel
    # With one clock for all, what depends on the time alone is worked out once.
    time = jax.tree.map(lambda x: x[0], _time(states))
    return jax.vmap(one)(states, params, keys)


def _width(setting: Setting, particles: int) -> int | None:
    """Blocks of counts with few spare places, in whole vectors, that fit the L1 cache."""
    if particles < _MANY or setting.dt is None or setting.mixing.individuals:
        return None
    blocks = math.ceil(particles / (0.625 * setting.side_by_side))
    return 16 * math.ceil(particles / blocks / 16)


def chosen(tree: Any, rows: Array) -> Any:
    return jax.tree.map(lambda x: rows_at(x, rows), tree)


def _time(state: State) -> Any:
    return state.t, parts_of(state).clock


def _swarm(result: Trajectory, faults: Faults) -> Swarm:
    snapshot = jax.tree.map(lambda x: x[-1], result.snapshots._replace(score=None))
    flows = jax.tree.map(lambda x: x.sum(0, x.dtype), result.incidence)
    state, score = result.final, None
    if tangents := parts_of(state).tangents:
        score, fixed = tangents.score, lax.stop_gradient(tangents)
        state = eqx.tree_at(lambda x: parts_of(x).tangents, state, fixed)
    return Swarm(state, Saved(snapshot, flows), score, None, faults)
