"""astropy's coordinates from a table's columns, in the frame that the table names."""

import sys
from typing import Any

import numpy as np

from jaxsplit.files.stars.columns import CARTESIAN, StarColumns
from jaxsplit.lazy import extra
from jaxsplit.orbits.sky import require_measured

_EQUATORIAL = ("ra", "dec", "distance", "pm_ra_cosdec", "pm_dec", "radial_velocity")
_GALACTIC = ("l", "b", "distance", "pm_l_cosb", "pm_b", "radial_velocity")


def import_astropy() -> Any:
    """Import astropy, or say how to get it."""
    for part in ("coordinates", "table", "units"):
        extra(f"astropy.{part}", "converting from and to astropy", "astropy")
    return sys.modules["astropy"]


def floats(column: Any) -> np.ndarray:
    """The bare numbers, with NaN where they are masked."""
    values = np.array(getattr(column, "unmasked", column), float)
    return np.where(getattr(column, "mask", False), np.nan, values)


def own_frame(columns: StarColumns, is_cartesian: bool) -> Any:
    """The frame that a table's metadata name, as `SkyCoord.to_table` or a FITS header does."""
    meta = {str(key).lower(): value for key, value in columns.table.meta.items()}
    keys = ["frame"] if is_cartesian else ["frame", "radesys", "radecsys"]
    name = next((meta[key] for key in keys if key in meta), None)
    if isinstance(name, import_astropy().coordinates.BaseCoordinateFrame):
        return name.replicate_without_data()
    if not isinstance(name, str):  # such as the number of a picture in a film
        return None
    kind = import_astropy().coordinates.frame_transform_graph.lookup_name(name.strip().lower())
    if kind is None and is_cartesian:
        columns.notes.append(f"x, y and z are left in the table's own frame, {name!r}.")
        return None
    if kind is None:
        raise ValueError(
            f"the table's meta gives its frame as {name!r}, which astropy does not know: put one "
            "of astropy's names there, or remove it"
        )
    attributes = {key: meta[key] for key in kind.frame_attributes if key in meta}
    if isinstance(year := attributes.get("equinox"), int | float):
        attributes["equinox"] = f"{'B' if 'fk4' in kind.name else 'J'}{year}"
    forms = {key: meta[key] for key in ("representation_type", "differential_type") if key in meta}
    return kind(**attributes, **forms)


def sky_coordinates(columns: StarColumns, own: Any, names: tuple[str, ...]) -> Any:
    """Coordinates from the columns of a catalogue, in its own frame or else the ICRS."""
    known, table = import_astropy().coordinates, columns.table
    if own is not None and "ra" not in own.representation_component_names:
        parts = [*own.representation_component_names, *own.get_representation_component_names("s")]
        if not columns.given and all(part in table.colnames for part in parts):
            return own.__class__(
                **{part: _measured(table[part], part) for part in parts},
                **{key: getattr(own, key) for key in own.frame_attributes},
                representation_type=own.representation_type,
                differential_type=own.differential_type,
            )
    is_galactic = all(columns[name] is not None for name in ("l", "b", "pm_b"))
    is_galactic &= columns["pm_dec"] is None or (own is not None and own.name == "galactic")
    wanted, found = (_GALACTIC if is_galactic else _EQUATORIAL), {}
    for name in wanted:
        if name == wanted[3] and columns[name] is None and columns[f"pm_{wanted[0]}"] is not None:
            name = f"pm_{wanted[0]}"
        elif name == "distance" and _goes_by_parallax(columns):
            name = "parallax"
        if columns[name] is None:
            raise ValueError(
                f"the table has no column {name}: it needs {', '.join(_EQUATORIAL)} (or Gaia's "
                f"titles), or else {', '.join(CARTESIAN)}, or one column of coordinates; "
                "columns= says what other titles mean"
            )
        title = str(columns.title(name))
        found[name] = _measured(table[title], title)
        if not columns.has_unit_of(title, name):
            raise ValueError(f"the column {title} is in {table[title].unit}, so it is no {name}")
    distances = {"distance" if name == "parallax" else name: a.value for name, a in found.items()}
    require_measured(distances | {"dec": found[wanted[1]].to_value("deg")}, names)
    if "parallax" in found:
        found["distance"] = known.Distance(parallax=found.pop("parallax"))
    if is_galactic:
        own = known.Galactic()
    elif own is None or "ra" not in type(own)().representation_component_names:
        own = known.ICRS()
    attributes = {key: getattr(own, key) for key in own.frame_attributes}
    form = "sphericalcoslat" if wanted[3] in found else "spherical"
    return own.__class__(**found, **attributes, differential_type=form)


def _measured(column: Any, title: str) -> Any:
    if column.unit is None:
        raise ValueError(f"the column {title} has no unit: set its .unit")
    return floats(column) * column.unit


def _goes_by_parallax(columns: StarColumns) -> bool:
    """A cone search adds a dist that is an angle, so only a length counts against the parallax."""
    distance, parallax = columns.title("distance"), columns.title("parallax")
    if distance is None or parallax is None:
        return distance is None and parallax is not None
    is_length = columns.has_unit_of(distance, "distance") or distance in columns.given
    is_by_distance = is_length and (parallax not in columns.given or distance in columns.given)
    used, other = (distance, parallax) if is_by_distance else (parallax, distance)
    why = "" if is_length else ", as it has no unit of length"
    columns.notes.append(f"The distances come from {used!r}: {other!r} is passed over{why}.")
    return not is_by_distance
