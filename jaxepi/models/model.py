"""A disease: its states and the transitions between them."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx

from jaxepi._numerics.names import unknown
from jaxepi._numerics.schedules import Timed, varies
from jaxepi._numerics.text import number, table
from jaxepi.models.layout import Layout, reachable
from jaxepi.models.rates import After, Erlang, schedule_of
from jaxepi.models.transitions import (
    AbstractTransition,
    Infection,
    Move,
    Rule,
    Threshold,
    Transition,
)


class Model(eqx.Module):
    """A disease, declared once for every population and method. Its leaves are rates.

    Args:
        *transitions: any number of `Infection`, `Transition`, `Threshold` and `Move`.
        states: all the states in order; by default, the order in which the transitions
            name them. People start in the first unless `init` says otherwise. The list
            may hold states that nothing enters or leaves.
    """

    transitions: tuple[AbstractTransition, ...]
    states: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, *transitions: AbstractTransition, states: Sequence[str] | None = None
    ):
        for transition in transitions:
            if not isinstance(transition, AbstractTransition):
                raise TypeError(
                    f"Model got {transition!r}. Pass each Infection, Transition, "
                    "Threshold or Move as an argument of its own."
                )
        self.transitions = transitions
        self.states = _named_by(transitions) if states is None else tuple(states)

    def __check_init__(self) -> None:
        states = self.states
        distinct = len(set(states)) == len(states)
        if not (states and distinct and all(isinstance(s, str) for s in states)):
            raise ValueError(f"states is {states}. Name one or more states, each once.")
        for rule in self.transitions:
            for state in (rule.source, rule.target, *getattr(rule, "by", ())):
                if state not in states:
                    raise unknown(f"state in {rule}:", state, states)
        for state in states:
            _stages(self, state)

    def __repr__(self) -> str:
        head = f"Model with the states {', '.join(self.states)}"
        rows = [(str(t), _in_short(t)) for t in self.transitions]
        return f"{head}\n{table(rows)}" if rows else head

    def with_transitions(self, *transitions: AbstractTransition) -> "Model":
        """This model with more transitions, and any new states that they name."""
        states = dict.fromkeys(self.states + _named_by(transitions))
        return Model(*self.transitions, *transitions, states=tuple(states))

    def with_states(self, *states: str) -> "Model":
        """This model with more states, which nothing enters or leaves."""
        return Model(*self.transitions, states=self.states + states)


def rules_of(model: Model) -> tuple[Rule, ...]:
    return tuple(
        t
        for t in model.transitions
        if isinstance(t, Transition | Infection | Threshold)
    )


def moves_of(model: Model) -> tuple[Move, ...]:
    return tuple(t for t in model.transitions if isinstance(t, Move))


def layout_of(model: Model) -> Layout:
    infected = _infected(model)
    infections = (
        (t.source, t.target)
        for t in model.transitions
        if t.source not in infected
        and (t.target in infected or isinstance(t, Infection | Threshold))
    )
    return Layout(
        states=model.states,
        stages=tuple(_stages(model, state) for state in model.states),
        pairs=tuple(dict.fromkeys((t.source, t.target) for t in model.transitions)),
        infected=infected,
        infections=tuple(dict.fromkeys(infections)),
    )


def _in_short(t: Any) -> str:
    if isinstance(t, Move):
        amount = "fraction" if t.count is None else "count"
        return f"at {number(t.at)}, {amount} {number(getattr(t, amount))}"
    by = f", by {' and '.join(t.by)}" if hasattr(t, "by") else ""
    if isinstance(t, Threshold):
        return f"at least {number(t.at_least)}{by}"
    x = schedule_of(t.rate)
    text = (
        "a function"
        if isinstance(x, Timed)
        else type(x).__name__
        if varies(x)
        else number(x)
    )
    if isinstance(t.rate, Erlang):
        text += f", {t.rate.stages}"
    return (text if x is t.rate else f"{type(t.rate).__name__}({text})") + by


def _named_by(transitions: Iterable[AbstractTransition]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(s for t in transitions for s in (t.source, t.target)))


def _stages(model: Model, state: str) -> int:
    stays = [
        t.rate
        for t in model.transitions
        if isinstance(t, Transition)
        and t.source == state
        and isinstance(t.rate, Erlang | After)
    ]
    shared = all(isinstance(s, Erlang) and s.stages == stays[0].stages for s in stays)
    if len(stays) > 1 and not shared:
        raise ValueError(
            f"State {state} has {len(stays)} lengths of stay. Give it one After, or "
            "Erlang exits with equal stages, or split it into a state for each outcome."
        )
    return stays[0].stages if stays else 1


def _infected(model: Model) -> tuple[str, ...]:
    """States that are infectious, or that lie between infection and being so."""
    catching = [t for t in model.transitions if isinstance(t, Infection | Threshold)]
    infectious = {s for t in catching for s in t.by}
    healthy = {t.source for t in catching} - infectious
    paths = [
        (t.source, t.target)
        for t in model.transitions
        if not isinstance(t, Move) and not {t.source, t.target} & healthy
    ]
    after = reachable({t.target for t in catching} | infectious, paths)
    before = reachable(infectious, [(b, a) for a, b in paths])
    return tuple(s for s in model.states if s in after & before)
