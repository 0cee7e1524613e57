"""One colour for each state, and text that stays text."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_USUAL = {
    "S": "#0072B2",
    "E": "#E69F00",
    "I": "#D55E00",
    "R": "#009E73",
    "V": "#CC79A7",
    "D": "#000000",
}
_OTHERS = ("#56B4E9", "#999999", "#F0E442", "#332288", "#882255")


def colours(states: Sequence[str]) -> dict[str, str]:
    """The usual letters keep their colours, and other states take those left over."""
    unused = [colour for state, colour in _USUAL.items() if state not in states]
    spare = itertools.cycle([*_OTHERS[:2], *unused, *_OTHERS[2:]])
    return {state: _USUAL.get(state) or next(spare) for state in states}


def literal(text: str) -> str:
    """Matplotlib reads $...$ as mathematics, and hides labels that start with _."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend_above(ax: "Axes", handles: Sequence["Artist"], letters: int = 90) -> None:
    """Outside the axes, where its markers cannot be taken for data."""
    longest = max((len(str(handle.get_label())) for handle in handles), default=1)
    columns = max(1, letters // (longest + 8))
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
    )


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure. Matplotlib is imported only when needed."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def date_axis(ax: "Axes") -> None:
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_xlabel("")
