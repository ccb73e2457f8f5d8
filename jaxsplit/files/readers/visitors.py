"""Bodies with their own date, centre and frame, which join the solar system."""

import re
from typing import NamedTuple

import numpy as np

from jaxsplit.files.horizons import Ephemeris
from jaxsplit.files.quantities import Units
from jaxsplit.files.tables import Table
from jaxsplit.files.text import quoted
from jaxsplit.orbits import units as si
from jaxsplit.orbits.planets import solar_system
from jaxsplit.state import State

SOLAR_SYSTEM = "solar-system"
AU_DAY = Units("au", "day", "Msun")
J2000 = 2451544.5  # the midnight before, at which the solar system is given
_FARTHEST_YEARS = 1000
_OBLIQUITY = np.radians(84381.448 / 3600)  # IAU 1976, as Horizons
FRAMES = {  # and their tilts from the ICRF
    "icrf": 0.0,
    "icrf/j2000.0": 0.0,
    "ecliptic of j2000.0": _OBLIQUITY,
    "icrf/j2000.0, ecliptic and mean equinox of reference epoch": _OBLIQUITY,
}
_BARYCENTRES = "Mercury Venus Earth-Moon Mars Jupiter Saturn Uranus Neptune".split()  # noqa: SIM905
# The rows that Horizons' numbers stand for. Mercury and Venus have no moons, and those of Mars
# move it by less than a metre, so each of the three is its own barycentre.
_ROWS = dict(enumerate(_BARYCENTRES, 1)) | {10: "Sun", 399: "Earth", 301: "Moon"}
_ROWS |= {199: "Mercury", 299: "Venus", 499: "Mars"}
_MEAN_RADII = {"Sun": 695_700, "Mercury": 2439, "Venus": 6052, "Earth": 6371, "Moon": 1737}  # km
_MEAN_RADII |= {"Mars": 3390, "Jupiter": 69_911, "Saturn": 58_232, "Uranus": 25_362}
_MEAN_RADII |= {"Neptune": 24_622}


class Visitors(NamedTuple):
    """States about `center` and in `frame`, as Horizons names those, each at its Julian day."""

    label: str
    table: Table
    epochs: np.ndarray
    center: str
    frame: str


def planets_table(moon: bool) -> Table:
    """The solar system, with its date and radii."""
    bodies = solar_system(moon)
    radii = np.array([_MEAN_RADII[name.split("-")[0]] for name in bodies.names]) * si.KM / si.AU
    return Table(*bodies, units=AU_DAY, epoch=J2000, radii=radii)


def body_number(name: str) -> int | None:
    """Horizons' number for the Sun, a planet, a moon, or a member of a double asteroid."""
    found = re.search(r"\((\d{1,3}|[1-9]20\d{6})\)$", name)
    return int(found[1]) if found else None


def rows_of(center: str, names: tuple[str, ...]) -> list[int] | None:
    """The rows whose centre of mass is this centre; none for the origin, `None` if unknown."""
    number = body_number(center)
    wanted = [] if number == 0 else [_ROWS.get(number or 0)]
    if number == 3 and "Earth-Moon" not in names:
        wanted = ["Earth", "Moon"]
    return [names.index(name) for name in wanted] if all(n in names for n in wanted) else None


def first_row(label: str, ephemeris: Ephemeris) -> Visitors:
    """The start of a Horizons table, as a test particle."""
    name, target = ephemeris.target, body_number(ephemeris.target) or 0
    if target in _ROWS or 100 < target < 900:
        problem = f"its target, {name}, is part of {SOLAR_SYSTEM} already: leave it out"
    elif target > 900:
        barycentre = 9 if target < 1000 else target % 10**8
        problem = (
            f"its target, {name}, circles the barycentre that it shares with a companion, which "
            f"the run lacks: ask Horizons for that barycentre, body {barycentre}"
        )
    elif ephemeris.v is None:
        problem = "it has positions but no velocities: ask Horizons for state vectors"
    elif not ephemeris.geometric:
        problem = "its states are corrected for light time: ask Horizons for geometric states"
    else:
        t, x, v = (np.array(a[:1], float) for a in (ephemeris.t, ephemeris.x, ephemeris.v))
        table = Table((name,), np.zeros(1), AU_DAY.G, State(x, v), AU_DAY)
        return Visitors(label, table, t, ephemeris.center, ephemeris.frame)
    raise ValueError(f"{label} cannot be converted: {problem}")


def require_reachable(visitors: Visitors, planets: Table) -> None:
    """Refuse a centre that is not among the planets, an unknown frame, or a far epoch."""
    is_far = ~(np.abs(visitors.epochs - J2000) <= _FARTHEST_YEARS * si.YEAR / si.DAY)
    if rows_of(visitors.center, planets.names) is None:
        problem = (
            f"its centre, {visitors.center}, is no point of {SOLAR_SYSTEM}: give states about "
            "the Sun (@10 in Horizons) or the barycentre (@0)"
        ) + ", or give --moon" * (body_number(visitors.center) in (301, 399))
    elif visitors.frame.lower() not in FRAMES:
        problem = f"its frame, {visitors.frame}, is neither the ICRF nor the ecliptic of J2000.0"
    elif is_far.any():
        row = is_far.argmax()
        problem = (
            f"its epoch, JD {visitors.epochs[row]}, for {quoted(visitors.table.names[row])} is "
            f"over {_FARTHEST_YEARS} years from 2000: leave it out, or title modified dates 'mjd'"
        )
    else:
        return
    raise ValueError(f"{visitors.label} cannot be converted: {problem}")
