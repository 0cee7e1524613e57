import numpy as np
import pytest

from jaxepi._numerics.multinomial import _tree
from jaxepi._numerics.sparsity import sorted_links


@pytest.mark.parametrize("groups", [100, 1000, 10_000])
def test_the_draws_grow_no_faster_than_the_links(groups):
    rng = np.random.default_rng(0)
    ends = [rng.choice(groups, 4, replace=False) for _ in range(groups)]
    links, _ = sorted_links(groups, np.arange(groups).repeat(4), np.ravel(ends))
    assert _tree(links).parents.size <= len(links)
