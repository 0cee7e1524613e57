"""The equilibrium of the mean-field equations, and its stability."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxepi._numerics.clock import Clock
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.continuation import jacobian
from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.faults import Faults, enforce, merge, require
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.linalg import eigenvalues
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.text import number
from jaxepi.analysis.balance import Balance, balanced
from jaxepi.analysis.frozen import Frozen, frozen, read_frozen
from jaxepi.methods.shared.checks import law_faults
from jaxepi.methods.shared.method import AbstractMethod, Init, Setting
from jaxepi.methods.shared.state import Parts, State, parts_of
from jaxepi.models.model import Model, cases_of
from jaxepi.populations.base import AbstractPopulation


@printed
class Equilibrium(eqx.Module):
    """The result of `equilibrium`. Indexed by a state, it gives the people there.

    Attributes:
        state: the counts, to read by `detail` or to pass to `simulate` as `init`.
        stable: whether no small disturbance grows.
        period: that of the oscillation which dies away last, in the units of time. It is
            infinite if there is none.
    """

    state: State
    stable: Bool[Array, ""]
    period: Float[Array, ""]
    _eigenvalues: Float[Array, "2 unknowns"]

    def __getitem__(self, state: str) -> Float[Array, ""]:
        return self.state[state]

    def _sheet(self) -> Sheet:
        if not is_single(self, self.stable):
            return Sheet("Equilibrium(a batch, or traced)")
        title = f"Equilibrium: {'stable' if self.stable else 'unstable'}"
        title += f", with a period of {number(self.period)}" * bool(
            self.period < np.inf
        )
        return Sheet(
            title,
            [(s, self[s]) for s in parts_of(self.state).layout.states],
            whole=True,
        )

    @property
    def eigenvalues(self) -> Complex[Array, " unknowns"]:
        """Those of the Jacobian, per unit time, with the largest real part first.

        Each size that is held has minus infinity in place of its zero.
        """
        return lax.complex(self._eigenvalues[..., 0, :], self._eigenvalues[..., 1, :])


@quiet_about_nan
def equilibrium(
    model: Model,
    population: AbstractPopulation,
    init: Init | None = None,
    *,
    disease_free: bool = False,
    t: ArrayLike | None = None,
    method: AbstractMethod | None = None,
) -> Equilibrium:
    """The endemic equilibrium; or the disease-free one, if the disease cannot last.

    It is differentiable, by the implicit function theorem, and is found whether or not it
    is stable. Rates and contacts are held as they are at time `t`.

    Args:
        model: the disease. It has no `Move`.
        population: who meets whom.
        init: where the search starts, as for `simulate`. It gives any sizes that nothing
            else sets, such as the number of mosquitoes, and may choose among equilibria.
        disease_free: give the equilibrium with no cases, even if it is unstable.
        t: as for `r0`.
        method: as for `r0`.

    Examples:
        >>> endemic = je.equilibrium(je.SIS(0.3, 0.1), je.WellMixed(900))
        >>> print(f"{endemic['I']:.0f}", endemic.stable)  # A share of 1 - 1 / R0.
        600 True

    References:
        Hethcote, "The mathematics of infectious diseases".
    """
    setting, when, dt = read_frozen("equilibrium", model, population, init, t, method)
    laws = law_faults(setting.model)  # Its stability depends on more than their means.
    found, faults = _equilibrium.waited(setting, when, dt, bool(disease_free))
    return enforce(found, merge(laws, faults))


@compiled
def _equilibrium(
    setting: Setting, t: Array, dt: float | None, disease_free: bool
) -> tuple[Equilibrium, Faults]:
    setting = setting.converted()
    (held, start), cases = frozen(setting, t, dt), cases_of(setting.model)
    dynamics, table = held.dynamics, held.dynamics.table
    for moves in table.pulses:
        raise ValueError(
            f"{moves.rules[0].name} happens at set times, so it has no part in an "
            "equilibrium. Leave it out, or give it as a rate."
        )
    cases = cases.certain("equilibrium") if disease_free else cases
    faults = merge(setting.faults(dynamics, False), dynamics.faults(held.values(start)))
    counts, failed = balanced(setting, t, dt, cases.infected, not disease_free, True)
    faults = merge(faults, failed, vector_faults(held, counts))
    if switches := table.switches:
        message = (
            "A Switch would turn at this equilibrium, by <value> people. Simulate it."
        )
        margin = switches.margin(held.totals(counts))
        faults = merge(faults, require(margin >= 0, -margin, message))
    clock, flows = Clock.starting(t), jnp.zeros(len(table.layout.pairs))
    parts = table.layout, dynamics.mixing.sites, clock, counts, flows
    state = State(t, Parts(*parts, memory=held.memory))
    return Equilibrium(state, *_stability(held, counts)), faults


def vector_faults(held: Frozen, counts: Array) -> Faults:
    """Check that there are some of each reservoir's kind that can be infected."""
    layout, totals, faults = held.dynamics.table.layout, held.totals(counts), []
    rules = [rule for stack in held.dynamics.table.stacks for rule in stack.rules]
    hosts = [x.source for x in rules if x.by and x.source in layout.reservoirs]
    for state in hosts[:1]:
        message = (
            f"There are <value> in {state}, so the disease has nothing to carry it. Give "
            f'their number, as in init={{"{state}": 5000}}, or an Inflow of them.'
        )
        everyone = sum(totals[layout.index(s)] for s in layout.reservoirs)
        faults.append(require(everyone > 1e-9, jnp.round(everyone), message))
    return merge(*faults)


def _stability(held: Frozen, counts: Array) -> tuple[Array, Array, Array]:
    balance, x = Balance(held, counts, np.arange(len(counts))), counts.ravel()
    matrix = jacobian(balance.held_change(jnp.zeros(())), x)
    # A held size takes the place of its pool's last count. Its eigenvalue, which is zero,
    # goes to where no other can be.
    far = lax.stop_gradient(2 * abs(matrix).sum(0).max() + 1e-30)
    last = np.zeros(len(balance.free), int)
    last[balance.pools] = np.arange(len(x))
    last, free = last[balance.pools], balance.free[balance.pools]
    matrix = matrix - matrix[:, last] * free
    sizes = free & (last == np.arange(len(x)))
    matrix = jnp.where(sizes[:, None], -far * jnp.eye(len(x)), matrix)
    values = eigenvalues(jnp.nan_to_num(matrix))
    fixed = values.real < -0.75 * far
    if held.dt is not None:
        values = jnp.log1p(jnp.where(fixed, 0, values * held.dt)) / held.dt
    growth = jnp.where(fixed, -jnp.inf, values.real)
    order = jnp.lexsort((-values.imag, -growth))
    growth, turning = growth[order], jnp.where(fixed, 0, values.imag)[order]
    # Rounding splits a repeated eigenvalue into a pair that hardly turns.
    waves = abs(turning) > 0.05 * abs(growth) + 8 * epsilon() * far
    speed = jnp.where(waves.any(), abs(turning[waves.argmax()]), 1)
    period = jnp.where(waves.any(), 2 * jnp.pi / speed, jnp.inf)
    return growth[0] <= 2 * epsilon() * far, period, jnp.stack([growth, turning])
