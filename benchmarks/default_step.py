"""What `Chain()` costs beside `Chain(1)`, and how far each is from continuous time."""

import time

import jax
import networkx as nx
import numpy as np

import jaxepi as je

KEY, CITY = jax.random.key(0), je.WellMixed(10**6)


def settings():
    """Each with its number of trials, and the method that is exact for it."""
    graph = je.Graph.from_networkx(nx.barabasi_albert_graph(10_000, 5, seed=0))
    days = range(201)
    return {
        "SIR 0.3 / 0.1, a million people": (
            (je.SIR(0.3, 0.1), CITY, {"I": 1000}, days), 4096, je.ODE()
        ),
        "SIR 0.3 / 0.333, a million people": (
            (je.SIR(0.3, 1 / 3), CITY, {"I": 1000}, days), 4096, je.ODE()
        ),
        "SEIR 1.4 / 0.5 / 0.5, a million people": (
            (je.SEIR(1.4, 0.5, 0.5), CITY, {"I": 1000}, days), 4096, je.ODE()
        ),
        "SIR 0.02 / 0.1, a graph of 10,000": (
            (je.SIR(0.02, 0.1), graph, {"I": 100}, range(101)), 256, je.Gillespie()
        ),
    }  # fmt: skip


def timed(setting, method, trials):
    """The best warm time, and the mean number who are ill."""
    options = {"key": KEY, "trials": trials} if method.stochastic else {}
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        ill = np.asarray(je.simulate(*setting, method, **options, progress=False)["I"])
        seconds.append(time.perf_counter() - start)
    return min(seconds[1:]), np.atleast_2d(ill).mean(0)


if __name__ == "__main__":
    print("| | trials | `Chain(1)`: s | error | `Chain()`: s | error | times as long |")
    print("|---|---|---|---|---|---|---|")
    for name, (setting, trials, reference) in settings().items():
        exact = timed(setting, reference, 4 * trials)[1]
        both = [timed(setting, method, trials) for method in (je.Chain(1), je.Chain())]
        cells = [f"{s:.2f} | {abs(x - exact).max() / exact.max():.1%}" for s, x in both]
        ratio = both[1][0] / both[0][0]
        print(f"| {name} | {trials:,} | {' | '.join(cells)} | {ratio:.0f} |")
