"""Ways to say how soon a transition happens, other than a plain rate."""

import math
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._numerics.arrays import as_float, as_size, is_traced, on_host
from jaxepi._numerics.faults import (
    Faults,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.schedules import (
    Numbers,
    Schedule,
    ScheduleLike,
    as_schedule,
    known_values,
)


class Prob(eqx.Module):
    """A probability per step, for `Recurrence` and `Chain`.

    In an `Infection` it is the chance for each infectious contact of weight 1.

    Args:
        p: from 0 to 1. A number, an array of the population's shape, a function of
            time or a `Responsive`.
    """

    p: Schedule

    def __init__(self, p: ScheduleLike):
        self.p = as_schedule(p, "p of Prob")
        raise_known(fixed_faults(self, "Prob"))


class Erlang(eqx.Module):
    """A stay of several exponential stages in a row, for a `Transition`.

    The mean stay is 1 / `rate`, and its standard deviation 1 / (`rate` sqrt(`stages`)).

    Args:
        rate: per unit time. A number, an array of the population's shape, a function of
            time or a `Responsive`.
        stages: how many stages. One gives the usual exponential stay.
    """

    rate: Schedule
    stages: int = eqx.field(static=True)

    def __init__(self, rate: ScheduleLike, stages: int):
        self.rate = as_schedule(rate, "rate of Erlang")
        self.stages = as_size(stages, "stages of Erlang")
        raise_known(fixed_faults(self, "The rate of Erlang"))


class After(eqx.Module):
    """A fixed stay of `n` steps, for a `Transition` under `Recurrence` and `Chain`.

    On a `Lattice`, `ODE` takes it too, as `n` stages that each last 1 on average.

    Args:
        n: at least 1. A number or an array of the population's shape. A fraction mixes
            the two nearest stays: with 5.25, a quarter stay 6 steps and the rest 5.
        longest: an upper bound on `n`, needed only when `n` is traced.
    """

    n: Float[Array, "*#shape"]
    stages: int = eqx.field(static=True)

    def __init__(self, n: Numbers, *, longest: int | None = None):
        self.n = as_float(n, "n of After")
        if longest is not None:
            self.stages = as_size(longest, "longest of After")
        elif is_traced(n):
            raise TypeError(
                "n of After is traced, so its size is unknown. Pass an upper bound, as "
                "in After(n, longest=10)."
            )
        else:
            most = on_host(n, "n of After").max(initial=1)
            self.stages = math.ceil(most) if np.isfinite(most) else 1
        raise_known(fixed_faults(self, "n of After"))


Rate: TypeAlias = Schedule | Prob | Erlang | After
RateLike: TypeAlias = ScheduleLike | Prob | Erlang | After


def as_rate(x: Any, name: str) -> Rate:
    return x if isinstance(x, Prob | Erlang | After) else as_schedule(x, name)


def schedule_of(rate: Rate) -> Schedule:
    """The number or function inside a rate."""
    if isinstance(rate, Prob):
        return rate.p
    if isinstance(rate, Erlang):
        return rate.rate
    return rate.n if isinstance(rate, After) else rate


def value_faults(rate: Rate, value: Array, name: str) -> Faults:
    """Check one value that the rate takes."""
    if isinstance(rate, Prob):
        message = f"{name} is <value>. A probability must be from 0 to 1."
        return require((value >= 0) & (value <= 1), value, message)
    if isinstance(rate, After):
        return merge(
            require(
                (value >= 1) & jnp.isfinite(value),
                value,
                f"{name} is <value>. A stay must be finite, and at least 1 step.",
            ),
            require(
                value <= rate.stages,
                value,
                f"{name} is <value>, above longest={rate.stages}. Raise longest.",
            ),
        )
    return require_non_negative(value, name)


def fixed_faults(rate: Rate, name: str) -> Faults:
    """Check the values that are known without running the model."""
    values, faults = known_values(schedule_of(rate))
    return merge(faults, value_faults(rate, values, name))
