"""Between Galactocentric positions and velocities, and what is seen from the Sun.

astropy does this too, and these are its conventions. They are written in JAX so that a fit can
differentiate through them.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.arrays import as_array, as_floats, dot, flags_invalid, is_concrete, require
from jaxsplit.astropy_units import unit_of
from jaxsplit.orbits.units import KM, KPC, YEAR
from jaxsplit.state import Solution, State
from jaxsplit.tracing.compiling import compiled
from jaxsplit.trees import all_true, select

KM_PER_S = KM * 1e6 * YEAR / KPC  # in kpc/Myr
_MAS_PER_YEAR = math.radians(1e6 / 3.6e6)  # in rad/Myr
_LEVEL_ROLL = 58.5986320306  # degrees about the line to the centre that level the Galactic plane


class Observables(NamedTuple):
    """What a catalogue lists of a star, in the ICRS and in a catalogue's units.

    Attributes:
        ra: The right ascension, in degrees from 0 to 360.
        dec: The declination, in degrees.
        distance: From the Sun, in kpc. The parallax in mas is its reciprocal.
        pm_ra_cosdec: The proper motion to the east, in mas/yr: Gaia's `pmra`.
        pm_dec: The proper motion to the north, in mas/yr.
        radial_velocity: Away from the Sun, in km/s.

    Examples:
        >>> print(js.orbits.to_sky(js.State([0.0, 0, 0], [0.0, 0, 0])).distance.round(3))
        8.122
    """

    ra: Any
    dec: Any
    distance: Any
    pm_ra_cosdec: Any
    pm_dec: Any
    radial_velocity: Any


_UNITS = Observables("deg", "deg", "kpc", "mas/yr", "mas/yr", "km/s")


def _in(unit: str, value: Any, name: str) -> Any:
    """The number of a quantity in `unit`. A bare number is in that unit already."""
    if isinstance(value, list | tuple):
        return as_array([_in(unit, item, name) for item in value], name)
    if (given := unit_of(value, name)) is None:
        return value
    if not given.is_equivalent(unit):
        raise ValueError(f"{name} is in {given}, which cannot be converted to {unit}")
    bare = np.asarray(value, float) * given.to(unit)
    return np.where(getattr(value, "mask", False), np.nan, bare)


def _turn(axis: int, degrees: float) -> np.ndarray:
    """The matrix to axes that are turned about one of the old ones."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.roll([[1, 0, 0], [0, cos, sin], [0, -sin, cos]], axis, (0, 1))


def _sun(frame: Any, distance: Any, height: Any, velocity: Any, dtype: Any) -> list[Array]:
    """The matrix from the ICRS to Galactocentric axes, and the Sun's position and velocity."""
    # astropy's "v4.0" parameters.
    ra, dec, roll, usual = 266.4051, -28.936175, 0.0, (8.122, 0.0208, (12.9, 245.6, 7.78))
    if frame is not None:
        if not hasattr(frame, "galcen_v_sun") or frame.name != "galactocentric":
            raise TypeError("frame must be astropy's Galactocentric(...), or coordinates in one")
        ra, dec = frame.galcen_coord.ra.deg, frame.galcen_coord.dec.deg
        roll, motion = frame.roll.to_value("deg"), frame.galcen_v_sun
        motion = motion.d_xyz if hasattr(motion, "d_xyz") else motion.xyz
        usual = (frame.galcen_distance, frame.z_sun, motion)
    names, units = ("galcen_distance", "z_sun", "galcen_v_sun"), ("kpc", "kpc", "km/s")
    distance, height, velocity = (
        jnp.asarray(as_array(_in(unit, default if given is None else given, name), name), dtype)
        for name, unit, given, default in zip(
            names, units, (distance, height, velocity), usual, strict=True
        )
    )
    if (distance.shape, height.shape, velocity.shape) != ((), (), (3,)):
        raise ValueError("galcen_distance and z_sun are single numbers, and galcen_v_sun is three")
    require(
        lambda d, z: d > abs(z),
        "z_sun must be below galcen_distance: both are in kpc",
        distance,
        height,
    )
    level = _turn(0, _LEVEL_ROLL - roll) @ _turn(1, -dec) @ _turn(2, ra)
    return _tilted(level.astype(dtype), distance, height, velocity)


@compiled
def _tilted(level: Array, distance: Array, height: Array, velocity: Array) -> list[Array]:
    x, y, z = level
    sin = height / distance
    cos = jnp.sqrt(1 - sin * sin)
    matrix = jnp.stack([cos * x + sin * z, y, cos * z - sin * x])
    return [matrix, distance * jnp.stack([-cos, 0 * cos, sin]), velocity * KM_PER_S]


def _directions(ra: Array, dec: Array) -> tuple[Array, Array, Array]:
    """The unit vectors outward, to the east and to the north, for angles in radians."""
    cos, sin = jnp.cos(ra), jnp.sin(ra)
    return (
        jnp.stack([jnp.cos(dec) * cos, jnp.cos(dec) * sin, jnp.sin(dec)], axis=-1),
        jnp.stack([-sin, cos, jnp.zeros_like(cos)], axis=-1),
        jnp.stack([-jnp.sin(dec) * cos, -jnp.sin(dec) * sin, jnp.cos(dec)], axis=-1),
    )


