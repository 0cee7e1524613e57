"""One step of sampled individuals, each held as a small code."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.fusion import stored
from jaxepi._numerics.random import Stream, uniform
from jaxepi.methods.exits import Chances, Moment
from jaxepi.methods.people import Leaving, Target, in_state
from jaxepi.models.layout import Layout
from jaxepi.models.rates import After
from jaxepi.models.transitions import Threshold

Exit = tuple[str, Target]


def step(
    codes: Array, moment: Moment, dt: float, stream: Stream
) -> tuple[Array, Leaving]:
    """The new codes, and a mask of those who took each exit."""
    layout = moment.layout
    chances = moment.chances(dt)
    exits = [(source, target) for source, c in chances.items() for target in c.exits]
    rules = [pair for pairs in moment.rules.values() for pair in pairs]

    def draw() -> Array:
        return _drawn(codes, chances, exits, layout, stream)

    if rules and all(
        isinstance(r, Threshold) or isinstance(r.rate, After) for r, _ in rules
    ):
        whole = jnp.stack(
            [(value == jnp.floor(value)).all() for _, value in rules]
        ).all()
        taken = stored(lax.cond(whole, lambda: _certain(codes, moment, exits), draw))
    else:
        taken = draw()
    leaving = {way: taken == number for number, way in enumerate(exits, 1)}
    for (_, target), mask in leaving.items():
        if target is None:
            codes = codes + mask
        else:
            codes = jnp.where(mask, layout.codes(target).start, codes)
    return codes, leaving


def _nobody(codes: Array, exits: list[Exit]) -> Array:
    """The exit that each person takes, counted from 1, starts as 0 for none."""
    return jnp.zeros(codes.shape, np.min_scalar_type(len(exits)))


def _drawn(
    codes: Array,
    chances: Mapping[str, Chances],
    exits: list[Exit],
    layout: Layout,
    stream: Stream,
) -> Array:
    """One uniform draw for each person picks among their exits."""

    def pick(bits: Array, codes: Array, ways: list[Array]) -> Array:
        u, taken = uniform(bits), _nobody(codes, exits)
        edges = dict.fromkeys(chances, jnp.zeros(()))
        for number, ((source, _), chance) in enumerate(
            zip(exits, ways, strict=True), 1
        ):
            edges[source] = edges[source] + chance
            goes = in_state(codes, layout, source) & (taken == 0) & (u < edges[source])
            taken = jnp.where(goes, number, taken)
        return taken

    ways = [chances[source].exits[target] for source, target in exits]
    return stream.decide("step", pick, codes, ways)


def _certain(codes: Array, moment: Moment, exits: list[Exit]) -> Array:
    """What `_drawn` gives when every chance is 0 or 1, in one-byte arithmetic."""
    taken = _nobody(codes, exits)
    for source, rules in moment.rules.items():
        stages, ways = moment.layout.codes(source), []
        for rule, value in sorted(rules, key=lambda x: not isinstance(x[0], Threshold)):
            if isinstance(rule, Threshold):
                ways.append((rule.target, _reaches(moment.neighbours(rule), value)))
                continue
            ways.append((rule.target, _reaches(codes, value + (stages.start - 1))))
            if len(stages) > 1:
                ways.append((None, True))
        for target, due in ways:
            goes = moment.present[source] & (taken == 0) & due
            taken = jnp.where(goes, 1 + exits.index((source, target)), taken)
    return taken


def _reaches(count: Array, number: Array) -> Array:
    top = min(jnp.iinfo(count.dtype).max, 2**30)
    return (count >= jnp.minimum(number, top).astype(count.dtype)) & (number <= top)
