"""Picking one moment of one trial, and colouring its people."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxepi.plot.style import colours, legend_above, literal
from jaxepi.simulation.result import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def one_trial(run: Run, trial: int | None) -> Run:
    trials = run.ok.shape
    if len(trials) != (trial is not None) or (trials and trial not in range(trials[0])):
        raise ValueError(
            f"trial is {trial}, and the run holds trials of shape {trials}. Pass the "
            "index of one, or leave it out for a single run."
        )
    if trials:
        ts = run.ts.reshape(-1, run.ts.shape[-1])[trial if run.ts.ndim > 1 else 0]
        run = eqx.tree_at(lambda r: r.ts, jax.tree.map(lambda x: x[trial], run), ts)
    if not run.ok:
        raise ValueError("That run failed. Simulate it with throw=True to see why.")
    return run


def time_index(ts: np.ndarray, t: float | None) -> int:
    index = len(ts) - 1 if t is None else int(np.abs(ts - t).argmin())
    if t is not None and not np.isclose(ts[index], t, rtol=1e-6):
        raise ValueError(
            f"t is {t}, which was not saved. The nearest is {ts[index]:g}."
        )
    return index


def blend(shares: Mapping[str, Any]) -> np.ndarray:
    """The states' colours, mixed by each one's share: shape (*shape, 3)."""
    from matplotlib.colors import to_rgb

    palette = colours(list(shares))
    parts = (
        np.multiply.outer(np.asarray(x), to_rgb(palette[s])) for s, x in shares.items()
    )
    return np.clip(sum(parts), 0, 1)


def state_legend(ax: "Axes", states: Sequence[str]) -> None:
    from matplotlib.patches import Patch

    legend_above(
        ax, [Patch(color=c, label=literal(s)) for s, c in colours(states).items()]
    )
