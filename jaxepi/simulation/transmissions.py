"""Who infected whom, and what follows from it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi._numerics.arrays import as_float, as_size, is_traced
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.faults import Faults, enforce, require
from jaxepi._numerics.guards import nan_where
from jaxepi._numerics.names import one_of
from jaxepi._numerics.settings import quiet_about_nan, usual_settings
from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.register import CaseList
from jaxepi.methods.shared.times import slack
from jaxepi.populations.sites import Sites

if TYPE_CHECKING:
    import networkx as nx

_UNFINISHED = 0.05  # The share of some cases that may be ongoing, for their mean.


class Transmissions(eqx.Module):
    """Who infected whom, from `simulate(..., transmissions=True).transmissions`.

    Each case has a row, in the order of time, and those infected at the start come first.
    Arrays have the shape (rows,), or (trials, rows). Unused rows hold -1, and an infinite
    time. People are indices into `run.labels`, or into a lattice's sites row by row.

    Examples:
        >>> setting = (
        ...     je.SI(je.Prob(1.0)),
        ...     je.Graph.cycle(5),
        ...     {"I": {0: 1}},
        ...     [0, 2],
        ...     je.Chain(),
        ... )
        >>> run = je.simulate(*setting, key=jax.random.key(0), transmissions=True)
        >>> print(run.transmissions.person, run.transmissions.infector)
        [0 1 4 2 3] [-1  0  0  1  4]
    """

    _list: CaseList
    _sites: Sites = eqx.field(static=True)

    def __repr__(self) -> str:
        rows = f"room for {self.person.shape[-1]:,}"
        if is_traced(self):
            return f"Transmissions({rows}; traced)"
        trials = f" in {self.count.size:,} trials" * (self.count.ndim > 0)
        cases = np.maximum(self.count, 0).sum(dtype=np.int64)
        return f"Transmissions({cases:,} cases{trials}, {rows}{' each' * bool(trials)})"

    @property
    def count(self) -> Int[Array, "*trials"]:
        """How many cases there were, with any for which the record had no room."""
        return self._list.count

    @property
    def person(self) -> Int[Array, "*trials rows"]:
        """Who was infected. On a lattice with migration, the site where they then were."""
        return self._list.person

    @property
    def infector(self) -> Int[Array, "*trials rows"]:
        """Who infected them; -1 for a first case, or one that needed no contact."""
        return self._list.infector

    @property
    def parent(self) -> Int[Array, "*trials rows"]:
        """The row of the infector's own case, or -1."""
        return self._list.parent

    @property
    def time(self) -> Float[Array, "*trials rows"]:
        """When they became a case. Under `Chain` that is the end of the step, and the
        infector was infectious at its start. A `Move` acts at the start of its step."""
        return self._list.time

    @property
    def layer(self) -> Int[Array, "*trials rows"]:
        """The index into `layers` of the one in which they met, or -1."""
        return self._list.layer

    @property
    def layers(self) -> tuple[str, ...]:
        """The names of the population's layers. One within another has both names."""
        return tuple(", ".join(map(str, path)) for path in self._list.layers)

    @property
    def ongoing(self) -> Bool[Array, "*trials rows"]:
        """Whether at the end the case was infectious, or might yet become so."""
        return self._list.ongoing

    @usual_settings
    def through(self, layer: str | Sequence[str]) -> Bool[Array, "*trials rows"]:
        """Whether each case was infected in the layer of this name, or in one of these.
        A name is one of `layers`, or one that an `Infection` would take."""
        if not self.layers:
            raise ValueError("This run's population has no layers. Run it on Layers.")
        paths = [(*x, y) for x, y in zip(self._list.layers, self.layers, strict=True)]
        known = tuple(dict.fromkeys(name for path in paths for name in path))
        names = layer if isinstance(layer, list | tuple) else [layer]
        names = {one_of("layer", name, known) for name in names}
        own = [i for i, path in enumerate(paths) if names.intersection(path)]
        return jnp.isin(self._whole().layer, jnp.array(own, int))

    @quiet_about_nan
    def offspring(self) -> Float[Array, "*trials rows"]:
        """How many people each case infected within the run; NaN in unused rows."""
        return _offspring(self._whole())

    @quiet_about_nan
    def generation_intervals(self) -> Float[Array, "*trials rows"]:
        """The time from the infector's infection to each case's; NaN with no infector.
        The first cases count as infected at the start."""
        return _intervals(self._whole())

    @quiet_about_nan
    def dispersion(
        self, before: ArrayLike = np.inf, *, pooled: bool = False
    ) -> Float[Array, "*trials"]:
        """The k of a negative binomial with the offspring's mean m and variance v.

        It is m**2 / (v - m), and infinite if v is at most m. A small k means that a few
        cases cause most others: see Lloyd-Smith, Schreiber, Kopp and Getz, "Superspreading
        and the effect of individual variation on disease emergence".

        Args:
            before: take the cases that were infected before this time. The result is NaN
                if over 5% of them are `ongoing`, since their offspring are still too few.
            pooled: give one number for the cases of all trials together.
        """
        return _dispersion(self._whole(), as_float(before, "before"), pooled)

    @quiet_about_nan
    def cohort_rt(
        self, ts: ArrayLike | Sequence[float], *, pooled: bool = False
    ) -> Float[Array, "*trials times-1"]:
        """The case reproduction number: the mean offspring of those infected after each
        time and up to the next. It is NaN if there are none, or over 5% are `ongoing`.

        The cohorts are those of `run.flow`: a case that a `Move` makes at one of the times
        is in the cohort that begins then.

        Args:
            ts: increasing times, such as `run.ts`.
            pooled: give one curve for the cases of all trials together.
        """
        if (ts := as_float(ts, "ts")).ndim != 1 or len(ts) < 2:
            raise ValueError(
                f"ts has shape {ts.shape}. Pass two or more times in a list."
            )
        message = "ts is not increasing at <value>. Sort it, and give each time once."
        ts = enforce(ts, require(ts[1:] > ts[:-1], ts[1:], message))
        return _cohort_rt(self._whole(), ts, pooled)

    def to_networkx(self, trial: int | None = None) -> "nx.DiGraph":
        """One trial's forest, with an edge from each parent to its case.

        A node is a case's row, and has its `person`, by label, its `time` and `ongoing`.
        An edge has the name of its `layer`, if there are layers.
        """
        import networkx as nx

        cases = jax.device_get(self._of(trial)._whole())
        used, shape = slice(max(cases.count, 0)), self._sites.shape
        if len(shape) == 1:
            names = self._sites.names
            people = [names[i] for i in cases.person[used].tolist()]
        else:
            index = np.transpose(np.unravel_index(cases.person[used], shape))
            people = [*map(tuple, index.tolist())]
        columns = (
            x[used].tolist()
            for x in (cases.time, cases.ongoing, cases.parent, cases.layer)
        )
        forest, layers = nx.DiGraph(), self.layers
        for row, (person, time, ongoing, parent, layer) in enumerate(
            zip(people, *columns, strict=True)
        ):
            forest.add_node(row, person=person, time=time, ongoing=ongoing)
            if parent >= 0:
                forest.add_edge(
                    parent, row, **{"layer": layers[layer]} if layers else {}
                )
        return forest

    def _of(self, trial: int | None) -> "Transmissions":
        trials = self.count.shape
        if trial is None and not trials:
            return self
        if trial is None or len(trials) != 1 or not -trials[0] <= trial < trials[0]:
            raise ValueError(
                f"trial is {trial}, and the record has trials of shape {trials}. Pass the "
                "number of one, or leave it out for a single run."
            )
        return jax.tree.map(lambda x: x[trial], self)

    def _whole(self) -> CaseList:
        return enforce(self._list, room_faults(self._list))


