"""A function of small arrays, written out as one of single numbers.

Under `vmap`, joining arrays puts the trials on the first axis, and XLA then does not
vectorise across them. Written out, each number is a row of trials, and nothing is joined.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from jaxepi._numerics.programs import evaluate

MOST_ENTRIES = 32

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "min", "max", "exp"),
    *("lt", "le", "gt", "ge", "eq", "ne", "select_n", "convert_element_type"),
}
# What these operations do to arrays of the entries' numbers. Any other joins its inputs.
_REARRANGING: dict[str, Callable[..., np.ndarray]] = {
    "squeeze": lambda p, shape, x: x.reshape(shape),
    "reshape": lambda p, shape, x: x.transpose(
        p["dimensions"] or range(x.ndim)
    ).reshape(shape),
    "concatenate": lambda p, shape, *xs: np.concat(xs, p["dimension"]),
    "stack": lambda p, shape, *xs: np.stack(xs, p["axis"]),
    "slice": lambda p, shape, x: x[
        *map(
            slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim
        )
    ],
    "broadcast_in_dim": lambda p, shape, x: np.broadcast_to(
        np.expand_dims(
            x, [i for i in range(len(shape)) if i not in p["broadcast_dimensions"]]
        ),
        shape,
    ),
    "split": lambda p, shape, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),  # pyright: ignore
}


def written_out(
    fn: Callable[[Array, Array], Array], t: Array, y: Array
) -> Callable[[Array, Sequence[Array]], list[Array]]:
    """`fn`, for arguments like these, with lists of numbers for the vectors in and out."""
    traced = jax.make_jaxpr(fn)(t, y)

    @jax.jit  # Traced once for all its uses.
    def call(t: Array, y: Sequence[Array]) -> list[Array]:
        entries = _Entries(y)
        (out,) = entries.run(traced, [t, _Numbered(np.arange(len(y)))])
        return [entries.all[i] for i in entries.numbers(out)]

    return call


class _Numbered:
    """An array, as the places of its entries in a list."""

    def __init__(self, numbers: Any):
        self.numbers = np.asarray(numbers)


class _Entries:
    def __init__(self, first: Sequence[Array]):
        self.all = list(first)

    def numbers(self, x: Any) -> np.ndarray:
        if isinstance(x, _Numbered):
            return x.numbers
        return self._added(
            [x[i] if i else x for i in np.ndindex(np.shape(x))], np.shape(x)
        )

    def joined(self, x: Any) -> Any:
        if not isinstance(x, _Numbered):
            return x
        return jnp.stack([self.all[i] for i in x.numbers.flat]).reshape(x.numbers.shape)

    def run(self, traced: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr = traced.jaxpr
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *args], strict=True)
        )

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            results = self._applied(jaxpr, eqn, [*map(read, eqn.invars)])
            known.update(zip(eqn.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _applied(self, jaxpr: Any, eqn: Any, xs: list[Any]) -> list[Any]:
        name, shapes = eqn.primitive.name, [v.aval.shape for v in eqn.outvars]
        small = all(v.aval.size <= MOST_ENTRIES for v in (*eqn.invars, *eqn.outvars))
        small = small and all(v.aval.size for v in eqn.outvars)
        if name == "jit":
            return self.run(eqn.params["jaxpr"], xs)
        if small and name in _REARRANGING:
            out = _REARRANGING[name](eqn.params, shapes[0], *map(self.numbers, xs))
            return [*map(_Numbered, out if eqn.primitive.multiple_results else [out])]
        if small and name in _ELEMENTWISE:
            each = np.broadcast(*map(self.numbers, xs))
            new = [
                eqn.primitive.bind(*(self.all[i] for i in row), **eqn.params)
                for row in each
            ]
            return [_Numbered(self._added(new, shapes[0]))]
        given = {
            v: self.joined(x)
            for v, x in zip(eqn.invars, xs, strict=True)
            if not isinstance(v, Literal)
        }
        return evaluate(jaxpr, [eqn], given, eqn.outvars)

    def _added(self, new: list[Any], shape: tuple[int, ...]) -> np.ndarray:
        self.all += new
        return np.arange(len(self.all) - len(new), len(self.all)).reshape(shape)
