"""Where a batch of runs goes when there is a GPU: to a kernel, to the host, or to XLA.

The choice needs the number of runs and the device, and both are known only once every
`vmap` and `jit` of the user's has been applied. So `placed` binds a primitive that gathers
the levels of `vmap`, and chooses as it is lowered. Derivatives are placed in the same way.
"""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxepi._kernels.batch import Batch, Unsupported
from jaxepi._numerics import host
from jaxepi._numerics.arrays import is_key
from jaxepi._numerics.compiling import split_arrays
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.settings import (
    in_kernel,
    kernel_mode,
    present_settings,
    usual_settings,
)

T = TypeVar("T")

# A program has some dozens of arrays that are as large as its largest.
_ENTRIES_IN_BATCH = 2**24
_log = logging.getLogger("jaxepi")


class Places(NamedTuple):
    """Where a function may run, other than in XLA on the user's device.

    Attributes:
        kernel: whether one call is small enough for a GPU's thread.
        host_beats_xla: the most calls that the host's CPU runs faster than XLA on a GPU.
        host_beats_kernel: the most that it runs faster than a kernel.
    """

    kernel: bool = False
    host_beats_xla: float = 0
    host_beats_kernel: int = 0


def has_kernels() -> bool:
    """Whether work that is traced now may run in a kernel."""
    if (mode := kernel_mode()) == "off" or (mode == "auto" and on_cpu()):
        return False
    from jaxepi._kernels.launch import has_nvrtc  # A CPU's user never imports it.

    return mode == "host" or has_nvrtc()


def has_places() -> bool:
    """Whether there is any choice of place: there is a GPU, or kernels stand in for one."""
    return not on_cpu() or has_kernels()


def batch_width(entries: Callable[[], int]) -> int:
    """Return how many calls to make at once, if the largest array of each has `entries()`.

    A GPU takes no longer for thousands of small calls than for one. A CPU gains little by a
    batch, and would have to compile it.
    """
    return max(_ENTRIES_IN_BATCH // entries(), 1) if has_places() else 1


def placed(fn: Callable[[PyTree], T], args: PyTree, places: Places) -> T:
    """Return `fn(args)`, from wherever a batch of such calls runs fastest.

    `fn` is traced in the form for that place, which `on_cpu` and `in_kernel` tell it. That
    may be later than now, so it must take all its arrays as arguments. It returns no keys.
    """
    if in_kernel.value or jax.config.jax_disable_jit:  # pyright: ignore
        return fn(args)
    places = places._replace(kernel=places.kernel and has_kernels())
    if on_cpu() or kernel_mode() == "off" or host.device() is None:
        places = Places(places.kernel)
    if not any(places):
        return fn(args)
    arrays, rest = split_arrays(args)
    # Keys cross as their words, which is all that a kernel or a callback can take.
    impls = [jax.random.key_impl(x) if is_key(x) else None for x in arrays]
    xs = [
        jax.random.key_data(x) if is_key(x) else jnp.asarray(x, x.dtype) for x in arrays
    ]

    def flat(*xs: Array) -> PyTree:
        pairs = zip(xs, impls, strict=True)
        leaves = [
            x if k is None else jax.random.wrap_key_data(x, impl=k) for x, k in pairs
        ]
        return split_arrays(fn(rest.joined(leaves)))

    batch = Batch((), ((),) * len(xs))
    if not (task := _Task(flat, batch.member(xs), places)).is_pure:
        return fn(args)
    out, out_rest = task.bind(xs, batch)
    return out_rest.joined(out)


class _Task:
    """A function of one member's arrays, and the places where it may run.

    Attributes:
        is_pure: whether it neither prints nor closes over a traced value.
        transposed: if it is linear in all but its first arguments, as tangents are, its
            transpose with those same first arguments, and their number.
    """

    def __init__(
        self,
        fn: Callable[..., PyTree],
        args: list[jax.ShapeDtypeStruct],
        places: Places,
    ):
        self.args, self.places = args, places
        self.transposed: tuple[Callable[..., PyTree], int] | None = None
        self._jitted, self._settings = jax.jit(fn), present_settings()
        # `jit` keeps this trace, so it is made in the form that is likeliest to be used.
        with self.form("kernel" if places.kernel else "host"):
            traced = usual_settings(self._jitted.trace)(*args)
        # `jit` makes a further input of each traced value that a function closes over.
        self.is_pure = not traced.jaxpr.effects and len(traced.jaxpr.in_avals) == len(
            args
        )
        self.results, self.structure = jax.tree.flatten(traced.out_info)

    def __call__(self, *xs: Array) -> list[Array]:
        return jax.tree.leaves(usual_settings(self._jitted)(*xs))

    @contextlib.contextmanager
    def form(self, place: Literal["kernel", "host", "xla"]) -> Iterator[None]:
        """Trace for that place, under the settings of the first trace."""
        with self._settings(), contextlib.ExitStack() as stack:
            if place == "kernel":
                stack.enter_context(in_kernel(True))
            elif place == "host":
                stack.enter_context(jax.default_device(host.device()))
            yield

    def derived(
        self, fn: Callable[..., PyTree], args: list[jax.ShapeDtypeStruct]
    ) -> "_Task":
        with self._settings():
            return _Task(fn, args, self.places)

    def bind(self, xs: Sequence[Array], batch: Batch) -> PyTree:
        return self.structure.unflatten(_placed_p.bind(*xs, task=self, batch=batch))


def _shapes(*_: object, task: _Task, batch: Batch) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(batch.sizes + x.shape, x.dtype) for x in task.results]


