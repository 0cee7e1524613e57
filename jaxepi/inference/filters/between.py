"""The chance of going from each exact count to the next, by uniformisation.

Every term of that series is positive, and it is summed in logarithms. So a chance keeps its
digits however small it is. Probability that leaves the corridor is simply lost.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.autodiff import both_ways
from jaxepi._numerics.batching import as_block
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.faults import Faults, any_failed, earliest, merge, require
from jaxepi._numerics.repeat import repeat
from jaxepi._numerics.rows import rows_at
from jaxepi.inference.filters.corridor import Corridor, corridor
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Setting

_NEVER = -1e30  # The logarithm of 0, with a finite gradient.
_MOST_TERMS = 16**4
_TOO_FAST = (
    "The rates allow some <value> events between two counts, above the limit of "
    f"{_MOST_TERMS:,}. See that they are in the units of ts, or use particle_filter."
)


def corridor_of(setting: Setting, series: dict[Any, Any]) -> Corridor | None:
    """None unless the first people and all the counts are known, and the run is one of
    events within groups, at rates that change in time by jumps alone."""
    layout, mixing, start = setting.layout, setting.mixing, setting.start
    if mixing.individuals or not isinstance(start, dict) or len(setting.times.ts) < 2:
        return None
    if is_traced((start, list(series.values()), mixing.people())):
        return None
    if layout.has_arrivals or layout.routed or layout.switches or layout.noises:
        return None
    whole = all(x.shape == mixing.shape for x in start.values())
    named = all(
        s in layout.states and x.shape[1:] in ((), mixing.shape)
        for s, x in series.items()
    )
    if not (whole and named and (ways := _ways.shapes(setting)[1].joined([]))):
        return None
    people = np.zeros((layout.starts[-1], *mixing.shape), int)
    for state, x in start.items():
        people[layout.first(state)[0]] = np.asarray(x)
    others = people[layout.living_stages[1:]].sum(0)
    people[0] = np.asarray(mixing.people()) - others
    counts = {s: np.asarray(x) for s, x in series.items()}
    return corridor(layout, ways, people.clip(0), counts)


@compiled_small
def _ways(setting: Setting) -> Any:
    dynamics = setting.converted().dynamics()
    if dynamics.table.pulses or not all(s.steady for s in dynamics.schedules):
        return None
    return tuple(row[:2] for row in dynamics.table.rows)


def log_chance(setting: Setting, route: Corridor) -> tuple[Array, Faults]:
    """That of all the counts."""
    return both_ways(_follow, (setting, route))


def _follow(args: tuple[Setting, Corridor]) -> tuple[Array, Faults]:
    setting, route = args
    dynamics, times = setting.dynamics(), setting.times
    block = Dynamics(as_block(dynamics.table), dynamics.mixing, True)
    ts = times.ts if times.remainders is None else times.ts + times.remainders

    def stretch(here: Corridor, until: Array, carry: Any) -> Any:
        logs, t, faults = carry
        jumps = (s.next_jump(t) for s in dynamics.schedules)
        end = functools.reduce(lambda a, b: jnp.where(b < a, b, a), jumps, until)
        totals = setting.recorder().totals(here.people)
        values = block.values(totals, lambda _, s, n: s.at((t + end) / 2, n))
        events = block.rates(values, here.people).reshape(here.origins.shape) * (
            end - t
        )
        leaving = events.sum(0)
        pace = lax.stop_gradient(1.02 * leaving.max() + 1e-3)
        terms = jnp.ceil(pace + 7 * jnp.sqrt(pace) + here.depth + 12)
        more = (
            earliest(block.faults(values)),
            require(terms <= _MOST_TERMS, pace, _TOO_FAST),
        )
        faults = merge(faults or Faults(), *more)
        stay = jnp.log(pace - leaving)
        arrive = jax.vmap(_at)(_log(events), here.origins)

        def term(c: Any) -> Any:
            """By Horner's rule, from the last term to the first."""
            ways = [c[1] + stay, *(_at(c[1], here.origins) + arrive)]
            return c[0] - 1, _log_sum([logs, *(x - jnp.log(c[0]) for x in ways)])

        first = jnp.where(any_failed(faults), 0, terms), logs
        return repeat(lambda c: c[0] > 0, term, first)[1] - pace, end, faults

    def interval(logs: Array, row: Any) -> Any:
        here, t, until = row
        turn, logs = functools.partial(stretch, here, until), _at(logs, here.earlier)
        if not any(s.varies for s in dynamics.schedules):
            logs, _, faults = turn((logs, t, None))
        else:
            blank = jax.tree.map(
                jnp.zeros_like, jax.eval_shape(turn, (logs, t, None))[2]
            )
            logs, t, faults = repeat(lambda c: c[1] < until, turn, (logs, t, blank))
        return jnp.where(here.fits, logs, _NEVER), faults

    first = jnp.zeros(route.fits.shape[1])
    logs, faults = lax.scan(interval, first, (route, ts[:-1], ts[1:]))
    value = jax.nn.logsumexp(logs)
    before = setting.faults(dynamics, True)
    return jnp.where(value < _NEVER / 2, -jnp.inf, value), merge(
        before, earliest(faults)
    )


def _at(logs: Array, places: Array) -> Array:
    return rows_at(jnp.append(logs, _NEVER), places)


def _log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), _NEVER)


def _log_sum(logs: list[Array]) -> Array:
    top = lax.stop_gradient(functools.reduce(jnp.maximum, logs))
    return top + jnp.log(sum(jnp.exp(x - top) for x in logs))
