"""Where a run stands."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Real

from jaxepi.methods.people import Flows, People, in_state
from jaxepi.models.layout import Layout
from jaxepi.populations.sites import Sites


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
    _places: Array | None
    _joint: Any  # Probabilities of pairs or of configurations, if the method has them.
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

    @property
    def positions(self) -> Int[Array, "*trials size 2"]:
        """The (row, column) of each of the `Walkers`."""
        return read_positions(self._places, self._sites)

    def flow(self, source: str, target: str) -> Real[Array, "*trials"]:
        """How many moved from `source` to `target` in the latest `step` or interval."""
        return self._flows[self._layout.known_pair(source, target)]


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
