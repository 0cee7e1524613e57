"""Walking a StableHLO program: its operations in turn, its calls, loops and branches."""

from collections import ChainMap
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from jaxepi._kernels import indexing, reductions
from jaxepi._kernels.batch import Unsupported
from jaxepi._kernels.carried import Carried, assign, drop_needless_filling
from jaxepi._kernels.code import Scalar
from jaxepi._kernels.elementwise import C_TYPES, OPERATIONS
from jaxepi._kernels.indexing import Operation
from jaxepi._kernels.tensors import (
    FEW,
    SMALL,
    Index,
    Memory,
    Tensor,
    TensorType,
    computed,
)

Values: TypeAlias = ChainMap[ir.Value, Tensor]

_RULES = indexing.RULES | reductions.RULES
_CALLEES = {"call": "callee", "composite": "decomposition"}
_HINTS = ("optimization_barrier", "sharding_constraint")  # For XLA alone.
_DTYPES = {
    {"b": "i1", "u": f"ui{8 * x.itemsize}"}.get(x.kind, f"{x.kind}{8 * x.itemsize}"): x
    for x in C_TYPES
}


def type_of(value: ir.Value) -> TensorType:
    tensor = value.type
    if (
        not isinstance(tensor, ir.RankedTensorType)
        or str(tensor.element_type) not in _DTYPES
    ):
        raise Unsupported(f"the type {tensor}")
    return TensorType(tuple(tensor.shape), _DTYPES[str(tensor.element_type)])


class Translator:
    """Writes the code for the functions of one module."""

    def __init__(self, module: ir.Module, memory: Memory):
        self.memory, self.code = memory, memory.code
        self.functions = {
            ir.StringAttr(op.attributes["sym_name"]).value: op.regions[0]
            for op in module.body.operations
            if op.operation.name == "func.func"
        }

    def run(
        self, region: ir.Region, args: Sequence[Tensor], outer: Values | None = None
    ) -> list[Tensor]:
        """Return the region's results. It may also read the `outer` values."""
        block = region.blocks[0]
        values = (outer or ChainMap()).new_child(
            dict(zip(block.arguments, args, strict=True))
        )
        *body, last = (op.operation for op in block.operations)
        for op in body:
            values.update(zip(op.results, self._apply(op, values), strict=True))
        return [values[x] for x in last.operands]

    def _apply(self, op: ir.Operation, values: Values) -> list[Tensor]:
        name, xs = _name(op), [values[x] for x in op.operands]
        types = [type_of(x) for x in op.results]
        if name in _CALLEES:
            return self.run(self._callee(op), xs)
        if name in _HINTS:
            return xs
        if name == "custom_call":
            target = ir.StringAttr(op.attributes["call_target_name"]).value
            raise Unsupported(f"a call to a library or to Python ({target})")
        if name == "while":
            return self._while(op, xs, values)
        if name == "case":
            return self._case(op, xs[0].at(()), types, values)
        if name not in _RULES:
            return [self._elementwise(op, xs, types)]

        def combine(scalars: Sequence[Scalar]) -> list[Scalar]:
            args = [Tensor(TensorType((), x.dtype), lambda _, x=x: x) for x in scalars]
            return [x.at(()) for x in self.run(op.regions[0], args, values)]

        out = _RULES[name](Operation(self.memory, op.attributes, xs, types, combine))
        return out if isinstance(out, list) else [out]

    def _elementwise(
        self, op: ir.Operation, xs: list[Tensor], types: list[TensorType]
    ) -> Tensor:
        code, name, total_order = self.code, _name(op), False
        if name == "compare":
            direction = op.attributes["comparison_direction"]
            name = stablehlo.ComparisonDirectionAttr(direction).value
            if "compare_type" in op.attributes:
                kind = stablehlo.ComparisonTypeAttr(op.attributes["compare_type"]).value
                total_order = kind == "TOTALORDER"
        elif name == "reduce_precision" and _keeps_all_bits(op, types[0].dtype):
            return xs[0]  # `jax.checkpoint` adds these.
        elif name not in OPERATIONS and name != "clamp":
            raise Unsupported(f"the operation {op.name}")
        if name == "bitcast_convert" and xs[0].shape != types[0].shape:
            raise Unsupported("a bitcast between types of two widths")

        def at(index: Index) -> Scalar:
            args = [x.at(index if x.shape else ()) for x in xs]
            if name == "clamp":
                return code.apply("minimum", code.apply("maximum", *args[:2]), args[2])
            if total_order:
                bits = np.dtype(f"i{args[0].dtype.itemsize}")
                args = [code.apply("ordered", x, dtype=bits) for x in args]
            return code.apply(name, *args, dtype=types[0].dtype)

        return computed(code, types[0], at, *xs)

    def _while(
        self, op: ir.Operation, xs: list[Tensor], values: Values
    ) -> list[Tensor]:
        condition, body = op.regions
        carried: dict[int, Carried] = {}
        for k, (before, after) in enumerate(
            zip(body.blocks[0].arguments, _returned(body), strict=True)
        ):
            if before != after:
                most = FEW if self._is_update(after) else SMALL
                carried[k] = Carried(self.memory, xs[k], xs[k].type.size > most)

        def now(owned: bool = True) -> list[Tensor]:
            return [
                carried[k].value(owned) if k in carried else x for k, x in enumerate(xs)
            ]

        with self.code.nested("while (true)"):
            going = self.run(condition, now(owned=False), values)[0].at(())
            self.code.emit("if (!{0}) break;", going)
            results = self.run(body, now(), values)
            targets, later = [*carried.values()], [results[k] for k in carried]
            assign(self.memory, targets, later)
            drop_needless_filling(targets, later, going)
        return now()

    def _case(
        self, op: ir.Operation, choice: Scalar, types: list[TensorType], values: Values
    ) -> list[Tensor]:
        *others, last = op.regions
        results = [
            Carried(
                self.memory, Tensor(x, lambda _, x=x: x.dtype.type(0)), x.size > SMALL
            )
            for x in types
        ]
        # A choice that is out of range takes the last branch.
        headers = [f"if ({{0}} == {k})" for k in range(len(others))] + [""]
        for k, (header, branch) in enumerate(
            zip(headers, [*others, last], strict=True)
        ):
            with self.code.nested("else " * (k > 0) + header, choice):
                assign(self.memory, results, self.run(branch, [], values))
        return [x.value() for x in results]

    def _callee(self, op: ir.Operation) -> ir.Region:
        name = ir.FlatSymbolRefAttr(op.attributes[_CALLEES[_name(op)]]).value
        return self.functions[name]

    def _is_update(self, value: ir.Value) -> bool:
        """Whether it is an array with a new part, such as the saved rows of a `scan`."""
        if not isinstance(value.owner, ir.Operation | ir.OpView):
            return False
        op = value.owner.operation
        if _name(op) in _CALLEES:
            number = ir.OpResult(value).result_number
            return self._is_update(_returned(self._callee(op))[number])
        return _name(op) == "dynamic_update_slice"


def _name(op: ir.Operation) -> str:
    return op.name.partition(".")[2]


def _returned(region: ir.Region) -> list[ir.Value]:
    operations = region.blocks[0].operations
    return [*operations[len(operations) - 1].operands]


def _keeps_all_bits(op: ir.Operation, dtype: np.dtype) -> bool:
    exponent, mantissa = (
        ir.IntegerAttr(op.attributes[f"{x}_bits"]).value
        for x in ("exponent", "mantissa")
    )
    return exponent >= np.finfo(dtype).nexp and mantissa >= np.finfo(dtype).nmant
