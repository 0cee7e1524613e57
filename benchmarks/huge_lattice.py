"""Events a second on 1.6 billion sites, set-up included, over those of D."""

import argparse
import resource
import time

import jax

import jaxepi as je


def timed(name, model, side, init, days):
    """Events a second in one warm trial, which has one core."""
    setting = model, je.Lattice((side, side)), init, range(days + 1), je.Gillespie()
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        run = je.simulate(*setting, key=jax.random.key(0), progress=False)
        events = sum(int(run.flow(t.source, t.target).sum()) for t in model.transitions)
        seconds.append(time.perf_counter() - start)
        del run
    rate = events / seconds[1]
    first, warm = (f"{x:.3g} s" for x in seconds)
    print(f"{name}: {events:,} events in {first}, and warm in {warm}: {rate:,.0f}/s")
    return rate


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=40_000)
    parser.add_argument("--recovered", type=float, default=0.525, help="their share")
    options = parser.parse_args()
    sites = options.side**2
    init = {"I": sites // 2000, "R": round(options.recovered * sites)}
    usual = timed("D", je.SIR(2, 1), 1000, {"I": 1000}, 25)
    huge = timed(f"{sites:,} sites", je.SIRS(5, 1, 0.001), options.side, init, 10)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"ratio {huge / usual:.2f}, peak {peak:.1f} GB")
