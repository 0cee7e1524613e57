"""Writing over a file as `open(path, "wb")` would, but so that a failure leaves it whole.

The content goes to a draft beside the file, which then takes the file's place. The
writer holds a lock on its draft, so a draft with no lock is that of a killed process.
"""

import contextlib
import errno
import os
import pathlib
import re
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable
from typing import IO

if sys.platform != "win32":
    import fcntl


def check_folder(path: pathlib.Path, name: str) -> None:
    """Refuse a path, the argument `name`, that leads to no folder."""
    if not (folder := pathlib.Path(os.path.realpath(path)).parent).is_dir():
        raise ValueError(f"{name} is in {folder}, which is no folder. Make it.")


def overwrite(path: pathlib.Path, write: Callable[[IO[bytes]], object]) -> None:
    """Make what `write` writes the content of `path`. Links, owner and mode are kept."""
    try:
        # It fails where `open(path, "wb")` would, and truncates nothing.
        with open(os.open(path, os.O_WRONLY), "wb") as file:
            old = os.fstat(file.fileno())
            if not stat.S_ISREG(old.st_mode):  # A pipe or a device.
                write(file)
                return
    except FileNotFoundError:
        old = None
    target = pathlib.Path(os.path.realpath(path))
    stem = target.name[:48]  # A name has 255 bytes at most, and a letter takes up to 4.
    _clear_drafts(target.parent, stem)
    with contextlib.ExitStack() as stack:
        try:
            # A new file gets its mode from the umask. An old one may be private.
            name, draft = _draft(target.parent, stem, 0o600 if old else 0o666, stack)
        except OSError as error:  # The file may be writable though its folder is not.
            if not (old and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)):
                raise OSError(error.errno, error.strerror, str(path)) from None
            name, draft = None, stack.enter_context(tempfile.TemporaryFile())
        write(draft)
        draft.flush()
        os.fsync(draft.fileno())
        # A rename would part a file from its hard links. Where it is not allowed, or
        # cannot keep the owner, the content is copied too.
        if name and not (old and old.st_nlink > 1):
            with contextlib.suppress(OSError):
                if old:
                    _copy_access(target, old, name)
                if sys.platform == "win32":  # It renames no open file.
                    draft.close()
                os.replace(name, target)
                return
        source = stack.enter_context(open(name, "rb")) if name else draft
        _copy_content(source, target)


def _draft(
    folder: pathlib.Path, stem: str, mode: int, stack: contextlib.ExitStack
) -> tuple[pathlib.Path, IO[bytes]]:
    """Make and lock a draft, which `stack` closes and removes."""
    while True:
        name = folder / f"{stem}{uuid.uuid4().hex}.partial"
        file = open(name, "xb", opener=lambda x, how: os.open(x, how, mode))  # noqa: SIM115
        stack.callback(name.unlink, missing_ok=True)
        _lock(stack.enter_context(file))
        if name.exists():  # Or else another writer cleared it before it was locked.
            return name, file


def _lock(file: IO[bytes]) -> None:
    if sys.platform != "win32":
        with contextlib.suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)


def _clear_drafts(folder: pathlib.Path, stem: str) -> None:
    """Remove this file's drafts that no living writer holds."""
    is_draft = re.compile(re.escape(stem) + r"[0-9a-f]{32}\.partial").fullmatch
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if is_draft(entry.name) and entry.is_file(follow_symlinks=False):
                with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                    if sys.platform != "win32":  # Windows removes no open file.
                        file = stack.enter_context(open(entry, "rb"))
                        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    os.unlink(entry)


def _copy_access(
    source: pathlib.Path, old: os.stat_result, draft: pathlib.Path
) -> None:
    """Give `draft` the owner, access list and mode of `source`. The mode comes last, so
    that it never opens the draft to the wrong people."""
    new = draft.stat()
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        os.chown(draft, old.st_uid, old.st_gid)
    wanted, inherited = _attributes(source), _attributes(draft)
    for key in inherited.keys() - wanted.keys():
        os.removexattr(draft, key)
    for key, value in wanted.items() - inherited.items():
        os.setxattr(draft, key, value)
    os.chmod(draft, stat.S_IMODE(old.st_mode))


def _attributes(path: pathlib.Path) -> dict[str, bytes]:
    """Return the extended attributes, among which Linux keeps the access list."""
    try:
        keys = os.listxattr(path)
    except (AttributeError, OSError):  # The system, or the file system, has none.
        return {}
    return {key: os.getxattr(path, key) for key in keys}


def _copy_content(source: IO[bytes], target: pathlib.Path) -> None:
    source.seek(0)
    with open(target, "ab") as file:  # It is emptied only once no other writer has it.
        _lock(file)
        file.truncate(0)
        shutil.copyfileobj(source, file)
        file.flush()
        os.fsync(file.fileno())
