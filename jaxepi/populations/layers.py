"""Contacts that change in time: graphs or groups that add up, or take turns."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.faults import Faults, merge, raise_known, require_non_negative
from jaxepi._numerics.names import one_of
from jaxepi._numerics.patterns import Periodic, Spells
from jaxepi._numerics.schedules import (
    Schedule,
    ScheduleLike,
    Steps,
    as_schedule,
    known_values,
)
from jaxepi._numerics.stacked import Schedules
from jaxepi.populations.adjacency import pad
from jaxepi.populations.base import AbstractTunedPopulation
from jaxepi.populations.buckets import Buckets
from jaxepi.populations.edges import number_nodes
from jaxepi.populations.graph import Graph, build_graph
from jaxepi.populations.mixing import Groups
from jaxepi.populations.sites import Sites
from jaxepi.populations.strata import Strata
from jaxepi.populations.structure import (
    AbstractContacts,
    AbstractFixedMixing,
    AbstractMixing,
    Links,
)
from jaxepi.populations.union import read_spells, reordered, unite

Whole: TypeAlias = Graph | Groups | Strata
Layer: TypeAlias = "Whole | Layers"


class _Part(NamedTuple):
    """One layer's contact matrix or edge weights, and the factors that multiply them."""

    weights: Array
    factors: dict[str, Schedule]
    # For each edge of the whole, which of this layer's it is; one past the last if none.
    edges: Array | None


class Layers(AbstractTunedPopulation):
    """Several networks among the same people, whose weights add up.

    At time t, w[i, j] is the sum over the layers of strength(t) times the layer's
    w[i, j]. Results are differentiable in the strengths and the weights.

    Args:
        layers: a dict from a name to a `Graph`, `Groups`, `Strata` or `Layers`, all of
            one kind. Nodes and groups are matched by label, and are those of the largest
            graph or the first `Groups`. `Strata` have the same groups in the same order.
        strengths: a dict from some of the names to a number, a function of time or a
            `Responsive`. The others have strength 1.
    """

    _whole: Whole
    _parts: tuple[_Part, ...]

    def __init__(
        self,
        layers: "Mapping[str, Layer]",
        strengths: Mapping[str, ScheduleLike] | None = None,
    ):
        if not isinstance(layers, Mapping) or not layers:
            raise TypeError(
                f'layers is {layers!r:.80}. Pass a dict such as {{"home": a, "work": b}}.'
            )
        strengths = {} if strengths is None else dict(strengths.items())
        for name in strengths:
            one_of("layer", name, tuple(layers))
        wholes = {
            name: x._whole if isinstance(x, Layers) else x for name, x in layers.items()
        }
        self._whole, places = unite(wholes)
        parts = []
        for name, layer in layers.items():
            own = {}
            if name in strengths:
                own[name] = as_schedule(strengths[name], f"The strength of {name}")
            for weights, factors, edges in _parts_of(layer):
                factors = own | {f"{name}, {k}": x for k, x in factors.items()}
                if isinstance(self._whole, Groups):
                    weights = reordered(weights, wholes[name], self._whole, name)
                if edges is not None:
                    edges = jnp.append(edges, len(weights))[places[name]]
                parts.append(
                    _Part(weights, factors, places[name] if edges is None else edges)
                )
        self._parts = tuple(parts)
        raise_known(self._mixing().faults())

    @classmethod
    def in_turns(
        cls,
        layers: "Mapping[str, Layer]",
        durations: ArrayLike | Sequence[float],
    ) -> "Layers":
        """Layers that hold one after another, round and round from t = 0.

        Args:
            layers: as for `Layers`, in the order of their turns.
            durations: how long each turn lasts; one number for all, or one for each.
        """
        lengths = as_float(durations, "durations")
        if lengths.shape not in ((), (len(layers),)):
            raise ValueError(
                f"durations has shape {lengths.shape}. Give one number, or one for each "
                f"of the {len(layers)} layers."
            )
        lengths = jnp.broadcast_to(lengths, (len(layers),))
        turns = zip(layers, np.eye(len(layers)), strict=True)
        return cls(layers, {name: Periodic(lengths, on) for name, on in turns})

    @classmethod
    def lockdown(
        cls,
        usual: "Layer",
        during: "Layer",
        start: ArrayLike,
        end: ArrayLike = np.inf,
    ) -> "Layers":
        """The contacts `usual`, replaced by `during` from the time `start` until `end`."""
        times = [start, end]
        return cls(
            {"usual": usual, "lockdown": during},
            {"usual": Steps(times, [1, 0, 1]), "lockdown": Steps(times, [0, 1, 0])},
        )

    @classmethod
    def from_contacts(
        cls,
        times: ArrayLike | Sequence[float],
        edges: ArrayLike | Iterable[Sequence[Hashable]],
        duration: float,
        *,
        period: float | None = None,
        num_nodes: int | None = None,
        labels: Iterable[Hashable] | None = None,
    ) -> "Layers":
        """A measured sequence: each pair has weight 1 for `duration` from its time on.

        Contacts of one pair that overlap count once. A discrete method gives each pair
        the share of the step that it spent together.

        Args:
            times: when each contact begins, in the units of `ts`. Shape (contacts,).
            edges: the pair in each contact, as for `Graph.from_edges`.
            duration: how long each lasts.
            period: repeat the record from t = 0 with this period. By default nobody
                meets after its end.
            num_nodes: as for `Graph.from_edges`.
            labels: as for `Graph.from_edges`.
        """
        pairs, sites = number_nodes(edges, num_nodes, labels)
        graph = build_graph(pairs, None, sites, directed=False)
        spells = read_spells(times, pairs, sites.shape[0], duration, period)
        return cls({"contacts": graph}, {"contacts": spells})

    def at(self, t: ArrayLike) -> Whole:
        """The contacts at time `t`."""
        mixing, t = self._mixing(), as_float(t, "t")
        schedules = [Schedules([k], [x]) for k, x in mixing.schedules().items()]
        if any(schedule.responds for schedule in schedules):
            raise ValueError("A Responsive strength has no value outside a run.")
        return mixing.population(mixing.weights([s.at(t, {})[0] for s in schedules]))

    def __repr__(self) -> str:
        return f"Layers({len(self._parts)} over {self._whole})"

    @property
    def labels(self) -> Any:
        """The names of the nodes or groups, as the layers have them."""
        return self._whole.labels

    @property
    def _sites(self) -> Sites:
        return self._whole._sites

    @property
    def individuals(self) -> bool:
        """Whether the layers are graphs."""
        return self._whole.individuals

    @property
    def sizes(self) -> Array:
        """The people at each node, or in each group."""
        return self._whole.sizes

    def _mixing(self) -> "LayerMixing":
        return LayerMixing(self._whole, self._parts, self._sites, self.individuals)

    def _contacts(self) -> AbstractContacts:
        return self.at(0.0)._contacts()


