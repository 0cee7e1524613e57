"""The result of `simulate`, whatever the method."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.text import table
from jaxepi.methods.recorder import Snapshot, Traffic
from jaxepi.methods.state import State, at_site, read_people, read_positions


class Run(eqx.Module):
    """Counts at the saved times, and flows between them.

    With `trials=`, every array but `ts` has a first axis of trials. Counts are integers
    under a stochastic method and floats otherwise.

    Attributes:
        ts: the saved times.
        final: the state at the last time, to pass as `init` and go on.
        ok: whether the run succeeded. It can be False only with `throw=False`.
    """

    ts: Float[Array, " times"]
    final: State
    ok: Bool[Array, "*trials"]
    _snapshots: Snapshot
    _traffic: Traffic

    @property
    def states(self) -> tuple[str, ...]:
        """The model's states, in order."""
        return self.final._layout.states

    @property
    def labels(self) -> Sequence[Hashable]:
        """The names of the groups or nodes, in the order that `detail` has them."""
        return self.final._sites.names

    @property
    def positions(self) -> Int[Array, "*trials times size 2"]:
        """The (row, column) of each of the `Walkers` at each time. Needs `detail=`."""
        return read_positions(self._snapshots.places, self.final._sites)

    def __getitem__(self, state: str) -> Real[Array, "*trials times"]:
        """The people in `state` at each time, summed over the population."""
        return self._snapshots.totals[self.final._layout.known(state)]

    def flow(self, source: str, target: str) -> Real[Array, "*trials times-1"]:
        """How many moved from `source` to `target` between each time and the next."""
        return self._traffic.totals[self.final._layout.known_pair(source, target)]

    def detail(self, state: str, *, at: Hashable = None) -> Real[Array, "..."]:
        """The people in `state` in each group, node or site. Needs `detail=`.

        The shape is (*trials, times, *population.shape); or (*trials, times) for the
        one site whose label or index is `at`.
        """
        if self._snapshots.people is None:
            raise ValueError("This run kept only totals. Pass detail=True to simulate.")
        layout, sites = self.final._layout, self.final._sites
        return read_people(self._snapshots.people, layout, sites, state, at)

    def detail_flow(
        self, source: str, target: str, *, at: Hashable = None
    ) -> Real[Array, "..."]:
        """`flow` in each group, node or site, shaped like `detail`. Needs `detail=True`."""
        if self._traffic.sites is None:
            raise ValueError(
                "This run kept only total flows. Pass detail=True to simulate."
            )
        flow = self._traffic.sites[self.final._layout.known_pair(source, target)]
        return at_site(flow, self.final._sites, at)

    def _shared_times(self) -> np.ndarray:
        """`ts`, which `vmap` repeats for each trial."""
        every = np.asarray(self.ts).reshape(-1, self.ts.shape[-1])
        if (every != every[0]).any():
            raise ValueError("The trials differ in ts. Take them one by one.")
        return every[0]

    def _dates(self, origin: Any) -> np.ndarray:
        """The times as days after the date `origin`, or after the day with that number."""
        ts = self._shared_times().astype(float)
        if isinstance(origin, int | float | np.integer):
            return origin + ts
        try:
            first = np.datetime64(origin, "s")
        except ValueError as error:
            message = f'origin is {origin!r}. Pass a date such as "2020-03-31".'
            raise ValueError(message) from error
        return first + np.round(ts * 86_400).astype("timedelta64[s]")

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, (self.ts, self.ok))):
            return f"Run(of the states {', '.join(self.states)}; traced)"
        ok, times = np.ravel(self.ok), self.ts.shape[-1]
        head = f"Run: {times:,} times"
        if self.ok.ndim:
            head += f", the mean of {ok.sum():,} trials"
        if not ok.all():
            head += f", {(~ok).sum():,} failed"
        if not ok.any():
            return head
        columns = [np.reshape(self.ts, (-1, times)).mean(0)]
        columns += [np.reshape(self[s], (-1, times))[ok].mean(0) for s in self.states]
        rows = [("t", *self.states), *zip(*columns, strict=True)]
        return f"{head}\n{table(rows)}"
