"""Noticing an epidemic that falls below the smallest float, and should come back.

A count that underflows to zero stays there, and the next wave would be lost in silence.
So an infected count that fades towards the smallest float is replaced by a *mark*, which
is a count just below zero. There it does no harm while the epidemic is over, and any
import swamps it. If the epidemic should return, the mark grows, and its sign shows that
the true size was lost. Each site has marks of its own, since one may be cut off.

The far edge of a front is as small, and may fade in a lockdown, but what comes after it
does not depend on it. So a site is marked only if no other site feeds it more.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxepi._numerics.batching import anywhere
from jaxepi._numerics.faults import Faults, require
from jaxepi._numerics.guards import divide, non_negative, with_value
from jaxepi._numerics.rows import sum_into, take
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import by_state
from jaxepi.methods.shared.routing import expected_arrivals
from jaxepi.methods.shared.systems.unknowns import Unknowns

_MARGIN = 1e5  # Room for rates, and for a solver's error estimates, below a mark.


class Underflow:
    """Guards the infected states, unless the epidemic has no way to come back."""

    def __init__(self, dynamics: Dynamics, on: bool):
        table, self.layout = dynamics.table, dynamics.table.layout
        rules = [rule for stack in table.stacks for rule in stack.rules]
        exposed = {rule.source for rule in rules if rule.by}
        may_return = (
            table.pulses
            or table.noises
            or any(rule.target in exposed for rule in rules)
        )
        may_return = on and (may_return or any(s.varies for s in dynamics.schedules))
        self.stages = self.layout.stages_in(*self.layout.infected if may_return else ())
        # The smallest count whose share of the population is still a float.
        size = lax.stop_gradient(dynamics.mixing.people().sum(dtype=float)).clip(1)
        self.least = size * jnp.finfo(size.dtype).tiny
        self.dynamics, self.level = dynamics, _MARGIN * self.least

    def marked(
        self, before: Unknowns, after: Unknowns, values: Sequence[Array]
    ) -> tuple[Unknowns, Bool[Array, ""]]:
        """`after` with a mark for each count that faded, and whether any did."""
        old, new = self._sizes(before.counts), self._sizes(after.counts)
        # Counts that never were clear of the smallest float lie flat there, like a peak.
        fades = (new > 0) & (new < self.level) & (new < old) & (old > 100 * self.least)
        fades = self._at_peaks(fades, after.counts, values)
        factor = self._by_stage(jnp.where(fades, divide(4 * self.level, new), 0))

        def mark(x: Array, factor: Array) -> Array:
            return with_value(x, jnp.where(factor > 0, -abs(x) * factor, x))

        joint = after.joint
        joint = joint if joint is None else mark(joint, self._by_link(factor))
        return Unknowns(mark(after.counts, factor), joint), fades.any()

    def tolerance(self, counts: Array, atol: float, values: Sequence[Array]) -> Array:
        """The absolute error that a solver may make in each count, where `atol` is usual.

        The size of a trough, however deep, decides when the next wave comes. A mark need
        only keep its sign.
        """
        sizes = self._sizes(counts)
        deep = jnp.where(self._totals(counts) < 0, self.level / 10, self.least)
        if self.dynamics.mixing.individuals:
            # Or the edge of a front would set the pace.
            deep = jnp.where(self._at_peaks(sizes > 0, counts, values), deep, 0)
        deep = self._by_stage(jnp.where(sizes > 0, deep, 0))
        return jnp.where(deep > 0, deep, atol)

    def lifted(self, unknowns: Unknowns) -> Unknowns:
        """With rounding below zero lifted, but for the marks."""
        if not self.stages.size:
            return jax.tree.map(non_negative, unknowns)
        counts, joint = unknowns
        marks = self._by_stage(self._totals(counts) < 0)
        if joint is not None:
            joint = jnp.where(self._by_link(marks), joint, non_negative(joint))
        return Unknowns(jnp.where(marks, counts, non_negative(counts)), joint)

    def faults(self, counts: Array, t: Array) -> Faults:
        if not self.stages.size:
            return Faults()
        wider = 'Call jax.config.update("jax_enable_x64", True) first, to use float64'
        remedy = f"{wider}; or add" if t.dtype == jnp.float32 else "Add"
        return require(
            ~(self._totals(counts) < -0.01).any(),
            t,
            f"The infected fell below what {t.dtype} or the solver's steps can hold, and "
            f"would return before t = <value>. {remedy} a small rate of imports.",
        )

    def fading_faults(self, before: Array, after: Array, t: Array) -> Faults:
        """For counts that can bear no mark: a fault once a site's infected fade away."""
        if not self.stages.size:
            return Faults()
        old, new = (take(x, self.stages).sum(0) for x in (before, after))
        message = (
            f"Before t = <value>, the infected fell below what {t.dtype} can hold, so the "
            "epidemic could never return. Add a small rate of imports, as by an Inflow."
        )
        return require(
            ~((new < self.level) & (new < old) & (old < 1e-3)).any(), t, message
        )

    def _totals(self, counts: Array) -> Array:
        """For each guarded stage, the total of its state at each site."""
        totals = by_state(lax.stop_gradient(counts), self.layout)
        return take(totals, self.layout.state_of[self.stages])

    def _sizes(self, counts: Array) -> Array:
        return self._totals(abs(counts))

    def _by_stage(self, x: Array) -> Array:
        """From a row for each guarded stage, one for every stage."""
        return sum_into(self.layout.starts[-1], (self.stages, x))

    def _by_link(self, x: Array) -> Array:
        """For each two stages at the ends of each link, the larger of their values."""
        each, ends = x.reshape(len(x), -1), self.dynamics.mixing.links().ends
        return jnp.maximum(each[:, None, ends[:, 0]], each[None, :, ends[:, 1]])

    def _at_peaks(self, mask: Array, counts: Array, values: Sequence[Array]) -> Array:
        """The mask, less the sites that are fed by others, through contacts or travel."""
        mixing, table = self.dynamics.mixing, self.dynamics.table
        if not mixing.shape:
            return mask

        def peaks() -> Array:
            dynamics, now, x = lax.stop_gradient((self.dynamics, values, abs(counts)))
            met, sizes = dynamics.mixing.at(dynamics.own(now)), self._totals(x)
            people = dynamics.mixing.people().astype(float)
            around = jax.vmap(lambda each: met.pressure(each) * people)(sizes)
            met_in_all = jnp.broadcast_to(met.pressure(people), people.shape)
            peak = around <= 1.001 * sizes * met_in_all[None]
            if table.routed:
                moved = table.at_risk(x) * dynamics.hazards(dynamics.amounts(now, x), x)
                arrived = expected_arrivals(table, dynamics.link_weights(now), moved)
                gain = self._totals(table.arrivals(arrived - 1.001 * moved))
                # By the two tests together, every site might seem fed by another.
                top = sizes.max(range(1, sizes.ndim), keepdims=True)
                peak = (peak & (gain <= 0)) | (sizes == top)
            return mask & peak

        return lax.cond(anywhere(mask.any()), peaks, lambda: mask)
