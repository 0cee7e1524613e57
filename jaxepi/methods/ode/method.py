"""The `ODE` method and its settings."""

import dataclasses

import diffrax
import equinox as eqx
import numpy as np

from jaxepi._numerics.arrays import as_size, is_traced
from jaxepi._numerics.batching import block_width
from jaxepi._numerics.placement import Places
from jaxepi.methods.ode.integrate import WIDE, integrate
from jaxepi.methods.ode.solve import MOST_CONSTANT_STEPS, USUAL_STEPS, Solver
from jaxepi.methods.shared.method import AbstractMethod, Result, Setting
from jaxepi.methods.shared.placement import for_solves
from jaxepi.methods.shared.systems.base import AbstractSystem
from jaxepi.methods.shared.systems.pairs import closed, read_closure
from jaxepi.populations.structure import AbstractMixing


class ODE(AbstractMethod):
    """Mean-field differential equations, solved by `diffrax.diffeqsolve`.

    Each flow is its hazard times the people at risk, as `Model.equations` shows. The
    solver stops at every saved time and every declared jump. Left to the defaults,
    results have derivatives of any order, in forward and reverse mode. Those, a `vmap` of
    hundreds of `WellMixed` runs, and a kernel on a GPU take the solver's steps in a faster
    loop of jaxepi's own.

    Args:
        solver: a diffrax solver; `Tsit5()` by default, `Kvaerno5()` for stiff models.
        stepsize_controller: a diffrax controller. The default is adaptive, and takes
            steps of at most 1 unit of time or 1/1024 of the gap between saved times,
            whichever is longer. It steps over no pulse or dip in a function of time.
            For a solver with no error estimate it is constant.
        adjoint: a diffrax adjoint, which then decides how gradients are taken.
        dt0: the first step after each stop, or the constant step.
        rtol: the default controller's relative tolerance: 1e-6, or 1e-9 in float64.
        atol: its absolute tolerance, in people: 1e-9, or 1e-12 in float64. Both are
            100 times larger for an implicit solver. If an epidemic could
            return, the default keeps its infected to `rtol` however few they are.
        max_steps: the most steps between two stops. The default is raised to make room
            for constant steps, and for the jumps of a function of time.
        closure: "independent" or "pair", as for `Recurrence`.

    Examples:
        >>> setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60]
        >>> print(je.simulate(*setting, je.ODE())["R"].round())
        [  0. 464. 891.]

    References:
        Kidger, "On Neural Differential Equations".
    """

    solver: diffrax.AbstractSolver = eqx.field(default=diffrax.Tsit5())
    stepsize_controller: diffrax.AbstractStepSizeController | None = None
    adjoint: diffrax.AbstractAdjoint | None = None
    dt0: float | None = eqx.field(default=None, kw_only=True)
    rtol: float | None = eqx.field(default=None, kw_only=True)
    atol: float | None = eqx.field(default=None, kw_only=True)
    max_steps: int = eqx.field(default=USUAL_STEPS, kw_only=True, static=True)
    closure: str = eqx.field(
        static=True, default="independent", converter=read_closure, kw_only=True
    )
    _has_forward_mode = property(lambda self: self.adjoint is None)
    _finds_levels = True
    _follows_ages = property(lambda self: self.closure == "independent")

    def __check_init__(self) -> None:
        for name, kind in (
            ("solver", diffrax.AbstractSolver),
            ("stepsize_controller", diffrax.AbstractStepSizeController | None),
            ("adjoint", diffrax.AbstractAdjoint | None),
        ):
            if not isinstance(value := getattr(self, name), kind):
                raise TypeError(f"{name} of ODE is {value!r}. Pass one from diffrax.")
        as_size(self.max_steps, "max_steps of ODE")
        for name in ("dt0", "rtol", "atol"):
            value = getattr(self, name)
            if value is not None and not is_traced(value) and not value > 0:
                raise ValueError(f"{name} of ODE is {value}. Make it positive.")
        adaptive = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        own_controller = adaptive and self.stepsize_controller is None
        if not own_controller and (self.rtol is not None or self.atol is not None):
            raise ValueError(
                "rtol and atol of ODE set its default, adaptive controller, which is not "
                "in use here. Leave them out, or give them to your own controller."
            )
        constant = isinstance(self.stepsize_controller, diffrax.ConstantStepSize)
        if (constant or not adaptive) and self.dt0 is None:
            raise ValueError(
                f"{type(self.solver).__name__} takes constant steps here. Pass their "
                "length, as in ODE(solver, dt0=0.1)."
            )

    def _prepared(self, setting: Setting) -> "ODE":
        """With room for its constant steps. Reverse mode needs that bound in advance."""
        adaptive = Solver(self).adaptive
        given = setting.times.ts, self.dt0
        if (
            adaptive
            or self.max_steps != USUAL_STEPS
            or is_traced(given)
            or not self.dt0
        ):
            return self
        needed, most = np.diff(given[0]).max(initial=0) / self.dt0 + 1, USUAL_STEPS
        while most < min(needed, MOST_CONSTANT_STEPS):
            most *= 16
        return dataclasses.replace(self, max_steps=most)

    def _side_by_side(self, mixing: AbstractMixing) -> int:
        return super()._side_by_side(mixing) if mixing.shape else block_width(WIDE)

    def _places(self, setting: Setting) -> Places:
        # Pairs are far more than the counts, and a user's adjoint may lack a forward mode.
        usual = self.closure == "independent" and self.adjoint is None
        return for_solves(setting) if usual else Places()

    def _solve(self, setting: Setting) -> Result:
        def system(setting: Setting) -> AbstractSystem:
            return closed(self.closure, setting.dynamics())

        if isinstance(self.stepsize_controller, diffrax.StepTo) and _has_stops(setting):
            raise ValueError(
                "diffrax.StepTo lists the steps of one solve, and ODE starts another at "
                "each saved time, jump, move and switch. Pass ODE(solver, "
                "diffrax.ConstantStepSize(), dt0=...), and put the times that it must "
                "step to in ts."
            )
        return integrate(self, setting, system, self.closure == "independent")


def _has_stops(setting: Setting) -> bool:
    """Whether the solver may have to stop before the run's end."""
    dynamics = setting.dynamics()
    jumps = any(s.repeats or s.jumps().size for s in dynamics.schedules)
    events = dynamics.table.pulses or dynamics.table.switches or dynamics.table.noises
    return bool(len(setting.times.ts) > 2 or jumps or events)
