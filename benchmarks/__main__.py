"""Run workloads beside their peers, and print the table for the manual."""

import argparse
import contextlib
import importlib.metadata
from functools import partial

from benchmarks import sides
from benchmarks.workloads import WORKLOADS

COLUMNS = ["workload", "call", "time (s)", "peak (GB)", "peers' times (s)", "ratios"]


def rows(name, scale, rounds):
    """The sides take turns, and each keeps its best round. Times are for equal trials."""
    workload, large = WORKLOADS[name], scale > 1
    ours = (workload.ours, scale, workload.trials[large])
    with contextlib.ExitStack() as stack:
        own, *others = (
            stack.enter_context(sides.process()) for _ in range(sides.CORES + 1)
        )
        names = own.submit(sides.call_names, *ours).result()[: 1 if large else -1]
        processes = dict.fromkeys(names, own)
        if not large:
            processes["jit"] = stack.enter_context(sides.process(sides.use_all_cores))
        calls = {
            x: partial(sides.in_process, p, x, *ours) for x, p in processes.items()
        }
        first, peers = {x: call() for x, call in calls.items()}, []
        for peer, run in workload.peers.items():
            call = partial(
                sides.peer_call, others, run, scale, workload.peer_trials[large]
            )
            try:
                first[peer], calls[peer] = call(), call
            except (ImportError, FileNotFoundError) as error:
                yield [name, "", "", "", f"{peer} is absent: {error}", ""]
                continue
            peers.append(peer)
            for x in processes:
                workload.agree(first[x].outcomes, first[peer].outcomes)
        samples = [{x: call() for x, call in calls.items()} for _ in range(rounds)]
    best = {x: min(s[x].seconds for s in samples) for x in calls}
    warm = {x: best[x] * ours[2] / len(first[x].outcomes) for x in calls}
    # A peer that runs fewer trials pays for its start only once.
    cold = {x: warm[x] + max(first[x].seconds - best[x], 0) for x in calls}

    def row(label, x, times):
        theirs = ", ".join(f"{peer} {times[peer]:.3g}" for peer in peers)
        ratios = ", ".join(f"{times[peer] / times[x]:.3g}" for peer in peers)
        return [
            name,
            label,
            f"{times[x]:.3g}",
            f"{first[x].memory:.1f}",
            theirs,
            ratios,
        ]

    if large:
        yield row("at ten times the size", names[0], warm)
        return
    yield row("first call", names[0], cold)
    yield from (row(x, x, warm) for x in names)
    yield row(
        f"under jit: {warm['jit'] / warm[names[0]]:.2f} times as long", "jit", warm
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(WORKLOADS))
    parser.add_argument(
        "--scales", type=int, nargs="+", choices=(1, 10), default=(1, 10)
    )
    parser.add_argument("--rounds", type=int, default=3, help="at the usual size")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(
            f"unknown workloads {sorted(unknown)}; choose from {list(WORKLOADS)}"
        )

    print(f"JAX {importlib.metadata.version('jax')}, {sides.CORES} cores\n")
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for name in options.names or WORKLOADS:
        for scale in options.scales:
            for row in rows(name, scale, options.rounds if scale == 1 else 2):
                print("|", " | ".join(row), "|", flush=True)
