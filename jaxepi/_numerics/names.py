"""Errors for misspelt names."""

import difflib
from collections.abc import Iterable
from typing import Any


class UnknownName(KeyError, ValueError):
    """A name that was looked up, or passed as an argument, and does not exist."""

    def __str__(self) -> str:
        return self.args[0]


def unknown(what: str, name: Any, known: Iterable[Any]) -> UnknownName:
    """An error for a name that isn't among `known`, with the nearest that is."""
    known = list(known)
    folded = {str(k).casefold(): k for k in known[:10_000]}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    listed = ", ".join(map(_quoted, known[:20])) + (", ..." if len(known) > 20 else "")
    hint = f" Did you mean {_quoted(folded[near[0]])}?" if near else ""
    return UnknownName(f"Unknown {what} {_quoted(name)}. Use one of {listed}.{hint}")


def one_of(what: str, name: Any, known: tuple[str, ...]) -> str:
    """`name`, if it is among `known`."""
    if name not in known:
        raise unknown(what, name, known)
    return name


def _quoted(name: Any) -> str:
    return f'"{name}"' if isinstance(name, str) else repr(name)


class Default:
    """An attribute's value unless a subclass gives one.

    A plain value would become the default of a subclass's field of that name, and every
    later field would then need a default too.
    """

    def __init__(self, value: Any):
        self.value = value

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            raise AttributeError
        return self.value
