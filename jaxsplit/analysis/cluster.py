"""The structure of a star cluster: its centre, its Lagrangian radii and its binaries."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsplit.arrays import is_concrete
from jaxsplit.orbits.pairs import BoundPairs, neighbours, pairs_among
from jaxsplit.running.long_steps import on_shared_steps
from jaxsplit.state import Fates, Solution, State
from jaxsplit.systems.bodies.collisions import as_collisional
from jaxsplit.systems.system import System

_NEIGHBOURS = 6


def density_centre(system: System, s: State | Solution) -> np.ndarray:
    """The mean position, weighted by the density at each body (Casertano and Hut 1985).

    Unlike the centre of mass, it stays with the core as stars escape. It works outside `jit`.

    Args:
        system: An N-body system, for the masses. Bodies that are gone or massless do not count.
        s: One `State`, or a `Solution`. The result has shape `s.t.shape + (d,)`.

    Examples:
        >>> stars = js.sample.plummer(2000)
        >>> moved = stars.state.replace(x=stars.state.x + 100)
        >>> print(js.orbits.density_centre(js.nbody(stars.masses), moved).round())
        [100. 100. 100.]
    """
    return _for_each_row(_centre, system, s, None)


def lagrangian_radii(
    system: System, s: State | Solution, fractions: Any = (0.1, 0.5, 0.9)
) -> np.ndarray:
    """The radii about the `density_centre` that hold these shares of the mass that is left.

    Args:
        system: An N-body system, for the masses.
        s: One `State`, or a `Solution`. The result has shape `s.t.shape + fractions.shape`.
        fractions: Above 0, and up to 1.

    Examples:
        >>> stars = js.sample.plummer(10_000)
        >>> print(js.orbits.lagrangian_radii(js.nbody(stars.masses), stars.state, 0.5).round(1))
        1.3
    """
    shares = np.asarray(fractions, float)
    if not np.all((shares > 0) & (shares <= 1)):
        raise ValueError(
            f"fractions is {fractions!r}: give shares of the mass, above 0 and up to 1"
        )

    def radii(masses: np.ndarray, x: np.ndarray) -> np.ndarray:
        r = np.linalg.norm(x - _centre(masses, x), axis=1)
        order = np.argsort(r)
        within = np.cumsum(masses[order])
        return r[order][np.searchsorted(within, shares * within[-1] * (1 - 1e-12))]

    return _for_each_row(radii, system, s, shares.shape)


def bound_pairs(system: System, state: State) -> BoundPairs:
    """The binaries: massive neighbours that are each other's tightest bound partner.

    Wide pairs that only chance has bound are among them, so choose by `a` or `binding_energy`.

    Args:
        system: An N-body system, for the masses and G. Any softening is left out.
        state: One `State`, such as `Solution.state(i)`.

    Returns:
        `.bodies`, of shape (pairs, 2), and `.a`, `.e`, `.period` and `.binding_energy`, from the
        most strongly bound on.

    Examples:
        >>> start = js.State(x=[[0, 0], [9, 0], [1, 0]], v=[[0, 0], [0, 5], [0, 1]])
        >>> pairs = js.orbits.bound_pairs(js.nbody([0.5, 1, 0.5]), start)
        >>> print(pairs.bodies, pairs.a)
        [[0 2]] [1.]
    """
    masses, x, v = _rows(system, state)
    if x.ndim != 2:
        raise ValueError("bound_pairs takes one state: give Solution.state(i), or Solution.final")
    if (np.isnan(x).any(-1) & (masses > 0)).any():
        raise ValueError("the state holds NaN, as a row that was not reached does: give another")
    return pairs_among(masses, float(system.G), x, v)  # type: ignore[attr-defined]


def _centre(masses: np.ndarray, x: np.ndarray) -> np.ndarray:
    if len(x) <= _NEIGHBOURS:
        return np.average(x, axis=0, weights=masses)
    distance, near = neighbours(x, _NEIGHBOURS)
    widest = distance[:, -1].max() or 1
    size = np.maximum(distance[:, -1] / widest, 1e-30)
    return np.average(x, axis=0, weights=masses[near[:, :-1]].sum(1) / size ** x.shape[1])


def _rows(system: Any, s: State | Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The present masses, x and v, each with the leading axes of the rows."""
    if not isinstance(s, State | Solution) or not hasattr(system, "masses"):
        raise TypeError("give an nbody or planetary system, and then a State or a Solution")
    rows, masses = s.state() if isinstance(s, Solution) else s, getattr(s, "masses", None)
    if not all(map(is_concrete, jax.tree.leaves((rows.x, system.masses)))):
        raise TypeError("the structure of a cluster is found by SciPy: call this outside jit")
    x, v = np.asarray(rows.x, float), np.asarray(rows.v, float)
    if x.ndim < 2 or x.shape[-2] != np.shape(system.masses)[-1]:
        raise ValueError(
            f"x has shape {x.shape} but there are {np.shape(system.masses)[-1]} masses: give the "
            "system that this state belongs to"
        )
    if masses is None and (fates := Fates.of(rows)) is not None:
        shared = as_collisional(on_shared_steps(system))
        each = (State(x[row], v[row], aux=fates) for row in np.ndindex(x.shape[:-2]))
        left: list[Any] = [shared.remaining(state)[0] for state in each]
        masses = np.reshape([bodies.masses for bodies in left], x.shape[:-1])
    masses = np.asarray(system.masses if masses is None else masses)
    return np.broadcast_to(masses, x.shape[:-1]), x, v


def _for_each_row(
    measure: Callable[..., np.ndarray], system: System, s: State | Solution, shape: Any
) -> np.ndarray:
    masses, x, _ = _rows(system, s)
    results = np.full(x.shape[:-2] + (x.shape[-1:] if shape is None else shape), np.nan)
    for row in np.ndindex(x.shape[:-2]):
        counts = masses[row] > 0
        if counts.any() and np.isfinite(x[row][counts]).all():
            results[row] = measure(masses[row][counts], x[row][counts])
    return results
