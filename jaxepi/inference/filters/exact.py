"""The exact likelihood of counts in a small population."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.autodiff import repeat
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, earliest, enforce, merge
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.precision import in_float64
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi.inference.filters.counts import log_weights, read_counts
from jaxepi.inference.likelihoods import AbstractLikelihood
from jaxepi.methods.master.method import MasterEquation, space_of, with_tolerances
from jaxepi.methods.shared.method import Init, Setting, prepare
from jaxepi.methods.shared.people import by_state
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation

_LEAST = 1e-300  # A smaller chance counts as none.
_ATTEMPTS = 8


@quiet_about_nan
def exact_log_likelihood(
    model: Model,
    population: AbstractPopulation,
    init: Init,
    ts: ArrayLike | Sequence[float],
    observed: Mapping[str, Any],
    likelihood: AbstractLikelihood | None = None,
    *,
    dt: float | None = None,
    cap: int | None = None,
) -> Float[Array, ""]:
    """The log-probability of counts seen along one run, by `MasterEquation(dt)`.

    It allows for the dependence between times, and is differentiable. It works in float64
    whatever JAX's mode. Counts that cannot happen give minus infinity, as does a chance
    below 1e-300 in one interval.

    Args:
        model: as for `simulate`.
        population: as for `simulate`.
        init: as for `simulate`.
        ts: as for `simulate`.
        observed: a dict from a state to its people at `ts[1:]`, or a DataFrame with such
            columns. NaN means missing.
        likelihood: `Poisson()` or `NegativeBinomial(k)`, for noise around the true
            counts. By default they are seen exactly.
        dt: the length of a step, or None for continuous time.
        cap: as for `MasterEquation`. Runs that pass it count as impossible.
    """
    setting, faults = prepare(
        MasterEquation(dt, cap=cap), model, population, init, ts, None
    )
    names, series, counted = read_counts(observed, len(setting.times.ts), likelihood)
    seen = dict(zip(map(setting.layout.index, names), series, strict=True))
    value, during = _likelihood.waited(setting, seen, likelihood)
    return enforce(value, merge(faults, counted, during))


@compiled
def _likelihood(setting: Setting, *rest: Any) -> Any:
    """Under a poor guess, the chance of a count lies far below the smallest float32."""
    rtol = 1e-6 if epsilon() > 1e-10 else 1e-9
    return in_float64(lambda args: _filter(rtol, *args), (setting.converted(), *rest))


def _filter(
    rtol: float,
    setting: Setting,
    seen: dict[int, Array],
    likelihood: AbstractLikelihood | None,
) -> tuple[Array, Faults]:
    method, times, space = setting.method, setting.times, space_of(setting.method)

    def advance(start: Any, span: Any, atol: Array) -> tuple[State, Faults]:
        solver = with_tolerances(method, rtol, atol)
        result, faults = setting.replace(method=solver, start=start, times=span).run()
        return result.final, faults

    def log_weight(state: int, count: Array) -> Array:
        pool = by_state(space.counts, space.plan.layout)[state]
        return log_weights(likelihood, pool.reshape(-1, pool.shape[-1]).sum(0), count)

    def observe(state: State, interval: Any) -> tuple[State, Any]:
        i, counts = interval
        logs = sum((log_weight(*item) for item in counts.items()), jnp.zeros(()))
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
        _, _, end, faults = repeat(lambda c: c[1], attempt, first + blank, _ATTEMPTS)
        weighted = _chances(end) * weights
        possible = weighted.sum() > _LEAST
        total = jnp.where(possible, weighted.sum(), 1)
        # Dividing would square the total in the gradient, and that may underflow.
        p = jnp.where(possible, weighted * jnp.exp(-jnp.log(total)), _chances(end))
        value = jnp.where(possible, top + jnp.log(total), -jnp.inf)
        return eqx.tree_at(_chances, end, p), (value, faults)

    state, before = advance(setting.start, times.span(0, 1), jnp.ones(()))
    intervals = (jnp.arange(len(times.ts) - 1), seen)
    _, (values, during) = lax.scan(observe, state, intervals)
    return values.sum(), merge(before, earliest(during))


def _chances(state: State) -> Array:
    distribution = parts_of(state).distribution
    assert distribution is not None
    return distribution.p
