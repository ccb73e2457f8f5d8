"""Two-body motion, orbital elements, units and the solar system."""

from typing import TYPE_CHECKING

from jaxsplit import lazy
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.orbits.elements import Elements, from_elements, from_planets, to_elements
from jaxsplit.orbits.planets import solar_system
from jaxsplit.orbits.sky import Observables, from_sky, to_sky
from jaxsplit.orbits.transits import from_transits
from jaxsplit.orbits.two_body import kepler
from jaxsplit.orbits.units import C, G

# These run orbits, so they stand above this package in the order of imports.
if TYPE_CHECKING:
    from jaxsplit.analysis.actions.catalogue import Actions, actions
    from jaxsplit.analysis.cluster import bound_pairs, density_centre, lagrangian_radii
    from jaxsplit.analysis.extent import Extent, extent
    from jaxsplit.analysis.streams import stream
    from jaxsplit.astrometry.observing import observe
else:
    __getattr__ = lazy.exports(
        __name__,
        {
            "analysis.actions.catalogue": ["Actions", "actions"],
            "analysis.cluster": ["bound_pairs", "density_centre", "lagrangian_radii"],
            "analysis.extent": ["Extent", "extent"],
            "analysis.streams": ["stream"],
            "astrometry.observing": ["observe"],
        },
    )

__all__ = [
    "Actions",
    "Bodies",
    "C",
    "Elements",
    "Extent",
    "G",
    "Observables",
    "actions",
    "bound_pairs",
    "density_centre",
    "extent",
    "from_elements",
    "from_planets",
    "from_sky",
    "from_transits",
    "kepler",
    "lagrangian_radii",
    "observe",
    "solar_system",
    "stream",
    "to_elements",
    "to_sky",
]
