"""Simulate epidemics in JAX, and fit them by gradient."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxepi import plot
from jaxepi import released as _released
from jaxepi._numerics.patterns import Periodic
from jaxepi._numerics.rate_functions import Bounded, Responsive
from jaxepi._numerics.schedules import Knots, Steps
from jaxepi.analysis.backtest import backtest
from jaxepi.analysis.budget import allocate
from jaxepi.analysis.chunks import summarise_trials
from jaxepi.analysis.distributions import (
    configurations,
    distribution,
    extinction,
    final_size_distribution,
)
from jaxepi.analysis.elimination import critical_share
from jaxepi.analysis.ensemble import compare, expectation, summarise
from jaxepi.analysis.equilibrium import equilibrium
from jaxepi.analysis.hospital import beds
from jaxepi.analysis.lockdown import lockdown_effect
from jaxepi.analysis.outcomes import final_size, peak, risk
from jaxepi.analysis.reproduction import r0
from jaxepi.analysis.rt import rt
from jaxepi.analysis.scores import pool, score
from jaxepi.contract.check import check_contract
from jaxepi.inference.constraints import Positive, UnitInterval
from jaxepi.inference.filters.exact import exact_log_likelihood
from jaxepi.inference.filters.iterated import iterated_filter
from jaxepi.inference.filters.kalman.filter import kalman_filter
from jaxepi.inference.filters.mcmc import particle_mcmc
from jaxepi.inference.filters.particles import particle_filter
from jaxepi.inference.fit.fit import fit, maximise
from jaxepi.inference.fit.forecast import forecast
from jaxepi.inference.fit.logistic import fit_logistic
from jaxepi.inference.fit.profile import profile
from jaxepi.inference.fit.result import Fit
from jaxepi.inference.fit.uncertainty import uncertainty
from jaxepi.inference.likelihoods import (
    AbstractLikelihood,
    LeastSquares,
    NegativeBinomial,
    Poisson,
)
from jaxepi.inference.renewal import cori_rt
from jaxepi.inference.reporting import reported
from jaxepi.inference.reports import (
    BetaBinomial,
    Binomial,
    FromDistribution,
    RoundedNormal,
)
from jaxepi.methods.chain.method import Chain
from jaxepi.methods.gillespie.method import Gillespie
from jaxepi.methods.master.method import MasterEquation
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.shared.method import AbstractMethod
from jaxepi.methods.shared.state import State
from jaxepi.methods.shared.stepper import AbstractStepper, Flows
from jaxepi.models.classic import SEIR, SEIRS, SI, SIR, SIRS, SIS
from jaxepi.models.demography import Birth, Death, Inflow, Travel
from jaxepi.models.model import Model
from jaxepi.models.noise import Drift, WhiteNoise
from jaxepi.models.rates import AbstractRate, After, Erlang, Prob
from jaxepi.models.stays import Stay
from jaxepi.models.switches import Switch
from jaxepi.models.transitions import Infection, Move, Threshold, Transition
from jaxepi.populations.base import AbstractPopulation
from jaxepi.populations.graph import Graph
from jaxepi.populations.lattice import Lattice
from jaxepi.populations.layers import Layers
from jaxepi.populations.mixing import Groups, WellMixed
from jaxepi.populations.strata import Strata
from jaxepi.populations.walkers import Walkers
from jaxepi.simulation.devices import use_all_cores
from jaxepi.simulation.fronts import wave_front
from jaxepi.simulation.long import simulate_long
from jaxepi.simulation.result import Run
from jaxepi.simulation.simulate import simulate
from jaxepi.simulation.transmissions import Transmissions

__all__ = [
    "ODE",
    "SEIR",
    "SEIRS",
    "SI",
    "SIR",
    "SIRS",
    "SIS",
    "AbstractLikelihood",
    "AbstractMethod",
    "AbstractPopulation",
    "AbstractRate",
    "AbstractStepper",
    "After",
    "BetaBinomial",
    "Binomial",
    "Birth",
    "Bounded",
    "Chain",
    "Death",
    "Drift",
    "Erlang",
    "Fit",
    "Flows",
    "FromDistribution",
    "Gillespie",
    "Graph",
    "Groups",
    "Infection",
    "Inflow",
    "Knots",
    "Lattice",
    "Layers",
    "LeastSquares",
    "MasterEquation",
    "Model",
    "Move",
    "NegativeBinomial",
    "Periodic",
    "Poisson",
    "Positive",
    "Prob",
    "Recurrence",
    "Responsive",
    "RoundedNormal",
    "Run",
    "State",
    "Stay",
    "Steps",
    "Strata",
    "Switch",
    "Threshold",
    "Transition",
    "Transmissions",
    "Travel",
    "UnitInterval",
    "Walkers",
    "WellMixed",
    "WhiteNoise",
    "allocate",
    "backtest",
    "beds",
    "check_contract",
    "compare",
    "configurations",
    "cori_rt",
    "critical_share",
    "distribution",
    "equilibrium",
    "exact_log_likelihood",
    "expectation",
    "extinction",
    "final_size",
    "final_size_distribution",
    "fit",
    "fit_logistic",
    "forecast",
    "iterated_filter",
    "kalman_filter",
    "lockdown_effect",
    "maximise",
    "particle_filter",
    "particle_mcmc",
    "peak",
    "plot",
    "pool",
    "profile",
    "r0",
    "reported",
    "risk",
    "rt",
    "score",
    "simulate",
    "simulate_long",
    "summarise",
    "summarise_trials",
    "uncertainty",
    "use_all_cores",
    "wave_front",
]

_released.register()


def __getattr__(name: str) -> _ModuleType:
    if name == "io":  # It needs pandas, which is optional and slow to import.
        return _importlib.import_module("jaxepi.io")
    raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")
