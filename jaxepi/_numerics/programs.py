"""A user's function as a value: what it computes, and the numbers that it closes over.

`jit` knows a function by its identity. It would compile a lambda again each time that it
is written, and go on using the old value of a variable. Users never asked for `jit`
here, so their function is traced at each call, and compiled by what it computes.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import Array, PyTree

from jaxepi._numerics.arrays import is_key
from jaxepi._numerics.versions import subjaxprs

_RULED = ("custom_jvp_call", "custom_vjp_call")
_STAIRCASES = ("floor", "ceil", "round", "sign", "heaviside", "floor_divide")
_INDEXING = ("slice", "dynamic_slice", "squeeze")


class Program(eqx.Module):
    """`fn` as it is now, for arguments of the shapes and types of `args`.

    Programs that differ only in their numbers have the same structure as pytrees. Numbers
    inside a `cond`, a loop or a `jit` of the function's own stay part of the structure.
    """

    arrays: list[Array | np.ndarray]
    scalars: dict[str, Array | np.ndarray]  # In a row for each type.
    code: "_Code" = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], *args: Any):
        # A new function, since JAX remembers the trace of one that it has seen.
        traced, out = jax.make_jaxpr(lambda *xs: fn(*xs), return_shape=True)(*args)
        self.code = _Code(traced.jaxpr, out)
        # NumPy arrays are copied, as their owner may write to them.
        self.arrays = [
            x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts
        ]
        self.scalars = {
            dtype: np.array([x.val for x in literals], dtype)
            for dtype, literals in self.code.literals.items()
        }

    def __call__(self, *args: Any) -> Any:
        return self.code.run(self.arrays, self.scalars, jax.tree.leaves(args))

    @property
    def in_shapes(self) -> list[tuple[int, ...]]:
        return [var.aval.shape for var in self.code.inputs]

    @property
    def out_shapes(self) -> list[tuple[int, ...]]:
        return [var.aval.shape for var in self.code.jaxpr.outvars]

    @property
    def reads(self) -> list[bool]:
        """Whether it does anything with each leaf of its arguments."""
        used = {id(atom) for atom in _operands(self.code.jaxpr)}
        return [id(var) in used for var in self.code.inputs]

    @property
    def largest_array(self) -> int:
        """The most entries in any array that it makes."""
        return _largest_array(self.code.jaxpr)

    def sources(self) -> list[list[bool]]:
        """For each item that it returns, whether each leaf of its arguments feeds it."""
        jaxpr, found = self.code.jaxpr, []
        for item in self.code.key[1].unflatten(jaxpr.outvars):
            needed = set(map(id, jax.tree.leaves(item)))
            for eqn in reversed(jaxpr.eqns):
                if needed.intersection(map(id, eqn.outvars)):
                    needed.update(map(id, eqn.invars))
            found.append([id(var) in needed for var in self.code.inputs])
        return found

    def only_compared(self) -> list[bool]:
        """For each of its arrays, and then each leaf of its arguments: whether the result
        depends on a part of it only by jumps, through comparisons or roundings."""
        jaxpr = self.code.jaxpr
        needed, smooth = ({*map(id, jaxpr.outvars)} for _ in range(2))
        for eqn in reversed(jaxpr.eqns):
            name = eqn.params.get("name", eqn.primitive.name)
            floats = [
                x for x in eqn.outvars if jnp.issubdtype(x.aval.dtype, jnp.floating)
            ]
            if name != "stop_gradient" and needed.intersection(map(id, eqn.outvars)):
                needed.update(map(id, eqn.invars))
            if name not in _STAIRCASES and smooth.intersection(map(id, floats)):
                smooth.update(map(id, eqn.invars))
        # Each `x[0]` is an operation of its own, so a part is known by the way to it.
        parts: dict[int, tuple] = {id(x): (i,) for i, x in enumerate(jaxpr.invars)}
        for eqn in (x for x in jaxpr.eqns if x.primitive.name in _INDEXING):
            if whole := parts.get(id(eqn.invars[0])):
                parts[id(eqn.outvars[0])] = (*whole, str((eqn.params, eqn.invars[1:])))
        used, varied = ({parts[i] for i in x & parts.keys()} for x in (needed, smooth))
        jumps = {way[0] for way in used - varied}
        return [i in jumps for i in range(len(jaxpr.invars))]


def nodes_in(tree: PyTree, kind: type) -> list[PyTree]:
    """The outermost parts of the tree that are of this kind."""
    nodes = jax.tree.leaves(tree, lambda x: isinstance(x, kind))
    return [x for x in nodes if isinstance(x, kind)]


class _Code:
    """A jaxpr. Two are equal if they differ only in the scalars at their top level."""

    def __init__(self, jaxpr: Any, out_shapes: Any):
        # Its constants become inputs. While they live, JAX 0.12 would take them for the
        # NumPy arrays that they came from, even after those have changed.
        self.inputs = list(jaxpr.invars)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self.jaxpr = jaxpr = _rebuilt(jaxpr, inputs, jaxpr.eqns, jaxpr.outvars)
        self.literals: dict[str, list[Any]] = {}
        for atom in _operands(jaxpr):
            if _is_scalar(atom):
                self.literals.setdefault(atom.aval.dtype.name, []).append(atom)
        self.key = _of_jaxpr(jaxpr, top=True), jax.tree.structure(out_shapes)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and (other is self or other.key == self.key)

    def run(self, arrays: list[Any], scalars: dict[str, Any], args: list[Any]) -> Any:
        jaxpr, rows = self.jaxpr, {dtype: iter(row) for dtype, row in scalars.items()}
        given = dict(zip(jaxpr.invars, arrays, strict=False))
        given |= dict(zip(self.inputs, args, strict=True))

        def lifted(atom: Any) -> Any:
            if not _is_scalar(atom):
                return atom
            given[var := Var(atom.aval)] = next(rows[atom.aval.dtype.name])
            return var

        eqns = [eqn.replace(invars=[*map(lifted, eqn.invars)]) for eqn in jaxpr.eqns]
        outputs = [*map(lifted, jaxpr.outvars)]
        for var, x in given.items():  # A search in float64 has widened them.
            given[var] = x if x.dtype == var.aval.dtype else x.astype(var.aval.dtype)
        out = evaluate(jaxpr, eqns, given, outputs)
        return jax.tree.unflatten(self.key[1], map(jnp.asarray, out))


def evaluate(like: Any, eqns: list[Any], given: dict[Any, Any], outputs: Any) -> Any:
    """Run the equations, from the values `given` for their variables."""
    jaxpr = _rebuilt(like, list(given), eqns, outputs)
    return jax.core.eval_jaxpr(jaxpr, [], *given.values())


def _rebuilt(like: Any, inputs: list[Any], eqns: list[Any], outputs: Any) -> Any:
    names = like.debug_info.with_unknown_names()
    return type(like)([], inputs, outputs, eqns, like.effects, names)


def _operands(jaxpr: Any) -> list[Any]:
    return [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]


def _largest_array(jaxpr: Any) -> int:
    made = (getattr(x.aval, "size", 1) for eqn in jaxpr.eqns for x in eqn.outvars)
    return max([1, *made, *map(_largest_array, subjaxprs(jaxpr))])


def _is_scalar(atom: Any) -> bool:
    aval: Any = atom.aval
    return isinstance(atom, Literal) and not aval.shape and aval.dtype.kind in "biuf"


def _of_jaxpr(jaxpr: Any, rules: bool = True, top: bool = False) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: i for i, var in enumerate(inputs)}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval if top and _is_scalar(atom) else _of_array(atom.val)
        return numbers.setdefault(atom, len(numbers))

    steps = tuple(
        (
            eqn.primitive,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            _of_parameter([*eqn.params.values()], eqn.primitive.name, rules),
            _of_rule(jaxpr, eqn) if rules and eqn.primitive.name in _RULED else None,
        )
        for eqn in jaxpr.eqns
    )
    return tuple(var.aval for var in inputs), steps, tuple(map(name, jaxpr.outvars))


def _of_parameter(parameter: Any, primitive: str, rules: bool) -> Hashable:
    if isinstance(parameter, tuple | list):
        return tuple(_of_parameter(p, primitive, rules) for p in parameter)
    # A jitted function is traced once, so the identity of its program is enough.
    if hasattr(parameter, "eqns") and primitive != "jit":
        constants = tuple(map(_of_array, getattr(parameter, "consts", ())))
        return constants, _of_jaxpr(getattr(parameter, "jaxpr", parameter), rules)
    if primitive.startswith("custom_"):
        return None  # Derivative rules are wrapped anew at each trace.
    return parameter if isinstance(parameter, Hashable) else object()


def _of_rule(jaxpr: Any, eqn: Any) -> Hashable:
    """What a custom derivative computes, which may change while the value does not."""
    inputs = list(dict.fromkeys(x for x in eqn.invars if not isinstance(x, Literal)))

    def run(args: list[Any]) -> list[Any]:
        out = evaluate(jaxpr, [eqn], dict(zip(inputs, args, strict=True)), eqn.outvars)
        return [x for x in out if eqx.is_inexact_array(x)]

    def pull(args: list[Any]) -> Any:
        out, back = eqx.filter_vjp(run, args)
        return back(out)

    try:
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in inputs]
        traced = jax.make_jaxpr(pull)(shapes)
        return tuple(map(_of_array, traced.consts)), _of_jaxpr(
            traced.jaxpr, rules=False
        )
    except (TypeError, ValueError, NotImplementedError, RuntimeError) as refusal:
        return type(refusal)


def _of_array(x: Any) -> Hashable:
    if is_key(x):
        with jax.ensure_compile_time_eval():
            x = jax.random.key_data(x)
    x = np.asarray(x)
    return x.shape, x.dtype, hashlib.blake2b(x.tobytes()).digest()
