"""The mean-field equations of any model, integrated from stop to stop."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, any_failed, merge, require
from jaxepi._numerics.guards import non_negative, with_value
from jaxepi._numerics.schedules import Responsive, Timed, value_at
from jaxepi.methods import expected
from jaxepi.methods.base import clock_of
from jaxepi.methods.checks import rule_faults
from jaxepi.methods.exits import Moment
from jaxepi.methods.ode.solve import Settings, solve
from jaxepi.methods.ode.stops import Stop, plan_stops
from jaxepi.methods.people import Counts, redistribute
from jaxepi.methods.recorder import Detail, Path, Recorder, Traffic
from jaxepi.methods.start import Start
from jaxepi.models.model import Model, layout_of, moves_of, rules_of
from jaxepi.models.rates import schedule_of
from jaxepi.models.transitions import Rule, rate_name, rate_of
from jaxepi.populations.base import AbstractPopulation


def integrate(
    settings: Settings,
    model: Model,
    population: AbstractPopulation,
    start: Start,
    ts: Array,
    *,
    detail: Detail,
) -> tuple[Path, Faults]:
    """Flows start from zero at each saved time, so a small one keeps its digits."""
    layout, rules = layout_of(model), rules_of(model)
    recorder = Recorder(layout, population._sites, detail, jnp.sum)
    no_traffic = recorder.no_traffic(jnp.zeros(()))
    # Users' functions can be checked only where the solver evaluates them. So their
    # negative parts are integrated too, and must come to zero.
    watched = [i for i, rule in enumerate(rules) if _is_opaque(rule)]
    no_deficit = [jnp.zeros(())] * len(watched)
    counts = expected.place(start, layout, population)
    _, unravel = ravel_pytree((counts, no_traffic, no_deficit))

    def field(t: Array, y: Array, args: Any) -> Array:
        rules, population, latest = args
        # A step that is far too long is rejected, but must not overflow on the way:
        # reverse mode would turn that into NaN.
        bound = 2 * population._people().astype(float) + 1
        counts = jax.tree.map(lambda x: jnp.clip(x, -bound, bound), unravel(y)[0])
        values = _values(rules, t, latest, counts)
        hazards = Moment(rules, values, population, layout, counts).hazards()
        leaving = {
            (source, target): counts[source] * hazard
            for source, exits in hazards.items()
            for target, hazard in exits.items()
        }
        change, flows = redistribute(jax.tree.map(jnp.zeros_like, counts), leaving)
        deficit = [lax.stop_gradient(values[i]).min(initial=0) for i in watched]
        traffic = recorder.add(recorder.no_traffic(jnp.zeros(())), flows)
        return ravel_pytree((change, traffic, deficit))[0]

    def check(
        t: Array, latest: Array, counts: Counts, deficit: list[Array], done: Any
    ) -> Faults:
        counts = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), counts)
        return merge(
            rule_faults(rules, _values(rules, t, latest, counts), population),
            *(
                require(
                    ~done | (x == 0),
                    x,
                    f"{rate_name(rules[i])} is negative for a while: that part "
                    "integrates to <value>. Keep the function at zero or above.",
                )
                for i, x in zip(watched, deficit, strict=True)
            ),
            require(done, t, _stalled(settings)),
        )

    def advance(
        stop: Stop, counts: Counts, t: Array, traffic: Traffic, faults: Faults
    ) -> Any:
        until = jnp.where(any_failed(faults), t, stop.t)  # Fail once, and quickly.
        y, _ = ravel_pytree((counts, traffic, no_deficit))
        args = (rules, population, stop.latest)
        end, done = solve(settings, field, y, t, until, args, bool(watched))
        reached, _, deficit = unravel(end)
        floor = -1e-2 * population._people()
        for x in reached.values():
            done = done & (x >= floor).all() & jnp.isfinite(x).all()
        faults = merge(faults, check(stop.t, stop.latest, reached, deficit, done))
        counts, traffic, _ = unravel(jnp.where(done, non_negative(end), y))
        for move, due in zip(moves_of(model), stop.moves, strict=True):
            counts, flows = expected.make_move(move, due, counts)
            traffic = recorder.add(traffic, flows)
        return counts, stop.t, traffic, faults

    def to_stop(carry: Any, stop: Stop) -> Any:
        if saved_at is None:
            counts, t, traffic, faults = advance(stop, *carry)
        else:
            counts, t, traffic, faults = lax.cond(
                stop.inside, advance, lambda _, *same: same, stop, *carry
            )
        pending = jax.tree.map(lambda x: jnp.where(stop.saved, 0, x), traffic)
        return (counts, t, pending, faults), traffic

    stops, saved_at = plan_stops(model, ts)
    faults = check(
        ts[0], jnp.full(len(rules), jnp.inf), counts, no_deficit, jnp.array(True)
    )
    (counts, _, _, faults), snapshots, traffic = recorder.scan(
        to_stop,
        lambda c: recorder.snapshot(c[0]),
        (counts, ts[0], no_traffic, faults),
        stops,
    )
    if saved_at is not None:
        with_first = jnp.concat([jnp.zeros(1, saved_at.dtype), saved_at + 1])
        snapshots = jax.tree.map(lambda x: x[with_first], snapshots)
        traffic = jax.tree.map(lambda x: x[saved_at], traffic)
    return recorder.path(
        snapshots, traffic, ts[-1], clock_of(start, ts[0]), counts
    ), faults


def _is_opaque(rule: Rule) -> bool:
    return isinstance(schedule_of(rate_of(rule)), Timed | Responsive)


def _values(
    rules: Sequence[Rule], t: Array, latest: Array, counts: Counts
) -> list[Array]:
    totals = {state: non_negative(x.sum()) for state, x in counts.items()}
    return [
        value_at(
            schedule_of(rate_of(rule)), with_value(t, jnp.minimum(t, limit)), totals
        )
        for rule, limit in zip(rules, latest, strict=True)
    ]


def _stalled(settings: Settings) -> str:
    return (
        f"The ODE solver failed before t = <value>, within max_steps={settings.max_steps}."
        " If a rate is very fast, the model is stiff: pass ODE(diffrax.Kvaerno5()). "
        "Otherwise take shorter steps, raise max_steps, or see that no rate is NaN."
    )
