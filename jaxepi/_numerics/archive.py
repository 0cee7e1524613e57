"""Versioned files of arrays: NumPy `.npz` archives with no pickles.

The entry `header` holds JSON, with the `format`, its `version` and whatever the writer
adds. Every other entry is an array.
"""

import json
import pathlib
import zipfile
from collections.abc import Mapping, Sequence
from typing import IO, Any

import numpy as np

from jaxepi._numerics.files import overwrite


def write(
    path: pathlib.Path, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write the file so that a failure leaves the earlier one whole."""
    assert not any(np.asarray(x).dtype.hasobject for x in arrays.values())
    overwrite(path, lambda file: np.savez(file, header=json.dumps(header), **arrays))


def read(
    path: pathlib.Path, format: str, version: int, needed: Sequence[str], remedy: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header, which has every `needed` entry, and the arrays. The file may
    have any version up to `version`."""
    with open(path, "rb") as file:
        try:
            _check_whole(file)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                known = header["version"] <= version
                if header["format"] != format or (known and {*needed} - {*header}):
                    raise KeyError(format, needed)
                arrays = {name: archive[name] for name in archive if name != "header"}
        except MemoryError:
            raise
        # Damage can make the readers of zip, of its compressions and of NumPy's arrays
        # raise nearly anything.
        except Exception as error:
            raise ValueError(
                f"{path} is not a whole {format}: it is cut short, damaged or another kind "
                f"of file. {remedy}"
            ) from error
    if not known:
        raise ValueError(
            f"{path} has format version {header['version']}, and this jaxepi reads up to "
            f"version {version}. Upgrade jaxepi."
        )
    return header, arrays


def _check_whole(file: IO[bytes]) -> None:
    """NumPy trusts an array's stated shape, and may stop reading before its checksum."""
    with zipfile.ZipFile(file) as archive:
        # The directory has no checksum. A wrong length in it turns the entries that
        # follow, which begin with that signature, into a comment or an extra field.
        hides = any(x.comment or b"PK\1\2" in x.extra for x in archive.infolist())
        if hides or archive.testzip():
            raise zipfile.BadZipFile("An entry is damaged.")
    file.seek(0)
