"""Simulate epidemics in JAX, and fit them by gradient."""

from jaxepi import plot
from jaxepi._numerics.schedules import Knots, Responsive, Steps
from jaxepi.analysis.ensemble import summarise
from jaxepi.analysis.outcomes import final_size, peak
from jaxepi.analysis.reproduction import r0
from jaxepi.inference.constraints import Positive, UnitInterval
from jaxepi.inference.fit import Fit, fit
from jaxepi.inference.likelihoods import LeastSquares, NegativeBinomial, Poisson
from jaxepi.inference.logistic import fit_logistic
from jaxepi.methods.chain import Chain
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.state import State
from jaxepi.models.classic import SEIR, SEIRS, SI, SIR, SIRS, SIS
from jaxepi.models.model import Model
from jaxepi.models.rates import After, Erlang, Prob
from jaxepi.models.transitions import Infection, Move, Threshold, Transition
from jaxepi.populations.graph import Graph
from jaxepi.populations.lattice import Lattice
from jaxepi.populations.mixing import Groups, WellMixed
from jaxepi.populations.walkers import Walkers
from jaxepi.simulation.run import Run
from jaxepi.simulation.simulate import simulate

__all__ = [
    "ODE",
    "SEIR",
    "SEIRS",
    "SI",
    "SIR",
    "SIRS",
    "SIS",
    "After",
    "Chain",
    "Erlang",
    "Fit",
    "Graph",
    "Groups",
    "Infection",
    "Knots",
    "Lattice",
    "LeastSquares",
    "Model",
    "Move",
    "NegativeBinomial",
    "Poisson",
    "Positive",
    "Prob",
    "Recurrence",
    "Responsive",
    "Run",
    "State",
    "Steps",
    "Threshold",
    "Transition",
    "UnitInterval",
    "Walkers",
    "WellMixed",
    "final_size",
    "fit",
    "fit_logistic",
    "peak",
    "plot",
    "r0",
    "simulate",
    "summarise",
]
