"""Keeping the command line's compiled programs from one run to the next."""

import contextlib
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax

MOST_BYTES = 64_000_000
_ENTRIES = "*-cache"


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn on JAX's cache, unless the user has chosen one. Trouble with it costs only time."""
    folder = None
    if not jax.config.jax_compilation_cache_dir:
        with contextlib.suppress(OSError, RuntimeError):
            folder = _sound_folder()
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    known = set(folder.glob(_ENTRIES)) if folder else set()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if folder and (new := set(folder.glob(_ENTRIES)) - known):
                for entry in new:
                    _seal_of(entry).touch()
                _prune(folder)


def _sound_folder() -> Path | None:
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (home if home.is_absolute() else Path.home() / ".cache") / "jaxsplit"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    # The entries are machine code, so nobody else may have been able to write them.
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    _prune(folder)
    return folder


def _seal_of(entry: Path) -> Path:
    """An empty file whose name holds the entry's checksum, which JAX does not keep."""
    return entry.with_name(f"{entry.name}.{zlib.crc32(entry.read_bytes()):08x}")


def _prune(folder: Path) -> None:
    """Keep the newest entries that are whole. JAX would never replace a damaged one."""
    kept, size = set(), 0
    for entry in sorted(folder.glob(_ENTRIES), key=os.path.getmtime, reverse=True):
        size += entry.stat().st_size
        if size <= MOST_BYTES and (seal := _seal_of(entry)).exists():
            kept |= {entry, seal}
    for file in set(folder.glob(f"{_ENTRIES}*")) - kept:
        file.unlink(missing_ok=True)
