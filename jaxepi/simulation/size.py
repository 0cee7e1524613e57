"""How to cut an ensemble into chunks."""

import math

from jaxepi.methods.shared.method import Setting
from jaxepi.methods.shared.size import trial_bytes

_FEWEST_TO_SHARE = 128  # Trials on a core, where they run side by side.
_CHUNK_BYTES = 2**22
# What may be spent on filling a block with spare trials, to save a compilation.
_SPARE_BYTES, _SPARE_DRAWS = 2**28, 2**28
_ROUNDS = 100  # A guess at those of the leaps between two saved times.


def fewest_to_share(setting: Setting) -> int:
    """The fewest trials that are worth a core of their own."""
    return min(setting.side_by_side, _FEWEST_TO_SHARE)


def chunk_sizes(
    setting: Setting, trials: int, cores: int, lasting: bool
) -> tuple[int, int]:
    """How many trials a chunk has room for, and how many to put in it.

    With `lasting`, the room does not depend on `trials`, unless they are few and costly.
    """
    width, each = setting.side_by_side, trial_bytes(setting)
    blocks = max(_CHUNK_BYTES // (each * width), 1)
    if lasting:
        blocks = blocks if setting.skips_spares else 1
        while width > trials and (
            width * each > _SPARE_BYTES
            or (width > 4 * trials and width * _draws(setting) > _SPARE_DRAWS)
        ):
            width, blocks = max(width // 16, 1), 1
    else:
        cores = max(min(cores, trials // fewest_to_share(setting)), 1)
    chunks = -(-trials // (width * blocks * cores)) * cores
    share = -(-trials // chunks)
    filled = -(-share // width) * width
    if lasting:
        return width * blocks, filled
    room = filled if chunks > 1 and width < share else share
    return room, room


def _draws(setting: Setting) -> int:
    """A trial's work in steps or leaps, as draws for one individual."""
    times, mixing = setting.times, setting.mixing
    each = 1 if mixing.individuals else 8 * sum(setting.layout.stages)
    steps = times.most or (_ROUNDS if setting.leaps else 1)
    return len(times.ts) * steps * math.prod(mixing.shape) * each
