"""Walking agents and the threshold automaton."""

from collections.abc import Iterator

import jax
import numba
import numpy as np
from scipy import ndimage

import jaxepi as je
from benchmarks.chain import both_calls
from benchmarks.timing import compare, timed
from jaxepi.simulation.cores import cores


@numba.njit(parallel=True)
def _walk(trials, people, side, p, steps):
    saved = np.empty((trials, steps + 1), np.int32)
    for trial in numba.prange(trials):
        row, column = (
            np.random.randint(0, side, people),
            np.random.randint(0, side, people),
        )
        ill, grid = np.arange(people) < 20, np.zeros((side, side), np.int16)
        saved[trial, 0] = cases = 20
        for step in range(1, steps + 1):
            for i in range(people):
                move = int(np.random.random() * 9)
                row[i] = min(max(row[i] + move // 3 - 1, 0), side - 1)
                column[i] = min(max(column[i] + move % 3 - 1, 0), side - 1)
                if ill[i]:
                    grid[row[i], column[i]] += 1
            for i in range(people):
                met = 0 if ill[i] else grid[row[i], column[i]]
                if met and np.random.random() > (1 - p) ** met:
                    ill[i] = True
                    cases += 1
            for i in range(people):
                if ill[i]:
                    grid[row[i], column[i]] = 0
            saved[trial, step] = cases
    return saved


def walkers() -> Iterator[str]:
    numba.set_num_threads(cores())
    ours = both_calls(
        je.SI(je.Prob(0.7)),
        je.Walkers(1000, (338, 338)),
        {"I": 20},
        np.arange(601),
        128,
        lambda runs: runs["I"][:, -1],
    )
    peer = timed(lambda: _walk(128, 1000, 338, 0.7, 600), lambda saved: saved[:, -1])
    yield from compare("walkers", ours, "Numba", peer, 2)


def _by_scipy(ill: np.ndarray) -> np.ndarray:
    return ndimage.convolve(ill, np.ones((1, 3, 3), np.uint8), mode="constant")


def _by_numpy(ill: np.ndarray) -> np.ndarray:
    padded = np.pad(ill, ((0, 0), (1, 1), (1, 1)))
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return rows[:, :, :-2] + rows[:, :, 1:-1] + rows[:, :, 2:]


def threshold() -> Iterator[str]:
    """Both sides start from the same 1,000 grids, and save S, I and R at each step."""
    steps, grids = 40, 1000
    order = np.random.default_rng(0).permuted(
        np.tile(np.arange(2500), (grids, 1)), axis=1
    )
    starts = (order < 250).reshape(grids, 50, 50)
    model = je.Model(
        je.Threshold("S", "I", at_least=3), je.Transition("I", "R", je.After(6))
    )
    lattice = je.Lattice((50, 50), neighbourhood="moore", boundary="closed")

    @jax.vmap
    def ours(start):
        ts, key = np.arange(steps + 1), jax.random.key(0)
        run = je.simulate(model, lattice, {"I": start}, ts, je.Chain(), key=key)
        return run["S"], run["I"], run["R"]

    def peer(stencil):
        age, saved = starts.astype(np.uint8), []
        for step in range(steps + 1):
            healthy, ill = age == 0, (age - 1 < 6).view(np.uint8)
            s, i = (
                x.reshape(grids, -1).sum(1, np.uint16)
                for x in (healthy.view(np.uint8), ill)
            )
            saved.append((s, i, 2500 - s - i))
            if step < steps:
                age += ill
                age += healthy & (stencil(ill) >= 3)
        return np.transpose(saved, (1, 2, 0))

    def highest(saved):
        return saved[1].max(1)

    sides = {"`vmap`": timed(lambda: ours(starts), highest)}
    for name, stencil in (("SciPy", _by_scipy), ("NumPy", _by_numpy)):
        side = timed(lambda stencil=stencil: peer(stencil), highest)
        yield from compare("threshold", sides, name, side, 10)
        np.testing.assert_array_equal(ours(starts), peer(stencil))
