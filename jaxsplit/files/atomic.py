"""Writing files so that a reader finds either all of one or none of it."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxsplit.files.text import FilePath

if sys.platform != "win32":
    import fcntl


def require_writable(path: FilePath, *, force: bool) -> None:
    """Raise now what writing the file `path` would raise later."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not an ordinary file: choose another name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists: choose another name, or overwrite it with --force")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: there is no folder {path.parent}")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} cannot be written: it is read-only")
    with _draft(path):
        pass


@contextlib.contextmanager
def writing(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes the name `path` once it is whole and on the disk."""
    final = Path(os.path.realpath(path))
    with _draft(Path(path)) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
        if sys.platform == "win32":
            file.close()  # Windows renames no open file.
        os.replace(_draft_name(final), final)


def _draft_name(path: Path) -> Path:
    # A fixed name, so that the next run clears away what a killed one left.
    return path.with_name(f".{path.name}.part")


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[BinaryIO]:
    draft = _draft_name(Path(os.path.realpath(path)))
    flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    try:
        with open(os.open(draft, flags, 0o666), "wb") as file:
            _lock(file.fileno(), path)
            try:
                file.truncate()
                yield file
            finally:
                if sys.platform == "win32":
                    file.close()
                draft.unlink(missing_ok=True)
    except OSError as error:
        if error.errno is None or error.filename not in (None, draft, str(draft)):
            raise
        raise OSError(error.errno, f"cannot be written ({error.strerror})", str(path)) from None


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The system lets go when the process dies."""
    if sys.platform == "win32":
        yield
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _lock(descriptor, folder)
        yield
    finally:
        os.close(descriptor)


def _lock(descriptor: int, path: Path) -> None:
    if sys.platform == "win32":
        return
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise BlockingIOError(f"another run is writing {path}: wait for it, or stop it") from None
    except OSError:
        pass  # Some network file systems have no locks; writing to them still works.
