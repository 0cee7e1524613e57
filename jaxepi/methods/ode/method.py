"""The `ODE` method and its settings."""

import diffrax
import equinox as eqx

from jaxepi._numerics.arrays import as_size, is_traced
from jaxepi._numerics.batching import block_width
from jaxepi._numerics.placement import Places
from jaxepi.methods.ode.integrate import WIDE, integrate
from jaxepi.methods.shared.method import AbstractMethod, Result, Setting
from jaxepi.methods.shared.placement import for_solves
from jaxepi.methods.shared.systems.base import AbstractSystem
from jaxepi.methods.shared.systems.pairs import closed, read_closure
from jaxepi.populations.structure import AbstractMixing


class ODE(AbstractMethod):
    """Mean-field differential equations, solved by `diffrax.diffeqsolve`.

    Each flow is its hazard times the people at risk, as `Model.equations` shows. The
    solver stops at every saved time and every declared jump. Left to the defaults,
    results are differentiable in forward and reverse mode. Only a `vmap` of hundreds of
    `WellMixed` runs, and a kernel on a GPU, take the same Tsit5 steps in a faster loop of
    jaxepi's own.

    Args:
        solver: a diffrax solver; `Tsit5()` by default, `Kvaerno5()` for stiff models.
        stepsize_controller: a diffrax controller. The default is adaptive, and takes
            steps of at most 1 unit of time or 1/1024 of the gap between saved times,
            whichever is longer. For a solver with no error estimate it is constant.
        adjoint: a diffrax adjoint, which then decides how gradients are taken.
        dt0: the first step after each stop, or the constant step.
        rtol: the default controller's relative tolerance: 1e-6, or 1e-9 in float64.
        atol: its absolute tolerance, in people: 1e-9, or 1e-12 in float64. Both are
            100 times larger for an implicit solver. If an epidemic among groups could
            return, the default keeps its infected to `rtol` however few they are.
        max_steps: the most steps between two stops.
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
    max_steps: int = eqx.field(default=4096, kw_only=True, static=True)
    closure: str = eqx.field(
        static=True, default="independent", converter=read_closure, kw_only=True
    )
    _has_forward_mode = property(lambda self: self.adjoint is None)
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

    def _side_by_side(self, mixing: AbstractMixing) -> int:
        return super()._side_by_side(mixing) if mixing.shape else block_width(WIDE)

    def _places(self, setting: Setting) -> Places:
        # Pairs are far more than the counts, and a user's adjoint may lack a forward mode.
        usual = self.closure == "independent" and self.adjoint is None
        return for_solves(setting) if usual else Places()

    def _solve(self, setting: Setting) -> Result:
        def system(setting: Setting, guarded: bool) -> AbstractSystem:
            return closed(self.closure, setting.dynamics(), guarded)

        return integrate(self, setting, system, self.closure == "independent")
