"""Where a run stands."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real

from jaxepi._numerics.arrays import as_shape, is_traced
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.detach import marked
from jaxepi._numerics.guards import non_negative, slope_of
from jaxepi._numerics.rows import read_rows, with_axes_last, within
from jaxepi._numerics.text import number
from jaxepi.methods.shared.people import count_in, in_states, is_coded
from jaxepi.models.layout import Layout
from jaxepi.models.memory import Memory
from jaxepi.populations.sites import Sites


class PairDensities(NamedTuple):
    """The chance of each two stages at the ends of each link."""

    joint: Float[Array, "stages stages links"]
    ends: Int[Array, "links 2"]


class Distribution(eqx.Module):
    """The probability of each configuration, and the plan by which they are numbered."""

    p: Float[Array, " configurations"]
    plan: Hashable = eqx.field(static=True)
    switches: Any = None  # The chance that each is on.


class Tangents(NamedTuple):
    """What bears the gradient of a sample: of its counts, or else of its log-probability.
    The values are zero, but for those that `StraightThrough` describes."""

    counts: Float[Array, "stages *shape"] | None
    score: Float[Array, ""]


class Instants(NamedTuple):
    """The times in a state: its own, its clock's origin, and when each switch turned on."""

    t: Float[Array, "*trials"]
    origin: Float[Array, "*trials"]
    since: Float[Array, "*trials switches"] | None


class Parts(eqx.Module):
    """What a `State` holds. A method fills in the extra parts that it needs."""

    layout: Layout = eqx.field(static=True)
    sites: Sites = eqx.field(static=True)
    clock: Clock
    people: Array  # Counts or codes.
    flows: Real[Array, " pairs"]  # In the latest interval.
    places: Int[Array, " size"] | None = None
    pairs: PairDensities | None = None
    distribution: Distribution | None = None
    tangents: Tangents | None = None
    memory: Memory | None = None
    due: Any = None  # A filter's reports that are on their way, by series.
    remainders: Instants | None = None  # What rounding took from times far from zero.


class State(eqx.Module):
    """Everything needed to go on: pass it to `simulate` as `init`, or to `step`.

    It comes from `run.final`, or from a method's `init` or `step`. After `trials=` or
    `vmap`, every array has leading axes of trials.

    Attributes:
        t: the time.

    Examples:
        >>> model, town = je.SIR(0.3, 0.1), je.WellMixed(1000)
        >>> state = je.simulate(model, town, {"I": 10}, [0, 15, 30]).final
        >>> state
        State(t = 30: S 246.42, I 290.024, R 463.555)
        >>> print(je.simulate(model, town, state, [30, 45, 60])["I"].round())
        [290. 127.  40.]
    """

    t: Float[Array, "*trials"]
    _parts: Parts

    def __repr__(self) -> str:
        states = self._parts.layout.states
        if is_traced(self) or not eqx.is_array(self.t):
            return f"State(of the states {', '.join(states)}; traced)"
        with jax.ensure_compile_time_eval():
            counts = ", ".join(f"{s} {number(np.mean(self[s]))}" for s in states)
        trials = f"; the mean of {self.t.size:,} trials" * (self.t.ndim > 0)
        return f"State(t = {number(np.mean(np.asarray(self.t)))}: {counts}{trials})"

    def __getitem__(self, state: str) -> Real[Array, "*trials"]:
        """The number of people in `state`; or, for a `Switch`, 1 if it is on; or, for a
        `Drift`, its x."""
        layout, memory = self._parts.layout, self._parts.memory
        if memory and state in layout.drifts:
            return layout.read_noise(memory.noise, state)
        if state in layout.switches:
            return self._scored(
                read_rows(self._switches(), -1, layout.switches.index(state))
            )
        return _total(self, layout.first(state)[0], layout.stages[layout.index(state)])

    def detail(
        self, state: str, *, at: Hashable = None, by: str | None = None
    ) -> Real[Array, "*trials_shape"]:
        """The people in `state` in each group, node or site, as `Run.detail` has them."""
        stages = self._parts.layout.stages_in(state)
        return self._parts.sites.at(self._people(stages[0], len(stages)), at, by)

    def coarse(self, state: str, shape: Sequence[int]) -> Float[Array, "rows columns"]:
        """The share in `state` in each tile of a two-dimensional `Lattice`, for one trial.

        It needs little memory on any lattice. `shape` must divide the lattice's.
        """
        (rows, columns), parts = as_shape(shape, "shape", (2,)), self._parts
        full, index = parts.sites.shape, parts.layout.index(state)
        if len(full) != 2 or self.t.ndim or full[0] % rows or full[1] % columns:
            raise ValueError(
                f"shape is {shape}, for sites of shape {full} and trials of shape "
                f"{self.t.shape}. Take one trial of a Lattice, and a shape that divides it."
            )

        def band(i: Array) -> Array:
            height, axis = full[0] // rows, parts.people.ndim - 2
            people = lax.dynamic_slice_in_dim(parts.people, i * height, height, axis)
            x = in_states(people, parts.layout, [index])[0].sum(0, dtype=float) / height
            return x.reshape(columns, -1).mean(1)

        return lax.map(band, jnp.arange(rows))

    @property
    def positions(self) -> Int[Array, "*trials size 2"]:
        """The (row, column) of each of the `Walkers`."""
        return self._parts.sites.positions(self._parts.places)

    def flow(self, source: str | None, target: str | None) -> Real[Array, "*trials"]:
        """How many moved from `source` to `target` in the latest `step` or interval."""
        pair = self._parts.layout.pair_index(source, target)
        return self._scored(read_rows(self._parts.flows, -1, pair))

    def _switches(self) -> Array:
        memory: Any = self._parts.memory
        if self._parts.distribution:  # Its configurations have the switches' states.
            return self._parts.distribution.switches
        return memory.on.astype(self._parts.flows.dtype)

    def _people(self, first: Any, stages: int) -> Array:
        people, tangents = self._parts.people, self._parts.tangents
        rows = (-1 - len(self._parts.sites.shape), first, stages)
        coded = is_coded(people)
        x = within(people, first, stages) * 1 if coded else read_rows(people, *rows)
        if x.dtype.kind == "f":  # An underflow is marked by a count just below zero.
            x = non_negative(x)
        if tangents and tangents.counts is not None:
            x = x + slope_of(read_rows(tangents.counts, *rows))
        return self._scored(x)

    def _scored(self, x: Array) -> Array:
        if (tangents := self._parts.tangents) is None or tangents.counts is not None:
            return x
        return x * jnp.exp(with_axes_last(tangents.score, x.ndim))


def parts_of(state: State) -> Parts:
    return state._parts


def with_score_marked(state: State) -> State:
    """So that no later step takes its score for a derivative of the model's."""
    if (tangents := state._parts.tangents) is None:
        return state
    tangents = tangents._replace(score=marked(tangents.score))
    return State(state.t, dataclasses.replace(state._parts, tangents=tangents))


def with_due(state: State, due: Any) -> State:
    return State(state.t, dataclasses.replace(state._parts, due=due))


@compiled_small
def _total(state: State, first: Array, stages: int) -> Array:
    parts = state._parts
    if not is_coded(parts.people) or parts.tangents:
        x = state._people(first, stages)
        return x.sum(range(x.ndim - len(parts.sites.shape), x.ndim))
    rows = parts.people.reshape(state.t.size, -1)
    totals = jax.vmap(lambda row: count_in(row, first, stages))(rows)
    return totals.reshape(state.t.shape)
