"""The ways to close the equations for expected values, by name."""

from jaxepi._numerics.names import one_of
from jaxepi.methods.systems.independent import Independent
from jaxepi.methods.systems.pairs import Pairs

CLOSURES = {"independent": Independent, "pair": Pairs}


def read_closure(name: str) -> str:
    return one_of("closure", name, tuple(CLOSURES))
