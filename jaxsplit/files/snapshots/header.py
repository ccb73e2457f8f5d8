"""The settings in a snapshot, which Gadget, Arepo, GIZMO and SWIFT each write in their own way."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

CGS = np.array([1e-2, 1e-3, 1e-2])  # in SI; all triples here are length, mass and speed
GADGET_UNIT_NAMES = ("UnitLength_in_cm", "UnitMass_in_g", "UnitVelocity_in_cm_per_s")
GIZMO_UNIT_NAMES = ("UnitLength_In_CGS", "UnitMass_In_CGS", "UnitVelocity_In_CGS")
SWIFT_UNIT_NAMES = ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)")
# Where two of these groups hold one name, the later counts.
_GROUPS = (
    "PhysicalConstants/InternalUnits",
    "Policy",
    "RuntimePars",
    "Cosmology",
    "Parameters",
    "Units",
    "Header",
)

Attributes = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class CodeSettings:
    """What the code that wrote a snapshot needs to find again, in the file's own units.

    Attributes:
        sizes: The units of length, mass and speed in SI, or `None` if there are none.
        G: The constant of gravity, or 0 if it is left to follow from the units.
        box: One side or three, or 0 if there is no box.
        is_periodic: Whether gravity is periodic in the box, or `None` if the file does not say.
        hubble: `HubbleParam`.
    """

    sizes: list[float] | None
    G: float
    box: list[float]
    is_periodic: bool | None
    hubble: float


class SnapshotHeader:
    """The attributes of an open snapshot."""

    def __init__(self, file: Any, path: Path) -> None:
        def attributes(name: str) -> dict[str, np.ndarray]:
            return {k: np.ravel(v) for k, v in (file[name].attrs if name in file else {}).items()}

        if "Header" not in file:
            raise ValueError(
                f"{path} is HDF5, but not a Gadget snapshot, as it has no group Header: save its "
                "bodies as a table"
            )
        self.path = path
        self.values = {key: value for name in _GROUPS for key, value in attributes(name).items()}
        self.switches = set(attributes("Config"))
        self.internal_units = attributes("InternalCodeUnits")

    def number(self, *names: str, default: float = 0.0) -> float:
        """The first of these settings that the file has. SWIFT keeps its parameters as text."""
        for name in names:
            if name in self.values:
                try:
                    return float(self.values[name][0])
                except ValueError:
                    raise ValueError(f"{self.path}: its {name} is not a number") from None
        return default

    def is_cosmological(self) -> bool:
        """Initial conditions carry no flag, but their time is the scale factor of a redshift."""
        redshift = self.number("Redshift")
        has_matter = self.number("Omega0", "Omega_Matter", "OmegaMatter", "Omega_m") > 0
        is_scale = abs(self.number("Scale-factor", "Time") * (1 + redshift) - 1) < 1e-3
        # Any two of the three signs, as each alone is also left over in isolated models.
        seems_so = is_scale + has_matter + (redshift > 0) >= 2
        flags = "ComovingIntegrationOn", "Cosmological run", "cosmological integration"
        return bool(self.number(*flags, default=seems_so))

    def settings(self) -> CodeSettings:
        """The units, G and box."""
        sizes = self._sizes(self.values)
        G = self.number("GravityConstantInternal", "Gravitational_Constant_In_Code_Inits")
        if not G:
            # SWIFT's is in the units that it ran in, which need not be those of its snapshot.
            G = self.number("newton_G", "PhysicalConstants:G")
            if sizes is not None and (internal := self._sizes(self.internal_units)) is not None:
                G *= unit_of_G(internal) / unit_of_G(sizes)
        if not 0 <= G < math.inf:
            raise ValueError(f"{self.path} declares a G that is not positive and finite")
        box = np.nan_to_num(np.asarray(self.values.get("BoxSize", [0]), float)).tolist()
        return CodeSettings(
            None if sizes is None else sizes.tolist(),
            float(G),
            box if len(box) in (1, 3) else [0.0],
            self._is_periodic(),
            # The units that GIZMO writes hold that factor already.
            1.0 if GIZMO_UNIT_NAMES[0] in self.values else self.number("HubbleParam", default=1),
        )

    def _sizes(self, values: Attributes) -> np.ndarray | None:
        for names in (GADGET_UNIT_NAMES, GIZMO_UNIT_NAMES, SWIFT_UNIT_NAMES):
            if all(name in values for name in names):
                sizes = np.array([float(values[name][0]) for name in names])
                if not np.all((sizes > 0) & (sizes < np.inf)):
                    raise ValueError(f"{self.path} declares a unit that is not positive and finite")
                sizes[2] = sizes[0] / sizes[2] if names == SWIFT_UNIT_NAMES else sizes[2]
                return sizes * CGS
        return None

    def _is_periodic(self) -> bool | None:
        if "GRAVITY_NOT_PERIODIC" in self.switches:
            return False
        if self.switches & {"PERIODIC", "BOX_PERIODIC"}:
            return True
        # GADGET-4 lists every switch that it was compiled with, so one that is absent is off.
        unsaid = 0 if self.switches else math.nan
        flag = self.number("InitialConditions:periodic", "PeriodicBoundariesOn", default=unsaid)
        return None if math.isnan(flag) else bool(flag)


def unit_of_G(sizes: np.ndarray) -> float:
    """What G is measured in, given the units of length, mass and speed."""
    return float(sizes[0] * sizes[2] ** 2 / sizes[1])
