"""Which runs are small enough for a GPU's thread, and which are better left to the host.

A thread's limits come from timing SEIR in groups on an H100. The host's are estimates, from
what a step costs there and on a core.
"""

import math

from jaxepi._numerics.placement import Places
from jaxepi._numerics.waiting import cores
from jaxepi.methods.shared.method import Setting

# The most counts in a thread. It has 255 registers, and a larger state spills from them.
# The more that XLA would wait for the host, the longer a kernel stays ahead even so.
_IN_STEPS, _IN_SOLVES, _IN_EVENTS = 24, 48, 64
# XLA on a GPU takes as long for any small batch as one core does for this much.
_COUNTS_PER_CORE, _SOLVES_PER_CORE, _TRIALS_PER_CORE = 4096, 16, 128


def for_steps(setting: Setting) -> Places:
    """For a sample in discrete time. XLA runs plain steps well, with no wait."""
    waits = not setting.times.even or setting.dynamics().table.pulses
    return Places(_fits(setting, _IN_SOLVES if waits else _IN_STEPS))


def for_solves(setting: Setting) -> Places:
    """For equations that are solved in adaptive steps."""
    each = min(_COUNTS_PER_CORE // setting.counts, _SOLVES_PER_CORE)
    return Places(_fits(setting, _IN_SOLVES), cores() * each)


def for_events(setting: Setting) -> Places:
    """For a sample that goes event by event."""
    if setting.mixing.individuals:
        # Each event is a few reads and writes at random places, one after another.
        return Places(host_beats_xla=math.inf)
    # A core is faster than a thread. But one interval, as in `step`, may be too short to
    # repay the way to the host and back.
    few = cores() if len(setting.times.ts) > 2 else 0
    return Places(_fits(setting, _IN_EVENTS), cores() * _TRIALS_PER_CORE, few)


def _fits(setting: Setting, most: int) -> bool:
    return not setting.mixing.individuals and setting.counts <= most
