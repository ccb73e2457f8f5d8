"""The text output of JPL Horizons."""

import dataclasses
import json
import re

import numpy as np

from jaxsplit.files.quantities import GM, LENGTH, SPEED, SYSTEMS, Dimension, parse_unit
from jaxsplit.files.readers.elements import on_conic
from jaxsplit.files.text import FilePath, decimal_marks, quoted, read_lines, split_lines, to_number

_SETTING = re.compile(r"\s*([A-Z][A-Za-z -]+?)\s*:([^{]*)")
_DATED = re.compile(r"\s*(\S+?)\s*=\s*(?:A\.D\.|B\.C\.)")
_LABELLED = re.compile(r"([A-Za-z][\w-]*)\s*=\s*(\S*)")
# CT is the older name of TDB, and TT stays within 2 ms of it.
_TIME_COLUMNS = ("JDTDB", "JDCT", "JDTT")

_Row = tuple[int, dict[str, str]]


@dataclasses.dataclass(frozen=True, eq=False)
class Ephemeris:
    """One body's motion, about the centre and in the frame of its Horizons file.

    Attributes:
        target: The body, such as `"1 Ceres (A801 AA)"`.
        center: The origin, such as `"Sun (10)"`.
        frame: The axes, such as `"ICRF"` or `"Ecliptic of J2000.0"`.
        t: Julian days (TDB), of shape (rows,).
        x: Positions in au, of shape (rows, 3).
        v: Velocities in au/day, or `None` if the file has only positions.
        geometric: Whether the states are free of corrections for light time and aberration.

    Examples:
        >>> x, v = np.array([[1.0, 0, 0]]), np.array([[0, 0.0172, 0]])
        >>> probe = js.io.Ephemeris("Probe", "Sun (10)", "ICRF", np.array([2451544.5]), x, v)
        >>> js.io.read_inputs(["solar-system", probe]).names[-1]
        'Probe'
    """

    target: str
    center: str
    frame: str
    t: np.ndarray
    x: np.ndarray
    v: np.ndarray | None
    geometric: bool = True


def read_horizons(path: FilePath) -> Ephemeris:
    """Read a table of vectors or of osculating elements, as Horizons prints it.

    It may be CSV, labelled or unlabelled, in AU-D, KM-S or KM-D. It may be gzipped, or the JSON
    of Horizons' API. Keep the file's header, which gives the centre, frame and units.

    Examples:
        >>> text = '''Target body name: Probe
        ... Center body name: Sun (10)
        ... Output units    : AU-D
        ... Reference frame : ICRF
        ... JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ,
        ... $$SOE
        ... 2451544.5, A.D. 2000-Jan-01 00:00:00.0000, 1.5, 0, 0, 0, 0.014, 0,
        ... $$EOE'''
        >>> with open("probe.txt", "w") as file:
        ...     print(text, file=file)
        >>> probe = js.io.read_horizons("probe.txt")
        >>> probe.center, probe.x.tolist()
        ('Sun (10)', [[1.5, 0.0, 0.0]])
    """
    return parse_horizons(read_lines(path), path)


def is_horizons(lines: list[str]) -> bool:
    """Whether these lines come from Horizons, with a table or without."""
    signs = ("$$SOE", "Target body name:", "API SOURCE: NASA/JPL", "JPL/HORIZONS")
    within = ("$$SOE", "NASA/JPL Horizons API")
    return any(
        line.lstrip().startswith(signs) or any(sign in line for sign in within)
        for line in lines[:1000]
    )


def _unwrapped(lines: list[str], path: FilePath) -> list[str]:
    """The lines of text inside the JSON that the API answers with."""
    text = "\n".join(line for line in lines if not line.startswith(("#", "//", "```"))).lstrip()
    if not text.startswith("{"):
        return lines
    try:
        answer = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not whole JSON ({error}): download it again") from None
    if "error" in answer or not isinstance(answer.get("result"), str):
        said = " ".join(str(answer.get("error") or answer.get("message", "no result")).split())
        raise ValueError(f"{path} holds no table, as Horizons answered: {said[:200]}")
    return split_lines(answer["result"], path)


