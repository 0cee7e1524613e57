"""A disease: its states and the transitions between them."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx

from jaxepi._numerics.names import unknown
from jaxepi._numerics.schedules import AbstractSchedule, Timed, states_read
from jaxepi._numerics.text import number, table
from jaxepi.models.flows import Flow, Pulse
from jaxepi.models.infected import Cases, Link, read_cases
from jaxepi.models.layout import Layout
from jaxepi.models.rates import Hazard
from jaxepi.models.transitions import AbstractTransition


class Model(eqx.Module):
    """A disease, declared once for every population and method. Its leaves are rates.

    Args:
        *transitions: any number of `Infection`, `Transition`, `Threshold` and `Move`.
        states: all the states in order; by default, the order in which the transitions
            name them. People start in the first unless `init` says otherwise. The list
            may hold states that nothing enters or leaves.
        infected: the states that hold cases, latent or infectious. `r0`, `final_size`,
            `extinction` and `risk` derive them if there is one reading, and ask if not.

    ```python
    force = je.Responsive(lambda t, n: 0.3 * n["I"] / 1000)
    flu = je.Model(
        je.Transition("S", "I", force), je.Transition("I", "R", 0.1), infected=["I"]
    )
    ```
    """

    transitions: tuple[AbstractTransition, ...]
    states: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self,
        *transitions: AbstractTransition,
        states: Sequence[str] | None = None,
        infected: Iterable[str] | None = None,
    ):
        for transition in transitions:
            if not isinstance(transition, AbstractTransition):
                raise TypeError(
                    f"Model got {transition!r}. Pass each Infection, Transition, "
                    "Threshold or Move as an argument of its own."
                )
        self.transitions = transitions
        self.states = _named_by(transitions) if states is None else tuple(states)
        infected = [infected] if isinstance(infected, str) else infected
        self.infected = None if infected is None else tuple(infected)

    def __check_init__(self) -> None:
        states = self.states
        distinct = len(set(states)) == len(states)
        if not (states and distinct and all(isinstance(s, str) for s in states)):
            raise ValueError(f"states is {states}. Name one or more states, each once.")
        if self.infected == ():
            raise ValueError(
                "infected is empty. Name one or more states, or leave it out."
            )
        named = [(s, "infected") for s in self.infected or ()]
        for rule in (x.rule for x in _declared(self.transitions)):
            named += [(s, rule.name) for s in (rule.source, rule.target, *rule.by)]
        for state, where in named:
            if state not in (*states, None):
                raise unknown(f"state in {where}:", state, states)
        _stages(flows_of(self)[0], states)

    def __repr__(self) -> str:
        head = f"Model with the states {', '.join(self.states)}"
        head += f"; {', '.join(self.infected)} infected" if self.infected else ""
        rows = [(x.rule.name, _in_short(x)) for x in _declared(self.transitions)]
        return f"{head}\n{table(rows)}" if rows else head

    def with_transitions(self, *transitions: AbstractTransition) -> "Model":
        """This model with more transitions, and any new states that they name."""
        states = dict.fromkeys(self.states + _named_by(transitions))
        every = self.transitions + transitions
        return Model(*every, states=tuple(states), infected=self.infected)

    def with_states(self, *states: str) -> "Model":
        """This model with more states, which nothing enters or leaves."""
        every = self.states + states
        return Model(*self.transitions, states=every, infected=self.infected)


def flows_of(model: Model) -> tuple[list[Flow], list[Pulse]]:
    every = _declared(model.transitions)
    flows = [x for x in every if isinstance(x, Flow)]
    return flows, [x for x in every if isinstance(x, Pulse)]


def cases_of(model: Model) -> Cases:
    """Pass a model whose functions are programs, to tell which states they read."""
    states, (flows, pulses) = model.states, flows_of(model)
    links = tuple(Link(*x.rule[1:4], states_read(x.rate.value, states)) for x in flows)
    return read_cases(states, links, tuple(x.rule[1:3] for x in pulses), model.infected)


def layout_of(model: Model) -> Layout:
    pairs = tuple(dict.fromkeys(x.rule[1:3] for x in _declared(model.transitions)))
    stages = _stages(flows_of(model)[0], model.states)
    return Layout(model.states, stages, pairs, cases_of(model).infected)


def _declared(transitions: Iterable[AbstractTransition]) -> list[Flow | Pulse]:
    return [flow for transition in transitions for flow in transition._flows]


def _named_by(transitions: Iterable[AbstractTransition]) -> tuple[str, ...]:
    ends = (s for x in _declared(transitions) for s in x.rule[1:3] if s is not None)
    return tuple(dict.fromkeys(ends))


def _stages(flows: Sequence[Flow], states: Sequence[str]) -> tuple[int, ...]:
    stays: dict[Any, Any] = {}
    for rule, rate, _ in (flow for flow in flows if flow.rate._is_stay):
        other = stays.get(rule.source)
        if other and (other.stages != rate.stages or other.per_step or rate.per_step):
            raise ValueError(
                f"State {rule.source} has 2 lengths of stay. Give it one After, or Erlang "
                "exits with equal stages, or split it into a state for each outcome."
            )
        stays[rule.source] = rate
    return tuple(stays[s].stages if s in stays else 1 for s in states)


def _in_short(flow: Flow | Pulse) -> str:
    if isinstance(flow, Pulse):
        amount = "count" if flow.counted else "fraction"
        return f"at {number(flow.at)}, {amount} {number(flow.amount)}"
    (rule, rate, _), x = flow, flow.rate.value
    text = type(x).__name__ if isinstance(x, AbstractSchedule) else number(x)
    text = "a function" if isinstance(x, Timed) else "at least " * rule.threshold + text
    text += f", {rate.stages}" * (rate._is_stay and not rate.per_step)
    text = text if isinstance(rate, Hazard) else f"{type(rate).__name__}({text})"
    return text + f", by {' and '.join(rule.by)}" * bool(rule.by)
