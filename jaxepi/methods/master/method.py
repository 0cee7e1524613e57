"""The `MasterEquation` method."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.faults import Faults, raise_known
from jaxepi._numerics.schedules import Responsive
from jaxepi.methods.base import AbstractMethod
from jaxepi.methods.master import compositions
from jaxepi.methods.master.groups import Counted
from jaxepi.methods.master.individuals import Individuals
from jaxepi.methods.master.space import AbstractSpace, Exit, Plan
from jaxepi.methods.master.system import Distribution, Exact
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recorder import Detail, Path
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.start import (
    Start,
    check_sampled,
    refuse_whole_gradient,
    require_whole,
)
from jaxepi.methods.state import State
from jaxepi.methods.times import Times
from jaxepi.models.model import Model, layout_of, rules_of
from jaxepi.models.rates import After, Erlang, schedule_of
from jaxepi.models.transitions import Transition, rate_of
from jaxepi.populations.base import AbstractPopulation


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
    _sampled: ClassVar[bool] = False
    _whole: ClassVar[bool] = True

    def __init__(self, dt: float | None = None):
        self._solver = (
            ODE(atol=1e-13, max_steps=16**4) if dt is None else Recurrence(dt)
        )
        self._space = None

    @property
    def dt(self) -> float | None:
        """The length of a step, or None in continuous time."""
        return self._solver._dt

    @property
    def _dt(self) -> float | None:
        return self.dt

    def _within(self, rtol: float, atol: Array) -> "MasterEquation":
        """The method with these tolerances, if it has any."""
        if self.dt is not None:
            return self
        solver = ODE(rtol=rtol, atol=atol, max_steps=16**4)  # pyright: ignore
        return eqx.tree_at(lambda m: m._solver, self, solver)

    def _times(self, ts: Any) -> tuple[Times, Faults]:
        return self._solver._times(ts)

    def _one_step(self, t: Array) -> Times:
        return (super() if self.dt is None else self._solver)._one_step(t)

    def _check(self, model: Model, population: AbstractPopulation) -> None:
        if population._sites.grid is not None:
            raise ValueError("MasterEquation cannot follow Walkers. Use Chain.")

    def _ready(
        self, model: Model, population: AbstractPopulation, start: Start
    ) -> "MasterEquation":
        if isinstance(start, State) and not isinstance(start._joint, Distribution):
            check_sampled(start, population)
        space = space_for(_plan(model, population, self.dt), jnp.result_type(float))
        return eqx.tree_at(lambda m: m._space, self, space, is_leaf=lambda x: x is None)

    def _extra_numbers(self) -> int:
        assert self._space is not None
        plan = self._space.plan
        return compositions.count(plan.people, len(plan.layout.states))

    def _run(
        self,
        model: Model,
        population: AbstractPopulation,
        start: Start,
        times: Times,
        key: PRNGKeyArray | None,
        detail: Detail,
    ) -> tuple[Path, Faults]:
        assert self._space is not None
        refuse_whole_gradient(model, population, start, "MasterEquation")
        system = Exact(model, population, self._space)
        return self._solver._solve(system, start, times, detail)


@functools.lru_cache(maxsize=4)
def space_for(plan: Plan, precision: Any) -> AbstractSpace:
    """The tables for a plan. `precision` tells apart those kept for each float type."""
    return Individuals(plan) if plan.sizes is None else Counted(plan)


def _plan(model: Model, population: AbstractPopulation, dt: float | None) -> Plan:
    sizes = None
    if not population._individual:
        if is_traced(people := population._people()):
            raise TypeError(
                "The population's size is traced, but it fixes the configurations of "
                "MasterEquation. Build the population from Python numbers."
            )
        with jax.ensure_compile_time_eval():
            raise_known(require_whole(people, "The population's size"))
        sizes = tuple(int(n) for n in np.ravel(people))
    exits: list[Exit] = []
    dependent = []
    for rule in rules_of(model):
        exits.append((rule.source, rule.target))
        rate = rate_of(rule)
        if isinstance(rate, Erlang | After) and rate.stages > 1:
            exits.append((rule.source, None))
        if not isinstance(rule, Transition) or isinstance(
            schedule_of(rate), Responsive
        ):
            dependent.append(rule.source)
    return Plan(
        layout_of(model),
        population.shape,
        sizes,
        tuple(dict.fromkeys(exits)),
        tuple(dict.fromkeys(dependent)),
        dt is not None,
    )
