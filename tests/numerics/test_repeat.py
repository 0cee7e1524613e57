"""The loop of unknown length, and dense algebra, against their plain forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxepi._numerics import linalg
from jaxepi._numerics.autodiff import derivative_order
from jaxepi._numerics.repeat import repeat

TINY_RUNS = True


def turn(a, x):
    return x + 0.01 * jnp.sin(a * x[::-1])


def looped(a, turns):
    carry = jnp.int32(0), jnp.array([1.0, 2.0])
    return repeat(lambda c: c[0] < turns, lambda c: (c[0] + 1, turn(a, c[1])), carry)[
        1
    ].prod()


def scanned(a, turns):
    def body(x, i):
        return jnp.where(i < turns, turn(a, x), x), None

    return lax.scan(body, jnp.array([1.0, 2.0]), jnp.arange(1000))[0].prod()


@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad,
        jax.jacfwd,
        pytest.param(lambda f: jax.grad(jax.grad(f)), marks=pytest.mark.slow),
        pytest.param(jax.hessian, marks=pytest.mark.slow),
    ],
)
def test_a_loop_has_the_derivatives_of_a_scan(derivative, float64):
    # The stack of carries holds 17 turns, and reaches 153 with one more pass.
    turns = np.array([0, 1, 17, 18, 153, 154, 999])
    ours, plain = (
        jax.jit(jax.vmap(derivative(f), (None, 0))) for f in (looped, scanned)
    )
    assert_allclose(ours(0.7, turns), plain(0.7, turns), 1e-9)


def test_the_order_of_a_derivative_is_known_inside_a_scan():
    def f(x):
        def body(y, _):
            return y * x * derivative_order(x), None

        return lax.scan(body, x, length=1)[0]

    assert [f(1.0), jax.grad(f)(1.0), jax.hessian(f)(1.0)] == [0, 2, 4]


def test_dense_algebra_has_the_values_and_derivatives_of_lapacks(float64):
    a = 5 * np.eye(4) - np.random.default_rng(0).random((3, 4, 4))
    pairs = [
        (linalg.dominant_inverse, jnp.linalg.inv),
        (lambda a: linalg.solve(a, a[0]), lambda a: jnp.linalg.solve(a, a[0])),
        (lambda a: linalg.eigenvalues(a).real, lambda a: jnp.linalg.eigvals(a).real),
    ]
    for fns in pairs:
        ours, plain = (
            jax.jit(jax.vmap(lambda a, f=f: (f(a), jax.jacrev(f)(a))))(a) for f in fns
        )
        assert_allclose(ours[0], plain[0], atol=1e-12)
        assert_allclose(ours[1], plain[1], atol=1e-12)
