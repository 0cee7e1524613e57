"""The file from which a long run goes on.

It is an `archive`. The header has the `setting` (a digest of the numbers and names that
decide the run), the `kinds` of its parts, and how many times are `done`. Files from before
`kinds` was added lack it. The writer names the arrays.
"""

import dataclasses
import hashlib
import pathlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxepi._numerics import archive

FORMAT, VERSION = "jaxepi checkpoint", 1
# The public classes that give the same numbers different meanings.
_KINDS = [
    "After",
    "Erlang",
    "Infection",
    "Knots",
    "Move",
    "Periodic",
    "Prob",
    "Responsive",
    "Steps",
    "Threshold",
    "Transition",
    "Graph",
    "Groups",
    "Lattice",
    "Layers",
    "Walkers",
    "WellMixed",
]


class Setting(NamedTuple):
    digest: str
    kinds: list[str]


def kinds(x: Any) -> list[str]:
    """The names of the classes in `x`, in order, and of a move's kind of amount."""
    if isinstance(x, Mapping):
        x = [x[k] for k in sorted(x, key=str)]
    if isinstance(x, tuple | list):
        return [name for item in x for name in kinds(item)]
    if not isinstance(x, eqx.Module):
        return []
    own = [name for name in _KINDS if name == type(x).__name__]
    own += ["fraction"] * (getattr(x, "fraction", None) is not None)
    return own + kinds([getattr(x, f.name) for f in dataclasses.fields(x) if f.repr])


def digest(*setting: Any) -> str:
    """It covers the numbers and names in public fields, but not the code of functions."""
    sha = hashlib.sha256()
    for part in _parts(setting):
        sha.update(part)
    return sha.hexdigest()


def _parts(x: Any) -> Iterator[Any]:
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    if eqx.is_array(x):
        yield f"{x.dtype}{x.shape}".encode()
        yield np.ascontiguousarray(x).data
    elif isinstance(x, Mapping):
        yield from _parts(sorted(x.items(), key=lambda item: str(item[0])))
    elif isinstance(x, tuple | list):
        for item in x:
            yield from _parts(item)
    elif dataclasses.is_dataclass(x):
        yield from _parts([getattr(x, f.name) for f in dataclasses.fields(x) if f.repr])
    elif isinstance(x, str | int | float):
        yield f"{x!r},".encode()


def save(
    path: pathlib.Path, setting: Setting, done: int, arrays: Mapping[str, Any]
) -> None:
    header = {"setting": setting.digest, "kinds": setting.kinds, "done": done}
    archive.write(path, {"format": FORMAT, "version": VERSION, **header}, arrays)


def load(path: pathlib.Path, setting: Setting) -> tuple[int, dict[str, np.ndarray]]:
    """How many times are done, and the arrays."""
    aside = "It was left as it is: move it aside to start anew, or name another file."
    header, arrays = archive.read(path, FORMAT, VERSION, ("setting", "done"), aside)
    if (header["setting"], header.get("kinds", setting.kinds)) != setting:
        raise ValueError(
            f"{path} is from another run: its model, population, init, ts, method, key "
            f"or precision differs. {aside}"
        )
    return header["done"], arrays
