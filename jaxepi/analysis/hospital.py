"""The hospital beds that an epidemic needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_scalar
from jaxepi._numerics.display import printed
from jaxepi._numerics.faults import enforce, merge, require, require_non_negative
from jaxepi._numerics.guards import chance_within
from jaxepi._numerics.labels import read_labelled
from jaxepi._numerics.schedules import Numbers
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi.methods.shared.state import parts_of
from jaxepi.simulation.result import Run, saved_in


@printed
class Beds(NamedTuple):
    """Expected beds, given the cases of each trial.

    Attributes:
        needed: at each saved time.
        lacking: those of them above the capacity.
        time_over: how long the need is above the capacity, in the units of `ts`.
    """

    needed: Float[Array, "*trials times"]
    lacking: Float[Array, "*trials times"]
    time_over: Float[Array, "*trials"]


@quiet_about_nan
def beds(
    run: Run,
    source: str,
    target: str,
    *,
    share: Numbers,
    stay: ArrayLike,
    capacity: ArrayLike = jnp.inf,
    occupied: ArrayLike = 0.0,
) -> Beds:
    """The hospital beds that a run's cases need, and how long they exceed the capacity.

    A share of the flow from `source` to `target` is admitted, evenly within each
    interval, so the beds H follow

        dH/dt = share * flow - H / stay.

    Args:
        run: from `simulate`.
        source: the state that cases leave, such as "E".
        target: the state that they enter, such as "I".
        share: of those cases, from 0 to 1. One number; or one for each group, such as
            each age, if the run has `detail=True`.
        stay: the mean of an exponential stay, in the units of `ts`.
        capacity: the beds that there are.
        occupied: the beds in use at the first time.

    Examples:
        >>> run = je.simulate(je.SIR(0.3, 0.1), je.WellMixed(1000), {"I": 10}, [0, 30, 60])
        >>> print(je.beds(run, "S", "I", share=0.1, stay=8).needed.round(1))
        [ 0.  19.4  5.1]
    """
    sites = parts_of(run.final).sites
    share = jnp.asarray(sites.aligned(read_labelled(share, "share")))
    sites.check_shape(share.shape, "share", rate=True)
    if share.ndim and saved_in(run).incidence.sites is None:
        raise ValueError(
            "share differs by group, and this run kept only total flows. Pass detail=True "
            "to simulate."
        )
    stay, capacity = as_scalar(stay, "stay"), as_scalar(capacity, "capacity")
    occupied = as_scalar(occupied, "occupied")
    faults = merge(
        require(
            (share >= 0) & (share <= 1), share, "share is <value>. Keep it from 0 to 1."
        ),
        require(
            (stay > 0) & (stay < jnp.inf), stay, "stay is <value>. Make it positive."
        ),
        require(
            capacity >= 0, capacity, "capacity is <value>. It must not be negative."
        ),
        require_non_negative(occupied, "occupied"),
    )
    cases = (run.detail_flow if share.ndim else run.flow)(source, target)
    admitted = (share * cases).sum(range(-share.ndim, 0))
    admitted = jnp.where(run.ok[..., None], admitted, jnp.nan)
    gaps = jnp.broadcast_to(jnp.diff(run.ts), admitted.shape)

    def interval(before: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        new, stays = x
        after = before * jnp.exp(-stays) + new * chance_within(stays) / stays
        return after, after

    first = jnp.broadcast_to(occupied, run.ok.shape)
    _, later = lax.scan(interval, first.T, (admitted.T, gaps.T / stay))
    needed = jnp.concat([first[..., None], later.T], axis=-1)
    ends = jnp.stack([needed[..., :-1], needed[..., 1:]])
    low, high = ends.min(0), ends.max(0)
    crossing = (low < capacity) & (capacity < high)
    part = jnp.where(crossing, high - capacity, 0) / jnp.where(crossing, high - low, 1)
    over = gaps * jnp.where(crossing, part, high > capacity)
    return enforce(
        Beds(needed, jnp.maximum(needed - capacity, 0), over.sum(-1)), faults
    )
