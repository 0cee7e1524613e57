"""Time and memory on large random graphs, each in a process of its own."""

import resource
import subprocess
import sys
import time

import jax
import numpy as np

import jaxepi as je


def measure(task: str, nodes: int) -> None:
    start = time.perf_counter()
    edges = np.random.default_rng(0).integers(
        nodes, size=(10 * nodes, 2), dtype=np.int32
    )
    graph = je.Graph.from_edges(edges, num_nodes=nodes)
    built = time.perf_counter() - start

    def infected(p, graph, method, **options):
        model, init = je.SIRS(*map(je.Prob, (p, 0.1, 0.05))), {"I": nodes // 100}
        return je.simulate(model, graph, init, np.arange(101), method, **options)["I"][
            -1
        ]

    for _ in range(2):
        start = time.perf_counter()
        if task == "Chain":
            result = infected(0.02, graph, je.Chain(1), key=jax.random.key(0))
        else:
            result = jax.grad(infected)(0.02, graph, je.Recurrence(1))
        assert result > 0
    warm = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"| {task} | {nodes:,} | {built:.1f} | {warm:.2f} | {peak:.2f} |")


if __name__ == "__main__" and sys.argv[1:]:
    measure(sys.argv[1], int(sys.argv[2]))
elif __name__ == "__main__":
    print(
        "| 100 steps | nodes | build (s) | warm (s) | peak (GB) |\n|---|---|---|---|---|",
        flush=True,
    )
    for task in ("Chain", "gradient"):
        for nodes in (10**5, 10**6):
            subprocess.run([sys.executable, __file__, task, str(nodes)], check=True)
