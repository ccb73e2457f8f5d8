"""What a column's title means: a quantity, an axis and a unit, in any order, case or spelling."""

import functools
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jaxsplit.files.quantities import ANGLE, GM, LENGTH, MASS, SPEED, TIME, parse_unit
from jaxsplit.files.text import quoted, some

POSITION, VELOCITY, SIZES = ("x", "y", "z"), ("vx", "vy", "vz"), ("a", "q", "period")
ANOMALIES = ("mean anomaly", "true anomaly", "eccentric anomaly", "mean longitude")
ANGLES = ("inc", "node", "peri", "longitude of peri", *ANOMALIES)
TEXTS = ("name", "id", "t", "primary")
DIMENSIONS = {"mass": MASS, "gm": GM} | dict.fromkeys((*POSITION, "a", "q", "radius"), LENGTH)
DIMENSIONS |= dict.fromkeys(VELOCITY, SPEED) | dict.fromkeys(("period", "tp", "t"), TIME)
DIMENSIONS |= dict.fromkeys(ANGLES, ANGLE)
_ORBIT = {*SIZES, *ANGLES, "e", "tp", "primary"}

_PERI = "peri(?:helion|cent(?:er|re)|apsis|apse|astron|gee)?"
_DATE = "(?:m?jd|julian(?:date|day)|cal|tdb|tt)"
# For each quantity, what a title's words spell when joined: first the plain spellings, then those
# that could mean something else, and so count only where there is no plain one.
_SPELLINGS = {
    "name": ("name", "(?:full|target|planet|star)name|names|body|object|planet|label|designation"),
    "id": ("id", "particle|index|pdes|spkid"),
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
        f"tp{_DATE}+",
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
_ANY = re.compile("|".join(pattern.pattern for _, _, pattern in _PATTERNS))
_FILLER = re.compile(
    "0|i|init|initial|start|starting|body|object|particle|comp|component|coord|coordinate|"
    "(?:bary|helio)(?:centric)?"
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\s_\-./,:()\[\]{}$\\]")
_BRACKETED = re.compile(r"(.*?)[\[(](.*)[\])]")
_SYMBOLS = str.maketrans({"Ω": " node ", "ω": " omega ", "ϖ": " varpi "})


class Column(NamedTuple):
    """Where a quantity stands, its title as written, and its unit."""

    place: int
    title: str
    unit: str


class Meaning(NamedTuple):
    """One title's quantity and unit. Of two titles for one quantity, the less doubtful counts."""

    key: str
    unit: str
    doubt: int


def _quantities(words: list[str]) -> Iterator[tuple[str, int]]:
    # As in print, Omega is the node and omega the argument of pericentre.
    words = ["node" if w in ("Omega", "OMEGA") else w.lower() for w in words]
    words = [w for w in words if w not in ("of", "the") and (w != "in" or len(words) == 1)]
    for padded, kept in enumerate([words, [w for w in words if not _FILLER.fullmatch(w)]]):
        if _ANY.fullmatch(phrase := "".join(kept)):
            yield from ((key, doubt + padded) for key, doubt, p in _PATTERNS if p.fullmatch(phrase))


def _fits(unit: str, key: str) -> bool:
    return key in DIMENSIONS and (
        unit.lower() == "nbody" or bool(parse_unit(unit, DIMENSIONS[key]))
    )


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
            return Meaning(key, parts[2].strip(), doubt + 2)
    return None


def unit_in(title: str, key: str) -> str:
    """The unit at the end of a title whose other words are not understood."""
    ends = (title[word.start() :].strip(" ()[]") for word in _WORD.finditer(title[:80]))
    bracketed = _BRACKETED.fullmatch(title[:80])
    return next((end for end in ends if _fits(end, key)), bracketed[2] if bracketed else "")


def is_small_body_database(titles: Sequence[str]) -> bool:
    """Whether these are the fields of JPL's Small-Body Database, whose units go without saying."""
    fields = {title.lower() for title in titles}
    keys = {found.key for found in map(meaning, titles) if found}
    return {"e", "i", "om", "w"} <= fields and not keys & {"mass", *VELOCITY}


def _meanings(titles: Sequence[str]) -> dict[int, Meaning]:
    """The meanings by place, with those that depend on the other titles settled."""
    found = {place: m for place, m in enumerate(map(meaning, titles)) if m}
    keys = [m.key for m in found.values()]
    if set(keys) & set(VELOCITY) or not set(keys) & set(SIZES):
        return {place: m for place, m in found.items() if m.key not in _ORBIT}
    ignored = set(POSITION)
    if is_small_body_database(titles):
        ignored |= {"gm", "radius", *(["period"] if set(keys) & {"a", "q"} else [])}
    masses = keys.count("mass") + keys.count("gm")
    for place, m in list(found.items()):
        title = titles[place]
        is_anomaly = masses > 1 or not set(keys) & {*ANOMALIES, "tp"}
        if re.fullmatch("M_?0?", title) and is_anomaly or title == "m" and "mass" in titles:
            found[place] = m._replace(key="mean anomaly")
        elif title == "E" and "e" in titles:
            found[place] = m._replace(key="eccentric anomaly")
        elif m.key == "node" and keys.count("node") > 1 and "peri" not in keys:
            found[place] = m._replace(key="peri" if "omega" in title.lower() else "node")
        elif title.lower() in ("full_name", "epoch") and is_small_body_database(titles):
            found[place] = m._replace(doubt=-1)
        elif m.key in ignored or title == "T":
            del found[place]
        elif m.key == "q" and re.match("Q(?![A-Za-z])", title) and not "".join(titles).isupper():
            del found[place]  # the apocentre
    return found


def claimed(titles: Sequence[str]) -> tuple[dict[str, Column], str | None]:
    """The columns by quantity, and a complaint if two of them give the same one."""
    best: dict[str, tuple[Meaning, int]] = {}
    clash = None
    for place, m in sorted(_meanings(titles).items(), key=lambda item: item[1].doubt):
        rival, other = best.setdefault("mass" if m.key == "gm" else m.key, (m, place))
        is_optional = m.key in ("t", "id", "radius") or (m.key == "name" and m.doubt)
        if other != place and rival.doubt == m.doubt and not is_optional:
            clash = clash or (
                f"columns {other + 1} ({quoted(titles[other])}) and {place + 1} "
                f"({quoted(titles[place])}) give the same quantity: rename one, or give --columns"
            )
    return {m.key: Column(place, titles[place], m.unit) for m, place in best.values()}, clash


def missing(keys: Collection[str]) -> list[str]:
    """The quantities that a table with these still needs."""
    has = set(keys)
    if has & set(SIZES):
        return [] if "e" in has or (has & {"mass", "gm"} and len(has) > 2) else ["e"]
    needed = ["x", "y", "vx", "vy"] + (["z", "vz"] if has & {"z", "vz"} else [])
    return ([] if has & {"mass", "gm"} else ["mass"]) + [key for key in needed if key not in has]


def complete_columns(titles: Sequence[str], header: str) -> dict[str, Column]:
    """The columns by quantity, or an error that shows what was found and what is lacking."""
    columns, clash = claimed(titles)
    if lacking := missing(columns):
        remedy = (
            "name the columns with --columns, as in name,mass,x,y,z,vx,vy,vz or "
            "name,mass,a,e,i[deg], with - for one to pass over"
        )
        if lacking == ["mass"]:
            remedy = "add it, or name it with --columns"
            remedy += "; a run stored as .npz or a folder holds its masses" * ("t" in columns)
        shown = some([title for title in titles if title], 12)
        raise ValueError(
            f"{header}: there is no column {', '.join(lacking)} among {shown}: {remedy}"
        )
    if clash:
        raise ValueError(f"{header}: {clash}")
    return columns


def given_titles(columns: str | Sequence[str] | None) -> list[str] | None:
    """What `--columns` names, with an empty title for each column to pass over."""
    if columns is None:
        return None
    titles = (
        columns.split("," if "," in columns else None)
        if isinstance(columns, str)
        else list(columns)
    )
    if not all(isinstance(title, str) for title in titles):
        raise TypeError("columns must be a list of titles, or one string with commas")
    return [title.strip() if title.strip(" -_") else "" for title in titles]
