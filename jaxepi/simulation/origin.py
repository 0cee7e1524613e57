"""What ties a checkpoint to its call: a digest of each thing that decides the run."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxepi._numerics.fingerprint import fingerprint, named
from jaxepi._numerics.programs import Program
from jaxepi.methods import stored as methods
from jaxepi.methods.shared.method import AbstractMethod, Setting
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.models import stored as models
from jaxepi.populations import stored as populations
from jaxepi.simulation.checkpoint import fields_of

FORMS = {**models.FORMS, **populations.FORMS, **methods.FORMS}


def origin_of(
    method: AbstractMethod,
    setting: Setting,
    reduce: Callable[[State], PyTree] | None,
    like: State,
) -> dict[str, str]:
    """Return a digest for each argument of `simulate_long`, and for the precision.

    `method` is the one that the user passed, and `like` has the shapes of a state.
    """
    # Labels are now matched, each `Stay` is in stages, and each function is traced.
    traced, start, times = setting.converted(), setting.start, setting.times
    if isinstance(start, State):
        layout = parts_of(start).layout  # Switches and noises go on by their names.
        start = [fields_of(start), layout.switches, layout.noise_entries]
    else:
        start = sorted(start.items())
    parts = {
        "precision": jnp.result_type(float).name,
        "method": [method, setting.dt],
        "model": traced.model,
        "population": traced.population,
        "init": start,
        "ts": [times.ts, times.remainders, times.steps],
        "key": setting.key,
        "reduce": reduce and Program(lambda x: reduce(_Named.of(x)), like),
    }
    return {name: fingerprint(part, FORMS) for name, part in parts.items()}


class _Named(State):
    """A state whose readings a digest knows by name, and not by how jaxepi finds them."""

    @classmethod
    def of(cls, state: State) -> "_Named":
        fields = {x.name: getattr(state, x.name) for x in dataclasses.fields(state)}
        fields["t"] = named(state.t, "t")
        return cls(**fields)

    def __getitem__(self, state: str) -> Array:
        return named(super().__getitem__(state), "total", state)

    def detail(
        self, state: str, *, at: Hashable = None, by: str | None = None
    ) -> Array:
        return named(super().detail(state, at=at, by=by), "detail", state, at, by)

    def coarse(self, state: str, shape: Sequence[int]) -> Array:
        return named(super().coarse(state, shape), "coarse", state, shape)

    def flow(self, source: str | None, target: str | None) -> Array:
        return named(super().flow(source, target), "flow", source, target)

    @property
    def positions(self) -> Array:
        return named(super().positions, "positions")
