"""`Gillespie` on a lattice, in a well-mixed population and on a graph."""

import concurrent.futures
import multiprocessing
from collections.abc import Callable, Iterator

import numpy as np

import jaxepi as je
from benchmarks import event_peers
from benchmarks.chain import both_calls
from benchmarks.timing import compare, timed
from jaxepi.simulation.cores import cores


def _lattice(name: str, migration: float) -> Iterator[str]:
    ours = both_calls(
        je.SIR(2, 1),
        je.Lattice((1000, 1000), migration=migration),
        {"I": 1000},
        np.arange(26),
        4,
        lambda runs: runs["I"][:, 4],
        je.Gillespie(),
    )

    def trial(_):
        return event_peers.with_numba(1, 1000, 1000, 2.0, 1.0, migration, 26)

    with concurrent.futures.ThreadPoolExecutor(cores()) as pool:
        peer = timed(
            lambda: np.concat(list(pool.map(trial, range(4)))), lambda x: x[:, 4, 0]
        )
        yield from compare(name, ours, "Numba", peer, 0.7)


def lattice() -> Iterator[str]:
    yield from _lattice("lattice", 0.0)
    yield from _lattice("migration", 0.5)


def _against(name, ours, peer_name, peer: Callable, each: int, target) -> Iterator[str]:
    """The peer runs `each` trials in a process on every core."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(cores(), context) as pool:
        side = timed(lambda: list(pool.map(peer, [each] * cores())), np.ravel)
        yield from compare(name, ours, peer_name, side, target)


def well_mixed() -> Iterator[str]:
    ours = both_calls(
        je.SIR(0.3, 0.1),
        je.WellMixed(10_000),
        {"I": 10},
        np.arange(201),
        2048,
        lambda runs: runs["I"][:, 40],
        je.Gillespie(),
    )
    yield from _against("mixed events", ours, "rebop", event_peers.with_rebop, 300, 3)


def graph() -> Iterator[str]:
    ours = both_calls(
        je.SIR(0.05, 0.1),
        je.Graph.from_networkx(event_peers.network()),
        {"I": 100},
        np.append(np.arange(200), 10_000),
        200,
        lambda runs: runs["R"][:, -1],
        je.Gillespie(),
    )
    yield from _against("graph events", ours, "EoN", event_peers.with_eon, 15, 30)
