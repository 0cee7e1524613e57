"""Pictures of graphs, and of what a lockdown does on them."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxepi._numerics.labels import in_order
from jaxepi._numerics.names import one_of
from jaxepi.analysis.calendar import shared_times
from jaxepi.analysis.lockdown import LockdownEffect
from jaxepi.analysis.outcomes import risk
from jaxepi.plot.scenes import blend, one_trial, state_legend, time_index
from jaxepi.plot.style import axes
from jaxepi.populations.base import mixing_of
from jaxepi.populations.graph import Graph
from jaxepi.populations.layers import Layers
from jaxepi.simulation.result import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def network(
    run: Run,
    graph: Graph | Layers,
    t: float | None = None,
    *,
    colour: Literal["state", "risk", "ever"] = "state",
    trial: int | None = None,
    positions: Mapping[Hashable, Any] | Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Show a graph with its nodes coloured by state, or by `risk`.

    Args:
        run: from `simulate`, with `detail=True`.
        graph: whose edges to draw. `Layers` show every edge that they ever have.
        t: one of `run.ts`; by default the last.
        colour: "state"; "risk" for the chance of being infected at `t`; or "ever" for
            that of having been infected by then.
        trial: which trial to show. A risk is by default the mean over all.
        positions: each node's (x, y), as an array, or a dict or DataFrame by label.
            By default,
            NetworkX's spring layout.
        ax: where to draw; by default a new figure.

    Examples:
        >>> ring = je.Graph.cycle(5)
        >>> setting = je.SI(je.Prob(0.5)), ring, {"I": {0: 1}}, [0, 1], je.Recurrence()
        >>> run = je.simulate(*setting, detail=True)
        >>> je.plot.network(run, ring, colour="risk").figure.savefig("ring.png")
    """
    import networkx as nx
    from matplotlib.collections import LineCollection

    one_of("colour", colour, ("state", "risk", "ever"))
    if not isinstance(graph, Graph | Layers) or list(graph.labels) != list(run.labels):
        raise ValueError(
            "graph has other nodes than the run. Pass the run's own graph."
        )
    links = mixing_of(graph).links()
    ends, nodes = np.asarray(links.ends), graph.shape[0]
    if positions is None:
        g = nx.empty_graph(nodes)
        g.add_edges_from(ends.tolist())
        positions = list(nx.spring_layout(g, seed=0).values())
    elif isinstance(positions, Mapping):
        positions = [positions[label] for label in graph.labels]
    elif hasattr(positions, "columns"):
        rows = tuple(positions.index.tolist())
        positions = in_order(positions.to_numpy(), rows, graph.labels, "positions", 0)
    if (xy := np.asarray(positions, float)).shape != (nodes, 2):
        raise ValueError(f"positions has shape {xy.shape}. Pass shape {nodes, 2}.")
    if colour == "state" or trial is not None:
        run = one_trial(run, trial)
    ts = shared_times(run)
    index = time_index(ts, t)
    if colour == "state":
        look: Any = {"c": blend({s: run.detail(s)[index] for s in run.states})}
    else:
        chances = np.asarray(risk(run, ever=colour == "ever")[index])
        look = {"c": chances, "cmap": "viridis", "vmin": 0}

    ax, weights = axes(ax), np.asarray(links.forward)
    widths = 0.3 + 0.9 * weights / (weights.max(initial=0) or 1)
    ax.add_collection(LineCollection(list(xy[ends]), colors="0.75", linewidths=widths))
    dots = ax.scatter(*xy.T, s=np.clip(6000 / nodes, 4, 200), zorder=2, **look)
    if colour == "state":
        state_legend(ax, run.states)
    else:
        when = "by then" if colour == "ever" else "now"
        ax.figure.colorbar(dots, ax=ax, label=f"chance of being infected {when}")
    ax.set(xticks=[], yticks=[], xlabel=f"t = {ts[index]:g}")
    return ax


def lockdown_map(
    effect: LockdownEffect,
    outcome: Literal["peak", "total"] = "peak",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Show where a lockdown harms (red) and where it helps (blue), in percent.

    A dot marks each change that is within two standard errors of zero.

    Args:
        effect: from `lockdown_effect`.
        outcome: "peak" or "total".
        ax: where to draw; by default a new figure.

    Examples:
        >>> work, home = je.Graph.cycle(12, 0.2), je.Graph.households(12, 4)
        >>> setting = je.SIR(0.5, 0.1), work, home, {"I": 1}, range(21), je.Recurrence(0.5)
        >>> effect = je.lockdown_effect(*setting, starts=[0, 3])
        >>> je.plot.lockdown_map(effect).figure.savefig("lockdown.png")
    """
    one_of("outcome", outcome, ("peak", "total"))
    change, error, usual, _ = map(np.asarray, getattr(effect, outcome))
    percent = 100 * change / np.where(usual > 0, usual, np.nan)
    most, ax = np.abs(np.nan_to_num(percent)).max() or 1, axes(ax)
    image = ax.imshow(
        percent, cmap="RdBu_r", vmin=-most, vmax=most, origin="lower", aspect="auto"
    )
    ax.plot(*np.nonzero((abs(change) < 2 * error).T), "k.", markersize=3)
    for axis, values in ((ax.xaxis, effect.starts), (ax.yaxis, effect.scales)):
        shown = range(0, len(values), -(-len(values) // 10))
        axis.set_ticks(shown, [f"{values[i]:.3g}" for i in shown])
    ax.set(xlabel="start of lockdown", ylabel="factor on the work weights")
    ax.figure.colorbar(image, ax=ax, label=f"change in the {outcome} (%)")
    return ax
