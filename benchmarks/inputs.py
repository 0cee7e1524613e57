"""What both sides of a workload start from. `scale` is 1, or 10 for ten times the size."""

import functools

import numpy as np


def side(usual, scale):
    return round(usual * scale**0.5)


@functools.cache
def network(scale):
    import networkx as nx

    return nx.barabasi_albert_graph(10_000 * scale, 5, seed=0)


def outbreaks(scale):
    """The boarding school (BMJ, 4 March 1978), and then Poisson draws around it."""
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    return np.array(
        [in_bed, *np.random.default_rng(0).poisson(in_bed, (scale - 1, 14))]
    )


@functools.cache
def seir_rates(scale):
    low, high = [0.2, 0.1, 0.05], [0.8, 0.5, 0.2]
    return np.random.default_rng(0).uniform(low, high, (10_000 * scale, 3))


@functools.cache
def grids(scale):
    n = side(50, scale)
    tenth = np.tile(np.arange(n * n) < n * n // 10, (1000, 1))
    return np.random.default_rng(0).permuted(tenth, axis=1).reshape(-1, n, n)


def country(places):
    """Measles among 16 ages in each place, with four links of travel. Time is in days."""
    rng, ages = np.random.default_rng(0), np.arange(16)
    sizes = np.round(rng.lognormal(10, 0.5, places) * np.ones((16, 1)))
    contacts = 0.2 + np.exp(-abs(ages[:, None] - ages) / 2)
    starts = np.arange(places).repeat(4)
    jumps = np.c_[
        [[1, -1]] * places, rng.integers(2, places // 2, (places, 2)) * [1, -1]
    ]
    susceptible = np.round(sizes * (0.01 + 0.35 * np.exp(-ages[:, None])))
    infected = np.round(2e-4 * sizes)
    return {
        "sizes": sizes,
        "contacts": contacts / contacts.sum(1).mean(),
        "links": (starts, (starts + jumps.ravel()) % places),
        "travel": rng.uniform(1e-4, 1e-3, len(starts)),
        "births": sizes[0] / (5 * 365),
        "ageing": 1 / (5 * 365),  # From the last age, it is death.
        "rates": (3.4, 1 / 8, 1 / 5),
        "init": {"I": infected, "R": sizes - susceptible - infected},
        "ts": np.arange(0, 3655, 7.0),
    }


# Rates are per day. Isolation keeps only the household.
TOWN = {"beta": 0.03, "home": 2.0, "community": 2.5, "testing": 0.15, "tracing": 0.2}
TOWN_DAYS, TOWN_CASES = 150, 100


@functools.cache
def town(scale):
    """The edges within households of 1 to 5, and within teams of 10 for three in five."""
    rng, people = np.random.default_rng(0), 100_000 * scale
    sizes = rng.choice(np.arange(1, 6), people, p=[0.28, 0.34, 0.16, 0.15, 0.07])
    home = np.repeat(np.arange(people), sizes)[:people]
    pairs = [(np.flatnonzero(home[:-k] == home[k:]), k) for k in range(1, 5)]
    teams = rng.permutation(people)[: people * 6 // 100 * 10].reshape(-1, 10)
    return {
        "home": np.concat([np.stack([i, i + k], 1) for i, k in pairs]),
        "work": teams[:, np.stack(np.triu_indices(10, 1), 1)].reshape(-1, 2),
    }


def ages(groups=16):
    """The sizes of groups, their contacts, and the times of 30 knots of beta."""
    rng = np.random.default_rng(0)
    sizes = rng.uniform(2e5, 6e5, groups).round()
    contacts = rng.uniform(0.2, 1.2, (groups, groups)) * (16 / groups)
    return sizes, contacts, np.linspace(0, 200, 30)
