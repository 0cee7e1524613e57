"""How the cost of a step follows the walkers and the cells."""

import time

import jax
import numpy as np

import jaxepi as je


def seconds(people: int, side: int, steps: int) -> float:
    model, walkers = je.SI(je.Prob(0.7)), je.Walkers(people, (side, side))
    best = np.inf
    for _ in range(4):
        start = time.perf_counter()
        run = je.simulate(
            model,
            walkers,
            {"I": people // 50},
            [0, steps],
            je.Chain(1),
            key=jax.random.key(0),
        )
        run["I"].block_until_ready()
        best = min(best, time.perf_counter() - start)
    return best


if __name__ == "__main__":
    print("| walkers | cells | ms a step | ns a walker and step |\n|---|---|---|---|")
    for people, side in [(10**4, 3000), (10**5, 1000), (10**5, 3000), (10**5, 9000)]:
        # The difference leaves out making the grid, which is done once for a run.
        step = (seconds(people, side, 600) - seconds(people, side, 100)) / 500
        print(
            f"| {people:,} | {side:,}² | {1e3 * step:.2f} | {1e9 * step / people:.0f} |"
        )
