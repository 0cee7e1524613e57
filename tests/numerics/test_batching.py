import jax
import numpy as np
import pytest

from jaxepi._numerics.batching import in_batches

TINY_RUNS = True


@pytest.mark.parametrize("width", [1, 3, 7, 100])
@pytest.mark.parametrize("by_callback", [False, True])
def test_batches_of_any_width_give_every_row_once(width, by_callback):
    def square(x):
        return jax.pure_callback(np.square, x, x) if by_callback else x * x

    rows = np.arange(14, dtype="float32").reshape(7, 2)
    found = jax.jit(lambda x: in_batches(square, x, width))(rows)
    np.testing.assert_array_equal(found, rows**2)
