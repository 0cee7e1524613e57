"""The names under which checkpoints know the populations. They never change."""

import jax
import jax.numpy as jnp

from jaxepi._numerics.axes import Axis
from jaxepi._numerics.fingerprint import Forms, Stored
from jaxepi._numerics.programs import Program
from jaxepi.populations.base import AbstractPopulation, mixing_of
from jaxepi.populations.graph import Graph
from jaxepi.populations.lattice import Lattice
from jaxepi.populations.layered import Part
from jaxepi.populations.layers import Layers
from jaxepi.populations.matrix import OwnMixing
from jaxepi.populations.mixing import Groups, WellMixed
from jaxepi.populations.sites import Labels, Sites
from jaxepi.populations.strata import Meetings, Strata
from jaxepi.populations.town import Walls
from jaxepi.populations.walkers import Walkers


def _contacts(population: AbstractPopulation) -> list[object]:
    """A user's population is its sites, and the force of infection that it computes."""
    own = mixing_of(population)
    assert isinstance(own, OwnMixing)
    people = jax.ShapeDtypeStruct(own.shape, jnp.result_type(float))
    force = Program(own.population.force_of_infection, people, people)
    return [own.sites, own.individuals, force]


FORMS: Forms = {
    WellMixed: Stored("WellMixed", "size"),
    Groups: Stored("Groups", "sizes contacts sites=_sites", version_1="sizes contacts"),
    Strata: Stored(
        "Strata",
        "sizes meetings=_meetings strengths=_strengths sites=_sites",
        version_1="sizes _meetings _strengths",
    ),
    Meetings: Stored("Meetings", "contacts commuting"),
    Graph: Stored(
        "Graph",
        "edges weights directed sites=_sites",
        derived="_adjacency _reverse",
        version_1="edges weights directed",
    ),
    Layers: Stored(
        "Layers",
        "whole=_whole parts=_parts names=_names",
        derived="_degrees",
        version_1="_whole _parts",
    ),
    Part: Stored("Part", "weights factors edges"),
    Lattice: Stored(
        "Lattice",
        "neighbourhood boundary migration exchange sites=_sites",
        derived="_mobile",
    ),
    Walkers: Stored(
        "Walkers", "movement speed activity positions walls=_walls sites=_sites"
    ),
    Walls: Stored("Walls", "mask", derived="open_cells region region_starts"),
    AbstractPopulation: Stored(
        "own population", "sizes", derived="mixing", code=_contacts
    ),
    Sites: Stored("Sites", "shape labels grid strata"),
    Labels: Stored("Labels", "names", version_1=""),
    Axis: Stored("Axis", "size labels name"),
}
