"""astropy's quantities, coordinates and tables, in and out. astropy does the units and frames."""

import sys
from typing import Any

import numpy as np

from jaxsplit.files.quantities import Units, unit_system
from jaxsplit.files.tables import Table
from jaxsplit.lazy import extra
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.orbits.sky import require_measured
from jaxsplit.state import Solution, State

_CARTESIAN = ("x", "y", "z", "vx", "vy", "vz")
_SKY = ("ra", "dec", "distance", "pm_ra_cosdec", "pm_dec", "radial_velocity")
# Other titles of columns, in lower case and without underscores: Gaia's, VizieR's and galpy's.
_TITLES = {
    "name": ("designation", "sourceid", "source", "id"),
    "mass": ("m",),
    "ra": ("raicrs",),
    "dec": ("deicrs",),
    "distance": ("dist",),
    "parallax": ("plx",),
    "pm_ra_cosdec": ("pmra",),
    "pm_dec": ("pmde",),
    "radial_velocity": ("rv", "vlos"),
}


def _astropy() -> Any:
    for part in ("coordinates", "table", "units"):
        extra(f"astropy.{part}", "converting from and to astropy", "astropy")
    return sys.modules["astropy"]


def _system(units: str | Units) -> Units:
    system = units if isinstance(units, Units) else unit_system(units)
    if system is None or system.mass == "gm":
        raise ValueError(f'{units!r} fixes no unit of mass: give units such as "kpc-myr"')
    return system


def _unit_in(system: Units, unit: Any, name: str) -> Any:
    """The unit in which `system` measures what `unit` does."""
    u = _astropy().units
    try:
        found = unit.decompose([*map(u.Unit, system), u.rad])
    except u.UnitsError:
        raise ValueError(
            f"{name} is in {unit}, which is not of length, time, mass and angle"
        ) from None
    return u.CompositeUnit(1, found.bases, found.powers)


def _floats(column: Any) -> np.ndarray:
    """The bare numbers, with NaN where they are masked."""
    values = np.array(getattr(column, "unmasked", column), float)
    return np.where(getattr(column, "mask", False), np.nan, values)


def _bare(quantity: Any, system: Units, name: str, like: str | None = None) -> np.ndarray:
    """The numbers of a quantity or a column in `system`. With no unit, they are in it already."""
    unit = quantity.unit
    if unit is None:
        return _floats(quantity)
    if hasattr(unit, "physical_unit"):
        return _bare(
            _astropy().units.Quantity(_floats(quantity), unit, subok=True).physical,
            system,
            name,
            like,
        )
    if like is not None and not unit.is_equivalent(like):
        raise ValueError(f"{name} is in {unit}, which cannot be converted to {like}")
    return _floats(quantity) * unit.to(_unit_in(system, unit, name))


def _require_whole(coordinates: Any, names: Any) -> None:
    """Refuse what astropy would complete with a distance of 1 or a velocity of 0."""
    place = coordinates.data
    motion = place.differentials.get("s")
    parts = {
        name: getattr(part, name)
        for part in (place, motion)
        if part is not None
        for name in part.components
    }
    lacking = []
    if not place.norm().unit.is_equivalent("m"):
        lacking.append("distance")
    if motion is None or len(motion.components) < 3:
        lacking += ["proper motion"] * ("d_lat" not in parts)
        lacking += ["radial velocity"] * ("d_distance" not in parts)
    if lacking:
        raise ValueError(
            f"these coordinates have no {' and no '.join(lacking)}, for any star: an orbit needs "
            "all six, so give the SkyCoord a distance, proper motions and a radial_velocity"
        )
    words = {"lon": "longitude", "lat": "latitude", "d_distance": "radial velocity"}
    words |= dict.fromkeys(["d_lon", "d_lon_coslat", "d_lat"], "proper motion")
    for name, values in parts.items():
        require_measured({words.get(name, name.replace("d_", "v_")): _floats(values)}, names)


