"""Which column gives which quantity, decided from all the titles and their units together."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from jaxsplit.files.readers.titles import (
    ANGLES,
    ANOMALIES,
    DIMENSIONS,
    MASS_OR_ANOMALY,
    POSITION,
    SIZES,
    VELOCITY,
    Meaning,
    meaning,
    meaning_with_unit,
)
from jaxsplit.files.text import quoted, some

MASSES = {"mass", "gm"}
_ORBIT = {*SIZES, *ANGLES, "e", "tp", "primary"}
_OPTIONAL = ("t", "id", "radius", "origin", "frame")
_IN_WORDS = {
    "t": "time",
    "a": "semi-major axis",
    "q": "pericentre distance",
    "e": "eccentricity",
    "inc": "inclination",
    "node": "ascending node",
    "peri": "argument of pericentre",
    "longitude of peri": "longitude of pericentre",
    "tp": "time of pericentre",
}


class Column(NamedTuple):
    """Where a quantity stands, its title as written, and its unit."""

    place: int
    title: str
    unit: str


def is_jpl_list(titles: Sequence[str]) -> bool:
    """Whether these are the titles of JPL's ELEMENTS files, whose epochs are modified dates."""
    return {"epoch", "e", "i", "w", "node", "ref"} <= set(map(str.lower, titles))


def is_small_body_database(titles: Sequence[str]) -> bool:
    """Whether these are the fields of JPL's Small-Body Database, whose units go without saying."""
    fields = {title.lower() for title in titles}
    keys = {found.key for found in map(meaning, titles) if found}
    is_query = {"e", "i", "om", "w"} <= fields and not keys & {"mass", *VELOCITY}
    return is_query or is_jpl_list(titles)


def _meanings(titles: Sequence[str], units: Sequence[str]) -> dict[int, Meaning]:
    """The meanings by place, with those that depend on the other titles settled."""
    each = map(meaning_with_unit, titles, units or [""] * len(titles))
    found = {place: m for place, m in enumerate(each) if m}
    keys, lower = [m.key for m in found.values()], [title.lower() for title in titles]
    if {"peri", "apo"} <= set(lower) and (keys.count("peri") > 1 or not set(keys) & set(SIZES)):
        found[lower.index("peri")] = found[lower.index("peri")]._replace(key="q")
        keys = [m.key for m in found.values()]
    has_states = bool(set(keys) & set(VELOCITY))
    if set(keys) & set(SIZES) and "mass" in keys:
        found |= _letters_m(titles, found, has_states)
    if has_states or not set(keys) & set(SIZES):
        return {place: m for place, m in found.items() if m.key not in _ORBIT}
    ignored, is_jpl = set(POSITION), is_small_body_database(titles)
    if is_jpl:
        ignored |= {"gm", "radius", *(["period"] if set(keys) & {"a", "q"} else [])}
    for place, m in list(found.items()):
        title = titles[place]
        if title == "E" and "e" in titles and not m.unit:
            found[place] = m._replace(key="eccentric anomaly")
        elif m.key == "node" and keys.count("node") > 1 and "peri" not in keys:
            found[place] = m._replace(key="peri" if "omega" in title.lower() else "node")
        elif title.lower() in ("full_name", "epoch") and is_jpl:
            found[place] = m._replace(doubt=-1)
        elif m.key in ignored or title == "T":
            del found[place]
        elif m.key == "q" and re.match("Q(?![A-Za-z])", title) and not "".join(titles).isupper():
            del found[place]  # the apocentre
    return found


def _letters_m(
    titles: Sequence[str], found: dict[int, Meaning], has_states: bool
) -> dict[int, Meaning]:
    """Beside elements, a bare M or m is whichever of mass and mean anomaly no other column is."""
    masses = [place for place, m in found.items() if m.key in MASSES]
    bare = [p for p in masses if not found[p].unit and not re.search("(?i)ma|g", titles[p])]
    if not bare or any(m.key == "mean anomaly" for m in found.values()):
        return {}
    place = max(bare, key=lambda place: "M" in titles[place])
    key = MASS_OR_ANOMALY
    if len(masses) > 1:
        key = "mean anomaly"
    elif has_states and not any(
        found[near].key in (*ANGLES, "tp") for near in (place - 1, place + 1) if near in found
    ):
        key = "mass"
    return {place: found[place]._replace(key=key)}


