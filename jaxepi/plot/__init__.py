"""Plots, which take and return Matplotlib axes, and animations."""

from jaxepi.plot.curves import fan, trajectories
from jaxepi.plot.grids import animate, snapshot
from jaxepi.plot.networks import lockdown_map, network
from jaxepi.plot.trees import tree

__all__ = [
    "animate",
    "fan",
    "lockdown_map",
    "network",
    "snapshot",
    "trajectories",
    "tree",
]
