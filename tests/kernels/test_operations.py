"""Each operation that a kernel accepts gives XLA's result, at each type and edge."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxepi._kernels import elementwise, indexing, reductions, regions
from jaxepi._kernels.batch import Batch
from jaxepi._numerics.placement import Places, placed
from tests.helpers import slow

pytestmark = pytest.mark.kernels
TINY_RUNS = True
IN_KERNEL = Places(kernel=True)
TYPES = [*map(str, elementwise.C_TYPES)]
USUAL = ("float32", "int32", "uint8", "bool")
each_type = pytest.mark.parametrize(
    "dtype", [x if x in USUAL else slow(x) for x in TYPES]
)


def edges(dtype):
    if (dtype := np.dtype(dtype)).kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        limits = np.finfo(dtype)
        sizes = [
            0,
            0.5,
            1,
            1.5,
            2.5,
            128,
            256,
            2**31,
            2**32,
            2**63,
            2**64,
            np.inf,
            np.nan,
        ]
        sizes += [limits.max, limits.tiny]
        return np.array([*sizes, *(-float(x) for x in sizes)], dtype)
    limits, bits = np.iinfo(dtype), 8 * dtype.itemsize
    near = [0, 1, 2, bits - 1, bits, bits + 1, limits.max - 1, limits.max]
    return np.array(
        near + [limits.min, limits.min + 1, -1, -2] * (dtype.kind == "i"), dtype
    )


def numbers(rng, dtype, *shape):
    """Small ones, with a few from the edges among them."""
    x = rng.normal(0, 5, shape) if "float" in dtype else rng.integers(-3, 9, shape)
    x = (x % 2 if dtype == "bool" else x).astype(dtype)
    return np.where(rng.random(shape) < 0.02, rng.choice(edges(dtype), shape), x)


def assert_as_xla(kernels, fn, *args):
    def mapped():
        return jax.jit(jax.vmap(lambda *xs: placed(lambda x: fn(*x), xs, IN_KERNEL)))(
            *args
        )

    ours, theirs = kernels.both(mapped)
    for name, x in theirs.items():
        assert ours[name].dtype == x.dtype
        if x.dtype.kind != "f":
            np.testing.assert_array_equal(ours[name], x, name)
            continue
        # XLA on a CPU flushes subnormal numbers to zero, and sums in an order of its own.
        rtol, atol = 200 * np.finfo(x.dtype).eps, 4 * np.finfo(x.dtype).tiny
        np.testing.assert_allclose(ours[name], x, rtol, atol, err_msg=name)


def elementwise_results(x, y, z):
    kind, bits = x.dtype.kind, 8 * x.dtype.itemsize
    one, two = [], ["eq", "ne", "lt", "le", "gt", "ge", "max", "min"]
    found = {"select": lax.select(x < z, x, y)}
    found |= {f"to {other}": lax.convert_element_type(x, other) for other in TYPES}
    if kind != "b":
        one, two = ["neg", "sign"], [*two, "add", "sub", "mul", "div", "rem"]
        found["clamp"] = lax.clamp(x, y, z)
        found["bits"] = lax.bitcast_convert_type(x, f"uint{bits}")
    if kind != "f":
        one, two = (
            [*one, "bitwise_not"],
            [*two, "bitwise_and", "bitwise_or", "bitwise_xor"],
        )
    if kind in "iu":
        one += ["population_count", "clz"]
        two += ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
    if kind == "f":
        one += ["exp", "exp2", "expm1", "log", "log1p", "sqrt", "rsqrt", "cbrt", "tanh"]
        one += ["sin", "cos", "tan", "floor", "ceil", "round", "is_finite", "logistic"]
        two += ["pow", "atan2"]
        found["round to even"] = jnp.round(x)
        found["total order"] = jnp.searchsorted(x[None], y, method="compare_all")
        zeros = [jnp.signbit(f(x)) & (x == 0) for f in (lax.neg, lax.abs, lax.sign)]
        found["signs of zeros"] = jnp.stack(zeros)
        found["checkpoint"] = lax.reduce_precision(x, 11, 52)
        if hasattr(lax, "fma"):
            found["fma"] = lax.fma(x, y, z)
    one += ["abs"] * (kind in "if")
    found |= {name: getattr(lax, name)(x) for name in one}
    return found | {name: getattr(lax, name)(x, y) for name in two}


@each_type
def test_elementwise_operations(kernels, dtype, float64):
    rng, pairs = np.random.default_rng(0), [*itertools.product(edges(dtype), repeat=2)]
    x, y = np.concat([np.array(pairs, dtype), numbers(rng, dtype, 300, 2)]).T
    assert_as_xla(kernels, elementwise_results, x, y, rng.permutation(x))


def test_special_functions(kernels, precision):
    def results(x):
        names = ["lgamma", "digamma", "erfc", "erf_inv", "asinh", "square"]
        names += ["erf"] * (
            jax.__version_info__ >= (0, 10)
        )  # It was a library's before.
        # The sum keeps a result near zero from being held to its last digits.
        return {name: 1 + abs(getattr(lax, name)(x)) for name in names}

    x = np.r_[0, 1, np.inf, np.nan, np.random.default_rng(0).lognormal(0, 1.5, 200)]
    assert_as_xla(kernels, results, x.astype(precision))


def array_results(x, y, i, j):
    """`x` is a matrix and `y` has two of its rows. `i` and `j` hold indices."""
    rows, columns = x.shape
    table, zero = np.arange(x.size).reshape(x.shape) % 7, jnp.zeros((), x.dtype)
    window = lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
    found = {
        "constant": jnp.asarray(table, x.dtype)[i[0]],
        "iota": lax.broadcasted_iota("int16", x.shape, 1)[:, i[0]],
        "reshape": x.reshape(columns, 1, rows)[j[0]],
        "broadcast": jnp.broadcast_to(x[:, None], (2, rows, 2, columns)),
        "transpose": x.T,
        "reverse": x[::-1],
        "slice": x[1:, 1::2],
        "concatenate": jnp.concat([y, x[:0], x, y])[j],
        "pad": lax.pad(x, y[0, 0], [(2, -1, 1), (-1, 2, 0)]),
        "dynamic slice": lax.dynamic_slice(
            x, [*i[:2]], (2, 2), allow_negative_indices=False
        ),
        "dynamic update": lax.dynamic_update_slice(x, y[:, :2], [*i[:2]]),
        "gather": x.at[i, j].get(mode="clip"),
        "gather with fill": x.at[:, i].get(mode="fill"),
        "gather in a batch": jax.vmap(lambda row, k: row[k])(x[:3], j),
        "scatter": x.at[i[0]].set(y[0], mode="drop"),
        "scatter twice to a place": x.at[i, j].max(y[0, :3], mode="drop"),
        "scatter of windows": lax.scatter_min(
            x, jnp.stack([i[:2], j[:2]], 1), y[:, :2], window
        ),
        "scatter in a batch": jax.vmap(lambda row, k: row.at[k].set(zero))(x[:3], j),
        "reduce": x[:4, :3].max(0),  # In a longer one, XLA may pass over a NaN.
        "reduce all": jnp.nan_to_num(x).min(),
        "reduce in pairs": x.argmax(1),
        "sort": jnp.sort(x, 0),
        "stable sort": jnp.argsort(x, 1),
        "branch": lax.switch(
            i[0], [lambda: x, lambda: x[::-1], lambda: x.at[0].set(y[1])]
        ),
        "loop": lax.scan(lambda c, row: (jnp.maximum(c, row), c), y[0], x)[1],
    }
    if x.dtype != bool:
        x, y = (jnp.clip(abs(a), 0, 100) for a in (x, y))  # No sum cancels.
        found["dot"] = jnp.matmul(x, y.T, precision="highest")
        found["dot in a batch"] = jnp.einsum("ac,ac->a", x[:2], y, precision="highest")
        found["cumulative sum"] = jnp.cumsum(x, 1, x.dtype)
        found["cumulative from the end"] = lax.cummin(x, 0, reverse=True)
    return found


@each_type
@pytest.mark.parametrize("shape", [(4, 3), slow((5, 6)), slow((20, 17))], ids=str)
def test_operations_on_arrays(kernels, dtype, shape, float64):
    """The three shapes lie in registers, in a table, and in memory."""
    rng = np.random.default_rng(1)
    x, y = numbers(rng, dtype, 60, *shape), numbers(rng, dtype, 60, 2, shape[1])
    i, j = rng.integers(-2, 7, (2, 60, 3)).astype("int32")
    i[:6, 0] = j[3:9, 0] = [2**31 - 1, -(2**31), -30, 30, *shape]
    assert_as_xla(kernels, array_results, x, y, i, j)


@pytest.mark.parametrize("dtype", [x for x in TYPES if "int" in x])
def test_an_index_of_any_type_is_clamped(kernels, dtype, float64):
    def results(x, i):
        plain = {"allow_negative_indices": False}
        return {
            "read": lax.dynamic_slice(x, [i], [2], **plain),
            "written": lax.dynamic_update_slice(x, -x[:2], [i], **plain),
        }

    x = np.tile(np.arange(1.0, 6), (len(edges(dtype)), 1))
    assert_as_xla(kernels, results, x, edges(dtype))


def test_those_tests_meet_every_accepted_operation(kernels, monkeypatch, float64):
    met, apply = set(), regions.Translator._apply

    def spy(self, op, values):
        met.add(op.name.partition(".")[2])
        return apply(self, op, values)

    monkeypatch.setattr(regions.Translator, "_apply", spy)
    x, i = jnp.ones((4, 3)), jnp.ones(3, int)
    for fn, args in (
        (elementwise_results, [x[0, 0]] * 3),
        (elementwise_results, [i[0]] * 3),
        (array_results, (x, x[:2], i, i)),
    ):
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in args]
        kernels.write(fn, shapes, Batch((), ((),) * len(args)))
    accepted = {*elementwise.OPERATIONS, *indexing.RULES, *reductions.RULES}
    of_later_versions = {"fma", "exp2", "get_dimension_size"}
    assert accepted - met <= of_later_versions


def random_updates(rng, size):
    """A program that updates arrays in loops and branches, and reads old ones after."""
    plan = rng.integers(0, 1000, (7, 3)).tolist()

    def step(kind, a, b, i):
        def put(k, c):
            return lax.dynamic_update_slice(c, b[1:3] + c[:2], [i + k])

        def update_in_the_condition():
            going = lambda c: put(0, c[1]).sum() % 3 + c[0] < 3  # noqa: E731
            return lax.while_loop(going, lambda c: (c[0] + 1, put(*c)), (0, a))[1]

        steps = [
            lambda: put(0, a),
            lambda: lax.fori_loop(0, i, put, a),
            lambda: lax.cond(i > 1, lambda: put(1, a), lambda: b),
            lambda: lax.fori_loop(0, i, lambda k, c: (c[1], put(k, c[0])), (a, b))[1],
            lambda: jnp.concat([b[:2], a])[:size],
            lambda: a[::-1] + b,
            update_in_the_condition,
        ]
        return steps[kind % len(steps)]()

    def program(x, i):
        arrays = [lax.fori_loop(0, 2, lambda k, a: a.at[k].add(1), x)]
        for kind, *recent in plan:
            a, b = (arrays[-1 - k % min(len(arrays), 3)] for k in recent)
            arrays.append(step(kind, a, b, i))
        return {"last": arrays[-1], "another": arrays[plan[0][1] % len(arrays)]}

    return program


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 4))])
def test_an_update_in_place_never_changes_a_result(kernels, seed):
    rng = np.random.default_rng(seed)
    for size in (20, 300) * 3:
        program, x = random_updates(rng, size), rng.integers(0, 99, (5, size), "int32")
        assert_as_xla(kernels, program, x, jnp.arange(5))


def test_the_rows_that_a_loop_saves_are_never_copied(kernels):
    def rows(x):
        _, later = lax.scan(lambda c, _: (c * 2, c), x, length=300)
        return {"rows": jnp.concat([x[None], later])}

    assert_as_xla(kernels, rows, np.ones((5, 2), "int32"))
    assert [x.type.shape for x in kernels.sources[0].outputs] == [(301, 2)]
    assert (
        kernels.sources[0].text.count("for (i32") == 0
    )  # Nor first filled with zeros.


@pytest.mark.parametrize(
    ("first", "end", "step", "reads"),
    [(1, 300, 1, 0), (0, 299, 1, 0), (0, 300, 2, 0), (0, 300, 1, 1)],
)
def test_rows_that_a_loop_skips_or_reads_keep_their_start(
    kernels, first, end, step, reads
):
    def rows(x):
        def turn(c):
            row = x + c[1][c[0]] if reads else x
            put = lax.dynamic_update_index_in_dim
            return c[0] + step, put(c[1], row, c[0], 0, allow_negative_indices=False)

        start = jnp.int32(first), jnp.full((300, 2), 7)
        return {"rows": lax.while_loop(lambda c: c[0] < end, turn, start)[1]}

    assert_as_xla(kernels, rows, np.ones((5, 2), "int32"))


@pytest.mark.parametrize(
    ("fn", "reason"),
    [
        (lambda x: jnp.linalg.inv(jnp.outer(x, x) + jnp.eye(3)), "to a library"),
        (lambda x: abs(jnp.fft.fft(x)), "complex"),
        (lambda x: eqx.error_if(x, (x < 0).any(), "negative"), "to Python"),
        (
            lambda x: lax.reduce_window(
                jnp.outer(x, jnp.arange(4.0)).T,
                0.0,
                lax.add,
                (2, 2),
                (1, 1),
                ((3, 0), (0, 0)),
            ),
            "moving windows",
        ),
        (lambda x: x.astype("bfloat16") * 3, "bf16"),
        (
            lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "VALID"),
            "moving windows",
        ),
    ],
)
def test_what_a_kernel_lacks_is_left_to_xla(kernels, fn, reason):
    x = jnp.arange(12.0).reshape(4, 3)
    found = jax.jit(jax.vmap(lambda x: placed(fn, x, IN_KERNEL)))(x)
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(fn))(x))
    assert not kernels.sources and reason in kernels.refusals[0]
