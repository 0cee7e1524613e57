"""Ways to say how soon a transition happens, other than a plain rate."""

import abc
import dataclasses
import math
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._numerics.arrays import as_size, is_traced, on_host
from jaxepi._numerics.faults import (
    Faults,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.guards import reaches
from jaxepi._numerics.labels import read_labelled, split_table, unlabelled
from jaxepi._numerics.memory import TooLarge
from jaxepi._numerics.names import Default
from jaxepi._numerics.rate_functions import as_schedule
from jaxepi._numerics.schedules import (
    AbstractSchedule,
    Numbers,
    Schedule,
    ScheduleLike,
    known_values,
)

# Each stage has rows of its own in the table of flows. So many take ten seconds to trace.
MOST_STAGES = 2**17


def read_stages(x: int, name: str) -> int:
    """Return a number of stages, unless it is too many. `name` says what asks for them."""
    if (stages := as_size(x, name)) > MOST_STAGES:
        raise TooLarge(
            f"{name} is {stages:,}, and a model may have {MOST_STAGES:,} stages in all. "
            "Use fewer. For a long fixed stay, take a longer step."
        )
    return stages


class AbstractRate(eqx.Module):
    """How soon a transition happens: a stay of one or more stages in a row.

    A subclass has a field `value`, and gives `leaving`. Every method then takes it, and
    `check_contract` tries it. Other fields may hold parameters that all sites share.

    Attributes:
        value: a number, an array of the population's shape, a function of time or a
            `Responsive`. It is not negative.
        stages: how many stages the stay has; 1 by default. People enter the first.
        per_step: whether `leaving` and `advancing` are chances in a step of discrete
            time. By default they are hazards, per person and unit time.

    Examples:
        >>> class Capped(je.AbstractRate):
        ...     value: float
        ...     def leaving(self, value, stage):
        ...         return jnp.minimum(value, 2.0)
        >>> print(je.Model(je.Transition("I", "R", Capped(5.0))).equations())
        dI/dt = -2 * I
        dR/dt = 2 * I
    """

    value: eqx.AbstractVar[Any]
    stages = Default(1)
    per_step = Default(False)
    _is_stay = property(lambda self: self.stages > 1)
    _has_law = False  # Whether its stages stand for a distribution, and take no factor.
    _has_profile = False  # Whether they differ in infectiousness.
    _stepwise = Default(False)
    _edged = property(lambda self: None)  # See `Flow.edged`.

    @abc.abstractmethod
    def leaving(self, value: Array, stage: Int[Array, "..."]) -> Array:
        """The hazard of going from `stage`, counted from 0, to the transition's target.

        `value` is the present one, and the two broadcast. A hazard may not fall as
        `value` rises, since `Gillespie` bounds it by the highest value to come.
        """

    def advancing(self, value: Array, stage: Int[Array, "..."]) -> Array:
        """Likewise, the hazard of going on to the next stage. The last has none."""
        return jnp.zeros(())

    def _faults(self, value: Array, name: str) -> Faults:
        """Check values that the rate takes."""
        x, stage = jnp.asarray(value)[..., None], jnp.arange(self.stages)
        ways = self.leaving(x, stage), self.advancing(x, stage[:-1])
        hazards = (require_non_negative(way, f"A hazard from {name}") for way in ways)
        return merge(require_non_negative(value, name), *hazards)


class Hazard(AbstractRate):
    """A plain rate, per person and unit time."""

    value: Schedule
    _edged = property(lambda self: self.value)

    def leaving(self, value: Array, stage: Array) -> Array:
        return value

    def _faults(self, value: Array, name: str) -> Faults:
        return require_non_negative(value, name)


class Prob(AbstractRate):
    """A probability per step, for `Recurrence` and `Chain`.

    In an `Infection` it is the chance for each infectious contact of weight 1.

    A plain number is a rate instead, and gives the probability 1 - exp(-rate dt).

    Args:
        p: from 0 to 1. A number, an array of the population's shape, a function of
            time or a `Responsive`.

    Examples:
        >>> print(je.SIR(je.Prob(0.3), je.Prob(0.1)).equations())
        change in S = -S * (1 - (1 - 0.3 / N) ** I)
        change in I = S * (1 - (1 - 0.3 / N) ** I) - 0.1 * I
        change in R = 0.1 * I
        N = S + I + R
    """

    p: Schedule
    value = _edged = property(lambda self: self.p)
    per_step = True

    def __init__(self, p: ScheduleLike):
        self.p = as_schedule(p, "p of Prob")
        raise_known(rate_faults(self, "Prob"))

    def leaving(self, value: Array, stage: Array) -> Array:
        return value

    def _faults(self, value: Array, name: str) -> Faults:
        message = f"{name} is <value>. A probability must be from 0 to 1."
        return require((value >= 0) & (value <= 1), value, message)


class Erlang(AbstractRate):
    """A waiting time of several exponential stages in a row: the linear chain trick.

    Each of the k stages is left at k `rate`, so the time is gamma distributed. Its mean
    is 1 / `rate`, and its standard deviation 1 / (`rate` sqrt(k)).

    Args:
        rate: per unit time. A number, an array of the population's shape, a function of
            time or a `Responsive`.
        stages: how many stages. One gives the usual exponential stay.

    Examples:
        >>> print(je.Model(je.Transition("E", "I", je.Erlang(0.25, 2))).equations())
        dE[1]/dt = -2 * 0.25 * E[1]
        dE[2]/dt = 2 * 0.25 * E[1] - 2 * 0.25 * E[2]
        dI/dt = 2 * 0.25 * E[2]

    References:
        Wearing, Rohani and Keeling, "Appropriate models for the management of infectious
        diseases".
    """

    rate: Schedule
    stages: int = eqx.field(static=True)
    value = _edged = property(lambda self: self.rate)
    _is_stay = True

    def __init__(self, rate: ScheduleLike, stages: int):
        self.rate = as_schedule(rate, "rate of Erlang")
        self.stages = read_stages(stages, "stages of Erlang")
        raise_known(rate_faults(self, "The rate of Erlang"))

    def leaving(self, value: Array, stage: Array) -> Array:
        return jnp.where(stage == self.stages - 1, value * self.stages, 0)

    def advancing(self, value: Array, stage: Array) -> Array:
        return value * self.stages

    def _faults(self, value: Array, name: str) -> Faults:
        return require_non_negative(value, name)


class After(AbstractRate):
    """A fixed stay of `n` steps, for a `Transition` under `Recurrence` and `Chain`.

    On a `Lattice`, `ODE` takes it too, as `n` stages that each last 1 on average.

    Args:
        n: at least 1. A number or an array of the population's shape. A fraction mixes
            the two nearest stays: with 5.25, a quarter stay 6 steps and the rest 5.
        longest: an upper bound on `n`, needed only when `n` is traced.

    Examples:
        >>> model = je.Model(je.Transition("I", "R", je.After(3)))
        >>> print(je.simulate(model, je.WellMixed(10), {}, range(5), je.Recurrence())["I"])
        [10. 10. 10.  0.  0.]
    """

    n: Float[Array, "*#shape"]
    stages: int = eqx.field(static=True)
    value = property(lambda self: self.n)
    _edged = property(lambda self: unlabelled(self.n) % 1)
    per_step = _is_stay = True

    def __init__(self, n: Numbers, *, longest: int | None = None):
        self.n = read_labelled(n, "n of After")
        if longest is None and is_traced(n):
            raise TypeError(
                "n of After is traced, so its size is unknown. Pass an upper bound, as "
                "in After(n, longest=10)."
            )
        name = "n of After" if longest is None else "longest of After"
        if longest is None:
            most = on_host(split_table(n, "n of After")[0], "n of After").max(initial=1)
            longest = math.ceil(most) if np.isfinite(most) else 1
        self.stages = read_stages(longest, name)
        raise_known(rate_faults(self, "n of After"))

    def leaving(self, value: Array, stage: Array) -> Array:
        return reaches(stage + 1, value)

    def advancing(self, value: Array, stage: Array) -> Array:
        return 1 - reaches(stage + 1, value)

    def _faults(self, value: Array, name: str) -> Faults:
        short = f"{name} is <value>. A stay must be finite, and at least 1 step."
        long = f"{name} is <value>, above longest={self.stages}. Raise longest."
        return merge(
            require((value >= 1) & (value < math.inf), value, short),
            require(value <= self.stages, value, long),
        )


class AbstractFactor(AbstractSchedule):
    """A rate times a factor that the run supplies."""

    rate: eqx.AbstractVar[Any]


_HAZARD = jax.tree.structure(Hazard(0))  # pyright: ignore[reportArgumentType]
Rate: TypeAlias = Schedule | AbstractRate
RateLike: TypeAlias = ScheduleLike | AbstractRate


def as_rate(x: Any, name: str) -> Rate:
    """A rate as a model holds it: with arrays for leaves."""
    if (
        hasattr(x, "cdf")
        and not isinstance(x, AbstractRate | AbstractSchedule)
        and hasattr(x, "mean")
    ):
        raise TypeError(
            f"{name} is a distribution. For a stay of that law, pass Stay(...)."
        )
    if not isinstance(x, AbstractRate):
        return as_schedule(x, name)
    if "value" not in vars(x):
        return x
    for field in dataclasses.fields(x):
        if field.name in ("stages", "per_step") and not field.metadata.get("static"):
            raise TypeError(
                f"{field.name} of {type(x).__name__} is structure. Declare it with "
                "eqx.field(static=True), or set it in the class."
            )
    x = eqx.tree_at(lambda rate: rate.value, x, as_schedule(x.value, name))
    return jax.tree.map(jnp.asarray, x)


def general(rate: Rate) -> AbstractRate:
    """The rate in the one form that the table reads, and without its factors."""
    if isinstance(rate, AbstractFactor):
        return general(rate.rate)
    if not isinstance(rate, AbstractRate):
        # Each call of `simulate` does this, and a module's constructor is slow.
        return _HAZARD.unflatten([rate])
    if not isinstance(rate.value, AbstractFactor):
        return rate
    if not isinstance(inner := general(rate.value), Hazard):
        raise TypeError(
            f"{type(rate).__name__} holds {type(inner).__name__}. Give it a plain rate."
        )
    return eqx.tree_at(lambda x: x.value, rate, inner.value)


def rate_faults(rate: AbstractRate, name: str) -> Faults:
    """Check the values that are known without running the model."""
    values, faults = known_values(rate.value)
    return merge(faults, rate._faults(values, name))
