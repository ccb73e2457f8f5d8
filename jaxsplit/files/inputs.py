"""Bringing the solar system, tables and Horizons files to one set of bodies."""

import dataclasses
import hashlib
import os
import re
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from jaxsplit.files.horizons import Ephemeris, is_horizons, parse_horizons
from jaxsplit.files.quantities import (
    ASK_FOR_UNITS,
    GM,
    LENGTH,
    SPEED,
    SYSTEMS,
    TIME,
    Units,
    unit_system as named_units,
)
from jaxsplit.files.tables import Table, coinciding, parse_table, read_bodies as read_bodies
from jaxsplit.files.text import FilePath, quoted, read_lines
from jaxsplit.orbits import units as si
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.orbits.planets import solar_system
from jaxsplit.state import State

Source = FilePath | Table | Bodies | Ephemeris

SOLAR_SYSTEM = "solar-system"
_EPOCH = 2451544.5
_FARTHEST_YEARS = 1000
AU_DAY = SYSTEMS["au-day"]
_FROM_ECLIPTIC = Rotation.from_euler("x", 84381.448 / 3600, degrees=True)  # IAU 1976, as Horizons
FRAMES = {
    "icrf": Rotation.identity(),
    "icrf/j2000.0": Rotation.identity(),
    "ecliptic of j2000.0": _FROM_ECLIPTIC,
    "icrf/j2000.0, ecliptic and mean equinox of reference epoch": _FROM_ECLIPTIC,
}
# Horizons' numbers for the points that the solar system's rows stand for. Mercury and Venus have
# no moons, so each is its own barycentre.
ROW_OF_CENTER = {10: 0, 199: 1, 299: 2} | {planet: planet for planet in range(1, 9)}


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What was read and checked, before any body is moved to another epoch."""

    table: Table
    visitors: list[Ephemeris]

    def fingerprint(self) -> str:
        """A digest of the names and numbers, which ignores how the files were laid out."""
        table, digest = self.table, hashlib.sha256()
        words = [*table.names, *(table.units or [])]
        numbers = [table.masses, table.G, table.state.t, table.state.x, table.state.v]
        for visitor in self.visitors:
            words += [visitor.target, visitor.center, visitor.frame]
            numbers += [visitor.t[0], *first_state(visitor)]
        digest.update("\0".join(words).encode())
        for array in numbers:
            digest.update((np.asarray(array, "<f8") + 0.0).tobytes())
        return digest.hexdigest()


def as_list(sources: Source | Sequence[Source]) -> list[Source]:
    """One source or several, as a list."""
    is_one = isinstance(sources, str | os.PathLike | Table | Bodies | Ephemeris)
    return [sources] if is_one else list(sources)  # type: ignore[list-item, arg-type]


def gather(sources: Source | Sequence[Source], units: str | None) -> Inputs:
    """Read the sources, and refuse those that cannot be joined."""
    wanted = None if units is None else named_units(units)
    read = [_read(source, units) for source in as_list(sources)]
    tables = [(label, item) for label, item in read if isinstance(item, Table)]
    visitors = [(label, item) for label, item in read if isinstance(item, Ephemeris)]
    for label, visitor in visitors:
        if not any(table.epoch for _, table in tables):
            raise ValueError(
                f"{label} is a Horizons file, which needs planets with a known date and frame: "
                f"put {SOLAR_SYSTEM} before it"
            )
        _require_convertible(label, visitor)
    if not tables:
        raise ValueError(f"there is no input: give {SOLAR_SYSTEM} or a table of bodies")
    return Inputs(_joined(tables, wanted, units), [visitor for _, visitor in visitors])


def _read(source: Source, units: str | None) -> tuple[str, Table | Ephemeris]:
    if isinstance(source, Ephemeris):
        return source.target, source
    if isinstance(source, Table):
        return "the table", _checked(source)
    if isinstance(source, Bodies):
        found = None if units is None else named_units(units)
        return "the table", _checked(Table(*source, units=found))
    if source == SOLAR_SYSTEM:
        return SOLAR_SYSTEM, Table(*solar_system(), units=AU_DAY, epoch=_EPOCH)
    if not os.path.exists(source):
        raise FileNotFoundError(f"there is no file {source}: give a file, or {SOLAR_SYSTEM}")
    lines = read_lines(source)
    item = (
        parse_horizons(lines, source) if is_horizons(lines) else parse_table(lines, source, units)
    )
    return str(source), item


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
    return dataclasses.replace(table, names=names, masses=masses, G=float(table.G), state=state)


def _joined(tables: list[tuple[str, Table]], wanted: Units | None, units: str | None) -> Table:
    for label, table in tables:
        if units is not None and wanted is None and table.units:
            raise ValueError(f"{label} has physical units, so leave out --units nbody")
        if table.units is None and any(other.units for _, other in tables):
            raise ValueError(f"{label} has no units, but another input has: {ASK_FOR_UNITS}")
    first = _converted(tables[0][1], wanted)
    parts = [first] + [_converted(table, first.units) for _, table in tables[1:]]
    names = tuple(name for part in parts for name in part.names)
    masses = np.concatenate([part.masses * (part.G / first.G) for part in parts])
    x, v = (np.concatenate([getattr(part.state, kind) for part in parts]) for kind in "xv")
    if not masses.any():
        raise ValueError(f"no body in {tables[0][0]} has mass: add one that has, or {SOLAR_SYSTEM}")
    if pair := coinciding(x, masses > 0):
        a, b = (quoted(names[i]) for i in pair)
        raise ValueError(f"{a} and {b} are at the same place: move or remove one of them")
    epoch = next((part.epoch for part in parts if part.epoch), None)
    return Table(names, masses, first.G, State(x, v, first.state.t), first.units, epoch)


def _converted(table: Table, units: Units | None) -> Table:
    if table.units is None or units is None or table.units[:2] == units[:2]:
        return table
    length, speed, time, gm = (
        table.units.size(dimension) / units.size(dimension)
        for dimension in (LENGTH, SPEED, TIME, GM)
    )
    state = State(table.state.x * length, table.state.v * speed, table.state.t * time)
    masses = table.masses * (table.G * gm / units.G)
    return Table(table.names, masses, units.G, state, units, table.epoch)


def body_number(name: str) -> int | None:
    found = re.search(r"\((\d{1,3})\)$", name)
    return int(found[1]) if found else None


def _require_convertible(label: str, visitor: Ephemeris) -> None:
    target, center = body_number(visitor.target), body_number(visitor.center)
    if target is not None and (target in ROW_OF_CENTER or 100 < target < 900):
        problem = f"its target, {visitor.target}, is part of {SOLAR_SYSTEM} already: leave it out"
    elif visitor.v is None:
        problem = "it has positions but no velocities: ask Horizons for state vectors"
    elif center != 0 and center not in ROW_OF_CENTER:
        problem = (
            f"its centre, {visitor.center}, is no point of {SOLAR_SYSTEM}: ask Horizons for "
            "the Sun (@10) or the barycentre (@0)"
        )
    elif visitor.frame.lower() not in FRAMES:
        problem = f"its frame, {visitor.frame}, is neither the ICRF nor the ecliptic of J2000.0"
    elif not visitor.geometric:
        problem = "its states are corrected for light time: ask Horizons for geometric states"
    elif abs(visitor.t[0] - _EPOCH) > _FARTHEST_YEARS * si.YEAR / si.DAY:
        problem = f"its epoch, JD {visitor.t[0]}, is over {_FARTHEST_YEARS} years from 2000"
    else:
        return
    raise ValueError(f"{label} cannot be converted: {problem}")


def first_state(visitor: Ephemeris) -> tuple[np.ndarray, np.ndarray]:
    assert visitor.v is not None
    return np.array(visitor.x[0], float), np.array(visitor.v[0], float)
