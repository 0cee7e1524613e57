"""What was seen along one run, and how likely it is in each state of the model."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi._numerics.arrays import as_float, is_traced, library_for
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.names import UnknownName, unknown
from jaxepi._numerics.programs import Program
from jaxepi._numerics.text import number, warn
from jaxepi._numerics.timeline import shared_dates
from jaxepi.inference.filters.series import (
    at_time,
    read_likelihoods,
    read_series,
    reporting_of,
    series_in,
    title,
)
from jaxepi.inference.likelihoods import loss_of
from jaxepi.inference.reporting import Reporting
from jaxepi.inference.reports import is_distribution, smooth_stand_in
from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.people import as_counts, by_state, is_coded
from jaxepi.methods.shared.recorder import Detail, Incidence, Snapshot, Trajectory
from jaxepi.methods.shared.state import Parts, State
from jaxepi.models.layout import Layout
from jaxepi.simulation.result import Run

HOPELESS = -27.0  # The log of 2e-12. `Poisson` gives less for 1 where 0 is expected.
# By series. JAX would sort a plain dict, which mixed keys forbid.
Due: TypeAlias = OrderedDict[Any, Array]


class Present(eqx.Module):
    """What `observe` sees: one run at the time `t`, with the flows of the interval that
    ends there. It is read like a `Run` with `detail=True`, and gives floats."""

    t: Float[Array, ""]
    _run: Run

    def __getitem__(self, state: str) -> Array:
        return self._run[state]

    def flow(self, source: str | None, target: str | None) -> Array:
        return self._run.flow(source, target)

    def detail(self, state: str, **where: Any) -> Array:
        return self._run.detail(state, **where)

    def detail_flow(
        self, source: str | None, target: str | None, **where: Any
    ) -> Array:
        return self._run.detail_flow(source, target, **where)


class Saved(NamedTuple):
    """What a run keeps of one time, and of the interval before it."""

    snapshot: Snapshot
    incidence: Incidence

    def in_floats(self, layout: Layout) -> "Saved":
        people = self.snapshot.people
        if people is not None and is_coded(people):
            people = by_state(as_counts(people, layout, float), layout)
        snapshot = self.snapshot._replace(people=people, places=None)
        return jax.tree.map(lambda x: x.astype(float), self._replace(snapshot=snapshot))


def run_of(ts: Array, saved: Saved, final: State, cases: Any) -> Run:
    """From what a filter saved at every time, with any draws on a second axis."""
    saved = saved._replace(incidence=jax.tree.map(lambda x: x[1:], saved.incidence))
    if draws := saved.snapshot.totals.shape[1:-1]:
        saved = jax.tree.map(lambda x: x.swapaxes(0, 1), saved)
    return Run(ts, final, jnp.ones(draws, bool), Trajectory(*saved, None, cases))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observations:
    """The data, and their log-probability. Tuples have an entry for each series."""

    # Of the time, what is saved, and the interval's number: the true values, and the
    # log-probabilities of those series for which `observe` gives a distribution.
    truths: Program
    likelihoods: Program  # Of the expected reports and that number: the others'.
    reporting: tuple[Reporting, ...]
    blank: Saved = dataclasses.field(metadata={"static": True})  # Its shapes.
    keys: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    laws: frozenset[Any] = dataclasses.field(metadata={"static": True})  # Their keys.
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @property
    def reads(self) -> Saved:
        """Whether it uses each of the things that can be saved."""
        structure = jax.tree.structure(self.blank)
        return structure.unflatten(self.truths.reads[1 : 1 + structure.num_leaves])

    @property
    def detail(self) -> Detail:
        """What a run must keep for it."""
        reads = self.reads
        return bool(reads.incidence.sites) or (
            "counts" if reads.snapshot.people else False
        )

    def first_due(self, earlier: Due | None = None) -> Due:
        """The reports on their way at the start: those of an earlier filter, or none."""
        each = zip(self.keys, self.reporting, self.shapes, strict=True)
        due = OrderedDict(
            (k, jnp.zeros((len(x.delay), *shape))) for k, x, shape in each
        )
        theirs, ours = (
            {k: x.shape for k, x in y.items() if len(x) > 1}
            for y in (earlier or {}, due)
        )
        if theirs and theirs != ours:
            raise ValueError(
                f"init has reports on their way of the shapes {theirs}, and these series "
                f"would have {ours}. Pass the same series and delay as before."
            )
        return due | {k: x for k, x in (earlier or {}).items() if k in theirs}

    def reports(
        self, i: Any, t: Array, saved: Saved, due: Due | None
    ) -> tuple[Due, list[Array]]:
        """What is due after interval `i` of one run, and the logs that `observe` gives."""

        def filled(like: Any, x: Any) -> Any:
            return jnp.zeros(like.shape) if x is None and like is not None else x

        whole = jax.tree.map(filled, self.blank, saved, is_leaf=lambda x: x is None)
        truths, logs = self.truths(t, whole, jnp.asarray(i, jnp.int32))
        each = zip(self.keys, self.reporting, truths, strict=True)
        return OrderedDict(
            (k, one.due(due[k] if due else None, x, i)) for k, one, x in each
        ), logs

    def expected(self, i: Any, t: Array, due: Iterable[Array]) -> tuple[Array, ...]:
        """The reports that the data of interval `i` scatter around."""
        pairs = zip(self.reporting, due, strict=True)
        return tuple(one.share(i, t) * x[0] for one, x in pairs)

    def log_probs(
        self, i: Array, t: Array, saved: Saved, due: Due | None = None
    ) -> tuple[Float[Array, " entries"], Due | None]:
        """That of each number seen in interval `i`, for one run, and what is then due. A
        missing number gives 0."""
        later, logs = self.reports(i, t, saved, due)
        logs += self.likelihoods(
            self.expected(i, t, later.values()), jnp.asarray(i, jnp.int32)
        )
        return jnp.concat([x.ravel() for x in logs]), due and later


def read_observations(
    setting: Setting,
    observed: Any,
    likelihood: Any,
    observe: Callable[[Present], Any] | None,
    for_kalman: bool = False,
    **reporting: Any,
) -> tuple[Observations, Faults]:
    """For the arguments of `particle_filter`. `for_kalman`, each series must have a
    likelihood, and one that is smooth in the true value stands in where it is not."""
    series = read_series(observed, setting, observe is not None)
    shared_dates(
        series_in(observed) + series_in(reporting), "observed, with its reporting,"
    )
    shapes, laws = {key: x.shape[1:] for key, x in series.items()}, set()
    likelihoods = read_likelihoods(likelihood, shapes, setting.mixing.sites)

    def row_of(key: Any, i: Array) -> Array:
        x = series[key]
        return (
            lax.dynamic_index_in_dim(x, i, 0, False)
            if len(x)
            else jnp.zeros(x.shape[1:])
        )

    def truths(t: Array, saved: Saved, i: Array) -> Any:
        parts = Parts(setting.layout, setting.mixing.sites, None, None, None)  # pyright: ignore
        now = Present(t, Run(t, State(t, parts), t, Trajectory(*saved, None)))
        own = {} if observe is None else observe(now)
        if not isinstance(own, Mapping) and len(series) > 1:
            raise TypeError(f"observe must return a dict with the keys {list(series)}.")
        own = own if isinstance(own, Mapping) else dict.fromkeys(series, own)
        for key in (key for key in own if key not in series):
            raise unknown("series in observed:", key, list(series))
        values, logs = [], []
        for key, x in series.items():
            true = own[key] if key in own else _named(now, key, x.shape[1:])
            if is_distribution(true):
                laws.add(key)
                logs.append(_by_law(true, likelihoods[key], row_of(key, i), title(key)))
                true = jnp.zeros(x.shape[1:])
            values.append(_shaped(true, x.shape[1:], title(key)))
        return values, logs

    def log_probs(expected: Any, i: Array) -> list[Array]:
        def one(key: Any, x: Array) -> Array:
            own = at_time(likelihoods[key], series[key].shape, i)
            own = smooth_stand_in(own) if for_kalman else own
            return _by_likelihood(x, own, row_of(key, i))

        return [one(*x) for x in zip(series, expected, strict=True) if x[0] not in laws]

    blank, index = _blank(setting), jax.ShapeDtypeStruct((), jnp.int32)
    first, each, faults = Program(truths, _like(), blank, index), [], []
    for key, x in series.items():
        if for_kalman and likelihoods[key] is None:
            raise ValueError(
                f"{title(key)} has no likelihood, and a Kalman filter needs one. Pass one "
                "such as Poisson(), or a function from the true value to a distribution."
            )
        own, failed = reporting_of(key, series, likelihoods[key], setting, reporting)
        each.append(own)
        faults += [
            failed,
            *[_faults(x, likelihoods[key], title(key))] * (key not in laws),
        ]
    second = Program(log_probs, [_like(*x) for x in shapes.values()], index)
    static = blank, tuple(series), frozenset(laws), tuple(shapes.values())
    return Observations(first, second, tuple(each), *static), merge(*faults)


def warn_of_unexplained(ts: Any, unexplained: Array, who: str, where: str) -> None:
    if is_traced((ts, unexplained)):
        return
    times = np.asarray(ts, float)[1:][np.asarray(unexplained)]
    more = f" and {len(times) - 5} more times" * (len(times) > 5)
    if listed := ", ".join(map(number, times[:5])):
        warn(
            f"{who} explain what was seen at t = {listed}{more}. If it is a mistake, mark "
            f"it as missing with NaN. Otherwise allow for more noise in the {where}"
        )


def _named(now: Present, key: Any, shape: tuple[int, ...]) -> Array:
    """A state or a flow: in all, or at each site, summed over the axes that it lacks."""
    try:
        total = now.flow(*key) if isinstance(key, tuple) else now[key]
    except UnknownName as error:
        hint = "A series with a name of your own needs observe=, to say what it counts."
        raise UnknownName(f"{error} {hint}") from None
    if not shape:
        return total
    x = now.detail_flow(*key) if isinstance(key, tuple) else now.detail(key)
    lacking = [i for i, n in enumerate(shape) if n == 1] * (x.ndim == len(shape) > 1)
    return x.sum(lacking, keepdims=True)


def _shaped(true: Any, shape: tuple[int, ...], name: str) -> Array:
    true = as_float(true, f"The true value of {name}")
    if [n for n in true.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(
            f"{name} has the shape {shape} at each time, and the model's count has "
            f"{true.shape}. Make them equal, by observe= if need be."
        )
    return true.reshape(shape)


def _by_likelihood(true: Array, likelihood: Any, row: Array) -> Array:
    if likelihood is None:
        return jnp.where(~jnp.isnan(row) & (true != row), -jnp.inf, 0.0)
    return -loss_of(likelihood).each(true, row)


def _by_law(law: Any, likelihood: Any, row: Array, name: str) -> Array:
    if likelihood is not None:
        raise ValueError(
            f"observe gives a distribution for {name}, which has a likelihood too. Leave "
            "one of them out."
        )
    missing = jnp.isnan(row)
    logs = jnp.asarray(law.log_prob(jnp.where(missing, 1, row)), float)
    if logs.shape != row.shape[: logs.ndim]:
        raise ValueError(
            f"{name} has the shape {row.shape} at each time, and its distribution gives "
            f"{logs.shape}. Make them equal."
        )
    return jnp.where(missing.any(range(logs.ndim, row.ndim)), 0, logs)


def _faults(x: Any, likelihood: Any, name: str) -> Faults:
    faults = merge() if likelihood is None else loss_of(likelihood).faults(x)
    if likelihood is not None and not loss_of(likelihood).for_counts:
        return faults
    xp = library_for(x)
    ok = xp.isnan(x := xp.asarray(x)) | ((x >= 0) & (x == xp.floor(x)))
    return merge(
        require(ok, x, f"{name} holds <value>. Give whole counts from 0 up, or NaN."),
        faults,
    )


def _like(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def _blank(setting: Setting) -> Saved:
    layout, sites = setting.layout, setting.mixing.shape
    states, pairs = len(layout.states), len(layout.pairs)
    switches, drifts = (
        _like(n) if n else None for n in (len(layout.switches), layout.drift_rows)
    )
    snapshot = Snapshot(
        _like(states), _like(states, *sites), switches=switches, drifts=drifts
    )
    return Saved(
        snapshot, Incidence(_like(pairs), _like(pairs + len(layout.routed), *sites))
    )
