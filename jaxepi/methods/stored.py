"""The names under which checkpoints know the methods. They never change.

The step is no part of them: a checkpoint has the one that the run takes, whether or not
the user named it.
"""

from jaxepi._numerics.fingerprint import Forms, Stored
from jaxepi.methods.chain.method import Chain
from jaxepi.methods.gillespie.method import Gillespie
from jaxepi.methods.master.method import MasterEquation
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.shared.method import AbstractMethod

FORMS: Forms = {
    ODE: Stored(
        "ODE", "solver stepsize_controller adjoint dt0 rtol atol max_steps closure"
    ),
    Recurrence: Stored("Recurrence", "closure", derived="dt"),
    Chain: Stored("Chain", "gradient", derived="dt"),
    Gillespie: Stored("Gillespie", "cap"),
    MasterEquation: Stored("MasterEquation", "cap", derived="_solver _space"),
    AbstractMethod: Stored("own method", "stochastic whole_people"),
}
