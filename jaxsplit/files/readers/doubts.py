"""Bodies that can be run, but that more likely come from a column or a unit that was misread."""

import re
from collections.abc import Iterator

import numpy as np

from jaxsplit.files.quantities import LENGTH, SPEED, Units
from jaxsplit.files.tables import Table, converted
from jaxsplit.files.text import quoted, some
from jaxsplit.orbits import units as si

CHECK_MASSES = "check which column is taken for the mass, and its unit"
_STAR = re.compile(r"(?i)(?:the |host |central )?(?:sun|sol|star)")
_MAY_OUTWEIGH_A_STAR = re.compile(r"(?i)star|sun|bh|hole|sgr|companion|galax|halo|cluster")
# Days taken for years, or the reverse, put a speed out by 365; km/s taken for au/day by 1,731.
_USUAL_SPEEDS = (0.01, 30)  # over that of a circular orbit
_AMONG_THE_PLANETS = 100  # au


def outweighing(table: Table, is_heavier: np.ndarray, centre: str) -> Iterator[str]:
    """Of bodies that are heavier than what they orbit."""
    if names := [table.names[row] for row in np.flatnonzero(is_heavier)]:
        verb = "are" if names[1:] else "is"
        yield f"{some(names, 3)} {verb} heavier than {centre}: {CHECK_MASSES}"


def of_states(table: Table, has_own_units: bool) -> Iterator[str]:
    """Of a table of positions and velocities."""
    masses, centre = table.masses, int(np.argmax(table.masses))
    star = next((row for row, name in enumerate(table.names[:100]) if _STAR.fullmatch(name)), None)
    is_outweighed = star is not None and 0 < masses[star] < masses[centre]
    if star is not None and is_outweighed and not _MAY_OUTWEIGH_A_STAR.search(table.names[centre]):
        yield from outweighing(table, masses > masses[star], quoted(table.names[star]))
    elif table.units:
        yield from _of_speeds(table, table.units, has_own_units)


def _of_speeds(table: Table, units: Units, has_own_units: bool) -> Iterator[str]:
    masses, centre = table.masses, int(np.argmax(table.masses))
    is_too_fast = np.linalg.norm(table.state.v, axis=1) * units.size(SPEED) > si.LIGHT_SPEED
    if is_too_fast.any():
        name = quoted(table.names[is_too_fast.argmax()])
        yield f"{name} is faster than light: check the units"
    elif not has_own_units and len(masses) > 1 and masses[centre] > 0.9 * masses.sum():
        r, v = (
            np.linalg.norm(np.delete(a, centre, 0) - a[centre], axis=1)
            for a in (table.state.x, table.state.v)
        )
        ratios = v * np.sqrt(r / (table.G * masses[centre]))
        if ratios.min() > _USUAL_SPEEDS[1] or 0 < ratios.min() <= ratios.max() < _USUAL_SPEEDS[0]:
            yield (
                f"the bodies move at {np.median(ratios):.3g} times the speed of a circular orbit "
                f"about {quoted(table.names[centre])}: check that --units "
                f"({', '.join(units)}) are those of the table"
            )


def among_planets(table: Table, planets: Table) -> Iterator[str]:
    """Of a table that shares the origin of the solar system."""
    assert planets.units
    table, sun = converted(table, planets.units), planets.G * planets.masses.max()
    r = np.abs(table.state.x).max(axis=1)
    au = si.AU / planets.units.size(LENGTH)
    is_heavier = (table.G * table.masses > 1.01 * sun) & (r < _AMONG_THE_PLANETS * au)
    if is_heavier.any():
        yield from outweighing(table, is_heavier, "the Sun")
    elif (is_second := (table.G * table.masses > sun / 20) & (r < au / 10)).any():
        name = quoted(table.names[is_second.argmax()])
        yield f"{name} is a second star at the place of the Sun: run this table alone"
