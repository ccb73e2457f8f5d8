"""Telling from its numbers whether a column M is the mass or the mean anomaly."""

import dataclasses

import numpy as np

from jaxsplit.files.quantities import GM, MASS, parse_unit, unit_system
from jaxsplit.files.readers import elements
from jaxsplit.files.readers.sheets import Sheet, convert
from jaxsplit.files.readers.titles import ANOMALIES, MASS_OR_ANOMALY, POSITION, SIZES
from jaxsplit.files.text import quoted
from jaxsplit.orbits import units as si

_LEAST_ANGLE = 0.01  # a whole column of anomalies is seldom below this, as one of masses often is
_ANGLE_UNITS = {"deg": np.pi / 180, "rad": 1.0}


def settle(sheet: Sheet, units: str | None) -> None:
    """Give the column its meaning, or refuse a table that leaves both.

    Beside elements, the first of these that applies decides:

    - If the central body has one, it is the mass.
    - If another column gives the place on the orbit, it is the mean anomaly where they agree.
      Otherwise it is the mass, but an `M` that outweighs the Sun is refused.
    - `M` is the mean anomaly.
    - `m` is the mass if it is below 0.01 or no pericentre is given, and the mean anomaly if it is
      negative or heavier than the Sun. Otherwise it is refused.
    """
    if MASS_OR_ANOMALY not in sheet.numbers:
        return
    values, column = sheet.numbers[MASS_OR_ANOMALY], sheet.columns[MASS_OR_ANOMALY]
    known, is_capital = values[np.isfinite(values)], "M" in column.title
    largest = np.abs(known).max(initial=0)
    fits_angle = not largest or _LEAST_ANGLE <= largest <= 360 or known.min() < 0
    fits_mass = (known >= 0).all() and largest * _solar_masses(sheet, units) < 1
    keys = POSITION if "vx" in sheet.columns else (*SIZES, "e")
    places = np.array([sheet.numbers[key] for key in keys if key in sheet.numbers])

    is_anomaly: bool | None
    if ((values > 0) & ~np.nan_to_num(places).any(axis=0)).any():
        is_anomaly = False  # The central body has one.
    elif "vx" in sheet.columns:
        is_anomaly = bool(fits_angle and (is_capital or not fits_mass))
    elif sheet.numbers.keys() & {*ANOMALIES, "tp"}:
        if unit := _unit_that_agrees(sheet, values, units):
            is_anomaly, column = True, column._replace(unit=unit)
        else:
            is_anomaly = None if is_capital and not fits_mass else not len(known)
    elif is_capital:
        is_anomaly = True
        if not fits_angle and fits_mass:
            sheet.doubt(
                f"{quoted(column.title)} is taken for the mean anomaly, but its numbers are as "
                "small as masses: if they are, title it 'mass', or name it with --columns"
            )
    elif fits_angle and sheet.numbers.keys() & {"peri", "longitude of peri"}:
        is_anomaly = None if largest and fits_mass else True
    else:
        is_anomaly = False
    if is_anomaly is None:
        raise ValueError(
            f"{sheet.header}, column {column.title}: it could be the mass or the mean anomaly, and "
            "the other columns do not tell which: title it 'mass' or 'ma', in the header or with "
            "--columns"
        )
    sheet.pass_over(MASS_OR_ANOMALY)
    if not (is_anomaly and "vx" in sheet.columns):
        key = "mean anomaly" if is_anomaly else "mass"
        sheet.columns[key], sheet.numbers[key] = column, values


def _solar_masses(sheet: Sheet, units: str | None) -> float:
    """The unit that the column would have as a mass."""
    if stated := parse_unit(sheet.usual_units.get(MASS, ""), MASS):
        return stated.size / si.SOLAR_MASS
    system = unit_system(units) if units else None
    return system.size(MASS) / si.SOLAR_MASS if system else 1.0


def _unit_that_agrees(sheet: Sheet, values: np.ndarray, units: str | None) -> str | None:
    """The unit in which these are the mean anomalies that the other columns give, in most rows."""
    trial = dataclasses.replace(sheet, columns=dict(sheet.columns), notes=[], doubts=[])
    trial.numbers = dict(sheet.numbers)
    trial.take_usual_units()
    if (found := convert(trial, SIZES, units)) is None:
        return None
    gm = np.full(len(values), si.G_SI * si.SOLAR_MASS / found.size(GM))
    for mean in elements.conics(trial, gm, found, True).means.values():
        for unit, size in _ANGLE_UNITS.items():
            # The limit is relative, or any small mass would pass for a body at its pericentre.
            limit = np.minimum(0.02 * np.abs(values * size), 0.05) + 1e-6 * (values == 0)
            apart = elements.angle_between(values * size, mean)
            if 2 * np.sum(apart <= limit) > np.sum(np.isfinite(apart)):
                return unit
    return None
