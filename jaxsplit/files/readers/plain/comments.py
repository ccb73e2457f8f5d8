"""The units that a table of text gives outside its titles: in a row, or in lines above it."""

import re
from collections.abc import Sequence

from jaxsplit.files.quantities import ANGLE, LENGTH, MASS, SPEED, TIME, Dimension, parse_unit
from jaxsplit.files.readers.sheets import Sheet
from jaxsplit.files.readers.titles import DIMENSIONS, MASS_OR_ANOMALY, is_unit
from jaxsplit.files.text import decimal_marks

_SUBJECTS = {
    LENGTH: "(?:position|length|distance|coordinate)s?",
    TIME: "times?",
    MASS: "mass(?:es)?",
    SPEED: "velocit(?:y|ies)|speeds?",
    ANGLE: "angles?",
}
_ABOUT_UNITS = re.compile(
    "|".join(["units?|in|are|is|and|all|for|of|the|pos|vel|v?[xyz]|v", *_SUBJECTS.values()])
)
_AS_ONE_WORD = [
    (r"solar mass(?:es)?", "msun"),
    (r"(earth|jupiter) mass(?:es)?", r"m\1"),
    (r"astronomical units?", "au"),
    (r" per | ?/ ?", "/"),
    (r" (s|d|day|yr)\^?\{?-1\}?", r"/\1"),
]
_WORD = r"[^\s,;:=()\[\]\"|]+"
_IS_IN = r"(?: are| is)?(?: given| measured| expressed)?(?: in(?: units of)? |\s*[:=\[(]\s*)"


def row_of_units(cells: Sequence[str], places: Sequence[int]) -> list[str] | None:
    """The cells as units, if those at the places of quantities hold units and no number."""
    units = [cell.strip(" [()]-") for cell in cells]
    chosen = [units[place] for place in places]
    return units if any(map(is_unit, chosen)) and not any(map(decimal_marks, chosen)) else None


def described_units(above: Sequence[str], titles: Sequence[str]) -> list[str]:
    """For each title, the unit in a line that describes it, as `a: semi-major axis [au]` does."""
    units = dict.fromkeys(titles, "")
    for line in above:
        found = re.fullmatch(
            r"(?:(?i:col(?:umn)?)\s*)?(?:\d+[.:)]?\s+)?([^\s:=]+)(?:\s*[:=]|\s+-\s|(?=\s+in\s))"
            r"[^,;:=]*?(?:[\[(]([^\[(]+)[\])]|\bin ([\w/^ ]+))\.?",
            line[:300].strip(),
        )
        if found and found[1] in units and is_unit(unit := found[2] or found[3]):
            units[found[1]] = unit
    return [units[title] for title in titles]


def take_sentences(sheet: Sheet, above: dict[int, str]) -> None:
    """Read the usual units from lines such as `Units: au, km/s, kg` or `Masses are in kg`."""
    keys = (DIMENSIONS.keys() | {MASS_OR_ANOMALY}) - {"t"}
    if not (bare := [key for key, c in sheet.columns.items() if key in keys and not c.unit]):
        return
    used = {column.place for column in sheet.columns.values()}
    others = {title.lower() for place, title in enumerate(sheet.titles) if place not in used}
    for number, line in above.items():
        text = " ".join(line[:1000].lower().split()).rstrip(". ")
        for pattern, word in _AS_ONE_WORD:
            text = re.sub(pattern, word, text)
        words = [w for w in re.findall(_WORD, text) if not _ABOUT_UNITS.fullmatch(w)]
        named = {d: [w for w in words if parse_unit(w, d)] for d in _SUBJECTS}
        is_on_units = re.search(r"\bunits?\b", text) and any(
            len(word) > 1 for found in named.values() for word in found
        )
        if is_on_units and all(map(is_unit, words)):
            units = {dimension: found[0] for dimension, found in named.items() if found}
        else:
            units = _phrases(text, others)
        if not units or any(_differ(named[d], d) for d in units):
            if is_on_units or units:
                sheet.note(
                    f"line {number} speaks of units, but is not understood: it is passed over"
                )
        elif "gm" not in bare:  # Without a unit of mass, GM has no scale that could be wrong.
            sheet.usual_units = units | sheet.usual_units
            sheet.note(f"line {number} gives its units as {', '.join(units.values())}")
    if {LENGTH, TIME} <= (usual := sheet.usual_units).keys():
        usual.setdefault(SPEED, f"{usual[LENGTH]}/{usual[TIME]}")


def _phrases(text: str, other_titles: set[str]) -> dict[Dimension, str]:
    """The units in phrases such as `positions in km`, unless they are of another column."""
    if re.search(r"10\^|\de[+-]?\d|illion|thousand|[×*]", text):
        return {}
    return {
        dimension: unit.rstrip(".")
        for dimension, subject in _SUBJECTS.items()
        for word, unit in re.findall(rf"\b({subject}){_IS_IN}({_WORD})", text)
        if parse_unit(unit.rstrip("."), dimension)
        and unit not in ("sun", "solar", "earth", "jupiter")
        and not any(title.startswith(word.rstrip("s")) for title in other_titles)
    }


def _differ(words: list[str], dimension: Dimension) -> bool:
    """Whether these name more than one unit, as `km, converted to au` does."""
    units = [parse_unit(word, dimension) for word in words if word not in ("sun", "solar")]
    return len({unit.size for unit in units if unit}) > 1
