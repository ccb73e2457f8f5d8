"""Gravity by the fast multipole method, in time and memory that grow as N."""

import numbers
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from jaxsplit.gravity.direct import Gravity
from jaxsplit.gravity.tree.solver import Solver, Sources, multipole_routine
from jaxsplit.tracing.routine import Operands, slots_of
from jaxsplit.trees import pytree, static

FEWEST_SOURCES = 4000
"""With fewer massive bodies than this, the direct sum is both exact and faster, and is used."""

_TIGHTEST, _LOOSEST = 1e-8, 0.1


def checked_tolerance(tolerance: Any) -> float:
    """A user's `tree_tol` as a float."""
    if isinstance(tolerance, jax.core.Tracer):
        raise TypeError("tree_tol decides what is compiled, so it cannot be traced: give a number")
    value = tolerance.item() if getattr(tolerance, "shape", None) == () else tolerance
    if not isinstance(value, numbers.Real) or not _TIGHTEST <= float(value) <= _LOOSEST:
        raise ValueError(
            f"tree_tol is {tolerance!r}: give the relative error allowed in the forces, from "
            f"{_TIGHTEST:g} to {_LOOSEST:g}, such as 1e-3; or None for the direct sum"
        )
    return float(value)


def _refuse(what: str, reason: str) -> NoReturn:
    raise ValueError(f"tree_tol cannot be used with {what}, {reason}: leave out one of the two")


@pytree
class TreeGravity(Gravity):
    """The sums of `Gravity`, with forces that have an rms relative error of `tolerance`."""

    tolerance: float = static(default=1e-3)

    def accelerations(self, x: jax.Array) -> jax.Array:
        """The acceleration of each body, (N, d)."""
        if self._is_direct(x):
            return super().accelerations(x)
        return self._multipole_sum(x, is_gradient=True)[:, : x.shape[1]]

    def potentials(self, x: jax.Array) -> jax.Array:
        """The potential at each body from all the others, (N,)."""
        if self._is_direct(x):
            return super().potentials(x)
        return -self._multipole_sum(x, is_gradient=False)[:, 0]

    def inverse_power_sums(self, *_: Any) -> NoReturn:
        """Refused."""
        _refuse("regularized", "whose step is a sum over all pairs")

    def passes_within(self, *_: Any) -> NoReturn:
        """Refused."""
        _refuse("min_distance", "which looks at all pairs")

    def _is_direct(self, x: jax.Array) -> bool:
        if jnp.iscomplexobj(x):
            _refuse("a complex method", "as a tree sorts real positions")
        if x.shape[1] > 3:
            _refuse(f"positions in {x.shape[1]} dimensions", "as the tree has at most three")
        return len(self.massive) < FEWEST_SOURCES

    def _multipole_sum(self, x: jax.Array, is_gradient: bool) -> jax.Array:
        x = jnp.pad(x, ((0, 0), (0, 3 - x.shape[1])))
        sources = Sources(x, jnp.asarray(self.gm, x.dtype), jnp.asarray(self.softening, x.dtype))
        solver = Solver(is_gradient, self.tolerance, self.axis_name)
        return multipole_routine(solver, slots_of(sources))(Operands(sources, None))[0]
