"""Bodies with no star among them, and what their table says of its centre and frame."""

import re
from typing import NamedTuple

import numpy as np

from jaxsplit.files.readers.sheets import Sheet
from jaxsplit.files.readers.titles import SIZES
from jaxsplit.files.tables import Table
from jaxsplit.files.text import some

SUN, BARYCENTRE = "Sun (10)", "Solar System Barycenter (0)"
ECLIPTIC, ICRF = "Ecliptic of J2000.0", "ICRF"
_IN_WORDS = {SUN: "the Sun", BARYCENTRE: "the solar system's barycentre"}
_IN_WORDS |= {ECLIPTIC: "the ecliptic of J2000", ICRF: "the ICRF"}

# Patterns for the words of comments and titles, and for the whole cells of a column.
_CENTRES = {
    SUN: (r"helio|\bhcrs", "sun|(?:500)?@?10|kep|com|cart"),
    BARYCENTRE: (
        r"\bbary(?!\w*\W+(?:dynamical|julian|coordinate time|time|date))|\bssb\b|\bicrs",
        "(?:500)?@0|b(?:kep|com|cart)",
    ),
    "the Earth": (r"geocentric|\b(?:gcrs|itrs)\b", "earth|(?:500)?@?399"),
    "a planet": ("planetocentric|jovicentric", "moon|mercury|venus|mars|jupiter|saturn"),
    "the Galaxy": ("galactocentric", ""),
}
_FRAMES = {
    "B1950": (r"b1950|\bfk4", ""),
    "Galactic": ("galactic|galactocentric", ""),
    "the equinox of date": (r"(?:equinox|equator|ecliptic) of date|true.?ecliptic", ""),
    ECLIPTIC: (r"eclip|\becl\b", ""),
    ICRF: (r"\b[ih]cr[fs]|equator(?!ial.radi)|eme2000|\bfk5", "j2000"),
}
_NOUN = (
    r"\b(?:frame|plane|origin|cent(?:er|re)|elements|orbits|states?|vectors|positions|"
    r"coordinates|velocities)\b"
)
# "Heliocentric ecliptic elements" and "frame: ICRF" count, but "orbits fitted to ICRF stars" not.
_STATEMENT = re.compile(
    rf"(?:\w+[ /-]){{0,5}}{_NOUN}(?:\s*(?:[:=(,]|(?:are|is|in|about|relative to)\b)[^;]{{0,80}})?|"
    r"\w+centric\W+(?:\w+\W+)?(?:eclip|equator|icr)\w*"
)


class Catalogue(NamedTuple):
    """Bodies that join the solar system: states about `center`, at these Julian days.

    `alone` is what they are where there are no dated planets to join, if they can do without.
    """

    table: Table
    epochs: np.ndarray | None
    center: str = SUN
    frame: str = ECLIPTIC
    alone: Table | None = None

    def where(self) -> str:
        """The centre and frame, for a note."""
        center, frame = (_IN_WORDS.get(name, name) for name in (self.center, self.frame))
        return f"about {center}, in {frame}"


def declared_frame(sheet: Sheet) -> tuple[str | None, str | None]:
    """The centre and the frame that columns, titles or comments name, as Horizons calls them."""
    titles = [c.title for key, c in sheet.columns.items() if key in ("x", *SIZES, "inc")]
    remarks = [part for line in sheet.remarks for part in _STATEMENT.findall(line.lower())]
    prose = " ; ".join([*remarks, *titles]).lower().replace("_", " ")
    prose = re.sub(r"(origin|cent(?:er|re)|about|relative to)\W+(?:the )?sun\b", "helio", prose)
    prose = re.sub(r"\w+centric (?:dist|radi|speed)|galactic (?:tide|lat|lon)", "", prose)
    centres, frames = (_in_cells(sheet, known) for known in (_CENTRES, _FRAMES))
    for key in ("origin", "frame"):
        if not any(_in_cells(sheet, known, key) for known in (_CENTRES, _FRAMES)):
            sheet.pass_over(key)
    for named in (centres, frames):
        if len(named) > 1:
            raise ValueError(
                f"{sheet.header}: its rows differ in centre or frame ({some(sorted(named))}): "
                "give each kind in a file of its own"
            )
    centres = centres or _in_prose(prose, _CENTRES)
    if "icrs" in prose and len(centres) > 1:  # which names axes too
        centres = _in_prose(prose.replace("icrs", ""), _CENTRES)
    if len(centres) > 1:
        sheet.doubt("its comments name several centres, so they are passed over")
    # The ecliptic is often described by the ICRF that it is tilted from, so the first counts.
    frame = next(iter(frames or _in_prose(prose, _FRAMES)), None)
    return centres[0] if len(centres) == 1 else None, frame


def _in_prose(prose: str, known: dict[str, tuple[str, str]]) -> list[str]:
    return [name for name, (words, _) in known.items() if re.search(words, prose)]


def _in_cells(sheet: Sheet, known: dict[str, tuple[str, str]], *keys: str) -> list[str]:
    cells = {cell for key in keys or ("origin", "frame") for cell in sheet.texts.get(key, [])}
    named = set()
    for cell in map(str.lower, cells - {""}):
        whole = [name for name, (_, code) in known.items() if re.fullmatch(code, cell)]
        named.update((whole or _in_prose(cell.replace("icrs", "icrf"), known))[:1])
    return list(named)
