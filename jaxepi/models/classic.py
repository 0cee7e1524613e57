"""The textbook models. Each rate may take any form that its transition accepts."""

from jaxepi.models.model import Model
from jaxepi.models.rates import RateLike
from jaxepi.models.transitions import Infection, Transition


def SI(beta: RateLike) -> Model:
    """Infection at rate `beta` per unit time and contact weight, with no recovery."""
    return Model(Infection("S", "I", beta))


def SIS(beta: RateLike, gamma: RateLike) -> Model:
    """`SI`, with recovery at rate `gamma` per unit time that gives no immunity."""
    return SI(beta).with_transitions(Transition("I", "S", gamma))


def SIR(beta: RateLike, gamma: RateLike) -> Model:
    """`SI`, with recovery at rate `gamma` per unit time that gives lasting immunity."""
    return SI(beta).with_transitions(Transition("I", "R", gamma))


def SIRS(beta: RateLike, gamma: RateLike, omega: RateLike) -> Model:
    """`SIR`, with immunity that wanes at rate `omega` per unit time."""
    return SIR(beta, gamma).with_transitions(Transition("R", "S", omega))


def SEIR(beta: RateLike, sigma: RateLike, gamma: RateLike) -> Model:
    """`SIR`, with a latent state E that turns infectious at rate `sigma`."""
    return Model(
        Infection("S", "E", beta, by="I"),
        Transition("E", "I", sigma),
        Transition("I", "R", gamma),
    )


def SEIRS(beta: RateLike, sigma: RateLike, gamma: RateLike, omega: RateLike) -> Model:
    """`SEIR`, with immunity that wanes at rate `omega` per unit time."""
    return SEIR(beta, sigma, gamma).with_transitions(Transition("R", "S", omega))
