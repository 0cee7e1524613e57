"""The profile likelihood of one parameter."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.faults import Faults, enforce, merge, require
from jaxepi._numerics.names import one_of
from jaxepi.inference.driver import drive
from jaxepi.inference.problem import Problem
from jaxepi.inference.quasi_newton import QuasiNewton
from jaxepi.inference.result import Fit, Status
from jaxepi.inference.space import Vector, entry_names
from jaxepi.inference.uncertainty import settled, spread


class Profile(NamedTuple):
    """The best fit with one parameter held at each of `values`.

    Attributes:
        values: those tried.
        log_likelihood: the best at each, less any penalty.
        converged: whether each of those fits reached an optimum.
        low: the lower end of the likelihood-ratio interval; NaN if beyond `values`.
        high: its upper end.
    """

    values: Float[Array, " values"]
    log_likelihood: Float[Array, " values"]
    converged: Bool[Array, " values"]
    low: Float[Array, ""]
    high: Float[Array, ""]


def profile(
    fit: Fit,
    name: str,
    values: ArrayLike | Sequence[float] | None = None,
    *,
    level: ArrayLike = 0.95,
) -> Profile:
    """Refit all other parameters at each value of one, in one `vmap`.

    Args:
        fit: one that converged, or ended on a bound.
        name: such as "gamma" or "beta[3]": one of `uncertainty(fit).names`.
        values: increasing. By default, 20 within four standard errors of the estimate.
        level: the confidence of the interval.
    """
    problem, x, z = settled(fit, level)
    names = tuple(entry_names(problem.space.shapes()))
    held = jnp.arange(len(names)) == names.index(one_of("parameter", name, names))
    if values is not None:
        values = as_float(values, "values").ravel()
    return enforce(*_profile(problem, x, z, held, values, problem.cache_key()))


@eqx.filter_jit
def _profile(
    problem: Problem,
    x: Vector,
    z: Array,
    held: Array,
    values: Array | None,
    cache_key: Hashable,
) -> tuple[Profile, Faults]:
    space, i = problem.space, held.argmax()
    if values is None:
        grid = x[i] + jnp.minimum(spread(problem, x).errors[i], 0.5) * jnp.linspace(
            -4, 4, 20
        )
    else:
        grid = jax.vmap(lambda v: space.from_values(space.values(x).at[i].set(v))[i])(
            values
        )

    def value(entry: Array) -> Array:
        return space.values(x.at[i].set(entry))[i]

    def cost(x: Vector) -> Array:
        return problem.cost(problem.outputs(space.free(x)))

    values = jax.vmap(value)(grid) if values is None else values
    valid = jnp.isfinite(grid)
    faults = merge(
        require(valid, values, "values holds <value>, out of range. Leave it out."),
        require(jnp.diff(values) > 0, values[1:], "values falls at <value>. Sort it."),
    )
    starts = jnp.where(held & valid[:, None], grid[:, None], x)
    found = drive(QuasiNewton(problem, 1000, held), starts, cache_key)
    costs = jax.vmap(cost)(jnp.concat([found.x, x[None]]))
    # The signed root of the likelihood ratio is nearly straight, so it interpolates well.
    roots = jnp.sign(grid - x[i]) * jnp.sqrt(2 * jnp.maximum(costs[:-1] - costs[-1], 0))
    roots = jax.lax.cummax(roots)
    low, high = (value(jnp.interp(r, roots, grid, jnp.nan, jnp.nan)) for r in (-z, z))
    ended = (found.status == Status.CONVERGED) | (found.status == Status.ON_A_BOUND)
    return Profile(values, -costs[:-1], ended | held.all(), low, high), faults
