"""StableHLO's operations that combine many entries into one, or sort them."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from jaxepi._kernels.batch import Unsupported
from jaxepi._kernels.code import INDEX, Code, Position, Scalar
from jaxepi._kernels.indexing import Operation, Rule
from jaxepi._kernels.tensors import (
    FEW,
    SMALL,
    Buffer,
    Index,
    Shape,
    Tensor,
    each_index,
    in_registers,
    unravel,
)

_LONGEST_SORT = 4096  # Sorting by insertion may take the square of this.


def _fold(
    code: Code,
    count: int,
    step: Callable[[list[Scalar], Position], list[Scalar]],
    totals: list[Scalar],
) -> list[Scalar]:
    """Apply `totals = step(totals, k)` for each k below `count`: in a loop, if many."""
    if count <= SMALL:
        for k in range(count):
            totals = step(totals, k)
        return totals
    carried = [code.variable(x.dtype, "{0}", x) for x in totals]
    with code.loop(0, count) as k:
        code.assign(carried, step([*carried], k))
    return [*carried]


def _results(op: Operation, at: Callable[[Index], list[Scalar]]) -> list[Tensor]:
    """Work out every entry now, since each is too costly to work out at each read."""
    shape = op.types[0].shape
    if math.prod(shape) <= SMALL:
        rows = [at(index) for index in np.ndindex(shape)]
        return [
            in_registers(op.code, type, [row[k] for row in rows])
            for k, type in enumerate(op.types)
        ]
    buffers = [Buffer(op.memory, type) for type in op.types]
    each_index(op.code, shape, lambda index: _store(buffers, index, at(index)))
    return [buffer.tensor() for buffer in buffers]


def _store(buffers: Sequence[Buffer], index: Index, values: Sequence[Scalar]) -> None:
    for buffer, value in zip(buffers, values, strict=True):
        buffer.store(index, value)


def _merged(given: Mapping[int, Position], others: Sequence[Position]) -> Index:
    """Return the index that has the `given` positions by axis, and the others in order."""
    rest = iter(others)
    return tuple(
        given[a] if a in given else next(rest) for a in range(len(given) + len(others))
    )


def _without(shape: Shape, axis: int) -> Shape:
    return shape[:axis] + shape[axis + 1 :]


def _reduce(op: Operation) -> list[Tensor]:
    xs, firsts = op.operands[: len(op.types)], op.operands[len(op.types) :]
    axes = sorted(op.numbers("dimensions"))
    lengths = tuple(xs[0].shape[a] for a in axes)

    def at(index: Index) -> list[Scalar]:
        def step(totals: list[Scalar], k: Position) -> list[Scalar]:
            source = _merged(dict(zip(axes, unravel(k, lengths), strict=True)), index)
            return op.combine([*totals, *(x.at(source) for x in xs)])

        return _fold(op.code, math.prod(lengths), step, [x.at(()) for x in firsts])

    return _results(op, at)


def _dot_general(op: Operation) -> list[Tensor]:
    code, (a, b), dtype = op.code, op.operands, op.types[0].dtype
    d = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
    axes_a = d.lhs_batching_dimensions + d.lhs_contracting_dimensions
    axes_b = d.rhs_batching_dimensions + d.rhs_contracting_dimensions
    lengths = tuple(a.shape[axis] for axis in d.lhs_contracting_dimensions)
    # The result has the batch's axes, then the free ones of a, and then those of b.
    batch, middle = len(d.lhs_batching_dimensions), len(a.shape) - len(lengths)

    def at(index: Index) -> list[Scalar]:
        def step(totals: list[Scalar], k: Position) -> list[Scalar]:
            def factor(x: Tensor, axes: list[int], free: Index) -> Scalar:
                given = zip(axes, index[:batch] + unravel(k, lengths), strict=True)
                return code.apply(
                    "convert", x.at(_merged(dict(given), free)), dtype=dtype
                )

            x, y = (
                factor(a, axes_a, index[batch:middle]),
                factor(b, axes_b, index[middle:]),
            )
            return [code.apply("add", totals[0], code.apply("multiply", x, y))]

        return _fold(code, math.prod(lengths), step, [dtype.type(0)])

    return _results(op, at)


def _cumulative_axis(op: Operation) -> tuple[int, bool]:
    """Return the axis of a window that JAX made for `cumsum` or its kin, and whether it
    runs backwards. Any other window is refused."""
    shape, window = op.operands[0].shape, op.numbers("window_dimensions")
    padding = [0] * 2 * len(shape)
    if "padding" in op.attributes:
        padding = [*ir.DenseIntElementsAttr(op.attributes["padding"])]  # pyright: ignore
    steps = ("window_strides", "base_dilations", "window_dilations")
    plain = all({*op.numbers(x)} == {1} for x in steps if x in op.attributes)
    for (axis, n), end in itertools.product(enumerate(shape), (0, 1)):
        whole = [n if a == axis else 1 for a in range(len(shape))]
        padded = [(n - 1) * (k == 2 * axis + end) for k in range(len(padding))]
        if plain and len(op.types) == 1 and (window, padding) == (whole, padded):
            return axis, bool(end)
    raise Unsupported("a reduction over moving windows")


def _reduce_window(op: Operation) -> Tensor:
    axis, backwards = _cumulative_axis(op)
    code, (x, first), type = op.code, op.operands, op.types[0]
    n, small = type.shape[axis], type.size <= (SMALL if x.in_registers else FEW)
    found: dict[Index, Scalar] = {}
    buffer = None if small else Buffer(op.memory, type)

    def row(others: Index) -> None:
        def step(totals: list[Scalar], k: Position) -> list[Scalar]:
            index = _merged({axis: k * -1 + (n - 1) if backwards else k}, others)
            (total,) = op.combine([*totals, x.at(index)])
            found[index] = total
            if buffer:
                buffer.store(index, total)
            return [total]

        _fold(code, n, step, [first.at(())])

    if buffer:
        each_index(code, _without(type.shape, axis), row)
        return buffer.tensor()
    for others in np.ndindex(_without(type.shape, axis)):
        row(others)
    return in_registers(code, type, [found[i] for i in np.ndindex(type.shape)])


def _sort(op: Operation) -> list[Tensor]:
    """By insertion, which is stable, and quick for times that are nearly in order."""
    code, shape = op.code, op.types[0].shape
    axis = op.number("dimension") % len(shape)
    if shape[axis] > _LONGEST_SORT:
        raise Unsupported(f"a sort of {shape[axis]} entries")
    buffers = [*map(op.memory.copied, op.operands)]

    def row(others: Index) -> None:
        def entries(k: Position) -> list[Scalar]:
            return [buffer.load(_merged({axis: k}, others)) for buffer in buffers]

        with code.loop(1, shape[axis]) as k:
            new, gap = entries(k), code.variable(INDEX, "{0}", k)
            with code.nested("for (; {0} > 0; {0}--)", gap):
                earlier = entries(gap + -1)
                pairs = [x for pair in zip(new, earlier, strict=True) for x in pair]
                code.emit("if (!{0}) break;", *op.combine(pairs))
                _store(buffers, _merged({axis: gap}, others), earlier)
            _store(buffers, _merged({axis: gap}, others), new)

    each_index(code, _without(shape, axis), row)
    return [buffer.tensor() for buffer in buffers]


RULES: dict[str, Rule] = {
    "reduce": _reduce,
    "dot_general": _dot_general,
    "reduce_window": _reduce_window,
    "sort": _sort,
}