def _frame(frame: Any) -> Any:
    """An empty frame, from its name, its class, itself or coordinates in it."""
    known = _astropy().coordinates
    frame = "galactocentric" if frame is None else frame
    if isinstance(frame, str):
        frame = known.frame_transform_graph.lookup_name(frame.lower()) or frame
    frame = frame() if isinstance(frame, type) else getattr(frame, "frame", frame)
    if not isinstance(frame, known.BaseCoordinateFrame):
        raise ValueError(f'frame is {frame!r}: give one of astropy\'s, or a name such as "icrs"')
    return frame.replicate_without_data()


def _state(coordinates: Any, system: Units, frame: Any, names: Any = None) -> State:
    _require_whole(coordinates, names)
    moved, target = _astropy().coordinates.SkyCoord(coordinates), _frame(frame)
    # If the frame is only named, stars that are in it keep its attributes, such as their Sun.
    is_named = frame is None or isinstance(frame, str | type)
    if not (is_named and type(moved.frame) is type(target)):
        moved = moved.transform_to(target, merge_attributes=is_named)
    vectors = {"x": moved.cartesian.xyz, "v": moved.velocity.d_xyz}
    return State(*(np.moveaxis(_bare(a, system, name), 0, -1) for name, a in vectors.items()))


def _bodies(table: Any, system: Units, frame: Any) -> Table:
    astropy = _astropy()
    titles = {title.lower().replace("_", ""): title for title in table.colnames}

    def column(name: str) -> Any:
        spellings = (name.replace("_", ""), *_TITLES.get(name, ()))
        return next((table[titles[title]] for title in spellings if title in titles), None)

    labels = range(len(table)) if column("name") is None else column("name")
    names = tuple(map(str, labels))
    held = [c for c in table.itercols() if isinstance(c, astropy.coordinates.SkyCoord)]
    if all(column(name) is not None for name in _CARTESIAN):
        if frame is not None:
            raise ValueError("x, y and z are in no known frame to transform from: leave out frame")
        rows = {n: _bare(column(n), system, n, "m/s" if "v" in n else "m") for n in _CARTESIAN}
        require_measured(rows, names)
        state = State(*np.split(np.stack(list(rows.values()), -1), 2, -1))
    elif len(held) == 1:
        state = _state(held[0], system, frame, names)
    else:
        state = _state(_sky_coordinates(column, names), system, frame, names)

    masses = np.zeros(len(table))
    notes: tuple[str, ...] = ()
    if column("mass") is not None:
        masses = _bare(column("mass"), system, "mass", "kg")
    elif column("gm") is not None:
        masses = _bare(column("gm"), system, "gm", "m3/s2") / system.G
    else:
        notes = ("There is no column of masses, so every body is a test particle.",)
    if len(unknown := np.flatnonzero(~(masses >= 0))):
        raise ValueError(f"there is no usable mass for {names[unknown[0]]!r}: give 0 or more")
    return Table(names, masses, system.G, state, system, notes=notes)


def _sky_coordinates(column: Any, names: tuple[str, ...]) -> Any:
    """ICRS coordinates from the columns of a catalogue."""
    astropy = _astropy()
    by_parallax = column("distance") is None and column("parallax") is not None
    found = {}
    for name in _SKY:
        title = "parallax" if name == "distance" and by_parallax else name
        if (values := column(title)) is None:
            raise ValueError(
                f"the table has no column {title}: it needs {', '.join(_SKY)} (or Gaia's "
                f"titles), or else {', '.join(_CARTESIAN)}, or one column of coordinates"
            )
        if values.unit is None:
            raise ValueError(f"the column {title} has no unit: set its .unit")
        found[name] = _floats(values) * values.unit
    require_measured({name: values.value for name, values in found.items() if name != "dec"}, names)
    if by_parallax:
        found["distance"] = astropy.coordinates.Distance(parallax=found["distance"])
    return astropy.coordinates.SkyCoord(**found)


