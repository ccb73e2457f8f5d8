"""The Minor Planet Center's one-line orbits: MPCORB.DAT and its extracts, and CometEls.txt."""

import array
import functools
import re

import numpy as np

from jaxsplit.files.readers.columns import Column
from jaxsplit.files.readers.dates import julian_day
from jaxsplit.files.readers.plain.header import MOST_LINES_ABOVE
from jaxsplit.files.readers.plain.layout import COMMENT
from jaxsplit.files.readers.sheets import Sheet
from jaxsplit.files.readers.titles import ANGLES
from jaxsplit.files.text import FilePath

_NUMBER = r"\s+(-?\d{1,9}\.\d+)"
_ANGLE = r"\s+(\d{1,3}\.\d{5})"
_ASTEROID = re.compile(
    rf"\s(?P<date>[I-L]\d\d[1-9A-C][1-9A-V]){_ANGLE * 4}\s+(\d\.\d{{7}}){_NUMBER}"
    rf"(?=\s+\S{{9}}){_NUMBER}(?!\S)"
)
_COMET = re.compile(
    rf"\s(?P<date>-?\d{{1,4}})\s+(0\d|1[0-2]){_NUMBER * 6}(?:\s+(\d{{8}}))?"
    r"(?:\s+-?\d+\.\d+){0,2}\s+((?:\d+[PDI]\b|[PCDXAI]/)(?:\S|\s(?=\S)){0,54})"
)
_ASTEROID_KEYS = ("mean anomaly", "peri", "node", "inc", "e", "daily motion", "a")
_COMET_KEYS = ("year", "month", "day", "q", "e", "peri", "node", "inc")
_WIDEST = 300


def format_of(lines: list[str]) -> re.Pattern[str] | None:
    """The pattern of the file's rows, if it is one of the Minor Planet Center's."""
    for line in lines[:MOST_LINES_ABOVE]:
        if len(line) < _WIDEST and not line.lstrip().startswith(COMMENT):
            if _ASTEROID.search(line):
                return _ASTEROID
            if _COMET.search(line) and re.match(r"\s*(\d{4})?[PCDXAI](?:[\s\dA-L_]|$)", line):
                return _COMET
    return None


@functools.lru_cache(4096)
def _epoch(date: str) -> str:
    """The Julian day of a date that is packed, as K205V, or written as 20200531."""
    if len(date) == 5:
        year, month, day = (int(date[at], 32) for at in (0, 3, 4))
        return str(julian_day(*np.array([100 * year + int(date[1:3]), month, day])))
    return str(julian_day(*np.array([date[:4], date[4:6], date[6:]], int)))


def read_orbits(lines: list[str], pattern: re.Pattern[str], path: FilePath) -> Sheet:
    """The orbits, which are about the Sun and in the ecliptic of J2000."""
    numbers, values, names, epochs = array.array("q"), array.array("d"), list[str](), list[str]()
    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith(COMMENT) or not line.strip(" \t\u00a0-"):
            continue
        if not (found := pattern.search(line, 0, _WIDEST)):
            # Prose stands above the first orbit, but a spoilt orbit must not pass for it.
            if names or len(re.findall(r"\d\.\d{4}", line)) > 3:
                raise ValueError(
                    f"{path}, line {number}: it is no orbit in the Minor Planet Center's format, "
                    "or is cut short: remove the line, or download the file again"
                )
            continue
        cells, start = found.groups(), found.start("date")
        if pattern is _ASTEROID:
            is_aligned = found.end() - start == 83
            name = line[start + 146 : start + 174].strip() if is_aligned else ""
            values.extend(map(float, cells[1:]))
            epochs.append(_epoch(cells[0]))
        else:
            name = cells[9]
            values.extend(map(float, cells[:8]))
            # An orbit that ignores the planets has no epoch, and is best at its perihelion.
            perihelion = values[-8:-5]
            epochs.append(_epoch(cells[8]) if cells[8] else str(julian_day(*np.array(perihelion))))
        numbers.append(number)
        names.append(name or line.split()[0])

    keys = _ASTEROID_KEYS if pattern is _ASTEROID else _COMET_KEYS
    read = dict(zip(keys, np.frombuffer(values).reshape(-1, len(keys)).T, strict=True))
    if pattern is _COMET:
        read["tp"] = julian_day(read.pop("year"), read.pop("month"), read.pop("day"))
    read.pop("daily motion", None)
    units = {"a": "au", "q": "au", "t": "jd", "tp": "jd"} | dict.fromkeys(ANGLES, "deg")
    columns = {key: Column(0, key, units.get(key, "")) for key in [*read, "name", "t"]}
    return Sheet(
        path, str(path), [], columns, read, {"name": names, "t": epochs}, np.array(numbers)
    )
