"""What a column's title means: a quantity, an axis and a unit, in any order, case or spelling."""

import functools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from jaxsplit.files.quantities import ANGLE, GM, LENGTH, MASS, SPEED, TIME, parse_unit

POSITION, VELOCITY, SIZES = ("x", "y", "z"), ("vx", "vy", "vz"), ("a", "q", "period")
ANOMALIES = ("mean anomaly", "true anomaly", "eccentric anomaly", "mean longitude")
ANGLES = ("inc", "node", "peri", "longitude of peri", *ANOMALIES)
TEXTS = ("name", "id", "t", "primary", "origin", "frame")
MASS_OR_ANOMALY = "mass or mean anomaly"  # a column M, until its numbers tell which
DIMENSIONS = {"mass": MASS, "gm": GM} | dict.fromkeys((*POSITION, "a", "q", "radius"), LENGTH)
DIMENSIONS |= dict.fromkeys(VELOCITY, SPEED) | dict.fromkeys(("period", "tp", "t"), TIME)
DIMENSIONS |= dict.fromkeys(ANGLES, ANGLE)

_PERI = "peri(?:helion|cent(?:er|re)|apsis|apse|astron|gee)?"
_DATE = "(?:m?jd|(?:modified)?julian(?:date|day)|cal|tdb|tt)"
# For each quantity, what a title's words spell when joined: first the plain spellings, then those
# that could mean something else, and so count only where there is no plain one.
_SPELLINGS = {
    "name": (
        "name",
        "(?:full|target|planet|star)name|names|body|object|planet|label|designation",
        "(?:obj|target|source|prov|sso|ssobject)id|(?:num|number|obj|pl|comet|asteroid|sat)name|"
        "obj|target|comet|asteroid|satellite|(?:principal|prov|packed)?des(?:ig|ignation|n)?",
    ),
    "id": ("id", "particle|index|pdes|spkid", "permid|num|number"),
    "origin": ("origin|cent(?:er|re)", "format"),
    "frame": ("(?:ref|reference)?(?:frame|plane)", ""),
    "primary": ("primary|parent|centralbody", ""),
    "t": (f"(?:t|time|epoch){_DATE}*|{_DATE}+", f"date(?:time)?{_DATE}*|(?:time)?step|snapshot"),
    "mass": ("m|mass", "masses"),
    "gm": ("gm", ""),
    "radius": ("radius|radii", "(?:mean|physical|equatorial)radius"),
    "a": ("a|sma|semimajor(?:axis)?", ""),
    "q": (f"q|qr|{_PERI}dist(?:ance)?", ""),
    "period": ("(?:orbit(?:al)?)?per(?:iod)?", "p|pr"),
    "e": ("e|ec|ecc|eccentricity", ""),
    "inc": ("i|in|incl?|inclination", ""),
    "node": ("om|raan|lan|(?:long?(?:itude)?)?(?:asc(?:ending)?)?node", ""),
    "peri": (f"w|omega|aop|argp|arg(?:ument)?{_PERI}|{_PERI}arg(?:ument)?", "peri"),
    "longitude of peri": (f"pomega|varpi|long?(?:itude)?{_PERI}|{_PERI}long?(?:itude)?", ""),
    "mean anomaly": ("m|ma|meananom(?:aly)?", ""),
    "true anomaly": ("ta|trueanom(?:aly)?", "f|nu|ν"),
    "eccentric anomaly": ("e|ea|ecc(?:entric)?anom(?:aly)?", ""),
    "mean longitude": ("meanlong?(?:itude)?", "l|lambda|λ"),
    "tp": (
        f"(?:tp|(?:t|time){_PERI}(?:passage)?|{_PERI}(?:time|date))(?:jd|tdb|tt)*",
        f"(?:tp|(?:t|time){_PERI}(?:passage)?|{_PERI}(?:time|date)){_DATE}+",
    ),
}
for _axis in POSITION:
    _SPELLINGS[_axis] = ("(?:pos|position)?@|@(?:pos|position)", "(?:[rpq]|loc|location|distance)@")
    _SPELLINGS["v" + _axis] = (
        "(?:v|vel|velocity|speed)@|@(?:v|vel|velocity|speed)",
        "@dot|d@dt|u@",
    )
