"""Files are written as `open` would write them, and damage to one is always noticed."""

import contextlib
import io
import os
import pathlib
import re
import stat
import struct
import subprocess
import sys
import tempfile
import threading

import numpy as np
import pytest

from jaxepi._numerics import archive
from jaxepi._numerics.files import overwrite

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's files")
NOBODY = 65534


def by_open(path):
    with open(path, "wb") as file:
        file.write(b"new")


def by_overwrite(path):
    overwrite(path, lambda file: file.write(b"new"))


def arranged(folder, rng):
    """Return a path in a random one of the situations that a file can be in."""
    path = folder / ("fit" if rng.random() < 0.8 else "é" * 127)
    if rng.random() < 0.8:
        path.write_bytes(b"old and longer")
        if rng.random() < 0.3:
            os.link(path, folder / "twin")
        if rng.random() < 0.3:
            with contextlib.suppress(OSError):
                os.setxattr(path, "user.week", b"12")
        if os.getuid() == 0:
            os.chown(path, *rng.choice([0, NOBODY], 2).tolist())
        path.chmod(rng.choice([0o600, 0o640, 0o666, 0o444]))
    if rng.random() < 0.3:  # An access list by which user 1 may read each new file.
        entries = (1, 6, -1), (2, 4, 1), (4, 4, -1), (16, 4, -1), (32, 0, -1)
        acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *x) for x in entries)
        with contextlib.suppress(OSError):
            os.setxattr(folder, "system.posix_acl_default", acl)
    if rng.random() < 0.4:
        (link := folder / "latest").symlink_to(path.name)
        path = link
    folder.chmod(rng.choice([0o777, 0o1777, 0o555]))
    return path


def outcome(write, seed):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as name:  # Another user cannot reach `tmp_path`.
        path, error, me = (
            arranged(folder := pathlib.Path(name), rng),
            None,
            os.geteuid(),
        )
        umask = os.umask(rng.choice([0o022, 0o077]))
        os.seteuid(NOBODY if me == 0 and rng.random() < 0.6 else me)
        try:
            write(path)
        except OSError as refusal:
            error = type(refusal)
        finally:
            os.seteuid(me)
            os.umask(umask)
        return error, {x.name: described(x) for x in folder.iterdir()}


def described(path):
    x = path.lstat()
    if path.is_symlink():
        return path.readlink()
    attributes = {k: os.getxattr(path, k) for k in os.listxattr(path)}
    return path.read_bytes(), x.st_mode, x.st_uid, x.st_gid, x.st_nlink, attributes


def test_a_write_leaves_what_open_would_leave(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for seed in range(150):
        assert outcome(by_overwrite, seed) == outcome(by_open, seed), seed


@pytest.mark.parametrize("linked", [False, True])
def test_a_draft_is_private_and_a_failure_changes_nothing(linked, tmp_path):
    by_open(path := tmp_path / "fit")
    path.chmod(0o600)
    if linked:
        os.link(path, tmp_path / "twin")
    before = {x: described(x) for x in tmp_path.iterdir()}

    def write(file):
        file.write(b"half")
        assert {stat.S_IMODE(x.stat().st_mode) for x in tmp_path.iterdir()} == {0o600}
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        overwrite(path, write)
    assert {x: described(x) for x in tmp_path.iterdir()} == before


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    writer = threading.Thread(
        target=archive.write, args=(path, {}, {"x": np.arange(3)})
    )
    writer.start()
    assert np.load(io.BytesIO(path.read_bytes()))["x"].tolist() == [0, 1, 2]
    writer.join()
    assert path.is_fifo()


def test_a_write_clears_the_drafts_of_killed_writers_alone(tmp_path):
    path, others = tmp_path / "run", {tmp_path / "run.partial", tmp_path / "run2"}
    for other in others:
        by_open(other)
    script = (
        "import os, pathlib, runpy, sys; runpy.run_path(sys.argv[1])['overwrite']("
        "pathlib.Path(sys.argv[2]), lambda file: os.kill(os.getpid(), 9))"
    )
    subprocess.run([sys.executable, "-c", script, overwrite.__code__.co_filename, path])
    (left,) = {*tmp_path.iterdir()} - others

    def write(file):
        assert not left.exists()
        by_overwrite(path)  # A second writer comes and goes.
        file.write(b"last")

    overwrite(path, write)
    assert {*tmp_path.iterdir()} == {path, *others} and path.read_bytes() == b"last"


def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    header = {"format": "test", "version": 1}
    # The first is longer than the blocks in which zip files are read.
    arrays = {"long": np.arange(3000.0), "a": np.ones(2), "b": np.zeros(1)}
    archive.write(path := tmp_path / "file", header, arrays)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    shape, directory = whole.index(b"(3000,)"), whole.index(b"PK\1\2")
    places = [*range(shape, shape + 7), *range(directory, len(whole))]
    # Each entry of the directory has the lengths of its extra field and comment here.
    lengths = [x.start() + i for x in re.finditer(b"PK\1\2", whole) for i in (30, 32)]
    flips = [(place, bit) for place in lengths for bit in (5, 6, 7)]
    flips += [(place, rng.integers(8)) for place in places]
    flips += [*rng.integers([len(whole), 8], size=(50, 2))]
    for place, bit in flips:
        spoilt = bytearray(whole)
        spoilt[place] ^= 1 << bit
        path.write_bytes(spoilt)
        try:
            found = archive.read(path, "test", 1, (), "")
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            np.testing.assert_equal(found, (header, arrays))
