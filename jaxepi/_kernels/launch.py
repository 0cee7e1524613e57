"""Compiling a kernel, for a GPU or for the host, and calling it from an XLA program."""

# cuda.core picks its modules as it is imported, so a type checker sees none of its names.
# pyright: reportAttributeAccessIssue=false

import ctypes
import functools
import math
import pathlib
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TextIO, TypeAlias

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxepi._kernels.batch import Batch, Unsupported
from jaxepi._kernels.source import NAME, THREADS, write_source

if TYPE_CHECKING:
    from cuda.core import ObjectCode


class ExecutionContext(Protocol):
    stream: int


class Buffer(Protocol):
    """An array of XLA's, on the host or on a GPU."""

    __cuda_array_interface__: Mapping[str, tuple[int, ...]]

    def __array__(self) -> np.ndarray: ...


# Of the size of each level, XLA's context, and the inputs and outputs.
Kernel: TypeAlias = Callable[[Sequence[int], ExecutionContext, Sequence[Buffer]], None]

_KEPT = 64  # Compiled kernels. A program that uses one keeps it alive too.
_WARP, _WARPS_TO_FILL = 32, 512
# Unused variables, and comparisons that the type of an index decides.
_HARMLESS_WARNINGS = (68, 177, 186, 514, 550)


@functools.cache
def has_nvrtc() -> bool:
    """Whether the packages of the extra `[cuda]` are installed."""
    try:
        from cuda.pathfinder import load_nvidia_dynamic_lib

        load_nvidia_dynamic_lib("nvrtc")
        from cuda.core import Program  # noqa: F401
    except (ImportError, RuntimeError):
        return False
    return True


def has_host_compiler() -> bool:
    return shutil.which("c++") is not None


def compile_cubin(
    text: str, architecture: str, logs: TextIO | None = None
) -> "ObjectCode":
    """Compile for one such as "sm_90". That needs no GPU. The registers, stack frame and
    spills of the kernel are written to the text stream `logs`, if there is one."""
    from cuda.core import Program, ProgramOptions

    options = ProgramOptions(
        arch=architecture,
        std="c++17",
        # These are then within 2 ulp, as XLA's division is, and have no branch.
        prec_div=False,
        prec_sqrt=False,
        diag_suppress=_HARMLESS_WARNINGS,
        ptxas_options=None if logs is None else "-v",
        no_cache=logs is not None,
    )
    return Program(text, "c++", options).compile("cubin", logs=logs)


@functools.lru_cache(_KEPT)
def for_gpu(text: str, architecture: str) -> Kernel:
    from cuda.core import LaunchConfig, Stream, launch

    try:
        # CUDA loads it for whichever device owns the stream that it is launched on.
        kernel = compile_cubin(text, architecture).get_kernel(NAME)
    except Exception as error:  # Its errors have no public class.
        # NVRTC may be too new for the card or the driver, and XLA can still run.
        raise Unsupported(f"an error of NVRTC ({error})") from error

    def call(sizes: Sequence[int], context: ExecutionContext, arrays: Sequence[Buffer]):
        count = math.prod(sizes)
        # Small blocks spread a small batch over all the multiprocessors.
        threads = _WARP if count < _WARP * _WARPS_TO_FILL else THREADS
        config = LaunchConfig(grid=-(-count // threads), block=threads)
        pointers = (x.__cuda_array_interface__["data"][0] for x in arrays)
        stream = Stream.from_handle(context.stream)
        launch(stream, config, kernel, *map(np.int64, sizes), *pointers)

    return call


@functools.lru_cache(_KEPT)
def for_host(text: str) -> Kernel:
    """The same source as a loop over the members, so that tests need no GPU."""
    if not has_host_compiler():
        raise RuntimeError(
            "JAXEPI_KERNELS=host needs a C++ compiler on the PATH, as c++."
        )
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "kernel.so")
        # Optimising a long function can take minutes.
        level = "-O1" if text.count("\n") < 3500 else "-O0"
        flags = "-std=c++17", level, "-w", "-shared", "-fPIC", "-xc++"
        subprocess.run(
            ["c++", *flags, "-", "-o", path], input=text, text=True, check=True
        )
        kernel = getattr(ctypes.CDLL(str(path)), NAME)

    def call(sizes: Sequence[int], _: ExecutionContext, arrays: Sequence[Buffer]):
        pointers = (ctypes.c_void_p(np.asarray(x).ctypes.data) for x in arrays)
        kernel(*map(ctypes.c_int64, sizes), *pointers)

    return call


def _architecture() -> str:
    found = {d.compute_capability for d in jax.local_devices(backend="cuda")}
    if len(found) > 1:
        raise Unsupported("GPUs of several kinds")
    return "sm_" + found.pop().replace(".", "")


def run_in_kernel(
    fn: Callable[..., Sequence[jax.Array]],
    args: Sequence[jax.Array],
    batch: Batch,
    on_host: bool,
) -> list[jax.Array]:
    """Return nested `vmap`s of `fn`, by a kernel that is compiled now. Call it under `jit`.

    Raises:
        Unsupported: if there can be no such kernel.
    """
    source, count = write_source(fn, batch.member(args), batch), math.prod(batch.sizes)
    kernel = for_host(source.text) if on_host else for_gpu(source.text, _architecture())
    shapes = [
        jax.ShapeDtypeStruct((x.size, count) if last else (count, x.size), x.dtype)
        for x, last in source.outputs
    ]

    def callback(
        context: ExecutionContext, outputs: list[Buffer], *inputs: Buffer
    ) -> None:
        kernel(batch.sizes, context, [*inputs, *outputs])

    # In a loop, XLA then records the launch in a CUDA graph and calls Python only once.
    call = buffer_callback(callback, shapes, command_buffer_compatible=True)
    outputs = zip(call(*(args[i] for i in source.inputs)), source.outputs, strict=True)
    rows = [x.T if output.members_last else x for x, output in outputs]
    return [rows[i].reshape(batch.sizes + type.shape) for type, i in source.results]
