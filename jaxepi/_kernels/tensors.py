"""Arrays inside a thread: as functions of an index, in registers, or in memory.

The specification defines each operation by the entry of its result at an index, and so
does this package. A small result is then worked out at once, with a variable for each
entry. A large one stays a function, and only the entries that are read cost anything. That
keeps a table which all threads share, such as the saved times, out of each one's stack.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxepi._kernels.batch import Unsupported
from jaxepi._kernels.code import Code, Position, Scalar, as_position, as_scalar
from jaxepi._kernels.elementwise import C_TYPES, literal

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[Position, ...]

SMALL = 256  # The most entries that are written out one by one.
FEW = 16  # The most among which a run-time index chooses by comparisons, in registers.
_MOST_ENTRIES = 2**24  # Of one thread's array in memory.


class TensorType(NamedTuple):
    shape: Shape
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Tensor:
    """An array that never changes.

    Attributes:
        at: gives the entry at an index that is in range, and emits any code for it.
        in_registers: whether it draws on several entries that are worked out already.
        stored: where its entries lie in their order, if they do.
    """

    type: TensorType
    at: Callable[[Index], Scalar]
    in_registers: bool = False
    stored: "Stored | None" = None

    @property
    def shape(self) -> Shape:
        return self.type.shape

    def entries(self) -> list[Scalar]:
        return [self.at(index) for index in np.ndindex(self.shape)]


def ravel(index: Sequence[Position], shape: Shape) -> Position:
    flat: Position = 0
    for i, n in zip(index, shape, strict=True):
        flat = flat * n + i
    return flat


def unravel(flat: Position, shape: Shape) -> Index:
    index: list[Position] = []
    for n in reversed(shape[1:]):
        flat, index = flat // n, [flat % n, *index]
    return (flat, *index) if shape else ()


def each_index(code: Code, shape: Shape, visit: Callable[[Index], None]) -> None:
    """Visit the indices in order: in loops over the first axes, until few are left."""
    if math.prod(shape) <= FEW:
        for index in np.ndindex(shape):
            visit(index)
    elif shape[0] == 1:
        each_index(code, shape[1:], lambda rest: visit((0, *rest)))
    else:
        with code.loop(0, shape[0]) as i:
            each_index(code, shape[1:], lambda rest: visit((i, *rest)))


def in_registers(code: Code, type: TensorType, entries: Sequence[Scalar]) -> Tensor:
    """Return the tensor that has these entries, in C order."""

    def as_array() -> str:
        name, fields = code.name("a"), ", ".join("{}" for _ in entries)
        code.emit(f"const {C_TYPES[type.dtype]} {name}[] = {{{{{fields}}}}};", *entries)
        return name

    def at(index: Index) -> Scalar:
        if isinstance(flat := ravel(index, type.shape), int):
            return entries[flat]
        if len(entries) > FEW:
            return code.let(type.dtype, code.once(as_array, as_array) + "[{0}]", flat)
        # An array with a run-time index would go to the stack, which is slow.
        found = entries[0]
        for k, entry in enumerate(entries[1:], 1):
            found = code.apply("select", code.within(flat, k, k + 1), entry, found)
        return found

    return Tensor(type, at, type.size > 1)


def computed(
    code: Code, type: TensorType, at: Callable[[Index], Scalar], *operands: Tensor
) -> Tensor:
    """Return the result of arithmetic: worked out now if it is small, or else when read.

    What comes from tables alone is a table too, unless it has only a few entries.
    """
    registers = any(x.in_registers for x in operands)
    if type.size <= (SMALL if registers else FEW):
        return in_registers(code, type, [at(index) for index in np.ndindex(type.shape)])
    return Tensor(type, lambda i: code.once((at, i), lambda: at(i)), registers)


def constant(code: Code, values: np.ndarray) -> Tensor:
    type, flat = TensorType(values.shape, values.dtype), values.ravel()
    if flat.size <= FEW:
        return dataclasses.replace(
            in_registers(code, type, [*flat]), in_registers=False
        )

    def as_table() -> str:
        name, numbers = code.name("t"), ", ".join(map(_initialiser, flat))
        code.emit(f"static const {_bits_type(type)} {name}[] = {{{{{numbers}}}}};")
        return f"bitcast<{C_TYPES[type.dtype]}>({name}[{{0}}])"

    def at(index: Index) -> Scalar:
        if isinstance(k := ravel(index, type.shape), int):
            return flat[k]
        return code.let(type.dtype, code.once(as_table, as_table), k)

    return Tensor(type, at)


# A table holds bits, as C++ has no literal for NaN or infinity.
def _bits_type(type: TensorType) -> str:
    return f"u{8 * type.dtype.itemsize}"


def _initialiser(x: np.generic) -> str:
    return literal(x.view(f"u{x.itemsize}"))


class UnsafeUpdate(Exception):
    """An array is read after the update with this number has overwritten it."""


class Stored(NamedTuple):
    """A buffer, as it was after so many updates."""

    buffer: "Buffer"
    version: int

    def current(self) -> "Buffer":
        """Return the buffer, provided that it still holds the same."""
        if len(self.buffer.updates) > self.version:
            raise UnsafeUpdate(self.buffer.updates[self.version])
        return self.buffer


class Buffer:
    """A thread's own memory for one array, which a later operation may update in place.

    Tensors never change, so such an update is safe only if the old tensor is never read
    again. Two rules prove that as the code is written:

    - Only the block that owns a buffer may take it over. An inner block may run many times
      or not at all, so it makes a copy.
    - Within one block the code runs in the order in which it is written. So a read that
      comes after the buffer was taken over shows here, as an `UnsafeUpdate`. The kernel is
      then written again, with a copy in place of that update.

    Attributes:
        updates: the numbers of those that have taken it over.
        rows_written: each whole row that was stored, with the block that stored it.
        within: a larger buffer that holds this one's entries, and the place of the first.
    """

    def __init__(self, memory: "Memory", type: TensorType):
        if type.size > _MOST_ENTRIES:
            raise Unsupported(f"an array of shape {type.shape} for each thread")
        self.code, self.type, self.name = memory.code, type, memory.code.name("b")
        self.owner: object | None = self.code.block
        self.updates: list[int] = []
        self.is_read = False
        self.rows_written: list[tuple[object, Position]] = []
        self.within: tuple[Buffer, int] | None = None
        memory.buffers.append(self)

    def load(self, index: Index) -> Scalar:
        self.is_read = True
        flat = as_scalar(ravel(index, self.type.shape))
        return self.code.variable(self.type.dtype, f"{self.name}({{0}})", flat)

    def store(self, index: Index, value: Scalar, only_if: Scalar = np.True_) -> None:
        flat = as_scalar(ravel(index, self.type.shape))
        self.code.emit(f"if ({{2}}) {self.name}({{0}}) = {{1}};", flat, value, only_if)

    def fill(self, x: Tensor, first: int = 0) -> None:
        """Copy `x` to the rows from `first` on."""

        def copy(index: Index) -> None:
            self.store((index[0] + first, *index[1:]) if index else (), x.at(index))

        each_index(self.code, x.shape, copy)

    def tensor(self) -> Tensor:
        """Return what it holds now."""
        now = Stored(self, len(self.updates))
        return Tensor(self.type, lambda index: now.current().load(index), stored=now)


class Registers:
    """Like a `Buffer`, for a small array. Each store makes new variables."""

    def __init__(self, code: Code, x: Tensor):
        self.code, self.type, self.entries = code, x.type, x.entries()

    def load(self, index: Index) -> Scalar:
        return self.tensor().at(index)

    def store(self, index: Index, value: Scalar, only_if: Scalar = np.True_) -> None:
        code, flat = self.code, as_scalar(ravel(index, self.type.shape))
        known = as_position(flat)
        for k in [known] if isinstance(known, int) else range(self.type.size):
            here = code.apply("and", only_if, code.within(flat, k, k + 1))
            self.entries[k] = code.apply("select", here, value, self.entries[k])

    def tensor(self) -> Tensor:
        return in_registers(self.code, self.type, [*self.entries])


class Memory:
    """All the buffers of a kernel. The updates whose numbers are `unsafe` get a copy."""

    def __init__(self, code: Code, unsafe: Collection[int]):
        self.code, self._unsafe, self._updates = code, unsafe, itertools.count()
        self.buffers: list[Buffer] = []

    def owned(self, x: Tensor) -> Buffer | None:
        """Return the buffer of `x`, if this block may take it over."""
        buffer = x.stored and x.stored.current()
        return buffer if buffer and buffer.owner is self.code.block else None

    def copied(self, x: Tensor) -> Buffer:
        (buffer := Buffer(self, x.type)).fill(x)
        return buffer

    def taken_over(self, x: Tensor) -> Buffer:
        """Return a buffer that holds `x`, and that may be changed."""
        number, buffer = next(self._updates), self.owned(x)
        if buffer is None or buffer.type != x.type or number in self._unsafe:
            return self.copied(x)
        buffer.updates.append(number)
        return buffer
