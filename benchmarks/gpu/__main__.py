"""Time each workload on a GPU, beside its peers, and print the table for the manual.

Each side of each workload has a process of its own. They all compile at once, and are then
timed in turn, so that none disturbs another.
"""

import argparse
import concurrent.futures
import contextlib
import functools
import sys

from benchmarks import sides
from benchmarks.gpu.timing import SIDES, card, first_calls, set_environment, warm_calls
from benchmarks.gpu.workloads import WORKLOADS


def row(workload, size, started):
    """The cells of one size. `started` has each side's process and its first calls."""
    first, warm, cells = {}, {}, {}
    for side, (process, job) in started.items():
        if isinstance(job.exception(), ImportError):
            cells[side] = f"needs {job.exception().name}"
            continue
        first |= job.result()
        warm |= process.submit(warm_calls, side, workload.function, size).result()
    if own := next((first[x] for x in ("jit", "eager") if x in first), None):
        cells["first call (s)"] = f"{own[0]:.0f}"
        for _, outcomes in first.values():
            workload.agree(own[1], outcomes)
    return cells | {x: f"{float(f'{1e3 * t:.3g}'):,g}" for x, t in warm.items()}


def main(names, chosen):
    with contextlib.ExitStack() as stack:

        def process(side):
            return stack.enter_context(
                sides.process(functools.partial(set_environment, side))
            )

        title, rows = process("jaxepi").submit(card), {}
        for name in names:
            workload = WORKLOADS[name]
            counts = {"jaxepi": None} | {
                x: n for x, n in workload.others.items() if x in chosen
            }
            for side, count in counts.items():
                own = process(side)
                for size in workload.sizes[:count]:
                    job = own.submit(first_calls, side, workload.function, size)
                    rows.setdefault((name, size), {})[side] = own, job
        print(title.result() + "; warm times in milliseconds\n")
        concurrent.futures.wait(job for x in rows.values() for _, job in x.values())
        columns, failed = ["jit", "eager", *chosen, "first call (s)"], False
        print(
            "| | trials |",
            " | ".join(columns),
            "|\n" + "|---" * (2 + len(columns)) + "|",
        )
        for (name, size), started in rows.items():
            try:
                cells = row(WORKLOADS[name], size, started)
            except Exception as error:  # The other rows are still worth having.
                print(
                    f"{name} failed: {error!r} {error.__cause__ or ''}", file=sys.stderr
                )
                failed = True
                continue
            texts = " | ".join(cells.get(x, "") for x in columns)
            print(f"| {name} | {size[1]:,} | {texts} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(WORKLOADS))
    others = [*SIDES][1:]
    parser.add_argument("--beside", nargs="*", choices=others, default=others)
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {[*WORKLOADS]}")
    sys.exit(main(options.names or WORKLOADS, options.beside))
