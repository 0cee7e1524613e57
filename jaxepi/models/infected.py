"""Which states are infected, and which flows are new cases."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax

Pair = tuple[Any, Any]  # A source and a target: each a state, or None for outside.


class Link(NamedTuple):
    """A flow, the states that cause it by contact, and any that its rate reads."""

    source: Any
    target: Any
    by: tuple[str, ...]
    reads: tuple[str, ...] | None
    sheds: Any = ()  # The states that give rise to it, if it arrives in a reservoir.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Cases:
    """The likeliest reading, and why it may not be used for R0, or to count cases."""

    infected: tuple[str, ...]
    infections: tuple[Pair, ...]
    doubt_of_r0: str | None
    doubt_of_counts: str | None

    def certain(self, analysis: str) -> "Cases":
        """Itself, or an error that asks for the infected states."""
        if doubt := self.doubt_of_r0 if analysis == "r0" else self.doubt_of_counts:
            raise ValueError(
                f"{analysis} needs to know which states are infected: {doubt}. Name them "
                'all, as in Model(..., infected=["E", "I"]).'
            )
        return self


def reachable(start: Iterable[str], paths: Sequence[Pair]) -> set[str]:
    found = set(start)
    while more := {b for a, b in paths if a in found and b is not None} - found:
        found |= more
    return found


def _leading_to(end: Iterable[str], paths: Sequence[Pair]) -> set[str]:
    return reachable(end, [(b, a) for a, b in paths])


@functools.lru_cache(256)
def read_cases(
    states: tuple[str, ...],
    links: tuple[Link, ...],
    moves: tuple[Pair, ...],
    declared: tuple[str, ...] | None,
    reservoirs: tuple[str, ...] = (),
) -> Cases:
    """docs/models.md gives the rules, under "Who is infected"."""
    first, causes = states[0], {}
    # Contact with the healthy is always at hand, so it needs no infection either.
    unaided = [x[:2] for x in links if x.source and (not x.by or first in x.by)]
    shedding = [(s, x.target) for x in links for s in x.sheds if s != x.target]
    unaided += [p for p in shedding if p[0] not in reservoirs]
    for x in (x for x in links if x.by):  # One flow may be declared in parts.
        causes[x[:2]] = causes.get(x[:2], ()) + x.by
    contacts = [Link(a, b, by, None) for (a, b), by in causes.items()]
    links = (*contacts, *(x for x in links if not x.by))
    responsive = [x for x in links if x.reads is not None]
    derive = functools.partial(_derived, first, unaided=unaided, moves=moves)
    infected, paths, doubt = (set(declared), [], None) if declared else derive(contacts)
    if chainless := bool(contacts and not infected):  # Then each contact is a case.
        infected = {s for x in contacts for s in (x.target, *x.by)} - {first}
    within = [p for p in unaided if infected.issuperset(p)]
    carriers = {x: _leading_to(infected & set(x.by), within) for x in contacts}
    entering = [x for x in links if x.source not in infected and x.target in infected]
    entering = [x for x in entering if x.source or x.target not in reservoirs]
    # Someone who has one disease may catch another.
    diseases = [carriers[x] for x in entering if x.by]
    second = [
        x
        for x, c in carriers.items()
        if x.source in infected - c and x.target in c and any(d <= c for d in diseases)
    ]
    imports = [(a, b) for a, b in moves if a not in infected and b in infected]
    infections = (*(x[:2] for x in entering + second), *imports)
    if declared:
        at_risk = {first, *(x.source for x in contacts + responsive)} - infected
        paths = [p for p in unaided if not at_risk & set(p)]
        paths += [(s, x.target) for x in contacts if x.source in at_risk for s in x.by]
        paths += [x[:2] for x in contacts if x.source in infected]
        between = reachable(infected, paths) & _leading_to(infected, paths)
        passing = (between - infected - at_risk).intersection(reservoirs)
        infected = infected | passing  # They carry infection on, and hold no cases.
        doubt = _if(
            between - infected - at_risk,
            "is missing, but lies between one case and the next",
        )
        also = None
        if contacts + responsive and not set(entering) & {*contacts, *responsive}:
            doubt = doubt or "no contact leads into those that are named"
    else:
        transient = {a for a, _ in unaided}
        suspects = [
            x._replace(by=tuple(transient.intersection(x.reads or ())))
            for x in responsive
            if len(x.reads or ()) < len(states)  # Reading all, it wants their sum.
        ]
        if responsive and (not contacts or derive(contacts + suspects)[0] != infected):
            doubt = "a Responsive rate may be an infection"
        apart = _self_sustaining(infected, within, entering)
        curable = {bool(c & {a for a, b in unaided if b not in c}) for c in diseases}
        lost = any(
            x.source in c and x.target not in c for x in second for c in diseases
        )
        if len(apart) > 1:  # Contagious fear looks just like a second strain.
            names = " and ".join(min(c, key=states.index) for c in apart)
            doubt = doubt or f"{names} spread each by itself, and one may be no disease"
        if len(curable) > 1 or lost:
            doubt = doubt or "two things spread, and one may be no disease"
        later = reachable(infected, paths)
        silent = {
            x.target
            for x in contacts
            if not infected & {*x[:2]} and later & reachable([x.target], paths)
        }
        idle = infected - {s for x in (*links, *moves) for s in x[:2]}
        also = doubt or _if(silent, "may hold cases that infect nobody")
        also = also or _if(
            set() if chainless else idle,
            "may be a source of infection that holds no cases",
        )
        also = also or (None if infected else "nothing in the model spreads by contact")
    ordered = tuple(s for s in states if s in infected)
    return Cases(ordered, tuple(dict.fromkeys(infections)), doubt, also)


def _self_sustaining(
    infected: set[str], within: list[Pair], entering: list[Link]
) -> list[set[str]]:
    """Each largest set of states whose cases lead to new cases in all of them."""
    spread = [(s, x.target) for x in entering for s in x.by if s in infected]
    paths, found = within + spread, []
    for cause, case in spread:
        cycle = reachable([case], paths) & _leading_to([case], paths)
        found += [cycle] * (cause in cycle and cycle not in found)
    return found


def _derived(
    first: str, contacts: list[Link], unaided: list[Pair], moves: tuple[Pair, ...]
) -> tuple[set[str], list[Pair], str | None]:
    """The infected states, the paths that avoid the healthy, and any doubt."""
    at_risk = {x.source for x in contacts}
    apart = at_risk - reachable([first], [*unaided, *moves, *(x[:2] for x in contacts)])
    while True:
        infectious = {s for x in contacts for s in x.by} - (at_risk & {first})
        caught = {x.target for x in contacts} - (at_risk & {first})
        seeds = infectious | caught
        clean = [(a, b) for a, b in (*unaided, *moves) if b not in seeds]
        healthy = reachable({first, *apart} - seeds, clean) & {first, *at_risk}
        paths = [p for p in unaided if not healthy & set(p)]
        infected = reachable(seeds, paths) & _leading_to(infectious, paths)
        # Drop the contacts that make nobody infectious, then those among the infected.
        kept = [x for x in contacts if x.target in infected]
        if kept == contacts:
            kept = [x for x in contacts if x.source not in infected]
            # Such a contact, as tracing is, takes a case on its way.
            unaided = unaided + [x[:2] for x in contacts if x not in kept]
        if kept == contacts:
            latent = reachable(caught, [p for p in paths if p[0] not in infectious])
            unsure = (infected & at_risk) - infectious - latent
            return infected, paths, _if(unsure, "may relapse, or take imported cases")
        contacts = kept


def _if(states: set[str], doubt: str) -> str | None:
    return f"{min(states)} {doubt}" if states else None
