"""Which runs are small enough for a GPU's thread, and which are better left to the host."""

import math

from jaxepi._numerics.waiting import cores
from jaxepi.methods.shared.method import Setting

# A thread has 255 registers. With more counts than this, its state spills into memory.
_MOST_COUNTS_IN_THREAD = 48
# XLA on a GPU takes about as long for a step of any small batch as a core does for one
# with this many counts, or for this many runs.
_COUNTS_PER_CORE, _SOLVES_PER_CORE, _TRIALS_PER_CORE = 4096, 16, 128


def fits_a_thread(setting: Setting) -> bool:
    return not setting.mixing.individuals and setting.counts <= _MOST_COUNTS_IN_THREAD


def solves_for_host(setting: Setting) -> int:
    """Return the most solves of its equations that the host runs faster than XLA on a GPU."""
    return cores() * min(_COUNTS_PER_CORE // setting.counts, _SOLVES_PER_CORE)


def event_trials_for_host(setting: Setting) -> float:
    """The same, for trials that go event by event. Among individuals each event is a few
    reads and writes at random places, which a GPU never does faster."""
    return math.inf if setting.mixing.individuals else cores() * _TRIALS_PER_CORE
