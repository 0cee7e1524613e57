"""The result of `simulate`, whatever the method."""

from collections.abc import Hashable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.rows import read_rows, within
from jaxepi._numerics.text import table
from jaxepi.methods.shared.people import is_coded
from jaxepi.methods.shared.recorder import Trajectory
from jaxepi.methods.shared.state import State, parts_of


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
    _saved: Trajectory  # Without its last state.
    _layout = property(lambda self: parts_of(self.final).layout)
    _sites = property(lambda self: parts_of(self.final).sites)

    @property
    def states(self) -> tuple[str, ...]:
        """The model's states, in order."""
        return self._layout.states

    @property
    def labels(self) -> Sequence[Hashable]:
        """The names of the groups or nodes, in the order that `detail` has them."""
        return self._sites.names

    @property
    def positions(self) -> Int[Array, "*trials times size 2"]:
        """The (row, column) of each of the `Walkers` at each time. Needs `detail=`."""
        return self._sites.positions(self._saved.snapshots.places)

    def __getitem__(self, state: str) -> Real[Array, "*trials times"]:
        """The people in `state` at each time, summed over the population."""
        return read_rows(self._saved.snapshots.totals, -1, self._layout.index(state))

    def flow(self, source: str, target: str) -> Real[Array, "*trials times-1"]:
        """How many moved from `source` to `target` between each time and the next."""
        pair = self._layout.pair_index(source, target)
        return read_rows(self._saved.incidence.totals, -1, pair)

    def detail(self, state: str, *, at: Hashable = None) -> Real[Array, "..."]:
        """The people in `state` in each group, node or site. Needs `detail=`.

        The shape is (*trials, times, *population.shape); or (*trials, times) for the
        one site whose label or index is `at`.
        """
        if (people := self._saved.snapshots.people) is None:
            raise ValueError("This run kept only totals. Pass detail=True to simulate.")
        layout, i = self._layout, self._layout.index(state)
        if is_coded(people):
            codes = self._sites.at(people, at)
            return within(codes, layout.starts[i], layout.stages[i]).astype(int)
        return self._sites.at(read_rows(people, -1 - len(self._sites.shape), i), at)

    def detail_flow(
        self, source: str, target: str, *, at: Hashable = None
    ) -> Real[Array, "..."]:
        """`flow` in each group, node or site, shaped like `detail`. Needs `detail=True`."""
        if (flows := self._saved.incidence.sites) is None:
            raise ValueError(
                "This run kept only total flows. Pass detail=True to simulate."
            )
        pair = self._layout.pair_index(source, target)
        return self._sites.at(read_rows(flows, -1 - len(self._sites.shape), pair), at)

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


def saved_in(run: Run) -> Trajectory:
    return run._saved
