"""Ready-made gravitational potentials, which add with `+` and go into `conservative`."""

from typing import TYPE_CHECKING

from jaxsplit import lazy
from jaxsplit.potentials.discs import exponential_disc, miyamoto_nagai, rotating_bar
from jaxsplit.potentials.galaxies import milky_way, moving
from jaxsplit.potentials.potential import Potential
from jaxsplit.potentials.spheroids import (
    hernquist,
    j2,
    logarithmic,
    nfw,
    plummer,
    point_mass,
    power_law_cutoff,
    triaxial_nfw,
)

# It needs SciPy's splines, which are slow to import.
if TYPE_CHECKING:
    from jaxsplit.potentials.sources import multipole
else:
    __getattr__ = lazy.exports(__name__, {"potentials.sources": ["multipole"]})

__all__ = [
    "Potential",
    "exponential_disc",
    "hernquist",
    "j2",
    "logarithmic",
    "milky_way",
    "miyamoto_nagai",
    "moving",
    "multipole",
    "nfw",
    "plummer",
    "point_mass",
    "power_law_cutoff",
    "rotating_bar",
    "triaxial_nfw",
]
