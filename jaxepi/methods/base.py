"""What every method offers, and the checks around each run."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxepi._numerics.closures import explicit, with_programs
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, enforce, merge
from jaxepi._numerics.settings import usual_promotion
from jaxepi.methods.checks import check_time, setting_faults, warn_of_long_steps
from jaxepi.methods.recorder import Detail, Path
from jaxepi.methods.start import Start, check_sampled, read_start, start_faults
from jaxepi.methods.state import Clock, State
from jaxepi.methods.times import Times
from jaxepi.models.model import Model, layout_of
from jaxepi.populations.base import AbstractPopulation

Init: TypeAlias = Mapping[str, Any] | State


class AbstractMethod(eqx.Module):
    """A way to advance any model on a population."""

    _sampled: ClassVar[bool]  # Whether it draws at random.
    _whole: ClassVar[bool]  # Whether it counts whole people.

    def init(
        self,
        model: Model,
        population: AbstractPopulation,
        init: Init,
        t: ArrayLike = 0.0,
        *,
        key: PRNGKeyArray | None = None,
    ) -> State:
        """The state at time `t` from which `simulate` would start.

        The other arguments are those of `simulate`.
        """
        return advance(self, model, population, init, self._times([t]), key)

    def step(
        self,
        model: Model,
        population: AbstractPopulation,
        state: State,
        until: ArrayLike | None = None,
        *,
        key: PRNGKeyArray | None = None,
    ) -> State:
        """Advance `state` to the time `until`; by default, one step of a discrete method.

        The model and population may differ from call to call, as under a policy. Each
        step draws its own numbers from `key`, so passing the same key to `init` and to
        every `step` gives the run that `simulate` gives; under `Gillespie`, one
        with the same distribution.
        """
        if not isinstance(state, State):
            raise TypeError(f"state is a {type(state).__name__}. Get one from `init`.")
        _check_single(state)
        if until is None:
            times = self._one_step(state.t), merge()
        else:
            times = self._times([state.t, until])
        return advance(self, model, population, state, times, key)

    @property
    def _dt(self) -> float | None:
        """The length of a step, or None in continuous time."""
        return None

    @property
    def _differentiable(self) -> bool:
        return not self._sampled

    @abc.abstractmethod
    def _times(self, ts: Any) -> tuple[Times, Faults]:
        """Read the times to save."""

    def _one_step(self, t: Array) -> Times:
        raise TypeError(f"{type(self).__name__} has no step of its own. Pass `until`.")

    def _check(self, model: Model, population: AbstractPopulation) -> None:
        """Refuse a combination that has no meaning, naming one that has."""

    def _ready(
        self, model: Model, population: AbstractPopulation, start: Start
    ) -> "AbstractMethod":
        """The method with whatever it works out on the host before a run."""
        return self

    def _side_by_side(self, population: AbstractPopulation) -> int:
        """How many sampled trials run fastest at once."""
        return population._block_size()

    def _extra_numbers(self) -> int:
        """How many it saves at each time, beyond counts and flows."""
        return 0

    @abc.abstractmethod
    def _run(
        self,
        model: Model,
        population: AbstractPopulation,
        start: Start,
        times: Times,
        key: PRNGKeyArray | None,
        detail: Detail,
    ) -> tuple[Path, Faults]:
        """One trial. It must end, whatever the values: bad ones are reported after."""


def check_setting(model: Any, population: Any, method: Any) -> None:
    for name, value, kind, example in (
        ("model", model, Model, "SIR(0.3, 0.1)"),
        ("population", population, AbstractPopulation, "WellMixed(1000)"),
        ("method", method, AbstractMethod, "ODE() or Chain(dt=1)"),
    ):
        if not isinstance(value, kind):
            raise TypeError(f"{name} is {value!r:.80}. Pass one such as {example}.")
    method._check(model, population)
    check_time(model, population, type(method).__name__, method._dt)
    population._check(method._sampled)


def prepare(
    method: AbstractMethod,
    model: Model,
    population: AbstractPopulation,
    init: Init,
    key: Any,
) -> tuple[AbstractMethod, Start, PRNGKeyArray | None]:
    """Check all that needs no values, and read the start and the key."""
    check_setting(model, population, method)
    name = type(method).__name__
    warn_of_long_steps(model, name, method._dt)
    if method._sampled and key is None:
        raise ValueError(
            f"{name} is random and needs a key. Pass key=jax.random.key(0)."
        )
    if not method._sampled and key is not None:
        raise ValueError(
            f"{name} is deterministic and takes no key or trials. Leave them out, or "
            "pass the method Chain() to draw samples."
        )
    start = read_start(init, layout_of(model), population, method._whole)
    if method._sampled and isinstance(start, State):
        check_sampled(start, population)
    key = None if key is None else read_key(key)
    return method._ready(model, population, start), start, key


def run_trial(
    method: AbstractMethod,
    model: Model,
    population: AbstractPopulation,
    start: Start,
    times: Times,
    key: PRNGKeyArray | None,
    detail: Detail,
) -> tuple[Path, Faults]:
    """One trial and all its checks. Call it under `jit`."""
    if isinstance(start, State):
        _check_single(start)
    model, population = explicit((model, population), model.states)
    before = merge(
        setting_faults(model, population, method._whole),
        start_faults(start, times.ts[0], layout_of(model), population, method._whole),
    )
    path, during = method._run(model, population, start, times, key, detail)
    return path, merge(before, during)


def clock_of(start: Start, t0: Array) -> Clock:
    if isinstance(start, State):
        return start._clock
    return Clock(t0, jnp.zeros(t0.shape, int))


def _check_single(state: State) -> None:
    if jnp.ndim(state.t):
        raise ValueError(
            f"The state holds trials of shape {state.t.shape}. Go on from them with "
            f"simulate(..., trials={len(state.t)}), or with jax.vmap."
        )


def read_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == jnp.uint32 and key.ndim:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key is {key!r}. Pass a key such as jax.random.key(0).")
    if key.shape:
        raise ValueError(
            f"key holds keys of shape {key.shape}. Pass one key and trials=, or use vmap."
        )
    return key


@usual_promotion
def advance(
    method: AbstractMethod,
    model: Model,
    population: AbstractPopulation,
    init: Init,
    times: tuple[Times, Faults],
    key: Any,
) -> State:
    """The state at the last of the times."""
    method, start, key = prepare(method, model, population, init, key)
    setting = with_programs((model, population), model.states)
    state, faults = _compiled_final.waited(method, *setting, start, times[0], key)
    return enforce(state, merge(times[1], faults))


@compiled
def _compiled_final(
    method: AbstractMethod,
    model: Model,
    population: AbstractPopulation,
    start: Start,
    times: Times,
    key: PRNGKeyArray | None,
) -> tuple[State, Faults]:
    path, faults = run_trial(method, model, population, start, times, key, False)
    return path.final, faults
