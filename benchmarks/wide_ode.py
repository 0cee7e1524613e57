"""`ODE`'s own loop beside `diffeqsolve`, under a `vmap` of workload H's rates."""

import time

import diffrax
import jax
import numpy as np

import jaxepi as je
from benchmarks import inputs

# Naming an adjoint is enough to take `diffeqsolve` at any width.
METHODS = {"own loop": je.ODE(), "diffeqsolve": je.ODE(adjoint=diffrax.ForwardMode())}


def timed(method, rates):
    @jax.jit
    @jax.vmap
    def infected(rates):
        return je.simulate(
            je.SEIR(*rates), je.WellMixed(10**6), {"I": 10}, range(201), method
        )["I"]

    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = infected(rates).block_until_ready()
        seconds.append(time.perf_counter() - start)
    return seconds[0], min(seconds[1:]), result


if __name__ == "__main__":
    print("| runs | first call (s): own loop, diffeqsolve | warm (s) | warm ratio |")
    print("|---|---|---|---|")
    for runs in (256, 10_000):
        ours, theirs = (timed(x, inputs.seir_rates(1)[:runs]) for x in METHODS.values())
        np.testing.assert_allclose(ours[2], theirs[2], 1e-3, 1e-3)
        print(
            f"| {runs:,} | {ours[0]:.1f}, {theirs[0]:.1f} | {ours[1]:.3f}, {theirs[1]:.3f} "
            f"| {theirs[1] / ours[1]:.1f} |"
        )
