"""An orbit's motion, with its derivatives by the start and by a force's parameters.

The compiled functions take pieces of one size, so that no other set of observations compiles them
again. A *jet* has one more axis than its quantity, the last: the value, and then each derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.astrometry.constants import LIGHT_SPEED, radius_of
from jaxsplit.astrometry.planets import Planets
from jaxsplit.astrometry.small_body import small_body
from jaxsplit.running.integrate import integrate
from jaxsplit.state import State
from jaxsplit.systems.system import System
from jaxsplit.tracing.compiling import compiled
from jaxsplit.trees import PyTree, part_of, pytree, static

_TIMES_AT_ONCE = 32
_MOST_TURNS = 10_000  # about any one body, beyond which a trial orbit would take too long
_FASTEST = LIGHT_SPEED / 100


def in_pieces(function: Callable[..., PyTree], size: int, *columns: PyTree) -> PyTree:
    """`function(*columns)`, for `size` rows at a time. The last row fills the last piece."""
    count = len(jax.tree.leaves(columns)[0])
    rows = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    pieces = [function(*part_of(columns, piece)) for piece in rows]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


@pytree
class Dynamics:
    """An *orbit* is a vector: x, v, and the parameters of `extra` that are named in `free`."""

    planets: Planets
    extra: Any
    free: tuple[str, ...] = static()

    def system(self, orbit: Any) -> System:
        """The one with this orbit's parameters."""
        values = {name: orbit[6 + i] for i, name in enumerate(self.free)}
        return small_body(self.planets, self.extra.replace(**values) if values else self.extra)

    def orbit(self, x: Any, v: Any) -> np.ndarray:
        """The one with this start, and the parameters that `extra` was given."""
        return np.r_[x, v, [getattr(self.extra, name) for name in self.free]]

    def is_workable(self, orbit: np.ndarray, t: float, span: float) -> bool:
        """Whether it could be a real body's, and can be followed for so long in a short time."""
        bodies = self.planets(t)
        r, speed = (
            np.linalg.norm(own - np.asarray(others), axis=1)
            for own, others in ((orbit[:3], bodies.x), (orbit[3:6], bodies.v))
        )
        gm = np.asarray(self.planets.gm)
        turns = span * np.maximum(2 * gm / r - speed**2, 0) ** 1.5 / (2 * np.pi * gm)
        is_outside = r > list(map(radius_of, self.planets.names))
        return bool(is_outside.all() and speed[0] < _FASTEST and turns.max() < _MOST_TURNS)

    def carried(self, orbit: np.ndarray, t: float, ts: np.ndarray) -> np.ndarray:
        """The jets of the orbit at increasing times, given it at t. NaN once a run has failed."""
        jets = np.full((len(ts), len(orbit), 1 + len(orbit)), np.nan)
        for rows in np.flatnonzero(ts < t)[::-1], np.flatnonzero(ts >= t):
            jet, start = np.c_[orbit, np.eye(len(orbit))], np.float64(t)
            for first in range(0, len(rows), _TIMES_AT_ONCE):
                piece = rows[first : first + _TIMES_AT_ONCE]
                times = np.pad(ts[piece], (0, _TIMES_AT_ONCE - len(piece)), constant_values=start)
                jets[piece] = np.asarray(_carried(self, jet, start, times))[: len(piece)]
                jet, start = jets[piece[-1]], ts[piece[-1]]
        return jets

    def accelerations(self, ts: np.ndarray, jets: np.ndarray) -> np.ndarray:
        """Their jets, from those of the orbit at these times."""
        return in_pieces(functools.partial(_accelerations, self), _TIMES_AT_ONCE, ts, jets)

    def motions(self, orbit: np.ndarray, t: float, ts: np.ndarray) -> np.ndarray:
        """As `carried`, but the jets of x, v and a: the shape is (times, 3, 3, 1 + parameters)."""
        jets = self.carried(orbit, t, ts)
        return np.stack([jets[:, :3], jets[:, 3:6], self.accelerations(ts, jets)], 1)


def _jet_of(function: Callable[[jax.Array], jax.Array], jet: jax.Array) -> jax.Array:
    def pushed(tangent: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(function, (jet[:, 0],), (tangent,))

    value, slopes = jax.vmap(pushed, 1, (None, -1))(jet[:, 1:])
    return jnp.concatenate([value[..., None], slopes], -1)


@compiled
def _carried(dynamics: Dynamics, jet: jax.Array, t: Any, ts: Any) -> jax.Array:
    def orbits(orbit: jax.Array) -> jax.Array:
        run = integrate(dynamics.system(orbit), State(orbit[:3], orbit[3:6], t), ts)
        return jnp.concatenate([run.x, run.v, jnp.tile(orbit[6:], (len(ts), 1))], 1)

    return _jet_of(orbits, jet)


@compiled
def _accelerations(dynamics: Dynamics, ts: Any, jets: jax.Array) -> jax.Array:
    def at(t: Any, jet: jax.Array) -> jax.Array:
        return _jet_of(lambda p: dynamics.system(p).acceleration(t, p[:3], p[3:6]), jet)

    return jax.vmap(at)(ts, jets)
