"""Tables and JPL Horizons files in, runs that survive a crash, and results out."""

from jaxsplit.astrometry.readers.astrometry import read_astrometry
from jaxsplit.astrometry.readers.kernels import read_spk
from jaxsplit.files.astropy_bridge import from_astropy, to_astropy
from jaxsplit.files.horizons import Ephemeris, read_horizons
from jaxsplit.files.inputs import read_bodies
from jaxsplit.files.quantities import Units
from jaxsplit.files.records import Run, Settings
from jaxsplit.files.snapshots.reading import read_snapshot
from jaxsplit.files.snapshots.writing import write_snapshot
from jaxsplit.files.storage import load, save
from jaxsplit.files.tables import Table
from jaxsplit.simulation.epochs import read_inputs
from jaxsplit.simulation.running import run

__all__ = [
    "Ephemeris",
    "Run",
    "Settings",
    "Table",
    "Units",
    "from_astropy",
    "load",
    "read_astrometry",
    "read_bodies",
    "read_horizons",
    "read_inputs",
    "read_snapshot",
    "read_spk",
    "run",
    "save",
    "to_astropy",
    "write_snapshot",
]
