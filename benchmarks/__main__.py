"""Run the workloads named on the command line, or all of them, and print a table."""

import argparse

import jax

from benchmarks import automata, chain, events
from jaxepi.simulation.cores import cores

WORKLOADS = {
    "mixed": chain.well_mixed,
    "graph": chain.graph,
    "walkers": automata.walkers,
    "threshold": automata.threshold,
    "lattice": events.lattice,
    "mixed-events": events.well_mixed,
    "graph-events": events.graph,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="name", help=", ".join(WORKLOADS))
names = parser.parse_args().names or list(WORKLOADS)
if unknown := set(names) - set(WORKLOADS):
    parser.error(f"unknown workloads {sorted(unknown)}; choose from {list(WORKLOADS)}")

print(f"JAX {jax.__version__}, {cores()} cores\n")
print("| workload | call | first call (s) | jaxepi | peer | ratio | target |")
print("|---|---|---|---|---|---|---|")
for name in names:
    for row in WORKLOADS[name]():
        print(row, flush=True)
