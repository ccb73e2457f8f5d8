"""Classical dynamics by reversible splitting, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `jaxsplit --help` answers without importing JAX.
_HOMES = {
    "state": ["Solution", "State", "Status"],
    "methods.method": ["Method", "composition", "splitting"],
    "methods.catalogue": ["METHODS", "triple_jump"],
    "systems.newtonian": ["conservative", "newtonian"],
    "systems.linear_in_velocity": ["linear_in_velocity"],
    "systems.velocity_dependent": ["velocity_dependent"],
    "systems.first_order": ["first_order"],
    "systems.particle_sweep": ["particle_sweep"],
    "systems.split": ["split"],
    "systems.nbody": ["nbody"],
    "systems.planetary": ["planetary"],
    "systems.regularized": ["regularized"],
    "running.propagator": ["propagator"],
    "running.integrate": ["integrate"],
    "running.batch": ["integrate_batch"],
    "running.devices": ["use_all_cores"],
    "analysis.invariants": ["angular_momentum", "energy", "momentum"],
    "analysis.richardson": ["richardson"],
    "analysis.tuning": ["tune"],
    "analysis.crossings": ["crossings"],
    "analysis.chaos": ["lyapunov", "megno"],
    "fitting": ["fit"],
}
_MODULES = ["forces", "io", "orbits", "plot", "potentials"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_HOME_OF, *_MODULES])

if TYPE_CHECKING:
    from jaxsplit import (
        forces as forces,
        io as io,
        orbits as orbits,
        plot as plot,
        potentials as potentials,
    )
    from jaxsplit.analysis.chaos import lyapunov as lyapunov, megno as megno
    from jaxsplit.analysis.crossings import crossings as crossings
    from jaxsplit.analysis.invariants import (
        angular_momentum as angular_momentum,
        energy as energy,
        momentum as momentum,
    )
    from jaxsplit.analysis.richardson import richardson as richardson
    from jaxsplit.analysis.tuning import tune as tune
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
    from jaxsplit.running.propagator import propagator as propagator
    from jaxsplit.state import Solution as Solution, State as State, Status as Status
    from jaxsplit.systems.first_order import first_order as first_order
    from jaxsplit.systems.linear_in_velocity import linear_in_velocity as linear_in_velocity
    from jaxsplit.systems.nbody import nbody as nbody
    from jaxsplit.systems.newtonian import conservative as conservative, newtonian as newtonian
    from jaxsplit.systems.particle_sweep import particle_sweep as particle_sweep
    from jaxsplit.systems.planetary import planetary as planetary
    from jaxsplit.systems.regularized import regularized as regularized
    from jaxsplit.systems.split import split as split
    from jaxsplit.systems.velocity_dependent import velocity_dependent as velocity_dependent
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOME_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = importlib.import_module(f"{__name__}.{_HOME_OF[name]}")
        globals()[name] = getattr(home, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
