"""Where a batch of runs takes place when there is a GPU: in a kernel, on the host, or in XLA.

The choice needs the number of runs and the device, and both are known only once every
`vmap` and `jit` of the user's has been applied. So `placed` binds a primitive that gathers
the levels of `vmap`, and chooses as it is lowered. Derivatives are placed in the same way.
"""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxepi._numerics import host
from jaxepi._numerics.arrays import is_key, is_traced
from jaxepi._numerics.compiling import split_arrays
from jaxepi._numerics.fusion import on_cpu
from jaxepi._numerics.settings import (
    in_kernel,
    kernel_mode,
    present_settings,
    usual_settings,
)

T = TypeVar("T")
Place: TypeAlias = Literal["kernel", "host", "xla"]
# For each operand, whether each level of `vmap` maps it, from the outermost level in. An
# operand has an axis in front for each level that does, and a result for every level.
Mapped: TypeAlias = tuple[tuple[bool, ...], ...]

_ENTRIES_IN_BATCH = (
    2**24
)  # A program has some dozens of arrays as large as its largest.
_log = logging.getLogger("jaxepi")


def has_kernels() -> bool:
    """Whether work that is traced now may run in a kernel."""
    if (mode := kernel_mode()) == "off" or (mode == "auto" and on_cpu()):
        return False
    from jaxepi._kernels.launch import has_nvrtc

    return mode == "host" or has_nvrtc()


def batch_width(entries: Callable[[], int]) -> int:
    """Return how many calls to make at once, if the largest array of each has `entries()`.

    A GPU takes no longer for thousands of small calls than for one. A CPU gains little by a
    batch, and would have to compile it.
    """
    if on_cpu() and not has_kernels():
        return 1
    return max(_ENTRIES_IN_BATCH // entries(), 1)


def placed(
    fn: Callable[[PyTree], T], args: PyTree, *, kernel: bool, host_most: float = 0
) -> T:
    """Return `fn(args)`, from wherever a batch of such calls runs fastest.

    `fn` is traced in the form for that place, which `on_cpu` and `in_kernel` tell it. It
    may be traced later than now, so it must take all its arrays as arguments.

    Args:
        kernel: whether one call is small enough for a GPU's thread.
        host_most: the most calls that the host's CPU runs faster than XLA on a GPU.
    """
    if in_kernel.value or jax.config.jax_disable_jit:  # pyright: ignore
        return fn(args)
    kernel = kernel and has_kernels()
    if on_cpu() or kernel_mode() == "off" or host.device() is None:
        host_most = 0
    if not (kernel or host_most):
        return fn(args)
    arrays, rest = split_arrays(args)
    impls = [jax.random.key_impl(x) if is_key(x) else None for x in arrays]

    def flat(*xs: Array) -> PyTree:
        pairs = zip(xs, impls, strict=True)
        leaves = [
            x if k is None else jax.random.wrap_key_data(x, impl=k) for x, k in pairs
        ]
        return split_arrays(fn(rest.joined(leaves)))

    xs = [
        jax.random.key_data(x) if is_key(x) else jnp.asarray(x, x.dtype) for x in arrays
    ]
    task = _Task(flat, [*map(_one_member, xs)], kernel, host_most)
    if not task.is_pure:
        return fn(args)
    out, out_rest = task.bind(xs, (), ((),) * len(xs))
    return out_rest.joined(out)


def _one_member(x: Array, levels: Sequence[bool] = ()) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape[sum(levels) :], x.dtype)


class _Task:
    """A function of one member's arrays, and the places where it may run.

    Attributes:
        transposed: if it maps primals and tangents to tangents: the function that maps
            those primals and cotangents to cotangents, and the number of the primals.
    """

    def __init__(
        self,
        fn: Callable[..., PyTree],
        args: list[jax.ShapeDtypeStruct],
        kernel: bool,
        host_most: float,
    ):
        self.args, self.kernel, self.host_most = args, kernel, host_most
        self.transposed: tuple[Callable[..., PyTree], int] | None = None
        self._jitted, self._settings = jax.jit(fn), present_settings()
        with self.form("kernel" if kernel else "host"):
            traced = usual_settings(self._jitted.trace)(*args)
        self.is_pure = not (traced.jaxpr.effects or is_traced(traced.jaxpr.consts))
        self.results, self.structure = jax.tree.flatten(traced.out_info)

    def __call__(self, *xs: Array) -> list[Array]:
        return jax.tree.leaves(usual_settings(self._jitted)(*xs))

    @contextlib.contextmanager
    def form(self, place: Place) -> Iterator[None]:
        """Trace for that place, under the settings of the first trace."""
        with self._settings(), contextlib.ExitStack() as stack:
            if place == "kernel":
                stack.enter_context(in_kernel(True))
            elif place == "host":
                stack.enter_context(jax.default_device(host.device()))
            yield

    def derived(
        self, fn: Callable[..., PyTree], xs: Sequence[Array], mapped: Mapped
    ) -> "_Task":
        with self._settings():
            return _Task(
                fn, [*map(_one_member, xs, mapped)], self.kernel, self.host_most
            )

    def bind(
        self, xs: Sequence[Array], sizes: tuple[int, ...], mapped: Mapped
    ) -> PyTree:
        out = _placed_p.bind(*xs, task=self, sizes=sizes, mapped=mapped)
        return self.structure.unflatten(out)


