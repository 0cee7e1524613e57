"""The `Gillespie` method: from stop to stop, with an engine for the events between."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, PRNGKeyArray

from jaxepi._numerics.autodiff import refuse_gradient
from jaxepi._numerics.batching import each_trial, in_blocks
from jaxepi._numerics.faults import Faults, any_failed, merge
from jaxepi._numerics.random import seed_from
from jaxepi.methods import sampled
from jaxepi.methods.base import AbstractMethod, clock_of
from jaxepi.methods.checks import threshold_faults
from jaxepi.methods.gillespie.direct import Direct
from jaxepi.methods.gillespie.engine import AbstractEngine, Progress
from jaxepi.methods.gillespie.listed import Listed
from jaxepi.methods.gillespie.outlets import Outlets, outlets_of
from jaxepi.methods.gillespie.timer import Dice, Timer
from jaxepi.methods.gillespie.timetable import Timetable
from jaxepi.methods.recorder import Detail, Path, Recorder, Snapshot, overflow_faults
from jaxepi.methods.start import Start
from jaxepi.methods.state import Clock, State
from jaxepi.methods.times import Times, read_times
from jaxepi.models.model import Model, layout_of, moves_of, rules_of
from jaxepi.models.transitions import Threshold
from jaxepi.populations.base import AbstractPopulation

_NO_GRADIENT = (
    "Gillespie draws whole people, so its plain gradient is zero and tells nothing. "
    "Differentiate Recurrence or ODE, or apply jax.lax.stop_gradient to its inputs."
)
_LANES = 512  # Counts that run side by side.


class Gillespie(AbstractMethod):
    """An exact sample in continuous time, event by event.

    Rates that change in time are exact too. A function of time must declare how high it
    goes: see `Bounded`. On a graph or lattice, the cost of an event does not depend on
    the number of sites, unless the model has a `Threshold`.
    """

    _sampled: ClassVar[bool] = True
    _whole: ClassVar[bool] = True

    def _times(self, ts: Any) -> tuple[Times, Faults]:
        return read_times(ts, None)

    def _check(self, model: Model, population: AbstractPopulation) -> None:
        if population._sites.grid is not None:
            raise ValueError(
                "Walkers move in steps, and Gillespie has none. Use Chain."
            )
        if (sites := math.prod(population.shape)) >= 2**31:
            raise ValueError(
                f"The population has {sites:,} sites. Use fewer than 2**31."
            )
        if _counts_neighbours(model) and population._exchange(model.states):
            raise ValueError(
                "Gillespie cannot join Threshold with migration. Use an Infection, or ODE."
            )

    def _side_by_side(self, population: AbstractPopulation) -> int:
        return (
            1
            if population._individual
            else max(_LANES // math.prod(population.shape), 8)
        )

    def _run(
        self,
        model: Model,
        population: AbstractPopulation,
        start: Start,
        times: Times,
        key: PRNGKeyArray | None,
        detail: Detail,
    ) -> tuple[Path, Faults]:
        assert key is not None
        model, population, start, times = refuse_gradient(
            (model, population, start, times), _NO_GRADIENT
        )
        own, trial = (model, start, seed_from(key)), functools.partial(_trial, detail)
        if population._individual:
            # One trial after another: `vmap` would turn each read into a gather.
            outlets = None if _counts_neighbours(model) else outlets_of(population)
            return sequential_vmap(trial)((population, outlets, times), own)
        return in_blocks(
            lambda shared, block: each_trial(functools.partial(trial, shared), block),
            (population, None, times),
            own,
            self._side_by_side(population),
        )


def _counts_neighbours(model: Model) -> bool:
    return any(isinstance(rule, Threshold) for rule in rules_of(model))


def _engine(
    timetable: Timetable, recorder: Recorder, dice: Dice, outlets: Outlets | None
) -> AbstractEngine:
    parts = (timetable, recorder, dice)
    return Direct(*parts) if outlets is None else Listed(*parts, outlets)


def _trial(
    detail: Detail,
    shared: tuple[AbstractPopulation, Outlets | None, Times],
    own: tuple[Model, Start, Array],
) -> tuple[Path, Faults]:
    (population, outlets, times), (model, start, seed) = shared, own
    ts = times.ts
    clock, timetable = clock_of(start, ts[0]), Timetable(model, population)
    recorder = Recorder(layout_of(model), population._sites, detail, jnp.sum)
    engine = _engine(timetable, recorder, Dice(seed, clock.tick), outlets)
    people, faults = (
        (start._people, merge()) if isinstance(start, State) else engine.place(start)
    )
    held, no_traffic = engine.hold(people), recorder.no_traffic(jnp.zeros((), int))

    def check(stretch: list[Array], t: Array, held: Any) -> Faults:
        return timetable.faults(timetable.values(stretch, t, engine.totals(held)))

    def to_next_stop(until: Array, carry: tuple[Progress, Array]) -> Any:
        progress, t = carry
        progress = _make_moves(engine, model, progress, t)
        stop = timetable.next_stop(t, until)
        stretch = timetable.stretch(t, stop, engine.totals(progress.held))
        faults = merge(progress.faults, check(stretch, t, progress.held))
        length = (stop - t) + (times.remainder_at(stop) - times.remainder_at(t))
        progress = progress._replace(timer=progress.timer.set(length), faults=faults)
        return engine.advance(progress, stretch, stop), stop

    def interval(carry: tuple[Progress, Array], until: Array) -> Any:
        progress, _ = lax.while_loop(
            lambda c: (c[1] < until) & ~any_failed(c[0].faults),
            functools.partial(to_next_stop, until),
            (carry[0]._replace(traffic=no_traffic), carry[1]),
        )
        faults = merge(progress.faults, overflow_faults(progress.traffic))
        return (progress._replace(faults=faults), until), progress.traffic

    def snapshot(carry: tuple[Progress, Array]) -> Snapshot:
        held = carry[0].held
        people = recorder.snapshot(engine.people(held)).people if detail else None
        return Snapshot(engine.totals(held), people, None)

    faults = merge(
        population._faults(),
        threshold_faults(model, population),
        faults,
        check(timetable.stretch(ts[0], ts[0], engine.totals(held)), ts[0], held),
        overflow_faults(no_traffic),
    )
    progress = Progress(
        Timer.start(engine.dice), held, no_traffic, jax.tree.map(jnp.asarray, faults)
    )
    (end, _), snapshots, traffic = recorder.scan(
        interval, snapshot, (progress, ts[0]), ts[1:]
    )
    # A run that goes on from here draws numbers of its own.
    clock = Clock(clock.origin, clock.tick + 1)
    return recorder.path(
        snapshots, traffic, ts[-1], clock, engine.people(end.held)
    ), end.faults


def _make_moves(
    engine: AbstractEngine, model: Model, progress: Progress, t: Array
) -> Progress:
    def make(i: int, progress: Progress) -> Progress:
        block = jax.tree.map(
            lambda x: x[..., None], (moves, engine.people(progress.held))
        )
        made = sampled.make_move(
            block[0], i, jnp.ones(1, bool), block[1], engine.layout, engine.stream
        )
        people, flows = jax.tree.map(lambda x: x[..., 0], made)
        # A move of nobody leaves even the order of the lists as it was.
        anyone = sum(x.sum() for x in flows.values()) > 0
        held = lax.cond(
            anyone, lambda h: engine.hold(people, h), lambda h: h, progress.held
        )
        return progress._replace(
            held=held, traffic=engine.recorder.add(progress.traffic, flows)
        )

    moves = moves_of(model)
    for i, move in enumerate(moves):
        progress = lax.cond(
            move.at == t, functools.partial(make, i), lambda p: p, progress
        )
    return progress
