"""A digest of what a value means, which is the same in every process.

A class of jaxepi's is known by its entry in a table of `Stored` forms, so that it can be
renamed, moved or reordered. A traced function is known by what it computes. Python code
that cannot be traced is known by its bytecode and all that it refers to.
"""

import dataclasses
import enum
import hashlib
import operator
import os
import sys
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array

from jaxepi._numerics.arrays import is_key
from jaxepi._numerics.programs import Program

# Primitives that only call a jaxpr. They are read through, since JAX's versions differ
# in which of its functions are jitted or have rules for their derivatives.
_CALLS = {"jit", "closed_call", "remat2", "checkpoint"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
# Parameters of primitives that change no value.
_HINTS = {"name", "weak_type", "sharding", "out_sharding", "precision", "unroll"}
_NAMED = "jaxepi stored "


class Stored:
    """How a class appears in a digest. These names belong to the format of the files.

    Args:
        name: the class's stored name.
        fields: their stored names, with spaces between. Where the attribute has another
            name, it follows, as in "to=_to". A field that is None is left out, so an
            optional one can be added without changing older digests.
        derived: the attributes that follow from the others, or decide nothing.
        code: for a class that users subclass, a function that traces their methods.
        version_1: the attributes that digests of format version 1 had, in order, if they
            are not those of `fields`.
    """

    def __init__(
        self,
        name: str,
        fields: str = "",
        *,
        derived: str = "",
        code: Callable[[Any], object] | None = None,
        version_1: str | None = None,
    ):
        self.name, self.code = name, code
        self.fields = {x.split("=")[0]: x.split("=")[-1] for x in fields.split()}
        self.known = {*self.fields.values(), *derived.split()}
        self.version_1 = (
            [*self.fields.values()] if version_1 is None else version_1.split()
        )


Forms = Mapping[type, Stored]


def fingerprint(x: object, forms: Forms) -> str:
    """Return the SHA-256 digest of `x`, in hexadecimal."""
    return _Digests(forms).of(x).hex()


def named(x: Array, *name: object) -> Array:
    """Return `x`, which a traced function's digest then knows by `name` alone, however
    it was computed."""
    return checkpoint_name(x, _NAMED + fingerprint(name, {}))


class _Digests:
    """The digest of a value is that of its kind and of its parts' digests."""

    def __init__(self, forms: Forms):
        self.forms = forms
        # Each value is held, so that no later one can have its id.
        self.seen: dict[int, tuple[object, bytes]] = {}

    def of(self, x: object) -> bytes:
        if id(x) not in self.seen:
            self.seen[id(x)] = x, _hashed("itself")  # Code may refer to itself.
            self.seen[id(x)] = x, self._new(x)
        return self.seen[id(x)][1]

    def _new(self, x: Any) -> bytes:
        if form := next(filter(None, map(self.forms.get, type(x).__mro__)), None):
            return self.of(self._stored(x, form))
        if x is None or type(x) in (bool, str, bytes):
            return _hashed("value", repr(x).encode())
        if isinstance(x, np.ndarray | np.generic | jax.Array):
            return self._array(x)
        if isinstance(x, enum.Enum):
            return _hashed("choice", x.name.encode())
        if isinstance(x, int | float):  # 1 and 1.0 are one number.
            whole = isinstance(x, int) or x.is_integer()
            return _hashed("number", repr(int(x) if whole else float(x)).encode())
        if isinstance(x, tuple | list):
            if len(x) > 99 and {*map(type, x)} <= {str, int}:  # Labels, by the million.
                return _hashed("labels", ascii(list(x)).encode())
            own = [] if _is_installed(type(x).__module__) else [type(x)]
            return _hashed("row", *map(self.of, [*x, *own]))
        if isinstance(x, Mapping):
            return _hashed("table", *map(self.of, x.items()))
        if isinstance(x, set | frozenset):
            return _hashed("set", *sorted(map(self.of, x)))
        if isinstance(x, Program):
            return self.of(self._results(x.code.jaxpr, [*map(self._array, x.arrays)]))
        if hasattr(type(x), "eqns"):
            return self.of(self._results(x))
        return self.of(_python(x))

    def _stored(self, x: object, form: Stored) -> list[object]:
        fields = {k: operator.attrgetter(v)(x) for k, v in form.fields.items()}
        # A user's subclass may have more. None is passed over.
        fields |= {k: v for k, v in _fields(x).items() if k not in form.known}
        code = form.code(x) if form.code else _own_code(type(x))
        given = [(k, fields[k]) for k in sorted(fields) if fields[k] is not None]
        return [form.name, given, code]

    def _array(self, x: Any) -> bytes:
        if is_key(x):  # The bits tell apart the generators that JAX can be set to use.
            bits = x.size and jax.random.bits(x.ravel()[0], (4,), np.uint32)
            return self.of(["key", jax.random.key_data(x), bits])
        x = np.asarray(x)
        if x.dtype.hasobject:
            return self.of(x.tolist())
        data = np.ascontiguousarray(x).reshape(-1).view(np.uint8).data
        return _hashed(f"{x.dtype.name}{x.shape}", data)

    def _results(self, closed: Any, first: Sequence[bytes] = ()) -> list[bytes]:
        """Return a digest of how each result follows from the inputs, of which the
        `first` are known. What feeds no result, and the order of the work, are left out."""
        jaxpr: Jaxpr = getattr(closed, "jaxpr", closed)
        given = [*map(self._array, getattr(closed, "consts", ())), *first]
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        given += [_hashed(f"input {i}") for i in range(len(inputs) - len(given))]
        found = dict(zip(inputs, given, strict=True))

        def read(atom: Any) -> bytes:
            if not isinstance(atom, Literal):
                return found[atom]
            value: Any = atom.val
            return self._array(
                value if is_key(value) else np.asarray(value, atom.aval.dtype)  # pyright: ignore
            )

        for eqn in jaxpr.eqns:
            name, operands = eqn.primitive.name, [*map(read, eqn.invars)]
            avals = [x.aval for x in (*eqn.invars, *eqn.outvars)]
            shapes = [
                (str(getattr(x, "dtype", "")), getattr(x, "shape", ())) for x in avals
            ]
            if name in _CALLS:
                inner = next(x for x in eqn.params.values() if hasattr(x, "eqns"))
                results = self._results(inner, operands)
            elif name == "name" and eqn.params["name"].startswith(_NAMED):
                results = [self.of(eqn.params["name"])]
            elif name in ("convert_element_type", "copy") and shapes[0] == shapes[1]:
                results = operands
            else:
                pairs = sorted(eqn.params.items())
                params = [x for x in pairs if x[0] not in _HINTS and x[1] is not None]
                step = self.of([name, params, shapes, operands])
                results = [
                    _hashed(f"result {i}", step) for i in range(len(eqn.outvars))
                ]
            found.update(zip(eqn.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]


def _hashed(kind: str, *parts: bytes | memoryview) -> bytes:
    sha = hashlib.sha256(f"{kind}\0".encode())
    for part in parts:
        sha.update(part)
    return sha.digest()


def _python(x: Any) -> list[object]:
    """Return the parts of any other Python object."""
    if isinstance(x, np.dtype):
        return ["type", x.name]
    if isinstance(x, type):
        return ["class", _installed_name(x), _own_code(x)]
    if isinstance(x, types.ModuleType):
        own = {} if _is_installed(x.__name__) else vars(x)
        return ["module", x.__name__, {k: v for k, v in own.items() if k[:2] != "__"}]
    if isinstance(x, types.CodeType):
        return ["code", x.co_code, x.co_consts, x.co_names]
    if isinstance(x, types.MethodType):
        return ["method", x.__func__, x.__self__]
    if isinstance(x, property):
        return ["property", x.fget]
    plain = isinstance(x, types.FunctionType)
    if plain and not _is_installed(x.__globals__.get("__name__")):
        names = sorted({*_names_in(x.__code__)} & x.__globals__.keys())
        values = [x.__globals__[name] for name in names]
        return [x.__code__, x.__defaults__, x.__kwdefaults__, _cells(x), values]
    if callable(x) and (inner := getattr(x, "__wrapped__", None)) is not None:
        return ["wrapped", inner]
    if plain:
        return ["function", x.__name__, _cells(x)]
    if dataclasses.is_dataclass(x):
        return [type(x), sorted(_fields(x).items())]
    # Each of SciPy's distributions holds NumPy's global generator, which no cdf reads.
    if not isinstance(x, np.random.RandomState):
        try:
            parts = x.__reduce_ex__(2)
            return [parts] if isinstance(parts, str) else [*map(_listed, parts)]
        except Exception:  # What cannot be pickled may refuse in any way.
            return [type(x), getattr(x, "__dict__", None)]
    return [type(x)]


def _listed(x: object) -> object:
    return list(x) if isinstance(x, Iterator) else x


def _fields(x: Any) -> dict[str, object]:
    """Return the fields of a dataclass that are not None, which a newer version of its
    package may add."""
    fields = dataclasses.fields(x) if dataclasses.is_dataclass(x) else ()
    values = {field.name: getattr(x, field.name, None) for field in fields}
    return {name: value for name, value in values.items() if value is not None}


def _own_code(kind: type) -> list[object]:
    """Return the methods and constants of `kind` and its bases that a user wrote."""
    return [
        (name, value)
        for base in kind.__mro__
        if not _is_installed(base.__module__)
        for name, value in sorted(vars(base).items())
        if name[:2] != "__" or isinstance(value, types.FunctionType)
    ]


def _installed_name(kind: type) -> list[str]:
    """Return the package and the name of the nearest class that a user did not write."""
    base = next(x for x in kind.__mro__ if _is_installed(x.__module__))
    return [base.__module__.partition(".")[0], base.__name__]


def _is_installed(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    folders = {"site-packages", "dist-packages"} & {*file.split(os.sep)}
    return package in sys.stdlib_module_names or package == "jaxepi" or bool(folders)


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)


def _cells(fn: types.FunctionType) -> list[object]:
    empty = types.CellType()
    return [x.cell_contents for x in fn.__closure__ or () if x != empty]
