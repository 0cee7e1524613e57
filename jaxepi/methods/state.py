"""Where a run stands."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real

from jaxepi._numerics.arrays import as_shape, is_traced
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.guards import non_negative
from jaxepi._numerics.text import number
from jaxepi.methods.people import Counts, Flows, People, count_in, in_state
from jaxepi.models.layout import Layout
from jaxepi.populations.sites import Sites


class Clock(NamedTuple):
    """Discrete time as `origin + tick * dt`, which gathers no rounding error.

    `tick` also addresses the random numbers, so it goes on counting across runs.
    """

    origin: Float[Array, "..."]
    tick: Int[Array, "..."]


class Slopes(NamedTuple):
    """Zeros that bear the gradient of a sample: of its counts, or its log-probability."""

    counts: Counts
    score: Array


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
    _places: Array | None
    _joint: Any  # Probabilities of pairs or of configurations, or `Slopes`, or None.
    _flows: Flows
    _layout: Layout = eqx.field(static=True)
    _sites: Sites = eqx.field(static=True)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.t):
            return f"State(of the states {', '.join(self._layout.states)}; traced)"
        with jax.ensure_compile_time_eval():
            states = self._layout.states
            t, *means = (
                number(np.mean(x)) for x in (self.t, *(self[s] for s in states))
            )
        counts = ", ".join(f"{s} {x}" for s, x in zip(states, means, strict=True))
        trials = f"; the mean of {self.t.size:,} trials" * (self.t.ndim > 0)
        return f"State(t = {t}: {counts}{trials})"

    def __getitem__(self, state: str) -> Real[Array, "*trials"]:
        """The number of people in `state`."""
        return _total(self, self._layout.known(state))

    def detail(
        self, state: str, *, at: Hashable = None
    ) -> Real[Array, "*trials_shape"]:
        """The people in `state` in each group, node or site; or in the one `at`."""
        x = read_people(self._people, self._layout, self._sites, state, at)
        if x.dtype.kind == "f":  # An underflow is marked by a count just below zero.
            x = non_negative(x)
        if isinstance(self._joint, Slopes) and self._joint.counts:
            x = x + read_people(
                self._joint.counts, self._layout, self._sites, state, at
            )
        return self._scored(x)

    def _scored(self, x: Array) -> Array:
        if not isinstance(self._joint, Slopes):
            return x
        score = self._joint.score
        return x * (1 + score.reshape(score.shape + (1,) * (x.ndim - score.ndim)))

    def coarse(self, state: str, shape: Sequence[int]) -> Float[Array, "rows columns"]:
        """The share in `state` in each tile of a two-dimensional `Lattice`, for one trial.

        It needs little memory on any lattice. `shape` must divide the lattice's.
        """
        rows, columns = as_shape(shape, "shape", (2,))
        full, name = self._sites.shape, self._layout.known(state)
        if len(full) != 2 or self.t.ndim or full[0] % rows or full[1] % columns:
            raise ValueError(
                f"shape is {shape}, for sites of shape {full} and trials of shape "
                f"{self.t.shape}. Take one trial of a Lattice, and a shape that divides it."
            )

        def band(i: Array) -> Array:
            height = full[0] // rows
            people = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, i * height, height, x.ndim - 2),
                self._people,
            )
            x = in_state(people, self._layout, name).sum(0, dtype=float) / height
            return x.reshape(columns, -1).mean(1)

        return lax.map(band, jnp.arange(rows))

    @property
    def positions(self) -> Int[Array, "*trials size 2"]:
        """The (row, column) of each of the `Walkers`."""
        return read_positions(self._places, self._sites)

    def flow(self, source: str, target: str) -> Real[Array, "*trials"]:
        """How many moved from `source` to `target` in the latest `step` or interval."""
        return self._scored(self._flows[self._layout.known_pair(source, target)])


@compiled_small
def _total(state: State, name: str) -> Array:
    if isinstance(state._people, dict) or isinstance(state._joint, Slopes):
        x = state.detail(name)
        return x.sum(range(x.ndim - len(state._sites.shape), x.ndim))
    rows = state._people.reshape(state.t.size, -1)
    return jax.vmap(lambda row: count_in(row, state._layout, name))(rows).reshape(
        state.t.shape
    )


def read_people(
    people: People, layout: Layout, sites: Sites, state: str, at: Hashable
) -> Array:
    """One state's people from arrays that end in the population's shape."""
    x = in_state(people, layout, layout.known(state), -1 - len(sites.shape))
    return at_site(x.astype(int) if x.dtype == bool else x, sites, at)


def read_positions(places: Array | None, sites: Sites) -> Array:
    if places is None or sites.grid is None:
        raise ValueError(
            "There are no positions here. They are kept for Walkers under Chain: at the "
            "end of a run, and at every time with detail=."
        )
    return jnp.stack(jnp.divmod(places, sites.grid[1]), -1)


def at_site(x: Array, sites: Sites, at: Hashable) -> Array:
    return x if at is None else x[..., *sites.index(at)]
