"""Finding what a function of time does between the points at which it is sampled.

No number of samples rules out a pulse between them. But a traced function can be run on
intervals, which bounds all its values over a stretch of time (Moore, "Interval Analysis").
Such bounds are often too wide, so here they only say where to look.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.programs import evaluate

_AREA = 1e-3  # The share of the integral that one part of the search may overlook.
_FINEST = 2.0**-30  # The narrowest part, as a share of the whole.
_MOST_PARTS = 512


def hides_change(
    fn: Callable[[Array], PyTree[Array]],
    a: Float[Array, ""],
    b: Float[Array, ""],
    slack: float = 0.01,
) -> Bool[Array, ""]:
    """Whether any entry of `fn(t)` turns back in [a, b], by over `slack` times its size.

    Then its ends do not show what it does in between: there is a pulse, a dip or a crest.
    True always rests on real values of `fn`. A pulse that adds under a thousandth to the
    integral may pass. There is no derivative.
    """
    a, b = (lax.stop_gradient(jnp.asarray(x, float)) for x in (a, b))

    def flat(t: Array) -> Array:
        return jnp.concat([jnp.ravel(x).astype(float) for x in jax.tree.leaves(fn(t))])

    traced = jax.make_jaxpr(flat)(a)
    consts = lax.stop_gradient(traced.consts)

    def over(t: _Value) -> _Bounds:
        return _bounds(_run(traced.jaxpr, [*consts, t])[0])

    # Sweep from a to b. A part is passed if its bounds are little wider than its two ends,
    # and the next is then twice as long; otherwise it is halved. So the ends of the parts
    # trace out every turn. Descending into the most suspect part alone would be cheaper,
    # but follows the widest bounds, which need not be where the pulse is.
    def look(s: _Sweep) -> _Sweep:
        finest = jnp.maximum(_FINEST * (b - a), epsilon() * abs(s.t))
        end = jnp.minimum(s.t + jnp.maximum(s.width, finest), b)
        value, (low, high) = over(end).low, over(_Bounds(s.t, end))
        size, ends = jnp.maximum(s.size, abs(value)), _hull([s.value, value])
        excess = jnp.maximum(high - ends.high, ends.low - low)
        plain = (excess * (end - s.t) <= _AREA * size * (b - a)).all()
        passed = plain | (s.width <= finest)
        # Going up and down makes the way longer than the distance, by twice the turn.
        way = s.way + abs(value - s.value)
        turned = (way - abs(value - first) > 2 * slack * size).any()
        t, value, way = (
            jnp.where(passed, new, old)
            for new, old in ((end, s.t), (value, s.value), (way, s.way))
        )
        width = jnp.where(passed, 2, 0.5) * (end - s.t)
        return _Sweep(t, width, value, way, size, turned, s.parts + 1)

    def going(s: _Sweep) -> Array:
        return (s.t < b) & ~s.turned & (s.parts < _MOST_PARTS)

    first, no = over(a).low, jnp.array(False)
    start = _Sweep(a, 2 * (b - a), first, 0 * first, abs(first), no, jnp.zeros((), int))
    return lax.while_loop(going, look, start).turned


class _Sweep(NamedTuple):
    t: Array  # All before this has been passed.
    width: Array  # Of the next part.
    value: Array  # At `t`.
    way: Array  # The sum of the changes up to `t`, without their signs.
    size: Array  # The largest value seen.
    turned: Array
    parts: Array  # How many it has looked at.


class _Bounds(NamedTuple):
    """The least and the most that each entry of an array may be."""

    low: Array
    high: Array


_Value: TypeAlias = Array | _Bounds  # An array does not depend on the time.
_Operation: TypeAlias = Callable[..., list[Array]]

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_TURN_AT_ZERO = {"abs", "square", "integer_pow", "pow", "cosh"}


def _run(program: Jaxpr | ClosedJaxpr, args: Sequence[_Value]) -> list[_Value]:
    """Bounds on the program's results. `args` may start with its constants."""
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    if len(args) < len(inputs):
        args = [*getattr(program, "consts", ()), *args]
    known = dict(zip(inputs, args, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[_Value]:
        return [x.val if isinstance(x, Literal) else known[x] for x in atoms]

    for eqn in jaxpr.eqns:
        results = _apply(eqn, _operation(jaxpr, eqn), read(eqn.invars))
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _operation(jaxpr: Jaxpr, eqn: JaxprEqn) -> _Operation:
    """The equation as a function of arrays."""
    inputs = [Var(x.aval) for x in eqn.invars]
    eqns = [eqn.replace(invars=[*inputs])]
    return lambda *xs: evaluate(
        jaxpr, eqns, dict(zip(inputs, xs, strict=True)), eqn.outvars
    )


def _apply(eqn: JaxprEqn, op: _Operation, xs: list[_Value]) -> Sequence[_Value]:
    """Bounds on the results of one equation."""
    name, varies = eqn.primitive.name, [isinstance(x, _Bounds) for x in xs]
    if not any(varies):
        return op(*xs)
    x, y, twice = _bounds(xs[0]), _bounds(xs[-1]), len(xs) == 2 and xs[0] is xs[1]
    if name == "stop_gradient":
        return xs
    if name == "sub" and twice:  # As in `with_value`.
        return op(x.low, x.low)
    if name in _CALLS:
        return _run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], xs)
    if name == "cond":
        each = [_run(branch, xs[1:]) for branch in eqn.params["branches"]]
        return [_chosen(x, cases) for cases in zip(*each, strict=True)]
    # A search of a sorted table is a loop too. It gives integers, and is monotone.
    if name == "scan" and any(v.aval.dtype.kind == "f" for v in eqn.outvars):  # pyright: ignore
        return _scanned(eqn, xs)
    if name == "select_n" and varies[0]:
        return [_chosen(x, xs[1:])]
    if name in ("gather", "dynamic_slice") and any(varies[1:]):
        return [_looked_up(op, x, xs[1:], name == "gather")]
    if name == "dot_general":
        return [_product(eqn, x, y)]
    if name in ("eq", "ne") and not twice:
        may = (x.low <= y.high) & (y.low <= x.high)
        must = (x.low >= y.high) & (y.low >= x.high)
        return [_Bounds(must, may) if name == "eq" else _Bounds(~may, ~must)]
    if name == "div" and varies[1]:
        # A rate has no pole. So a divisor that reaches zero has bounds that are too wide,
        # as the gap between two knots does, and its other bound is nearer the truth.
        xs = [xs[0], _Bounds(*(jnp.where(u == 0, v, u) for u, v in (y, y[::-1])))]

    # Most operations are monotone in each input, or only move entries about.
    if sum(varies) == 2 and not twice:
        points = [
            *itertools.product(*(u if isinstance(u, _Bounds) else [u] for u in xs))
        ]
    else:
        points = [*zip(*map(_bounds, xs), strict=True)]
    if name in _TURN_AT_ZERO or (name == "mul" and twice):
        nearest = jnp.clip(jnp.zeros_like(x.low), *x)
        points += [[nearest if u is xs[0] else _bounds(u).low for u in xs]]
    each = [*zip(*(op(*point) for point in points), strict=True)]
    low, high = (results := [*map(_hull, each)])[0]
    if name in ("sin", "cos"):
        crest = math.pi / 2 * (name == "sin")
        low = jnp.where(_passes(x, crest + math.pi), -1, low)
        return [_Bounds(low, jnp.where(_passes(x, crest), 1, high))]
    if name == "rem":
        most = abs(y.high)
        wraps = (x.high - x.low >= most) | (each[0][-1] < each[0][0])
        low = jnp.where(wraps, jnp.where(x.low < 0, -most, 0), low)
        return [_Bounds(low, jnp.where(wraps, jnp.where(x.high > 0, most, 0), high))]
    return results


