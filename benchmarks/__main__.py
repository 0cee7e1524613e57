"""Run workloads beside their peers, and print the table for the manual."""

import argparse
import contextlib
import importlib.metadata
from functools import partial

from benchmarks import sides
from benchmarks.workloads import WORKLOADS

COLUMNS = [
    "workload",
    "call",
    "compile (s)",
    "warm (s)",
    "peak (GB)",
    "peer",
    "its warm (s)",
    "its peak (GB)",
    "ratio",
    "must, goal",
]


def rows(name, scale, rounds):
    """The sides take turns, and each keeps its best round. Times are for equal trials."""
    workload, size = WORKLOADS[name], int(scale > 1)
    label = name + " at 10 times" * size
    ours = (workload.ours, scale, workload.trials[size])
    with contextlib.ExitStack() as stack:
        own, *others = (
            stack.enter_context(sides.process()) for _ in range(sides.CORES + 1)
        )
        names = own.submit(sides.call_names, *ours).result()[: 1 if size else None]
        calls = {
            x: lambda x=x: own.submit(sides.our_call, x, *ours).result() for x in names
        }
        first, peers = {x: call() for x, call in calls.items()}, []
        for peer, run in workload.peers.items():
            call = partial(
                sides.peer_call, others, run, scale, workload.peer_trials[size]
            )
            try:
                first[peer], calls[peer] = call(), call
            except (ImportError, FileNotFoundError) as error:
                yield [
                    label,
                    "",
                    "",
                    "",
                    "",
                    f"{peer} is absent: {error}",
                    "",
                    "",
                    "",
                    "",
                ]
                continue
            peers.append(peer)
            for x in names:
                workload.agree(first[x].outcomes, first[peer].outcomes)
        samples = [{x: call() for x, call in calls.items()} for _ in range(rounds)]
    warm = {
        x: min(s[x].seconds for s in samples) * ours[2] / len(first[x].outcomes)
        for x in calls
    }
    x = names[0]
    for peer in peers:
        yield [
            label,
            ", ".join(names),
            f"{first[x].seconds - warm[x]:.0f}",
            f"{warm[x]:.3g}",
            f"{first[x].memory:.1f}",
            peer,
            f"{warm[peer]:.3g}",
            f"{first[peer].memory:.1f}",
            ", ".join(f"{warm[peer] / warm[x]:.3g}" for x in names),
            f"{workload.must}, {workload.goal or 'none'}",
        ]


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
    for scale in options.scales:
        for name in options.names or WORKLOADS:
            if scale == 1 or len(WORKLOADS[name].trials) > 1:
                for row in rows(name, scale, options.rounds if scale == 1 else 1):
                    print("|", " | ".join(row), "|", flush=True)
