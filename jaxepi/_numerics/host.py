"""Running a batch on the host's cores, from inside an accelerator's program.

`compute_on("device_host")` would say this in one line, but it ends the process at an event
loop. So a callback calls a program that is compiled for the CPU.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt8

from jaxepi._numerics.chunks import on_cores
from jaxepi._numerics.compiling import Executable
from jaxepi._numerics.waiting import cores

_CHUNKS_PER_CORE = 2  # Members differ in length, so a core that is done takes another.


def device() -> jax.Device | None:  # pyright: ignore[reportInvalidTypeForm]
    """Return the host's CPU, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


class OnHost:
    """`fn` of one member's `args`, compiled now for a batch of the shape `sizes`.

    `mapped` says, for each argument, which of the batch's axes it has in front.
    """

    def __init__(
        self,
        fn: Callable[..., list[Array]],
        args: Sequence[jax.ShapeDtypeStruct],
        sizes: tuple[int, ...],
        mapped: Sequence[Sequence[bool]],
    ):
        self.sizes, self.mapped, self.x64 = sizes, mapped, jax.enable_x64.value
        self.count = count = -(-math.prod(sizes) // (_CHUNKS_PER_CORE * cores()))
        axes = [0 if any(levels) else None for levels in mapped]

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
        size = math.prod(self.sizes)
        results = [
            jax.ShapeDtypeStruct(self.sizes + y.shape[1:], y.dtype)
            for y in self.run.shapes
        ]
        inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in xs]

        def callback(data: Array) -> np.ndarray:
            arrays = _unpacked(np.asarray(data), inputs)
            with jax.enable_x64(self.x64):
                out = on_cores(
                    self.run, lambda i: self._rows(arrays, i), size, self.count, False
                )
            return _packed(out, np)

        like = jax.ShapeDtypeStruct((sum(map(_bytes, results)),), np.uint8)
        return _unpacked(jax.pure_callback(callback, like, _packed(xs, jnp)), results)

    def _rows(
        self, arrays: Sequence[np.ndarray], first: int
    ) -> list[np.ndarray | Array]:
        """Return the arguments of the chunk from member `first` on, padded by the last."""
        members = np.minimum(first + np.arange(self.count), math.prod(self.sizes) - 1)
        index = np.unravel_index(members, self.sizes) if self.sizes else ()
        return [
            x[tuple(i for i, maps in zip(index, levels, strict=True) if maps)]
            for x, levels in zip(arrays, self.mapped, strict=True)
        ]


# All arrays cross as one row of bytes. Each transfer costs far more than its bytes do, and
# a callback would narrow float64 if only a context of this thread has enabled it.
def _packed(arrays, xp) -> UInt8[Array, " bytes"]:
    return xp.concat([x.ravel().view(np.uint8) for x in arrays])


def _unpacked(data, like: Sequence[jax.ShapeDtypeStruct]) -> list:
    ends = np.cumsum([*map(_bytes, like)]).tolist()
    return [
        data[end - _bytes(x) : end].view(x.dtype).reshape(x.shape)
        for x, end in zip(like, ends, strict=True)
    ]


def _bytes(x: jax.ShapeDtypeStruct) -> int:
    return x.size * x.dtype.itemsize
