"""Sharing out a fixed number of doses, differentiably."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxepi._numerics.arrays import as_scalar
from jaxepi._numerics.axes import Axis, aligned
from jaxepi._numerics.faults import (
    enforce,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.guards import divide
from jaxepi._numerics.labels import Labelled, as_dict, is_numbering, read_labelled
from jaxepi._numerics.schedules import Numbers
from jaxepi._numerics.settings import usual_settings


@usual_settings
def allocate(
    priorities: Numbers, budget: ArrayLike, sizes: Numbers = 1.0
) -> Float[Array, "*shape"] | dict[Hashable, PyTree]:
    """The share of each node or group to vaccinate, so that `budget` people are.

    The shares are sigmoid(priority - c), with c set to meet the budget. Optimise the
    priorities, which are free, and pass the shares as a `Move`'s fraction; or, among
    individuals, as `init`.

    Args:
        priorities: any numbers, of the population's shape.
        budget: above 0, and below the number of people.
        sizes: the people in each group. If both have labels, they are matched by them.

    Returns:
        A dict by label if `priorities` or `sizes` has labels, so that the population
        matches each share to its group. Otherwise an array in the order of `priorities`.

    Examples:
        >>> shares = je.allocate([2.0, 0.0, -2.0], budget=150, sizes=[100, 100, 100])
        >>> print(shares.round(2))
        [0.88 0.5  0.12]
    """
    given = read_labelled(priorities, "priorities"), read_labelled(sizes, "sizes")
    labelled = [x for x in given if isinstance(x, Labelled)]
    labelled = [
        x for x in labelled if not (is_numbering(x.labels) and is_numbering(x.rows))
    ]
    axes = [Axis(n) for n in given[0].shape]
    if labelled:
        rows, columns = labelled[0].rows, labelled[0].labels
        axes = [
            Axis(len(x), x, name)
            for x, name in [(rows, "rows"), (columns, "columns")]
            if x
        ]
    x, sizes = (jnp.asarray(aligned(x, axes)) for x in given)
    if labelled and x.shape != labelled[0].shape:
        raise ValueError(
            f"priorities has shape {x.shape}. Give one for each of the sizes, of shape "
            f"{sizes.shape}."
        )
    budget = as_scalar(budget, "budget")
    if sizes.shape not in ((), x.shape):
        raise ValueError(
            f"sizes has shape {sizes.shape}. Pass one number, or {x.shape}."
        )
    sizes = jnp.broadcast_to(sizes, x.shape)
    message = "budget is <value>. Keep it above 0, and below the number of people."
    faults = merge(
        require(jnp.isfinite(x), x, "priorities holds <value>. Make all finite."),
        require_non_negative(sizes, "An entry in sizes"),
        require((budget > 0) & (budget < sizes.sum()), budget, message),
    )
    raise_known(faults)
    shares = enforce(_shares(x, budget, sizes), faults)
    if not labelled:
        return shares
    return as_dict(dataclasses.replace(labelled[0], values=shares))


@jax.jit
def _shares(x: Array, budget: Array, sizes: Array) -> Array:
    # Beside large priorities, floats are too coarse to hold c. So count from the priority
    # of the group in which the budget runs out: c is then near 0, whatever their scale.
    order = jnp.argsort(-x.ravel())
    last = jnp.searchsorted(sizes.ravel()[order].cumsum(), budget).clip(max=x.size - 1)
    x = x - lax.stop_gradient(x.ravel()[order[last]])

    def excess(c: Array) -> Array:
        return (sizes * jax.nn.sigmoid(x - c)).sum() - budget

    def bisect(excess: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            more = excess(middle) > 0
            return jnp.where(more, middle, ends[0]), jnp.where(more, ends[1], middle)

        return lax.fori_loop(0, 64, halve, (-60 * one, 60 * one))[0]

    one = jnp.ones(())
    c = lax.custom_root(excess, one, bisect, lambda slope, y: divide(y, slope(one)))
    return jax.nn.sigmoid(x - c)
