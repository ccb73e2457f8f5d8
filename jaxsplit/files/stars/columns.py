"""Which column of an astropy table gives what, from its titles, units and metadata together."""

import re
from collections.abc import Mapping
from typing import Any

from jaxsplit.files.readers.titles import meaning
from jaxsplit.files.text import listed, quoted

CARTESIAN = ("x", "y", "z", "vx", "vy", "vz")
# For each quantity: a unit of its kind, and its titles in lower case without underscores, the
# plainest first. They are astropy's, Gaia's, VizieR's and galpy's.
_TITLES = {
    "name": (None, "name designation sourceid source id"),
    "mass": ("kg", "mass m"),
    "gm": ("m3/s2", "gm"),
    **{axis: ("m", axis) for axis in "xyz"},
    **{f"v{axis}": ("m/s", f"v{axis}") for axis in "xyz"},
    "ra": ("deg", "ra raicrs raj2000 radeg"),
    "dec": ("deg", "dec deicrs dej2000 decj2000 dedeg"),
    "l": ("deg", "l glon"),
    "b": ("deg", "b glat"),
    "distance": ("m", "distance dist"),
    "parallax": ("mas", "parallax plx"),
    "pm_ra_cosdec": ("mas/yr", "pmracosdec pmra"),
    "pm_ra": ("mas/yr", ""),
    "pm_dec": ("mas/yr", "pmdec pmde"),
    "pm_l_cosb": ("mas/yr", "pmlcosb pml pmll"),
    "pm_l": ("mas/yr", ""),
    "pm_b": ("mas/yr", "pmb pmbb"),
    "radial_velocity": ("m/s", "radialvelocity rv vlos"),
}
# astropy means by these the rate of the longitude itself, and many catalogues mean that times the
# cosine of the latitude.
_WITH_COSINE = {"pm_ra": "pm_ra_cosdec", "pm_l": "pm_l_cosb"}
_SAYS_NO_COSINE = re.compile(r"(?i)\b(?:no|not|without)\b.{0,25}\bcos")


class StarColumns:
    """A table's columns by what they mean. `given` maps titles to meanings, or to `-`."""

    def __init__(self, table: Any, given: Mapping[str, str] | None) -> None:
        self.table, self.given, self.notes = table, dict(given or {}), list[str]()
        for title, name in self.given.items():
            if title not in table.colnames:
                raise ValueError(f"columns has {title!r}, but the table has no such column")
            if name not in (*_TITLES, "-"):
                raise ValueError(f"columns has {name!r}: give {listed([*_TITLES, '-'])}")
        self.titles = [title for title in table.colnames if title not in self.given]

    def __getitem__(self, name: str) -> Any:
        """The column of this meaning, or `None`."""
        title = self.title(name)
        return None if title is None else self.table[title]

    def title(self, name: str) -> str | None:
        """The title of the column of this meaning. One with a unit of the right kind goes first."""
        if named := [title for title, meant in self.given.items() if meant == name]:
            return self._only(named, name)
        if name in _WITH_COSINE:
            titles = self._spelled(name.replace("_", ""))
            return next((t for t in titles if self._has_cosine(t) is False), None)
        for spelling in _TITLES[name][1].split():
            titles = [t for t in self._spelled(spelling) if self.has_unit_of(t, name)]
            if name in _WITH_COSINE.values() and "cos" not in spelling:
                titles = self._with_cosine(titles, name)
            if titles:
                return titles[0] if name == "name" else self._only(titles, name)
        if name == "name":
            found = ((meaning(title), title) for title in self.titles)
            return next((title for m, title in found if m and m.key == "name"), None)
        return self._without_unit(name)

    def has_unit_of(self, title: str, name: str) -> bool:
        """Whether a column has a unit of the kind that this meaning needs."""
        kind, unit = _TITLES[name][0], getattr(self.table[title], "unit", None)
        unit = getattr(unit, "physical_unit", unit)
        return kind is None or (unit is not None and unit.is_equivalent(kind))

    def _spelled(self, spelling: str) -> list[str]:
        return [title for title in self.titles if title.lower().replace("_", "") == spelling]

    def _without_unit(self, name: str) -> str | None:
        """A column with no unit, or a wrong one, whose title leaves no doubt of its meaning."""
        titles = [t for spelling in _TITLES[name][1].split() for t in self._spelled(spelling)]
        titles = [title for title in titles if not self.has_unit_of(title, name)]
        if name == "mass" and titles and titles[0].lower() == "m":
            return titles[0] if self._is_letter_a_mass(titles[0]) else None
        return next(iter(titles), None)

    def _is_letter_a_mass(self, title: str) -> bool:
        if str(self.table[title].unit or ""):
            self.notes.append(f"The column {title!r} is passed over, as its unit is no mass.")
            return False
        if self.title("x") and not (self._spelled("a") and self._spelled("e")):
            return True
        raise ValueError(
            f"the column {title!r} has no unit, and could be a mass, a magnitude or an anomaly: "
            f"set its .unit, or give columns={{{title!r}: 'mass'}} or columns={{{title!r}: '-'}}"
        )

    def _has_cosine(self, title: str) -> bool | None:
        description = self.table[title].info.description or ""
        if "cos" in description.lower():
            return not _SAYS_NO_COSINE.search(description)
        if title.lower() not in _WITH_COSINE:
            return True  # as in Gaia's pmra
        kind = str(self.table.meta.get("differential_type", ""))
        return "coslat" in kind if "spherical" in kind else None

    def _with_cosine(self, titles: list[str], name: str) -> list[str]:
        if sure := [title for title in titles if self._has_cosine(title)]:
            return sure
        for title in titles:
            if self._has_cosine(title) is None:
                raise ValueError(
                    f"the column {title!r} may or may not hold the cosine of the latitude: give "
                    f"columns={{{title!r}: {name!r}}} if it does, as in most catalogues, or "
                    f"columns={{{title!r}: {title.lower()!r}}} if it does not, as in astropy"
                )
        return []

    def _only(self, titles: list[str], name: str) -> str:
        if titles[1:]:
            raise ValueError(
                f"the columns {quoted(titles[0])} and {quoted(titles[1])} could both give {name}: "
                f"choose one, as in columns={{{titles[0]!r}: {name!r}}}"
            )
        return titles[0]
