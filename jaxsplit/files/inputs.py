"""Bringing the solar system, tables, catalogues and Horizons files to one set of bodies."""

import dataclasses
import hashlib
import os
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsplit.files.horizons import Ephemeris
from jaxsplit.files.quantities import ASK_FOR_UNITS, TIME, unit_system
from jaxsplit.files.readers.catalogues import BARYCENTRE, ICRF, Catalogue
from jaxsplit.files.readers.columns import given_titles
from jaxsplit.files.readers.doubts import among_planets
from jaxsplit.files.readers.formats import FileContents, read_file
from jaxsplit.files.readers.visitors import (
    SOLAR_SYSTEM,
    Visitors,
    first_row,
    planets_table,
    require_reachable,
)
from jaxsplit.files.snapshots.reading import Snapshot, periodic_box
from jaxsplit.files.tables import Table, coinciding, converted, stacked
from jaxsplit.files.text import FilePath, quoted
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.orbits.units import DAY
from jaxsplit.state import State
from jaxsplit.warn import warn_of

Source = FilePath | Table | Bodies | Ephemeris
Columns = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What was read and checked, before any body is moved to another epoch."""

    table: Table
    visitors: list[Visitors]
    notes: tuple[str, ...] = ()
    is_snapshot: bool = False
    columns: tuple[str, ...] = ()  # for each table, which title was taken for what
    doubts: tuple[str, ...] = ()

    def fingerprint(self, with_radii: bool) -> str:
        """A digest of the names and numbers, which ignores how the files were laid out."""
        table, digest = self.table, hashlib.sha256()
        words = [*table.names, *(table.units or [])]
        numbers = [table.masses, table.G, table.state.t, table.state.x, table.state.v]
        for _, own, epochs, center, frame in self.visitors:
            words += [*own.names, center, frame]
            numbers += [epochs, own.state.x, own.state.v, *[own.masses] * bool(own.masses.any())]
        if with_radii:
            tables = [table, *(group.table for group in self.visitors)]
            numbers += [own.radii for own in tables if own.radii is not None]
        digest.update("\0".join(words).encode())
        for array in numbers:
            digest.update((np.asarray(array, "<f8") + 0.0).tobytes())
        return digest.hexdigest()

    def matches(self, fingerprint: str, with_radii: bool) -> bool:
        """Whether a stored run had these inputs.

        Version 0.2 numbered the bodies under titles such as ObjID, and rounded a snapshot's G to
        our own. Its runs go on with the bodies that they stored.
        """

        def numbered(table: Table) -> Table:
            names = tuple(f"body {row + 1}" for row in range(len(table.names)))
            return dataclasses.replace(table, names=names)

        def earlier() -> Iterator[Inputs]:
            yield self
            yield Inputs(numbered(self.table), self.visitors)
            yield Inputs(self.table, [v._replace(table=numbered(v.table)) for v in self.visitors])
            if self.is_snapshot and self.table.units:
                yield Inputs(dataclasses.replace(self.table, G=self.table.units.G), self.visitors)

        return any(inputs.fingerprint(with_radii) == fingerprint for inputs in earlier())


def read_bodies(path: FilePath, units: str | None = None, columns: Columns = None) -> Table:
    """Read a table of bodies, or the last row of a stored run.

    A table has masses, and either positions and velocities or orbital elements. Its titles may
    stand in any order and spelling, among others. What is passed over or assumed is told in a
    `UserWarning`, and kept in `.notes`. A file may unpack to 2,000,000 lines and 1 GB.

    Args:
        path: Text that commas, semicolons, tabs or spaces separate; ECSV, FITS or VOTable; a
            catalogue of minor planets; Mercury's big.in; any of those gzipped; or a .npz run or
            run folder.
        units: `"au-day"`, `"au-yr"`, `"km-s"`, `"si"`, `"kpc-myr"` or `"nbody"`: the units of the
            result, and of each column that declares none. By default the result has the length
            unit of x and the time unit of vx.
        columns: Titles for all the columns, in place of the file's own: a list, or one string
            with commas, such as `"m,x[km],y[km],-,vx,vy"`. A `-` passes over a column.

    Raises:
        ValueError: Naming the line and column that is wrong or ambiguous.

    Examples:
        >>> rows = ["name,mass,x,y,vx,vy", "Sun,1,0,0,0,0", "Earth,0,1,0,0,6.28"]
        >>> np.savetxt("pair.csv", rows, fmt="%s")
        >>> bodies = js.io.read_bodies("pair.csv", units="au-yr")
        >>> bodies.names, round(bodies.G, 2), bodies.state.x.shape
        (('Sun', 'Earth'), 39.48, (2, 3))
    """
    found, _, doubts = read_file(path, units, given_titles(columns))
    joining = f"read_inputs([{SOLAR_SYSTEM!r}, {str(path)!r}])"
    if isinstance(found, Ephemeris):
        raise ValueError(f"{path} is a Horizons file: give it to read_horizons, or call {joining}")
    if isinstance(found, Catalogue) and found.alone:
        found = found.alone
    elif isinstance(found, Catalogue):
        table, epochs = found.table, found.epochs
        if epochs is not None and np.ptp(epochs):
            raise ValueError(f"{path} has orbits of several epochs: {joining} brings them to one")
        date = "" if epochs is None else f", at JD {epochs[0]}"
        note = (
            f"{path}: the states are {found.where()}{date}, and the Sun is not among them: "
            f"{joining} adds it and the planets"
        )
        found = dataclasses.replace(table, notes=(*table.notes, note))
    if isinstance(found, Snapshot):
        doubts += tuple(periodic_box(found, str(path)))
    found = dataclasses.replace(_in_units(str(path), found, units), notes=(*found.notes, *doubts))
    warn_of(found.notes)
    return found


def as_list(sources: Source | Sequence[Source]) -> list[Source]:
    """One source or several, as a list."""
    is_one = isinstance(sources, str | os.PathLike | Table | Bodies | Ephemeris)
    return [sources] if is_one else list(sources)  # type: ignore[list-item, arg-type]


def gather(
    sources: Source | Sequence[Source],
    units: str | None,
    columns: Columns = None,
    *,
    moon: bool = False,
) -> Inputs:
    """Read the sources, and refuse those that cannot be joined."""
    if units is not None:
        unit_system(units)
    titles = given_titles(columns)
    readings = [_read(source, units, titles, moon) for source in as_list(sources)]
    planets = next((t for _, (t, *_) in readings if isinstance(t, Table) and t.epoch), None)
    read = [(label, _beside(planets, reading.found)) for label, reading in readings]
    tables = [(label, item) for label, item in read if isinstance(item, Table)]
    others = [(label, item) for label, item in read if not isinstance(item, Table)]
    if others and not planets:
        label, item = others[0]
        is_horizons = isinstance(item, Ephemeris)
        raise ValueError(
            f"{label} is {'a Horizons file' if is_horizons else 'a list of orbits'}, which needs "
            f"planets with a known date and frame: put {SOLAR_SYSTEM} before it"
            + ", or give all bodies at one time, with a row for the central body and its mass"
            * (not is_horizons)
        )
    if not tables:
        raise ValueError(f"there is no input: give {SOLAR_SYSTEM} or a table of bodies")
    table = _joined(tables, units)
    visitors, notes = [], list(table.notes)
    for label, item in others:
        if isinstance(item, Ephemeris):
            visitors.append(first_row(label, item))
        else:
            epochs = (
                np.full(len(item.table.names), date_of(table))
                if item.epochs is None
                else item.epochs
            )
            visitors.append(Visitors(label, item.table, epochs, item.center, item.frame))
            dating = f", and, having no epoch, at JD {epochs[0]}" * (item.epochs is None)
            notes += item.table.notes
            notes.append(f"{label}: its orbits are taken {item.where()}{dating}")
        require_reachable(visitors[-1], table)
    doubts = [doubt for _, reading in readings for doubt in reading.doubts]
    for label, own in tables:
        if isinstance(own, Snapshot):
            doubts += periodic_box(own, label)
        elif planets and planets.units and own is not planets:
            doubts += (f"{label}: {doubt}" for doubt in among_planets(own, planets))
    is_snapshot = any(isinstance(item, Snapshot) for _, item in tables)
    taken = tuple(f"{label}: {reading.columns}" for label, reading in readings if reading.columns)
    return Inputs(table, visitors, tuple(notes), is_snapshot, taken, tuple(doubts))


def _beside(
    planets: Table | None, found: Table | Catalogue | Ephemeris
) -> Table | Catalogue | Ephemeris:
    """A table as it stands, unless there are planets whose date or frame is not its own."""
    if not isinstance(found, Catalogue) or found.alone is None:
        return found
    if planets is None:
        return found.alone
    is_same_date = found.epochs is None or (found.epochs == date_of(planets)).all()
    return found.alone if is_same_date and found[2:4] == (BARYCENTRE, ICRF) else found


def date_of(table: Table) -> float:
    """The Julian day of the state of a table that has an epoch."""
    assert table.epoch and table.units
    return table.epoch + float(table.state.t) * table.units.size(TIME) / DAY


def _read(
    source: Source, units: str | None, titles: list[str] | None, moon: bool
) -> tuple[str, FileContents]:
    if isinstance(source, Ephemeris):
        return source.target, FileContents(source)
    if isinstance(source, Table):
        return "the table", FileContents(_checked(source))
    if isinstance(source, Bodies):
        found = None if units is None else unit_system(units)
        return "the table", FileContents(_checked(Table(*source, units=found)))
    if source == SOLAR_SYSTEM:
        return SOLAR_SYSTEM, FileContents(planets_table(moon))
    if not os.path.exists(source):
        raise FileNotFoundError(f"there is no file {source}: give a file, or {SOLAR_SYSTEM}")
    return str(source), read_file(source, units, titles)


def _checked(table: Table) -> Table:
    """Bodies made in Python, as float64 arrays in three dimensions."""
    masses, x, v = (np.asarray(a, float) for a in (table.masses, table.state.x, table.state.v))
    count = len(table.names)
    if masses.shape != (count,) or x.shape != v.shape or x.shape not in ((count, 2), (count, 3)):
        raise ValueError(
            f"{count} names need masses of shape ({count},) and x and v of shape ({count}, 3), "
            f"not {masses.shape}, {x.shape} and {v.shape}"
        )
    if not all(np.isfinite(a).all() for a in (masses, x, v)) or (masses < 0).any():
        raise ValueError("masses, x and v must be finite, and no mass can be negative")
    x, v = (np.pad(a, ((0, 0), (0, 3 - a.shape[1]))) for a in (x, v))
    state = State(x, v, float(table.state.t))
    names = tuple(map(str, table.names))
    return dataclasses.replace(
        table, names=names, masses=masses, G=float(table.G), state=state, notes=()
    )


def _in_units(label: str, table: Table, units: str | None) -> Table:
    wanted = None if units is None else unit_system(units)
    if units is not None and wanted is None and table.units:
        raise ValueError(f"{label} has physical units, so leave out --units nbody")
    return converted(table, wanted)


def _joined(tables: list[tuple[str, Table]], units: str | None) -> Table:
    dated = [(label, table) for label, table in tables if table.epoch and table.units]
    for label, table in tables:
        if table.units is None and any(other.units for _, other in tables):
            raise ValueError(f"{label} has no units, but another input has: {ASK_FOR_UNITS}")
    for label, table in dated:
        if date_of(table) != date_of(dated[0][1]):
            raise ValueError(
                f"{label} is at JD {date_of(table)}, but {dated[0][0]} is at JD "
                f"{date_of(dated[0][1])}: give only one of them"
            )
    first = _in_units(*tables[0], units)
    table = stacked([first] + [converted(other, first.units) for _, other in tables[1:]])
    if not table.masses.any():
        raise ValueError(f"no body in {tables[0][0]} has mass: add one that has, or {SOLAR_SYSTEM}")
    if pair := coinciding(table.state.x, table.masses > 0):
        a, b = (quoted(table.names[i]) for i in pair)
        raise ValueError(f"{a} and {b} are at the same place: move or remove one of them")
    return dataclasses.replace(table, epoch=next((t.epoch for _, t in tables if t.epoch), None))
