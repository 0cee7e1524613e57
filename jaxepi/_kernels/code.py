"""The statements of a kernel, as they are written.

The C++ compiler would fold constants, share repeated expressions and drop dead ones. Doing
so here as well keeps the source short, and lets known indices stay known.
"""

import contextlib
import dataclasses
import itertools
import operator
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxepi._kernels.batch import Unsupported
from jaxepi._kernels.elementwise import C_TYPES, COMPARISONS, form, literal

T = TypeVar("T")
BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
# Past these a thread spills most of its state into memory, and NVRTC can take minutes:
# statements in all, those that are not dead, and variables that are needed at one time.
_MOST_STATEMENTS, _MOST_KEPT, _MOST_LIVE = 150_000, 28_000, 1500
# Only integers and booleans are folded, as NumPy rounds floats in its own way.
_FOLDS: dict[str, Callable[..., object]] = {
    "add": np.add, "subtract": np.subtract, "multiply": np.multiply,
    "maximum": np.maximum, "minimum": np.minimum, "convert": lambda x: x,
    "and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert,
    "EQ": operator.eq, "NE": operator.ne, "LT": operator.lt, "LE": operator.le,
    "GT": operator.gt, "GE": operator.ge,
}  # fmt: skip
_NEUTRAL = {"add": 0, "multiply": 1, "or": 0, "xor": 0}


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """A number that is known only at run time. Its operators serve for indices, which are
    never negative where they are divided."""

    code: "Code"
    name: str
    dtype: np.dtype

    def __add__(self, other: "Position") -> "Position":
        return as_position(self.code.apply("add", self, as_scalar(other)))

    def __mul__(self, other: int) -> "Position":
        return other and as_position(self.code.apply("multiply", self, np.int32(other)))

    def __floordiv__(self, n: int) -> "Position":
        return self if n == 1 else self.code.let(INDEX, f"(u32){{0}} / {n}", self)

    def __mod__(self, n: int) -> "Position":
        return 0 if n == 1 else self.code.let(INDEX, f"(u32){{0}} % {n}", self)

    __radd__ = __add__


Scalar: TypeAlias = Variable | np.generic
Position: TypeAlias = Variable | int  # Along an axis. As a variable it is an int32.


def as_scalar(x: Position) -> Scalar:
    return x if isinstance(x, Variable) else np.int32(x)


def as_position(x: Scalar) -> Position:
    return x if isinstance(x, Variable) else int(x.item())


class _Statement(NamedTuple):
    text: str
    uses: list[Variable]
    defines: Variable | None  # If so, it is dropped unless that is used.


