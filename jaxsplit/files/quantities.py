"""Units as people write them: `km/s`, `au^3 d^-2`, `10^24 kg`, `1e6yr`."""

import math
import re
import unicodedata
from typing import NamedTuple

from jaxsplit.files.text import listed, quoted
from jaxsplit.orbits import units as si

Dimension = tuple[int, int, int]  # the powers of length, time and mass
LENGTH, TIME, MASS, SPEED, GM = (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, -1, 0), (3, -2, 0)
ANGLE = (0, 0, 0)

# For each dimension: the name that is printed, the size in SI, and other spellings.
_KNOWN = {
    LENGTH: {
        "cm": (0.01, ""),
        "m": (1.0, "meter meters metre metres"),
        "km": (si.KM, "kilometer kilometers kilometre kilometres"),
        "au": (si.AU, ""),
        "pc": (si.KPC / 1e3, "parsec"),
        "kpc": (si.KPC, ""),
        "Mpc": (si.KPC * 1e3, ""),
        # The IAU's nominal equatorial radii (2015 Resolution B3).
        "Rsun": (6.957e8, "rsol solrad"),
        "Rjup": (7.1492e7, "jupiterrad"),
        "Rearth": (6.3781e6, "earthrad"),
    },
    TIME: {
        "s": (1.0, "sec second seconds"),
        "min": (60.0, "minute minutes"),
        "h": (3600.0, "hr hour hours"),
        "day": (si.DAY, "d days"),
        "yr": (si.YEAR, "y yrs year years"),
        "kyr": (1e3 * si.YEAR, ""),
        "Myr": (1e6 * si.YEAR, ""),
        "Gyr": (1e9 * si.YEAR, ""),
    },
    MASS: {
        "g": (1e-3, ""),
        "kg": (1.0, ""),
        "Msun": (si.SOLAR_MASS, "sun msol solmass solar"),
        # The IAU's nominal GM of each (2015 Resolution B3).
        "Mjup": (1.2668653e17 / si.G_SI, "jup jupiter mjupiter jupitermass"),
        "Mearth": (3.986004e14 / si.G_SI, "earth earthmass"),
    },
}
SIZES = {name: size for known in _KNOWN.values() for name, (size, _) in known.items()}
_SPELLED = {
    spelling: (name, dimension)
    for dimension, known in _KNOWN.items()
    for name, (_, others) in known.items()
    for spelling in [name.lower(), *others.split()]
}
_REWRITES = [
    (r"[−–]", "-"),
    (r"\*\*|[{}$\\]", ""),
    (r"m_?(?:[☉⊙]|odot|sun)|solar[ _]mass(?:es)?", "msun"),
    (r"r_?(?:[☉⊙]|odot|sun)", "rsun"),
    (r"([mr])_?(earth|jup)", r"\1\2"),
    (r"(earth|jupiter)[ _]mass(?:es)?", r"m\1"),
    (r"[ _]per[ _]", "/"),
    (r"^(k?m)ps$|^(km)s$", r"\1\2/s"),
]
_ANGLES = dict.fromkeys(["deg", "degs", "degree", "degrees", "°"], math.pi / 180)
_ANGLES |= dict.fromkeys(["rad", "rads", "radian", "radians"], 1.0)
_FACTOR = re.compile(r"[x×*]?\s*(?:10\^|1e)([+-]?\d{1,2})")
_TERM = re.compile(r"[\s_.*·×]*(/?)\s*([a-z]+)\^?([+-]?\d)?\s*")


class Units(NamedTuple):
    """The names of the units of a table or a run.

    Attributes:
        length: Such as `"au"`.
        time: Such as `"day"`.
        mass: Such as `"Msun"`; `"gm"` where the masses are GM and G is 1.

    Examples:
        >>> js.io.read_inputs("solar-system").units
        Units(length='au', time='day', mass='Msun')
    """

    length: str
    time: str
    mass: str

    def size(self, dimension: Dimension) -> float:
        """The unit of a quantity of this dimension, in SI."""
        return math.prod(SIZES[n] ** p for n, p in zip(self, dimension, strict=True) if p)

    @property
    def G(self) -> float:
        """The constant of gravity."""
        if self.mass == "gm":
            return 1.0
        length, time, mass = (SIZES[name] for name in self)
        return si.G_SI * mass * time**2 / length**3


_NAME_OF = {(dim, size): name for dim in _KNOWN for name, (size, _) in _KNOWN[dim].items()}
SYSTEMS: dict[str, Units | None] = {
    name: Units(*(_NAME_OF[pair] for pair in zip(_KNOWN, sizes, strict=True)))
    for name, sizes in si.UNITS.items()
} | {"nbody": None}
ASK_FOR_UNITS = f"give --units {listed(SYSTEMS)}"
ASK_FOR_PHYSICAL_UNITS = f"give --units {listed(si.UNITS)}"


def unit_system(name: str) -> Units | None:
    """The units that `--units` names; `None` for `nbody`, which fixes no scale."""
    if str(name).lower() not in SYSTEMS:
        raise ValueError(f"the units {name!r} are unknown: {ASK_FOR_UNITS}")
    return SYSTEMS[name.lower()]


class Unit(NamedTuple):
    """One column's unit: its size in SI, and the named unit of each dimension in it."""

    size: float
    parts: dict[Dimension, str]


def parse_unit(text: str, dimension: Dimension) -> Unit | None:
    """The unit that `text` spells, or `None` unless it is a known one of this dimension."""
    text = re.sub("10(?=[⁻⁰¹²³⁴-⁹])", "10^", text.strip())
    text = unicodedata.normalize("NFKC", text).lower()
    if dimension == ANGLE:
        return Unit(_ANGLES[text], {}) if text in _ANGLES else None
    if len(text) > 40:
        return None
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    size, parts, powers, at = 1.0, {}, dict.fromkeys(_KNOWN, 0), 0
    if factor := _FACTOR.match(text):
        size, at = 10.0 ** int(factor[1]), factor.end()
    while at < len(text):
        term = _TERM.match(text, at)
        if not term or term[2] not in _SPELLED:
            return None
        name, base = _SPELLED[term[2]]
        power = int(term[3] or 1)
        # Time only ever divides, so `km_s` is km/s.
        power = -abs(power) if term[1] or (base == TIME and dimension != TIME) else power
        size, parts[base], at = size * SIZES[name] ** power, name, term.end()
        powers[base] += power
    is_known = tuple(powers.values()) == dimension and 0 < size < math.inf
    return Unit(size, parts) if is_known else None


def amount(value: float | str, dimension: Dimension, units: Units | None, option: str) -> float:
    """The value of `option`, a time or a length such as `10` or `"1e6yr"`, in `units`."""
    text = str(value).replace("−", "-")
    found = re.fullmatch(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([a-zA-Z]*)\s*", text)
    unit = parse_unit(found[2], dimension) if found else None
    if not found or (found[2] and not unit):
        raise ValueError(
            f"{option} {quoted(text)} is not a {'time' if dimension == TIME else 'length'}: give "
            f"a number, bare or followed by {listed(_KNOWN[dimension])}"
        )
    number = float(found[1])
    if unit:
        if units is None:
            raise ValueError(
                f"{option} {text} cannot be converted, as the input has no units: give a bare "
                f"number, or {ASK_FOR_PHYSICAL_UNITS}"
            )
        number *= unit.size / units.size(dimension)
    if not math.isfinite(number):
        raise ValueError(f"{option} {text} is too large")
    return number
