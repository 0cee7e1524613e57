"""The memory and the stops that runs need, counted before any work is done."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.compiling import compiled, runs_now
from jaxepi._numerics.memory import SMALL, TooLarge, free_memory, require_memory
from jaxepi._numerics.patterns import MOST_JUMPS
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model, noises_of
from jaxepi.models.rates import MOST_STAGES, read_stages
from jaxepi.populations.structure import AbstractMixing

if TYPE_CHECKING:
    from jaxepi.methods.shared.method import Result, Setting

# The most working memory that any method takes, in copies of its state. A sample of
# individuals takes about 4, `ODE` about 14, and its closure of pairs several times that.
_MOST_COPIES_OF_CODES, _MOST_COPIES_OF_COUNTS = 8, 128
_PARTICLE_BYTES = 48  # Its key, seed, clock, weight and parent.


class _Bytes(NamedTuple):
    """Those of one trial."""

    state: int
    saved: int  # At one time.
    result: int
    cells: int  # Of the table through which walkers find each other.
    most_work: int

    @classmethod
    def of(cls, setting: "Setting") -> "_Bytes":
        # Each reading of `mixing` builds it, which a small run would notice.
        layout, mixing, number = setting.layout, setting.mixing, _number_bytes()
        grid, sites = mixing.sites.grid, math.prod(mixing.sites.shape)
        coded, each_site = mixing.individuals and not setting.differentiable, 0
        if setting.detail:
            each_site += 1 + 4 * bool(grid) if coded else len(layout.states) * number
        if setting.detail is True:
            each_site += len(layout.pairs + layout.routed) * number
        series = len(layout.states) + len(layout.pairs) + setting.extra_numbers
        saved = series * number + sites * each_site
        state = sites * (1 if coded else sum(layout.stages) * number)
        result = len(setting.times.ts) * saved + state + setting.room * (17 + number)
        cells = math.prod(grid) if grid and coded else 0
        copies = _MOST_COPIES_OF_CODES if coded else _MOST_COPIES_OF_COUNTS
        return cls(state, saved, result, cells, copies * state + 4 * cells)


def check_state(layout: Layout, mixing: AbstractMixing, whole: bool) -> None:
    """Refuse a model and a population of which not even one state fits."""
    shape, stages = mixing.sites.shape, sum(layout.stages)
    if stages > MOST_STAGES:
        read_stages(stages, "The sum of the stages of all states")
    each = 1 if whole and mixing.individuals else stages * _number_bytes()
    require_memory(
        math.prod(shape) * each,
        f"A population of shape {shape}, for a model of {stages:,} stages,",
        "Use fewer sites or stages. Chain and Gillespie take one byte for an individual.",
    )


def check_noise_jumps(model: Model, layout: Layout, ts: Array) -> None:
    """Refuse a noise that changes too often for a method that stops at each change."""
    for name, noise in noises_of(model) if layout.noises and not is_traced(ts) else ():
        if noise.dt and np.ptp(np.asarray(ts)) > MOST_JUMPS * noise.dt:
            raise TooLarge(
                f"dt of {name} is {noise.dt:g}, which makes over {MOST_JUMPS:,} jumps in "
                "this run, and the method stops at each. Give it a longer dt."
            )


def check_size(setting: "Setting", trials: int = 1, name: str = "trials") -> None:
    """Refuse runs whose results, or whose work, cannot fit. `name` is that of `trials`."""
    _, _, each, cells, work = _Bytes.of(setting)
    needed, times = trials * each, len(setting.times.ts)
    # `work` is many times too high for most methods, and quick runs must not pay for that.
    if needed + work // 8 + cells <= SMALL:
        return
    what = (
        f"Saving ts of {times:,} times for {name}={trials:,}, with detail="
        f"{setting.detail!r}{f', transmissions={setting.room:,}' * bool(setting.room)} "
        f"and a population of shape {setting.mixing.shape}"
        f"{f' on {cells:,} cells' * bool(cells)},"
    )
    remedy = (
        f"Save fewer times or {name}, or less detail, or use fewer sites. "
        "summarise_trials and simulate_long hold less at once."
    )
    require_memory(needed + cells, what, remedy)
    if needed + work > free_memory()[0] and runs_now(setting):
        # Only the compiler knows the working memory. This near the limit, a run takes
        # far longer than one more compilation.
        found = _one_trial.program(setting).call.memory_analysis()
        require_memory(
            needed + (found.temp_size_in_bytes if found else 0), what, remedy
        )


def check_particles(setting: "Setting", particles: int, paths: bool = False) -> None:
    """Refuse a filter whose particles cannot fit. With `paths`, it keeps all their past."""
    times, (state, saved, *_) = len(setting.times.ts), _Bytes.of(setting)
    # Resampling holds the particles twice.
    each = 2 * (state + saved) + _PARTICLE_BYTES + paths * times * saved
    require_memory(
        particles * each,
        f"A filter with particles={particles:,}"
        + f", and trajectories over {times:,} times," * paths,
        f"Use fewer particles{', or no trajectories' * paths}.",
    )


def trial_bytes(setting: "Setting") -> int:
    """Return the size of one trial's result."""
    return _Bytes.of(setting).result


def _number_bytes() -> int:
    return 8 if jax.enable_x64.value else 4


@compiled
def _one_trial(setting: "Setting") -> "Result":
    return setting.run()
