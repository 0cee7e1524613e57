"""Checking that a model's numbers make sense on a population."""

import math
from typing import Any

import numpy as np

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.faults import Faults, for_each, merge, require
from jaxepi._numerics.schedules import known_values
from jaxepi._numerics.text import warn
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.start import require_whole
from jaxepi.models.model import Model, flows_of
from jaxepi.populations.neighbours import LARGEST_THRESHOLD
from jaxepi.populations.structure import AbstractMixing

_LONG_STEP = 0.376  # The rate times dt at which a stay is a fifth too long.
_DIVISORS = [n * 10**k for k in range(12) for n in (1, 2, 5)]


def fixed_faults(dynamics: Dynamics, whole: bool) -> Faults:
    """Check whatever does not change during a run."""
    table, mixing = dynamics.table, dynamics.mixing
    if table.is_open and mixing.individuals:
        raise ValueError(
            "Individuals cannot arrive, leave or travel. Use WellMixed or Groups."
        )
    faults = [mixing.faults(), table.faults()]
    if whole and not mixing.individuals:
        sizes = mixing.people(), mixing.people().sum(dtype=float)
        faults += [require_whole(x, "The population's size") for x in sizes]
    for moves in table.pulses:
        kind = "count" if moves.counted else "fraction"
        names = [f"{kind} of {rule.name}" for rule in moves.rules]
        mixing.sites.check_shape(moves.amounts.shape[1:], names[0])
        if whole and moves.counted:
            faults.append(for_each(names, require_whole, moves.amounts))
    for names, x in (pair for s in table.stacks for pair in s.named_infectiousness()):
        mixing.sites.check_shape(x.shape[1:], names[0])
    return merge(*faults, merge() if whole else threshold_faults(dynamics))


def threshold_faults(dynamics: Dynamics) -> Faults:
    """For methods that find the chance of enough neighbours by `at_least`."""

    def check(number: Any, name: str) -> Faults:
        most = LARGEST_THRESHOLD
        message = (
            f"{name} is <value>, but this method counts only to {most} neighbours."
        )
        return require(number <= most, number, f"{message} Use Chain.")

    crowded = dynamics.mixing.most_neighbours() > LARGEST_THRESHOLD
    stacks = [s for s in dynamics.table.stacks if crowded and s.rules[0].threshold]
    return merge(*(for_each(s.schedules.names, check, s.rate.value) for s in stacks))


def check_time(model: Model, mixing: AbstractMixing, name: str, dt: Any) -> None:
    """Refuse what has no meaning in the method's kind of time."""
    if mixing.exchange(model.states) and dt is not None:
        raise ValueError(
            f"Lattice has a migration, which is a rate in continuous time, and {name} "
            "takes steps. Use Gillespie or ODE, or leave the migration at 0."
        )
    for flow in flows_of(model)[0] if dt is None else ():
        if flow.rate.per_step and not (flow.is_stay and mixing.asynchronous):
            instead = "an Erlang stay" if flow.is_stay else "a rate"
            raise ValueError(
                f"{flow.rule.name} uses {type(flow.rate).__name__}, which counts in steps, "
                f"and {name} has none. Use Recurrence or Chain, or give it {instead}."
            )


def warn_of_long_steps(model: Model, name: str, dt: float | None) -> None:
    """A stage that is left at the rate r lasts x / (1 - exp(-x)) times too long in steps,
    where x = r dt. Only rates that are known before the run can be checked."""
    leaving: dict[Any, float] = {}
    for rule, rate, _ in flows_of(model)[0] if dt else ():
        if rule.source and not (rule.by or rate.per_step or is_traced(rate.value)):
            known = np.asarray(known_values(rate.value)[0])
            fastest = float(known.max(initial=0)) * rate.stages
            leaving[rule.source] = leaving.get(rule.source, 0) + fastest
    state = max(leaving, key=leaving.__getitem__, default=None)
    if dt and state and _LONG_STEP < (x := leaving[state] * dt) < math.inf:
        shorter = dt / next(n for n in _DIVISORS if x / n <= 0.1 or n == _DIVISORS[-1])
        warn(
            f"In steps of dt={dt:g}, a stay in {state} lasts {x / -math.expm1(-x):.3g} "
            f"times as long as its rates say, which changes R0 and the timing. Pass "
            f"{name}(dt={shorter:g}), or give chances per step by Prob."
        )