def _batched(
    xs: Sequence[Array], axes: Sequence[int | None], *, task: _Task, batch: Batch
) -> tuple[list[Array], list[int]]:
    """Add a level of `vmap`."""
    pairs = [*zip(xs, axes, strict=True)]
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    mapped = ((a is not None, *m) for a, m in zip(axes, batch.mapped, strict=True))
    xs = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    out = _placed_p.bind(*xs, task=task, batch=Batch((size, *batch.sizes), (*mapped,)))
    return out, [0] * len(out)


def _jvp(
    xs: Sequence[Array], tangents: Sequence[Array], *, task: _Task, batch: Batch
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """The tangents come from a second call. The values then do not depend on them, which
    both `jacfwd` and reverse mode need to see."""
    count = len(xs)
    varied = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero]

    def push(*both: Array) -> list[Array | None]:  # None for a result that is fixed.
        given = dict(zip(varied, both[count:], strict=True))
        return eqx.filter_jvp(task, both[:count], (*map(given.get, range(count)),))[1]

    def pull(*both: Array) -> list[Array]:
        def moving(*some: Array) -> list[Array]:
            given = dict(zip(varied, some, strict=True))
            out = task(*(given.get(i, x) for i, x in enumerate(both[:count])))
            return [y for y, t in zip(out, slopes, strict=True) if t is not None]

        return [*jax.vjp(moving, *(both[i] for i in varied))[1]([*both[count:]])]

    both = [*xs, *(tangents[i] for i in varied)]
    wider = Batch(batch.sizes, (*batch.mapped, *(batch.mapped[i] for i in varied)))
    linear = task.derived(push, wider.member(both))
    linear.transposed, slopes = (
        (pull, count),
        linear.structure.unflatten(linear.results),
    )
    out = _placed_p.bind(*xs, task=task, batch=batch)
    return out, [
        ad.Zero(jax.typeof(y).to_tangent_aval()) if t is None else t
        for y, t in zip(out, linear.bind(both, wider), strict=True)
    ]


def _transpose(
    cotangents: Sequence[Array], *xs: Array, task: _Task, batch: Batch
) -> list[Array | None]:
    """Reverse mode: run the function again, and pull the cotangents back through it."""
    assert task.transposed is not None
    (pull, count), everywhere = task.transposed, (True,) * len(batch.sizes)
    both = [*xs[:count], *map(ad.instantiate_zeros, cotangents)]
    back = Batch(batch.sizes, batch.mapped[:count] + (everywhere,) * len(cotangents))
    pulling = task.derived(pull, back.member(both))
    pulling.transposed = task, count
    pulled: list[Array | None] = [None] * len(xs)
    for i, y in enumerate(pulling.bind(both, back), count):
        if ad.is_undefined_primal(xs[i]):  # Members that share it add up.
            pulled[i] = y.sum([a for a, maps in enumerate(batch.mapped[i]) if not maps])
    return pulled


def _lowered(
    context: mlir.LoweringRuleContext, *xs: ir.Value, task: _Task, batch: Batch
) -> Sequence[ir.Value]:
    module = context.module_context
    # An exported program can hold no callback, and XLA cannot split one among devices.
    xla_only = module.lowering_parameters.for_export or not math.prod(batch.sizes)
    xla_only |= getattr(module.axis_context, "num_devices", 1) > 1
    run = functools.partial(
        _run, task, batch, None if xla_only else module.platforms[0]
    )
    return mlir.lower_fun(run, multiple_results=True)(context, *xs)


def _run(task: _Task, batch: Batch, platform: str | None, *xs: Array) -> list[Array]:
    """Choose the place. With no `platform` it must be XLA."""
    places, calls = task.places, math.prod(batch.sizes)
    has_host = platform is not None and is_accelerator(platform)
    suits = platform == ("cpu" if kernel_mode() == "host" else "cuda")
    if places.kernel and suits and not (has_host and calls <= places.host_beats_kernel):
        from jaxepi._kernels.launch import run_in_kernel

        try:
            with task.form("kernel"):
                results = run_in_kernel(task, xs, batch, on_host=platform == "cpu")
            _log.info("A batch of %d runs in a kernel.", calls)
            return results
        except Unsupported as reason:
            _log.info("A batch of %d gets no kernel, because of %s.", calls, reason)
    if has_host and calls <= places.host_beats_xla:
        with task.form("host"):
            program = host.OnHost(task, task.args, batch)
        _log.info("A batch of %d runs on the CPU.", calls)
        return program(xs)
    fn: Callable[..., list[Array]] = task
    for level, size in reversed([*enumerate(batch.sizes)]):
        fn = jax.vmap(
            fn, [0 if m[level] else None for m in batch.mapped], axis_size=size
        )
    with task.form("host" if platform == "cpu" else "xla"):
        return fn(*xs)


def is_accelerator(platform: str) -> bool:
    return platform != "cpu"


_placed_p = Primitive("placed")
_placed_p.multiple_results = True
_placed_p.def_impl(
    lambda *xs, **p: jax.jit(functools.partial(_placed_p.bind, **p))(*xs)
)
_placed_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_placed_p] = _batched
ad.primitive_jvps[_placed_p] = _jvp
ad.primitive_transposes[_placed_p] = _transpose
mlir.register_lowering(_placed_p, _lowered)
