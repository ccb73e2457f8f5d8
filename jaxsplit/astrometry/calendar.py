"""Dates as text, and as days from 2000-01-01 on whichever time scale."""

import datetime
import math
import re
from typing import Literal

import numpy as np

from jaxsplit.astrometry.constants import ORIGIN
from jaxsplit.files.text import quoted

_FIRST_DAY = datetime.date(2000, 1, 1).toordinal()
_DATE = re.compile(
    r"(\d{4})[-/ ](\d\d?)[-/ ](\d\d?)"
    r"(?:([.,]\d*)|[T ]+(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d*)?|60(?:[.,]\d*)?))?)?"
    r" ?(?:Z|UTC?|([+-])([01]\d):?([0-5]\d))?",
    re.ASCII | re.IGNORECASE,
)


def day_and_fraction(text: str) -> tuple[int, float]:
    """Of a date such as 2029-04-13T21:46:00Z or 2029 04 13.907. A leap second goes past 1."""
    if not (found := _DATE.fullmatch(text.strip())) or int(found[5] or 0) > 23:
        raise ValueError(f"{quoted(text)} is no date such as 2029-04-13T21:46:00Z or 2029-04-13.9")
    try:
        day = datetime.date(*map(int, found.group(1, 2, 3))).toordinal() - _FIRST_DAY
    except ValueError:
        raise ValueError(f"{quoted(text)} is not a day of the calendar") from None
    part, hours, minutes, seconds, zone_hours, zone_minutes = (
        float("0" + (cell or "").replace(",", ".")) for cell in found.group(4, 5, 6, 7, 9, 10)
    )
    minutes += 60 * hours - (60 * zone_hours + zone_minutes) * (-1 if found[8] == "-" else 1)
    days, minutes = divmod(minutes, 1440)
    return day + int(days), part + (60 * minutes + seconds) / 86_400


def date_text(t: float, unit: Literal["D", "m", "s"] = "s") -> str:
    """The date of a time, to the day, the minute or the second."""
    if not abs(t := float(t)) < 1e9:
        return f"JD {t + ORIGIN}"
    seconds = round(t * 86_400) if unit != "m" else 60 * math.floor(t * 1440 + 0.5)
    moment = np.datetime64("2000-01-01", "s") + np.timedelta64(seconds, "s")
    return str(np.datetime_as_string(moment, unit)).replace("T", " ")
