"""Expected values in discrete time."""

import equinox as eqx

from jaxepi.methods.ode.method import ODE
from jaxepi.methods.shared.discrete import AbstractDiscreteMethod
from jaxepi.methods.shared.iterate import iterate
from jaxepi.methods.shared.method import AbstractMethod, Result, Setting
from jaxepi.methods.shared.systems.pairs import closed, read_closure
from jaxepi.models.model import Model

_MOST_STEPS = 16**4  # Between two saved times, since a user cannot raise it here.


class Recurrence(AbstractDiscreteMethod):
    """Difference equations: each step moves the expected number that `Chain` would.

    For SIR among N well-mixed people,

        S(t + dt) = S(t) exp(-beta dt I(t) / N).

    This approximates the mean of `Chain`. It is differentiable in both modes.

    Args:
        dt: the length of a step, in the units of `ts`. A rate r gives the chance
            1 - exp(-r dt) in each step. With None, a model that has a `Prob`, an `After`
            or a `Threshold` takes steps of 1. A model of rates then gets the limit of
            short steps, which `ODE` solves.
        closure: "independent" takes all sites as independent. "pair" also follows each
            two neighbours of a `Graph` or `Lattice`: it costs more, and errs less.

    Examples:
        >>> setting = je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60]
        >>> print(je.simulate(*setting, je.Recurrence(1))["R"].round())
        [  0. 417. 895.]

    References:
        Kiss, Miller and Simon, "Mathematics of Epidemics on Networks", for the closures.
    """

    closure: str = eqx.field(
        static=True, default="independent", converter=read_closure, kw_only=True
    )

    def _for_model(self, model: Model) -> AbstractMethod:
        method = super()._for_model(model)
        return (
            ODE(closure=self.closure, max_steps=_MOST_STEPS)
            if method is self and self.dt is None
            else method
        )

    def _solve(self, setting: Setting) -> Result:
        return iterate(closed(self.closure, setting.dynamics()), setting)
