"""The names under which checkpoints know the parts of a model. They never change."""

import jax
import jax.numpy as jnp

from jaxepi._numerics.fingerprint import Forms, Stored
from jaxepi._numerics.functions import Force
from jaxepi._numerics.matrices import Matrix
from jaxepi._numerics.patterns import Periodic, Spells
from jaxepi._numerics.programs import Program
from jaxepi._numerics.rate_functions import Responsive, Timed
from jaxepi._numerics.schedules import Knots, Steps
from jaxepi._numerics.sparsity import Sparsity
from jaxepi.models.demography import Birth, Death, Inflow, Travel
from jaxepi.models.model import Model
from jaxepi.models.noise import Drift, WhiteNoise
from jaxepi.models.phases import Phases
from jaxepi.models.rates import AbstractRate, After, Erlang, Prob
from jaxepi.models.switches import Switch
from jaxepi.models.transitions import Infection, Move, Threshold, Transition


def _hazards(rate: AbstractRate) -> Program:
    return Program(
        lambda *args: (rate.leaving(*args), rate.advancing(*args)),
        jax.ShapeDtypeStruct((1,), jnp.result_type(float)),
        jax.ShapeDtypeStruct((rate.stages,), jnp.result_type(int)),
    )


FORMS: Forms = {
    Model: Stored(
        "Model",
        "transitions states infected reservoirs",
        version_1="transitions states reservoirs",
    ),
    Transition: Stored("Transition", "source target rate same_stay"),
    Infection: Stored(
        "Infection", "source target rate by infectiousness force layer same_stay"
    ),
    Threshold: Stored("Threshold", "source target by at_least"),
    Move: Stored(
        "Move",
        "source target at count fraction to=_to remainders=_remainders",
        version_1="source target at count fraction _to",
    ),
    Birth: Stored("Birth", "target rate into=_into by weights"),
    Inflow: Stored("Inflow", "target rate into=_into"),
    Death: Stored("Death", "source rate"),
    Travel: Stored("Travel", "source route=_route rate=_rate"),
    Switch: Stored("Switch", "name count above below duration"),
    Prob: Stored("Prob", "p"),
    Erlang: Stored("Erlang", "rate stages"),
    After: Stored("After", "n stages"),
    # A `Stay` is known by the stages that the run gives it, so any law will do.
    Phases: Stored(
        "Phases",
        "exits onward profile=_profile dt=_dt stepwise=_stepwise width=_width",
        derived="value stages _error",
        version_1="value exits onward _profile stages _dt _stepwise",
    ),
    AbstractRate: Stored("own rate", "value stages per_step", code=_hazards),
    WhiteNoise: Stored(
        "WhiteNoise",
        "rate sigma name dt number=_number",
        derived="_identity",
        version_1="rate sigma name dt",
    ),
    Drift: Stored(
        "Drift",
        "rate sigma name dt reversion number=_number",
        derived="_identity",
        version_1="rate sigma name dt reversion",
    ),
    Steps: Stored(
        "Steps", "times values remainders=_remainders", version_1="times values"
    ),
    Knots: Stored(
        "Knots", "times values log remainders=_remainders", version_1="times values log"
    ),
    Periodic: Stored(
        "Periodic",
        "durations values remainders=_remainders",
        derived="_phase",
        version_1="durations values",
    ),
    Spells: Stored(
        "Spells",
        "starts ends slots period size remainders=_remainders",
        derived="_phase",
        version_1="starts ends slots period size",
    ),
    Timed: Stored(
        "Timed",
        "fn jumps bound remainders=_remainders",
        derived="_epoch",
        version_1="fn jumps bound",
    ),
    Responsive: Stored(
        "Responsive",
        "fn jumps bound remainders=_remainders",
        derived="_epoch",
        version_1="fn jumps bound",
    ),
    Force: Stored("Force", "fn"),
    Matrix: Stored(
        "Matrix",
        "values links axis",
        derived="name along labels partial one_sided ndim",
        version_1="values links name along labels partial one_sided axis ndim",
    ),
    Sparsity: Stored("Sparsity", "size starts ends"),
}
