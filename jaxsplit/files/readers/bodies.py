"""The bodies in a table's columns."""

import dataclasses

import numpy as np

from jaxsplit.files.quantities import ANGLE, GM, LENGTH, TIME
from jaxsplit.files.readers import dates, doubts, elements, mass_or_anomaly
from jaxsplit.files.readers.catalogues import (
    BARYCENTRE,
    ECLIPTIC,
    ICRF,
    SUN,
    Catalogue,
    declared_frame,
)
from jaxsplit.files.readers.columns import MASSES, is_jpl_list, is_small_body_database, no_column
from jaxsplit.files.readers.sheets import (
    Sheet,
    convert,
    drop_totals,
    keep_last_time,
    note_unused,
    radii,
)
from jaxsplit.files.readers.titles import POSITION, SIZES, VELOCITY
from jaxsplit.files.tables import Table, coinciding
from jaxsplit.files.text import quoted, some
from jaxsplit.orbits import units as si
from jaxsplit.orbits.planets import solar_system
from jaxsplit.state import State

_SUN = si.G_SI * si.SOLAR_MASS
_LIGHTEST_STAR = 0.01 * _SUN


def bodies_in(sheet: Sheet, units: str | None) -> Table | Catalogue:
    """The bodies, from their positions and velocities or from their orbital elements."""
    if not len(sheet.lines):
        raise ValueError(f"{sheet.header}: it has no bodies below its header")
    if is_small_body_database(sheet.titles):
        sheet.usual_units = {LENGTH: "au", TIME: "day", ANGLE: "deg"} | sheet.usual_units
    if is_jpl_list(sheet.titles) and "t" in sheet.columns:
        sheet.columns["t"] = sheet.columns["t"]._replace(unit="mjd")
    with np.errstate(all="ignore"):
        drop_totals(sheet)
        mass_or_anomaly.settle(sheet, units)
        sheet.take_usual_units()
        found = _from_states(sheet, units) if "vx" in sheet.columns else _from_orbits(sheet, units)
    table = found.table if isinstance(found, Catalogue) else found
    numbers = np.c_[table.masses, table.state.x, table.state.v]
    key = next(key for key in ("x", *SIZES) if key in sheet.columns)
    sheet.refuse(~np.isfinite(numbers).all(axis=1), key, "the row's numbers are too extreme")
    if isinstance(found, Table) and (pair := coinciding(table.state.x, table.masses > 0)):
        (a, b), (first, second) = (quoted(table.names[i]) for i in pair), sheet.lines[list(pair)]
        raise ValueError(
            f"{sheet.path}, {sheet.noun} {second}, columns x, y, z: {b} is at the same place as "
            f"{a} on {sheet.noun} {first}: move or remove one of them"
        )
    if len(set(table.names)) < len(table.names):
        sheet.note("some names stand in several rows, each of which is read as a body")
    if isinstance(found, Table):
        sheet.pass_over("origin")
        sheet.pass_over("frame")
    note_unused(sheet)

    def with_notes(table: Table) -> Table:
        return dataclasses.replace(table, notes=(*table.notes, *sheet.notes))

    if isinstance(found, Table):
        return with_notes(found)
    return found._replace(table=with_notes(table), alone=found.alone and with_notes(found.alone))


def _require_one_time(sheet: Sheet) -> None:
    if len(cells := set(sheet.texts.get("t", [])) - {""}) > 1:
        times = sheet.times()[np.array(sheet.texts["t"]) != ""]
        if not (times == times[0]).all():
            raise ValueError(
                f"{sheet.header}, column {sheet.columns['t'].title}: the bodies are given at "
                f"different times ({some(sorted(cells), 2)}): give all at one time, or, if these "
                "are not their times, pass over the column with a - in --columns"
            )


def _masses(sheet: Sheet, needed: bool) -> np.ndarray:
    for key in sheet.numbers.keys() & {"mass", "gm"}:
        masses = sheet.finite(key, needed)
        sheet.refuse(masses < 0, key, "a mass cannot be negative")
        return masses
    return np.zeros(len(sheet.lines))


def _from_states(sheet: Sheet, units: str | None) -> Table | Catalogue:
    has_masses = bool(sheet.columns.keys() & MASSES)
    if not has_masses and not dates.has_epochs(sheet):
        raise no_column(["mass"], sheet.titles, sheet.header)
    is_series = keep_last_time(sheet)
    found = convert(sheet, ["mass", "gm", *POSITION, *VELOCITY], units)
    masses, zero = _masses(sheet, True), np.zeros(len(sheet.lines))
    x, v = (
        np.stack([sheet.finite(key) if key in sheet.numbers else zero for key in keys], -1)
        for keys in (POSITION, VELOCITY)
    )
    names = sheet.names()
    if is_series:  # Our own .csv puts an apostrophe before what a spreadsheet would compute.
        names = tuple(n[1:] if n[:2] in ("'=", "'+", "'-", "'@") else n for n in names)
    G = found.G if found else 1.0
    table = Table(names, masses, G, State(x, v), found, radii=radii(sheet, found))
    sheet.doubt(*doubts.of_states(table, bool(sheet.columns["vx"].unit)))
    alone = table
    if "t" in sheet.texts and not is_series and sheet.times().any():
        note = f"{sheet.path}: its time, {quoted(sheet.texts['t'][0])}, becomes t = 0"
        alone = dataclasses.replace(table, notes=(note,))
    if found and G * masses.max() * found.size(GM) < _LIGHTEST_STAR:
        return _without_a_star(sheet, table, alone if has_masses else None)
    if not has_masses:
        raise no_column(["mass"], sheet.titles, sheet.header)
    _require_one_time(sheet)
    return alone


