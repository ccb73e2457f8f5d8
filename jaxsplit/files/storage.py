"""Saving a run as .csv or .npz, and loading a stored one."""

import codecs
import csv
import dataclasses
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit.files import archives
from jaxsplit.files.atomic import require_writable, writing
from jaxsplit.files.folder import Folder, piece_indices
from jaxsplit.files.records import Piece, Run, Tally, joined
from jaxsplit.files.snapshots.units import as_read
from jaxsplit.files.snapshots.writing import write_snapshot
from jaxsplit.files.tables import Table, selected
from jaxsplit.files.text import FilePath

SUFFIXES = (".csv", ".npz", ".hdf5", ".h5")


def save(run: Run, path: FilePath, *, force: bool = False, keep_units: bool = False) -> None:
    """Write a run to a .csv table or a .npz archive, or its last row to a .hdf5 snapshot.

    Args:
        run: From `io.run` or `io.load`.
        path: A .csv gets the columns t, name, x, y, z, vx, vy, vz. A .npz also holds the units
            and settings, and `io.load` opens it.
        force: Whether to overwrite a file that exists.
        keep_units: For a .hdf5, as in `write_snapshot`.

    Examples:
        >>> js.io.save(js.io.run("solar-system", "1yr", every=100), "year.csv")
        >>> with open("year.csv") as file:
        ...     print(file.read(36))
        t,name,x,y,z,vx,vy,vz
        0.0,Sun,-0.007
    """
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} cannot be written: its name must end in .csv, .npz or .hdf5")
    require_writable(path, force=force)
    if keep_units:
        require_units_to_keep(run.bodies, path)
    if path.suffix.lower() == ".csv":
        _write_csv(path, run)
    elif path.suffix.lower() != ".npz":
        write_snapshot(path, last_bodies(run), keep_units=keep_units, force=force)
    else:
        start = archives.start_arrays(run.bodies, run.settings)
        archives.write(path, start | archives.piece_arrays(run._whole))


def require_units_to_keep(bodies: Table, path: Path | None) -> None:
    """Refuse `keep_units` unless one snapshot is read and another is written."""
    if path is None or path.suffix.lower() not in (".hdf5", ".h5"):
        raise ValueError("--keep-units is for writing a snapshot: end the output's name in .hdf5")
    as_read(bodies)


def last_bodies(run: Run) -> Table:
    """The bodies that are left in a run's last row."""
    bodies, x, radii = run.bodies, run.last.x, run.bodies.radii
    if radii is not None and run.fates:
        volumes = run._inherited(radii**3 * (bodies.masses > 0), x)
        radii = np.where(volumes > radii**3, np.cbrt(volumes), radii)
    masses = run._inherited(bodies.masses, x)
    table = dataclasses.replace(bodies, masses=masses, state=run.last, radii=radii)
    return selected(table, ~np.isnan(x[:, 0]))


def _as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from taking the name for a formula."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@＝＋－＠") or name[:1] in "\t\r" else name


def _write_csv(path: Path, run: Run) -> None:
    names = [_as_text(name) for name in run.names]
    with writing(path) as file:
        text = codecs.getwriter("utf-8")(file)
        text.write("t,name,x,y,z,vx,vy,vz\n")
        # Where cells part at semicolons or tabs, those would start a new cell unless in quotes.
        is_quoted = any(set(name) & set(";\t\r") for name in names)
        quoting: Any = csv.QUOTE_NONNUMERIC if is_quoted else csv.QUOTE_MINIMAL
        table = csv.writer(text, lineterminator="\n", quoting=quoting)
        for piece in run._pieces:
            for t, x, v in zip(piece.t.tolist(), piece.x, piece.v, strict=True):
                rows = zip(names, np.hstack([x, v]).tolist(), strict=True)
                table.writerows([t, name, *row] for name, row in rows if not math.isnan(row[0]))


def load(path: FilePath, *, max_rows: int | None = None) -> Run:
    """Open a .npz run or a run folder, finished or not, and check every piece of it.

    Args:
        path: What `io.run` or `io.save` wrote.
        max_rows: Keep at most this many rows, evenly spread, with the first and the last.
            Use it for a folder too large for memory.

    Returns:
        A `Run`, with `.solution`, `.units` and `.settings`.

    Examples:
        >>> _ = js.io.run("solar-system", "1yr", every=100, out="year/")
        >>> run = js.io.load("year/")
        >>> run.solution.x.shape, run.units.time, run.settings.until
        ((5, 9, 3), 'day', 365.25)
    """
    path = Path(path)
    if max_rows is not None and max_rows < 2:
        raise ValueError(f"max_rows must be at least 2, but is {max_rows}")
    pieces: Iterable[Piece]
    if path.is_dir():
        pieces = folder = Folder.open(path)
        bodies, settings = folder.bodies, folder.settings
        ticks = len(piece_indices(path)) * settings.ticks_per_piece
        rows = min(ticks / settings.ticks_per_row + 2, abs(settings.until) / settings.every + 2)
    elif path.suffix.lower() == ".csv":
        raise ValueError(f"{path} holds no units or settings: store the run as .npz or a folder")
    else:
        with archives.reading(path, "give a run folder, or a .npz that --out wrote") as arrays:
            bodies, settings = archives.start_from(arrays)
            pieces = [piece := archives.piece_from(arrays, bodies)]
        rows = len(piece.t)
    tally = Tally(bodies)
    pieces = map(tally.add, pieces)
    if max_rows is not None and rows > max_rows:
        pieces = _thinned(pieces, math.ceil(rows / (max_rows - 1)))
    return Run(bodies, settings, [joined(pieces)], tally)


def _thinned(pieces: Iterable[Piece], stride: int) -> Iterator[Piece]:
    """Every `stride`th row, and the last."""
    count = 0
    for piece in pieces:
        yield piece.rows(slice(-count % stride, None, stride))
        count += len(piece.t)
        if len(piece.t):
            last = piece.rows(slice(-1, None))
    if count and (count - 1) % stride:
        yield joined([last, piece.rows(slice(0))])
