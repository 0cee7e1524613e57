"""Plots, which take and return Matplotlib axes, and animations."""

from jaxepi.plot.curves import trajectories
from jaxepi.plot.grids import animate, snapshot

__all__ = ["animate", "snapshot", "trajectories"]
