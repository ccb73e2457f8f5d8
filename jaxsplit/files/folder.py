"""A run folder: `start.npz`, and numbered pieces from which the run can restart."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

from jaxsplit.files import archives
from jaxsplit.files.records import Piece, Settings, piece_times
from jaxsplit.files.tables import Table

START = "start.npz"
_PIECE = re.compile(r"piece-(\d{6,})\.npz")
_DRAFT = re.compile(r"\.(start|piece-\d+)\.npz\.part")
_MANY_BODIES = 1000
_REMEDY = "restore it, or delete it and --resume to compute the run again from there"


@dataclasses.dataclass(frozen=True)
class Folder:
    """The stored run in `path`. Iterating reads its pieces one at a time."""

    path: Path
    bodies: Table
    settings: Settings

    @classmethod
    def open(cls, path: Path) -> "Folder":
        """Read the start of the run in `path`."""
        if not (path / START).exists():
            raise FileNotFoundError(f"{path} is not a run folder: it has no {START}")
        with archives.reading(path / START, "restore it, or start again with --force") as arrays:
            return cls(path, *archives.start_from(arrays))

    def write_start(self) -> None:
        """Store the bodies and settings."""
        archives.write(self.path / START, archives.start_arrays(self.bodies, self.settings))

    def write(self, index: int, piece: Piece | None) -> None:
        """Store a piece, or only a mark in the place of one that had no rows."""
        arrays = archives.piece_arrays(piece) if piece else {"is_empty": True}
        path = _piece_path(self.path, index)
        archives.write(path, {"run": self._stamp(), "index": index, **arrays})

    def read(self, index: int) -> Piece | None:
        """Read a piece, and check that it belongs here."""
        with archives.reading(_piece_path(self.path, index), _REMEDY) as arrays:
            if str(arrays["run"]) != self._stamp() or int(arrays["index"]) != index:
                raise ValueError("it belongs to another run or another place in this one")
            return None if "is_empty" in arrays else archives.piece_from(arrays, self.bodies)

    def release(self, index: int) -> None:
        """Empty a large piece with no rows, once later ones can restart the run."""
        is_large = len(self.bodies.names) >= _MANY_BODIES
        if is_large and index >= 0 and not piece_times(self.settings, index)[1].any():
            self.write(index, None)

    def unbroken_count(self) -> int:
        """How many pieces there are before the first that is missing."""
        indices = piece_indices(self.path)
        return next((i for i, index in enumerate(indices) if i != index), len(indices))

    def __iter__(self) -> Iterator[Piece]:
        count = self.unbroken_count()
        if not count or count < len(piece_indices(self.path)):
            raise FileNotFoundError(
                f"{_piece_path(self.path, count)} is missing: --resume computes the run from there"
            )
        return filter(None, map(self.read, range(count)))

    def _stamp(self) -> str:
        s = self.settings
        kept = s.inputs, s.system, s.method, s.dt, s.every, s.softening, s.relativity, s.until > 0
        # What later versions added counts only where it is set, so that older pieces still belong.
        added = [item for item in list(vars(s).items())[10:] if item[1] is not None]
        added = [item for item in added if item != ("encounters", False)]
        return hashlib.sha256(" ".join(map(str, [*kept, *added])).encode()).hexdigest()


def _piece_path(path: Path, index: int) -> Path:
    return path / f"piece-{index:06d}.npz"


def piece_indices(path: Path) -> list[int]:
    """The numbers of the pieces in `path`, in order."""
    return sorted(int(m[1]) for file in path.iterdir() if (m := _PIECE.fullmatch(file.name)))


def is_empty(path: Path) -> bool:
    """Whether the folder holds nothing but what a killed run had begun to write."""
    return all(_DRAFT.fullmatch(file.name) for file in path.iterdir())


def discard_pieces(path: Path) -> None:
    """Delete the pieces, last first so that a crash leaves no gap."""
    for index in reversed(piece_indices(path)):
        _piece_path(path, index).unlink()


def discard_drafts(path: Path) -> None:
    """Delete what a killed run had begun to write."""
    for file in path.iterdir():
        if _DRAFT.fullmatch(file.name):
            file.unlink()
