"""SEIR among walkers, hour by hour, in a town with walls, fast roads and quiet nights."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--days", type=int, default=20)
days = parser.parse_args().days

walls, speed = np.zeros((60, 60), bool), np.ones((60, 60))
walls[:, 30] = walls[30, :30] = True
walls[10:14, 30] = False  # One gate. The south-west quarter stays shut.
speed[10:14, :] = speed[:, 44:47] = 4

town = je.Walkers(
    1500,
    walls.shape,
    walls=walls,
    speed=speed,
    activity=lambda hour: jnp.where(hour % 24 < 8, 0.05, 1.0),
)
model = je.SEIR(je.Prob(0.15), je.Erlang(1 / 24, 3), 1 / 72)
ts, key = np.arange(0, 24 * days + 1, 12), jax.random.key(0)
run = je.simulate(model, town, {"I": 4}, ts, je.Chain(1), key=key, detail="counts")

print(f"{je.final_size(run):.0f} of 1,500 were infected")
je.plot.snapshot(run, 12 * days, walls=walls).figure.savefig("town.png")
je.plot.animate(run, "town.gif", walls=walls)
print("Saved town.png and town.gif")
