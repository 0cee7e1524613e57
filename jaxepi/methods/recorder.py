"""What a method saves on its way."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi._numerics.faults import Faults, merge
from jaxepi.methods.people import Flows, People, in_state
from jaxepi.methods.state import Clock, State
from jaxepi.models.layout import Layout
from jaxepi.populations.sites import Sites

T = TypeVar("T")
Detail: TypeAlias = bool | Literal["counts"]


class Law(eqx.Module):
    """The probability of each way to share `people` among the states."""

    p: Array
    people: int = eqx.field(static=True)


class Snapshot(NamedTuple):
    """What is saved at one time. All but the totals is kept only on request."""

    totals: dict[str, Array]
    people: People | None
    places: Array | None
    law: Law | None = None
    score: Array | None = None  # As in `Slopes`.


class Traffic(NamedTuple):
    """What is saved for one interval. `sites` is kept only on request."""

    totals: Flows
    sites: Flows | None


class Path(NamedTuple):
    """A method's output: snapshots and traffic stacked in time, and the last state."""

    snapshots: Snapshot
    traffic: Traffic
    final: State


@dataclasses.dataclass(frozen=True)
class Recorder:
    """Reduces a run to what the user asked to keep, as it goes."""

    layout: Layout
    sites: Sites
    detail: Detail
    total: Callable[[Array], Array]  # Sums over the sites.

    def snapshot(self, people: People, places: Array | None = None) -> Snapshot:
        states = self.layout.states
        totals = {s: self.total(in_state(people, self.layout, s)) for s in states}
        if self.detail and isinstance(people, dict):
            people = {s: x.sum(0, keepdims=True) for s, x in people.items()}
        return Snapshot(totals, *((people, places) if self.detail else (None, None)))

    def no_traffic(self, zero: Array) -> Traffic:
        """Flows of `zero`, which has the type and shape of a total."""
        at_sites = jnp.broadcast_to(zero, self.sites.shape + zero.shape)
        return Traffic(
            dict.fromkeys(self.layout.pairs, zero),
            dict.fromkeys(self.layout.pairs, at_sites) if self.detail is True else None,
        )

    def add(self, traffic: Traffic, flows: Flows) -> Traffic:
        """`traffic` plus the given flows at each site."""

        def plus(old: Flows, new: Flows) -> Flows:
            return {k: x + new[k] if k in new else x for k, x in old.items()}

        totals = plus(traffic.totals, {k: self.total(x) for k, x in flows.items()})
        return Traffic(totals, traffic.sites and plus(traffic.sites, flows))

    def scan(
        self,
        advance: Callable[[T, PyTree], tuple[T, Traffic]],
        snapshot: Callable[[T], Snapshot],
        carry: T,
        intervals: PyTree,
    ) -> tuple[T, Snapshot, Traffic]:
        """Advance through each interval, saving the start and then each end."""

        def body(carry: T, interval: PyTree) -> tuple[T, PyTree]:
            carry, traffic = advance(carry, interval)
            return carry, (snapshot(carry), traffic)

        end, (later, traffic) = lax.scan(body, carry, intervals)
        snapshots = jax.tree.map(
            lambda a, b: jnp.concat([a[None], b]), snapshot(carry), later
        )
        return end, snapshots, traffic

    def path(
        self,
        snapshots: Snapshot,
        traffic: Traffic,
        t: Array,
        clock: Clock,
        people: People,
        places: Array | None = None,
        joint: PyTree = None,
    ) -> Path:
        latest = {k: x[-1:].sum(0) for k, x in traffic.totals.items()}
        final = State(t, clock, people, places, joint, latest, self.layout, self.sites)
        return Path(snapshots, traffic, final)


def overflow_faults(traffic: Traffic) -> Faults:
    """A fault, for each trial, where a flow of whole people has wrapped round."""
    message = (
        "A flow between two saved times passed the largest integer. Save more often, or "
        'call jax.config.update("jax_enable_x64", True) first.'
    )
    flows = traffic.totals.values()
    return merge(*(Faults({message: (x < 0, jnp.zeros_like(x))}) for x in flows))
