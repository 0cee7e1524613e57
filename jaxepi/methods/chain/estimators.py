"""Gradients of a sampled run.

The run is drawn as ever. Beside it go `Slopes`: floats whose value is zero, and whose
derivatives are the estimate. A trial here has no last axis of trials.
"""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.autodiff import repeat
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.schedules import varies
from jaxepi.methods.chain.block import Block, Carry, Drawn
from jaxepi.methods.checks import schedules_of, threshold_faults
from jaxepi.methods.discrete import AbstractDiscreteMethod, traced_step_faults
from jaxepi.methods.exits import Moment
from jaxepi.methods.people import Counts, Flows, People, as_counts, in_state
from jaxepi.methods.recorder import Detail, Path, Recorder, Snapshot, Traffic
from jaxepi.methods.start import Start, in_order
from jaxepi.methods.state import Clock, Slopes, State
from jaxepi.methods.systems import independent
from jaxepi.models.model import Model, layout_of, moves_of, rules_of
from jaxepi.models.transitions import Move
from jaxepi.populations.base import AbstractPopulation


class AbstractEstimator(abc.ABC):
    """Carries the slopes through the start, each move and each step of one sample."""

    def __init__(
        self,
        method: AbstractDiscreteMethod,
        model: Model,
        population: AbstractPopulation,
    ):
        self.method, self.model, self.population = method, model, population
        self.layout, self.rules = layout_of(model), rules_of(model)

    @abc.abstractmethod
    def start(self, start: Start, people: People) -> Slopes: ...

    @abc.abstractmethod
    def move(
        self, slopes: Slopes, move: Move, due: Array, people: People, moved: Array
    ) -> tuple[Slopes, Flows]:
        """The new slopes, and those of the flows."""

    @abc.abstractmethod
    def step(
        self, slopes: Slopes, drawn: Drawn, clock: Clock
    ) -> tuple[Slopes, Flows]: ...

    def counts(self, people: People, slopes: Slopes) -> Counts:
        counts = as_counts(people, self.layout, float)
        return {s: x + slopes.counts.get(s, 0) for s, x in counts.items()}

    def moment(self, counts: Counts, drawn: Drawn, clock: Clock) -> Moment:
        totals = {state: x.sum() for state, x in counts.items()}
        values = [
            self.method._value(s, clock, totals) if varies(s) else jnp.asarray(s)
            for _, s in schedules_of(self.rules, self.population)
        ]
        n = len(self.rules)
        contacts = drawn.meetings or self.population._at(values[n:])
        return Moment(self.rules, values[:n], contacts, self.layout, counts)


class Score(AbstractEstimator):
    """The derivative of the log-probability of all that was drawn."""

    def start(self, start: Start, people: People) -> Slopes:
        if isinstance(start, State):
            return Slopes({}, getattr(start._joint, "score", jnp.zeros(())))
        if not self.population._individual:
            return Slopes({}, jnp.zeros(()))
        chances, _ = in_order(start, self.layout, len(self.population.shape))
        chances.pop(self.layout.states[0], None)
        taken = [
            (in_state(people, self.layout, s), p * 1.0) for s, p in chances.items()
        ]
        stay = 1 - sum((p for _, p in taken), jnp.zeros(()))
        return Slopes({}, _score(jnp.ones(self.population.shape), taken, stay))

    def move(
        self, slopes: Slopes, move: Move, due: Array, people: People, moved: Array
    ) -> tuple[Slopes, Flows]:
        if move.fraction is None:
            return slopes, {}
        pool = in_state(people, self.layout, move.source) * due
        score = _score(pool, [(moved, move.fraction)], 1 - move.fraction)
        return Slopes({}, slopes.score + score), {}

    def step(self, slopes: Slopes, drawn: Drawn, clock: Clock) -> tuple[Slopes, Flows]:
        counts, score = self.counts(drawn.before, slopes), slopes.score
        moment = self.moment(counts, drawn, clock)
        for state, (exits, stay) in moment.chances(self.method.dt).items():
            taken = [(drawn.leaving[state, target], p) for target, p in exits.items()]
            if self.population._individual:
                taken = [(n * counts[state], p) for n, p in taken]
            score += _score(counts[state], taken, stay)
        return Slopes({}, score), {}


def _score(pool: Array, taken: Sequence[tuple[Array, Array]], stay: Array) -> Array:
    """Zero, with the derivatives of the log-probability of one multinomial draw."""
    rest = pool - sum((n.astype(float) for n, _ in taken), jnp.zeros(()))
    total = jnp.zeros(())
    for n, p in [*taken, (rest, stay)]:
        fixed = lax.stop_gradient(p)
        total += (
            jnp.where(n > 0, n / jnp.maximum(fixed, 1e-20), 0) * (p - fixed)
        ).sum()
    return total