def _bounds(x: _Value) -> _Bounds:
    return x if isinstance(x, _Bounds) else _Bounds(x, x)


def _hull(values: Sequence[Array]) -> _Bounds:
    """The narrowest bounds on all the values. A NaN may stand for anything."""
    if jnp.issubdtype(values[0].dtype, jax.dtypes.prng_key):
        return _Bounds(values[0], values[-1])
    low, high = (functools.reduce(f, values) for f in (jnp.minimum, jnp.maximum))
    if not jnp.issubdtype(low.dtype, jnp.floating):
        return _Bounds(low, high)
    lost = jnp.isnan(low)
    return _Bounds(jnp.where(lost, -jnp.inf, low), jnp.where(lost, jnp.inf, high))


def _passes(angle: _Bounds, phase: float) -> Array:
    """Whether the angle may be at this phase of its cycle."""
    low, high = ((x - phase) / (2 * math.pi) for x in angle)
    return jnp.floor(high) >= low


def _chosen(index: _Bounds, cases: Sequence[_Value]) -> _Bounds:
    """Bounds on all the cases that the index may choose."""
    first, last = (jnp.asarray(i, int) for i in index)
    low, high = _bounds(cases[0])
    for k, case in enumerate(map(_bounds, cases[1:]), 1):
        wider = jnp.minimum(low, case.low), jnp.maximum(high, case.high)
        low, high = (
            jnp.where(k <= first, only, jnp.where(k <= last, both, earlier))
            for only, both, earlier in zip(case, wider, (low, high), strict=True)
        )
    return _Bounds(low, high)


