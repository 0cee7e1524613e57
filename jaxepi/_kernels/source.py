"""The source of a whole kernel: one call of a function for each member of a batch."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.extend.mlir import ir
from jax.interpreters import mlir

from jaxepi._kernels.batch import Batch, Unsupported
from jaxepi._kernels.code import Code, as_scalar
from jaxepi._kernels.elementwise import C_TYPES, PRELUDE
from jaxepi._kernels.regions import Translator, type_of
from jaxepi._kernels.tensors import (
    FEW,
    SMALL,
    Buffer,
    Memory,
    Tensor,
    TensorType,
    UnsafeUpdate,
    ravel,
)

NAME = "jaxepi_kernel"
THREADS = 128  # The most in a block.
_MOST_POINTERS = 480  # A kernel's arguments must fit in 4 kB.

_TEMPLATE = """{prelude}{macros}
#ifdef __CUDACC__
extern "C" __global__ void __launch_bounds__({threads}) {name}({parameters}) {{
const i64 n = {count}, j = (i64)blockIdx.x * blockDim.x + threadIdx.x;
if (j < n) {{
#else
extern "C" void {name}({parameters}) {{
for (i64 n = {count}, j = 0; j < n; j++) {{
#endif
{body}
}}}}
"""


class Output(NamedTuple):
    """An array that the kernel writes, with an axis of members.

    Threads that run together write to neighbouring addresses if that axis comes last,
    which is several times faster. A few entries are not worth transposing afterwards.
    """

    type: TensorType
    members_last: bool


class Source(NamedTuple):
    """The kernel takes the size of each level as an `i64`, then a pointer for each of
    `inputs`, and then one for each of `outputs`. So one kernel serves batches of any size.

    Attributes:
        inputs: the numbers of the arguments that it reads. Each has an axis in front for
            each level that maps it.
        results: for each of the function's results, its type and the number of its output.
    """

    text: str
    inputs: list[int]
    outputs: list[Output]
    results: list[tuple[TensorType, int]]


def write_source(
    fn: Callable[..., Sequence[jax.Array]],
    args: Sequence[jax.ShapeDtypeStruct],
    batch: Batch,
) -> Source:
    """Translate `fn` of one member's `args`.

    Raises:
        Unsupported: if it has an operation or a size that a kernel does not take.
    """
    try:
        # Unlike `lower`, this keeps every constant in the module, and writes out special
        # functions such as lgamma. It is for CUDA on the host too, so that tests there meet
        # the very source that a GPU does.
        export = jax.export.export(jax.jit(fn, keep_unused=True), platforms=["cuda"])
        text = export(*args).mlir_module()
    except (ValueError, NotImplementedError) as error:
        raise Unsupported("a call to a library or to Python") from error
    with mlir.make_ir_context():
        module = ir.Module.parse(text)
        unsafe: list[int] = []
        while True:
            try:
                return _translated(module, Memory(Code(), unsafe), batch)
            except UnsafeUpdate as update:
                unsafe += update.args
            except RecursionError:
                raise Unsupported(
                    "a long chain of operations on large arrays"
                ) from None


def _translated(module: ir.Module, memory: Memory, batch: Batch) -> Source:
    depth = len(batch.sizes)
    code, translator = memory.code, Translator(module, memory)
    main = translator.functions["main"]
    types = [type_of(x) for x in main.blocks[0].arguments]
    results = translator.run(main, [_input(code, i, x) for i, x in enumerate(types)])
    held = [_in_own_buffer(memory, x) for x in results]
    body = "\n".join(code.lines())

    inputs = [i for i in range(len(types)) if f"in{i}[" in body]
    outputs = [
        x for x in memory.buffers if not x.within and (x in held or x.type.size > SMALL)
    ]
    if len(inputs) + len(outputs) > _MOST_POINTERS:
        raise Unsupported("too many arrays")
    parameters = [f"i64 size{level}" for level in range(depth)]
    parameters += [
        f"const {C_TYPES[types[i].dtype]}* __restrict__ all{i}" for i in inputs
    ]
    parameters += [f"{C_TYPES[x.type.dtype]}* __restrict__ {x.name}_" for x in outputs]
    starts = [
        f"const auto* in{i} = all{i} + {_member(batch.mapped[i])} * {types[i].size};"
        for i in inputs
    ]
    starts += [
        f"{C_TYPES[x.type.dtype]} {x.name}_[{max(x.type.size, 1)}];"
        for x in memory.buffers
        if not x.within and x not in outputs
    ]
    text = _TEMPLATE.format(
        prelude=PRELUDE,
        macros="\n".join(_macro(x, x in outputs) for x in memory.buffers),
        threads=THREADS,
        name=NAME,
        parameters=", ".join(parameters),
        count=" * ".join(["1", *(f"size{level}" for level in range(depth))]),
        body="\n".join([*starts, body]),
    )
    return Source(
        text,
        inputs,
        [Output(x.type, x.type.size > FEW) for x in outputs],
        [(x.type, outputs.index(own)) for x, own in zip(results, held, strict=True)],
    )


def _input(code: Code, number: int, type: TensorType) -> Tensor:
    text = f"in{number}[{{0}}]"
    return Tensor(
        type, lambda i: code.let(type.dtype, text, as_scalar(ravel(i, type.shape)))
    )


def _in_own_buffer(memory: Memory, x: Tensor) -> Buffer:
    buffer = x.stored and x.stored.current()
    return buffer if buffer and not buffer.within else memory.copied(x)


def _member(levels: Sequence[bool]) -> str:
    """Return the C++ for the row that thread j reads, of an array that these levels map."""
    if all(levels):
        return "j"
    row = "0"
    for level in (level for level, maps in enumerate(levels) if maps):
        inner = "".join(f" / size{k}" for k in range(level + 1, len(levels)))
        row = f"({row} * size{level} + j{inner} % size{level})"
    return row


def _macro(buffer: Buffer, is_output: bool) -> str:
    """Define where a buffer's entry k lies, which is known once all code is written."""
    if buffer.within:
        place = f"{buffer.within[0].name}((k) + {buffer.within[1]})"
    elif not is_output:
        place = f"{buffer.name}_[k]"
    elif buffer.type.size > FEW:
        place = f"{buffer.name}_[(k) * n + j]"
    else:
        place = f"{buffer.name}_[j * {buffer.type.size} + (k)]"
    return f"#define {buffer.name}(k) {place}"
