"""Any system of equations, integrated from stop to stop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxepi._numerics.autodiff import repeat
from jaxepi._numerics.faults import Faults, any_failed, merge, require
from jaxepi._numerics.guards import non_negative, with_value
from jaxepi._numerics.patterns import AbstractPattern
from jaxepi._numerics.schedules import Responsive, Timed, value_at
from jaxepi.methods.base import clock_of
from jaxepi.methods.ode.solve import Settings, solve
from jaxepi.methods.ode.stops import Stop, plan_stops
from jaxepi.methods.recorder import Detail, Path, Traffic
from jaxepi.methods.start import Start
from jaxepi.methods.systems.base import AbstractSystem, Held
from jaxepi.methods.times import Times
from jaxepi.models.model import moves_of

_MOST_PIECES = 16**4  # Of a pattern, between two stops.


def integrate(
    settings: Settings,
    system: AbstractSystem,
    start: Start,
    times: Times,
    *,
    detail: Detail,
) -> tuple[Path, Faults]:
    """Flows start from zero at each saved time, so a small one keeps its digits."""
    ts, underflow = times.ts, system.underflow(settings.adaptive)
    recorder, moves = system.recorder(detail), moves_of(system.model)
    names = [name for name, _ in system.schedules]
    schedules = [schedule for _, schedule in system.schedules]
    patterns = {i: s for i, s in enumerate(schedules) if isinstance(s, AbstractPattern)}
    no_traffic = recorder.no_traffic(jnp.zeros(()))
    # Users' functions can be checked only where the solver evaluates them. So their
    # negative parts are integrated too, and must come to zero.
    watched = [i for i, s in enumerate(schedules) if isinstance(s, Timed | Responsive)]
    no_deficit = [jnp.zeros(())] * len(watched)
    held, start_faults = system.start(start)
    _, to_tree = ravel_pytree((held, no_traffic, no_deficit))

    def ravel(*parts: Any) -> Any:
        return parts if settings.wide else ravel_pytree(parts)[0]

    def unravel(y: Any) -> Any:
        return y if settings.wide else to_tree(y)

    own = (
        settings.controller is None and settings.atol is None and not settings.implicit
    )
    if underflow.states and own and not system.population._individual:
        # The size of a trough, however deep, decides when the next wave comes.
        parts = (held, no_traffic, no_deficit)
        atol = jax.tree.map(lambda x: jnp.full_like(x, settings.tolerances()[1]), parts)
        for state in underflow.states:
            atol[0].counts[state] = jnp.full_like(held.counts[state], underflow.least)
        settings = settings._replace(atol=ravel(*atol))

    def field(t: Array, y: Any, args: Any) -> Any:
        system, latest, fixed = args
        # A step that is far too long is rejected, but must not overflow on the way:
        # reverse mode would turn that into NaN.
        held = _by_size(
            lambda x, n: jnp.clip(x, -2 * n - 1, 2 * n + 1), system, unravel(y)[0]
        )
        values = _values(system, held, t, latest, fixed)
        change, flows = system.change(held, values)
        counts = system.underflow(settings.adaptive).pushed(change.counts, held.counts)
        deficit = [lax.stop_gradient(values[i]).min(initial=0) for i in watched]
        traffic = recorder.add(recorder.no_traffic(jnp.zeros(())), flows)
        return ravel(change._replace(counts=counts), traffic, deficit)

    def check(
        t: Array, latest: Array, held: Held, deficit: list[Array], done: Any
    ) -> Faults:
        held = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), held)
        return merge(
            system.faults(_values(system, held, t, latest, {})),
            *(
                require(
                    ~done | (x == 0),
                    x,
                    f"{names[i]} is negative for a while: that part integrates to "
                    "<value>. Keep the function at zero or above.",
                )
                for i, x in zip(watched, deficit, strict=True)
            ),
            underflow.faults(held.counts, t),
            require(done, t, _stalled(settings)),
        )

    def piece(until: Array, stop: Stop, carry: Any) -> Any:
        """On to `until`, or to the next jump of a pattern if that comes first."""
        y, (t, remainder), _, _ = carry
        jumps = (pattern._next_jump(t) for pattern in patterns.values())
        jump = functools.reduce(jnp.minimum, jumps, jnp.inf)
        end = jnp.where(jump < until, jump, until)
        fixed = {i: pattern((t + end) / 2) for i, pattern in patterns.items()}
        last = jnp.where(end == stop.t, stop.remainder, 0)
        length = (end - t) + jnp.where(end > t, last - remainder, 0)
        args = (system, stop.latest, fixed)
        y, done = solve(settings, field, y, t, length, args, bool(watched))
        return y, (end, last), done, done & (jump < until)

    def advance(
        stop: Stop, held: Held, t: tuple[Array, Array], traffic: Traffic, faults: Faults
    ) -> Any:
        until = jnp.where(any_failed(faults), t[0], stop.t)  # Fail once, and quickly.
        y = ravel(held, traffic, no_deficit)
        turn = functools.partial(piece, until, stop)
        carry = (y, t, jnp.array(True), jnp.array(True))
        if not patterns:
            carry = turn(carry)
        elif settings.reversible:
            carry = repeat(lambda c: c[3], turn, carry, _MOST_PIECES)
        else:
            carry = lax.while_loop(lambda c: c[3], turn, carry)
        end, _, done, unfinished = carry
        reached, _, deficit = unravel(end)
        sound = _by_size(
            lambda x, n: (x >= -1e-2 * n) & jnp.isfinite(x), system, reached
        )
        for ok in jax.tree.leaves(sound):
            done = done & ok.all()
        faults = merge(faults, check(stop.t, stop.latest, reached, deficit, done))
        faults = merge(faults, require(~unfinished, stop.t, _TOO_MANY_JUMPS))
        held, traffic, _ = unravel(
            jax.tree.map(lambda a, b: jnp.where(done, a, b), end, y)
        )
        joint, traffic = jax.tree.map(non_negative, (held.joint, traffic))
        held = Held(underflow.lifted(held.counts), joint)
        for move, due in zip(moves, stop.moves, strict=True):
            held, flows = system.move(held, move, due)
            traffic = recorder.add(traffic, flows)
        return held, (stop.t, stop.remainder), traffic, faults

    def to_stop(carry: Any, stop: Stop) -> Any:
        if saved_at is None:
            held, t, traffic, faults = advance(stop, *carry)
        else:
            held, t, traffic, faults = lax.cond(
                stop.inside, advance, lambda _, *same: same, stop, *carry
            )
        pending = jax.tree.map(lambda x: jnp.where(stop.saved, 0, x), traffic)
        return (held, t, pending, faults), traffic

    stops, saved_at = plan_stops(schedules, moves, times)
    never, yes = jnp.full(len(schedules), jnp.inf), jnp.array(True)
    faults = merge(
        start_faults,
        check(ts[0], never, held, no_deficit, yes),
        require(yes, ts[0], _TOO_MANY_JUMPS),
    )
    (held, _, _, faults), snapshots, traffic = recorder.scan(
        to_stop,
        lambda c: system.snapshot(c[0], detail),
        (held, (ts[0], times.remainder_at(ts[0])), no_traffic, faults),
        stops,
    )
    if saved_at is not None:
        with_first = jnp.concat([jnp.zeros(1, saved_at.dtype), saved_at + 1])
        snapshots = jax.tree.map(lambda x: x[with_first], snapshots)
        traffic = jax.tree.map(lambda x: x[saved_at], traffic)
    counts, joint = system.final(held)
    clock = clock_of(start, ts[0])
    return recorder.path(snapshots, traffic, ts[-1], clock, counts, joint=joint), faults


def _by_size(fn: Any, system: AbstractSystem, held: Held) -> Held:
    """`fn(x, the most that x can be)` for each array."""
    sizes = system.population._people().astype(float)
    return Held(
        {state: fn(x, sizes) for state, x in held.counts.items()},
        None if held.joint is None else fn(held.joint, 1.0),
    )


def _values(
    system: AbstractSystem, held: Held, t: Array, latest: Array, fixed: dict[int, Array]
) -> list[Array]:
    def read(i: int, totals: Any) -> Array:
        if i in fixed:
            return fixed[i]
        now = with_value(t, jnp.minimum(t, latest[i]))
        return value_at(system.schedules[i][1], now, totals)

    return system.values(held, read)


_TOO_MANY_JUMPS = (
    f"Rates or contacts jump over {_MOST_PIECES:,} times before t = <value>, which is too "
    "many for a reverse gradient. Save more often."
)


def _stalled(settings: Settings) -> str:
    return (
        f"The ODE solver failed before t = <value>, within max_steps={settings.max_steps}."
        " If a rate is very fast, the model is stiff: pass ODE(diffrax.Kvaerno5()), "
        "or Gillespie() for MasterEquation. "
        "Otherwise take shorter steps, raise max_steps, or see that no rate is NaN."
    )
