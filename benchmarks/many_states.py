"""The first call for 61 states, over that for 7, each in a new process."""

import resource
import statistics
import time

from benchmarks import sides

MEMORY = 6 * 2**30  # A cap on each process's address space.


def first_call(strains, where, method):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    import jax

    import jaxepi as je

    rules = []
    for k in range(strains):
        rules += [
            je.Infection("S", f"E{k}", 0.5 + 0.02 * k, by=f"I{k}"),
            je.Transition(f"E{k}", f"I{k}", 0.3),
            je.Transition(f"I{k}", f"R{k}", 0.1),
            je.Transition(f"R{k}", "S", 0.05),
        ]
    population = {
        "WellMixed": lambda: je.WellMixed(1000),
        "Groups": lambda: je.Groups([400, 600], [[1, 0.5], [0.3, 1]]),
        "Graph": lambda: je.Graph.cycle(1000),
    }[where]()
    method = je.Chain(1) if method == "Chain" else getattr(je, method)()
    init = {f"I{k}": 2 for k in range(strains)}
    key = jax.random.key(0) if method.stochastic else None
    start = time.perf_counter()
    run = je.simulate(je.Model(*rules), population, init, range(31), method, key=key)
    jax.block_until_ready(run["S"])
    return time.perf_counter() - start, resource.getrusage(
        resource.RUSAGE_SELF
    ).ru_maxrss


def measured(*arguments):
    with sides.process() as process:
        return process.submit(first_call, *arguments).result()


if __name__ == "__main__":
    print("| population | method | 7 states (s) | 61 states (s) | ratio | peak (GB) |")
    print("|---" * 6 + "|")
    for where in ("WellMixed", "Groups", "Graph"):
        for method in ("ODE", "Chain", "Gillespie"):
            rounds = [[measured(n, where, method) for n in (2, 20)] for _ in range(3)]
            few, many = (statistics.median(x[i][0] for x in rounds) for i in (0, 1))
            peak = max(x[1][1] for x in rounds) / 2**20
            cells = where, method, *(f"{x:.1f}" for x in (few, many, many / few, peak))
            print("|", " | ".join(cells), "|", flush=True)
