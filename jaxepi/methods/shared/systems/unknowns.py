"""What a system of equations solves for."""

from typing import Any, NamedTuple


class Unknowns(NamedTuple):
    """Expected people at each site, and probabilities of anything more."""

    counts: Any
    joint: Any = None
