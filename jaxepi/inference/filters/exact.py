"""The exact likelihood of counts in a small population."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, earliest, enforce, merge
from jaxepi._numerics.functions import with_programs
from jaxepi._numerics.guards import is_float32
from jaxepi._numerics.precision import in_float64
from jaxepi._numerics.repeat import repeat
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi.inference.filters.between import corridor_of, log_chance
from jaxepi.inference.filters.corridor import Corridor
from jaxepi.inference.filters.observations import (
    Observations,
    Present,
    Saved,
    read_observations,
)
from jaxepi.inference.filters.series import read_series
from jaxepi.methods.master.method import MasterEquation, space_of, with_tolerances
from jaxepi.methods.master.switched import Switched
from jaxepi.methods.shared.method import Init, Setting, prepare, read_setting
from jaxepi.methods.shared.people import by_state
from jaxepi.methods.shared.recorder import Incidence, Snapshot
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation

_LEAST = 1e-300  # A smaller chance counts as none.


@quiet_about_nan
def exact_log_likelihood(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    observed: Any,
    likelihood: Any = None,
    *,
    dt: float | None = None,
    cap: int | None = None,
    observe: Callable[[Present], Any] | None = None,
) -> Float[Array, ""]:
    """The log-probability of counts seen along one run, by `MasterEquation(dt)`.

    It allows for the dependence between times, and is differentiable. It works in float64
    whatever JAX's mode, and counts that cannot happen give minus infinity.

    Between exact counts of groups in continuous time, it visits only the configurations
    that lead from each count to the next, and works on the log scale. Otherwise it follows
    them all, and takes a chance below 1e-300 in one interval for none.

    Args:
        model: as for `simulate`.
        population: as for `simulate`.
        init: as for `simulate`.
        ts: as for `simulate`.
        observed: as for `particle_filter`, but with no flows.
        likelihood: as for `particle_filter`. By default the counts are exact.
        dt: the length of a step, or None for continuous time.
        cap: as for `MasterEquation`, with its error if too many runs pass it.
        observe: as for `particle_filter`.

    Examples:
        >>> village, seen = je.WellMixed(261), {"S": [235, 201], "I": [14, 22]}
        >>> x = je.exact_log_likelihood(je.SIR(5, 3), village, {"I": 7}, [0, 0.5, 1], seen)
        >>> print(f"{x:.2f}")
        -11.55

    References:
        Ho, Xu, Crawford, Minin and Suchard, "Birth/birth-death processes and their
        computable transition probabilities with biological applications".
    """
    method, given = MasterEquation(dt, cap=cap), (model, population, init, ts)
    setting, faults = read_setting(method, *given, True)
    seen, counted = read_observations(setting, observed, likelihood, observe)
    if any(jax.tree.leaves(seen.reads.incidence)):
        raise ValueError(
            "observed holds a flow, and a configuration has only counts. Give the flow's "
            "target a state of its own and observe that, or use particle_filter."
        )
    route = None
    if all(x is None for x in (likelihood, observe, dt, cap)):
        setting = setting.converted(with_programs)
        with jax.ensure_compile_time_eval():
            series = read_series(observed, setting, False)
        route = corridor_of(setting, series)
    if route is None:
        value, during = _everywhere.waited(prepare(method, *given, None)[0], seen)
    else:
        value, during = _between.waited(setting, route)
    return enforce(value, merge(faults, counted, during))


@compiled
def _between(setting: Setting, route: Corridor) -> Any:
    return in_float64(lambda args: log_chance(*args), (setting.converted(), route))


@compiled
def _everywhere(setting: Setting, seen: Observations) -> Any:
    """Under a poor guess, the chance of a count lies far below the smallest float32."""
    rtol = 1e-6 if is_float32() else 1e-9
    return in_float64(lambda args: _filter(rtol, *args), (setting.converted(), seen))


def _filter(rtol: float, setting: Setting, seen: Observations) -> tuple[Array, Faults]:
    method, times, space = setting.method, setting.times, space_of(setting.method)

    def advance(start: Any, span: Any, atol: Array) -> tuple[State, Faults]:
        solver = with_tolerances(method, rtol, atol)
        result, faults = setting.replace(method=solver, start=start, times=span).run()
        return result.final, faults

    people, recorder = by_state(space.counts, setting.layout), setting.recorder()
    on = space.on * 1.0 if isinstance(space, Switched) else None
    each = Snapshot(recorder.totals(space.counts), people, switches=on)

    def observe(state: State, i: Array) -> tuple[State, Any]:
        weigh = functools.partial(seen.log_probs, i, times.ts[i + 1])
        logs = jax.vmap(weigh, -1)(Saved(each, Incidence(None)))[0].sum(1, float)  # pyright: ignore
        top = lax.stop_gradient(logs.max(initial=-1e30))
        weights = jnp.exp(logs - top)

        def attempt(carry: Any) -> Any:
            # Every path to the counts goes through configurations at least as likely as
            # they are, so their chance is the scale on which errors matter.
            atol = carry[0]
            end, faults = advance(state, times.span(i, 2), atol)
            chance = lax.stop_gradient(_chances(end) * weights).sum()
            again = (atol > 100 * rtol * chance) & (atol > _LEAST) & (method.dt is None)
            finer = jnp.maximum(
                jnp.maximum(rtol * chance, atol**4 * (chance == 0)), _LEAST
            )
            return finer, again, end, faults

        first = (jnp.array(1e-7 * rtol), jnp.array(True))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first)[2:])
        _, _, end, faults = repeat(lambda c: c[1], attempt, first + blank)
        weighted = _chances(end) * weights
        possible = weighted.sum() > _LEAST
        total = jnp.where(possible, weighted.sum(), 1)
        # Dividing would square the total in the gradient, and that may underflow.
        p = jnp.where(possible, weighted * jnp.exp(-jnp.log(total)), _chances(end))
        value = jnp.where(possible, top + jnp.log(total), -jnp.inf)
        return eqx.tree_at(_chances, end, p), (value, faults)

    state, before = advance(setting.start, times.span(0, 1), jnp.ones(()))
    _, (values, during) = lax.scan(observe, state, jnp.arange(len(times.ts) - 1))
    return values.sum(), merge(before, earliest(during))


def _chances(state: State) -> Array:
    distribution = parts_of(state).distribution
    assert distribution is not None
    return distribution.p
