"""The `ODE` method and its settings."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxepi._numerics.arrays import as_size, is_traced
from jaxepi._numerics.autodiff import both_ways
from jaxepi._numerics.batching import each_trial, in_blocks, width
from jaxepi._numerics.faults import Faults
from jaxepi.methods.base import AbstractMethod
from jaxepi.methods.ode.integrate import integrate
from jaxepi.methods.ode.solve import Settings
from jaxepi.methods.recorder import Detail, Path
from jaxepi.methods.start import Start
from jaxepi.methods.systems.base import AbstractSystem
from jaxepi.methods.systems.closures import CLOSURES, read_closure
from jaxepi.methods.systems.independent import Independent
from jaxepi.methods.times import Times, read_times
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation

_WIDE = 256  # From this many trials on, the written-out solver repays its compiling.
_BLOCK = 1280  # Trials whose arrays stay in the cache.


class ODE(AbstractMethod):
    """Mean-field differential equations, solved by `diffrax.diffeqsolve`.

    The solver stops at every saved time and every declared jump. Left to the defaults,
    results are differentiable in forward and reverse mode. Only a `vmap` of hundreds of
    `WellMixed` runs takes the same Tsit5 steps in a faster loop of jaxepi's own.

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
    _sampled: ClassVar[bool] = False
    _whole: ClassVar[bool] = False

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

    def _times(self, ts: Any) -> tuple[Times, Faults]:
        return read_times(ts, None)

    def _run(
        self,
        model: Model,
        population: AbstractPopulation,
        start: Start,
        times: Times,
        key: PRNGKeyArray | None,
        detail: Detail,
    ) -> tuple[Path, Faults]:
        return self._solve(
            CLOSURES[self.closure](model, population), start, times, detail
        )

    def _solve(
        self, system: AbstractSystem, start: Start, times: Times, detail: Detail
    ) -> tuple[Path, Faults]:
        def run(args: Any, reversible: bool, wide: bool = False) -> tuple[Path, Faults]:
            ode, *problem = args
            default = diffrax.DirectAdjoint() if reversible else diffrax.ForwardMode()
            settings = Settings(
                ode.solver,
                ode.stepsize_controller,
                ode.adjoint or default,
                ode.dt0,
                ode.rtol,
                ode.atol,
                int(ode.max_steps),
                reversible,
                wide,
            )
            return integrate(settings, *problem, detail=detail)

        def without_gradient(args: Any) -> tuple[Path, Faults]:
            arrays, rest = eqx.partition(args, eqx.is_array)

            def trials(_: None, block: Any) -> tuple[Path, Faults]:
                wide = width(block) >= _WIDE
                return each_trial(
                    lambda x: run(eqx.combine(x, rest), False, wide), block
                )

            return in_blocks(trials, None, arrays, _BLOCK)

        args = (self, system, start, times)
        if self.adjoint is not None:
            return run(args, True)
        plain = type(self.solver) is diffrax.Tsit5 and self.stepsize_controller is None
        mixed = (
            plain and isinstance(system, Independent) and not system.population.shape
        )
        return both_ways(run, args, without_gradient if mixed else None)
