"""Trying a user's own part."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.schedules import Steps, known_values
from jaxepi._numerics.settings import usual_settings
from jaxepi.contract.parts import check_likelihood, check_population, check_rate
from jaxepi.contract.runs import check_runs, counts, expect_mean
from jaxepi.inference.likelihoods import AbstractLikelihood
from jaxepi.methods.chain.method import Chain
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.shared.stepper import AbstractStepper
from jaxepi.models.demography import Birth, Death
from jaxepi.models.model import Model
from jaxepi.models.phases import laid_out
from jaxepi.models.rates import AbstractRate, Erlang
from jaxepi.models.transitions import Infection, Move, Transition
from jaxepi.populations.base import AbstractPopulation
from jaxepi.populations.mixing import Groups, WellMixed
from jaxepi.simulation.result import Run
from jaxepi.simulation.simulate import simulate


@usual_settings
def check_contract(
    part: AbstractPopulation | AbstractStepper | AbstractRate | AbstractLikelihood,
    *,
    expected: ArrayLike | Sequence[float] | None = None,
) -> list[str]:
    r"""Run the checks that jaxepi's own parts pass. One that fails is an `AssertionError`.

    A population or a rate runs a small epidemic by a deterministic and a stochastic method.
    A method runs one on two groups, and must stay within 3% of `ODE` when saved every 1/64
    of a unit of time. The flows must account for every change, with births and deaths in a
    population of groups; and all must work under `jit`, `vmap` and `grad`.

    Args:
        part: a small instance of your class.
        expected: for a likelihood, the values at which to try it; 2, 10 and 50 by default.

    Returns:
        The names of the checks that passed.

    Examples:
        >>> print(*je.check_contract(je.Poisson()), sep="\n")
        log_prob and its derivatives are finite under jit and vmap
        log_prob favours the right prediction
        sample draws from the law that log_prob gives
    """
    if isinstance(part, AbstractLikelihood):
        values = as_float([2, 10, 50] if expected is None else expected, "expected")
        return list(check_likelihood(part, values))
    if expected is not None:
        raise TypeError("expected is for a likelihood. Leave it out.")
    return list(_checks(part))


def _checks(part: Any) -> Iterator[str]:
    population: Any = Groups([60_000, 40_000], [[1.0, 0.4], [0.6, 1.2]])
    stay, methods, ts = Erlang(0.4, 2), [ODE(), Chain(0.25)], np.arange(5.0)
    if isinstance(part, AbstractPopulation):
        yield from check_population(population := part)
    elif isinstance(part, AbstractRate):
        yield from check_rate(laid_out(stay := part, None, False))
        methods[0] = Recurrence(0.25) if part.per_step else methods[0]
        shape = (
            np.shape(known_values(part.value)[0]) if not callable(part.value) else ()
        )
        population = (
            Groups(np.full(shape, 1000), np.eye(int(np.prod(shape))))
            if any(shape)
            else WellMixed(1000)
        )
    elif isinstance(part, AbstractStepper):
        methods, ts = [part], np.arange(257) / 64
    else:
        raise TypeError(
            f"part is {part!r:.80}. Pass an instance of your AbstractPopulation, "
            "AbstractStepper, AbstractRate or AbstractLikelihood."
        )
    sizes = np.asarray(population.sizes, float)
    # Contacts may be of any size, so the epidemic's pace is set by them.
    pace = 1 / (float(np.mean(population.force_of_infection(sizes, sizes))) or 1)

    def run(
        method: Any,
        beta: Any,
        ts: Any,
        init: Any = None,
        key: Any = None,
        trials: Any = None,
    ) -> Run:
        model = Model(
            Infection("S", "E", Steps([1.5], jnp.array([beta, 0.6]) * pace), by="I"),
            Transition("E", "I", 0.8),
            Transition("I", "R", stay),
            Move("S", "R", at=2.5, fraction=0.2),
        )
        if part is population and not population.individuals:
            model = model.with_transitions(Birth("S", 0.05), Death(["S", "I"], 0.1))
        init = {"I": int(np.ceil(sizes.sum() / 10))} if init is None else init
        key = jax.random.key(0) if key is None and method.stochastic else key
        return simulate(
            model, population, init, ts, method, key=key, trials=trials, detail=True
        )

    for method in methods:
        repeats = not (method.stochastic and isinstance(method, AbstractStepper))
        own = functools.partial(run, method)
        for check in check_runs(own, ts, sizes.sum(), method.stochastic, repeats):
            yield f"{type(method).__name__}: {check}"
    if isinstance(part, AbstractStepper):
        wanted = counts(run(ODE(), 1.0, ts))[-1]
        found = counts(run(part, 1.0, ts, trials=8 if part.stochastic else None))
        expect_mean(
            np.atleast_2d(found[..., -1, :]),
            wanted,
            "Against ODE, with rates that change in t, a last count",
            0.03 * wanted,
        )
        yield f"{type(part).__name__}: the counts agree with ODE's"
