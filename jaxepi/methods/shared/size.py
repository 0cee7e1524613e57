"""The memory that runs need, counted before anything is allocated or traced."""

import math
from typing import TYPE_CHECKING

import jax

from jaxepi._numerics.compiling import compiled, runs_now
from jaxepi._numerics.memory import SMALL, free_memory, require_memory
from jaxepi.models.layout import Layout
from jaxepi.models.rates import read_stages
from jaxepi.populations.structure import AbstractMixing

if TYPE_CHECKING:
    from jaxepi.methods.shared.method import Result, Setting

# The most working memory that any method takes, in copies of its state. A sample of
# individuals takes about 4, `ODE` about 14, and its closure of pairs several times that.
_MOST_COPIES_OF_CODES, _MOST_COPIES_OF_COUNTS = 8, 128
_PARTICLE_BYTES = 48  # Its key, seed, clock, weight and parent.


def check_state(layout: Layout, mixing: AbstractMixing, whole: bool) -> None:
    """Refuse a model and a population of which not even one state fits."""
    sites = math.prod(mixing.shape)
    stages = read_stages(sum(layout.stages), "The sum of the stages of all states")
    require_memory(
        sites * (1 if whole and mixing.individuals else stages * _number_bytes()),
        f"A population of shape {mixing.shape}, for a model of {stages:,} stages,",
        "Use fewer sites or stages. Chain and Gillespie take one byte for an individual.",
    )


def check_size(setting: "Setting", trials: int = 1, name: str = "trials") -> None:
    """Refuse runs whose results, or whose work, cannot fit. `name` is that of `trials`."""
    times, mixing = len(setting.times.ts), setting.mixing
    # Walkers find each other through a table of all the cells.
    cells = math.prod(mixing.sites.grid or (0,)) * _is_coded(setting)
    each, copies = trial_bytes(setting), _MOST_COPIES_OF_COUNTS
    copies = _MOST_COPIES_OF_CODES if _is_coded(setting) else copies
    needed, work = trials * each, copies * _state_bytes(setting) + 4 * cells
    # `work` is many times too high for most methods, and quick runs must not pay for that.
    if needed + work // 8 + cells <= SMALL:
        return
    what = (
        f"Saving ts of {times:,} times for {name}={trials:,}, with detail="
        f"{setting.detail!r}{f', transmissions={setting.room:,}' * bool(setting.room)} "
        f"and a population of shape {mixing.shape}"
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
    times, saved = len(setting.times.ts), _saved_bytes(setting)
    # Resampling holds the particles twice.
    each = 2 * (_state_bytes(setting) + saved) + _PARTICLE_BYTES + paths * times * saved
    require_memory(
        particles * each,
        f"A filter with particles={particles:,}"
        + f", and trajectories over {times:,} times," * paths,
        f"Use fewer particles{', or no trajectories' * paths}.",
    )


def trial_bytes(setting: "Setting") -> int:
    """Return the size of one trial's result."""
    saved = len(setting.times.ts) * _saved_bytes(setting)
    return saved + _state_bytes(setting) + setting.room * (17 + _number_bytes())


def _saved_bytes(setting: "Setting") -> int:
    """Return the size of what is saved at one time."""
    layout, mixing, number = setting.layout, setting.mixing, _number_bytes()
    each_site = 0
    if setting.detail and _is_coded(setting):
        each_site += 1 + 4 * (mixing.sites.grid is not None)
    elif setting.detail:
        each_site += len(layout.states) * number
    if setting.detail is True:
        each_site += len(layout.pairs + layout.routed) * number
    series = len(layout.states) + len(layout.pairs) + setting.extra_numbers
    return series * number + math.prod(mixing.shape) * each_site


def _state_bytes(setting: "Setting") -> int:
    if _is_coded(setting):
        return math.prod(setting.mixing.shape)
    return setting.counts * _number_bytes()


def _is_coded(setting: "Setting") -> bool:
    return setting.mixing.individuals and not setting.differentiable


def _number_bytes() -> int:
    return 8 if jax.enable_x64.value else 4


@compiled
def _one_trial(setting: "Setting") -> "Result":
    return setting.run()
