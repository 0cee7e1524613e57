"""What was seen along one run, and how likely it is in each state of the model."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._numerics.arrays import as_float, library_for
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.labels import Labelled, in_time
from jaxepi._numerics.names import unknown
from jaxepi._numerics.programs import Program
from jaxepi._numerics.schedules import read_values
from jaxepi._numerics.text import warn
from jaxepi.inference.likelihoods import (
    AbstractLikelihood,
    LeastSquares,
    NegativeBinomial,
    loss_of,
)
from jaxepi.inference.reports import (
    AbstractReporting,
    FromDistribution,
    is_distribution,
)
from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.people import as_counts, by_state, is_coded
from jaxepi.methods.shared.recorder import Incidence, Snapshot, Trajectory
from jaxepi.methods.shared.state import Parts, State
from jaxepi.models.layout import Layout
from jaxepi.simulation.result import Run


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observations:
    """The log-probability of the data, which the program holds."""

    program: Program  # Of the time, what is saved, and the interval's number.
    blank: Saved = dataclasses.field(metadata={"static": True})  # Its shapes.

    @property
    def reads(self) -> Saved:
        """Whether it uses each of the things that can be saved."""
        structure = jax.tree.structure(self.blank)
        return structure.unflatten(self.program.reads[1 : 1 + structure.num_leaves])

    def log_probs(self, i: Array, t: Array, saved: Saved) -> Float[Array, " entries"]:
        """That of each number seen in interval `i`, for one run. A missing one gives 0."""

        def filled(like: Any, x: Any) -> Any:
            return jnp.zeros(like.shape) if x is None and like is not None else x

        whole = jax.tree.map(filled, self.blank, saved, is_leaf=lambda x: x is None)
        return self.program(t, whole, jnp.asarray(i, jnp.int32))


def read_observations(
    setting: Setting,
    observed: Any,
    likelihood: Any,
    observe: Callable[[Present], Any] | None,
    fraction: Any = 1.0,
) -> tuple[Observations, Faults]:
    """For the arguments of `particle_filter`."""
    series = read_series(observed, setting, observe is not None)
    likelihoods = _likelihoods(likelihood, series)
    fraction, laws = as_float(fraction, "fraction").reshape(()), set()

    def log_probs(t: Array, saved: Saved, i: Array) -> Array:
        parts = Parts(setting.layout, setting.mixing.sites, None, None, None)  # pyright: ignore
        now = Present(t, Run(t, State(t, parts), t, Trajectory(*saved, None)))
        own = {} if observe is None else observe(now)
        if not isinstance(own, Mapping) and len(series) > 1:
            raise TypeError(f"observe must return a dict with the keys {list(series)}.")
        own = own if isinstance(own, Mapping) else dict.fromkeys(series, own)
        for key in (key for key in own if key not in series):
            raise unknown("series in observed:", key, list(series))
        terms = []
        for key, x in series.items():
            row = (
                jax.lax.dynamic_index_in_dim(x, i, keepdims=False)
                if len(x)
                else jnp.zeros(x.shape[1:])
            )
            true = own[key] if key in own else _named(now, key, row.shape)
            if is_distribution(true):
                laws.add(key)
                terms.append(_by_law(true, likelihoods[key], row, _title(key)))
            else:
                true = fraction * _shaped(true, row.shape, _title(key))
                terms.append(
                    _by_likelihood(true, _at_time(likelihoods[key], x, i), row)
                )
        return jnp.concat([x.ravel() for x in terms])

    blank = _blank(setting)
    program = Program(log_probs, _like(), blank, jax.ShapeDtypeStruct((), jnp.int32))
    noisy = not (
        laws
        or any(isinstance(x, AbstractReporting | None) for x in likelihoods.values())
    )
    ok = (fraction > 0) & (fraction <= 1) & ((fraction == 1) | noisy)
    message = (
        "fraction is <value>. Pass one above 0 and up to 1, and a likelihood that has no "
        "fraction of its own, such as Poisson()."
    )
    faults = [
        _faults(x, likelihoods[k], _title(k))
        for k, x in series.items()
        if k not in laws
    ]
    faults = merge(*faults, require(ok, fraction, message))
    return Observations(program, blank), faults


def read_series(observed: Any, setting: Setting, named: bool) -> dict[Any, Array]:
    """If `observe` says what a lone series is, it needs no name."""
    observed = dict(observed.items()) if hasattr(observed, "columns") else observed
    observed = (
        {"": observed} if named and not isinstance(observed, Mapping) else observed
    )
    if not isinstance(observed, Mapping) or not observed:
        raise TypeError(
            f'observed is {observed!r:.80}. Pass a dict such as {{"I": counts}}.'
        )
    series, intervals = {}, len(setting.times.ts) - 1
    for key, counts in observed.items():
        name = _title(key)
        x = setting.mixing.sites.aligned(_read_one(counts, name))
        if x.shape[:1] != (intervals,):
            raise ValueError(
                f"{name} has shape {x.shape}. Give a count for each of the "
                f"{intervals} times after the first, along its first axis."
            )
        series[key] = x
    return series


def _read_one(counts: Any, name: str) -> Any:
    index = counts.axes[0] if hasattr(counts, "axes") else None
    if (
        index is not None
        and index.dtype.kind in "iuf"
        and not index.is_monotonic_increasing
    ):
        warn(
            f"{name} is not in the order of its index, and is taken as it is. Sort it."
        )
    if hasattr(counts, "columns"):
        return Labelled(in_time(counts, name), tuple(counts.columns.tolist()), name)
    return (read_values if isinstance(counts, Mapping) else in_time)(counts, name)


def _title(key: Hashable) -> str:
    return "observed" + (f'["{key}"]' if isinstance(key, str) else f"[{key}]") * (
        key != ""
    )


def _likelihoods(given: Any, series: Mapping[Any, Any]) -> dict[Any, Any]:
    def read(x: Any) -> AbstractLikelihood | None:
        if isinstance(x, LeastSquares):
            raise TypeError(
                "LeastSquares has no known variance. Pass Poisson(), or None."
            )
        if isinstance(x, AbstractLikelihood | None):
            return x
        unmade = isinstance(x, type) and issubclass(x, AbstractLikelihood)
        if unmade or not callable(x) or is_distribution(x):
            raise TypeError(
                f"likelihood is {x!r:.80}. Pass one such as Poisson(), a function from the "
                "true counts to a distribution, or None."
            )
        return FromDistribution(x)

    if not isinstance(given, Mapping):
        return dict.fromkeys(series, read(given))
    if given.keys() != series.keys():
        raise ValueError(
            f"likelihood has the keys {list(given)}, and observed has {list(series)}. Give "
            "one for each series, or None for a series that needs none."
        )
    return {key: read(given[key]) for key in series}


def _named(now: Present, key: Any, shape: tuple[int, ...]) -> Array:
    """A state or a flow: in all, or at each site, summed over the axes that it lacks."""
    if not shape:
        return now.flow(*key) if isinstance(key, tuple) else now[key]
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


def _at_time(likelihood: Any, series: Array, i: Array) -> Any:
    """A parameter that has the series' axes has a row for each time."""

    def row(x: Any) -> Any:
        timed = eqx.is_array(x) and x.ndim == series.ndim and len(x) in (1, len(series))
        return jnp.asarray(x)[jnp.minimum(i, len(x) - 1)] if timed else x

    if isinstance(likelihood, AbstractReporting | NegativeBinomial):
        return jax.tree.map(row, likelihood)
    return likelihood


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
        _like(len(x)) if x else None for x in (layout.switches, layout.drifts)
    )
    snapshot = Snapshot(
        _like(states), _like(states, *sites), switches=switches, drifts=drifts
    )
    return Saved(
        snapshot, Incidence(_like(pairs), _like(pairs + len(layout.routed), *sites))
    )
