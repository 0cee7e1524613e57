"""Waiting for long work in a way that shows progress and heeds Ctrl-C."""

import concurrent.futures
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core

from jaxepi._numerics.arrays import is_traced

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


def in_threads(calls: Sequence[Callable[[], T]], show: bool) -> list[T]:
    """Make the calls at once, and wait for them with a clock on show.

    XLA cannot stop a program that has begun. After Ctrl-C it runs to its end in the
    background, but does not hold up Python's exit.
    """
    futures, over = [concurrent.futures.Future() for _ in calls], threading.Event()

    def run(call: Callable[[], T], future: concurrent.futures.Future[T]) -> None:
        # It does not wait for the result: a thread that waits in XLA aborts Python's exit.
        try:
            future.set_result(call())
        except BaseException as error:  # It is raised again in the caller's thread.
            future.set_exception(error)

    def clock() -> None:
        if not over.wait(0.5):
            with progress_bar("running", None, True, bar_format=_CLOCK) as bar:
                while not over.wait(0.5):
                    bar.update()

    for args in zip(calls, futures, strict=True):
        threading.Thread(target=run, args=args, daemon=True).start()
    try:
        # Most runs are over sooner than a thread for the clock would start.
        if show and (
            concurrent.futures.wait(futures, 0.1).not_done or _busy(futures[0])
        ):
            threading.Thread(target=clock, daemon=True).start()
        return wait_for([future.result() for future in futures])
    except KeyboardInterrupt:
        threading.Thread(target=_hold, args=(futures,), daemon=True).start()
        raise
    finally:
        over.set()


def _busy(future: concurrent.futures.Future[Any]) -> bool:
    """Whether the result is still being computed a millisecond from now."""
    first, until = jax.tree.leaves(future.result())[0], time.monotonic() + 1e-3
    while not is_traced(first) and not first.is_ready():
        if time.monotonic() > until:
            return True
    return False


def _hold(futures: Sequence[concurrent.futures.Future[Any]]) -> None:
    """Keep unfinished results alive. To free them, Python's exit would wait for them."""
    while any(not future.exception() and _busy(future) for future in futures):
        time.sleep(1)
