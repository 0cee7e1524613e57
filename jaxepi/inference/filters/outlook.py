"""Forecasts that go on from where a filter ended."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxepi._numerics.arrays import as_size
from jaxepi._numerics.compiling import Rest, compiled, split_arrays
from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.faults import Faults, enforce, merge
from jaxepi._numerics.programs import Program
from jaxepi._numerics.random import read_key
from jaxepi._numerics.rows import append, take
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi.inference.constraints import unconstrained
from jaxepi.inference.filters.observations import Observations, Saved
from jaxepi.inference.filters.series import at_time, read_likelihoods, title
from jaxepi.methods.shared.method import Setting, read_setting
from jaxepi.methods.shared.recorder import Detail, Incidence
from jaxepi.methods.shared.size import check_size
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.methods.shared.times import read_times
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation
from jaxepi.simulation.result import Run, saved_in
from jaxepi.simulation.simulate import simulate


@printed
class Forecast(NamedTuple):
    """Draws of what is to come. Each dict has the keys of the filter's `observed`; where
    that was a lone series with no name, an array stands in the dict's place.

    Attributes:
        reports: for each series, what will be reported at `ts[1:]`, once it is complete.
            Shape (draws, times - 1, *shape of one observation).
        expected: the same draws, before the likelihood's scatter.
        run: the epidemics behind them, as a `Run` with a trial for each draw.
    """

    reports: Any
    expected: Any
    run: Run

    def _sheet(self) -> Sheet:
        if not is_single(self, self.run.ok, 1):
            return Sheet("Forecast(a batch, or traced)")
        named = (
            self.reports
            if isinstance(self.reports, dict)
            else {"reports": self.reports}
        )
        header, columns = ["t"], [np.asarray(self.run.ts)[1:]]
        for name, draws in named.items():
            totals = np.reshape(draws, (*draws.shape[:2], -1)).sum(2)
            name = " -> ".join(map(str, name)) if isinstance(name, tuple) else name
            name = f"{name}, all groups" if draws.ndim > 2 else name
            header += [f"{name}: median", "2.5%", "97.5%"]
            columns += [*np.quantile(totals, [0.5, 0.025, 0.975], axis=0)]
        title = f"Forecast: {len(self.run.ok):,} draws of each interval's reports"
        return Sheet(title, [*zip(*columns, strict=True)], header, whole=True)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Outlook:
    """What a filter was given, as far as a forecast needs it. Users' functions in it are
    programs, so it passes through `jit` and `vmap`."""

    arrays: list[Any]
    rest: Rest

    @classmethod
    def of(cls, setting: Setting, seen: Observations, likelihood: Any) -> "Outlook":
        try:
            sampler: Any = _sampler(likelihood, setting, seen)
        except Exception as error:  # It matters only if a forecast is asked for.
            sampler = f"The likelihood cannot draw reports. {error}"
        blind = dataclasses.replace(seen, likelihoods=None)
        return cls(
            *split_arrays((setting.replace(start=None, key=None), blind, sampler))
        )

    def tree_flatten(self) -> tuple[list[Any], Rest]:
        return self.arrays, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Rest, arrays: Any) -> "Outlook":
        return cls(list(arrays), rest)

    def __reduce__(self) -> Any:
        return type(None), ()  # A program cannot be pickled.

    def __deepcopy__(self, _: Any) -> "Outlook":
        return self


class Forecasting:
    """What the results of the filters share."""

    _outlook: Any = None

    def _starts(self, key: PRNGKeyArray, draws: int) -> State:
        """States at the last time, given the data."""
        raise NotImplementedError

    @quiet_about_nan
    def forecast(
        self,
        ts: ArrayLike | Sequence[float],
        *,
        key: PRNGKeyArray,
        draws: int = 1000,
        model: Model | None = None,
        population: AbstractPopulation | None = None,
        likelihood: Any = None,
        detail: bool = False,
    ) -> Forecast:
        """Draw states from the filter's last one, run each on, and draw its reports.

        So the draws have the uncertainty of the state, of the drift and chance to come, and
        of the reports. They do not have that of the parameters. Whatever in the reporting
        or the likelihood has a value for each time keeps its last one.

        Args:
            ts: as for `simulate`, starting with the filter's last time.
            key: a JAX random key. Scenarios with one key start from the same states and
                meet the same noise, so `compare` can pair them.
            draws: how many.
            model: for a scenario, another with the same states and names of drifts.
            population: for a scenario, another with the same groups.
            likelihood: in place of the filter's.
            detail: whether `run` keeps each group, and not only totals.

        Examples:
            >>> setting = je.SIR(je.Drift(0.5, 0.1), 0.2), je.WellMixed(90_000), {"I": 100}
            >>> seen = {("S", "I"): [140, 360]}
            >>> found = je.kalman_filter(*setting, [0, 2, 5], seen, je.Poisson())
            >>> found.forecast([5, 6, 7], key=jax.random.key(0)).reports["S", "I"].shape
            (1000, 2)
        """
        if self._outlook is None:
            raise ValueError(
                "This result was pickled, and lacks its model. Filter again to forecast."
            )
        setting, seen, sampler = self._outlook.rest.joined(self._outlook.arrays)
        if setting.times.ts.ndim > 1:
            raise ValueError("This result holds many filters. Forecast under jax.vmap.")
        if likelihood is not None:
            sampler = _sampler(likelihood, setting, seen)
        if isinstance(sampler, str):
            raise ValueError(sampler)
        for name in seen.laws:
            raise ValueError(
                f"observe gives a distribution for {title(name)}, which a forecast cannot "
                "draw from. Return the true value, and pass a function of it as likelihood."
            )
        draws, keys = as_size(draws, "draws"), jax.random.split(read_key(key), 3)
        scenario = _scenario(setting, model, population)
        times, saved = read_times(ts, setting.dt)[0], bool(detail) or seen.detail
        check_size(scenario.replace(times=times, detail=saved), draws, "draws")
        states = self._starts(keys[0], draws)
        run = _runs(scenario, states, ts, keys[1], saved)
        drawn, faults = _reports(
            setting, seen, sampler, parts_of(states).due, run, keys[2]
        )
        reports, expected = (by_series(seen.keys, x) for x in enforce(drawn, faults))
        return Forecast(reports, expected, run)


def _scenario(setting: Setting, model: Any, population: Any) -> Setting:
    model = setting.model if model is None else model
    population = setting.population if population is None else population
    new, _ = read_setting(setting.method, model, population, {}, setting.times, False)
    if new.layout.states != setting.layout.states:
        raise ValueError(
            f"The scenario has the states {new.layout.states}, and the filtered model "
            f"{setting.layout.states}. Give both the same, by with_states if need be."
        )
    if new.mixing.sites != setting.mixing.sites:
        raise ValueError(
            "The scenario's groups are not those that were filtered. Give it the same "
            "ones, in the same order."
        )
    ours, theirs = setting.layout.drift_entries, new.layout.drift_entries
    for name, _ in (entry for entry in ours if entry not in theirs):
        raise ValueError(
            f'The scenario lacks the drift "{name}", so its filtered value would be '
            "lost. Give it one of that name and shape; a sigma of 0 adds no more noise."
        )
    return new


def _runs(
    setting: Setting, states: State, ts: Any, key: PRNGKeyArray, detail: Detail
) -> Run:
    def run(start: State, **options: Any) -> Run:
        given = setting.model, setting.population, start, ts, setting.method
        return simulate(*given, detail=detail, **options)

    if setting.method.stochastic or setting.layout.noises:
        return run(states, key=key, trials=len(states.t))
    runs = jax.vmap(run)(states)  # They differ only in their start.
    return eqx.tree_at(lambda x: x.ts, runs, runs.ts[0])


def by_series(keys: Sequence[Any], values: Sequence[Array]) -> Any:
    """As `observed` has them."""
    named = collections.OrderedDict(zip(keys, values, strict=True))
    return named[""] if list(named) == [""] else named


def _sampler(likelihood: Any, setting: Setting, seen: Observations) -> Program:
    """From a key for each series and their expected reports at one time to the reports."""
    shapes, times = (
        dict(zip(seen.keys, seen.shapes, strict=True)),
        len(setting.times.ts) - 1,
    )
    likelihoods = read_likelihoods(likelihood, shapes, setting.mixing.sites)

    def sample(keys: PRNGKeyArray, expected: Any) -> list[Array]:
        def one(key: PRNGKeyArray, law: Any, x: Array) -> Array:
            if law is None:
                return x
            law = at_time(law, (times, *x.shape), times - 1)
            return unconstrained(law).sample(key, x).astype(x.dtype).reshape(x.shape)

        return [*map(one, keys, likelihoods.values(), expected)]

    like = [jax.ShapeDtypeStruct(x, jnp.result_type(float)) for x in seen.shapes]
    keys = jax.ShapeDtypeStruct((len(like),), _key_type())
    return Program(sample, keys, like)


def _key_type() -> Any:
    return jax.eval_shape(jax.random.key, 0).dtype


@compiled
def _reports(
    setting: Setting,
    seen: Observations,
    sampler: Program,
    due: Any,
    run: Run,
    key: PRNGKeyArray,
) -> tuple[Any, Faults]:
    past, layout = setting.times.ts, parts_of(run.final).layout
    i, saved = len(past) - 1, saved_in(run)

    def one(due: Any, saved: Saved, keys: PRNGKeyArray) -> Any:
        def interval(due: Any, now: Any) -> Any:
            t, saved = now
            saved = _as_in(setting.layout, layout, saved.in_floats(layout))
            due = seen.reports(i, t, saved, due)[0]
            return due, seen.expected(i, t, due.values())

        later = saved._replace(snapshot=jax.tree.map(lambda x: x[1:], saved.snapshot))
        expected = lax.scan(interval, seen.first_due(due), (run.ts[1:], later))[1]
        return jax.vmap(sampler)(keys, lax.stop_gradient(expected)), expected

    if key.dtype != _key_type():  # The sampler was traced for that kind.
        key = jax.random.key(jax.random.bits(key, dtype=jnp.uint32))
    shape = len(run.ok), len(run.ts) - 1, len(seen.keys)
    # A split of several axes takes seconds to compile.
    keys = jax.random.split(key, math.prod(shape)).reshape(shape)
    drawn = jax.vmap(one)(due, Saved(saved.snapshots, saved.incidence), keys)
    gap: Float[Array, ""] = past[-1] - past[-2:][0]
    return drawn, merge(*(x.time_faults(run.ts, gap) for x in seen.reporting))


def _as_in(ours: Layout, theirs: Layout, saved: Saved) -> Saved:
    """What a scenario saved, in the rows of the filtered model. What it lacks is 0."""

    def rows(x: Any, names: Any) -> Any:
        wanted, had = names(ours), names(theirs)
        if x is None or not wanted:
            return None
        return take(append(x), [[*had, name].index(name) for name in wanted])

    def flows(x: Layout) -> list[Any]:
        return [*x.pairs, *((*pair, "arriving") for pair in x.routed)]

    now, (totals, sites) = saved
    now = now._replace(
        switches=rows(now.switches, lambda x: x.switches),
        drifts=rows(now.drifts, lambda x: x.drift_entries),
    )
    return Saved(now, Incidence(rows(totals, lambda x: x.pairs), rows(sites, flows)))
