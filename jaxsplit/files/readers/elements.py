"""Positions and velocities from a table's orbital elements."""

import contextlib
import functools
import re
from datetime import datetime, timedelta

import jax
import numpy as np

from jaxsplit.files.quantities import TIME, Units
from jaxsplit.files.readers.sheets import Sheet, own_unit, unknown_unit
from jaxsplit.files.readers.titles import ANGLES, ANOMALIES, SIZES
from jaxsplit.orbits import units as si
from jaxsplit.orbits.elements import from_elements

_MJD = 2400000.5
_NEARLY_PARABOLIC = 0.9  # beyond it, rounding spoils a and the mean anomaly more than q and tp


def on_conic(
    gm: float | np.ndarray, pericentre: np.ndarray, e: np.ndarray, angles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States from columns of q and e, and from the node, inc, peri and true anomaly."""
    cos, sin = np.cos(angles[:, 3:]), np.sin(angles[:, 3:])
    p, zero = pericentre * (1 + e), np.zeros_like(e)
    x = p / (1 + e * cos) * np.hstack([cos, sin, zero])
    vectors = np.array([x, np.sqrt(gm / p) * np.hstack([-sin, e + cos, zero])])
    x, v = turned(turned(turned(vectors, 2, angles[:, 2]), 0, angles[:, 1]), 2, angles[:, 0])
    return x, v


def turned(vectors: np.ndarray, axis: int, angle: float | np.ndarray) -> np.ndarray:
    """The vectors, rotated about the x, y or z axis: 0, 1 or 2."""
    i, j, result = (axis + 1) % 3, (axis + 2) % 3, np.array(vectors)
    result[..., i] = np.cos(angle) * vectors[..., i] - np.sin(angle) * vectors[..., j]
    result[..., j] = np.sin(angle) * vectors[..., i] + np.cos(angle) * vectors[..., j]
    return result


def julian_day(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Of a Gregorian date, or a Julian one before October 1582 (Meeus 1998, chapter 7)."""
    is_gregorian = year * 1e4 + month * 100 + day >= 15821015
    year, month = np.where(month < 3, [year - 1, month + 12], [year, month])
    leaps = np.where(is_gregorian, 2 - year // 100 + year // 400, 0)
    whole = np.floor(365.25 * (year + 4716)) + np.floor(30.6001 * (month + 1)) + leaps
    return whole - 1524.5 + day


def dates(sheet: Sheet, key: str) -> np.ndarray:
    """The Julian days in the column of epochs (`t`) or of times of pericentre (`tp`)."""
    title = f"{sheet.columns[key].title} {sheet.columns[key].unit}".lower()
    values = sheet.times() if key == "t" else sheet.finite(key, False)
    if "mjd" in title:
        values = values + _MJD
    elif "cal" in title or "date" in title and (values > 1e7).any():
        values = julian_day(values // 1e4, values // 100 % 100, values % 100)
    if key == "t":
        for row in np.flatnonzero(np.isnan(values)):
            values[row] = _written_date(sheet.texts["t"][row])
        sheet.refuse(~np.isfinite(values), key, "give a Julian day, or a date as 2020-05-31")
    return values


@functools.lru_cache(4096)
def _written_date(cell: str) -> float:
    """A date with the year first or the month in words; 01/02/2020 could be either of two."""
    day, fraction = re.findall(r"(?s)^(.{10}(?=\.\d+$)|.*)(.*)", cell)[0]
    words = " ".join(word[:3] if word.isalpha() else word for word in re.split(r"[-/., ]+", day))
    for form in ("", "%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y"):
        with contextlib.suppress(ValueError, TypeError):
            date = datetime.strptime(words, form) if form else datetime.fromisoformat(day)
            return _MJD + (date - datetime(1858, 11, 17)) / timedelta(1) + float(fraction or 0)
    return np.nan


def _since_pericentre(sheet: Sheet, units: Units | None, is_dated: bool) -> np.ndarray:
    tp, column = sheet.finite("tp", False), sheet.columns["tp"]
    is_dated |= bool(re.search("jd|cal|date", (column.title + column.unit).lower()))
    if is_dated or (units and np.all(np.abs(tp[~np.isnan(tp)] - 2.45e6) < 1e5)):
        if "t" not in sheet.texts or not units:
            raise ValueError(
                f"{sheet.header}, column {column.title}: dates of pericentre need physical units, "
                "and a column 'epoch' with the date at which to start"
            )
        return (dates(sheet, "t") - dates(sheet, "tp")) * (si.DAY / units.size(TIME))
    now = np.zeros_like(tp)
    if "t" in sheet.texts:
        sheet.refuse(np.isnan(now := sheet.times()), "t", "the time is not a number")
    own = own_unit(sheet, "tp")
    other = own_unit(sheet, "t") if "t" in sheet.texts else None
    if (own or other) and not units:
        raise unknown_unit(sheet, next(key for key in SIZES if key in sheet.columns))
    sizes = [u.size / units.size(TIME) if u and units else 1 for u in (other or own, own or other)]
    return now * sizes[0] - tp * sizes[1]


def _angles(sheet: Sheet) -> dict[str, np.ndarray]:
    """The columns of angles in radians."""
    angles = {
        key: sheet.finite(key, key not in ANOMALIES) for key in ANGLES if key in sheet.numbers
    }
    units = {key: own_unit(sheet, key) for key in angles}
    bare = [key for key in angles if not units[key] and np.nan_to_num(angles[key]).any()]
    # An anomaly in radians may count many turns, but the other angles stay within one.
    if any((np.abs(angles[key]) > 6.3).any() for key in bare if key not in ANOMALIES):
        sheet.note("its angles are taken for degrees, as some are over 2π")
    elif bare:
        raise unknown_unit(sheet, bare[0], "it could be degrees or radians, so ")
    return {key: angles[key] * (u.size if u else np.pi / 180) for key, u in units.items()}


def _pericentres(sheet: Sheet, gm: np.ndarray, e: np.ndarray) -> np.ndarray:
    keys = [key for key in SIZES if key in sheet.numbers]
    a, q, period = (sheet.finite(k, False) if k in keys else np.nan * e for k in SIZES)
    for key, is_flawed, problem in [
        ("q", q <= 0, "q must be positive"),
        ("a", (a * (1 - e) <= 0) & np.isnan(q), "give a > 0 with e < 1, a < 0 with e > 1, or q"),
        ("q", np.abs(np.abs(a * (1 - e)) - q) > 0.02 * (np.abs(a) + q), "it is not a (1 - e)"),
        (
            "period",
            (np.isnan(a) & np.isnan(q) & (period * (1 - e) <= 0)) | (period < 0),
            "it fits no ellipse",
        ),
    ]:
        sheet.refuse(is_flawed, key, problem)
    a = np.where(np.isnan(a), np.cbrt(gm * (period / (2 * np.pi)) ** 2), a)
    from_a = a * (1 - e)
    takes_q = ~np.isnan(q) & ((e > _NEARLY_PARABOLIC) | ~(from_a > 0) | ("a" not in keys))
    q = np.where(takes_q, q, from_a)
    sheet.refuse(np.isnan(q), keys[0], "the cell is empty")
    return q


def relative_states(
    sheet: Sheet, gm: np.ndarray, units: Units | None, is_dated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position and velocity about its central body."""
    zero = np.zeros(len(sheet.lines))
    e = sheet.finite("e") if "e" in sheet.numbers else zero
    sheet.refuse(e < 0, "e", "an eccentricity cannot be negative")
    q, angles = _pericentres(sheet, gm, e), _angles(sheet)
    inc, node = angles.get("inc", zero), angles.get("node", zero)
    peri = angles.get("peri", angles.get("longitude of peri", node) - node)
    # The nearest ellipse stands for a parabola, which it matches to rounding.
    e_off = np.where(e == 1, 1 - np.finfo(float).eps, e)
    a = q / (1 - e_off)

    means = {key: angles[key] for key in ANOMALIES if key in angles}
    if "mean longitude" in means:
        means["mean longitude"] = means["mean longitude"] - node - peri
    if (E := means.get("eccentric anomaly")) is not None:
        means["eccentric anomaly"] = np.where(e < 1, E - e * np.sin(E), e * np.sinh(E) - E)
    true = means.pop("true anomaly", np.nan * zero)
    mean = np.nan * zero
    for values in means.values():
        mean = np.where(np.isnan(mean) & (e != 1), values, mean)
    if "tp" in sheet.numbers:
        timed = _since_pericentre(sheet, units, is_dated) * np.sqrt(gm / np.abs(a) ** 3)
        mean = np.where(np.isnan(mean) | ((e > _NEARLY_PARABOLIC) & ~np.isnan(timed)), timed, mean)
    places = [key for key in (*ANOMALIES, "tp") if key in sheet.numbers]
    if places:
        problem = "the cell is empty, or e is 1, which needs a true anomaly or a time of pericentre"
        sheet.refuse(np.isnan(mean) & np.isnan(true), places[0], problem)
    sheet.refuse(1 + e * np.cos(true) <= 0, "true anomaly", "the orbit never reaches this angle")

    given = {
        *sheet.numbers,
        *["peri"] * ("longitude of peri" in angles),
        *["anomaly"] * len(places),
    }
    if lacking := ", ".join(
        key for key in ("e", "inc", "node", "peri", "anomaly") if key not in given
    ):
        if is_dated:
            raise ValueError(f"{sheet.header}: there is no column {lacking}: add it, or --columns")
        sheet.note(f"taken to be 0, as no column gives them: {lacking}")
    # What overflowed is found in the results.
    for values in (a, gm, mean):
        sheet.refuse(
            np.isinf(values), next(k for k in SIZES if k in sheet.numbers), "it is too large"
        )
    sheet.refuse(a == 0, next(k for k in SIZES if k in sheet.numbers), "it is too small")
    with jax.enable_x64(True):
        x, v = map(np.array, from_elements(gm, a, e_off, inc, node, peri, np.nan_to_num(mean)))
    if (rows := ~np.isnan(true)).any():
        turns = np.stack([node, inc, peri, true], -1)[rows]
        x[rows], v[rows] = on_conic(gm[rows, None], q[rows, None], e[rows, None], turns)
    return x, v
