"""The mean and bands of a million trials of workload A, and the peak memory."""

import resource
import time

import jax

import jaxepi as je


def infected(key):
    model, town = je.SIR(0.3, 0.1), je.WellMixed(10**6)
    return je.simulate(model, town, {"I": 10}, range(201), je.Chain(1), key=key)["I"]


if __name__ == "__main__":
    start = time.perf_counter()
    mean, error, bands = je.summarise_trials(
        infected, key=jax.random.key(0), trials=10**6
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"At step 70: {mean[70]:,.0f} ± {error[70]:.0f}, with quantiles {bands[:, 70]}"
    )
    print(f"{time.perf_counter() - start:.0f} s, {peak:.2f} GB")
