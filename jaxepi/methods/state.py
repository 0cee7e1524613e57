"""Where a run stands, and what a method saved on the way there."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, Real

from jaxepi.methods.people import Flows, People, in_state
from jaxepi.models.layout import Layout
from jaxepi.populations.sites import Sites

T = TypeVar("T")
Detail: TypeAlias = bool | Literal["counts"]


class Clock(NamedTuple):
    """Discrete time as `origin + tick * dt`, which gathers no rounding error.

    `tick` also addresses the random numbers, so it goes on counting across runs.
    """

    origin: Float[Array, "..."]
    tick: Int[Array, "..."]


class State(eqx.Module):
    """Everything needed to go on: pass it to `simulate` as `init`, or to `step`.

    It comes from `run.final`, or from a method's `init` or `step`. After `trials=` or
    `vmap`, every array has leading axes of trials.

    Attributes:
        t: the time.
    """

    t: Float[Array, "*trials"]
    _clock: Clock
    _people: People
    _flows: Flows
    _layout: Layout = eqx.field(static=True)
    _sites: Sites = eqx.field(static=True)

    def __getitem__(self, state: str) -> Real[Array, "*trials"]:
        """The number of people in `state`."""
        x = self.detail(state)
        return x.sum(range(x.ndim - len(self._sites.shape), x.ndim))

    def detail(
        self, state: str, *, at: Hashable = None
    ) -> Real[Array, "*trials_shape"]:
        """The people in `state` in each group, node or site; or in the one `at`."""
        return read_people(self._people, self._layout, self._sites, state, at)

    def flow(self, source: str, target: str) -> Real[Array, "*trials"]:
        """How many moved from `source` to `target` in the latest `step` or interval."""
        return self._flows[self._layout.known_pair(source, target)]


def read_people(
    people: People, layout: Layout, sites: Sites, state: str, at: Hashable
) -> Array:
    """One state's people from arrays that end in the population's shape."""
    x = in_state(people, layout, layout.known(state), -1 - len(sites.shape))
    return at_site(x.astype(int) if x.dtype == bool else x, sites, at)


def at_site(x: Array, sites: Sites, at: Hashable) -> Array:
    return x if at is None else x[..., *sites.index(at)]


class Snapshot(NamedTuple):
    """What is saved at one time. `people` is kept only on request."""

    totals: dict[str, Array]
    people: People | None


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

    def snapshot(self, people: People) -> Snapshot:
        states = self.layout.states
        totals = {s: self.total(in_state(people, self.layout, s)) for s in states}
        if self.detail and isinstance(people, dict):
            people = {s: x.sum(0, keepdims=True) for s, x in people.items()}
        return Snapshot(totals, people if self.detail else None)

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
        advance: Callable[[People, T, PyTree], tuple[People, T, Traffic]],
        people: People,
        carry: T,
        intervals: PyTree,
    ) -> tuple[People, T, Snapshot, Traffic]:
        """Advance through each interval, saving the start and then each end."""

        def body(both: tuple[People, T], interval: PyTree) -> tuple[PyTree, PyTree]:
            people, carry, traffic = advance(*both, interval)
            return (people, carry), (self.snapshot(people), traffic)

        first = self.snapshot(people)
        (people, carry), (later, traffic) = lax.scan(body, (people, carry), intervals)
        snapshots = jax.tree.map(lambda a, b: jnp.concat([a[None], b]), first, later)
        return people, carry, snapshots, traffic

    def path(
        self,
        snapshots: Snapshot,
        traffic: Traffic,
        t: Array,
        clock: Clock,
        people: People,
    ) -> Path:
        latest = {k: x[-1:].sum(0) for k, x in traffic.totals.items()}
        final = State(t, clock, people, latest, self.layout, self.sites)
        return Path(snapshots, traffic, final)
