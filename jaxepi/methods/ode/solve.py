"""One call of diffrax, over a stretch of time in which the equations are smooth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxepi._numerics.guards import epsilon, is_float32
from jaxepi.methods.ode.wide import tsit5


class Solver(NamedTuple):
    """An `ODE`, and how it is to run."""

    ode: Any
    reversible: bool  # Whether loops must allow a reverse gradient.
    wide: (
        bool  # Whether to take the loop of `wide.py`: in a kernel, or for many trials.
    )
    atol: Any = None  # In place of its own.

    @property
    def adaptive(self) -> bool:
        if self.ode.stepsize_controller is None:
            return isinstance(self.ode.solver, diffrax.AbstractAdaptiveSolver)
        kind = diffrax.AbstractAdaptiveStepSizeController
        return isinstance(self.ode.stepsize_controller, kind)

    @property
    def implicit(self) -> bool:
        return isinstance(self.ode.solver, diffrax.AbstractImplicitSolver)

    def tolerances(self) -> tuple[Any, Any]:
        """The default controller's `rtol` and `atol`."""
        rtol, atol = (1e-6, 1e-9) if is_float32() else (1e-9, 1e-12)
        slack = 100 if self.implicit else 1  # Its root finder asks 100 times more.
        atol = slack * atol if self.ode.atol is None else self.ode.atol
        rtol = slack * rtol if self.ode.rtol is None else self.ode.rtol
        return rtol, atol if self.atol is None else self.atol


def solve(
    solver: Solver,
    field: Callable[[Array, PyTree, PyTree], Array],
    y0: PyTree,
    t0: Array,
    length: Array,
    args: PyTree,
    may_jump: bool,
    margin: Callable[[PyTree, PyTree], Array] | None = None,
) -> tuple[PyTree, Bool[Array, ""], Array | None]:
    """y at `t0 + length`, and whether the solver got there.

    It stops early where `margin(y, args)` falls to zero, and gives the time that is left.

    The solver's own clock is held fixed and mapped onto that stretch, so the gradients in
    its ends flow through the equations. They are right even when its length is zero.
    """
    ode, dt0, controller = solver.ode, solver.ode.dt0, solver.ode.stepsize_controller
    span = lax.stop_gradient(length)
    span = jnp.where(span > 0, span, 1.0 if dt0 is None else dt0)
    if controller is None and dt0 is None:
        # With Python numbers, diffrax checks them now and never calls the host.
        first, last, dt0, unit = 0.0, 1.0, 1.0, 1 / span
    else:
        # A user's controller may name times. Otherwise, floats are finest near zero.
        first = jnp.zeros(()) if controller is None else lax.stop_gradient(t0)
        last, unit = first + span, 1.0
    if controller is None and solver.adaptive:
        controller = diffrax.PIDController(
            *solver.tolerances(),
            norm=_largest,
            dtmax=jnp.maximum(unit, last / 1024),
            # No step that floats can hold crosses an undeclared jump within tolerance.
            dtmin=4 * epsilon() * last if may_jump else None,
        )

    def stretched(s: Any, y: PyTree, args: PyTree) -> PyTree:
        t0, pace, first, args = structure.unflatten(args)
        return pace * field(t0 + (s - first) * pace, y, args)

    def sign_of_margin(t: Any, y: PyTree, args: PyTree, **_: Any) -> Array:
        # So small that only the width of the bracket ends the bisection.
        return margin(y, structure.unflatten(args)[-1]) * epsilon() ** 2  # pyright: ignore

    # As leaves, since diffrax's BacksolveAdjoint fails on an empty tuple among them.
    args, structure = jax.tree.flatten((t0, length / (last - first), first, args))
    if solver.wide:
        assert isinstance(controller, diffrax.PIDController)
        field_at = functools.partial(stretched, args=args)
        return *tsit5(field_at, y0, last, dt0, controller, int(ode.max_steps)), None

    adjoint = diffrax.DirectAdjoint() if solver.reversible else diffrax.ForwardMode()
    bisection = optx.Bisection(2 * epsilon(), epsilon() / 16, flip=True)  # pyright: ignore
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(stretched),
        ode.solver,
        first,
        last,
        dt0,
        y0,
        args,
        stepsize_controller=controller or diffrax.ConstantStepSize(),
        adjoint=ode.adjoint or adjoint,
        event=margin and diffrax.Event(sign_of_margin, bisection, direction=False),
        max_steps=int(ode.max_steps),
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None
    if margin is None:
        return solution.ys[0], solution.result == diffrax.RESULTS.successful, None
    early = solution.result == diffrax.RESULTS.event_occurred
    left = jnp.where(early, last - solution.ts[0], 0) * (length / (last - first))
    return solution.ys[0], diffrax.is_okay(solution.result), left


def _largest(x: Array) -> Array:
    # The usual root mean square would let a large, quiet graph hide its active nodes.
    # XLA's maximum may pass over a NaN.
    return jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)).max()
