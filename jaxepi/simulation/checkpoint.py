"""The file from which a long run goes on.

It is a NumPy `.npz` archive with no pickles. `header` holds JSON: the `format`, its
`version`, the `setting` (a digest of all that decides the run), and how many times are
`done`. Every other entry is an array, under a name that the writer chose.
"""

import dataclasses
import hashlib
import json
import os
import pathlib
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

FORMAT, VERSION = "jaxepi checkpoint", 1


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
    path: pathlib.Path, setting: str, done: int, arrays: Mapping[str, Any]
) -> None:
    """Replace the file in one step, so that a failure leaves the earlier one whole."""
    header = {"format": FORMAT, "version": VERSION, "setting": setting, "done": done}
    handle, temporary = tempfile.mkstemp(".partial", path.name, path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        pathlib.Path(temporary).unlink(missing_ok=True)


def load(path: pathlib.Path, setting: str) -> tuple[int, dict[str, np.ndarray]]:
    """How many times are done, and the arrays."""
    aside = "It was left as it is: move it aside to start anew, or name another file."
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["format"] != FORMAT:
                raise KeyError("format")
            version, found, done = header["version"], header["setting"], header["done"]
            arrays = {name: archive[name] for name in archive if name != "header"}
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a whole jaxepi checkpoint: it is cut short, damaged or "
            f"another kind of file. {aside}"
        ) from error
    if version != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxepi reads version "
            f"{VERSION}. Upgrade jaxepi."
        )
    if found != setting:
        raise ValueError(
            f"{path} is from another run: its model, population, init, ts, method, key "
            f"or precision differs. {aside}"
        )
    return done, arrays
