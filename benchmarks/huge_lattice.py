"""Events a second and peak memory on 1.6 billion sites, set-up included."""

import argparse
import resource
import time

import jax

import jaxepi as je

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=40_000)
    parser.add_argument("--recovered", type=float, default=0.525, help="their share")
    options = parser.parse_args()
    sites, model = options.side**2, je.SIRS(5, 1, 0.001)
    lattice = je.Lattice((options.side, options.side))
    init = {"I": sites // 2000, "R": round(options.recovered * sites)}
    start = time.perf_counter()
    run = je.simulate(
        model, lattice, init, range(11), je.Gillespie(), key=jax.random.key(0)
    )
    events = sum(int(run.flow(*pair).sum()) for pair in ("SI", "IR", "RS"))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"infected at each time: {run['I'].tolist()}")
    print(
        f"{events:,} events in {seconds:.0f} s: {events / seconds:,.0f}/s, {peak:.1f} GB"
    )
