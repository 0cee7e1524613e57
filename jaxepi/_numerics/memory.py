"""How much memory is left, and the one check that a request fits in it.

Callers pass a lower bound on what they need, so nothing that would fit is refused.
"""

import gc
import math
import os
import pathlib
import re
from collections.abc import Iterator

import jax

# Less is never refused. Reading the limits takes a millisecond, which quick runs feel.
SMALL = 2**28
_PROC = pathlib.Path("/proc")
# By the type of a cgroup's file system: its limit on memory, that on swap, and the lines
# of `memory.stat` that count what the kernel cannot take back, as it can cached files.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.swap.max", ("anon", "shmem")),
    "cgroup": (
        "memory.limit_in_bytes",
        "memory.memsw.limit_in_bytes",
        ("total_rss", "total_shmem"),
    ),
}


class TooLarge(ValueError, MemoryError):
    """An argument asks for more than the memory, or a stated limit, allows."""


def require_memory(needed: int, what: str, remedy: str, *, host: bool = False) -> None:
    """Raise `TooLarge` unless `needed` more bytes fit on JAX's devices, or on the `host`.

    `what` is the subject of the message, and names the arguments with their values.
    """
    if needed <= SMALL or needed <= free_memory(host)[0]:
        return
    gc.collect()  # Arrays that only a cycle holds are as good as free.
    free, limit = free_memory(host)
    if needed > free:
        raise TooLarge(
            f"{what} needs {_in_words(needed)} or more, and {_in_words(max(free, 0))} "
            f"are free {limit}. {remedy}"
        )


def free_memory(host: bool = False) -> tuple[float, str]:
    """Return the bytes that can still be had, and words for the limit that decides it."""
    devices = [] if host else [x.memory_stats() or {} for x in jax.local_devices()]
    # A sharded result is spread over all the devices of all the processes.
    processes = 1 if host else jax.process_count()
    if any(x.get("bytes_limit") for x in devices):
        free = sum(x.get("bytes_limit", 0) - x.get("bytes_in_use", 0) for x in devices)
        return free * processes, "on the device"
    free, limit = min(_host_limits())
    return free * processes, limit


def _host_limits() -> Iterator[tuple[float, str]]:
    machine, own = _numbers(_PROC / "meminfo"), _numbers(_PROC / "self/status")
    swap = machine.get("SwapFree", 0)
    yield machine.get("MemAvailable", _installed()) + swap, "on this machine"
    for free in _cgroups(swap):
        yield free, "under the limit of this container or job (its cgroup)"
    if "VmSize" in own:  # Only Linux says how much of these is used, or enforces them.
        import resource

        for name, used in (("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")):
            limit = resource.getrlimit(getattr(resource, name))[0]
            if limit > 0:  # No limit is -1.
                yield limit - own.get(used, 0), f"under this process's {name}"


def _installed() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _cgroups(swap: int) -> Iterator[float]:
    """Yield what is left in this process's cgroup, and in each that holds it."""
    groups, mounts = _text(_PROC / "self/cgroup"), _text(_PROC / "self/mountinfo")
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2|cgroup(?= .*\bmemory\b))"
    for root, mount, kind in re.findall(pattern, mounts, re.MULTILINE):
        controllers = "" if kind == "cgroup2" else r"[^:]*\bmemory\b[^:]*"
        found = re.search(rf"^\d+:{controllers}:(.*)", groups, re.MULTILINE)
        own = pathlib.Path(found[1] if found else root)
        # A container sees its own group as the root of the mount.
        own = own.relative_to(root) if own.is_relative_to(root) else pathlib.Path()
        memory_file, swap_file, held = _CGROUP_FILES[kind]
        for folder in (mount / x for x in (own, *own.parents)):
            if (limit := _limit(folder / memory_file)) < math.inf:
                # Version 1 limits the sum of memory and swap.
                more = _limit(folder / swap_file) - limit * (kind == "cgroup")
                used = _numbers(folder / "memory.stat")
                yield limit + min(more, swap) - sum(used.get(x, 0) for x in held)


def _limit(path: pathlib.Path) -> float:
    text = _text(path).strip()
    # For no limit, version 2 has "max", and version 1 nearly 2**63.
    return int(text) if text.isdigit() and int(text) < 2**62 else math.inf


def _numbers(path: pathlib.Path) -> dict[str, int]:
    """Read lines such as "VmSize: 12 kB" or "anon 4096", in bytes."""
    lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", _text(path), re.MULTILINE)
    return {name: int(n) * (1024 if unit else 1) for name, n, unit in lines}


def _text(path: pathlib.Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
