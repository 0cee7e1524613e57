"""What the tuned code relies on XLA to do."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi._numerics.chunks import _aligned
from jaxepi._numerics.fusion import interleaved, materialise
from jaxepi._numerics.loops import fast_while
from jaxepi._numerics.random import threefry

WORDS = np.arange(5000, dtype=np.uint32)


def program(fn, *args):
    return jax.jit(fn).lower(*args).compile().as_text()


def test_stored_integers_are_worked_out_once_and_not_copied():
    def twice(x):
        y = materialise(x * x)
        return y + 1, y[::-1]

    text = program(twice, WORDS)
    assert text.count(" multiply(") == 1 and not re.search(r"\[5000\]\S* copy\(", text)


@pytest.mark.cpu_form
def test_four_words_cost_the_rounds_of_one():
    def words(x):
        return threefry(list(x[:4]), (x, 1, 2, 3))

    text = program(lambda x: interleaved(words(x)), WORDS)
    assert text.count(" shift-left(") <= 24


@pytest.mark.parametrize(("size", "marked"), [(40, True), (5000, False)])
def test_a_loop_is_one_function_unless_vmap_makes_its_reductions_long(size, marked):
    def halved(x):
        def turn(c):
            return c[0] + 1, c[1] / 2

        return fast_while(lambda c: c[1].sum() > 1, turn, (0, x))[0]

    x = jnp.full((size, 4), 2.0)
    np.testing.assert_array_equal(jax.jit(jax.vmap(halved))(x), 3)
    text = jax.jit(jax.vmap(halved)).lower(x).as_text()
    assert ("xla_cpu_small_call" in text) == (marked and jax.__version_info__ < (0, 11))


@pytest.mark.cpu_form
def test_jax_takes_over_the_results_of_chunks_with_no_copy():
    x = _aligned((7, 300), np.dtype(np.int32))
    assert jax.device_put(x, may_alias=True).unsafe_buffer_pointer() == x.ctypes.data
