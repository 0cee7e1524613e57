"""A disease: its states and the transitions between them."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.axes import Axis, require_known_order
from jaxepi._numerics.display import Sheet, printed
from jaxepi._numerics.labels import SortedKeys
from jaxepi._numerics.names import unknown
from jaxepi._numerics.rate_functions import states_read
from jaxepi._numerics.schedules import AbstractSchedule
from jaxepi.models.equations import equations
from jaxepi.models.flows import Flow, Levels, Pulse
from jaxepi.models.infected import Cases, Link, read_cases
from jaxepi.models.layout import Layout
from jaxepi.models.noise import Drift, noise_names, noises_in, with_copies_numbered
from jaxepi.models.phases import Phases, laid_out
from jaxepi.models.slips import refuse_misspelling, refuse_restarted_lifespans
from jaxepi.models.summary import Arrow, arrows, in_short
from jaxepi.models.transitions import AbstractTransition, declared


@printed
class Model(eqx.Module):
    """A compartmental model of a disease, declared once for every population and method.

    It is an Equinox module whose leaves are its rates, so it passes through `jit`, `vmap`
    and `grad`. Print it, or its `equations()`, to check what you declared.

    Args:
        *transitions: any number of `Infection`, `Transition`, `Threshold`, `Move`, `Birth`,
            `Inflow`, `Death`, `Travel` and `Switch`.
        states: all the states in order; by default, the order in which the transitions
            name them. People start in the first unless `init` says otherwise. The list
            may hold states that nothing enters or leaves.
        infected: the states that hold cases, latent or infectious. `r0`, `final_size`,
            `extinction` and `risk` derive them if there is one reading, and ask if not.
        reservoirs: the states that hold no people, such as water or mosquitoes. They can
            infect, and are left out of the population's size.

    Examples:
        >>> je.Model(
        ...     je.Infection("S", "I", 0.4),
        ...     je.Transition("I", "H", 0.02),
        ...     je.Transition("I", "R", 0.18),
        ...     je.Transition("H", "R", 0.1),
        ... )
        Model with the states S, I, H, R
          Infection S -> I   0.4, by I
          Transition I -> H  0.02
          Transition I -> R  0.18
          Transition H -> R  0.1
    """

    transitions: tuple[AbstractTransition, ...]
    states: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] | None = eqx.field(static=True, default=None, repr=False)
    reservoirs: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        *transitions: AbstractTransition,
        states: Sequence[str] | None = None,
        infected: Iterable[str] | None = None,
        reservoirs: Iterable[str] = (),
    ):
        for transition in transitions:
            if not isinstance(transition, AbstractTransition):
                raise TypeError(
                    f"Model got {transition!r}. Pass each Infection, Transition or other "
                    "part as an argument of its own."
                )
        self.transitions = with_copies_numbered(transitions)
        self.reservoirs = _listed(reservoirs)
        self.infected = None if infected is None else _listed(infected)
        if states is None:
            states = _named_by(transitions)
            first = [s for s in states if s not in self.reservoirs][:1]
            states = tuple(dict.fromkeys([*first, *states]))
            refuse_misspelling(transitions, states, (), self.reservoirs)
        self.states = tuple(states)

    def __check_init__(self) -> None:
        states, switches = self.states, switches_of(self)
        distinct = len(set(states)) == len(states)
        if not (states and distinct and all(isinstance(s, str) for s in states)):
            raise ValueError(f"states is {states}. Name one or more states, each once.")
        if self.infected == ():
            raise ValueError(
                "infected is empty. Name one or more states, or leave it out."
            )
        named = [(s, "infected") for s in self.infected or ()]
        named += [(s, "reservoirs") for s in self.reservoirs]
        named += [(s, f"Switch {x.name}") for x in switches for s in x.states]
        for rule in (x.rule for x in declared(self.transitions)):
            own = rule.source, rule.target, *rule.by, *(rule.parents or ())
            named += [(s, rule.name) for s in own]
        for state, where in named:
            if state not in (*states, None):
                raise unknown(f"state in {where}:", state, states)
        if states[0] in self.reservoirs:
            raise ValueError(
                f"The first state, {states[0]}, is where people start, and it is a "
                'reservoir. Put a state of people first, as in states=["S", ...].'
            )
        names = names_of(self)
        for name in (x.name for x in switches if names.count(x.name) > 1):
            raise ValueError(f"The name of Switch {name} is taken. Give it another.")
        for name in (name for name, _ in noises_of(self) if name in names):
            raise ValueError(
                f'The name "{name}" of a noise is taken. Pass another name=.'
            )
        _stages(flows_of(self)[0], states)
        refuse_restarted_lifespans(self.transitions)

    def _sheet(self) -> Sheet:
        head = f"Model with the states {', '.join(self.states)}"
        head += f"; {', '.join(self.infected)} infected" if self.infected else ""
        head += f"; {', '.join(self.reservoirs)} in reservoirs" * bool(self.reservoirs)
        return Sheet(head, [*map(in_short, self.transitions)], whole=True)

    def equations(self) -> str:
        """The model's equations in one well-mixed group, to check what you declared.

        They are differential equations, unless a `Prob` or an `After` makes time discrete.
        Whatever is no plain number gets a symbol, which a later line explains. Among
        groups or on a network, I / N stands for the sum of w[i, j] I[j] over the contacts.
        `plot.flow_diagram` draws the model instead.

        Examples:
            >>> print(je.SIR(je.Steps([20], [0.4, 0.2]), je.Erlang(0.1, 2)).equations())
            dS/dt = -r(t) * S * I / N
            dI[1]/dt = r(t) * S * I / N - 2 * 0.1 * I[1]
            dI[2]/dt = 2 * 0.1 * I[1] - 2 * 0.1 * I[2]
            dR/dt = 2 * 0.1 * I[2]
            r(t) = Steps([20], [0.4, 0.2]), in Infection S -> I
            I = I[1] + I[2]
            N = S + I + R
        """
        return equations(self.transitions, self.states, self.reservoirs)

    def with_transitions(self, *transitions: AbstractTransition) -> "Model":
        """This model with more transitions, and any new states that they name.

        Examples:
            >>> je.SIR(0.3, 0.1).with_transitions(je.Transition("S", "V", 0.01)).states
            ('S', 'I', 'R', 'V')
        """
        named = _named_by(x for x in transitions if isinstance(x, AbstractTransition))
        states = tuple(dict.fromkeys(self.states + named))
        model = self._with(self.transitions + transitions, states)
        refuse_misspelling(model.transitions, states, self.states, self.reservoirs)
        return model

    def with_states(self, *states: str) -> "Model":
        """This model with more states, which nothing enters or leaves.

        Examples:
            >>> je.SIR(0.3, 0.1).with_states("V").states
            ('S', 'I', 'R', 'V')
        """
        return self._with(self.transitions, self.states + states)

    def _with(self, transitions: Any, states: tuple[str, ...]) -> "Model":
        kinds = {"infected": self.infected, "reservoirs": self.reservoirs}
        return Model(*transitions, states=states, **kinds)


def with_stages(model: Model, dt: float | None, exact: bool = False) -> Model:
    """With each `Stay` in stages, for steps of `dt` or continuous time. See `laid_out`."""
    flows = [x for x in declared(model.transitions) if isinstance(x, Flow)]
    if not any(x.rate._has_law for x in flows):
        return model
    infected = cases_of(model).infected
    infectious = {s for x in flows if x.rule.transmits(infected) for s in x.rule.by}
    for rule in (x.rule for x in flows if x.rate._has_profile):
        if rule.source not in infectious:
            raise ValueError(
                f"The Stay of {rule.name} has an infectiousness, and no Infection is by "
                f"{rule.source} and leads to an infected state. Name that state in by=, or "
                "leave the infectiousness out."
            )
    # Among phases, the step in which someone takes a stay along would not count.
    rules = [x.rule for x in flows if x.rule.same_stay or (x.route and x.rule.source)]
    carried = {s for rule in rules for s in rule[1:3]}
    parts = []
    for part in model.transitions:
        own = bool(dt) and any(x.rule.source in carried for x in declared([part]))
        parts.append(laid_out(part, dt, exact or own, f"The Stay of {part}"))
    model = eqx.tree_at(lambda x: x.transitions, model, tuple(parts))
    _stages(flows_of(model)[0], model.states)
    return model


def flows_of(model: Model) -> tuple[list[Flow], list[Pulse]]:
    living = tuple(s for s in model.states if s not in model.reservoirs)
    names, every = [name for name, _ in noises_of(model)], []
    for part in model.transitions:
        own = tuple(names.pop(0) for _ in names and noises_in(part))
        for x in declared([part]):
            if x.rule.parents is None:
                x = x._replace(rule=x.rule._replace(parents=living))
            every.append(x._replace(noises=own) if own else x)
    flows = [x for x in every if isinstance(x, Flow)]
    return flows, [x for x in every if isinstance(x, Pulse)]


def arrows_of(model: Model) -> list[Arrow]:
    return arrows(model.transitions)


def switches_of(model: Model) -> list[Levels]:
    return [
        x for part in model.transitions for x in part._flows if isinstance(x, Levels)
    ]


def noises_of(model: Model) -> list[tuple[str, Any]]:
    """Each copy of a noise, with its name."""
    every = noises_in(model.transitions)
    return list(zip(noise_names(every), every, strict=True))


def names_of(model: Model) -> tuple[str, ...]:
    """All that a `Responsive` may read."""
    return model.states + tuple(x.name for x in switches_of(model))


def check_site_order(model: Model, axes: Sequence[Axis]) -> None:
    """Refuse plain arrays by group, if JAX may have put the groups in another order."""
    if not any(isinstance(axis.labels, SortedKeys) for axis in axes):
        return
    flows, pulses = flows_of(model)
    named = [(x.amount, f"The amount of {x.rule.name}") for x in pulses]
    named += [(x.sigma, f"sigma of {name}") for name, x in noises_of(model)]
    for rule, rate, weights, *_ in flows:
        named += zip(weights or (), rule.weight_names, strict=False)
        table = getattr(rate.value, "values", None)
        if not isinstance(rate.value, AbstractSchedule):
            named.append((rate.value, rule.rate_name))
        elif table is not None and table.shape[1:]:
            named.append((table, rule.rate_name))  # Its first axis is that of time.
    for x, name in named:
        require_known_order(x, axes, name)


def cases_of(model: Model) -> Cases:
    """Pass a model whose functions are programs, to tell which states they read."""
    states, names, (flows, pulses) = model.states, names_of(model), flows_of(model)

    def link(flow: Flow) -> Link:
        rule, reads = flow.rule, states_read(flow.rate.value, names)
        reads = reads and tuple(s for s in reads if s in states)
        sheds = rule.parents if rule.target in model.reservoirs else ()
        return Link(*rule[1:4], reads if rule.source and rule.target else None, sheds)

    links = tuple(link(x) for x in flows if x.rule.source != x.rule.target)
    moves = tuple(x.rule[1:3] for x in pulses if x.rule.source != x.rule.target)
    return read_cases(states, links, moves, model.infected, model.reservoirs)


def layout_of(model: Model) -> Layout:
    every, states = declared(model.transitions), model.states
    pairs = tuple(dict.fromkeys(x.rule[1:3] for x in every))
    routed = tuple(
        dict.fromkeys(x.rule[1:3] for x in every if x.route and x.rule.source)
    )
    stages = _stages(flows := [x for x in every if isinstance(x, Flow)], states)
    rest = model.reservoirs, routed, names_of(model)[len(states) :]
    noises = dict(noises_of(model))
    drifts = tuple(name for name, x in noises.items() if isinstance(x, Drift))
    white = tuple(name for name in noises if name not in drifts)
    rest += drifts, white, tuple(noises[name].sigma.shape for name in drifts + white)
    laws: Any = {x.rule.source: x.rate for x in flows if x.rate._has_law}
    laws = [(s, laws[s]) for s in states if s in laws]
    return Layout(
        *(states, stages, pairs, cases_of(model).infected, *rest),
        stays=tuple((s, x._dt) for s, x in laws),
        profiled=tuple(s for s, x in laws if x._has_profile),
        stepwise=tuple(s for s, x in laws if x._stepwise),
        same_stay=tuple(dict.fromkeys(x.rule[1:3] for x in flows if x.rule.same_stay)),
    )


def _listed(states: Iterable[str]) -> tuple[str, ...]:
    return (states,) if isinstance(states, str) else tuple(states)


def _named_by(transitions: Iterable[AbstractTransition]) -> tuple[str, ...]:
    ends = (s for x in declared(transitions) for s in x.rule[1:3] if s is not None)
    return tuple(dict.fromkeys(ends))


def _stages(flows: Sequence[Flow], states: Sequence[str]) -> tuple[int, ...]:
    stays: dict[Any, Any] = {}
    for rule, rate, *_ in (flow for flow in flows if flow.rate._is_stay):
        other = stays.get(rule.source)
        alone = other and any(x.per_step or x._has_law for x in (other, rate))
        if other and (other.stages != rate.stages or alone):
            raise ValueError(
                f"State {rule.source} has 2 lengths of stay. Give it one After or Stay, or "
                "Erlang exits with equal stages, or split it into a state for each outcome."
            )
        stays[rule.source] = rate
    for rule in (flow.rule for flow in flows if flow.rule.same_stay):
        if any(x.rule[1:3] == rule[1:3] and not x.rule.same_stay for x in flows):
            raise ValueError(
                f"{rule.name} has same_stay, and another way from {rule.source} to "
                f"{rule.target} has not. Give it to all, or to none."
            )
        if not _one_stay(stays.get(rule.source), stays.get(rule.target)):
            raise ValueError(
                f"{rule.name} has same_stay, and the stays in {rule.source} and "
                f"{rule.target} differ. Give both the very same Stay, or Erlang "
                "stays of equal stages. Plain rates need no same_stay."
            )
    return tuple(stays[s].stages if s in stays else 1 for s in states)


def _one_stay(a: Any, b: Any) -> bool:
    """Whether a stage of one means the same in the other. A `Stay` must be laid out."""
    if a is None or type(a) is not type(b) or a.stages != b.stages:
        return False
    if not isinstance(a, Phases):
        return not a.per_step
    if is_traced((a, b)):
        return True
    return np.allclose(a.exits, b.exits) and np.allclose(a.onward, b.onward)