_PATTERNS = [
    (key, doubt, re.compile(spelling.replace("@", key[-1])))
    for key, spellings in _SPELLINGS.items()
    for doubt, spelling in enumerate(spellings)
    if spelling
]
# With a unit of length this is the distance, and with one of angle the argument.
_PATTERNS += [(key, 3, re.compile(_PERI)) for key in ("q", "peri")]
_ANY = re.compile("|".join(pattern.pattern for _, _, pattern in _PATTERNS))
_FILLER = re.compile(
    "0|init|initial|start|starting|body|object|particle|comp|component|coord|coordinate|"
    "(?:bary|helio)(?:centric)?|ecl|ecliptic|equatorial|icr[fs]"
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\s_\-./,:()\[\]{}$\\]")
_BRACKETED = re.compile(r"(.*?)[\[(](.*)[\])]")
_SYMBOLS = str.maketrans({"Ω": " node ", "ω": " omega ", "ϖ": " varpi "})


class Meaning(NamedTuple):
    """One title's quantity and unit. Of two titles for one quantity, the less doubtful counts."""

    key: str
    unit: str
    doubt: int


def _quantities(words: list[str]) -> Iterator[tuple[str, int]]:
    # As in print, Omega is the node and omega the argument of pericentre.
    words = ["node" if w in ("Omega", "OMEGA") else w.lower() for w in words]
    words = [w for w in words if w not in ("of", "the") and (w != "in" or len(words) == 1)]
    plain = [w for w in words if not _FILLER.fullmatch(w)]
    # An i is the inclination where it stands alone, as in i0, and else means initial, as in x_i.
    for padded, kept in enumerate([words, [w for w in plain if w != "i"] or plain]):
        if _ANY.fullmatch(phrase := "".join(kept)):
            yield from ((key, doubt + padded) for key, doubt, p in _PATTERNS if p.fullmatch(phrase))


def _fits(unit: str, key: str) -> bool:
    return key in DIMENSIONS and (
        unit.lower() == "nbody" or bool(parse_unit(unit, DIMENSIONS[key]))
    )


@functools.lru_cache(4096)
def is_unit(text: str) -> bool:
    """Whether this is a known unit of any quantity."""
    return any(parse_unit(text, dimension) for dimension in set(DIMENSIONS.values()))


@functools.lru_cache(4096)
def meaning(title: str) -> Meaning | None:
    """Try each run of the title's words as the unit, and the rest as the quantity."""
    text = unicodedata.normalize(
        "NFKC", re.sub("10(?=[⁻⁰¹²³⁴-⁹])", "10^", title.translate(_SYMBOLS))
    )
    if len(text) > 80 or not re.search("[^\\W\\deE]|^\\W*[eE]", text):
        return None
    if re.match("e_[a-zA-Z]", text):
        return None  # VizieR's title for an error
    text = re.sub(r"^\(?\d{1,2}[:)]", "", text)  # the column's number
    found = list(_WORD.finditer(text))
    words, starts, count = [w[0] for w in found], [w.start() for w in found], len(found)
    if count > 12:
        return None
    for key, doubt in _quantities(words):
        if doubt < 3 or key in TEXTS:
            return Meaning(key, "", doubt)
    for end in range(count, 0, -1):
        for start in range(end):
            unit = text[starts[start] : [*starts, None][end]].strip(" _-./,:()[]")
            for key, doubt in _quantities(words[:start] + words[end:]):
                if _fits(unit, key):
                    return Meaning(key, unit, doubt + (end < count))
    # Brackets hold a unit even if it is not one that we know; a suffix, as in x_err, need not.
    if parts := _BRACKETED.fullmatch(text):
        for key, doubt in _quantities(_WORD.findall(parts[1])):
            # L [Lsun] and f [Hz] are no angles.
            is_other = doubt and key in ANOMALIES
            return None if is_other else Meaning(key, parts[2].strip(), doubt + 2)
    return None


def meaning_with_unit(title: str, unit: str) -> Meaning | None:
    """The meaning of a title whose unit may be declared elsewhere: M in degrees is no mass."""
    plain = meaning(title)
    if not unit or (plain and (plain.unit or plain.key in TEXTS and plain.key != "t")):
        return plain
    found = meaning(f"{title} [{unit}]")
    if found and found.unit and _fits(found.unit, found.key):
        return found._replace(unit=unit)
    if plain is None or (plain.doubt and plain.key in ANOMALIES):
        return None
    return plain._replace(unit=unit) if plain.key in DIMENSIONS else plain


def unit_in(title: str, key: str) -> str:
    """The unit at the end of a title whose other words are not understood."""
    ends = (title[word.start() :].strip(" ()[]") for word in _WORD.finditer(title[:80]))
    bracketed = _BRACKETED.fullmatch(title[:80])
    keys = ["mass", "mean anomaly"] if key == MASS_OR_ANOMALY else [key]
    fitting = (end for end in ends if any(_fits(end, key) for key in keys))
    return next(fitting, bracketed[2] if bracketed else "")