def _without_a_star(sheet: Sheet, table: Table, alone: Table | None) -> Table | Catalogue:
    """States that are a catalogue, or may join the solar system at their own date and frame."""
    is_dated = dates.has_epochs(sheet) and (alone is None or all(sheet.texts["t"]))
    epochs = dates.epochs(sheet) if is_dated else None
    center, frame = declared_frame(sheet)
    if alone is None or (epochs is not None and np.ptp(epochs)):
        return Catalogue(table, epochs, center or SUN, frame or ECLIPTIC)
    _require_one_time(sheet)
    if epochs is None and not (center or frame):
        return alone
    # A table of masses at one time shares the axes of the planets, unless it names others.
    return Catalogue(table, epochs, center or BARYCENTRE, frame or ICRF, alone)


def _from_orbits(sheet: Sheet, units: str | None) -> Table | Catalogue:
    keep_last_time(sheet)
    found = convert(sheet, ["mass", "gm", *SIZES], units)
    masses, names, G = _masses(sheet, True), sheet.names(), found.G if found else 1.0
    sizes = np.array([sheet.finite(key, False) for key in SIZES if key in sheet.numbers])
    is_centre = ~np.nan_to_num(sizes).any(axis=0) & (masses > 0)
    if "e" in sheet.numbers:  # An orbit that has lost its size is no central body.
        is_centre &= ~(np.isnan(sizes).all(axis=0) & (sheet.numbers["e"] > 0))
    zero = np.zeros((len(names), 3))
    table = Table(names, masses, G, State(zero, zero), found, radii=radii(sheet, found))
    if not is_centre.any():
        return _about_the_sun(sheet, table)

    _require_one_time(sheet)
    centre = int(is_centre.argmax())
    is_second = is_centre & (np.arange(len(names)) != centre)
    key = next(key for key in SIZES if key in sheet.numbers)
    sheet.refuse(
        is_second, key, f"only the central body, {quoted(names[centre])}, can have no orbit"
    )
    row_of = {name: row for row, name in enumerate(names)} | {"": centre}
    primaries = np.array([row_of.get(n, -1) for n in sheet.texts.get("primary", [""] * len(names))])
    primaries[centre] = centre
    sheet.refuse(primaries < 0, "primary", "no body has this name")
    gm = G * (masses + masses[primaries])
    sheet.refuse(gm == 0, "primary", "neither body has mass")
    about = "its primary" if "primary" in sheet.texts else quoted(names[centre])
    sheet.doubt(*doubts.outweighing(table, masses > masses[primaries], about))
    lines = sheet.lines
    sheet.keep(~is_centre)
    relative = np.zeros((2, *zero.shape))
    if len(sheet.lines):
        relative[:, ~is_centre] = elements.relative_states(sheet, gm[~is_centre], found, False)
    sheet.lines, states = lines, relative
    for _ in range(8):  # Each pass doubles the length of the chains of primaries that are summed.
        states, primaries = states + states[:, primaries], primaries[primaries]
    sheet.refuse(primaries != centre, "primary", "these bodies orbit each other in a ring")
    x, v = states - np.average(states, axis=1, weights=masses, keepdims=True)
    sheet.note(f"each orbit is taken about {about}, and the centre of mass is put at rest at 0")
    return dataclasses.replace(table, state=State(x, v))


def _about_the_sun(sheet: Sheet, table: Table) -> Catalogue:
    if table.units is None:
        raise ValueError(
            f"{sheet.header}: the orbits have no central body: add a row with its mass and no "
            "elements, or give physical units for orbits about the Sun"
        )
    is_solar = [name.lower() in ("", "sun") for name in sheet.texts.get("primary", [""])]
    if not all(is_solar):
        sheet.refuse(~np.array(is_solar), "primary", "add a row with its mass and no elements")
    is_dated = "t" in sheet.texts
    if not is_dated and is_small_body_database(sheet.titles):
        raise ValueError(f"{sheet.header}: there is no column epoch: add it to the query's fields")
    center, frame = declared_frame(sheet)
    if center not in (None, SUN, BARYCENTRE):
        raise ValueError(
            f"{sheet.header}: the orbits are said to be about {center}: add a row with its mass "
            "and no elements"
        )
    sun = _SUN / table.units.size(GM)
    sheet.doubt(*doubts.outweighing(table, table.G * table.masses > sun, "the Sun"))
    if center == BARYCENTRE:  # Such elements are about the mass of the whole system.
        masses = solar_system().masses
        sun *= masses.sum() / masses[0]
    x, v = elements.relative_states(sheet, sun + table.G * table.masses, table.units, True)
    epochs = dates.epochs(sheet) if is_dated else None
    table = dataclasses.replace(table, state=State(x, v))
    return Catalogue(table, epochs, center or SUN, frame or ECLIPTIC)
