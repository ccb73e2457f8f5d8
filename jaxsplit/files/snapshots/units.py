"""Between the units of a snapshot and ours."""

import dataclasses
import itertools
import math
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
from jaxsplit.files.snapshots.header import CodeSettings, unit_of_G
from jaxsplit.orbits.units import G_SI

_GADGET_UNITS = np.array([SIZES["kpc"], 1e10 * SIZES["Msun"], SIZES["km"]])


def _sizes(units: Units) -> np.ndarray:
    return np.array([units.size(dimension) for dimension in (LENGTH, MASS, SPEED)])


def conversion(
    own: CodeSettings, name: str | None, path: Path, notes: list[str]
) -> tuple[Units | None, CodeSettings]:
    """The units of the result, and the file's settings with any units that had to be assumed."""
    wanted = None if name is None else unit_system(name)
    sizes = None if own.sizes is None else np.array(own.sizes)
    if sizes is None and wanted is not None:
        sizes = _sizes(wanted)
    elif sizes is None and name is None and not own.G:
        sizes = _GADGET_UNITS
        notes.append(f"{path} declares no units: taking Gadget's kpc, 1e10 Msun and km/s")

    # Codes differ in the third digit of G. A greater difference means that it was set by hand.
    if sizes is None or (own.G and abs(own.G * unit_of_G(sizes) / G_SI - 1) > 0.01):
        if wanted is not None:
            raise ValueError(
                f"{path} sets G = {own.G:g}, which does not fit {name}: leave out units"
            )
        if sizes is not None and name is None:
            notes.append(f"{path} sets its own G = {own.G:g}, so it has no physical scale")
        return None, own
    if name is not None and wanted is None:
        raise ValueError(f"{path} declares physical units, so they cannot be {name!r}")
    found = wanted or next(iter(_named(sizes)), SYSTEMS["kpc-myr"])
    return found, dataclasses.replace(own, sizes=sizes.tolist())


def factors(own: CodeSettings, units: Units | None) -> tuple[np.ndarray, float]:
    """What brings the file's lengths, masses and speeds to `units`, and its G in those."""
    if units is None or own.sizes is None:
        return np.ones(3), own.G or 1.0
    ratios = own.sizes / _sizes(units)
    if np.allclose(ratios, 1, rtol=1e-14, atol=0):
        ratios = np.ones(3)
    G = own.G * unit_of_G(ratios)
    return ratios, G if G and not math.isclose(G, units.G, rel_tol=1e-12) else units.G


def _named(sizes: np.ndarray) -> list[Units]:
    """The units with these sizes, if all three have names."""

    def names(dimension: Dimension, wanted: float) -> list[str]:
        near = [name for name, size in SIZES.items() if math.isclose(size, wanted, rel_tol=1e-14)]
        return [name for name in near if parse_unit(name, dimension)]

    choices = names(LENGTH, sizes[0]), names(TIME, sizes[0] / sizes[2]), names(MASS, sizes[1])
    return [Units(*choice) for choice in itertools.product(*choices)]


def as_read(bodies: Any) -> tuple[CodeSettings, np.ndarray]:
    """The settings of the file that the bodies came from, and the factors back to its units."""
    own = getattr(bodies, "code_settings", None)
    if own is None:
        raise ValueError("there are no units to keep, as the bodies are not those of one snapshot")
    ratios, G = factors(own, bodies.units)
    return own, ratios * [1, G / bodies.G, 1]


def declared(bodies: Any, name: str | None) -> tuple[CodeSettings, np.ndarray]:
    """The settings of a file in the bodies' own units, and the factors from it to them."""
    G, own = float(bodies.G), getattr(bodies, "units", None)
    units = own if name is None else unit_system(name)
    if name is None and own is None:
        units = next(
            (u for u in SYSTEMS.values() if u and math.isclose(u.G, G, rel_tol=1e-9)), None
        )
    elif (own or units) != units or (units and not math.isclose(units.G, G, rel_tol=0.01)):
        raise ValueError(f"the bodies, with G = {G:g}, are not in {name}: leave out units")
    ratios = np.ones(3)
    if units is not None and units.mass == "gm":
        units = units._replace(mass="Msun")
        ratios[1] = G = units.G
    settings = CodeSettings(None if units is None else _sizes(units).tolist(), G, [0.0], None, 1.0)
    if (read := getattr(bodies, "code_settings", None)) is not None:
        box = (np.array(read.box) * factors(read, own)[0][0]).tolist()
        settings = dataclasses.replace(settings, box=box, is_periodic=read.is_periodic)
    return settings, ratios