_placed_p = Primitive("placed")
_placed_p.multiple_results = True
_placed_p.def_impl(
    lambda *xs, **p: jax.jit(functools.partial(_placed_p.bind, **p))(*xs)
)


@_placed_p.def_abstract_eval
def _shapes(*_: object, task: _Task, sizes: tuple[int, ...], mapped: Mapped):
    return [jax.core.ShapedArray(sizes + x.shape, x.dtype) for x in task.results]


def _batched(xs, axes, *, task: _Task, sizes: tuple[int, ...], mapped: Mapped):
    """Add a level of `vmap`."""
    size = next(x.shape[a] for x, a in zip(xs, axes, strict=True) if a is not None)
    xs = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(xs, axes, strict=True)
    ]
    mapped = tuple((a is not None, *m) for a, m in zip(axes, mapped, strict=True))
    out = _placed_p.bind(*xs, task=task, sizes=(size, *sizes), mapped=mapped)
    return out, [0] * len(out)


def _jvp(xs, tangents, *, task: _Task, sizes: tuple[int, ...], mapped: Mapped):
    """The tangents come from a second call. The values then do not depend on them, which
    both `jacfwd` and reverse mode need to see."""
    varied = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero]
    count = len(xs)

    def push(*both: Array) -> list[Array | None]:
        given = dict(zip(varied, both[count:], strict=True))
        every = [given.get(i) for i in range(count)]
        return eqx.filter_jvp(task, both[:count], tuple(every))[
            1
        ]  # None if it is fixed.

    def pull(*both: Array) -> list[Array]:
        def moving(*some: Array) -> list[Array]:
            given = dict(zip(varied, some, strict=True))
            out = task(*(given.get(i, x) for i, x in enumerate(both[:count])))
            return [y for y, t in zip(out, slopes, strict=True) if t is not None]

        return [*jax.vjp(moving, *(both[i] for i in varied))[1]([*both[count:]])]

    both = [*xs, *(tangents[i] for i in varied)]
    levels = (*mapped, *(mapped[i] for i in varied))
    linear = task.derived(push, both, levels)
    linear.transposed = pull, count
    out = _placed_p.bind(*xs, task=task, sizes=sizes, mapped=mapped)
    slopes = linear.structure.unflatten(linear.results)
    return out, [
        ad.Zero(jax.typeof(y).to_tangent_aval()) if t is None else t
        for y, t in zip(out, linear.bind(both, sizes, levels), strict=True)
    ]


def _transpose(cotangents, *xs, task: _Task, sizes: tuple[int, ...], mapped: Mapped):
    """Reverse mode: run the function again, and pull the cotangents back through it."""
    assert task.transposed is not None
    pull, count = task.transposed
    both = [*xs[:count], *map(ad.instantiate_zeros, cotangents)]
    levels = (*mapped[:count], *[(True,) * len(sizes)] * len(cotangents))
    found = task.derived(pull, both, levels).bind(both, sizes, levels)
    return [None] * count + [
        y.sum([a for a, maps in enumerate(own) if not maps])
        if ad.is_undefined_primal(x)
        else None
        for x, y, own in zip(xs[count:], found, mapped[count:], strict=True)
    ]


def _lowered(
    context: mlir.LoweringRuleContext,
    *xs,
    task: _Task,
    sizes: tuple[int, ...],
    mapped: Mapped,
):
    module = context.module_context
    # An exported program can hold no callback, and XLA cannot split one among devices.
    xla_only = module.lowering_parameters.for_export or not math.prod(sizes)
    xla_only |= getattr(module.axis_context, "num_devices", 1) > 1
    platform = None if xla_only else module.platforms[0]
    run = functools.partial(_run, task, sizes, mapped, platform)
    return mlir.lower_fun(run, multiple_results=True)(context, *xs)


def _run(
    task: _Task,
    sizes: tuple[int, ...],
    mapped: Mapped,
    platform: str | None,
    *xs: Array,
) -> list[Array]:
    if task.kernel and platform == ("cpu" if kernel_mode() == "host" else "cuda"):
        from jaxepi._kernels.elementwise import Unsupported
        from jaxepi._kernels.launch import run_in_kernel

        try:
            with task.form("kernel"):
                return run_in_kernel(task, task.args, xs, sizes, mapped, platform)
        except Unsupported as reason:
            _log.info("A run gets no kernel, because of %s.", reason)
    if platform and is_accelerator(platform) and math.prod(sizes) <= task.host_most:
        with task.form("host"):
            program = host.OnHost(task, task.args, sizes, mapped)
        return program(xs)
    fn: Callable[..., list[Array]] = task
    for level in reversed(range(len(sizes))):
        fn = jax.vmap(
            fn, [0 if m[level] else None for m in mapped], axis_size=sizes[level]
        )
    with task.form("host" if platform == "cpu" else "xla"):
        return fn(*xs)


def is_accelerator(platform: str) -> bool:
    return platform != "cpu"


batching.primitive_batchers[_placed_p] = _batched
ad.primitive_jvps[_placed_p] = _jvp
ad.primitive_transposes[_placed_p] = _transpose
mlir.register_lowering(_placed_p, _lowered)
