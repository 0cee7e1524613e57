"""Opening a `Fit` that jaxepi 0.1.0 pickled."""

from collections.abc import Iterator
from typing import Any

import jax

from jaxepi.inference.constraints import AbstractConstraint
from jaxepi.inference.fit.problem import Functions, Problem
from jaxepi.inference.fit.space import Space
from jaxepi.inference.fit.storage import Source


def upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of today's `Fit`.

    The old problem is a pickled tree structure with its leaves. Equinox cannot unflatten
    that, so it is taken apart node by node.
    """
    sealed = fields["_problem"]
    structure, others = sealed.rest
    leaves = (b if a is None else a for a, b in zip(sealed.arrays, others, strict=True))
    predict, penalty, space, observed, key = structure.children()
    guess, likelihood = space.children()[0].children()
    nodes = (predict, penalty, guess, likelihood, observed, key)
    parts = [list(_leaves(node, leaves)) for node in nodes]
    made = likelihood.num_leaves == 1 and callable(parts[3][0])
    tree = (
        jax.tree.structure(fields["params"]).unflatten(parts[2]),
        None if made else jax.tree.structure(fields["likelihood"]).unflatten(parts[3]),
    )
    penalised = penalty != jax.tree.structure(None)
    problem = Problem(
        Space.of(tree), observed.unflatten(parts[4]), key.unflatten(parts[5]), penalised
    )
    wanted = ("predict",) + ("likelihood",) * made + ("penalty",) * penalised
    functions = None  # They are lost if they were modules, and are then passed again.
    if predict.node_data() is None and penalty.num_nodes == 1:
        functions = Functions(parts[0][0], parts[3][0] if made else None, *parts[1])
    source = Source(functions, wanted)
    return fields | {"_problem": problem, "_optimum": None, "_source": source}


def _leaves(node: Any, leaves: Iterator[Any]) -> Iterator[Any]:
    """The node's leaves, with each constraint as one."""
    if node.node_data() is None:
        yield next(leaves)
    elif issubclass(kind := node.node_data()[0], AbstractConstraint):
        yield kind(next(leaves))
    else:
        for child in node.children():
            yield from _leaves(child, leaves)
