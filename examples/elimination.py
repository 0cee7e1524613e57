"""The vaccinated share that ends circulation on a lattice, beside the macro model's."""

import argparse

import jax
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=200)
parser.add_argument("--k3", type=float, default=0.05, help="the rate of waning")
parser.add_argument("--until", type=float, default=400)
parser.add_argument("--trials", type=int, default=20)
parser.add_argument("--highest", type=float, default=0.5, help="the share to go up to")
options = parser.parse_args()

model = je.SIRS(5, 1, options.k3).with_states("V")
lattice = je.Lattice((options.side, options.side))


def persists(share, key):
    start = je.wave_front(model, lattice, 9 / options.k3, key=key, vaccinated=share)
    run = je.simulate(
        model, lattice, start, [0, options.until], je.Gillespie(), key=key
    )
    return run["I"][-1] > 0


shares = np.linspace(0, options.highest, 21)
keys = jax.random.split(jax.random.key(0), (len(shares), options.trials))
persisted = [
    jax.vmap(persists, (None, 0))(*pair) for pair in zip(shares, keys, strict=True)
]
print(
    "share, and trials still going:",
    *(f"{s:.3f}: {p.sum()}," for s, p in zip(shares, persisted, strict=True)),
)
value, error = je.critical_share(shares, persisted)
print(f"Circulation ends at a share of {value:.3f} ± {error:.3f}")
macro = je.r0(je.SIRS(4 * 5, 1, options.k3), je.WellMixed(1))
print(f"The macro model needs {1 - 1 / macro:.3f}")
