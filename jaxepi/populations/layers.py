"""Contacts that change in time: graphs or groups that add up, or take turns."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.arrays import as_float, as_numbers
from jaxepi._numerics.display import Sheet, printed, value_text
from jaxepi._numerics.faults import raise_known
from jaxepi._numerics.labels import SortedKeys, in_order, order_lost, split_labels
from jaxepi._numerics.names import one_of
from jaxepi._numerics.patterns import Periodic
from jaxepi._numerics.rate_functions import as_schedule
from jaxepi._numerics.schedules import ScheduleLike, Steps
from jaxepi._numerics.stacked import Schedules
from jaxepi.populations.base import AbstractTunedPopulation
from jaxepi.populations.edges import number_nodes
from jaxepi.populations.graph import build_graph
from jaxepi.populations.layered import LayerMixing, Part, Whole, even_degree
from jaxepi.populations.mixing import Groups, WellMixed
from jaxepi.populations.sites import Sites
from jaxepi.populations.strata import Strata
from jaxepi.populations.structure import AbstractContacts
from jaxepi.populations.union import read_spells, reordered, unite

Layer: TypeAlias = "Whole | WellMixed | Layers"
_Part = Part  # The name that pickles of version 0.1.0 have.


@printed
class Layers(AbstractTunedPopulation):
    """Several networks among the same people, whose weights add up.

    At time t, w[i, j] is the sum over the layers of strength(t) times the layer's
    w[i, j]. Results are differentiable in the strengths and the weights.

    An `Infection` acts through all the layers, or those that its `layer=` names.

    Args:
        layers: a dict from a name to a `Graph`, `Groups`, `Strata` or `Layers`, all of
            one kind. Beside graphs there may be a `WellMixed` of as many people, in which
            each two meet with the weight 1 / size. Nodes and groups are matched by
            label, and are those of the largest graph or the first `Groups`. `Strata` have
            the same groups in the same order.
        strengths: a dict from some of the names to a number, a function of time or a
            `Responsive`. The others have strength 1.

    Examples:
        >>> homes = je.Graph.households(12, 4)
        >>> work = je.Graph.cycle(12)
        >>> week = je.Layers(
        ...     {"home": homes, "work": work}, {"work": je.Steps([30], [1, 0])}
        ... )
        >>> print(week.at(0).weights.sum(), week.at(40).weights.sum())
        30.0 18.0

    References:
        Ball, Mollison and Scalia-Tomba, "Epidemics with two levels of mixing".
    """

    _whole: Whole
    _parts: tuple[Part, ...]
    # For each part, its layer's name and those of the `Layers` that hold it.
    _names: tuple[tuple[str, ...], ...] = eqx.field(static=True, default=(), repr=False)
    # Each part's `even_degree`, in the copy that a run prepares.
    _degrees: tuple[int, ...] = eqx.field(static=True, default=(), repr=False)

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
        parts, names = [], []
        for name, layer in layers.items():
            own = {}
            if name in strengths:
                own[name] = as_schedule(strengths[name], f"The strength of {name}")
            inner = layer._names if isinstance(layer, Layers) else ()
            names += [(name, *x) for x in inner or [()] * len(_parts_of(layer))]
            for weights, factors, edges in _parts_of(layer):
                factors = own | {f"{name}, {k}": x for k, x in factors.items()}
                if isinstance(self._whole, Groups):
                    numbered = isinstance(wholes[name].labels, range)
                    if numbered and isinstance(self.labels, SortedKeys):
                        raise order_lost(f"The layer {name}", self.labels)
                    weights = reordered(weights, wholes[name], self._whole, name)
                if edges is not None:
                    edges = jnp.append(edges, len(weights))[places[name]]
                elif weights.ndim:
                    edges = places[name]
                parts.append(Part(weights, factors, edges))
        self._parts, self._names = tuple(parts), tuple(names)
        raise_known(self._mixing().faults())

    @classmethod
    def in_turns(
        cls,
        layers: "Mapping[str, Layer]",
        durations: ArrayLike | Sequence[float] | Mapping[str, ArrayLike],
    ) -> "Layers":
        """Layers that hold one after another, round and round from t = 0.

        Args:
            layers: as for `Layers`, in the order of their turns.
            durations: how long each turn lasts; one number for all, or one for each, in
                order or by name.

        Examples:
            >>> term, holiday = je.Groups([100], [[9]]), je.Groups([100], [[3]])
            >>> year = je.Layers.in_turns({"term": term, "holiday": holiday}, [90, 30])
            >>> print(year.at(100).contacts, year.at(130).contacts)
            [[3.]] [[9.]]
        """
        lengths = in_order(
            *split_labels(durations, "durations"), [*layers], "durations"
        )
        lengths = as_numbers(lengths, "durations")
        if lengths.shape not in ((), (len(layers),)):
            raise ValueError(
                f"durations has shape {lengths.shape}. Give one number, or one for each "
                f"of the {len(layers)} layers."
            )
        lengths = lengths + np.zeros(len(layers))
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
        """The contacts `usual`, replaced by `during` from the time `start` until `end`.

        Examples:
            >>> usual, home = je.Groups([100], [[9]]), je.Groups([100], [[3]])
            >>> contacts = je.Layers.lockdown(usual, home, start=10, end=40)
            >>> print(contacts.at(20).contacts, contacts.at(50).contacts)
            [[3.]] [[9.]]
        """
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

        Examples:
            >>> met = je.Layers.from_contacts([0.4, 1.7], [("a", "b"), ("b", "c")], 0.1)
            >>> print(met.at(0.45).weights)
            [1. 0.]
        """
        pairs, sites = number_nodes(edges, num_nodes, labels)
        graph = build_graph(pairs, None, sites, directed=False)
        spells = read_spells(times, pairs, sites.shape[0], duration, period)
        return cls({"contacts": graph}, {"contacts": spells})

    def at(self, t: ArrayLike) -> "Whole | Layers":
        """The contacts at time `t`: one graph or one set of groups. With a `WellMixed`,
        which no graph should hold, they are layers of constant strength."""
        mixing, t = self._mixing(), as_float(t, "t")
        schedules = [Schedules([k], [x]) for k, x in mixing.schedules().items()]
        if any(schedule.responds for schedule in schedules):
            raise ValueError("A Responsive strength has no value outside a run.")
        values = [s.at(t, {})[0] for s in schedules]
        if not mixing.acting(community=True):
            return mixing.population(mixing.weights(values))
        held = zip(mixing.scaled(values), self._parts, strict=True)
        parts = tuple(Part(weights, {}, part.edges) for weights, part in held)
        return eqx.tree_at(lambda x: x._parts, self, parts)

    def _sheet(self) -> Sheet:
        names = self._names or [(str(i),) for i in range(len(self._parts))]
        rows = [
            (", ".join(name), " * ".join(map(value_text, part.factors.values())) or "1")
            for name, part in zip(names, self._parts, strict=True)
        ]
        whole = repr(self._whole).partition("\n")[0]
        return Sheet(
            f"Layers({len(rows)} over {whole})", rows, ["layer", "strength"], whole=True
        )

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

    def _mixing(self) -> LayerMixing:
        structure = self._sites, self.individuals, self._names, self._degrees
        return LayerMixing(self._whole, self._parts, *structure)

    def _prepared(self) -> "Layers":
        # Here, as the weights may have been replaced since it was built.
        degrees = [even_degree(self._whole, x) for x in self._parts]
        layers = copy.copy(self)
        vars(layers)["_degrees"] = () if None in degrees else tuple(degrees)
        return layers

    def _contacts(self) -> AbstractContacts:
        return self.at(0.0)._mixing().at(())


def _parts_of(layer: Any) -> tuple[Part, ...]:
    if isinstance(layer, Layers):
        return layer._parts
    if isinstance(layer, WellMixed):
        return (Part(1 / layer.size, {}, None),)
    if isinstance(layer, Groups):
        return (Part(layer.contacts, {}, None),)
    if isinstance(layer, Strata):  # Its ways to meet stand for edges.
        return (Part(jnp.asarray(layer._strengths), {}, None),)
    ones = layer.weights is None
    return (Part(jnp.ones(len(layer.edges)) if ones else layer.weights, {}, None),)
