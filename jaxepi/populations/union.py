"""Laying several networks over one another, on the host."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.arrays import as_float, constant, is_traced, on_host
from jaxepi._numerics.calendar import period_remainders, remainders_of
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.labels import in_order
from jaxepi._numerics.patterns import Spells
from jaxepi.populations.edges import distinct
from jaxepi.populations.graph import Graph, build_graph
from jaxepi.populations.mixing import Groups, WellMixed
from jaxepi.populations.sites import Sites
from jaxepi.populations.strata import Strata, joined


def unite(layers: Mapping[str, Any]) -> tuple[Any, dict[str, Array | None]]:
    """One population with every layer's contacts, and where each layer's edges are."""
    kinds = {name: type(layer).__name__ for name, layer in layers.items()}
    if all(isinstance(layer, Groups) for layer in layers.values()):
        return _same_groups(layers), dict.fromkeys(layers)
    if all(isinstance(layer, Strata) for layer in layers.values()):
        whole, own = joined([_same_groups(layers), *[*layers.values()][1:]])
        return whole, dict(zip(layers, map(constant, own), strict=True))
    crowds = {name: x for name, x in layers.items() if isinstance(x, WellMixed)}
    layers = {name: x for name, x in layers.items() if name not in crowds}
    if not (layers and all(isinstance(layer, Graph) for layer in layers.values())):
        raise TypeError(
            f"The layers are {kinds}. Make all Graph, or all Groups, or all Strata. A "
            "WellMixed goes only with a Graph."
        )
    if len({graph.directed for graph in layers.values()}) > 1:
        raise ValueError(
            "Some layers are directed and some are not. Make all directed, with each "
            "two-way edge listed both ways."
        )
    if is_traced([graph.edges for graph in layers.values()]):
        raise TypeError(
            "A layer's edges are traced, but they fix the layout. Do not pass the graphs "
            "as arguments of a jitted function: close over them, or pass the Layers."
        )
    largest = max(layers.values(), key=lambda graph: graph.shape)
    sites, directed = largest._sites, largest.directed
    for name, crowd in crowds.items():
        if is_traced(crowd.size) or np.asarray(crowd.size) != sites.shape[0]:
            raise ValueError(
                f"The layer {name} is {crowd}, and the graphs have {sites.shape[0]} nodes. "
                "Give it that number, or give a graph its num_nodes."
            )
    lists = {
        name: _renumbered(name, graph._sites, sites)[np.asarray(graph.edges)]
        for name, graph in layers.items()
    }
    edges = distinct(np.concat(list(lists.values())), sites.shape[0], directed)
    places, first = {}, 0
    for name, pairs in lists.items():
        place = np.full(len(edges.ends), len(pairs), np.int32)
        place[edges.edge_of_row[first : first + len(pairs)]] = np.arange(len(pairs))
        places[name], first = constant(place), first + len(pairs)
    return build_graph(edges.ends, 1.0, sites, directed), places


def read_spells(
    times: Any, pairs: np.ndarray, nodes: int, duration: Any, period: Any
) -> Spells:
    """When each distinct edge among `pairs` is present."""
    if is_traced((times, duration, period)):
        raise TypeError(
            "The times of contacts are traced. Pass NumPy arrays or numbers."
        )
    times = on_host(times, "times").astype(np.float64)
    if times.shape != (len(pairs),):
        raise ValueError(
            f"times has shape {times.shape}. Give one for each of {len(pairs)} contacts."
        )
    if not np.isfinite(times).all():
        raise ValueError(f"times holds {times[~np.isfinite(times)][0]}. Drop that row.")
    if np.ndim(duration) or not 0 < duration < np.inf:
        raise ValueError(f"duration is {duration}. Pass one positive number.")
    last = abs(times).max(initial=0)
    if last * epsilon() > duration / 16:
        raise ValueError(
            f"times holds {last}, where floats are too coarse for a duration of "
            f"{duration}. Count time from the first contact, or enable jax_enable_x64."
        )
    if period is not None and not (
        times.min(initial=0) >= 0 and last + duration <= period * (1 + 1e-9) < np.inf
    ):
        raise ValueError(
            f"period is {period}, but the contacts run from {times.min()} to "
            f"{times.max() + duration}. Keep them between 0 and the period."
        )
    edges = distinct(pairs, nodes, directed=False)
    order = np.lexsort((times[edges.rows], edges.edge_of_row))
    slots, starts = edges.edge_of_row[order], times[edges.rows][order]
    # A contact that begins before the pair's last has ended only prolongs it.
    fresh = np.ones(len(slots), bool)
    fresh[1:] = (np.diff(slots) > 0) | (np.diff(starts) > duration * (1 + 1e-6))
    spells = np.stack([starts[fresh], starts[np.roll(fresh, -1)] + duration])
    return Spells(
        as_float(spells[0], "times"),
        as_float(spells[1], "times"),
        jnp.asarray(slots[fresh]),
        None if period is None else as_float(period, "period"),
        len(edges.ends),
        _remainders=remainders_of(spells)
        if period is None
        else period_remainders(period),
    )


def reordered(x: Array, own: Any, whole: Groups, name: str) -> Array:
    """A layer's sizes or contacts, with its groups in the order of the whole's."""
    for axis in range(x.ndim):
        x = in_order(x, tuple(own.labels), whole.labels, f"The layer {name}", axis)
    return x


def _same_groups(layers: Mapping[str, Any]) -> Any:
    first, *_ = layers.values()
    for name, groups in layers.items():
        if groups.sizes is not first.sizes and is_traced((groups.sizes, first.sizes)):
            raise TypeError(
                f"The sizes of the layer {name} are traced, so they cannot be compared. "
                "Give every layer the very same array of floats."
            )
        strata = groups._sites.strata
        sizes = groups.sizes if strata else reordered(groups.sizes, groups, first, name)
        same = sizes is first.sizes or np.array_equal(sizes, first.sizes)
        if not same or strata != first._sites.strata:
            raise ValueError(
                f"The layer {name} has the groups {list(groups.labels)} of sizes "
                f"{groups.sizes}. Give it the labels and sizes of the first layer."
            )
    return first


def _renumbered(name: str, own: Sites, whole: Sites) -> np.ndarray:
    if own.labels == whole.labels:
        return np.arange(own.shape[0], dtype=np.int32)
    position = {label: i for i, label in enumerate(whole.names)}
    if missing := [label for label in own.names if label not in position]:
        raise ValueError(
            f"The layer {name} has the node {missing[0]!r}, which the largest layer "
            "lacks. Build one of them with labels= that name everyone."
        )
    return np.array([position[label] for label in own.names], np.int32)