class Code:
    """A list of C++ statements that grows at its end."""

    def __init__(self) -> None:
        self._statements: list[_Statement] = []
        self._numbers = itertools.count()
        self._known: ChainMap[Hashable, object] = (
            ChainMap()
        )  # A map for each open block.
        self.block = object()  # Stands for the innermost of those.

    def name(self, prefix: str) -> str:
        """Return a new name. The prefixes "i" and "u" are taken by the integer types."""
        return f"{prefix}{next(self._numbers)}"

    def emit(
        self, text: str, *operands: Scalar, defines: Variable | None = None
    ) -> None:
        """Add a statement, whose fields are filled by the operands."""
        if len(self._statements) > _MOST_STATEMENTS:
            raise Unsupported("too many operations")
        text = text.format(*map(_text, operands))
        uses = [x for x in operands if isinstance(x, Variable)]
        self._statements.append(_Statement(text, uses, defines))

    def variable(self, dtype: np.dtype, text: str, *operands: Scalar) -> Variable:
        """Return a new variable, with the value that the expression has at this point."""
        new = Variable(self, self.name("v"), dtype)
        self.emit(f"{C_TYPES[dtype]} {new.name} = {text};", *operands, defines=new)
        return new

    def let(self, dtype: np.dtype, text: str, *operands: Scalar) -> Variable:
        """`variable`, for an expression whose value depends on its operands alone."""
        key = dtype, text, *map(_text, operands)
        return self.once(key, lambda: self.variable(dtype, text, *operands))

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, or what it gave for this key in a block that is still open."""
        if (found := self._known.get(key)) is None:
            found = self._known[key] = make()
        return found  # pyright: ignore[reportReturnType]

    def apply(self, name: str, *xs: Scalar, dtype: np.dtype | None = None) -> Scalar:
        """Apply an elementwise operation. `dtype` is the result's, if it is another."""
        operand = xs[-1].dtype
        result = BOOL if name in COMPARISONS else operand if dtype is None else dtype
        if (folded := _folded(name, xs, result)) is not None:
            return folded
        return self.let(result, form(name, operand, result), *xs)

    def assign(self, targets: list[Variable], values: list[Scalar]) -> None:
        """Give all the variables their new values at once."""
        pairs = [(a, b) for a, b in zip(targets, values, strict=True) if a is not b]
        copies = [(a, self.variable(a.dtype, "{0}", b)) for a, b in pairs]
        for pair in copies:
            self.emit("{0} = {1};", *pair)

    @contextlib.contextmanager
    def nested(self, header: str, *operands: Scalar) -> Iterator[None]:
        """Open a block, such as the body of a loop."""
        self.emit(header + " {{", *operands)
        outer = self._known, self.block
        self._known, self.block = self._known.new_child(), object()
        yield
        self._known, self.block = outer
        self.emit("}}")

    @contextlib.contextmanager
    def loop(self, first: int, end: int) -> Iterator[Variable]:
        """Open a loop over `range(first, end)`."""
        i = Variable(self, self.name("k"), INDEX)
        with self.nested(f"for (i32 {{0}} = {first}; {{0}} < {end}; {{0}}++)", i):
            yield i

    def __len__(self) -> int:
        return len(self._statements)

    def erase(self, numbers: range) -> None:
        """Take back the statements with these numbers, which must be whole blocks."""
        for number in numbers:
            self._statements[number] = _Statement("", [], None)

    def clamp(self, x: Scalar, most: int) -> Position:
        """Return an integer of any type as the nearest position from 0 to `most`."""
        if not isinstance(x, Variable) or not most:
            return most and min(max(int(x.item()), 0), most)  # pyright: ignore
        return self.let(INDEX, f"{{0}} <= 0 ? 0 : {{0}} > {most} ? {most} : {{0}}", x)

    def within(self, x: Scalar, first: int, end: int) -> Scalar:
        """Return whether an integer of any type is in `range(first, end)`."""
        if not isinstance(x, Variable):
            return np.bool_(first <= int(x.item()) < end)
        return self.let(BOOL, f"{{0}} >= {first} && {{0}} < {end}", x)

    def lines(self) -> list[str]:
        """Return the statements that have any effect, unless they are too much to gain."""
        live: set[Variable] = set()
        kept = []
        for text, uses, defines in reversed(self._statements):
            if text and (defines is None or defines in live):
                live -= {defines}
                live.update(uses)
                kept.append(text)
            if len(live) > _MOST_LIVE or len(kept) > _MOST_KEPT:
                raise Unsupported("a state too large for a thread")
        return kept[::-1]


def _text(x: Scalar) -> str:
    return x.name if isinstance(x, Variable) else literal(x)


def _folded(name: str, xs: tuple[Scalar, ...], result: np.dtype) -> Scalar | None:
    """Return the result if it needs no statement."""
    known = [x for x in xs if isinstance(x, np.generic)]
    if name == "select" and (xs[1] is xs[2] or isinstance(xs[0], np.generic)):
        return xs[1] if xs[0] else xs[2]
    if name in ("convert", "bitcast_convert") and xs[0].dtype == result:
        return xs[0]
    if name not in _FOLDS or not known or "f" in (result.kind, xs[0].dtype.kind):
        return None
    if len(known) == len(xs):
        return np.asarray(_FOLDS[name](*known)).astype(result).flat[0]
    other = next(x for x in xs if isinstance(x, Variable))
    if result == BOOL and name in ("and", "or"):
        return other if bool(known[0]) == (name == "and") else known[0]
    return other if known[0].item() == _NEUTRAL.get(name) else None
