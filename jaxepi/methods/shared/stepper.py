"""Methods that users write."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, Real

from jaxepi._numerics.batching import as_block, first_trial
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.random import Stream, seed_from
from jaxepi.methods.shared import sampled
from jaxepi.methods.shared.method import AbstractMethod, Result, Setting
from jaxepi.methods.shared.people import OneMove
from jaxepi.methods.shared.routing import along_routes, expected_arrivals
from jaxepi.methods.shared.start import Start
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.methods.shared.stops import Advanced, Stretch, follow
from jaxepi.methods.shared.systems.base import Unknowns
from jaxepi.methods.shared.systems.mean_field import MeanField
from jaxepi.models.table import Table

Counts = Real[Array, "stages *shape"]
PerFlow = Real[Array, "flows *shape"]


class Flows(eqx.Module):
    """A model on a population as `AbstractStepper.advance` sees it: a table of flows.

    Counts have a row for each stage of each state, in order. A flow takes people from one
    stage to another.

    Examples:
        >>> class Midpoint(je.AbstractStepper):
        ...     def advance(self, flows, counts, t, length, key):
        ...         halfway = flows.after(counts, length / 2 * flows.rates(t, counts))
        ...         return length * flows.rates(t + length / 2, halfway)
        >>> decay = je.Model(je.Transition("I", "R", 0.1))
        >>> print(je.simulate(decay, je.WellMixed(100), {}, [0, 1], Midpoint())["I"])
        [100.   90.5]
    """

    _stretch: Stretch

    @property
    def sources(self) -> Int[np.ndarray, " flows"]:
        """The row of the counts that each flow leaves; for arrivals, one past the last."""
        return self._table.columns[0]

    def rates(self, t: Float[Array, ""], counts: Counts) -> PerFlow:
        """The people who take each flow per unit time: its hazard times those at risk."""
        values = self._stretch.values(t, Unknowns(counts.astype(float)))
        return self._stretch.system.dynamics.rates(values, counts)

    def after(self, counts: Counts, moved: PerFlow) -> Counts:
        """The counts once `moved` people have taken each flow."""
        return self._table.after(counts, moved, self._arrived(moved))

    @property
    def _table(self) -> Table:
        return self._stretch.system.dynamics.table

    def _arrived(self, moved: PerFlow) -> PerFlow:
        stacks = [self._table.stacks[i] for i in self._table.routed]
        routes: list[Any] = [stack.route for stack in stacks]
        if all(route.links.degrees.max() <= 1 for route in routes):
            return along_routes(
                self._table, moved, lambda i, _, x: routes[i].sent(x, 1)
            )
        if moved.dtype.kind != "f" or any(stack.is_matrix for stack in stacks):
            raise ValueError(
                "A method of your own takes Travel to several groups only with counts that "
                "are floats, and a fixed matrix. Use Chain, Gillespie or ODE."
            )
        weights = [stack.link_weights(moved) for stack in stacks]
        return expected_arrivals(self._table, weights, moved)


class AbstractStepper(AbstractMethod):
    """A method in continuous time, of which you write only the stepping.

    A subclass gives `advance`, and may set `stochastic` and `whole_people`. The start, the
    moves, the saved times, `trials=` and the checks come with this class, and
    `check_contract` tries it.

    Examples:
        >>> class Euler(je.AbstractStepper):
        ...     def advance(self, flows, counts, t, length, key):
        ...         return length * flows.rates(t, counts)
        >>> decay = je.Model(je.Transition("I", "R", 0.1))
        >>> print(je.simulate(decay, je.WellMixed(100), {}, [0, 1, 2], Euler())["I"])
        [100.  90.  81.]
    """

    @abc.abstractmethod
    def advance(
        self,
        flows: Flows,
        counts: Counts,
        t: Float[Array, ""],
        length: Float[Array, ""],
        key: PRNGKeyArray | None,
    ) -> PerFlow:
        """How many people take each flow from `t` to `t + length`, in one trial.

        It is called from each saved time, declared jump or move to the next, so `length`
        may be 0. It must leave no count negative.

        Args:
            flows: the model on its population.
            counts: the people at `t`: integers with `whole_people`, and else floats.
            t: the time.
            length: how long to go on.
            key: new for each stretch, if the method is `stochastic`.
        """

    def _prepared(self, setting: Setting) -> "AbstractStepper":
        mixing, name = setting.mixing, type(self).__name__
        if mixing.exchange(setting.model.states) or mixing.sites.grid:
            raise ValueError(
                f"{name} cannot follow people who move. Use Chain or Gillespie."
            )
        if self.whole_people and (mixing.individuals or not self.stochastic):
            raise ValueError(
                f"{name} counts whole people. Make it stochastic, and use groups."
            )
        return self

    def _solve(self, setting: Setting) -> Result:
        system = MeanField(setting.dynamics(), False)
        key = getattr(setting.key, "key", setting.key) if self.stochastic else None
        table, name = system.dynamics.table, type(self).__name__
        recorder = setting.recorder()
        if self.whole_people and key is not None:
            stream = Stream(seed_from(key)[:, None], jnp.zeros(1, int))
            system = _Sampled(system.dynamics, False, stream)

        def check(counts: Array) -> Faults:
            message = f"{name} leaves <value> people in a stage. Take shorter steps."
            return require(counts >= -1e-6 * abs(counts).sum(0), counts, message)

        def advance(
            stretch: Stretch,
            unknowns: Any,
            incidence: Any,
            t: Array,
            length: Array,
            _: Array | None,
        ) -> Advanced:
            own, counts, flows = key, unknowns.counts, Flows(stretch)
            if own is not None:
                for word in lax.bitcast_convert_type(t, jnp.uint32).ravel():
                    own = jax.random.fold_in(own, word)
            moved = jnp.asarray(self.advance(flows, counts, t, length, own))
            shape = (len(table.rows), *counts.shape[1:])
            if moved.shape != shape or (self.whole_people and moved.dtype.kind == "f"):
                raise ValueError(
                    f"{name}.advance returns {moved.dtype} of shape {moved.shape}. Return "
                    f"{counts.dtype} of shape {shape}, as flows.rates has."
                )
            moved = moved.astype(counts.dtype)
            counts = flows.after(counts, moved)
            incidence = recorder.add(
                incidence, table.flows(moved, flows._arrived(moved))
            )
            return Advanced(Unknowns(counts), incidence, check(counts))

        blank = check(jnp.zeros(1, int if self.whole_people else float))
        return follow(system, setting, advance, blank)


class _Sampled(MeanField):
    """Whole people in groups, placed and moved at random."""

    stream: Stream

    def start(self, start: Start) -> tuple[Unknowns, Faults]:
        if isinstance(start, State):
            return Unknowns(parts_of(start).people), merge()
        parts = self.dynamics.table.layout, self.dynamics.mixing, self.stream
        counts, faults = first_trial(sampled.place(as_block(start), *parts))
        return Unknowns(counts), faults

    def move(
        self, unknowns: Unknowns, move: OneMove, due: Array
    ) -> tuple[Unknowns, Array]:
        counts, moved = sampled.make_one_move(move, due, unknowns.counts, self.stream)
        return Unknowns(counts), moved