def from_astropy(value: Any, units: str | Units, *, frame: Any = None) -> Any:
    """Bare numbers in one system of units, from a quantity, coordinates or a table.

    Args:
        value: A `Quantity` or a column gives an array, with angles in radians. Coordinates give a
            `State` with x of shape (..., 3). A table gives a `Table` of bodies, from the columns
            x, y, z, vx, vy and vz, or from a column of coordinates, or from Gaia's ra, dec,
            parallax (or distance), pmra, pmdec and radial_velocity; a name and a mass are optional.
        units: `"kpc-myr"`, `"au-day"`, `"au-yr"`, `"km-s"` or `"si"`.
        frame: The frame to put coordinates in, as one of astropy's or its name. By default it is
            Galactocentric; coordinates that are so already keep their own Sun.

    Raises:
        ValueError: Naming the stars that lack a distance or a velocity.

    Examples:
        >>> import astropy.units as u
        >>> print(js.io.from_astropy(220 * u.km / u.s, "kpc-myr").round(3))
        0.225
    """
    astropy, system = _astropy(), _system(units)
    if isinstance(value, astropy.coordinates.SkyCoord | astropy.coordinates.BaseCoordinateFrame):
        return _state(value, system, frame)
    if isinstance(value, astropy.table.Table | astropy.table.Row):
        return _bodies(astropy.table.Table(value, copy=False), system, frame)
    if isinstance(value, list | tuple) and value:
        return np.array([_from_quantity(item, system) for item in value])
    return _from_quantity(value, system)[()]


def _from_quantity(value: Any, system: Units) -> np.ndarray:
    if getattr(value, "unit", None) is None:
        raise TypeError(
            "from_astropy takes a Quantity, a column with a unit, coordinates or a table, not "
            f"{type(value).__name__} with no unit"
        )
    return np.asarray(_bare(value, system, "the quantity"))


def to_astropy(solution: Any, units: str | Units, *, frame: Any = None, unit: Any = None) -> Any:
    """astropy's objects from jaxsplit's: the reverse of `from_astropy`.

    Args:
        solution: A `Solution` or a `State` gives a `SkyCoord`, shaped like x less its last axis.
            A `Table` or `Bodies` gives a `QTable`, and an array gives a `Quantity`.
        units: The system of units that the numbers are in.
        frame: The frame that the numbers are in; by default, astropy's usual Galactocentric one.
            If they came from coordinates with a Sun of their own, give those coordinates here.
        unit: For an array, the unit wanted, such as `"km/s"`. It tells what the numbers measure.

    Examples:
        >>> centre = js.io.to_astropy(js.State([0.0, 0, 0], [0.0, 0, 0]), "kpc-myr")
        >>> print(centre.icrs.distance.round(3))
        8.122 kpc
        >>> print(js.io.to_astropy(1.0, "kpc-myr", unit="km/s").round())
        978.0 km / s
    """
    astropy, system = _astropy(), _system(units)
    length, time, mass = map(astropy.units.Unit, system)
    if not isinstance(solution, Solution | State | Table | Bodies):
        if unit is None:
            raise TypeError('bare numbers do not tell what they measure: give unit="km/s" or such')
        unit = astropy.units.Unit(unit)
        return (np.asarray(solution) * _unit_in(system, unit, "unit")).to(unit)
    state: Any = (
        solution.state() if isinstance(solution, Solution) else getattr(solution, "state", solution)
    )
    x, v = np.asarray(state.x), np.asarray(state.v)
    if x.shape[-1:] not in ((2,), (3,)) or v.shape != x.shape:
        raise ValueError(f"x and v must both have shape (..., 3), not {x.shape} and {v.shape}")
    x, v = (np.array([*np.moveaxis(a, -1, 0), np.zeros(a.shape[:-1])][:3]) for a in (x, v))
    x, v = x * length, v * length / time
    if isinstance(solution, Table | Bodies):
        if not np.isclose(solution.G, system.G, rtol=1e-3, atol=0):
            raise ValueError(f"these bodies have G = {solution.G:g}, so they are not in {units!r}")
        columns = [solution.names, solution.masses * mass, *x, *v]
        return astropy.table.QTable(columns, names=("name", "mass", *_CARTESIAN))
    known = astropy.coordinates
    data = known.CartesianRepresentation(x, differentials=known.CartesianDifferential(v))
    return known.SkyCoord(_frame(frame).realize_frame(data))
