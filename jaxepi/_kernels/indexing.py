"""StableHLO's operations that make, move or update entries."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from jaxepi._kernels.batch import Unsupported
from jaxepi._kernels.code import Code, Position, Scalar, as_scalar
from jaxepi._kernels.tensors import (
    FEW,
    SMALL,
    Buffer,
    Index,
    Memory,
    Registers,
    Shape,
    Tensor,
    TensorType,
    computed,
    constant,
    each_index,
    ravel,
    unravel,
)

_LONGEST_CONSTANT = 2**16


class Operation(NamedTuple):
    """One operation of a program, with its operands as tensors.

    Attributes:
        types: those of its results.
        combine: applies its region, if it has one, to single numbers.
    """

    memory: Memory
    attributes: ir.OpAttributeMap
    operands: list[Tensor]
    types: list[TensorType]
    combine: Callable[[Sequence[Scalar]], list[Scalar]]

    @property
    def code(self) -> Code:
        return self.memory.code

    def number(self, name: str) -> int:
        return ir.IntegerAttr(self.attributes[name]).value

    def numbers(self, name: str) -> list[int]:
        return [*ir.DenseI64ArrayAttr(self.attributes[name])]


Rule: TypeAlias = Callable[[Operation], Tensor | list[Tensor]]


def _view(op: Operation, source: Callable[[Index], Index], in_order: bool) -> Tensor:
    """The first operand, read at `source(index)`. `in_order` says that this keeps the order
    of the entries, if it keeps their number."""
    x, type = op.operands[0], op.types[0]
    stored = x.stored if in_order and type.size == x.type.size else None
    return Tensor(type, lambda index: x.at(source(index)), x.in_registers, stored)


def _constant(op: Operation) -> Tensor:
    attribute, type = op.attributes["value"], op.types[0]
    if not isinstance(attribute, ir.DenseElementsAttr):
        raise Unsupported("a constant that is stored apart")
    if attribute.is_splat:
        number = np.array(attribute.get_splat_value().value)  # pyright: ignore
        value = number.astype(type.dtype).flat[0]
        return Tensor(type, lambda _: value)
    if type.size > _LONGEST_CONSTANT:
        raise Unsupported(f"a constant of shape {type.shape}")
    # MLIR may pack booleans into bits.
    values = np.array([*attribute] if type.dtype == bool else attribute)  # pyright: ignore
    return constant(op.code, values.astype(type.dtype).reshape(type.shape))


def _iota(op: Operation) -> Tensor:
    axis, type = op.number("iota_dimension"), op.types[0]
    return Tensor(
        type, lambda i: op.code.apply("convert", as_scalar(i[axis]), dtype=type.dtype)
    )


def _get_dimension_size(op: Operation) -> Tensor:
    size = np.int32(op.operands[0].shape[op.number("dimension")])
    return Tensor(op.types[0], lambda _: size)


def _reshape(op: Operation) -> Tensor:
    old, new = op.operands[0].shape, op.types[0].shape

    def source(index: Index) -> Index:
        if [n for n in old if n != 1] != [n for n in new if n != 1]:
            return unravel(ravel(index, new), old)
        # Only axes of length 1 come or go, so known positions stay known.
        kept = (i for i, n in zip(index, new, strict=True) if n != 1)
        return tuple(0 if n == 1 else next(kept) for n in old)

    return _view(op, source, True)


def _broadcast_in_dim(op: Operation) -> Tensor:
    axes, shape = op.numbers("broadcast_dimensions"), op.operands[0].shape
    pairs = [*zip(axes, shape, strict=True)]
    return _view(
        op,
        lambda i: tuple(0 if n == 1 else i[a] for a, n in pairs),
        axes == sorted(axes),
    )


def _transpose(op: Operation) -> Tensor:
    order = op.numbers("permutation")
    back = np.argsort(order).tolist()
    long = [a for a in order if op.operands[0].shape[a] > 1]
    return _view(op, lambda i: tuple(i[a] for a in back), long == sorted(long))


def _reverse(op: Operation) -> Tensor:
    axes, shape = op.numbers("dimensions"), op.types[0].shape

    def source(index: Index) -> Index:
        return tuple(
            i * -1 + (shape[a] - 1) if a in axes else i for a, i in enumerate(index)
        )

    return _view(op, source, False)


def _slice(op: Operation) -> Tensor:
    axes = [*zip(op.numbers("start_indices"), op.numbers("strides"), strict=True)]

    def source(index: Index) -> Index:
        return tuple(i * step + a for i, (a, step) in zip(index, axes, strict=True))

    return _view(op, source, True)


def _concatenate(op: Operation) -> Tensor:
    code, axis, type = op.code, op.number("dimension"), op.types[0]
    parts = [x for x in op.operands if x.shape[axis]]
    firsts = np.cumsum([0, *(x.shape[axis] for x in parts)])[:-1].tolist()
    if axis == 0 and any(map(op.memory.owned, parts)):
        return _around_buffers(op, parts, firsts)

    def at(index: Index) -> Scalar:
        found = None
        for x, first in zip(parts, firsts, strict=True):
            i, n = as_scalar(index[axis] + -first), x.shape[axis]
            if (inside := code.within(i, 0, n)) is not np.False_:
                entry = x.at((*index[:axis], code.clamp(i, n - 1), *index[axis + 1 :]))
                found = (
                    entry
                    if found is None
                    else code.apply("select", inside, entry, found)
                )
        assert found is not None
        return found

    return Tensor(type, at, len(parts) > FEW or any(x.in_registers for x in parts))


def _around_buffers(op: Operation, parts: list[Tensor], firsts: list[int]) -> Tensor:
    """Join rows without copying those that are in buffers, as the results of a loop are.

    Such a buffer becomes a part of the new one. Neither is updated from then on.
    """
    whole = Buffer(op.memory, op.types[0])
    for x, first in zip(parts, firsts, strict=True):
        if (buffer := op.memory.owned(x)) and not buffer.within:
            buffer.owner, buffer.within = None, (whole, first * math.prod(x.shape[1:]))
        else:
            whole.fill(x, first)
    whole.owner = None
    return whole.tensor()


def _pad(op: Operation) -> Tensor:
    code, (x, padding) = op.code, op.operands
    low, gaps = op.numbers("edge_padding_low"), op.numbers("interior_padding")

    def at(index: Index) -> Scalar:
        inside: Scalar = np.bool_(x.type.size > 0)
        source = []
        for i, n, first, gap in zip(index, x.shape, low, gaps, strict=True):
            last, offset = max(n - 1, 0) * (gap + 1), as_scalar(i + -first)
            i = code.clamp(offset, last)
            between = as_scalar(i % (gap + 1))
            for ok in code.within(offset, 0, last + 1), code.within(between, 0, 1):
                inside = code.apply("and", inside, ok)
            source.append(i // (gap + 1))
        if inside is np.False_:
            return padding.at(())
        return code.apply("select", inside, x.at(tuple(source)), padding.at(()))

    return Tensor(op.types[0], at, x.in_registers)


def _clamped(
    code: Code, starts: Sequence[Scalar], shape: Shape, window: Sequence[int]
) -> list[Position]:
    """Move the start of a window so that all of it lies inside the array."""
    axes = zip(starts, shape, window, strict=True)
    return [code.clamp(start, n - size) for start, n, size in axes]


def _shifted(first: Sequence[Position], index: Sequence[Position]) -> Index:
    return tuple(a + b for a, b in zip(first, index, strict=True))


def _dynamic_slice(op: Operation) -> Tensor:
    (x, *starts), type = op.operands, op.types[0]
    first = _clamped(op.code, [s.at(()) for s in starts], x.shape, type.shape)
    return computed(op.code, type, lambda i: x.at(_shifted(first, i)), x)


def _updated(
    op: Operation, updates: Shape, update: Callable[[Buffer | Registers, Index], None]
) -> Tensor:
    """The first operand, after `update(it, index)` at each index of the updates."""
    x = op.operands[0]
    if x.stored is None and max(x.type.size, math.prod(updates)) <= SMALL:
        target = Registers(op.code, x)
        for index in np.ndindex(updates):
            update(target, index)
    else:
        target = op.memory.taken_over(x)
        each_index(op.code, updates, functools.partial(update, target))
    return target.tensor()


def _apart_from(op: Operation, x: Tensor) -> Tensor:
    """Read `x` before the update if that is cheap, as it may be a view of the target."""
    return computed(op.code, x.type, x.at) if x.type.size <= FEW else x


def _dynamic_update_slice(op: Operation) -> Tensor:
    x, new, *starts = op.operands
    first = _clamped(op.code, [s.at(()) for s in starts], x.shape, new.shape)
    new = _apart_from(op, new)
    out = _updated(op, new.shape, lambda to, i: to.store(_shifted(first, i), new.at(i)))
    if out.stored and new.shape == (1, *x.shape[1:]):
        out.stored.buffer.rows_written.append((op.code.block, first[0]))
    return out


@dataclasses.dataclass
class _Windows:
    """How a gather or a scatter lays windows over its operand."""

    indices: Tensor
    rank: int  # The operand's.
    window_axes: list[int]  # Those of the result, or of the updates.
    collapsed_axes: list[int]
    batch_axes: list[int]
    batch_axes_of_indices: list[int]
    indexed_axes: list[int]
    vector_axis: int

    def place(self, index: Index) -> tuple[list[Scalar], list[Position]]:
        """Return where this entry's window starts, and the entry's offset from there."""
        outer = [i for axis, i in enumerate(index) if axis not in self.window_axes]
        starts: list[Scalar] = [np.int32(0)] * self.rank
        for k, axis in enumerate(self.indexed_axes):
            row = [*outer[: self.vector_axis], k, *outer[self.vector_axis :]]
            starts[axis] = self.indices.at(tuple(row[: len(self.indices.shape)]))
        offsets: list[Position] = [0] * self.rank
        for axis, other in zip(
            self.batch_axes, self.batch_axes_of_indices, strict=True
        ):
            offsets[axis] = outer[other - (other > self.vector_axis)]
        for axis, other in zip(self.spanned_axes, self.window_axes, strict=True):
            offsets[axis] = index[other]
        return starts, offsets

    @property
    def spanned_axes(self) -> list[int]:
        single = self.collapsed_axes + self.batch_axes
        return [axis for axis in range(self.rank) if axis not in single]


def _gather(op: Operation) -> Tensor:
    (x, indices), sizes = op.operands, op.numbers("slice_sizes")
    d = stablehlo.GatherDimensionNumbers(op.attributes["dimension_numbers"])
    windows = _Windows(
        indices, len(x.shape), d.offset_dims, d.collapsed_slice_dims,
        d.operand_batching_dims, d.start_indices_batching_dims, d.start_index_map,
        d.index_vector_dim,
    )  # fmt: skip

    def at(index: Index) -> Scalar:
        starts, offsets = windows.place(index)
        return x.at(_shifted(_clamped(op.code, starts, x.shape, sizes), offsets))

    return computed(op.code, op.types[0], at, x, indices)


def _scatter(op: Operation) -> Tensor:
    if len(op.operands) != 3:
        raise Unsupported("a scatter into several arrays")
    code, (x, indices, new) = op.code, op.operands
    indices, new = _apart_from(op, indices), _apart_from(op, new)
    d = stablehlo.ScatterDimensionNumbers(op.attributes["scatter_dimension_numbers"])
    windows = _Windows(
        indices, len(x.shape), d.update_window_dims, d.inserted_window_dims,
        d.input_batching_dims, d.scatter_indices_batching_dims,
        d.scattered_dims_to_operand_dims, d.index_vector_dim,
    )  # fmt: skip
    sizes = [1] * len(x.shape)
    for axis, other in zip(windows.spanned_axes, windows.window_axes, strict=True):
        sizes[axis] = new.shape[other]

    def update(target: Buffer | Registers, index: Index) -> None:
        starts, offsets = windows.place(index)
        # XLA drops the whole of a window that lies partly outside.
        inside: Scalar = np.True_
        for start, n, size in zip(starts, x.shape, sizes, strict=True):
            inside = code.apply("and", inside, code.within(start, 0, n - size + 1))
        place = _shifted(_clamped(code, starts, x.shape, sizes), offsets)
        (value,) = op.combine([target.load(place), new.at(index)])
        target.store(place, value, inside)

    return _updated(op, new.shape, update)


RULES: dict[str, Rule] = {
    "constant": _constant,
    "iota": _iota,
    "get_dimension_size": _get_dimension_size,
    "reshape": _reshape,
    "broadcast_in_dim": _broadcast_in_dim,
    "transpose": _transpose,
    "reverse": _reverse,
    "slice": _slice,
    "concatenate": _concatenate,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter,
}
