"""How large an ensemble is: whether it fits in memory, and how to cut it into chunks."""

import math
import os

import jax
import jax.numpy as jnp

from jaxepi.methods.shared.method import Setting

_FEWEST_TO_SHARE = 128  # Trials on a core, where they run side by side.
_CHUNK_BYTES = 2**22
# What may be spent on filling a block with spare trials, to save a compilation.
_SPARE_BYTES, _SPARE_DRAWS = 2**28, 2**28


def check_size(setting: Setting, trials: int) -> None:
    """Refuse a result that could never fit, before any work is done."""
    if (needed := trials * _trial_bytes(setting)) > (memory := available_memory()):
        times, sites = len(setting.times.ts), math.prod(setting.mixing.shape)
        raise MemoryError(
            f"Saving {times:,} times of {trials:,} trials on {sites:,} sites with "
            f"detail={setting.detail!r} needs {needed / 1e9:,.1f} GB, and there are "
            f"{memory / 1e9:,.1f} GB. Save fewer times or trials, or less detail."
        )


def fewest_to_share(setting: Setting) -> int:
    """The fewest trials that are worth a core of their own."""
    return min(setting.side_by_side, _FEWEST_TO_SHARE)


def chunk_sizes(
    setting: Setting, trials: int, cores: int, lasting: bool
) -> tuple[int, int]:
    """How many trials a chunk has room for, and how many to put in it.

    With `lasting`, the room does not depend on `trials`, unless they are few and costly.
    """
    width, each = setting.side_by_side, _trial_bytes(setting)
    blocks = max(_CHUNK_BYTES // (each * width), 1)
    if lasting:
        blocks = blocks if setting.skips_spares else 1
        while width > trials and (
            width * each > _SPARE_BYTES
            or (width > 4 * trials and width * _draws(setting) > _SPARE_DRAWS)
        ):
            width, blocks = max(width // 16, 1), 1
    else:
        cores = max(min(cores, trials // fewest_to_share(setting)), 1)
    chunks = -(-trials // (width * blocks * cores)) * cores
    share = -(-trials // chunks)
    filled = -(-share // width) * width
    if lasting:
        return width * blocks, filled
    room = filled if chunks > 1 and width < share else share
    return room, room


def _draws(setting: Setting) -> int:
    """A trial's work in discrete time, as draws for one individual."""
    times, mixing = setting.times, setting.mixing
    each = 1 if mixing.individuals else 8 * sum(setting.layout.stages)
    return len(times.ts) * (times.most or 1) * math.prod(mixing.shape) * each


def _trial_bytes(setting: Setting) -> int:
    layout, mixing, detail = setting.layout, setting.mixing, setting.detail
    number = jnp.result_type(float).itemsize
    sites = math.prod(mixing.shape)
    coded = mixing.individuals and not setting.differentiable
    series = len(layout.states) + len(layout.pairs) + setting.extra_numbers
    each_time, moving = series * number, mixing.sites.grid is not None
    each_site = 1 + 4 * moving if coded else len(layout.states) * number
    if detail:
        each_time += sites * each_site
    if detail is True:
        each_time += sites * len(layout.pairs + layout.routed) * number
    final = sites * (1 if coded else sum(layout.stages) * number)
    return len(setting.times.ts) * each_time + final + setting.room * (17 + number)


def available_memory() -> float:
    statistics = [device.memory_stats() or {} for device in jax.local_devices()]
    limits = [x.get("bytes_limit", 0) for x in statistics]
    if not sum(limits) and hasattr(os, "sysconf"):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    return sum(limits) * jax.process_count() or 1e12
