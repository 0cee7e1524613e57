"""What a method saves on its way."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree, Real

from jaxepi._numerics.choose import tally
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults
from jaxepi._numerics.rows import prepend, scan_rows, with_axes, within
from jaxepi.methods.shared.people import OneMove, by_state, each_state, is_coded
from jaxepi.methods.shared.state import Parts, State
from jaxepi.models.layout import Layout
from jaxepi.models.memory import Memory
from jaxepi.populations.sites import Sites

T = TypeVar("T")
Detail: TypeAlias = bool | Literal["counts"]


class Law(eqx.Module):
    """The probability of each way to share `people` among the states."""

    p: Array
    people: int = eqx.field(static=True)  # If it is open, the most.
    lost: Array | None = None


class Snapshot(NamedTuple):
    """What is saved at one time. `people` and `places` are kept only on request."""

    totals: Real[Array, "states *trials"]
    people: Array | None = None  # Codes, or a row of counts for each state.
    places: Array | None = None
    law: Law | None = None
    score: Array | None = None  # As in `Tangents`.
    switches: Real[Array, "switches *trials"] | None = None
    drifts: Real[Array, "drifts *trials"] | None = None


class Incidence(NamedTuple):
    """The flows of one interval. `sites` is kept only on request, and has the rows of
    `Table.flows`."""

    totals: Real[Array, "pairs *trials"]
    sites: Real[Array, "pairs *shape_trials"] | None = None


class Trajectory(NamedTuple):
    """A method's output: snapshots and incidence stacked in time, and the last state."""

    snapshots: Snapshot
    incidence: Incidence
    final: Any  # A `State`.
    cases: Any = None  # The model's `Cases`.
    transmissions: Any = None  # A `CaseList`, on request.
    # Those of the saved times, if they are far from zero.
    remainders: Array | None = None


class Recorder(NamedTuple):
    """Reduces a run to what the user asked to keep, as it goes."""

    layout: Layout
    sites: Sites
    detail: Detail

    def totals(self, people: Array) -> Array:
        if is_coded(people):
            return each_state(self.layout, partial(self._among, people))
        return by_state(self._row_totals(people), self.layout)

    def snapshot(
        self,
        people: Array,
        places: Array | None = None,
        memory: Memory | None = None,
        totals: Array | None = None,
    ) -> Snapshot:
        kept = people if is_coded(people) else by_state(people, self.layout)
        kept, places = (kept, places) if self.detail else (None, None)
        totals = self.totals(people) if totals is None else totals
        saved, drifts = Snapshot(totals, kept, places), self.layout.drift_rows
        if memory and self.layout.switches:
            saved = saved._replace(switches=memory.on.astype(totals.dtype))
        return (
            saved._replace(drifts=memory.noise[:drifts]) if memory and drifts else saved
        )

    def no_incidence(self, dtype: type, *trials: int) -> Incidence:
        pairs = len(self.layout.pairs)
        shapes = [(pairs,), (pairs + len(self.layout.routed), *self.sites.shape)]
        shapes = shapes[: 1 + (self.detail is True)]
        return Incidence(*(jnp.zeros((*x, *trials), dtype) for x in shapes))

    def add(self, incidence: Incidence, flows: Array) -> Incidence:
        """Add a row of flows for each pair; or codes, of the pair that each person took."""
        if is_coded(flows):
            pairs = jnp.arange(len(self.layout.pairs), dtype=flows.dtype)
            totals = scan_rows(lambda _, p: (0, self._among(flows, p, 1)), 0, pairs)[1]
            flows = flows == with_axes(pairs, 1 + flows.ndim)
        else:
            totals = self._row_totals(flows[: len(self.layout.pairs)])
        return jax.tree.map(jnp.add, incidence, self._kept(totals, flows))

    def add_move(self, incidence: Incidence, move: OneMove, moved: Array) -> Incidence:
        new = self._kept(self._total(moved), moved.astype(incidence.totals.dtype))
        totals, sites = jax.tree.map(
            lambda x, y: x.at[move.pair].add(y), incidence, new
        )
        if sites is not None and self.layout.routed:
            sites = sites.at[move.arrival].add(move.arrived(moved), mode="drop")
        return Incidence(totals, sites)

    def scan(
        self,
        advance: Callable[[T, PyTree], tuple[T, Incidence]],
        snapshot: Callable[[T], Snapshot],
        carry: T,
        intervals: PyTree,
        scan: Callable[..., Any] = lax.scan,
    ) -> tuple[T, Snapshot, Incidence]:
        """Advance through each interval, saving the start and then each end."""

        def body(carry: T, interval: PyTree) -> tuple[T, PyTree]:
            carry, incidence = advance(carry, interval)
            return carry, (snapshot(carry), incidence)

        end, (later, incidence) = scan(body, carry, intervals)
        first = snapshot(carry)
        snapshots = prepend(first, later)
        return end, snapshots, incidence

    def trajectory(
        self, saved: Any, t: Array, clock: Clock, people: Array, **extra: Any
    ) -> Trajectory:
        """From the snapshots and incidence that `scan` saved, and the last state."""
        flows = saved[1].totals[-1:].sum(0)
        parts = Parts(self.layout, self.sites, clock, people, flows, **extra)
        return Trajectory(saved[0], saved[1], State(t, parts))

    def _kept(self, totals: Array, sites: Array) -> Incidence:
        return Incidence(totals, sites if self.detail is True else None)

    def _total(self, x: Array) -> Array:
        return tally(x) if x.ndim > len(self.sites.shape) else x.sum()

    def _among(self, codes: Array, first: Any, count: Any) -> Array:
        test = partial(within, first=first, count=count)
        has_trials = codes.ndim > len(self.sites.shape)
        return tally(codes, test) if has_trials else test(codes).sum()

    def _row_totals(self, rows: Array) -> Array:
        return rows.sum(range(1, 1 + len(self.sites.shape)))


def overflow_faults(incidence: Incidence) -> Faults:
    """A fault, for each trial, where a flow of whole people has wrapped round."""
    message = (
        "A flow between two saved times passed the largest integer. Save more often, or "
        'call jax.config.update("jax_enable_x64", True) first.'
    )
    none = jnp.zeros(incidence.totals.shape[1:], bool)
    failed, _ = scan_rows(lambda bad, x: (bad | (x < 0), None), none, incidence.totals)
    return Faults({message: (failed, jnp.zeros(failed.shape, int))})
