"""Errors for the positions that state none, in the manner of Vereš et al. (2017, Icarus 296, 139).

They are cautious, as the star catalogues' biases are not removed.
"""

import collections
import math
from collections.abc import Sequence

import numpy as np

from jaxsplit.astrometry.readers.records import Record

# In arcseconds, for each technique: from which year on each holds.
_BY_TECHNIQUE = {
    "photograph": {0: 10.0, 1890: 5.0, 1950: 2.5},
    "micrometer": {0: 10.0, 1890: 5.0},
    "meridian": {0: 3.0, 1950: 0.5},
    "encoder": {0: 0.75},
    "occultation": {0: 0.2},
    "spacecraft": {0: 1.0},
    "CCD": {0: 1.0},
}
_BY_SURVEY = {
    "703": {0: 1.0, 2014: 0.8},
    "704": {0: 1.0},
    "691": {0: 0.6, 2003: 0.5},
    "644": {0: 0.6, 2004: 0.4},
    "699": {0: 0.8},
    "608": {0: 0.6},
    "E12": {0: 0.75},
    "G96": {0: 0.5},
    "F51": {0: 0.2},
    "F52": {0: 0.2},
    "568": {0: 0.5, 2017: 0.2},
    "T12": {0: 0.2},
    "T14": {0: 0.2},
    "X05": {0: 0.1},
}
_CLOCK = 1.0  # seconds
_INDEPENDENT = 4  # the most positions of one night and station that count as independent
_UNIFORM = 12**-0.5  # the error of rounding, in last digits


def _usual(record: Record) -> float:
    survey = _BY_SURVEY.get(record.station) if record.technique == "CCD" else None
    by_year, year = survey or _BY_TECHNIQUE[record.technique], 2000 + record.day / 365.25
    return next(sigma for since, sigma in reversed(by_year.items()) if year >= since)


def errors(records: Sequence[Record], longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Observations.sigma` and `.time_sigma`, for stations at these longitudes, in turns."""
    nights = [
        (record.station, record.kind, math.floor(record.day + record.fraction + longitude + 0.5))
        for record, longitude in zip(records, longitudes, strict=True)
    ]
    counts = collections.Counter(nights)
    # One night's positions share their stars and their clock, so many are no better than a few.
    crowding = np.sqrt(np.maximum([counts[night] / _INDEPENDENT for night in nights], 1))
    usual = np.array([(_usual(record),) * 2 + (_CLOCK,) for record in records])
    rounding = _UNIFORM * np.array([record.rounding for record in records])
    assumed = np.hypot(usual * crowding[:, None], rounding)
    assumed[[record.kind != "optical" for record in records]] = np.nan, np.nan, 0
    stated = np.array([(*record.sigma, record.time_sigma) for record in records])
    both = np.where(np.isnan(stated), assumed, stated)
    both[[bool(record.flaw) for record in records], :2] = np.inf
    return both[:, :2], both[:, 2]
