"""Classical dynamics by reversible splitting, in JAX."""

import importlib
import os
import sys
from typing import TYPE_CHECKING

from jaxsplit import lazy

__version__ = "0.3.0"

# Names load on first use, so that `jaxsplit --help` answers without importing JAX.
_HOMES = {
    "state": ["Solution", "State", "Status"],
    "methods.method": ["Method", "composition", "splitting"],
    "methods.catalogue": ["METHODS", "triple_jump"],
    "systems.newtonian": ["conservative", "newtonian"],
    "systems.linear_in_velocity": ["linear_in_velocity"],
    "systems.velocity_dependent": ["velocity_dependent"],
    "systems.first_order": ["first_order"],
    "systems.hamiltonian": ["hamiltonian"],
    "systems.particle_sweep": ["particle_sweep"],
    "systems.split": ["split"],
    "systems.nbody": ["nbody"],
    "systems.planetary": ["planetary"],
    "systems.regularized": ["regularized"],
    "running.propagator": ["propagator"],
    "running.integrate": ["integrate"],
    "running.batch": ["integrate_batch"],
    "running.path": ["path"],
    "running.devices": ["use_all_cores"],
    "analysis.invariants": ["accelerations", "angular_momentum", "energy", "momentum"],
    "analysis.richardson": ["richardson"],
    "analysis.tuning": ["tune"],
    "analysis.crossings": ["crossings"],
    "analysis.transits": ["transit_times"],
    "analysis.chaos": ["lyapunov", "megno"],
    "fitting": ["fit"],
    "astrometry.small_body": ["small_body"],
    "astrometry.determination.driver": ["fit_orbit"],
}
_MODULES = ["forces", "io", "orbits", "plot", "potentials", "sample"]

__all__ = sorted([*(name for names in _HOMES.values() for name in names), *_MODULES])

if TYPE_CHECKING:
    from jaxsplit import (
        forces as forces,
        io as io,
        orbits as orbits,
        plot as plot,
        potentials as potentials,
        sample as sample,
    )
    from jaxsplit.analysis.chaos import lyapunov as lyapunov, megno as megno
    from jaxsplit.analysis.crossings import crossings as crossings
    from jaxsplit.analysis.invariants import (
        accelerations as accelerations,
        angular_momentum as angular_momentum,
        energy as energy,
        momentum as momentum,
    )
    from jaxsplit.analysis.richardson import richardson as richardson
    from jaxsplit.analysis.transits import transit_times as transit_times
    from jaxsplit.analysis.tuning import tune as tune
    from jaxsplit.astrometry.determination.driver import fit_orbit as fit_orbit
    from jaxsplit.astrometry.small_body import small_body as small_body
    from jaxsplit.fitting import fit as fit
    from jaxsplit.methods.catalogue import METHODS as METHODS, triple_jump as triple_jump
    from jaxsplit.methods.method import (
        Method as Method,
        composition as composition,
        splitting as splitting,
    )
    from jaxsplit.running.batch import integrate_batch as integrate_batch
    from jaxsplit.running.devices import use_all_cores as use_all_cores
    from jaxsplit.running.integrate import integrate as integrate
    from jaxsplit.running.path import path as path
    from jaxsplit.running.propagator import propagator as propagator
    from jaxsplit.state import Solution as Solution, State as State, Status as Status
    from jaxsplit.systems.first_order import first_order as first_order
    from jaxsplit.systems.hamiltonian import hamiltonian as hamiltonian
    from jaxsplit.systems.linear_in_velocity import linear_in_velocity as linear_in_velocity
    from jaxsplit.systems.nbody import nbody as nbody
    from jaxsplit.systems.newtonian import conservative as conservative, newtonian as newtonian
    from jaxsplit.systems.particle_sweep import particle_sweep as particle_sweep
    from jaxsplit.systems.planetary import planetary as planetary
    from jaxsplit.systems.regularized import regularized as regularized
    from jaxsplit.systems.split import split as split
    from jaxsplit.systems.velocity_dependent import velocity_dependent as velocity_dependent
else:
    __getattr__ = lazy.exports(__name__, _HOMES, _MODULES)

    def __dir__() -> list[str]:
        return __all__


def _is_the_command() -> bool:
    program = os.path.splitext(os.path.basename(sys.argv[0]))[0] if sys.argv else ""
    return program == "jaxsplit" or (program == "-m" and "jaxsplit" in sys.orig_argv)


# A first import of JAX's extensions inside a trace would change JAX's cache key, and trace twice.
if not _is_the_command():
    importlib.import_module("jaxsplit.running.integrate")
