"""Gravity by the fast multipole method."""

from jaxsplit.gravity.direct import Gravity
from jaxsplit.trees import pytree, static


@pytree
class TreeGravity(Gravity):
    """The pull of all bodies on each other, to the rms relative error `tolerance`."""

    tolerance: float = static(default=1e-3)


def checked_tolerance(tolerance: float) -> float:
    """Refuse every tolerance, as there is no tree sum to meet it."""
    raise NotImplementedError("tree_tol is not available: leave it out, for the direct sum")