def _scanned(eqn: JaxprEqn, args: list[_Value]) -> list[_Value]:
    """Bounds on the results of a `scan`, which then carries bounds."""
    body = eqn.params["jaxpr"]

    def unstacked(outer: Sequence[Var | Literal], inner: Sequence[object]) -> int:
        return sum(x.aval.shape == y.shape for x, y in zip(outer, inner, strict=True))  # pyright: ignore

    carried = unstacked(eqn.outvars, body.out_avals)
    fixed = unstacked(eqn.invars, body.in_avals) - carried

    def turn(
        carry: list[_Bounds], row: list[_Value]
    ) -> tuple[list[_Bounds], list[_Bounds]]:
        results = [*map(_bounds, _run(body, [*args[:fixed], *carry, *row]))]
        return results[:carried], results[carried:]

    start, rows = [*map(_bounds, args[fixed:][:carried])], args[fixed + carried :]
    end, saved = lax.scan(
        turn, start, rows, eqn.params["length"], eqn.params["reverse"]
    )
    return [*end, *saved]


def _looked_up(
    op: _Operation, table: _Bounds, indices: Sequence[_Value], joined: bool
) -> _Bounds:
    """Bounds on every entry of the table that the indices may reach.

    There is an index for each axis. If they are `joined`, one array has them on its last.
    """
    ends = zip(*map(_bounds, indices), strict=True)
    first, last = (x[0] if joined else jnp.stack(x) for x in ends)
    first, last = (jnp.clip(x, 0, max(table.low.shape)) for x in (first, last))
    counts = last - first + 1

    def entry(k: Array) -> _Bounds:
        digits = []
        for axis in range(counts.shape[-1]):
            digits.append(k % counts[..., axis])
            k = k // counts[..., axis]
        at = first + jnp.stack(digits, -1)
        return _Bounds(*(op(x, *([at] if joined else at))[0] for x in table))

    def widened(carry: tuple[Array, _Bounds]) -> tuple[Array, _Bounds]:
        return carry[0] + 1, _hull([*carry[1], *entry(carry[0])])

    zero, entries = jnp.zeros((), counts.dtype), counts.prod(-1, counts.dtype).max()
    start = zero + 1, entry(zero)
    return lax.while_loop(lambda carry: carry[0] < entries, widened, start)[1]


def _product(eqn: JaxprEqn, x: _Bounds, y: _Bounds) -> _Bounds:
    """Bounds on a product of matrices, by their centres and radii."""
    (a, da), (b, db) = (
        ((high + low) / 2, (high - low) / 2)
        for low, high in jax.tree.map(lambda u: jnp.asarray(u, float), (x, y))
    )
    axes = eqn.params["dimension_numbers"]
    centre = lax.dot_general(a, b, axes)
    radius = lax.dot_general(abs(a) + da, db, axes) + lax.dot_general(da, abs(b), axes)
    dtype = eqn.outvars[0].aval.dtype  # pyright: ignore
    return _hull([(centre + r).astype(dtype) for r in (-radius, radius)])
