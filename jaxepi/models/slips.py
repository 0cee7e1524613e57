"""Refusing a model that is unlikely to mean what it says."""

import difflib
from collections.abc import Iterable, Sequence

from jaxepi.models.flows import Flow
from jaxepi.models.infected import reachable
from jaxepi.models.transitions import AbstractTransition, declared


def refuse_misspelling(
    transitions: Iterable[AbstractTransition],
    states: Sequence[str],
    listed: Sequence[str],
    reservoirs: Sequence[str],
) -> None:
    """Refuse a state that a transition brings in, if it looks like a slip for another.

    Names alone do not tell, since "S" and "s" may be people and mosquitoes. A slip also
    leaves a loose end: a state that nobody can enter, or a dead end beside its twin.
    """
    rules = [x.rule for x in declared(transitions)]
    links = [x[1:3] for x in rules if x.source and x.target and x.source != x.target]
    joined, left = {s for link in links for s in link}, {a for a, _ in links}
    entered = {x.target for x in rules if x.source != x.target} | {*states[:1]}
    at_risk = {x.source for x in rules if x.by}
    sound = {*listed, *reservoirs, *(s for x in rules for s in x.by)}
    folded = {s: s.strip().casefold() for s in states}
    for state in (s for s in reversed(states) if s not in sound):
        twins = [s for s in states if s != state and folded[s] == folded[state]]
        if state not in joined:
            twins = [s for s in twins if s in joined | sound]
            if state not in entered:
                twins += difflib.get_close_matches(state, map(str, joined), cutoff=0.85)
        elif state in entered and state in left:
            twins = []
        elif state in entered | at_risk:
            beside = reachable([state], [*links, *((b, a) for a, b in links)])
            twins = [s for s in twins if s in beside]
        if twins:
            name = next(x.name for x in rules if state in x[1:3])
            raise ValueError(
                f'{name} names "{state}", which is a new state. Did you mean '
                f'"{twins[0]}"? If not, list it in states=, or add it first by with_states.'
            )


def refuse_restarted_lifespans(transitions: Sequence[AbstractTransition]) -> None:
    """Refuse one stay for several states, if a change between them would restart it."""
    rules = [x.rule for x in declared(transitions)]
    changes = [x for x in rules if x.source and x.target and x.source != x.target]
    links = [x[1:3] for x in changes]
    for part in transitions:
        own = [x.rule for x in declared([part]) if isinstance(x, Flow) and x.is_stay]
        if len(states := {x.source for x in own if x.source}) < 2:
            continue
        later = reachable(states, links)
        for rule in (x for x in changes if x.source in later and not x.same_stay):
            if states & reachable([str(rule.target)], links):
                raise ValueError(
                    f"{own[0].name} has a length of stay, and {rule.name} would start it "
                    "anew. For a lifespan, give such changes same_stay=True, or let people "
                    "age by Travel. For a stay in each state, declare a Death for each."
                )
