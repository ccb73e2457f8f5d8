"""Telling a file's format by what it holds, and reading it."""

import dataclasses
import importlib.util
import os
import re
import zipfile
from typing import NamedTuple

import numpy as np

from jaxsplit.files import storage
from jaxsplit.files.horizons import Ephemeris, is_horizons, parse_horizons
from jaxsplit.files.quantities import TIME, unit_system
from jaxsplit.files.readers import astropy_tables
from jaxsplit.files.readers.bodies import bodies_in
from jaxsplit.files.readers.catalogues import Catalogue
from jaxsplit.files.readers.columns import describe_columns
from jaxsplit.files.readers.plain import delimited, mercury, minor_planets
from jaxsplit.files.readers.plain.header import MOST_LINES_ABOVE
from jaxsplit.files.readers.sheets import Sheet
from jaxsplit.files.snapshots.reading import is_snapshot, parse_snapshot
from jaxsplit.files.tables import Table
from jaxsplit.files.text import FITS, FilePath, decode, read_bytes, some, split_lines
from jaxsplit.orbits.units import DAY


class FileContents(NamedTuple):
    """What a file holds, which of its columns gave what, and what was probably not meant."""

    found: Table | Catalogue | Ephemeris
    columns: str = ""
    doubts: tuple[str, ...] = ()


def read_file(path: FilePath, units: str | None, titles: list[str] | None) -> FileContents:
    """What the file holds. `titles` name the columns of a table, and of no other kind of file."""
    if _is_stored_run(path):
        table = _last_row(path)
        if units is not None and unit_system(units) and table.units is None:
            raise ValueError(f"{path} is a run with no physical scale, so leave out --units")
        return FileContents(table)
    if is_snapshot(path):
        return FileContents(parse_snapshot(path, units))
    data = read_bytes(path)
    if data.startswith(FITS):
        return _reading(astropy_tables.read_table(data, "FITS", path, titles), units)
    text = decode(data, path)
    del data
    if root := re.match(r"(?s)[\s\ufeff]*(?:<[?!].{0,5000}?)?(?=<(?:\w+:)?VOTABLE\b)", text[:9999]):
        data = text[root.end() :].encode()
        return _reading(astropy_tables.read_table(data, "VOTable", path, titles), units)
    lines = split_lines(text, path)
    del text
    if is_horizons(lines):
        return FileContents(parse_horizons(lines, path))
    if mercury.size_of_bodies(lines):
        with np.errstate(all="ignore"):
            found, doubts = mercury.read_mercury(lines, path)
        return FileContents(found, doubts=tuple(doubts))
    if (start := _ecsv_start(lines)) is not None:
        sheet = astropy_tables.read_table(lines[start:], "ECSV", path, titles)
    elif pattern := minor_planets.format_of(lines):
        sheet = minor_planets.read_orbits(lines, pattern, path)
    else:
        sheet = delimited.read_cells(lines, path, titles)
    del lines
    return _reading(sheet, units)


def _reading(sheet: Sheet, units: str | None) -> FileContents:
    found = bodies_in(sheet, units)
    columns = describe_columns(sheet.columns) if sheet.titles else ""
    return FileContents(found, columns, tuple(sheet.doubts))


def _ecsv_start(lines: list[str]) -> int | None:
    """Where an ECSV header starts. One that declares no unit can do without astropy."""
    above = lines[:MOST_LINES_ABOVE]
    start = next((i for i, line in enumerate(above) if re.match(r"\s*#\s*%ECSV", line)), None)
    if start is None or importlib.util.find_spec("astropy"):
        return start
    return start if any(line.startswith("#") and "unit:" in line for line in lines) else None


def _is_stored_run(path: FilePath) -> bool:
    if os.path.isdir(path) or str(path).lower().endswith(".npz"):
        return True
    if not os.path.isfile(path):
        return False  # A pipe can be read only once.
    try:
        with zipfile.ZipFile(path) as archive:
            return "format_version.npy" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def _last_row(path: FilePath) -> Table:
    """The bodies that are left at the end of a stored run, whose time becomes t = 0."""
    run = storage.load(path, max_rows=2)
    bodies, t = storage.last_bodies(run), run.last.t
    ending = "" if run.finished else ", short of the run's end"
    notes = [f"{path}: its last row, at t = {t:g}{ending}, becomes t = 0"]
    if gone := [run.names[i] for i in np.flatnonzero(np.isnan(run.last.x[:, 0]))]:
        notes.append(f"{path}: left out, as they are gone by then: {some(gone)}")
    days = t * bodies.units.size(TIME) / DAY if bodies.units else 0
    state, epoch = bodies.state.replace(t=0.0), bodies.epoch and bodies.epoch + days
    return dataclasses.replace(bodies, state=state, epoch=epoch, notes=tuple(notes))
