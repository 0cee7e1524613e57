"""Plots. Each takes and returns Matplotlib axes."""

from jaxepi.plot.curves import trajectories

__all__ = ["trajectories"]
