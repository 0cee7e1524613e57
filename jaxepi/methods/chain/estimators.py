"""Gradients of a sampled run.

The run is drawn as ever. Beside it go `Tangents`: floats whose value is zero, and whose
derivatives are the estimate. A trial here has no last axis of trials.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.batching import as_block, first_trial
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.detach import marked
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import slope_of
from jaxepi._numerics.random import Stream
from jaxepi._numerics.repeat import repeat
from jaxepi._numerics.rows import take, with_axes, with_axes_last
from jaxepi.methods.chain.block import Block, Carry
from jaxepi.methods.chain.counts import Moved
from jaxepi.methods.shared import sampled
from jaxepi.methods.shared.checks import threshold_faults
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.method import Result, Setting
from jaxepi.methods.shared.noise import NoisePath
from jaxepi.methods.shared.people import OneMove, as_counts, each_move
from jaxepi.methods.shared.recorder import Snapshot, Trajectory
from jaxepi.methods.shared.routing import expected_arrivals
from jaxepi.methods.shared.start import Start, arrays_and_totals, first_memory, stacked
from jaxepi.methods.shared.state import State, Tangents, parts_of, with_score_marked
from jaxepi.methods.shared.systems import mean_field

Chances = tuple[Array, Array]  # Of taking each row, and of staying in each stage.
_MOST_MISSED = 20  # Where so many cases are expected, chance alone never leaves none.


class AbstractEstimator(abc.ABC):
    """Carries the tangents through the start, each move and each step of one sample.

    `counts` are the people before, and `moved` those who were drawn. A move and a step
    give the new tangents, and those of the flows.
    """

    def __init__(self, dynamics: Dynamics):
        self.dynamics, self.table = dynamics, dynamics.table

    @abc.abstractmethod
    def start(self, start: Start, counts: Array) -> Tangents: ...

    @abc.abstractmethod
    def move(
        self, old: Tangents, counts: Array, moved: Array, move: OneMove, due: Array
    ) -> Any: ...

    @abc.abstractmethod
    def step(
        self, old: Tangents, counts: Array, moved: Any, chances: Chances, weights: Any
    ) -> Any: ...


class Score(AbstractEstimator):
    """The derivative of the log-probability of all that was drawn."""

    def start(self, start: Start, counts: Array) -> Tangents:
        if isinstance(start, State) or not self.dynamics.mixing.individuals:
            earlier = isinstance(start, State) and parts_of(start).tangents
            return Tangents(None, earlier.score if earlier else jnp.zeros(()))
        chances, _ = arrays_and_totals(start, self.table.layout, counts.ndim - 1)
        chances.pop(self.table.layout.states[0], None)
        p = stacked(chances, counts.shape[1:], float)
        placed = take(counts, self.table.layout.first(*chances))
        score = _score(placed, p) + _score(1 - placed.sum(0), 1 - p.sum(0))
        return Tangents(None, score)

    def move(
        self, old: Tangents, counts: Array, moved: Array, move: OneMove, due: Array
    ) -> Any:
        rest = move.pool(counts).sum(0) * due - moved
        p = move.amount
        score = 0 if move.counted else _score(moved, p) + _score(rest, 1 - p)
        return Tangents(None, old.score + score), jnp.zeros(moved.shape)

    def step(
        self, old: Tangents, counts: Array, moved: Any, chances: Chances, weights: Any
    ) -> Any:
        table, at_risk = self.table, self.table.at_risk(counts)
        if not isinstance(moved, Moved):
            taken = at_risk * (moved == with_axes(table.columns[2], counts.ndim))
            moved = Moved(taken, taken, [])
        exits, stay = chances
        stayed = counts - table.departures(moved.rows)
        score = old.score + _score(moved.rows, exits) + _score(stayed, stay)
        for stack in (s for s in table.stacks if s.rules[0].source is None):
            n, k, p = (take(x, stack.rows) for x in (at_risk, moved.rows, exits))
            none = -(n * (p - lax.stop_gradient(p))).sum()  # Of Poisson's exp(-n p).
            score += _score(n - k, 1 - p) if stack.rate.per_step else none
        for i, w, taken in zip(table.routed, weights, moved.links, strict=True):
            links = table.stacks[i].route.links  # pyright: ignore
            score += _score(taken, w) - _score(links.by_start(taken), links.by_start(w))
        zeros = jnp.zeros(moved.rows.shape)
        return Tangents(None, score), table.flows(zeros, zeros)


def _score(n: Array, p: Array) -> Array:
    """Zero, with the derivatives of n log p."""
    fixed = lax.stop_gradient(p)
    x = jnp.where(n > 0, 1 / jnp.maximum(fixed, 1e-20), 0) * (p - fixed)
    return (n * jnp.log1p(x)).sum()


class StraightThrough(AbstractEstimator):
    """Each draw takes the derivative of its mean: `Recurrence`, along the sample.

    At a site that has no cases, those derivatives follow an outbreak that the sample never
    had, and may grow without end. So there the tangents' values are the *missed* cases,
    which the mean would have had. In place of a score, they keep the most that were missed.
    """

    def start(self, start: Start, counts: Array) -> Tangents:
        earlier = isinstance(start, State) and parts_of(start).tangents
        if earlier and earlier.counts is not None:
            return earlier
        return Tangents(slope_of(mean_field.place(start, self.dynamics)), jnp.zeros(()))

    def move(
        self, old: Tangents, counts: Array, moved: Array, move: OneMove, due: Array
    ) -> Any:
        assert old.counts is not None
        after, flows = map(slope_of, mean_field.make_move(move, due, counts))
        return old._replace(counts=after + lax.stop_gradient(old.counts)), flows

    def step(
        self, old: Tangents, counts: Array, moved: Any, chances: Chances, weights: Any
    ) -> Any:
        table, (exits, stay) = self.table, chances
        leaving = table.at_risk(counts) * exits
        arrived = expected_arrivals(table, weights, leaving)
        after = counts * stay + table.arrivals(arrived)
        flows = slope_of(table.flows(leaving, arrived))
        if not isinstance(moved, Moved):  # Individuals, whose gradient is refused.
            return old._replace(counts=slope_of(after)), flows
        assert old.counts is not None
        infected = table.layout.stages_in(*table.layout.infected)
        infected = with_axes(np.isin(np.arange(len(counts)), infected), counts.ndim)
        drawn = table.after(counts - old.counts, moved.rows, moved.arrived)
        none = (drawn * infected).sum(0) < 0.5
        missed = lax.stop_gradient(jnp.where(none & infected, after, 0))
        # Near the threshold, an outbreak feels its group's size at about the root of it.
        bearable = jnp.sqrt(lax.stop_gradient(drawn).sum(0) / 16).clip(1, _MOST_MISSED)
        most = jnp.maximum(old.score, (missed.sum(0) / bearable).max())
        return Tangents(slope_of(after) + missed, most), flows


def missed_case_faults(trajectory: Trajectory, differentiated: Array) -> Faults:
    """For a run by `StraightThrough`."""
    most = parts_of(trajectory.final).tangents.score  # pyright: ignore
    message = (
        'gradient="straight_through" would be far too large: before t = <value>, a group '
        "had no cases while its mean had an outbreak. Start every group with more cases, "
        'or pass Chain(gradient="score").'
    )
    return require(~differentiated | (most < 1), trajectory.final.t, message)


ESTIMATORS = {"score": Score, "straight_through": StraightThrough}


def follow(args: tuple[Setting, Clock, Array]) -> Result:
    """One trial with its tangents. `in_blocks` has no reverse mode, so `vmap` is plain."""
    setting, clock, seed = args
    dynamics = setting.dynamics()
    dt, times = setting.dt, setting.times
    estimator = ESTIMATORS[setting.method.gradient](dynamics)
    recorder = setting.recorder()
    fixed = lax.stop_gradient(dynamics)
    fixed = Dynamics(as_block(fixed.table), fixed.mixing, True)
    block = Block(fixed, recorder, dt, seed[:, None])

    noise = NoisePath(dynamics.table.noises, seed, dt)

    def remembered(carry: Carry, own: Any) -> Any:
        """The block's memory, but for noise that is drawn again here with its gradient."""
        memory: Any = first_trial(carry.memory)
        if own is None:
            return memory
        return memory._replace(noise=own.noise)

    def counts(people: Array, tangents: Tangents) -> Array:
        x = as_counts(people, recorder.layout, float)
        return x if tangents.counts is None else x + tangents.counts

    def step(state: Any) -> Any:
        def make(state: Any, move: OneMove) -> Any:
            (before, tangents, incidence), due = state, move.due_in(clock, dt)
            drawn = move._replace(amount=lax.stop_gradient(move.amount))
            people, moved = sampled.make_one_move(drawn, due, before, stream)
            x = counts(before, tangents)
            tangents, more = estimator.move(tangents, x, moved, move, due)
            incidence = recorder.add_move(incidence, move, moved + more)
            return people, tangents, incidence

        carry, *rest, own = state
        clock, stream = first_trial(carry.clock), Stream(block.seed, carry.clock.tick)
        state = carry.people[..., 0], *rest
        people, tangents, incidence = each_move(dynamics.table, make, state)
        carry = block.seen(carry._replace(people=people[..., None]))
        own = noise.opened(own, clock.tick)
        now = dynamics.remembering(remembered(carry, own))
        x = counts(people, tangents)
        carry, moved, contacts = block.step(carry)
        values = now.values(
            recorder.totals(x), lambda _, s, n: s.over_step(clock, dt, n)
        )
        amounts, moved = now.amounts(values, x, contacts), first_trial(moved)
        chances, weights = now.joined(amounts, dt, x), now.link_weights(values)
        tangents, more = estimator.step(tangents, x, moved, chances, weights)
        incidence = recorder.add(incidence, block.flows(moved))
        own = noise.closed(own, clock.tick, clock.tick + 1)
        return carry, tangents, recorder.add(incidence, more), own

    def interval(both: Any, steps: Array) -> Any:
        end = both[0].clock.tick[0] + steps
        state = (*both[:2], recorder.no_incidence(float), both[2])
        state = repeat(lambda s: s[0].clock.tick[0] < end, step, state)
        return (*state[:2], state[3]), state[2]

    def snapshot(both: Any) -> Snapshot:
        (people, places), tangents = first_trial(both[0][:2]), both[1]
        memory = remembered(both[0], both[2])
        saved = recorder.snapshot(counts(people, slope_of(tangents)), places, memory)
        return saved._replace(score=tangents.score if tangents.counts is None else None)

    carry = block.start(*as_block(lax.stop_gradient((setting.start, clock))))
    first = as_counts(carry.people[..., 0], recorder.layout, float)
    own = noise.noises and first_memory(setting.start, dynamics.table)
    both = (carry, estimator.start(setting.start, first), own)
    (end, tangents, own), *saved = recorder.scan(interval, snapshot, both, times.steps)
    people, places, _, _, clock, failed, _ = first_trial(end._replace(scratch=None))
    parts = {"places": places, "tangents": tangents, "memory": remembered(end, own)}
    trajectory = recorder.trajectory(saved, clock.now(dt), clock, people, **parts)
    return trajectory, merge(threshold_faults(dynamics), failed)


def with_score_gradient(trajectory: Trajectory, trials: int | None) -> Trajectory:
    """Give each count and flow the gradient (value - baseline) times the score so far.

    The baseline is the mean of the other trials, which leaves the estimate unbiased.
    """
    snapshots, incidence, *rest = trajectory
    if (score := snapshots.score) is None:
        return trajectory

    # The ratio of the likelihood to its present value has every derivative right, as in
    # Foerster et al., "DiCE: the infinitely differentiable Monte Carlo estimator".
    ratio = jnp.expm1(marked(score))

    def scored(ratio: Array, x: Array) -> Array:
        n = trials or 1
        weight = (x - x.mean(0)) * (n / (n - 1)) if n > 1 else x
        return x + lax.stop_gradient(weight) * with_axes_last(ratio, x.ndim)

    counted = *snapshots[:2], snapshots.switches
    totals, people, switches = jax.tree.map(lambda x: scored(ratio, x), counted)
    incidence = jax.tree.map(lambda x: scored(ratio[..., 1:], x), incidence)
    snapshots = snapshots._replace(totals=totals, people=people, switches=switches)
    final = with_score_marked(trajectory.final)
    return Trajectory(snapshots, incidence, *rest)._replace(final=final)
