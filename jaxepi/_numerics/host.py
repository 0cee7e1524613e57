"""Running a batch on the host's cores, from inside an accelerator's program.

`compute_on("device_host")` would say this in one line, but it ends the process at an event
loop. So a callback calls a program that is compiled for the CPU.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._kernels.batch import Batch
from jaxepi._numerics.chunks import on_cores
from jaxepi._numerics.compiling import Executable
from jaxepi._numerics.waiting import cores

Numbers = TypeVar("Numbers", Array, np.ndarray)

_CHUNKS_PER_CORE = 2  # Members differ in length, so a core that is done takes another.


def device() -> jax.Device | None:  # pyright: ignore[reportInvalidTypeForm]
    """Return the host's CPU, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


class OnHost:
    """`fn` of one member's `args`, compiled now for this batch."""

    def __init__(
        self,
        fn: Callable[..., list[Array]],
        args: Sequence[jax.ShapeDtypeStruct],
        batch: Batch,
    ):
        self.batch, self.size, self.x64 = (
            batch,
            math.prod(batch.sizes),
            jax.enable_x64.value,
        )
        self.count = count = -(-self.size // (_CHUNKS_PER_CORE * cores()))
        axes = [0 if any(levels) else None for levels in batch.mapped]

        def chunk(xs: list[Array]) -> tuple[list[Array], None]:
            if count > 1:
                return jax.vmap(fn, axes)(*xs), None
            # The form for one member is quicker, to compile and to run.
            one = (x if a is None else x[0] for x, a in zip(xs, axes, strict=True))
            return [y[None] for y in fn(*one)], None

        cpu = jax.sharding.SingleDeviceSharding(device())
        shapes = [
            jax.ShapeDtypeStruct((count,) * (a == 0) + x.shape, x.dtype, sharding=cpu)
            for x, a in zip(args, axes, strict=True)
        ]
        self.run = Executable(jax.jit(chunk).trace(shapes), alone=False)

    def __call__(self, xs: Sequence[Array]) -> list[Array]:
        """Return the results, on the device of the program that is being traced."""
        inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in xs]
        results = [
            jax.ShapeDtypeStruct(self.batch.sizes + y.shape[1:], y.dtype)
            for y in self.run.shapes
        ]

        def callback(data: Array) -> np.ndarray:
            rows = functools.partial(self._rows, _unpacked(np.asarray(data), inputs))
            with jax.enable_x64(self.x64):
                out = on_cores(self.run, rows, self.size, self.count, progress=False)
            return np.concat([_as_bytes(y) for y in out])

        # All arrays cross as one row of bytes. A transfer costs far more than its bytes do,
        # and a callback would narrow float64 if only a context of this thread enabled it.
        like = jax.ShapeDtypeStruct((sum(map(_length, results)),), np.uint8)
        data = jax.pure_callback(callback, like, jnp.concat([*map(_as_bytes, xs)]))
        return _unpacked(data, results)

    def _rows(
        self, arrays: Sequence[np.ndarray], first: int
    ) -> list[np.ndarray | Array]:
        """Return the arguments of the chunk from member `first` on, padded by the last."""
        members = np.minimum(first + np.arange(self.count), self.size - 1)
        index = np.unravel_index(members, self.batch.sizes) if self.batch.sizes else ()
        return [
            x[tuple(itertools.compress(index, levels))]
            for x, levels in zip(arrays, self.batch.mapped, strict=True)
        ]


def _as_bytes(x: Numbers) -> Numbers:
    return x.ravel().view(np.uint8)


def _unpacked(data: Numbers, like: Sequence[jax.ShapeDtypeStruct]) -> list[Numbers]:
    ends = itertools.accumulate(map(_length, like))
    return [
        data[end - _length(x) : end].view(x.dtype).reshape(x.shape)
        for x, end in zip(like, ends, strict=True)
    ]


def _length(x: jax.ShapeDtypeStruct) -> int:
    return x.size * x.dtype.itemsize
