"""astropy's quantities, coordinates and tables, in and out. astropy does the units and frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsplit.files.quantities import Units, unit_system
from jaxsplit.files.stars.columns import CARTESIAN, StarColumns
from jaxsplit.files.stars.coordinates import floats, import_astropy, own_frame, sky_coordinates
from jaxsplit.files.tables import Table
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.orbits.sky import require_measured
from jaxsplit.state import Solution, State


def _system(units: str | Units) -> Units:
    system = units if isinstance(units, Units) else unit_system(units)
    if system is None or system.mass == "gm":
        raise ValueError(f'{units!r} fixes no unit of mass: give units such as "kpc-myr"')
    return system


def _unit_in(system: Units, unit: Any, name: str) -> Any:
    """The unit in which `system` measures what `unit` does."""
    u = import_astropy().units
    try:
        found = unit.decompose([*map(u.Unit, system), u.rad])
    except u.UnitsError:
        raise ValueError(
            f"{name} is in {unit}, which is not of length, time, mass and angle"
        ) from None
    return u.CompositeUnit(1, found.bases, found.powers)


def _bare(quantity: Any, system: Units, name: str, like: str | None = None) -> np.ndarray:
    """The numbers of a quantity or a column in `system`. With no unit, they are in it already."""
    unit = quantity.unit
    if unit is None:
        return floats(quantity)
    if hasattr(unit, "physical_unit"):
        return _bare(
            import_astropy().units.Quantity(floats(quantity), unit, subok=True).physical,
            system,
            name,
            like,
        )
    if like is not None and not unit.is_equivalent(like):
        raise ValueError(f"{name} is in {unit}, which cannot be converted to {like}")
    return floats(quantity) * unit.to(_unit_in(system, unit, name))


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
        require_measured({words.get(name, name.replace("d_", "v_")): floats(values)}, names)


def _frame(frame: Any) -> Any:
    """An empty frame, from its name, its class, itself or coordinates in it."""
    known = import_astropy().coordinates
    frame = "galactocentric" if frame is None else frame
    if isinstance(frame, str):
        frame = known.frame_transform_graph.lookup_name(frame.lower()) or frame
    frame = frame() if isinstance(frame, type) else getattr(frame, "frame", frame)
    if not isinstance(frame, known.BaseCoordinateFrame):
        raise ValueError(f'frame is {frame!r}: give one of astropy\'s, or a name such as "icrs"')
    return frame.replicate_without_data()


def _state(coordinates: Any, system: Units, frame: Any, names: Any = None) -> State:
    _require_whole(coordinates, names)
    moved, target = import_astropy().coordinates.SkyCoord(coordinates), _frame(frame)
    # If the frame is only named, stars that are in it keep its attributes, such as their Sun.
    is_named = frame is None or isinstance(frame, str | type)
    if not (is_named and type(moved.frame) is type(target)):
        moved = moved.transform_to(target, merge_attributes=is_named)
    vectors = {"x": moved.cartesian.xyz, "v": moved.velocity.d_xyz}
    return State(*(np.moveaxis(_bare(a, system, name), 0, -1) for name, a in vectors.items()))


def _bodies(columns: StarColumns, system: Units, frame: Any) -> Table:
    table, known = columns.table, import_astropy().coordinates
    names = tuple(map(str, range(len(table)) if columns["name"] is None else columns["name"]))
    held = [c for c in table.itercols() if isinstance(c, known.SkyCoord)]
    is_cartesian = all(columns[name] is not None for name in CARTESIAN)
    own = own_frame(columns, is_cartesian)
    is_seen = columns["ra"] is not None or columns["l"] is not None
    # Beside places on the sky, the frame is theirs, and x, y and z may be in any other.
    if is_cartesian and (own is None or (is_seen and own.name != "galactocentric")):
        if frame is not None:
            raise ValueError("x, y and z are in no known frame to transform from: leave out frame")
        state = _cartesian(columns, system, names)
    elif is_cartesian:
        state = _state(_coordinates(_cartesian(columns, system, names), system, own), system, frame)
    elif len(held) == 1:
        state = _state(held[0], system, frame, names)
    else:
        state = _state(sky_coordinates(columns, own, names), system, frame, names)

    masses, notes = np.zeros(len(table)), []
    if (column := columns["mass"]) is not None:
        masses = _bare(column, system, "mass", "kg")
    elif (column := columns["gm"]) is not None:
        masses = _bare(column, system, "gm", "m3/s2") / system.G
    else:
        notes.append("There is no column of masses, so every body is a test particle.")
    if len(unknown := np.flatnonzero(~(masses >= 0))):
        raise ValueError(f"there is no usable mass for {names[unknown[0]]!r}: give 0 or more")
    return Table(names, masses, system.G, state, system, notes=(*notes, *columns.notes))


def _cartesian(columns: StarColumns, system: Units, names: tuple[str, ...]) -> State:
    rows = {n: _bare(columns[n], system, n, "m/s" if "v" in n else "m") for n in CARTESIAN}
    require_measured(rows, names)
    return State(*np.split(np.stack(list(rows.values()), -1), 2, -1))


def _coordinates(state: Any, system: Units, frame: Any) -> Any:
    """A state of shape (..., 3) as coordinates in `frame`."""
    known, (length, time, _) = (
        import_astropy().coordinates,
        map(import_astropy().units.Unit, system),
    )
    x, v = (np.moveaxis(a, -1, 0) for a in (state.x, state.v))
    motion = known.CartesianDifferential(v * length / time)
    data = known.CartesianRepresentation(x * length, differentials=motion)
    return known.SkyCoord(_frame(frame).realize_frame(data))


def from_astropy(
    value: Any, units: str | Units, *, frame: Any = None, columns: Mapping[str, str] | None = None
) -> Any:
    """Bare numbers in one system of units, from a quantity, coordinates or a table.

    Args:
        value: A `Quantity` or a column gives an array, with angles in radians. Coordinates give a
            `State` with x of shape (..., 3). A table gives a `Table` of bodies, from the columns
            x, y, z, vx, vy and vz, or from a column of coordinates, or from Gaia's ra, dec,
            parallax (or distance), pmra, pmdec and radial_velocity; a name and a mass are optional.
            They are in the frame that the table's `meta` names, or else the ICRS.
        units: `"kpc-myr"`, `"au-day"`, `"au-yr"`, `"km-s"` or `"si"`.
        frame: The frame to put coordinates in, as one of astropy's or its name. By default it is
            Galactocentric; coordinates that are so already keep their own Sun.
        columns: What some titles of a table mean, in astropy's words, such as
            `{"pm_ra": "pm_ra_cosdec", "r_med_geo": "distance"}`. A `"-"` passes over a column.

    Raises:
        ValueError: Naming the stars that lack a distance or a velocity, or a title that the
            table's units and metadata leave two meanings for.

    Examples:
        >>> import astropy.units as u
        >>> print(js.io.from_astropy(220 * u.km / u.s, "kpc-myr").round(3))
        0.225
    """
    astropy, system = import_astropy(), _system(units)
    if columns is not None and not isinstance(columns, Mapping):
        raise TypeError("columns maps titles to meanings, as in {'pm_ra': 'pm_ra_cosdec'}")
    if isinstance(value, astropy.table.Table | astropy.table.Row):
        table = astropy.table.Table(value, copy=False, meta=value.meta)
        return _bodies(StarColumns(table, columns), system, frame)
    if columns:
        raise TypeError("columns is for a table: leave it out")
    if isinstance(value, astropy.coordinates.SkyCoord | astropy.coordinates.BaseCoordinateFrame):
        return _state(value, system, frame)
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
    astropy, system = import_astropy(), _system(units)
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
    x, v = (np.concatenate([a, np.zeros((*a.shape[:-1], 3 - a.shape[-1]))], -1) for a in (x, v))
    if not isinstance(solution, Table | Bodies):
        return _coordinates(State(x, v), system, frame)
    if not np.isclose(solution.G, system.G, rtol=1e-3, atol=0):
        raise ValueError(f"these bodies have G = {solution.G:g}, so they are not in {units!r}")
    columns = [solution.names, solution.masses * mass, *(x.T * length), *(v.T * length / time)]
    return astropy.table.QTable(columns, names=("name", "mass", *CARTESIAN))
