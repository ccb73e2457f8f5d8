"""Dates in a table: Julian days, modified ones, and the calendar in numbers or words."""

import contextlib
import functools
import re
from datetime import datetime, timedelta

import numpy as np

from jaxsplit.files.readers.sheets import Sheet

_MJD = 2400000.5
_USUAL_MJD = (15_000, 100_000)  # from 1899 to 2132, clear of years with decimals
_LEAST_JD = 1e6  # 1976 BC
_LEAST_CALENDAR = 1e7  # as in 20230301.5, from the year 1000


def julian_day(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Of a Gregorian date, or a Julian one before October 1582 (Meeus 1998, chapter 7)."""
    is_gregorian = year * 1e4 + month * 100 + day >= 15821015
    year, month = np.where(month < 3, [year - 1, month + 12], [year, month])
    leaps = np.where(is_gregorian, 2 - year // 100 + year // 400, 0)
    whole = np.floor(365.25 * (year + 4716)) + np.floor(30.6001 * (month + 1)) + leaps
    return whole - 1524.5 + day


@functools.lru_cache(4096)
def written_date(cell: str) -> float:
    """The Julian day of a date with the year first or the month in words; else NaN.

    01/02/2020 could be either of two.
    """
    day, fraction = re.findall(r"(?s)^(.{10,11}(?=\.\d+$)|.*)(.*)", cell.strip())[0]
    words = " ".join(word[:3] if word.isalpha() else word for word in re.split(r"[-/., ]+", day))
    for form in ("", "%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y"):
        with contextlib.suppress(ValueError, OverflowError):
            date = datetime.strptime(words, form) if form else datetime.fromisoformat(day)
            date = date.replace(tzinfo=None) - (date.utcoffset() or timedelta())
            days = (date - datetime(date.year, date.month, 1)) / timedelta(1)
            days += 1 + float(fraction or 0)
            return float(julian_day(*np.array([date.year, date.month, days])))
    return np.nan


def _label(sheet: Sheet, key: str) -> str:
    return f"{sheet.columns[key].title} {sheet.columns[key].unit}".lower()


def is_called_date(sheet: Sheet, key: str) -> bool:
    """Whether a column's title or unit says that it holds dates."""
    return bool(re.search("jd|julian|cal|date", _label(sheet, key)))


def has_epochs(sheet: Sheet) -> bool:
    """Whether the column of times holds dates, rather than the readings of a clock."""
    if "t" not in sheet.texts:
        return False
    values = sheet.times()
    if np.isnan(values[0]):
        return not np.isnan(written_date(sheet.texts["t"][0]))
    is_epoch = "epoch" in _label(sheet, "t") and values[0] >= _USUAL_MJD[0]
    return is_called_date(sheet, "t") or is_epoch or abs(values[0] - 2.45e6) < 1e5


def epochs(sheet: Sheet) -> np.ndarray:
    """The Julian days in the column of times."""
    values = _julian_days(sheet, "t", sheet.times(), False)
    for row in np.flatnonzero(np.isnan(values)):
        values[row] = written_date(sheet.texts["t"][row])
    sheet.refuse(~np.isfinite(values), "t", "give a Julian day, or a date as 2020-05-31")
    return values


def days_since_pericentre(sheet: Sheet) -> np.ndarray:
    """From each date of pericentre to its epoch, which need not be written in the same way."""
    now = epochs(sheet)
    then = _julian_days(sheet, "tp", sheet.finite("tp", False), "mjd" in _label(sheet, "t"))
    if not is_called_date(sheet, "tp") and np.nanmax(then, initial=-np.inf) < _LEAST_JD:
        problem = "it is not dated as the epoch is: give a Julian day, or title it tp_mjd"
        sheet.refuse(np.isfinite(then) & (now >= _LEAST_JD), "tp", problem)
    return now - then


def _julian_days(sheet: Sheet, key: str, values: np.ndarray, is_beside_mjd: bool) -> np.ndarray:
    column, label, known = sheet.columns[key], _label(sheet, key), values[~np.isnan(values)]
    if (abs(known) >= _LEAST_CALENDAR).any() or ("cal" in label and column.unit != "jd"):
        year, month, day = abs(values) // 1e4, abs(values) // 100 % 100, abs(values) % 100
        is_flawed = (month < 1) | (month > 12) | (day >= 32)
        sheet.refuse(is_flawed, key, "it is no date such as 20230301.5 or 2023-03-01.5")
        return julian_day(np.copysign(year, values), month, day)
    least, most = (-np.inf, _LEAST_JD) if is_beside_mjd else _USUAL_MJD
    if (
        not re.search("jd|julian", label)
        and len(known)
        and ((least <= known) & (known < most)).all()
    ):
        sheet.columns[key] = column._replace(unit="mjd")
        sheet.note(f"the column {column.title!r} is taken for modified Julian days")
    is_modified = "mjd" in _label(sheet, key) or "modified" in label
    return values + _MJD * (is_modified & (values < _LEAST_JD))
