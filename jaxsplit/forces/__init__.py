"""Ready-made forces, which add with `+` and go into `velocity_dependent` or `extra=`."""

from jaxsplit.forces.formulas import Force, linear_drag, lorentz, post_newtonian, quadratic_drag

__all__ = ["Force", "linear_drag", "lorentz", "post_newtonian", "quadratic_drag"]
