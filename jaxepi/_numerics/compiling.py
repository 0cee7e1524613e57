"""`jit` with a bounded cache.

JAX keeps thousands of programs for each function. Each holds megabytes and hundreds of
memory mappings, and a process that runs out of mappings crashes.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.core

from jaxepi._numerics.arrays import is_traced, to_jax
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.settings import kernel_mode, usual_settings
from jaxepi._numerics.versions import get_opaque_trace_state
from jaxepi._numerics.waiting import in_threads

T = TypeVar("T")

# Of all functions together. The least recently used is dropped.
MOST_PROGRAMS, _MOST_SMALL = 48, 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rest:
    """All of a pytree but its arrays. Types tell 1 from 1.0 and True."""

    structure: Any
    leaves: tuple[tuple[type, Any] | None, ...]

    def joined(self, arrays: list[Any]) -> Any:
        left = iter(arrays)
        leaves = [next(left) if x is None else x[1] for x in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def split_arrays(tree: Any) -> tuple[list[Any], Rest]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
    arrays = [x for x, other in zip(leaves, others, strict=True) if other is None]
    return arrays, Rest(structure, others)


def _jitted(fn: Callable[..., Any], rest: Rest, shapes: Hashable) -> Any:
    """A function of its own for each program, which JAX frees along with it."""

    @usual_settings
    def flat(arrays: list[Any]) -> tuple[list[Any], Rest]:
        return split_arrays(fn(*rest.joined(arrays)))

    flat.__name__ = flat.__qualname__ = fn.__name__
    return jax.jit(flat)


def runs_now(args: Any) -> bool:
    """Whether a call on `args` would run at once, as one compiled program."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        outside = state == get_opaque_trace_state()
    return outside and not is_traced(args) and not jax.config.jax_disable_jit  # pyright: ignore


# For a long loop of small operations. A CPU keeps each on one core, with the widest
# vectors. A GPU runs those side by side that do not depend on each other.
_ALONE_ON_CPU = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)
_ALONE_ON_GPU = (("xla_gpu_command_buffer_scheduling_mode", "CONCURRENT"),)


@functools.cache
def _if_known(options: tuple[tuple[str, str | int], ...]) -> Any:
    """The options, if this XLA knows them."""
    named: Any = dict(options)
    try:
        jax.jit(lambda: 0).lower().compile(named)
    except jax.errors.JaxRuntimeError:
        return None
    return named


class Executable:
    """A compiled function of the arrays in its arguments, for any thread to call."""

    def __init__(self, traced: Any, alone: bool):
        # A tracer belongs to one thread.
        self.in_any_thread = not is_traced(traced.jaxpr.consts)
        self.shapes, self.rest = traced.out_info
        self.call: Any = None
        if self.in_any_thread:
            options = _ALONE_ON_CPU if on_cpu() else _ALONE_ON_GPU
            self.call = traced.lower().compile(_if_known(options) if alone else None)

    def arrays(self, arrays: list[Any]) -> list[Any]:
        return self.call(arrays)[0]


class compiled(Generic[T]):
    """Like `eqx.filter_jit`: arrays are traced, and all else is static."""

    _cache = staticmethod(functools.lru_cache(MOST_PROGRAMS)(_jitted))

    def __init__(self, fn: Callable[..., T]):
        self.fn = fn
        functools.update_wrapper(self, fn)

    def __call__(self, *args: Any) -> T:
        jitted, arrays = self._find(args)
        out, rest = jitted(arrays)
        return rest.joined(out)

    def given(self, first: Any) -> Callable[..., T]:
        """The function of its other arguments, for many quick calls with equal shapes."""
        fixed, found = split_arrays(first)[0], []

        def call(*args: Any) -> T:
            if not found:
                found.append(self._find((first, *args))[0])
            out, rest = found[0](fixed + split_arrays(args)[0])
            return rest.joined(out)

        return call

    def shapes(self, *args: Any) -> tuple[list[Any], Rest]:
        """Those of the result's arrays, and its rest. The trace is kept for the call."""
        jitted, arrays = self._find(args)
        return jitted.eval_shape(arrays)

    def waited(
        self,
        *args: Any,
        progress: bool = False,
        alone: bool = False,
        meanwhile: Callable[[], object] = tuple,
    ) -> T:
        """The call, for work that may be long: Ctrl-C ends the wait for it. If there is
        a wait, `meanwhile` is called during it."""
        if not runs_now(args):
            return self(*args)
        jitted, arrays = self._find(args)
        arrays = [*map(to_jax, arrays)]
        if not (program := Executable(jitted.trace(arrays), alone)).in_any_thread:
            return self(*args)
        (out,) = in_threads([lambda _: program.arrays(arrays)], progress, 0, meanwhile)
        return program.rest.joined(out)

    def program(self, *args: Any, alone: bool = False) -> "Executable":
        """For arguments like these, compiled under this thread's JAX settings.

        A program that runs `alone` is one long loop of small operations.
        """
        jitted, arrays = self._find(args)
        return Executable(jitted.trace([*map(to_jax, arrays)]), alone)

    def _find(self, args: tuple[Any, ...]) -> tuple[Any, list[Any]]:
        arrays, rest = split_arrays(args)
        shapes = tuple((x.shape, x.dtype) for x in arrays)
        return self._cache(self.fn, rest, (shapes, kernel_mode())), arrays


class compiled_small(compiled[T]):
    """For a few operations, whose many programs must not push out the costly ones."""

    _cache = staticmethod(functools.lru_cache(_MOST_SMALL)(_jitted))
