"""The input files of Chambers' Mercury: big.in and small.in, with param.in beside them."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxsplit.files.readers import elements
from jaxsplit.files.readers.catalogues import Catalogue
from jaxsplit.files.readers.columns import Column
from jaxsplit.files.readers.doubts import outweighing
from jaxsplit.files.readers.sheets import Sheet
from jaxsplit.files.readers.titles import ANGLES, POSITION, VELOCITY
from jaxsplit.files.readers.visitors import AU_DAY
from jaxsplit.files.tables import Table, stacked
from jaxsplit.files.text import FilePath, quoted, read_lines, to_number
from jaxsplit.orbits import units as si
from jaxsplit.state import State

_HEADING = re.compile(r"(?i)\s*\)[O0]\+_\d\d\s+(big|small)")
_STYLES = {
    "car": (*POSITION, *VELOCITY),
    "ast": ("a", "e", "inc", "peri", "node", "mean anomaly"),
    "com": ("q", "e", "inc", "peri", "node", "tp"),
}
_NUMBERS = 9  # six of the orbit, and three of the spin
_NOT_GRAVITY = ("a1", "a2", "a3", "b")
_OPTIONS = ("m", "d", "r", "ep", *_NOT_GRAVITY)
_SOLAR_RADIUS = 0.005  # au, as in the param.in that Mercury comes with


@dataclasses.dataclass
class MercuryBody:
    """One body's entry: its first line, and the numbers on those that follow."""

    line: int
    name: str
    options: dict[str, float]
    numbers: list[float]


def size_of_bodies(lines: list[str]) -> str | None:
    """`big` or `small`, if these are the lines of one of Mercury's files of bodies."""
    return next((found[1].lower() for found in map(_HEADING.match, lines[:10]) if found), None)


def read_mercury(lines: list[str], path: FilePath) -> tuple[Table | Catalogue, list[str]]:
    """The big bodies with their star at rest at the origin, or the small ones; and any doubts."""
    is_big = size_of_bodies(lines) == "big"
    keys, epoch, bodies = _entries(lines, path, is_big)
    columns = {key: Column(0, key, "deg" * (key in ANGLES)) for key in keys}
    values = np.array([body.numbers for body in bodies]).reshape(-1, _NUMBERS).T
    numbers, rows = dict(zip(keys, values, strict=False)), [body.line for body in bodies]
    sheet = Sheet(path, str(path), [], columns, numbers, {}, np.array(rows, int))
    star = _star(sheet)

    def option(name: str, default: float) -> np.ndarray:
        return np.array([body.options.get(name, default) for body in bodies], float)

    if not is_big and (big := Path(path).with_name("big.in")).is_file():
        epoch = _entries(read_lines(big), big, True)[1]
    masses, epochs = option("m", 0), option("ep", epoch)
    if "tp" in keys:
        sheet.refuse(np.isnan(epochs), "tp", "it needs an epoch: give ep=, or put big.in beside it")
        numbers["tp"] = numbers["tp"] - epochs
    if "vx" in keys or not bodies:
        x, v = values[:3].T, values[3:6].T
    else:
        x, v = elements.relative_states(sheet, AU_DAY.G * (star.masses + masses), AU_DAY, False)
    if is_big and epoch:
        sheet.note(f"its epoch, {epoch}, becomes t = 0")
    if any(option(name, 0).any() for name in _NOT_GRAVITY):
        sheet.note("its non-gravitational forces (a1, a2, a3, b) are passed over")
    radii = np.cbrt(masses * si.SOLAR_MASS / (4e3 / 3 * np.pi * option("d", 1))) / si.AU
    names = tuple(body.name for body in bodies)
    table = Table(names, masses, AU_DAY.G, State(x, v), AU_DAY, None, radii, tuple(sheet.notes))
    doubts = [f"{path}: {text}" for text in outweighing(table, masses > star.masses, "the star")]
    if is_big:
        return stacked([star, table]), doubts
    if not bodies:
        raise ValueError(f"{path} has no bodies: leave it out")
    if np.isnan(epochs).all():
        return Catalogue(table, None, alone=table), doubts
    if np.isnan(epochs).any():
        raise ValueError(f"{path}: only some bodies have an epoch: put big.in beside it")
    is_at_start = (epochs == (epochs[0] if np.isnan(epoch) else epoch)).all()
    return Catalogue(table, epochs, alone=table if is_at_start else None), doubts


def _entries(
    lines: list[str], path: FilePath, is_big: bool
) -> tuple[tuple[str, ...], float, list[MercuryBody]]:
    """What the six numbers of each body are, the epoch of big bodies, and the bodies."""
    keys, epoch, bodies = None, np.nan, list[MercuryBody]()
    for number, line in enumerate(lines, 1):
        words = re.findall(r"[^\s=,]+", line)
        if not words or words[0].startswith((")", "#")):
            continue
        try:
            if keys is None:
                if (keys := _STYLES.get(words[-1][:3].lower())) is None:
                    raise ValueError("the style must be Cartesian, Asteroidal or Cometary")
            elif is_big and np.isnan(epoch):
                epoch = to_number(words[-1])
            elif bodies and len(bodies[-1].numbers) < _NUMBERS:
                bodies[-1].numbers += map(to_number, words)
                if len(bodies[-1].numbers) > _NUMBERS:
                    raise ValueError("there are too many numbers")
            else:
                bodies.append(MercuryBody(number, words[0], _options(words[1:]), []))
        except ValueError as error:
            raise ValueError(
                f"{path}, line {number}: {error} (in Mercury's format a body has a line with its "
                "name, then six numbers for its orbit and three for its spin)"
            ) from None
    if keys is None or (bodies and len(bodies[-1].numbers) < _NUMBERS):
        raise ValueError(f"{path} is cut short: each body needs six numbers, and three of spin")
    return keys, epoch, bodies


def _options(words: list[str]) -> dict[str, float]:
    names = ["ep" if word.lower().startswith("ep") else word.lower() for word in words[::2]]
    for name in names:
        if name not in _OPTIONS or len(words) % 2:
            raise ValueError(f"{quoted(name)} is not one of {'=, '.join(_OPTIONS)}= with a number")
    options = dict(zip(names, map(to_number, words[1::2]), strict=True))
    if options.get("m", 0) < 0 or options.get("d", 1) <= 0:
        raise ValueError("m cannot be negative, and d must be positive")
    return options


def _star(sheet: Sheet) -> Table:
    """The central body, which only param.in describes."""
    path = Path(sheet.path).with_name("param.in")
    lines = [line for line in read_lines(path) if line[:1] != ")"] if path.is_file() else []

    def setting(words: str, default: float) -> float:
        found = re.search(rf"(?im)^\s*{words}.*=\s*(\S+)", "\n".join(lines))
        try:
            return to_number(found[1]) if found else default
        except ValueError as error:
            raise ValueError(f"{path}, {words}: {error}") from None

    if np.isnan(mass := setting("central mass", np.nan)):
        mass = 1.0
        sheet.note("its star is taken to have 1 solar mass, as no param.in beside it gives one")
    elif mass <= 0:
        raise ValueError(f"{path}: the central mass must be positive")
    else:
        sheet.note(f"its star has {mass:g} solar masses, as {path} says")
    if any(setting(f"central J{degree}", 0) for degree in (2, 4, 6)):
        sheet.note(f"the star's J2, J4 and J6 in {path} are passed over")
    zero, radius = np.zeros((1, 3)), np.array([setting("radius of central", _SOLAR_RADIUS)])
    return Table(("Star",), np.array([mass]), AU_DAY.G, State(zero, zero), AU_DAY, radii=radius)
