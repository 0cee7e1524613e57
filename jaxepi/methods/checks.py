"""Checking that a model's numbers make sense on a population."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.schedules import Schedule, varies
from jaxepi._numerics.text import warn
from jaxepi.methods.start import check_shape, require_whole
from jaxepi.models.model import Model, moves_of, rules_of
from jaxepi.models.rates import After, Prob, schedule_of, value_faults
from jaxepi.models.transitions import (
    Infection,
    Rule,
    Threshold,
    Transition,
    rate_name,
    rate_of,
)
from jaxepi.populations.base import AbstractPopulation
from jaxepi.populations.neighbours import LARGEST_THRESHOLD

_ONE = 1 + 2.0**-22  # And rounding.
_LONG_STEP = 0.376  # The rate times dt at which a stay is a fifth too long.
_DIVISORS = [n * 10**k for k in range(12) for n in (1, 2, 5)]


def setting_faults(model: Model, population: AbstractPopulation, whole: bool) -> Faults:
    """Check whatever does not change during a run."""
    faults = [population._faults(), *(t._faults() for t in model.transitions)]
    if whole and not population._individual:
        sizes = population._people()
        faults.append(require_whole(sizes, "The population's size"))
        faults.append(require_whole(sizes.sum(dtype=float), "The population's size"))
    for move in moves_of(model):
        for name, x in (("count", move.count), ("fraction", move.fraction)):
            if x is not None:
                check_shape(x, f"{name} of {move}", population)
        if whole and move.count is not None:
            faults.append(require_whole(move.count, f"count of {move}"))
    for rule in rules_of(model):
        if isinstance(rule, Infection):
            for state, c in zip(rule.by, rule.infectiousness or (), strict=False):
                check_shape(c, f"by[{state!r}] of {rule}", population)
    return merge(*faults, merge() if whole else threshold_faults(model, population))


def threshold_faults(model: Model, population: AbstractPopulation) -> Faults:
    """For methods that find a `Threshold` by `_at_least`."""
    return merge(
        *(
            require(
                rule.at_least <= LARGEST_THRESHOLD,
                rule.at_least,
                f"at_least of {rule} is <value>, but this method counts only to "
                f"{LARGEST_THRESHOLD} neighbours. Use Chain.",
            )
            for rule in rules_of(model)
            if isinstance(rule, Threshold)
            and population._most_neighbours() > LARGEST_THRESHOLD
        )
    )


def schedules_of(
    rules: Sequence[Rule], population: AbstractPopulation
) -> list[tuple[str, Schedule]]:
    """All that may change during a run, by name: the rules', then the population's."""
    own = [(rate_name(rule), schedule_of(rate_of(rule))) for rule in rules]
    return [*own, *population._schedules().items()]


def check_time(
    model: Model, population: AbstractPopulation, name: str, dt: Any
) -> None:
    """Refuse what has no meaning in the method's kind of time."""
    if population._exchange(model.states) and dt is not None:
        raise ValueError(
            f"Lattice has a migration, which is a rate in continuous time, and {name} "
            "takes steps. Use Gillespie or ODE, or leave the migration at 0."
        )
    for rule in rules_of(model) if dt is None else ():
        rate = rate_of(rule)
        if isinstance(rate, Prob if population._asynchronous else Prob | After):
            instead = "a rate" if isinstance(rate, Prob) else "an Erlang stay"
            raise ValueError(
                f"{rule} uses {type(rate).__name__}, which counts in steps, and {name} "
                f"has none. Use Recurrence or Chain, or give it {instead}."
            )


def warn_of_long_steps(model: Model, name: str, dt: float | None) -> None:
    """A stage that is left at the rate r lasts x / (1 - exp(-x)) times too long in steps,
    where x = r dt. Only rates that are known before the run can be checked."""
    leaving: dict[str, Any] = {}
    for rule in rules_of(model) if dt else ():
        rate = rate_of(rule)
        known: Any = schedule_of(rate)
        known = 0 if is_traced(known) else getattr(known, "values", known)
        counted = isinstance(rule, Transition) and not isinstance(rate, Prob | After)
        if counted and not varies(known):
            fastest = np.asarray(known).max(initial=0) * getattr(rate, "stages", 1)
            leaving[rule.source] = leaving.get(rule.source, 0) + float(fastest)
    state = max(leaving, key=leaving.__getitem__, default=None)
    if dt and state and _LONG_STEP < (x := leaving[state] * dt) < math.inf:
        shorter = dt / next(n for n in _DIVISORS if x / n <= 0.1 or n == _DIVISORS[-1])
        warn(
            f"In steps of dt={dt:g}, a stay in {state} lasts {x / -math.expm1(-x):.3g} "
            f"times as long as its rates say, which changes R0 and the timing. Pass "
            f"{name}(dt={shorter:g}), or give chances per step by Prob."
        )


def moment_faults(
    rules: Sequence[Rule], values: Sequence[Array], population: AbstractPopulation
) -> Faults:
    """Check the values that `schedules_of` have at one moment of one trial."""
    values, own = values[: len(rules)], values[len(rules) :]
    faults, shares = [population._schedule_faults(own)], {}
    for rule, value in zip(rules, values, strict=True):
        check_shape(value, rate_name(rule), population)
        faults.append(value_faults(rate_of(rule), value, rate_name(rule)))
        if not isinstance(rate_of(rule), Prob):
            continue
        if isinstance(rule, Transition):
            shares.setdefault(rule.source, []).append(value)
        elif isinstance(rule, Infection):
            for c in rule.infectiousness or (jnp.ones(()),):
                chance = population._at(own)._largest_chance(value, c)
                message = (
                    f"{rule} gives one contact the probability <value>: Prob times "
                    "weight times infectiousness exceeds 1. Lower one, or use a rate."
                )
                faults.append(require(chance <= _ONE, chance, message))
    for state, chances in shares.items():
        if len(chances) > 1:
            total = sum(chances[1:], chances[0])
            message = (
                f"The Prob exits from {state} add up to <value>. They exclude each "
                "other, so lower them to a sum of at most 1."
            )
            faults.append(require(total <= _ONE, total, message))
    return merge(*faults)
