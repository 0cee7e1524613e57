"""How high an epidemic rose, and how many it reached."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Real

from jaxepi._numerics.display import printed
from jaxepi._numerics.guards import divide
from jaxepi._numerics.settings import usual_settings
from jaxepi.methods.shared.people import is_coded
from jaxepi.methods.shared.state import parts_of
from jaxepi.models.infected import Cases
from jaxepi.simulation.result import Run, saved_in


@printed
class Peak(NamedTuple):
    """The first saved time at which a count is highest, and the count then."""

    time: Float[Array, "*trials"]
    value: Real[Array, "*trials"]


@usual_settings
def peak(run: Run, state: str = "I") -> Peak:
    """The peak of `state` in each trial, among the saved times: save often to refine it.

    Args:
        run: from `simulate`.
        state: the state whose count is taken.

    Examples:
        >>> run = je.simulate(je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60])
        >>> je.peak(run)
        Peak(time=30, value=290.024)
    """
    if (counts := run[state]).ndim > run.ok.ndim + 1:
        raise ValueError(
            f"{state} has a value for each group, and so no one peak. Take the maxima of "
            f'run["{state}"] along its axis of time.'
        )
    index = counts.argmax(-1, keepdims=True)
    time = jnp.take_along_axis(jnp.broadcast_to(run.ts, counts.shape), index, -1)
    value = jnp.take_along_axis(counts, index, -1)
    return Peak(jnp.where(run.ok, time[..., 0], jnp.nan), value[..., 0])


@usual_settings
def final_size(run: Run) -> Float[Array, "*trials"]:
    """The infections in each trial, in people: those at the start, and all that follow.

    Imported cases count, and so does each reinfection. Reservoirs do not.

    Over the population's size, it is the attack rate.

    Examples:
        >>> run = je.simulate(je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 300])
        >>> print(f"{je.final_size(run):.0f}")
        941
    """
    cases = _among_people(run, "final_size")
    total = jnp.zeros(run.ok.shape)
    for state in cases.infected:
        total += run[state][..., 0]
    for source, target in cases.infections:
        total += run.flow(source, target).sum(-1, dtype=float)
    return jnp.where(run.ok, total, jnp.nan)


@usual_settings
def risk(run: Run, *, ever: bool = False) -> Float[Array, "times *shape"]:
    """Each node's or site's chance of being infected at each time; for a group, the share.

    Over trials it is their mean. The run needs `detail="counts"` or `detail=True`.

    Args:
        run: from `simulate`.
        ever: the chance of having been infected in the run so far, which needs
            `detail=True`. Where infection can recur, only sampled individuals tell it.

    Examples:
        >>> setting = je.SI(je.Prob(0.5)), je.Graph.cycle(5), {"I": {0: 1}}, [0, 1]
        >>> print(je.risk(je.simulate(*setting, je.Recurrence(), detail=True))[-1])
        [1.  0.5 0.  0.  0.5]
    """
    reading, time = _among_people(run, "risk"), run.ok.ndim
    layout = parts_of(run.final).layout
    sizes = sum((run.detail(state) for state in layout.living), jnp.zeros(()))
    cases = sum((run.detail(state) for state in reading.infected), 0 * sizes)
    turnover = [(a or b) in layout.living for a, b in layout.pairs if not (a and b)]
    if ever and (any(turnover) or layout.routed):
        raise ValueError(
            "People come and go in this model, so a group's past cases are not its present "
            "people's. Sum run.detail_flow, or count those who have recovered."
        )
    if ever:
        flows = [run.detail_flow(*pair) for pair in reading.infections]
        first, later = jnp.split(cases, [1], time)
        cases = jnp.concat([first, sum(flows, 0 * later)], axis=time).cumsum(time)
        if is_coded(parts_of(run.final).people):
            cases = jnp.minimum(cases, 1)
        elif any(source in layout.after_infection for source, _ in reading.infections):
            raise ValueError(
                "Infection can recur in this model, and this run does not tell first "
                "cases from later ones. Sample individuals, by Chain on a Graph, say."
            )
    return divide(cases, sizes).mean(range(time))


def _among_people(run: Run, analysis: str) -> Cases:
    cases = saved_in(run).cases.certain(analysis)
    living = parts_of(run.final).layout.living
    infected = tuple(s for s in cases.infected if s in living)
    infections = tuple(pair for pair in cases.infections if pair[1] in living)
    return dataclasses.replace(cases, infected=infected, infections=infections)
