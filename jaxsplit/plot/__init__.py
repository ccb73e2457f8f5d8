"""Pictures of orbits, densities, energy errors and fits. Each takes and returns Matplotlib axes."""

from jaxsplit.plot.axes import pyplot as pyplot
from jaxsplit.plot.fits import fit, residuals
from jaxsplit.plot.maps import density
from jaxsplit.plot.runs import energy_error, orbits, run

__all__ = ["density", "energy_error", "fit", "orbits", "residuals", "run"]
