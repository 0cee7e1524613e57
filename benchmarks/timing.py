"""Timing two sides fairly on a noisy machine."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

ROUNDS = 3


class Sample(NamedTuple):
    """One timed run: its seconds, and one outcome for each trial."""

    seconds: float
    outcomes: np.ndarray


def timed(run: Callable[[], object], outcome: Callable) -> Callable[[], Sample]:
    def side() -> Sample:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        return Sample(time.perf_counter() - start, np.asarray(outcome(result), float))

    return side


def compare(
    workload: str,
    ours: Mapping[str, Callable[[], Sample]],
    peer_name: str,
    peer: Callable[[], Sample],
    target: float | None,
) -> Iterator[str]:
    """Rows of trials per second. The sides take turns, and each keeps its best round."""
    first = {name: side() for name, side in ours.items()}
    theirs = peer().outcomes
    for name, sample in first.items():
        error = np.hypot(
            *(x.std(ddof=1) / np.sqrt(len(x)) for x in (sample.outcomes, theirs))
        )
        if abs(sample.outcomes.mean() - theirs.mean()) > 4.5 * error:
            raise AssertionError(
                f"{workload}, {name}: a mean of {sample.outcomes.mean()} against "
                f"{theirs.mean()} from {peer_name}, with a standard error of {error}."
            )
    best = dict.fromkeys([*ours, peer_name], 0.0)
    for _ in range(ROUNDS):
        for name, side in {**ours, peer_name: peer}.items():
            sample = side()
            best[name] = max(best[name], len(sample.outcomes) / sample.seconds)
    for name in ours:
        yield (
            f"| {workload} | {name} | {first[name].seconds:.1f} | {best[name]:,.1f}/s | "
            f"{peer_name} {best[peer_name]:,.1f}/s | {best[name] / best[peer_name]:.2f} | "
            f"{target or ''} |"
        )
