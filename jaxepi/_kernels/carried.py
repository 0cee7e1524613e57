"""Values that a loop changes or a branch chooses, where all other tensors never change."""

from collections.abc import Sequence

import numpy as np

from jaxepi._kernels.code import Scalar
from jaxepi._kernels.tensors import Memory, Tensor, in_registers


class Carried:
    """One such value: in variables, or else in a buffer."""

    def __init__(self, memory: Memory, first: Tensor, in_memory: bool):
        self.memory, self.first, code = memory, first, memory.code
        before = len(code)
        self.buffer = memory.taken_over(first) if in_memory else None
        self.filling = range(before, len(code))  # The statements that copy `first`.
        entries = [] if in_memory else first.entries()
        self.variables = [code.variable(first.type.dtype, "{0}", x) for x in entries]
        self._in_registers = in_registers(code, first.type, self.variables)

    def value(self, owned: bool = True) -> Tensor:
        """Return it as it is now. If `owned`, the present block may update it in place."""
        if self.buffer is None:
            return self._in_registers
        self.buffer.owner = self.memory.code.block if owned else None
        return self.buffer.tensor()


def assign(
    memory: Memory, targets: Sequence[Carried], values: Sequence[Tensor]
) -> None:
    """Give all the targets their new values at once. A value may read any target, so all
    are read before any is written."""
    variables, scalars, copies = [], [], []
    for target, x in zip(targets, values, strict=True):
        if target.buffer is None:
            variables += target.variables
            scalars += x.entries()
        elif memory.owned(x) is not target.buffer:
            copies.append((target.buffer, memory.copied(x)))
    memory.code.assign(variables, scalars)
    for buffer, copy in copies:
        buffer.fill(copy.tensor())


def drop_needless_filling(
    carried: Sequence[Carried], later: Sequence[Tensor], going: Scalar
) -> None:
    """A `scan` fills its results with zeros before it overwrites every row, which doubles
    what a kernel writes. Call this at the end of a loop's body, to drop such filling where
    the loop counts through the rows, writes one in each turn, and reads none."""
    for counter, after in zip(carried, later, strict=True):
        if counter.first.shape or counter.first.type.dtype.kind not in "iu":
            continue
        code, (i,), start = counter.memory.code, counter.variables, counter.first.at(())
        from_zero = isinstance(start, np.generic) and start == 0
        if not from_zero or after.at(()) is not code.apply("add", i, i.dtype.type(1)):
            continue
        for x in carried:
            if not (buffer := x.buffer) or buffer.is_read or buffer.within:
                continue
            rows = buffer.type.shape[0]
            if (
                rows <= np.iinfo(i.dtype).max
                and going is code.apply("LT", i, i.dtype.type(rows))
                and (code.block, code.clamp(i, rows - 1)) in buffer.rows_written
            ):
                code.erase(x.filling)