def parse_horizons(lines: list[str], path: FilePath) -> Ephemeris:
    """The ephemeris in these lines of the file `path`."""
    lines = [line.replace("\u00a0", " ") for line in _unwrapped(lines, path)]
    start, end = _table_bounds(lines, path)
    matches = (_SETTING.match(line[:300]) for line in lines[:start])
    header = {" ".join(m[1].lower().split()): " ".join(m[2].split()) for m in matches if m}

    def setting(name: str) -> str:
        if not header.get(name.lower()):
            raise ValueError(f"{path} has no line '{name}': save Horizons' output with its header")
        return header[name.lower()]

    def to_au_day(text: str, dimension: Dimension) -> float:
        unit, wanted = parse_unit(text, dimension), SYSTEMS["au-day"]
        if not unit or not wanted:
            raise ValueError(f"{path} has the unit {quoted(text)}: ask for AU-D, KM-S or KM-D")
        return unit.size / wanted.size(dimension)

    target, center = setting("Target body name"), setting("Center body name")
    titles = _titles(lines, start, path)
    rows = _rows(lines, start, end, titles, path)

    def columns(*names: str) -> np.ndarray:
        return np.array([[_number(row, name, path) for name in names] for row in rows])

    length, _, time = setting("Output units").split(",")[0].partition("-")
    au = to_au_day(length, LENGTH)
    v: np.ndarray | None = None
    if "EC" in titles:
        gm, _, gm_unit = (header.get("system gm") or setting("Keplerian GM")).partition(" ")
        gm_in_au = _number((start, {"Keplerian GM": gm}), "Keplerian GM", path)
        gm_in_au *= to_au_day(gm_unit, GM)
        angles = np.radians(columns("OM", "IN", "W", "TA"))
        q, e = columns("QR"), columns("EC")
        with np.errstate(all="ignore"):
            x, v = on_conic(gm_in_au, au * q, e, angles)
            is_orbit = (q > 0) & (e >= 0) & (e * np.cos(angles[:, 3:]) > -1) & np.isfinite(x + v)
        for row in np.flatnonzero(~is_orbit.all(axis=1)):
            raise ValueError(f"{path}, row at line {rows[row][0]}: its elements fit no orbit")
    else:
        x = au * columns("X", "Y", "Z")
        if "VX" in titles:
            v = to_au_day(f"{length}/{time}", SPEED) * columns("VX", "VY", "VZ")

    if (site := header.get("center-site name", "BODY CENTER")).upper() != "BODY CENTER":
        center = f"{center}, site {site}"
    # Older headers name the frame on one line and its plane on another.
    plane = header.get("coordinate systm") or header.get("coordinate system")
    if plane and "reference frame" not in header:
        # The oldest name only the plane, and its epoch is J2000 unless they say otherwise.
        is_1950 = any("B1950" in line for line in lines)
        header["reference frame"] = "FK4/B1950.0" if is_1950 else "ICRF/J2000.0"
    frame = setting("Reference frame")
    if plane and plane.lower() != "earth mean equator and equinox of reference epoch":
        frame = f"{frame}, {plane}"
    geometric = "GEOMETRIC" in header.get("output type", "GEOMETRIC").upper()
    return Ephemeris(target, center, frame, columns(titles[0])[:, 0], x, v, geometric)


def _table_bounds(lines: list[str], path: FilePath) -> tuple[int, int]:
    starts, ends = (
        [i for i, line in enumerate(lines) if line.strip(" \t,") == mark]
        for mark in ("$$SOE", "$$EOE")
    )
    if not starts:
        raise ValueError(
            f"{path} has no line $$SOE, so it holds no Horizons table: ask Horizons for vectors "
            "or elements, as plain text"
        )
    if len(starts) > 1:
        raise ValueError(f"{path}, line {starts[1] + 1}: a second table starts: give each a file")
    if not ends or ends[0] < starts[0]:
        raise ValueError(f"{path} has no line $$EOE, so it was cut short: download it again")
    return starts[0], ends[0]


def _titles(lines: list[str], start: int, path: FilePath) -> list[str]:
    """The titles of the columns, which stand between the last two rules above the table."""
    for first in reversed(range(start)):
        if re.match(r"\s*JD[A-Z]{2,3}\b", lines[first]):
            text = " ".join(line for line in lines[first:start] if "***" not in line)
            titles = [title.strip() for title in text.split("," if "," in text else None)]
            if titles[0] not in _TIME_COLUMNS:
                raise ValueError(
                    f"{path}, line {first + 1}: its times are {titles[0]}: ask for TDB"
                )
            if "X" in titles or "EC" in titles:
                return titles
    raise ValueError(f"{path} has neither positions nor elements: ask Horizons for one of those")


def _rows(lines: list[str], start: int, end: int, titles: list[str], path: FilePath) -> list[_Row]:
    rows: list[_Row] = []
    is_csv = any(title.startswith("Calendar") for title in titles)
    for number, line in enumerate(lines[start + 1 : end], start + 2):
        if not line.strip():
            continue
        if is_csv:
            cells = line.rstrip().rstrip(",").split(",")
            if len(cells) != sum(map(bool, titles)):
                raise ValueError(f"{path}, line {number}: the row does not match the titles")
            rows.append((number, dict(zip(titles, cells, strict=False))))
        elif dated := _DATED.match(line):
            rows.append((number, {titles[0]: dated[1]}))
        elif not rows:
            raise ValueError(f"{path}, line {number}: a row must start with its date")
        elif "=" in line:
            rows[-1][1].update(_LABELLED.findall(line))
        else:
            row, cells = rows[-1][1], line.split()
            # Uncertainties follow on lines of their own, which start with a tag.
            if decimal_marks(cells[0]) or len(row) < 7:
                if len(cells) != 3:
                    raise ValueError(f"{path}, line {number}: the line must have three numbers")
                names = [title for title in titles if not title.lower().startswith("del")]
                row.update(zip(names[len(row) :], cells, strict=False))
    if not rows:
        raise ValueError(f"{path} has no rows between $$SOE and $$EOE")
    return rows


def _number(row: _Row, name: str, path: FilePath) -> float:
    try:
        return to_number(row[1].get(name, ""))
    except ValueError as error:
        raise ValueError(f"{path}, row at line {row[0]}, column {name}: {error}") from None
