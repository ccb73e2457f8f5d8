"""Ready-made forces, which add with `+` and go into `velocity_dependent` or `extra=`."""

from jaxsplit.forces.formulas import Force, linear_drag, lorentz, quadratic_drag
from jaxsplit.forces.galactic import dynamical_friction, from_potential
from jaxsplit.forces.oblate import oblateness
from jaxsplit.forces.planets import migration, outgassing
from jaxsplit.forces.relativistic import post_newtonian, relativity

__all__ = [
    "Force",
    "dynamical_friction",
    "from_potential",
    "linear_drag",
    "lorentz",
    "migration",
    "oblateness",
    "outgassing",
    "post_newtonian",
    "quadratic_drag",
    "relativity",
]
