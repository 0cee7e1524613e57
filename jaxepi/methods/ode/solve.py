"""One call of diffrax, over a stretch of time in which the equations are smooth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxepi._numerics.guards import epsilon
from jaxepi.methods.ode.tsit5 import tsit5


class Settings(NamedTuple):
    """The arguments of `ODE`, with the adjoint decided."""

    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController | None
    adjoint: diffrax.AbstractAdjoint
    dt0: float | None
    rtol: float | None
    atol: float | None
    max_steps: int
    reversible: bool  # Whether loops must allow a reverse gradient.
    plain: (
        bool  # Whether the solver, the controller and the adjoint are all the default.
    )
    wide: bool = (
        False  # Whether each number is kept apart, for a `vmap` over many trials.
    )


def solve(
    settings: Settings,
    field: Callable[[Array, PyTree, PyTree], PyTree],
    y0: PyTree,
    t0: Array,
    t1: Array,
    args: PyTree,
    may_jump: bool,
) -> tuple[PyTree, Bool[Array, ""]]:
    """y at `t1`, and whether the solver got there.

    The solver's own clock is held fixed and mapped onto [t0, t1], so the gradients in
    `t0` and `t1` flow through the equations. They are right even when t0 equals t1.
    """
    dt0, controller = settings.dt0, settings.controller
    length = lax.stop_gradient(t1 - t0)
    # A user's controller may name times. Otherwise, floats are finest near zero.
    first = jnp.zeros(()) if controller is None else lax.stop_gradient(t0)
    last = first + jnp.where(length > 0, length, 1.0 if dt0 is None else dt0)
    if controller is None and isinstance(
        settings.solver, diffrax.AbstractAdaptiveSolver
    ):
        rtol, atol = (1e-6, 1e-9) if epsilon() > 1e-10 else (1e-9, 1e-12)
        if isinstance(settings.solver, diffrax.AbstractImplicitSolver):
            rtol, atol = 100 * rtol, 100 * atol  # Its root finder asks 100 times more.
        longest = jnp.maximum(1.0, length / 1024)
        controller = diffrax.PIDController(
            rtol=rtol if settings.rtol is None else settings.rtol,
            atol=atol if settings.atol is None else settings.atol,
            norm=_largest,
            dtmax=longest,
            # No step that floats can hold crosses an undeclared jump within tolerance.
            dtmin=4 * epsilon() * last if may_jump else None,
        )
        dt0 = longest if dt0 is None else dt0

    def stretched(s: Any, y: PyTree, args: PyTree) -> PyTree:
        t0, pace, first, args = args
        return jax.tree.map(lambda x: pace * x, field(t0 + (s - first) * pace, y, args))

    args = (t0, (t1 - t0) / (last - first), first, args)
    if settings.plain and not settings.reversible:
        assert isinstance(controller, diffrax.PIDController)
        field_at = functools.partial(stretched, args=args)
        return tsit5(field_at, y0, last, dt0, controller, settings.max_steps)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(stretched),
        settings.solver,
        first,
        last,
        dt0,
        y0,
        args,
        stepsize_controller=controller or diffrax.ConstantStepSize(),
        adjoint=settings.adjoint,
        max_steps=settings.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    return solution.ys[0], solution.result == diffrax.RESULTS.successful


def _largest(x: Array) -> Array:
    # The usual root mean square would let a large, quiet graph hide its active nodes.
    return jnp.abs(x).max()
