"""Compiled loops for walkers, and for events on a lattice."""

import numba
import numpy as np


@numba.njit(nogil=True)
def walk(trials, people, side, p, steps):
    saved = np.empty((trials, steps + 1), np.int32)
    for trial in range(trials):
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


# Threads call this: with `parallel=True`, Numba drops the writes to `listed`.
@numba.njit(nogil=True)
def events(trials, side, first, beta, gamma, migration, times):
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
