"""Refusing a result that could never fit in memory, before any work is done."""

import math
import os

import jax
import jax.numpy as jnp

from jaxepi.methods.shared.method import Setting


def check_size(setting: Setting, trials: int) -> None:
    layout, mixing, detail = setting.layout, setting.mixing, setting.detail
    number = jnp.result_type(float).itemsize
    sites = math.prod(mixing.shape)
    times = len(setting.times.ts)
    coded = mixing.individuals and not setting.differentiable
    series = len(layout.states) + len(layout.pairs) + setting.extra_numbers
    each_time, moving = series * number, mixing.sites.grid is not None
    each_site = 1 + 4 * moving if coded else len(layout.states) * number
    if detail:
        each_time += sites * each_site
    if detail is True:
        each_time += sites * len(layout.pairs) * number
    final = sites * (1 if coded else sum(layout.stages) * number)
    needed, memory = trials * (times * each_time + final), _memory()
    if needed > memory:
        raise MemoryError(
            f"Saving {times:,} times of {trials:,} trials on {sites:,} sites with "
            f"detail={detail!r} needs {needed / 1e9:,.1f} GB, and there are "
            f"{memory / 1e9:,.1f} GB. Save fewer times or trials, or less detail."
        )


def _memory() -> float:
    statistics = [device.memory_stats() or {} for device in jax.local_devices()]
    limits = [x.get("bytes_limit", 0) for x in statistics]
    if not sum(limits) and hasattr(os, "sysconf"):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    return sum(limits) * jax.process_count() or 1e12
