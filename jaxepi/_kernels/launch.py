"""Compiling a kernel, for a GPU or for the host, and calling it from an XLA program."""

import ctypes
import functools
import math
import pathlib
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import Buffer, ExecutionContext, buffer_callback

from jaxepi._kernels.elementwise import Unsupported
from jaxepi._kernels.source import NAME, THREADS, Levels, write_source

if TYPE_CHECKING:
    from cuda.core import ObjectCode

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


def compile_cubin(text: str, architecture: str, logs: object = None) -> "ObjectCode":
    """Compile for one such as "sm_90". That needs no GPU. The registers, stack frame and
    spills of the kernel are written to the text stream `logs`, if there is one."""
    from cuda.core import Program, ProgramOptions

    options = ProgramOptions(
        arch=architecture,
        std="c++17",
        prec_div=False,  # As in XLA on a GPU: within 2 ulp, and with no branch.
        diag_suppress=_HARMLESS_WARNINGS,
        ptxas_options=None if logs is None else "-v",
        no_cache=logs is not None,
    )
    return Program(text, "c++", options).compile("cubin", logs=logs)


@functools.lru_cache(_KEPT)
def for_gpu(text: str, architecture: str) -> Kernel:
    from cuda.core import LaunchConfig, Stream, launch

    # CUDA loads it for whichever device owns the stream that it is launched on.
    kernel = compile_cubin(text, architecture).get_kernel(NAME)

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
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "kernel.so")
        flags = "-std=c++17", "-O1", "-w", "-shared", "-fPIC", "-xc++"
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
    member: Sequence[jax.ShapeDtypeStruct],
    args: Sequence[jax.Array],
    sizes: tuple[int, ...],
    mapped: Sequence[Levels],
    platform: str,
) -> list[jax.Array]:
    """Return nested `vmap`s of `fn`, by a kernel that is compiled now. Call it under `jit`.

    Args:
        member: the shapes of one member's arguments.
        args: the arguments, each with an axis in front for each level that maps it.
        sizes: of the levels, from the outermost in. Each result has these axes in front.
        mapped: for each argument, which levels map it.
        platform: "cuda" or "cpu".

    Raises:
        Unsupported: if there can be no such kernel.
    """
    source, count = write_source(fn, member, mapped, len(sizes)), math.prod(sizes)
    on_host = platform == "cpu"
    kernel = for_host(source.text) if on_host else for_gpu(source.text, _architecture())
    shapes = [
        jax.ShapeDtypeStruct(
            (type.size, count) if members_last else (count, type.size), type.dtype
        )
        for type, members_last in source.outputs
    ]

    def callback(context: ExecutionContext, outputs: list[Buffer], *inputs: Buffer):
        kernel(sizes, context, [*inputs, *outputs])

    # In a loop, XLA then records the launch in a CUDA graph and calls Python only once.
    call = buffer_callback(callback, shapes, command_buffer_compatible=True)
    outputs = call(*(args[i] for i in source.inputs))
    return [
        jnp.reshape(
            outputs[i].T if source.outputs[i].members_last else outputs[i],
            sizes + type.shape,
        )
        for type, i in source.results
    ]
