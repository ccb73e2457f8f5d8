"""The units of a snapshot, which each code declares under names of its own."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsplit.files.quantities import (
    LENGTH,
    MASS,
    SIZES,
    SPEED,
    SYSTEMS,
    TIME,
    Dimension,
    Units,
    parse_unit,
    unit_system,
)
from jaxsplit.orbits.units import G_SI

_CGS = np.array([1e-2, 1e-3, 1e-2])  # in SI; all triples here are length, mass and speed
_GADGET_UNITS = np.array([SIZES["kpc"], 1e10 * SIZES["Msun"], SIZES["km"]])
_UNIT_NAMES = (
    ("UnitLength_in_cm", "UnitMass_in_g", "UnitVelocity_in_cm_per_s"),
    ("UnitLength_In_CGS", "UnitMass_In_CGS", "UnitVelocity_In_CGS"),
    ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)"),
)


def _sizes(units: Units) -> np.ndarray:
    return np.array([units.size(dimension) for dimension in (LENGTH, MASS, SPEED)])


def conversion(
    header: Mapping[str, Any], name: str | None, path: Path, notes: list[str]
) -> tuple[Units | None, float, np.ndarray]:
    """The units of the result, its G, and the factors that bring the file's numbers to them."""
    wanted, same = None if name is None else unit_system(name), np.ones(3)
    G = float(header.get("GravityConstantInternal", [0])[0])
    keys = next((keys for keys in _UNIT_NAMES if all(key in header for key in keys)), None)
    sizes = None if keys is None else np.array([float(header[key][0]) for key in keys])
    if not 0 <= G < math.inf or (sizes is not None and not np.all((sizes > 0) & (sizes < np.inf))):
        raise ValueError(f"{path} declares a unit, or a G, that is not positive and finite")
    if sizes is not None:
        sizes[2] = sizes[0] / sizes[2] if keys == _UNIT_NAMES[-1] else sizes[2]
        sizes *= _CGS
    elif wanted is not None:
        sizes = _sizes(wanted)
    elif name is None and not G:
        sizes = _GADGET_UNITS
        notes.append(f"{path} declares no units: taking Gadget's kpc, 1e10 Msun and km/s")

    # Codes differ in the third digit of G. A greater difference means that it was set by hand.
    if sizes is None or (G and abs(G * sizes[0] * sizes[2] ** 2 / sizes[1] / G_SI - 1) > 0.01):
        if wanted is not None:
            raise ValueError(f"{path} sets G = {G:g}, which does not fit {name}: leave out units")
        return None, G or 1.0, same
    if name is not None and wanted is None:
        raise ValueError(f"{path} declares physical units, so they cannot be {name!r}")
    for candidate in [wanted] if wanted else _named(sizes):
        if np.allclose(_sizes(candidate), sizes, rtol=1e-14, atol=0):
            return candidate, candidate.G, same
    result = wanted or SYSTEMS["kpc-myr"]
    assert result is not None
    return result, result.G, sizes / _sizes(result)


def _named(sizes: np.ndarray) -> list[Units]:
    """The units with these sizes, if all three have names."""

    def names(dimension: Dimension, wanted: float) -> list[str]:
        near = [name for name, size in SIZES.items() if math.isclose(size, wanted, rel_tol=1e-14)]
        return [name for name in near if parse_unit(name, dimension)]

    choices = names(LENGTH, sizes[0]), names(TIME, sizes[0] / sizes[2]), names(MASS, sizes[1])
    return [Units(*choice) for choice in itertools.product(*choices)]


def declared(bodies: Any, name: str | None, masses: np.ndarray) -> tuple[dict[str, Any], Any]:
    """What the file says of its units, and the masses in them."""
    G, own = float(bodies.G), getattr(bodies, "units", None)
    units = own if name is None else unit_system(name)
    if name is None and own is None:
        units = next(
            (u for u in SYSTEMS.values() if u and math.isclose(u.G, G, rel_tol=1e-9)), None
        )
    elif (own or units) != units or (units and not math.isclose(units.G, G, rel_tol=0.01)):
        raise ValueError(f"the bodies, with G = {G:g}, are not in {name}: leave out units")
    if units is not None and units.mass == "gm":
        units = units._replace(mass="Msun")
        masses, G = masses / units.G, units.G
    parameters = {"GravityConstantInternal": G, "ComovingIntegrationOn": np.int32(0)}
    if units is not None:
        parameters |= dict(zip(_UNIT_NAMES[0], _sizes(units) / _CGS, strict=True))
    return parameters, masses
