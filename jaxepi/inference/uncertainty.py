"""Standard errors and intervals, from the curvature of the likelihood."""

from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float, is_traced
from jaxepi._numerics.faults import enforce, merge, require
from jaxepi._numerics.guards import divide, epsilon
from jaxepi._numerics.names import one_of
from jaxepi._numerics.text import table
from jaxepi.inference.problem import Problem
from jaxepi.inference.result import Fit, Status, single_problem
from jaxepi.inference.space import Vector, entry_names

_INVOLVED = 1e-3  # The squared share of a flat direction that implicates a parameter.


class Interval(NamedTuple):
    """An estimate, its standard error, and the ends of its confidence interval."""

    value: Float[Array, "*shape"]
    standard_error: Float[Array, "*shape"]
    low: Float[Array, "*shape"]
    high: Float[Array, "*shape"]


class Uncertainty(eqx.Module):
    """The result of `uncertainty`. Index it by a parameter's name for its `Interval`.

    A name is the path into the guess, such as "beta" or "rates.0"; "value" for a guess
    that is one leaf; or "dispersion".

    Attributes:
        correlation: between the estimates, in the order of `names`.
    """

    correlation: Float[Array, "size size"]
    _intervals: Interval
    _flat: Float[Array, "size size"]  # The projection on directions with no curvature.
    _shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Interval:
        names, sizes = zip(
            *((k, int(np.prod(s))) for k, s in self._shapes), strict=True
        )
        i = names.index(one_of("parameter", name, names))
        part, shape = slice(sum(sizes[:i]), sum(sizes[: i + 1])), self._shapes[i][1]
        return Interval(
            *(x[..., part].reshape(x.shape[:-1] + shape) for x in self._intervals)
        )

    @property
    def names(self) -> list[str]:
        """A name for each fitted number, such as "gamma" or "beta[3]"."""
        return entry_names(self._shapes)

    @property
    def confounded(self) -> list[list[str]]:
        """The sets of parameters that the data cannot tell apart.

        A set of one has no effect on the fit. This cannot be read under `jit`.
        """
        from scipy.sparse.csgraph import connected_components

        flat = np.abs(np.asarray(self._flat)) > _INVOLVED
        _, group = connected_components(flat)
        names = np.array(self.names)
        involved = dict.fromkeys(group[flat.diagonal()])
        return [names[group == g].tolist() for g in involved]

    def __repr__(self) -> str:
        if is_traced(self) or self.correlation.ndim > 2:
            return f"Uncertainty of {len(self.names)} parameters, batched or traced"
        rows = zip(self.names, *map(np.asarray, self._intervals), strict=True)
        lines = ["Uncertainty", table([("", "value", "error", "low", "high"), *rows])]
        return "\n".join(lines + [complaint(names) for names in self.confounded])


def complaint(names: list[str]) -> str:
    if len(names) == 1:
        return f"The data say nothing of {names[0]}. Fix it, or add a penalty."
    listed = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
    return f"The data cannot tell apart {listed}. Fix all but one, or add a penalty."


def uncertainty(fit: Fit, level: ArrayLike = 0.95) -> Uncertainty:
    """Standard errors and intervals, by the normal approximation at the estimates.

    It is made on the unconstrained scale, so intervals stay in range. It uses the
    Gauss-Newton curvature, any penalty included. A parameter that the data cannot tell
    from others has an infinite standard error, and is named in `confounded`.

    Args:
        fit: one that converged, or ended on a bound.
        level: the confidence, between 0 and 1.
    """
    problem, x, z = settled(fit, level)
    return _uncertainty(problem, x, z, problem.cache_key())


def settled(fit: Fit, level: ArrayLike) -> tuple[Problem, Vector, Array]:
    """The problem, its optimum, and the normal score of the confidence level."""
    problem, level = single_problem(fit), as_float(level, "level")
    if problem.key is not None:
        raise ValueError(
            "fit was made with a key, and its curvature is random too. Refit to data "
            "simulated from the estimates, and take the spread of those fits."
        )
    ended = (fit._status == Status.CONVERGED) | (fit._status == Status.ON_A_BOUND)
    faults = merge(
        require(
            (level > 0) & (level < 1), level, "level is <value>. Pass one like 0.95."
        ),
        require(
            ended,
            fit.loss,
            "fit stopped short of an optimum, at a loss of <value>. Refit.",
        ),
    )
    return problem, *enforce((fit._x, jax.scipy.special.ndtri((1 + level) / 2)), faults)


class Spread(NamedTuple):
    """`root @ root.T` is the covariance of a vector, but for its `flat` directions."""

    root: Float[Array, "size size"]
    flat: Float[Array, "size size"]

    @property
    def errors(self) -> Vector:
        known = self.flat.diagonal() <= _INVOLVED
        return jnp.where(known, jnp.linalg.norm(self.root, axis=1), jnp.inf)


def spread(problem: Problem, x: Vector) -> Spread:
    with jax.default_matmul_precision("highest"):
        curvature = _curvature(problem, x)
    # In units of each parameter's own curvature, a small eigenvalue is a confounding.
    units = divide(1, jnp.sqrt(jnp.maximum(curvature.diagonal(), 0)))
    values, vectors = jnp.linalg.eigh(curvature * units * units[:, None])
    firm = values > max(20 * epsilon(), 1e-12) * values[-1]
    root = units[:, None] * vectors * jnp.where(firm, abs(values) ** -0.5, 0)
    return Spread(root, (vectors * ~firm) @ vectors.T)


def _curvature(problem: Problem, x: Vector) -> Array:
    def outputs(x: Vector):
        return problem.outputs(problem.space.free(x))

    if not problem.observed:
        return jax.hessian(lambda x: problem.cost(outputs(x)))(x)
    slopes, expected = jax.jacfwd(lambda x: (outputs(x).expected,) * 2, has_aux=True)(x)

    def cost(dx: Vector) -> Array:
        """With the prediction taken as linear, which keeps a flat direction flat."""
        near = outputs(x + dx)
        moved = {
            k: one._along(expected[k], slopes[k] @ dx)
            for k, one in near.likelihoods.items()
        }
        return problem.cost(near._replace(expected=moved))

    return jax.hessian(cost)(jnp.zeros_like(x))


@eqx.filter_jit
def _uncertainty(
    problem: Problem, x: Vector, z: Array, cache_key: Hashable
) -> Uncertainty:
    found, values = spread(problem, x), problem.space.values
    errors = found.errors
    value, slope = jax.jvp(values, (x,), (jnp.ones_like(x),))
    intervals = Interval(
        value,
        jnp.where(jnp.isinf(errors), jnp.inf, slope * errors),
        values(x - z * errors),
        values(x + z * errors),
    )
    unit = found.root / jnp.where(jnp.isinf(errors), jnp.nan, errors)[:, None]
    return Uncertainty(unit @ unit.T, intervals, found.flat, problem.space.shapes())