def claimed(
    titles: Sequence[str], units: Sequence[str] = ()
) -> tuple[dict[str, Column], str | None]:
    """The columns by quantity, and a complaint if two of them give the same one.

    `units` has, for each title, any unit that the file declares elsewhere.
    """
    best: dict[str, tuple[Meaning, int]] = {}
    clash = None
    for place, m in sorted(_meanings(titles, units).items(), key=lambda item: item[1].doubt):
        rival, other = best.setdefault("mass" if m.key == "gm" else m.key, (m, place))
        is_optional = m.key in _OPTIONAL or (m.key == "name" and m.doubt)
        if other != place and rival.doubt == m.doubt and not is_optional:
            clash = clash or (
                f"columns {other + 1} ({quoted(titles[other])}) and {place + 1} "
                f"({quoted(titles[place])}) give the same quantity: rename one, or give --columns"
            )
    return {m.key: Column(place, titles[place], m.unit) for m, place in best.values()}, clash


def missing(keys: Collection[str]) -> list[str]:
    """The quantities that a table with these still needs. States with dates need no masses."""
    has = set(keys)
    has_mass = bool(has & {*MASSES, MASS_OR_ANOMALY})
    if has & set(SIZES):
        return [] if "e" in has or (has_mass and len(has) > 2) else ["e"]
    needed = ["x", "y", "vx", "vy"] + (["z", "vz"] if has & {"z", "vz"} else [])
    lacking = [key for key in needed if key not in has]
    return lacking if has_mass or ("t" in has and not lacking) else ["mass", *lacking]


def absent_elements(keys: Collection[str]) -> list[str]:
    """The elements besides the size that none of these quantities gives."""
    given_by = {"peri": ["peri", "longitude of peri"], "anomaly": [*ANOMALIES, "tp"]}
    wanted = ("e", "inc", "node", "peri", "anomaly")
    return [key for key in wanted if not set(given_by.get(key, [key])) & set(keys)]


def no_column(lacking: list[str], titles: Sequence[str], header: str) -> ValueError:
    """The error that shows what was found and what is lacking."""
    fields, shown = set(map(str.lower, titles)), some([title for title in titles if title], 12)
    if fields & {"pl_orbper", "pl_orbsmax"}:
        return ValueError(
            f"{header}: the Exoplanet Archive's titles {shown} give no row for the star, and no "
            "node or anomaly to place a planet: make a table of one system with the columns "
            "name,mass,period,e,i,node,peri,M, and a row with the star's mass and no elements"
        )
    remedy = (
        "name the columns with --columns, as in name,mass,x,y,z,vx,vy,vz or "
        "name,mass,a,e,i[deg], with - for one to pass over"
    )
    if {"ra", "dec", "obstime"} <= fields:
        remedy = "these are observations (ADES), for jaxsplit fit or io.read_astrometry"
    elif {"ra", "dec"} <= fields or {"ra_icrs", "de_icrs"} <= fields:
        remedy = "these are places on the sky, which io.from_astropy turns into bodies"
    elif lacking == ["mass"]:
        remedy = "add it, or name it with --columns"
        remedy += "; a run stored as .npz or a folder holds its masses" * ("t" in fields)
    return ValueError(f"{header}: there is no column {', '.join(lacking)} among {shown}: {remedy}")


def complete_columns(
    titles: Sequence[str], header: str, units: Sequence[str] = ()
) -> dict[str, Column]:
    """The columns by quantity, if they are enough and no two give the same one."""
    columns, clash = claimed(titles, units)
    if lacking := missing(columns):
        raise no_column(lacking, titles, header)
    if clash:
        raise ValueError(f"{header}: {clash}")
    return columns


def describe_columns(columns: Mapping[str, Column]) -> str:
    """Each title in the file's order, with what it is taken for."""
    return ", ".join(
        f"{quoted(column.title)} = {_IN_WORDS.get(key, key)}"
        + f" [{column.unit}]" * bool(column.unit and key in DIMENSIONS)
        for key, column in sorted(columns.items(), key=lambda item: item[1].place)
    )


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