def to_sky(
    state: State | Solution,
    *,
    frame: Any = None,
    galcen_distance: Any = None,
    z_sun: Any = None,
    galcen_v_sun: Any = None,
) -> Observables:
    """The six quantities that are observed of Galactocentric states, in kpc and Myr.

    The axes are astropy's: the Sun is on the negative x axis and moves towards positive y. It stays
    where it is today, whatever the state's time. Everything but `frame` can be differentiated.

    Args:
        state: A `State` or a `Solution`, with x and v of shape (..., 3).
        frame: An astropy `Galactocentric`, or coordinates in one, whose Sun is to be used.
        galcen_distance: From the Sun to the centre, in kpc: the frame's, or else 8.122.
        z_sun: The Sun's height above the plane, in kpc: the frame's, or else 0.0208.
        galcen_v_sun: The Sun's velocity, in km/s: the frame's, or else (12.9, 245.6, 7.78).

    Examples:
        >>> centre = js.orbits.to_sky(js.State([0.0, 0, 0], [0.0, 0, 0]))
        >>> print(f"{centre.ra:.3f} {centre.dec:.3f} {centre.pm_dec:.2f}")
        266.405 -28.936 -5.55
    """
    if not isinstance(state, State | Solution):
        raise TypeError(
            f"to_sky takes a State or a Solution, not {type(state).__name__}: io.from_astropy "
            "makes one of coordinates"
        )
    x, v = as_floats(x=_in("kpc", state.x, "x"), v=_in("kpc/Myr", state.v, "v"))
    if x.shape[-1:] != (3,) or v.shape != x.shape:
        raise ValueError(f"x and v must both have shape (..., 3), not {x.shape} and {v.shape}")
    matrix, place, motion = _sun(frame, galcen_distance, z_sun, galcen_v_sun, x.dtype)
    x, v = (
        jnp.matmul(a - jnp.broadcast_to(sun, a.shape), matrix, precision="highest")
        for a, sun in ((x, place), (v, motion))
    )
    distance = jnp.sqrt(dot(x, x))
    ra = jnp.arctan2(x[..., 1], x[..., 0])
    dec = jnp.arctan2(x[..., 2], jnp.hypot(x[..., 0], x[..., 1]))
    outward, east, north = (dot(v, direction) for direction in _directions(ra, dec))
    east, north = (speed / (distance * _MAS_PER_YEAR) for speed in (east, north))
    ra, dec = jnp.degrees(ra) % 360, jnp.degrees(dec)
    return Observables(ra, dec, distance, east, north, outward / KM_PER_S)


def from_sky(
    ra: Any,
    dec: Any,
    distance: Any,
    pm_ra_cosdec: Any,
    pm_dec: Any,
    radial_velocity: Any,
    *,
    frame: Any = None,
    galcen_distance: Any = None,
    z_sun: Any = None,
    galcen_v_sun: Any = None,
    invalid: str = "raise",
) -> State:
    """The Galactocentric `State`, in kpc and Myr at t = 0, of stars that are seen so.

    It undoes `to_sky`, and takes the same keywords. The six arguments broadcast together. Bare
    numbers are in the units of `Observables`: degrees, kpc, mas/yr and km/s.

    A star that lacks a number, or whose distance is not positive, is refused. With
    `invalid="flag"` its x and v are NaN instead, which `integrate_batch` and `extent` can flag too.

    Examples:
        >>> palomar_5 = js.orbits.from_sky(229.019, -0.121, 21.94, -2.73, -2.654, -58.6)
        >>> print(palomar_5.x.round(1))
        [ 7.2  0.2 15.7]
    """
    given = Observables(ra, dec, distance, pm_ra_cosdec, pm_dec, radial_velocity)
    bare = dict(zip(given._fields, map(_in, _UNITS, given, given._fields), strict=True))
    seen = Observables(*jnp.broadcast_arrays(*as_floats(**bare)))
    if not flags_invalid(invalid):
        require_measured(seen._asdict(), remedy='. With invalid="flag" they alone become NaN')
    sun = _sun(frame, galcen_distance, z_sun, galcen_v_sun, seen.ra.dtype)
    return State(*_from_the_sun(seen, *sun))


@compiled
def _from_the_sun(seen: Observables, matrix: Array, place: Array, motion: Array) -> list[Array]:
    # What would have been refused must give no result, and spoil no derivative of the others.
    is_usable = all_true(list(map(_is_usable, seen._fields, seen)), seen.ra.shape)
    seen = select(is_usable, seen, Observables(*[1.0] * len(seen)))
    distance, to_east, to_north, receding = (a[..., None] for a in seen[2:])
    outward, east, north = _directions(jnp.radians(seen.ra), jnp.radians(seen.dec))
    across = distance * _MAS_PER_YEAR * (to_east * east + to_north * north)
    x, v = (
        jnp.matmul(a, matrix.T, precision="highest") + jnp.broadcast_to(sun, a.shape)
        for a, sun in (
            (distance * outward, place),
            (across + receding * KM_PER_S * outward, motion),
        )
    )
    return [jnp.where(is_usable[..., None], a, np.nan) for a in (x, v)]


def _is_usable(column: str, values: Any) -> Any:
    is_finite = abs(values) < np.inf
    return {"distance": is_finite & (values > 0), "dec": abs(values) <= 90}.get(column, is_finite)


def require_measured(columns: dict[str, Any], names: Any = None, remedy: str = "") -> None:
    """Refuse stars that lack a measurement, and say which, by `names` or else by index."""
    for column, values in columns.items():
        if not is_concrete(values):
            continue
        if len(lacking := np.flatnonzero(~_is_usable(column, np.ravel(values)))):
            which = [f"star {i}" if names is None else repr(str(names[i])) for i in lacking[:5]]
            more = f" and {len(lacking) - 5} more" if len(lacking) > 5 else ""
            raise ValueError(
                f"there is no usable {column} for {', '.join(which)}{more}: an orbit needs all six "
                f"coordinates, so leave those stars out, or fill in a value of your choice{remedy}"
            )
