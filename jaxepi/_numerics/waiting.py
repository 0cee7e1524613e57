"""Waiting for long work in a way that shows progress and heeds Ctrl-C."""

import concurrent.futures
import os
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np

T = TypeVar("T")

QUIET_SECONDS = 10  # Work that ends sooner shows no progress bar.
_CLOCK = "{desc}: {elapsed}"


def progress_bar(name: str, total: int | None, show: bool, **options: Any) -> Any:
    """A tqdm bar that appears only once the work has gone on for a while."""
    from tqdm.auto import tqdm

    # Unless it is hidden here, TQDM_DISABLE decides.
    hidden: dict[str, Any] = {} if show else {"disable": True}
    return tqdm(desc=name, total=total, delay=QUIET_SECONDS, **hidden, **options)


def wait_for(tree: T) -> T:
    """`tree`, once it is computed. Ctrl-C ends this wait, and not NumPy's."""
    for x in jax.tree.leaves(tree):
        if not isinstance(x, jax.core.Tracer) and hasattr(x, "block_until_ready"):
            x.block_until_ready()
    return tree


def fetched(tree: T) -> T:
    """`tree` in NumPy. Each wait for a GPU is slow, so all arrays are asked for first."""
    for x in jax.tree.leaves(tree):
        if isinstance(x, jax.Array):
            x.copy_to_host_async()
    return jax.tree.map(np.asarray, wait_for(tree))


def poll(arrays: Sequence[Any]) -> None:
    """Wait for the arrays from outside XLA, where a thread would abort Python's exit."""
    began = time.monotonic()
    while not all(x.is_ready() for x in arrays):
        time.sleep(min(1e-4 + (time.monotonic() - began) / 64, 0.05))


def cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(
    calls: Sequence[Callable[[threading.Event], T]],
    show: bool,
    grace: float = 0,
    meanwhile: Callable[[], object] = tuple,
) -> list[T]:
    """Make the calls at once, call `meanwhile` in this thread, and then wait for them with
    a clock on show.

    Each gets an event that tells it to stop, and then `grace` seconds to do so. XLA cannot
    stop a program that has begun. After Ctrl-C it runs to its end in the background, but
    does not hold up Python's exit.
    """
    futures, over = [concurrent.futures.Future() for _ in calls], threading.Event()

    def run(call: Callable[..., T], future: concurrent.futures.Future[T]) -> None:
        try:
            future.set_result(call(over))
        except BaseException as error:  # It is raised again in the caller's thread.
            future.set_exception(error)
            over.set()

    def clock() -> None:
        if not over.wait(0.5):
            with progress_bar("running", None, True, bar_format=_CLOCK) as bar:
                while not over.wait(0.5):
                    bar.update()

    for args in zip(calls, futures, strict=True):
        threading.Thread(target=run, args=args, daemon=True).start()
    try:
        meanwhile()
        # Most runs are over sooner than a thread for the clock would start.
        if show and (
            concurrent.futures.wait(futures, 0.1).not_done or _busy(futures[0])
        ):
            threading.Thread(target=clock, daemon=True).start()
        return wait_for([future.result() for future in futures])
    except KeyboardInterrupt:
        over.set()
        concurrent.futures.wait(futures, grace)
        threading.Thread(target=_hold, args=(futures,), daemon=True).start()
        raise
    finally:
        over.set()


def _busy(future: concurrent.futures.Future[Any]) -> bool:
    """Whether the result is still being computed a millisecond from now."""
    first, until = jax.tree.leaves(future.result())[:1], time.monotonic() + 1e-3
    while not all(x.is_ready() for x in first):
        if time.monotonic() > until:
            return True
    return False


def _hold(futures: Sequence[concurrent.futures.Future[Any]]) -> None:
    """Keep unfinished results alive. To free them, Python's exit would wait for them."""
    while any(not future.exception() and _busy(future) for future in futures):
        time.sleep(1)
