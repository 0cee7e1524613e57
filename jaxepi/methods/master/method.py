"""The `MasterEquation` method."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.faults import raise_known
from jaxepi._numerics.rate_functions import states_read
from jaxepi.methods.master import compositions
from jaxepi.methods.master.groups import Counted
from jaxepi.methods.master.individuals import Individuals
from jaxepi.methods.master.pooled import Pooled
from jaxepi.methods.master.space import AbstractSpace, Plan
from jaxepi.methods.master.switched import Switched
from jaxepi.methods.master.system import Exact
from jaxepi.methods.ode.integrate import integrate
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.shared.checks import read_cap
from jaxepi.methods.shared.iterate import iterate
from jaxepi.methods.shared.method import AbstractMethod, Result, Setting
from jaxepi.methods.shared.start import (
    check_sampled,
    in_reservoirs,
    refuse_whole_gradient,
    require_whole,
)
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.models.model import flows_of, switches_of
from jaxepi.models.table import rows_of

_MOST_STEPS = 16**4


class MasterEquation(AbstractMethod):
    """The exact distribution of a small population, by Kolmogorov's forward equations.

    If a(x, y) is the rate of going from the configuration x to y,

        dp(x)/dt = sum over y of (a(y, x) p(y) - a(x, y) p(x)).

    A run gives expectations, and serves `distribution`, `extinction` and
    `final_size_distribution`. It is differentiable in both modes. No working array may
    exceed 2**25 numbers. For SIR, that allows 13 individuals, or 4,700 well-mixed people;
    in discrete time 12, or 110.

    Args:
        dt: the length of a step, for the law of `Chain(dt)`. None is continuous time.
        cap: for a model with arrivals, the most people to follow, with all in reservoirs.
            The chance of more is dropped, and `run.lost` gives it. It is an error if that
            would take about 1% from a mean.

    Examples:
        >>> pair = je.SIR(2.0, 1.0), je.WellMixed(2), {"I": 1}, [0, 1, 30]
        >>> print(je.simulate(*pair, je.MasterEquation())["R"].round(2))
        [0.   0.83 1.5 ]

    References:
        Keeling and Ross, "On methods for studying stochastic disease dynamics".
    """

    _solver: ODE | Recurrence
    _space: AbstractSpace | None = eqx.field(repr=False)
    cap: int | None = eqx.field(static=True, default=None)
    whole_people: ClassVar[bool] = True
    _differentiable = True
    _dt = property(lambda self: self._solver._dt)

    def __init__(self, dt: float | None = None, *, cap: int | None = None):
        continuous = ODE(atol=1e-13, max_steps=_MOST_STEPS)
        self._solver = continuous if dt is None else Recurrence(dt)
        self._space, self.cap = None, read_cap(cap)

    @property
    def dt(self) -> float | None:
        """The length of a step, or None in continuous time."""
        return self._dt

    @property
    def _extra_numbers(self) -> int:
        plan = space_of(self).plan
        return compositions.count(plan.people, plan.bins)

    def _prepared(self, setting: Setting) -> "MasterEquation":
        if setting.mixing.sites.grid is not None:
            raise ValueError("MasterEquation cannot follow Walkers. Use Chain.")
        for name in setting.layout.noises:
            raise ValueError(
                f"MasterEquation cannot follow the model's {name}. Use Chain, and for a "
                "likelihood particle_filter."
            )
        start, earlier = setting.start, None
        if isinstance(start, State) and not (earlier := parts_of(start).distribution):
            check_sampled(start, setting.mixing)
        space = space_for(plan := _plan(setting, self.cap), jnp.result_type(float))
        if earlier and _numbering(earlier.plan) != _numbering(plan):
            raise ValueError(
                "init is a distribution over other configurations. Go on with the same cap "
                "and switches, and keep an open population open, or a closed one closed."
            )
        return eqx.tree_at(lambda m: m._space, self, space, is_leaf=lambda x: x is None)

    def _solve(self, setting: Setting) -> Result:
        def system(setting: Setting) -> Exact:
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
    solver = ODE(rtol=rtol, atol=atol, max_steps=_MOST_STEPS)
    return eqx.tree_at(lambda m: m._solver, method, solver)


@functools.lru_cache(maxsize=4)
def space_for(plan: Plan, precision: Any) -> AbstractSpace:
    """The tables for a plan. `precision` tells apart those kept for each float type."""
    kind = (
        Individuals if plan.sizes is None else Counted if plan.cap is None else Pooled
    )
    return Switched(kind(plan)) if plan.layout.switches else kind(plan)


def _numbering(plan: Any) -> Any:
    return plan.cap, plan.layout.switches


def _plan(setting: Setting, cap: int | None) -> Plan:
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
    (flows, pulses), names = flows_of(setting.model), layout.states + layout.switches
    for name in (x.rule.name for x in pulses if x.route):
        raise ValueError(
            f"MasterEquation cannot follow {name} between groups. Use Chain."
        )
    for name in (x.name for x in switches_of(setting.model) if x.duration is not None):
        raise ValueError(
            f"Switch {name} has a duration, and a configuration has no clock. Give it the "
            "two levels alone, or use Gillespie or Chain."
        )
    linked = [x for x in flows if x.rule.by or states_read(x.rate.value, names)]
    rows, _, terms = rows_of(flows, layout)
    dependent = tuple(layout.stages_in(*(x.rule.source for x in linked)).tolist())
    ways, discrete = tuple(row[:2] for row in rows), setting.dt is not None
    plan = Plan(layout, mixing.shape, sizes, ways, dependent, discrete)
    if not layout.is_open:
        if cap is not None and cap < plan.people:
            raise ValueError(
                f"cap is {cap}, and there are {plan.people} people. Leave it out."
            )
        return plan
    each = sorted((k, i) for i, own in enumerate(terms) for _, k in own)
    own = [(k, flows[i]) for k, i in each]
    return dataclasses.replace(
        plan,
        cap=cap or _everyone(setting),
        routes=tuple((k, (x.route.links, x.route.axis)) for k, x in own if x.route),
        binomial=tuple(k for k, x in own if x.rate.per_step and not x.rule.source),
    )


def _everyone(setting: Setting) -> int:
    """The most that a run can hold, if nobody arrives."""
    start, layout = setting.start, setting.layout
    if isinstance(start, State):
        earlier: Any = parts_of(start).distribution
        held = [earlier.plan.people if earlier else parts_of(start).people]
    else:
        held = [setting.mixing.people(), *in_reservoirs(start, layout).values()]
    if layout.has_arrivals or is_traced(held):
        raise ValueError(
            "MasterEquation needs to know the most people to follow in this model. Pass "
            "MasterEquation(cap=...)."
        )
    return max(int(sum(np.sum(np.asarray(x)) for x in held)), 1)
