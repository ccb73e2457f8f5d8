"""Computing a run, piece by piece."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsplit.analysis.invariants import energy
from jaxsplit.files.quantities import SPEED
from jaxsplit.files.records import Piece, Settings, piece_count, piece_times
from jaxsplit.files.tables import Table
from jaxsplit.forces import post_newtonian
from jaxsplit.orbits.units import LIGHT_SPEED
from jaxsplit.running.integrate import integrate
from jaxsplit.simulation.scales import orbits_about
from jaxsplit.state import Solution, State, Status
from jaxsplit.systems.nbody import nbody
from jaxsplit.systems.planetary import planetary
from jaxsplit.systems.regularized import regularized
from jaxsplit.systems.system import System

_COLLIDING = 1e-12  # of the distance at the start


def _order(bodies: Table, settings: Settings) -> np.ndarray:
    """The bodies as the system needs them: the centre first, and planets from the inside out."""
    order = np.arange(len(bodies.names))
    if settings.system != "planetary" and not settings.relativity:
        return order
    centre = int(np.argmax(bodies.masses))
    others = np.delete(order, centre)
    # By pericentre, so that where a comet moves fastest its Kepler orbit is about the star itself.
    pericentres = orbits_about(bodies, others, centre, 0).pericentre
    return np.r_[centre, others[np.argsort(pericentres, kind="stable")]]


def _rate_of_fall(softening: float, x: jax.Array) -> jax.Array:
    return (((x[1] - x[0]) ** 2).sum() + softening**2) ** -0.75


class Motion:
    """The system that the settings describe. It works in float64 whatever JAX is set to."""

    def __init__(self, bodies: Table, settings: Settings) -> None:
        self._bodies, self._settings = bodies, settings
        self._order = _order(bodies, settings)
        self._back = np.argsort(self._order)
        self._masses = bodies.masses[self._order]
        self._light_speed = LIGHT_SPEED / bodies.units.size(SPEED) if bodies.units else np.inf
        with jax.enable_x64(True):
            self._gravity = nbody(self._masses, G=bodies.G, softening=settings.softening)
            self._system = self._built()
            # Tracing finds a method that does not suit the system, before anything is written.
            start = self._entering(bodies.state)
            times = start.t + piece_times(settings, 0)[0]
            self._aux = jax.eval_shape(lambda: self._advance(start, times)).final.aux

    def pieces(self, tick: int = 0, after: State | None = None) -> Iterator[Piece]:
        """The pieces from `tick` on, going on from the `final` of the piece before it."""
        state = self._entering(after or self._bodies.state)
        state = state.replace(aux=self._restored(after.aux) if after else self._blank_aux())
        for index in range(tick // self._settings.ticks_per_piece, piece_count(self._settings)):
            elapsed, is_row = piece_times(self._settings, index, tick)
            times = self._bodies.state.t + elapsed
            with jax.enable_x64(True), warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*non-finite")  # the piece's status tells
                solution = jax.device_get(self._advance(state, times))
                kept = is_row & solution.ok
                energies = self._energy(solution.x, solution.v, times) if kept.any() else times
            state = solution.final
            leaves = jax.tree_util.tree_leaves_with_path(state.aux)
            aux = {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}
            aux["order"] = self._order
            final = State(state.x[self._back], state.v[self._back], float(state.t), aux)
            x, v = (rows[kept][:, self._back] for rows in (solution.x, solution.v))
            yield Piece(times[kept], x, v, energies[kept], Status(solution.status), final)
            if solution.status:
                return

    def _built(self) -> System:
        settings, masses, G = self._settings, self._masses, self._bodies.G
        extra = post_newtonian(G * masses[0], self._light_speed) if settings.relativity else None
        if settings.system == "planetary":
            return planetary(masses, G=G, extra=extra)
        direct = functools.partial(nbody, masses, G=G, softening=settings.softening, extra=extra)
        if settings.system == "nbody":
            return direct()
        if len(masses) > 2:
            return regularized(direct())
        # A pair's default steps suit a Kepler orbit: they would stride through a softened core,
        # and bounce through a collision with the energy intact.
        if settings.softening:
            return regularized(direct(), monitor=Partial(_rate_of_fall, settings.softening))
        apart = np.linalg.norm(np.diff(self._bodies.state.x, axis=0))
        return regularized(direct(min_distance=_COLLIDING * apart))

    def _entering(self, state: State) -> State:
        return State(state.x[self._order], state.v[self._order], np.float64(state.t))

    def _advance(self, state: State, times: np.ndarray) -> Solution:
        settings = self._settings
        options = {"dt": settings.dt, "method": settings.method, "check": False}
        solution = integrate(self._system, state, times, **options)
        # The settings fix the system, so a stored run needs no means to tell it from another.
        aux = dataclasses.replace(solution.final.aux, entered=None, last_event=None)
        return dataclasses.replace(solution, final=solution.final.replace(aux=aux))

    def _restored(self, stored: dict[str, np.ndarray]) -> Any:
        leaves, structure = jax.tree_util.tree_flatten_with_path(self._aux)
        wanted = {jax.tree_util.keystr(path): (leaf.shape, leaf.dtype) for path, leaf in leaves}
        found = {path: (a.shape, a.dtype) for path, a in stored.items() if path != "order"}
        if wanted == found and np.array_equal(stored.get("order", []), self._order):
            return jax.tree.unflatten(structure, [stored[path] for path in wanted])
        warnings.warn(
            "the stored run was made by another release, so it goes on from its positions and "
            "velocities alone: it is as accurate, but will not match an unbroken run bit for bit",
            RuntimeWarning,
            stacklevel=2,
        )
        return self._blank_aux()

    def _blank_aux(self) -> Any:
        """An `aux` that applies to no state. Unlike `None`, it needs no program of its own."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self._aux)

    def _energy(self, x: np.ndarray, v: np.ndarray, times: np.ndarray) -> np.ndarray:
        masses = self._masses
        v = v - (masses[:, None] * v).sum(1, keepdims=True) / masses.sum()
        total = np.asarray(energy(self._gravity, State(x, v, times)))
        if not self._settings.relativity:
            return total
        # What the post-Newtonian force conserves, for light bodies in harmonic coordinates.
        others = np.flatnonzero(masses)[1:]
        speed2 = ((v[:, others] - v[:, :1]) ** 2).sum(-1)
        well = self._bodies.G * masses[0] / np.linalg.norm(x[:, others] - x[:, :1], axis=-1)
        terms = 3 / 8 * speed2**2 + 3 / 2 * well * speed2 + well**2 / 2
        return total + (masses[others] * terms).sum(-1) / self._light_speed**2
