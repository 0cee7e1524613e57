"""The `MasterEquation` method."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.faults import raise_known
from jaxepi._numerics.schedules import states_read
from jaxepi.methods.master import compositions
from jaxepi.methods.master.groups import Counted
from jaxepi.methods.master.individuals import Individuals
from jaxepi.methods.master.space import AbstractSpace, Plan
from jaxepi.methods.master.system import Exact
from jaxepi.methods.ode.integrate import integrate
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recurrence import Recurrence, iterate
from jaxepi.methods.shared.method import AbstractMethod, Result, Setting
from jaxepi.methods.shared.start import (
    check_sampled,
    refuse_whole_gradient,
    require_whole,
)
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.models.model import flows_of
from jaxepi.models.table import rows_of


class MasterEquation(AbstractMethod):
    """The exact distribution of a small population, differentiable both ways.

    A run gives expectations, and serves `distribution`, `extinction` and
    `final_size_distribution`. No working array may exceed 2**25 numbers. For SIR, that
    allows 13 individuals, or 4,700 well-mixed people; in discrete time 12, or 110.

    Args:
        dt: the length of a step, for the law of `Chain(dt)`. None is continuous time.
    """

    _solver: ODE | Recurrence
    _space: AbstractSpace | None = eqx.field(repr=False)
    whole_people: ClassVar[bool] = True
    _differentiable = True
    _dt = property(lambda self: self._solver._dt)

    def __init__(self, dt: float | None = None):
        continuous = ODE(atol=1e-13, max_steps=16**4)
        self._solver = continuous if dt is None else Recurrence(dt)
        self._space = None

    @property
    def dt(self) -> float | None:
        """The length of a step, or None in continuous time."""
        return self._dt

    @property
    def _extra_numbers(self) -> int:
        plan = space_of(self).plan
        return compositions.count(plan.people, len(plan.layout.states))

    def _prepared(self, setting: Setting) -> "MasterEquation":
        if setting.mixing.sites.grid is not None:
            raise ValueError("MasterEquation cannot follow Walkers. Use Chain.")
        if (
            isinstance(setting.start, State)
            and not parts_of(setting.start).distribution
        ):
            check_sampled(setting.start, setting.mixing)
        space = space_for(_plan(setting), jnp.result_type(float))
        return eqx.tree_at(lambda m: m._space, self, space, is_leaf=lambda x: x is None)

    def _solve(self, setting: Setting) -> Result:
        def system(setting: Setting, _: bool = False) -> Exact:
            return Exact(setting.dynamics(), space_of(setting.method))

        refuse_whole_gradient(setting.dynamics(), setting.start, "MasterEquation")
        if self.dt is None:
            return integrate(self._solver, setting, system, False)
        return iterate(system(setting), setting)


def space_of(method: Any) -> AbstractSpace:
    return method._space


def with_tolerances(method: MasterEquation, rtol: Any, atol: Any) -> MasterEquation:
    if method.dt is not None:
        return method
    solver = ODE(rtol=rtol, atol=atol, max_steps=16**4)
    return eqx.tree_at(lambda m: m._solver, method, solver)


@functools.lru_cache(maxsize=4)
def space_for(plan: Plan, precision: Any) -> AbstractSpace:
    """The tables for a plan. `precision` tells apart those kept for each float type."""
    return Individuals(plan) if plan.sizes is None else Counted(plan)


def _plan(setting: Setting) -> Plan:
    mixing, layout, sizes = setting.mixing, setting.layout, None
    if not mixing.individuals:
        if is_traced(people := mixing.people()):
            raise TypeError(
                "The population's size is traced, but it fixes the configurations of "
                "MasterEquation. Build the population from Python numbers."
            )
        with jax.ensure_compile_time_eval():
            raise_known(require_whole(people, "The population's size"))
        sizes = tuple(int(n) for n in np.ravel(people))
    flows = flows_of(setting.model)[0]
    if any(None in x.rule[1:3] or x.rule.destinations for x in flows):
        raise ValueError("MasterEquation needs groups of fixed size. Use Gillespie.")
    linked = [x for x in flows if x.rule.by or states_read(x.rate.value, layout.states)]
    ways = tuple(row[:2] for row in rows_of(flows, layout)[0])
    dependent = tuple(layout.stages_in(*(x.rule.source for x in linked)).tolist())
    return Plan(layout, mixing.shape, sizes, ways, dependent, setting.dt is not None)
