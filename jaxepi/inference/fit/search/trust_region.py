"""Damped Fisher scoring, as an optax transformation.

It works on JAX's arrays under a trace, and on NumPy's where the numbers are known. Its
hundreds of tiny operations would take longer to compile than the model does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.arrays import is_traced, library_for
from jaxepi._numerics.guards import epsilon, is_float32
from jaxepi.inference.fit.curvature import Matrix
from jaxepi.inference.fit.search.driver import Status, where
from jaxepi.inference.fit.space import Vector

Mask = Bool[Array, " size"]

_LONG = 0.02  # A step that still changes a parameter noticeably.
_LITTLE = 1e-3  # In units of log-likelihood.
_LONGEST_FREE = 1e6  # In units of the guess. A logarithm or logit moves by 1 at most.
_ROUNDS = 8  # Of reweighting, for one step.


class ScoringState(NamedTuple):
    """The point last accepted, the region around it, and the signs of an end."""

    x: Vector
    value: Float[Array, ""]
    gradient: Vector
    curvature: Matrix
    noise: Float[Array, ""]
    distinct: Vector  # The share of each entry's curvature that no other can mimic.
    saddle: Bool[Array, ""]  # Whether the curvature was negative in some direction.
    radius: Vector
    accepted: Bool[Array, ""]  # Whether the latest trial was.
    gained: Float[Array, ""]
    least_promise: Float[Array, ""]
    calm: Int[Array, ""]  # Turns with nothing to gain, and no progress.
    refused: Int[Array, ""]  # Trials rejected in a row.
    failures: Int[Array, ""]  # Trials that were not finite.
    fading: Int[Array, " size"]  # Long steps in a row, down a slope that flattens.
    kinked: Mask  # Whether the slope changes sign in no distance at all.
    status: Int[Array, ""]
    away: Mask  # Entries that have no optimum ahead of them.


def fisher_scoring(bounded: Mask, held: Mask) -> optax.GradientTransformationExtraArgs:
    """Steps s that solve (H + D) s = -g, for a gradient g and a curvature H.

    The diagonal D damps each entry just enough to keep it within a radius of its own.
    So a parameter with a tiny effect moves as freely as any other. `update` takes the
    cost `value`, its `curvature` and its rounding `noise` at `params`. If that point is
    worse or not finite, the radius shrinks, and the update leads back to the last good
    point and on from there. A parameter that runs away is followed until there is less to
    gain than its `trifle`, or next to nothing. See Nocedal and Wright, "Numerical
    Optimization", chapter 4.

    Args:
        bounded: the entries that are logarithms or logits.
        held: the entries that stay as they are.
    """

    def init(params: Any) -> ScoringState:
        xp = library_for(params)
        zero, none = xp.zeros_like(params), xp.zeros(params.shape, bool)
        number, count = zero.sum(), xp.zeros((), np.int32)
        return ScoringState(
            params, number + np.inf, zero, xp.outer(zero, zero), number, zero, none.any(),
            zero + 1, none.any(), number, number + np.inf, count, count, count,
            none.astype(np.int32), none, count + Status.OUT_OF_STEPS.value, none,
        )  # fmt: skip

    def update(
        updates: Any, state: Any, params: Any = None, *, value: Any, curvature: Any,
        noise: Any, trifle: Any = 0.0,
    ) -> tuple[Vector, ScoringState]:  # fmt: skip
        xp = library_for(updates, state, params, value, curvature, held)
        with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
            gradient = xp.where(held, 0, updates)
            curvature = xp.where(held | held[:, None], 0, curvature)
            finite = xp.isfinite(value + gradient.sum() + curvature.sum())
            curvature, distinct, saddle = _positive(xp, xp.where(finite, curvature, 0))
            trial = state._replace(
                x=params, value=value, gradient=gradient, curvature=curvature,
                noise=noise, distinct=distinct, saddle=saddle,
            )  # fmt: skip
            new = _judged(xp, state, trial, finite, bounded)
            steps = _steps(xp, new, bounded)
            new = _ended(xp, state, new, steps, bounded, trifle)
        return new.x + steps[0] - params, new

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore


def _positive(xp: Any, curvature: Matrix) -> tuple[Matrix, Vector, Array]:
    """The curvature with no eigenvalue below rounding, with `distinct` and `saddle`."""
    felt = abs(curvature.diagonal()) > 1e-36
    units = xp.where(felt, xp.sqrt(abs(curvature.diagonal())), 0)
    inverse = felt / xp.where(felt, units, 1)
    scaled = xp.clip(curvature * inverse * inverse[:, None], -1e6, 1e6)
    values, vectors = xp.linalg.eigh(scaled)
    saddle = values[0] < -1e-3
    values = xp.maximum(abs(values), 4 * epsilon() * xp.maximum(values[-1], 1))
    root = units[:, None] * vectors
    return (root * values) @ root.T, felt / (vectors**2 / values).sum(1), saddle


def _steps(xp: Any, state: ScoringState, bounded: Mask) -> Array:
    """The next step; and one in a full radius, which shows what is left to gain."""
    full = xp.where(state.kinked, 0, xp.where(bounded, 1, _LONGEST_FREE))
    full = full.astype(state.x.dtype)
    free = _step(xp, state, full, 0 * full)
    short = (abs(free) < xp.minimum(state.radius, 0.1)).all() & ~state.kinked.any()
    if not is_traced(short) and short:
        return xp.stack([free, free])
    # An entry with a tiny share in that gain waits, or it would drift to a stiff extreme.
    waiting = 0.05 * xp.maximum(_gain(state, free) - state.noise, 0) * bounded
    return xp.stack(
        [xp.where(short, free, _step(xp, state, state.radius, waiting)), free]
    )


def _step(xp: Any, state: ScoringState, radius: Vector, least: Vector) -> Vector:
    """Nearly the best step within the radii, given the `least` damping.

    The rest of the damping is found by reweighting, as in Lawson's algorithm.
    """
    gradient, own = state.gradient, state.curvature.diagonal() + least
    moves = (radius > 0) & ((gradient != 0) | (own > 0))
    radius, diagonal = xp.where(moves, radius, 1), np.eye(len(own), dtype=bool)
    one = 1 + 2 * epsilon()

    def damped(damping: Vector) -> Vector:
        units = moves / xp.sqrt(xp.maximum(own + damping, 1e-36))
        scaled = state.curvature * units * units[:, None]
        scaled = xp.where(diagonal, one, scaled)
        return -units * xp.linalg.solve(scaled, units * gradient)

    def improve(_: Any, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        step = damped(carry[0])
        return carry[0] * abs(step) / radius, step

    undamped = damped(1e-6 * abs(gradient) / radius)
    inside = (abs(undamped) < radius).all()
    if xp is np and inside:
        return undamped
    carry = (abs(gradient) / radius + 1e-3 * epsilon() * own, undamped)
    if xp is jnp:
        carry = lax.fori_loop(0, _ROUNDS, improve, carry)
    for i in range(_ROUNDS * (xp is np)):
        carry = improve(i, carry)
    downhill = -xp.sign(gradient) * radius * moves
    step = xp.where(xp.isfinite(carry[1]).all(), carry[1], downhill)
    return xp.where(inside, undamped, step / xp.maximum((abs(step) / radius).max(), 1))


def _gain(state: ScoringState, step: Vector) -> Array:
    return -(state.gradient + state.curvature @ step / 2) @ step


def _judged(
    xp: Any, old: ScoringState, trial: ScoringState, finite: Array, bounded: Mask
) -> ScoringState:
    """Accept or reject the trial, and fit the radii to how well it was foreseen."""
    step, first = trial.x - old.x, xp.isinf(old.value)
    foreseen, gain, size = _gain(old, step), old.value - trial.value, abs(step)
    # Near the optimum, rounding hides the fall in the cost, but not in its slope.
    blurred = (foreseen < old.noise) & (abs(gain) <= 2 * old.noise)
    gain = xp.where(blurred, -(old.gradient + trial.gradient) @ step / 2, gain)
    # On a plateau even the slope's change is lost among those of other entries.
    level = blurred & (size.max() > _LONG) & (abs(gain) + foreseen < 0.1 * _LITTLE)
    ratio = xp.where(first | level, 1, gain / xp.maximum(foreseen, 1e-36))
    ratio = xp.where(finite, ratio, -1)

    surprise = trial.gradient - old.gradient - old.curvature @ step
    blame = xp.where(finite, step * surprise, 0)
    shrunk = xp.where(blame > 0.3 * blame.max(), size / 3, old.radius / 1.5)
    shrunk = xp.where(blame.max() > 0, shrunk, xp.minimum(old.radius, size.max() / 3))
    grown = xp.where(
        bounded, xp.minimum(2.5 * size, 1), xp.minimum(2.5 * size, _LONGEST_FREE)
    )
    radius = xp.where(ratio > 0.6, xp.maximum(grown, old.radius), old.radius)
    radius = xp.where((ratio < 0.25) & ~first, shrunk, radius)

    turned = finite & (xp.sign(old.gradient) * xp.sign(trial.gradient) < 0)
    sharp = (abs(surprise) > 10 * abs(old.curvature @ step)) & (size < 1e-3)
    sharp &= abs(old.gradient * step) < xp.maximum(_LITTLE, old.noise)
    flatter = (step * trial.gradient < 0) & (
        abs(trial.gradient) < 0.9 * abs(old.gradient)
    )
    trial = trial._replace(
        fading=xp.where(flatter & (size > _LONG), old.fading + 1, 0),
        gained=old.gained + xp.where(first, 0, gain),
    )
    accepted = ratio > 1e-4
    return where(accepted, trial, old)._replace(
        radius=radius,
        accepted=accepted,
        refused=xp.where(accepted, 0, old.refused + 1),
        failures=old.failures + ~finite,
        kinked=(turned & sharp) | (old.kinked & (radius <= old.radius)),
    )


def _ended(
    xp: Any,
    old: ScoringState,
    new: ScoringState,
    steps: Array,
    bounded: Mask,
    trifle: Array,
) -> ScoringState:
    """Decide whether the search has converged, run away, or can go no further."""
    promise, (size, free_size) = _gain(new, steps[1]), abs(steps)
    scale, little = xp.maximum(abs(new.x), bounded), _LITTLE * xp.minimum(new.gained, 1)
    rounding = 2 * epsilon() * scale
    long = free_size > xp.maximum(_LONG, 10 * rounding)
    # A slope that grows is the way out of a plateau, however little it promises yet.
    steeper = (long & (new.gradient / old.gradient > 1.2) & (old.gradient != 0)).any()
    spent = promise < xp.maximum(new.noise, little)
    idle = (
        (promise >= 0.9 * old.least_promise) & ~steeper & (new.accepted | ~long.any())
    )
    calm = xp.where(spent, old.calm + idle, 0)
    haste = xp.max(trifle)
    # At the edge of where the model works, a search that would go on is at no optimum.
    walled = (new.failures > 0) & long.any()
    stuck = (size <= rounding).all() | (new.refused >= xp.where(haste > 0, 4, 20))
    stuck |= walled & (haste > 0) & (new.failures > 1) & (promise < 10 * haste)
    # Whatever the radii, no entry alone could gain much at an optimum.
    alone = 20 * xp.maximum(new.noise, 10 * _LITTLE) * new.curvature.diagonal()
    level = ((abs(new.gradient) <= xp.sqrt(alone)) | new.kinked).all()
    tolerance = (1e-5 if is_float32() else 1e-8) * scale
    there = (free_size <= rounding).all() | level & (
        ((free_size <= tolerance).all() & (promise < 0.1 * _LITTLE))
        | ((calm >= 3) & ~long.any())
        | (stuck & ~walled & (promise < xp.maximum(new.noise, 10 * _LITTLE)))
    )
    running = new.accepted & (new.fading >= 3) & (free_size > 0.8 * abs(new.x - old.x))
    faded = (promise < new.noise / 10) | (promise < little) | (promise < trifle)
    away = (
        long
        & ((running & faded) | (calm >= 8) | (stuck & walled & faded))
        & ~steeper
        & ~there
    )
    status = Status.OUT_OF_STEPS.value
    for applies, end in (
        (stuck, Status.STALLED),
        (stuck & walled, Status.DIVERGED),
        (away.any(), Status.ON_A_BOUND),
        (there, Status.CONVERGED),
        (xp.isinf(new.value), Status.FAILED),
    ):
        status = xp.where(applies, np.int32(end), status)
    least = xp.where(spent, xp.minimum(promise, old.least_promise), np.inf)
    return new._replace(least_promise=least, calm=calm, status=status, away=away)