class StraightThrough(AbstractEstimator):
    """Each draw takes the derivative of its mean: `Recurrence`, along the sample."""

    def start(self, start: Start, people: People) -> Slopes:
        if isinstance(start, State) and getattr(start._joint, "counts", None):
            return start._joint
        counts = independent.place(start, self.layout, self.population)
        return _slopes(as_counts(counts, self.layout, float), {})[0]

    def move(
        self, slopes: Slopes, move: Move, due: Array, people: People, moved: Array
    ) -> tuple[Slopes, Flows]:
        return _slopes(*independent.make_move(move, due, self.counts(people, slopes)))

    def step(self, slopes: Slopes, drawn: Drawn, clock: Clock) -> tuple[Slopes, Flows]:
        counts = self.counts(drawn.before, slopes)
        chances = self.moment(counts, drawn, clock).chances(self.method.dt)
        return _slopes(*independent.step(counts, chances))


def _slopes(counts: Counts, flows: Flows) -> tuple[Slopes, Flows]:
    counts, flows = jax.tree.map(lambda x: x - lax.stop_gradient(x), (counts, flows))
    return Slopes(counts, jnp.zeros(())), flows


ESTIMATORS = {"score": Score, "straight_through": StraightThrough}


def follow(
    method: AbstractDiscreteMethod,
    kind: type[AbstractEstimator],
    detail: Detail,
    args: Any,
    reversible: bool,
) -> tuple[Path, Faults]:
    """One trial with its slopes. `in_blocks` has no reverse mode, so `vmap` is plain."""
    model, population, start, times, clock, seed = args
    estimator = kind(method, model, population)
    recorder = Recorder(estimator.layout, population._sites, detail, jnp.sum)
    fixed = lax.stop_gradient((model, start, clock, seed))
    fixed = jax.tree.map(lambda x: x[..., None], fixed)
    block = Block(method, fixed[0], lax.stop_gradient(population), fixed[3], False)
    most, faults = traced_step_faults(times)

    def step(both: tuple[Carry, Slopes, Traffic]) -> tuple[Carry, Slopes, Traffic]:
        carry, slopes, traffic = both
        clock = _only(carry.clock)
        for i, move in enumerate(moves_of(model)):
            due, before = method._due(move.at, clock), _only(carry.people)
            people, flows = block.move(i, due[None], carry)
            carry, flows = carry._replace(people=people), _only(flows)
            slopes, more = estimator.move(slopes, move, due, before, *flows.values())
            traffic = recorder.add(recorder.add(traffic, flows), more)
        carry, drawn = block.step(carry)
        before, leaving, flows = _only(
            (drawn.before, list(drawn.leaving.values()), drawn.flows)
        )
        drawn = Drawn(
            before,
            dict(zip(drawn.leaving, leaving, strict=True)),
            flows,
            drawn.meetings,
        )
        slopes, more = estimator.step(slopes, drawn, clock)
        return carry, slopes, recorder.add(recorder.add(traffic, flows), more)

    def interval(both: tuple[Carry, Slopes], steps: Array) -> Any:
        end = both[0].clock.tick[0] + steps
        state = (*both, recorder.no_traffic(jnp.zeros(())))
        if not reversible:
            state = lax.fori_loop(0, steps, lambda _, s: step(s), state)
        else:
            state = repeat(
                lambda s: s[0].clock.tick[0] < end, jax.checkpoint(step), state, most
            )
        return state[:2], state[2]

    def snapshot(both: tuple[Carry, Slopes]) -> Snapshot:
        people, places = _only((both[0].people, both[0].places))
        saved = recorder.snapshot(estimator.counts(people, both[1]), places)
        return saved._replace(score=both[1].score if kind is Score else None)

    carry = block.start(fixed[1], fixed[2])
    first = (carry, estimator.start(start, _only(carry.people)))
    (end, slopes), snapshots, traffic = recorder.scan(
        interval, snapshot, first, times.steps
    )
    people, places, clock, failed = _only(
        (end.people, end.places, end.clock, end.faults)
    )
    path = recorder.path(
        snapshots, traffic, method._now(clock), clock, people, places, slopes
    )
    return path, merge(faults, threshold_faults(model, population), failed)


def credited(path: Path, trials: int | None) -> Path:
    """Give each count and flow the gradient (value - baseline) times the score so far.

    The baseline is the mean of the other trials, which leaves the estimate unbiased.
    """
    if (score := path.snapshots.score) is None:
        return path

    def credit(score: Array, x: Array) -> Array:
        weight = x
        if trials and trials > 1:
            weight = (x - x.mean(0)) * (trials / (trials - 1))
        weight = lax.stop_gradient(weight)
        return x + weight * score.reshape(score.shape + (1,) * (x.ndim - score.ndim))

    totals, people, *_ = path.snapshots
    totals, people = jax.tree.map(lambda x: credit(score, x), (totals, people))
    traffic = jax.tree.map(lambda x: credit(score[..., 1:], x), path.traffic)
    return Path(
        path.snapshots._replace(totals=totals, people=people), traffic, path.final
    )


def _only(block: Any) -> Any:
    return jax.tree.map(lambda x: x[..., 0], block)
