"""Two-body motion, orbital elements, units and the solar system."""

from jaxsplit.orbits.bodies import Bodies
from jaxsplit.orbits.elements import Elements, from_elements, from_planets, to_elements
from jaxsplit.orbits.planets import solar_system
from jaxsplit.orbits.sky import Observables, from_sky, to_sky
from jaxsplit.orbits.transits import from_transits
from jaxsplit.orbits.two_body import kepler
from jaxsplit.orbits.units import C, G

__all__ = [
    "Bodies",
    "C",
    "Elements",
    "G",
    "Observables",
    "from_elements",
    "from_planets",
    "from_sky",
    "from_transits",
    "kepler",
    "solar_system",
    "to_elements",
    "to_sky",
]
