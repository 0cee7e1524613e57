"""Taking in one time's observations, by Laplace's approximation in their logarithms.

The observations depend on the state only through their expected values. So the search for
the mode is among those few numbers, where a count of 0 is as good as any other. See
Rasmussen and Williams, "Gaussian processes for machine learning", section 3.4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxepi._numerics.guards import epsilon

Seen = Float[Array, " seen"]
Square = Float[Array, "seen seen"]

_FLAT = 1e-12  # The least curvature, which a missing observation has.
_MOST_STEPS = 100
_LENGTHS = 1.0, 0.5, 0.2, 0.05, 0.005


class Evidence(NamedTuple):
    """S is the prior covariance, and R that of normal errors with the same curvature."""

    pull: Seen  # The mode is S times this.
    precision: Square  # (S + R)^-1.
    scatter: Square  # The covariance that R gives to `pull`.
    heights: Seen  # Each observation's part of the log-density at the mode.
    log_likelihood: Float[Array, ""]


class _Point(NamedTuple):
    pull: Seen
    mode: Seen
    heights: Seen
    residual: Seen  # The slope of their sum.
    curvature: Seen  # The likelihood's alone.


def evidence(log_probs: Partial, prior: Square) -> Evidence:
    """For deviations that are normal about 0. Each has its own entry in `log_probs`."""

    def newton(carry: Any, _: None) -> tuple[Any, None]:
        at = _point(log_probs, prior, pull := carry[0])
        step, root, inverse, log_determinant = _step(prior, at.residual, at.curvature)
        half, value = inverse * root, at.heights.sum() - log_determinant / 2
        found = Evidence(pull, root[:, None] * half, half.T @ half, at.heights, value)
        return (pull + step, found), None

    pull, none = _mode(*lax.stop_gradient((log_probs, prior))), jnp.zeros_like(prior)
    start = pull, Evidence(pull, none, none, pull, jnp.zeros((), prior.dtype))
    # Each step from the mode makes one more order of its derivatives right.
    return lax.scan(newton, start, length=3)[0][1]


def _mode(log_probs: Partial, prior: Square) -> Seen:
    def climb(carry: Any) -> Any:
        pull, step, count, _ = carry
        tried = pull + jnp.array(_LENGTHS)[:, None] * step
        points = jax.vmap(_point, (None, None, 0))(log_probs, prior, tried)
        best = jnp.nan_to_num(points.heights.sum(1), nan=-jnp.inf).argmax()
        at = jax.tree.map(lambda x: x[best], points)
        # Where the likelihood is flat or convex, a step at most triples the deviation.
        least = abs(at.residual) / (2 + 2 * abs(at.mode))
        step = _step(prior, at.residual, jnp.maximum(at.curvature, least))[0]
        gain = at.residual @ prior @ step
        far = gain > 1e-3 + 10 * epsilon() * abs(at.heights).sum()
        return at.pull, step, count + 1, far & (count < _MOST_STEPS)

    zero = jnp.zeros(len(prior))
    pull, step, *_ = lax.while_loop(lambda x: x[-1], climb, (zero, zero, 0, True))
    return pull + step


def _point(log_probs: Callable[[Seen], Seen], prior: Square, pull: Seen) -> _Point:
    def first(x: Seen) -> tuple[Seen, Seen]:
        return jax.jvp(log_probs, (x,), (ones,))

    mode, ones = prior @ pull, jnp.ones_like(pull)
    (logs, slope), (_, bend) = jax.jvp(first, (mode,), (ones,))
    heights = logs - pull * mode / 2
    return _Point(pull, mode, heights, slope - pull, jnp.maximum(-bend, _FLAT))


def _step(
    prior: Square, residual: Seen, curvature: Seen
) -> tuple[Seen, Seen, Square, Array]:
    root = jnp.sqrt(curvature)
    inverse, log_determinant = _inverted(
        jnp.eye(len(root)) + root[:, None] * prior * root
    )
    return root * (inverse @ (residual / root)), root, inverse, log_determinant


@jax.custom_jvp
def _inverted(matrix: Square) -> tuple[Square, Array]:
    """The inverse and the log-determinant of the identity plus a covariance, by sweeping.

    Under `vmap`, two of LAPACK's solves in one program can wait on each other for good.
    """

    def sweep(a: Square, k: Array) -> tuple[Square, Array]:
        here, row = jnp.arange(len(a)) == k, a[k]
        pivot = jnp.where(row[k] < 1, 1, row[k])  # Only rounding takes it below.
        edge = jnp.where(here, -1, row) / pivot
        rest = a - row[:, None] * edge
        return jnp.where(
            here, edge[:, None], jnp.where(here[:, None], edge, rest)
        ), pivot

    if len(matrix) == 1:
        return 1 / matrix, jnp.log(matrix[0, 0])
    swept, pivots = lax.scan(sweep, matrix, jnp.arange(len(matrix)))
    return -swept, jnp.log(pivots).sum()


@_inverted.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> Any:
    inverse, log_determinant = _inverted(*primals)
    change = inverse @ tangents[0]
    return (inverse, log_determinant), (-change @ inverse, change.trace())