def room_faults(cases: CaseList) -> Faults:
    most, room = cases.count.max(initial=0), cases.person.shape[-1]
    message = (
        f"A trial has <value> cases, and the record of transmissions only its first "
        f"{room:,}. Run it again with transmissions=<value>, or more."
    )
    return require(most <= room, most, message)


def read_room(transmissions: Any, setting: Setting) -> int:
    """The rows that a record gets, once it is seen that this run can keep one."""
    if transmissions is False:
        return 0
    if not (setting.keeps_cases and setting.mixing.has_neighbours):
        raise ValueError(
            "transmissions needs a sample of individuals. Use Chain, with no gradient=, or "
            "Gillespie, on a Graph, Layers of graphs, a Lattice or Walkers. To mix them "
            'evenly, take Layers({"none": Graph.households(n, 1), "all": WellMixed(n)}).'
        )
    if transmissions is True:
        return int(np.prod(setting.mixing.shape))
    return as_size(transmissions, "transmissions")


@compiled_small
def _offspring(cases: CaseList) -> Array:
    def count(parent: Array) -> Array:
        return jax.ops.segment_sum(jnp.ones(len(parent)), parent, len(parent))

    counts = jnp.vectorize(count, signature="(n)->(n)")(cases.parent)
    return nan_where(cases.person < 0, counts)


@compiled_small
def _intervals(cases: CaseList) -> Array:
    earlier = jnp.take_along_axis(cases.time, jnp.maximum(cases.parent, 0), -1)
    return nan_where(
        cases.parent < 0, jnp.where(cases.parent < 0, 0, cases.time - earlier)
    )


@compiled_small
def _dispersion(cases: CaseList, before: Array, pooled: bool) -> Array:
    own = {"axis": None if pooled else -1, "where": cases.time < before}
    offspring = _offspring(cases)
    mean, variance = offspring.mean(**own), offspring.var(**own, ddof=1)
    k = jnp.where(variance <= mean, jnp.inf, mean**2 / (variance - mean))
    return nan_where(cases.ongoing.mean(**own, dtype=float) > _UNFINISHED, k)


@compiled_small
def _cohort_rt(cases: CaseList, ts: Array, pooled: bool) -> Array:
    # A step's end and a saved time may round apart, by two floats at most. In float64
    # they may have been float32 before, which matters only where that is a small gap.
    blur = jnp.minimum(slack(ts), 1e-3 * jnp.diff(ts).min())
    blur = jnp.maximum(blur, 2 * abs(jnp.spacing(ts)))

    def sums(time: Array, moved: Array, x: Array) -> Array:
        after = jnp.searchsorted(ts + blur, time)
        cohort = jnp.where(moved, jnp.searchsorted(ts - blur, time, "right"), after) - 1
        return jax.ops.segment_sum(x, cohort, len(ts) - 1)

    each = (
        jnp.nan_to_num(_offspring(cases)),
        (cases.person >= 0) * 1.0,
        cases.ongoing * 1.0,
    )
    totals = [
        jnp.vectorize(sums, signature="(n),(n),(n)->(m)")(cases.time, cases.moved, x)
        for x in each
    ]
    offspring, n, ongoing = (
        x.reshape(-1, len(ts) - 1).sum(0) if pooled else x for x in totals
    )
    return nan_where(
        (n == 0) | (ongoing > _UNFINISHED * n), offspring / jnp.maximum(n, 1)
    )