class LayerMixing(AbstractMixing):
    whole: Whole
    parts: tuple[_Part, ...]
    sites: Sites = eqx.field(static=True)
    individuals: bool = eqx.field(static=True)

    def people(self) -> Array:
        return self.whole.sizes

    def block_size(self) -> int:
        return self.whole._mixing().block_size()

    def links(self) -> Links:
        return self.whole._mixing().links()

    def buckets(self) -> Buckets | None:
        return self.whole._mixing().buckets()

    def schedules(self) -> dict[str, Schedule]:
        return {
            f"The strength of {name}": factor
            for part in self.parts
            for name, factor in part.factors.items()
        }

    def faults(self) -> Faults:
        faults = [self.whole._mixing().faults()]
        faults += [
            require_non_negative(p.weights, "A layer's weight") for p in self.parts
        ]
        for name, schedule in self.schedules().items():
            values, table = known_values(schedule)
            faults += [table, require_non_negative(values, name)]
        return merge(*faults)

    def schedule_faults(self, values: Sequence[Array]) -> Faults:
        faults = []
        for (name, schedule), x in zip(self.schedules().items(), values, strict=True):
            if x.ndim and not isinstance(schedule, Spells):
                raise ValueError(f"{name} has shape {x.shape}. Pass one number.")
            faults.append(require_non_negative(x, name))
        return merge(*faults)

    def at(
        self, values: Sequence[Array], lift: Callable[..., Any] = operator.call
    ) -> AbstractFixedMixing:
        return self.population(lift(self.weights, values))._mixing()

    def population(self, weights: Array) -> Whole:
        """The whole, with these weights."""
        if isinstance(self.whole, Groups):
            return eqx.tree_at(lambda g: g.contacts, self.whole, weights)
        if isinstance(self.whole, Strata):
            return eqx.tree_at(lambda g: g._strengths, self.whole, weights)
        return eqx.tree_at(
            lambda g: g.weights, self.whole, weights, is_leaf=lambda x: x is None
        )

    def weights(self, values: Sequence[Array]) -> Array:
        value, terms = dict(zip(self.schedules(), values, strict=True)), []
        for weights, factors, edges in self.parts:
            for name in factors:
                weights = weights * value[f"The strength of {name}"]
            terms.append(weights if edges is None else pad(weights)[edges])
        return functools.reduce(operator.add, terms)


def _parts_of(layer: Any) -> tuple[_Part, ...]:
    if isinstance(layer, Layers):
        return layer._parts
    if isinstance(layer, Groups):
        return (_Part(layer.contacts, {}, None),)
    if isinstance(layer, Strata):  # Its ways to meet stand for edges.
        return (_Part(jnp.asarray(layer._strengths), {}, None),)
    ones = layer.weights is None
    return (_Part(jnp.ones(len(layer.edges)) if ones else layer.weights, {}, None),)
