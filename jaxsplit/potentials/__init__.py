"""Ready-made gravitational potentials, which add with `+` and go into `conservative`."""

from jaxsplit.potentials.components import (
    Potential,
    hernquist,
    j2,
    logarithmic,
    miyamoto_nagai,
    nfw,
    plummer,
    point_mass,
    rotating_bar,
)

__all__ = [
    "Potential",
    "hernquist",
    "j2",
    "logarithmic",
    "miyamoto_nagai",
    "nfw",
    "plummer",
    "point_mass",
    "rotating_bar",
]
