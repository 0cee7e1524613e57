import jax
import numpy as np
import pytest

from jaxepi._numerics.faults import require_non_negative


@pytest.mark.parametrize("size", [5, 5000])
def test_each_member_of_a_batch_names_its_own_worst_value(size):
    values = np.ones((3, size))
    values[1, [1, 3]], values[2, -1] = (-2, -7), -4
    check = jax.jit(jax.vmap(lambda x: require_non_negative(x, "x")))
    ((failed, worst),) = check(values).values()
    assert failed.tolist() == [False, True, True] and worst.tolist() == [0, -7, -4]
    ((failed, worst),) = check(abs(values)).values()
    assert not failed.any() and not worst.any()
