"""Ready-made gravitational potentials, which add with `+` and go into `conservative`."""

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

__all__ = [
    "Potential",
    "exponential_disc",
    "hernquist",
    "j2",
    "logarithmic",
    "milky_way",
    "miyamoto_nagai",
    "moving",
    "nfw",
    "plummer",
    "point_mass",
    "power_law_cutoff",
    "rotating_bar",
    "triaxial_nfw",
]
