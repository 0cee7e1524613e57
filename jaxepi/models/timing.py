"""What a model asks of the way in which its time advances."""

from jaxepi._numerics.faults import Faults, merge
from jaxepi.models.model import Model, flows_of
from jaxepi.models.phases import Phases


def counts_in_steps(model: Model) -> bool:
    """Whether any part of it is declared for one step, as a `Prob` or a `Threshold` is."""
    return any(
        x.rule.threshold or x.rate.per_step for x in flows_of(model)[0] if not x.ages
    )


def stay_faults(model: Model) -> Faults:
    """Check that the stages of each `Stay`, once laid out, follow its law."""
    rates = ((x.rate, f"The Stay of {x.rule.name}") for x in flows_of(model)[0])
    return merge(*(x._misfit(name) for x, name in rates if isinstance(x, Phases)))
