"""What a run carries beside its people."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

# A switch is spent when its time has run out, and its count is still high.
READY, ON, SPENT = 0, 1, 2


class Memory(NamedTuple):
    """Where each switch stands and when it last turned on; and the x of each drift, then
    the factor of each white noise. What a model lacks is None."""

    phase: Int[Array, "switches *trials"] | Any = None
    since: Float[Array, "switches *trials"] | Any = None
    noise: Float[Array, "noises *trials"] | Any = None

    @property
    def on(self) -> Any:
        return None if self.phase is None else self.phase == ON
