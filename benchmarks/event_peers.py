"""The peers of `Gillespie`, apart from JAX so that workers start quickly."""

import functools

import numba
import numpy as np


def with_rebop(trials: int) -> list[int]:
    import rebop

    sir = rebop.Gillespie()
    sir.add_reaction(0.3 / 10_000, ["S", "I"], ["I", "I"])
    sir.add_reaction(0.1, ["I"], ["R"])
    runs = (
        sir.run({"S": 9990, "I": 10}, tmax=200, nb_steps=200) for _ in range(trials)
    )
    return [int(run["I"][40]) for run in runs]


@functools.cache
def network():
    import networkx as nx

    return nx.barabasi_albert_graph(10_000, 5, seed=0)


def with_eon(trials: int) -> list[int]:
    import EoN

    return [EoN.fast_SIR(network(), 0.05, 0.1, rho=0.01)[3][-1] for _ in range(trials)]


# Threads call this: with `parallel=True`, Numba drops the writes to `listed`.
@numba.njit(nogil=True)
def with_numba(trials, side, first, beta, gamma, migration, times):
    """The infected and the recovered are listed, and an attempt picks one and a side."""
    saved = np.zeros((trials, times, 2), np.int32)
    for trial in range(trials):
        grid = np.zeros(side * side, np.uint8)
        ill, well = np.empty(side * side, np.int32), np.empty(side * side, np.int32)
        i, r, t, row = 0, 0, 0.0, 0
        while i < first:
            site = np.random.randint(side * side)
            if not grid[site]:
                grid[site], ill[i] = 1, site
                i += 1
        each = gamma + 4 * (beta + migration)
        while True:
            total = i * each + r * 4 * migration
            t += np.random.exponential(1 / total) if total else np.inf
            while row < times and row <= t:
                saved[trial, row, 0], saved[trial, row, 1] = i, r
                row += 1
            if row == times:
                break
            u, v = np.random.random() * total, np.random.random()
            listed, count = (ill, i) if u < i * each else (well, r)
            k, way = int(v * count * 4) >> 2, int(v * count * 4) & 3
            site = listed[k]
            if u < i * gamma:
                grid[site], well[r], ill[k] = 2, site, ill[i - 1]
                i, r = i - 1, r + 1
                continue
            y, x = divmod(site, side)
            if way < 2:
                x += 2 * way - 1
                x = 0 if x == side else side - 1 if x < 0 else x
            else:
                y += 2 * way - 5
                y = 0 if y == side else side - 1 if y < 0 else y
            other = y * side + x
            if grid[other]:
                continue
            if u < i * (gamma + 4 * beta):
                grid[other], ill[i] = 1, other
                i += 1
            else:
                grid[other], grid[site], listed[k] = grid[site], 0, other
    return saved
