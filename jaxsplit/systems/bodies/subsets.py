"""An N-body system, cut into its massive bodies and its test particles."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.forces.bodies import History, PresentBodies
from jaxsplit.forces.rows import for_rows
from jaxsplit.paths import Path
from jaxsplit.state import Fates, State
from jaxsplit.systems.bodies.collisions import as_collisional
from jaxsplit.systems.bodies.mergers import Spheres
from jaxsplit.systems.bodies.particle import Particle, ParticleWithContacts
from jaxsplit.systems.extra import extra_function
from jaxsplit.systems.nbody import NBody
from jaxsplit.systems.system import System
from jaxsplit.tracing.function import Function
from jaxsplit.tracing.jaxprs import reads_first_input
from jaxsplit.tracing.passes.rows import CouplesRows
from jaxsplit.trees import PyTree, part_of, select

_MOST_MASSIVE = 256  # beyond this, reading their path costs far more than their pulls


class Subsets:
    """The systems and the states of some bodies, among which the massive ones always come first.

    Attributes:
        massive: The rows of the massive bodies.
        light: Those of the test particles.
        places: For each body, its place among those two in turn.
    """

    def __init__(self, system: System) -> None:
        self.system, self._whole = system, as_collisional(system)
        self._base = self._whole.base
        self.has_min_distance = self._base.min_distance is not None
        self._count = len(self._base.masses)
        self.massive = np.array(self._base.massive, "int32")
        self.light = np.setdiff1d(np.arange(self._count, dtype="int32"), self.massive)
        self.places = np.argsort(np.r_[self.massive, self.light]).astype("int32")

    @property
    def suits_one_path(self) -> bool:
        """Whether no massive body can vanish, and every contact of a particle means the same."""
        whole = self._whole
        is_mixed = whole.merges or whole.max_distance is not None or self.has_min_distance
        return not (self.system.has_fates and is_mixed)

    def _rows(self, light: Any) -> Any:
        return self.massive if light is None else jnp.append(self.massive, light)

    def _extra(self, rows: Any) -> Function | None:
        extra, massive = self._base.extra, tuple(self._base.massive)
        return extra and for_rows(extra, jnp.asarray(rows), self._count, massive, extra_function)

    def system_of(self, light: Any = None) -> Any:
        """That of the massive bodies and these particles."""
        base, whole, rows = self._base, self._whole, self._rows(light)
        if light is not None and whole.max_distance is None:
            # Kepler drifts do nothing for a particle that passes a planet.
            base = NBody(**{k: a for k, a in vars(base).items() if k != "_class"})
        base = dataclasses.replace(
            base,
            masses=base.masses[rows],
            softening=_of(base.softening, rows),
            extra=self._extra(rows),
            massive=range(len(self.massive)),
        )
        if not self.system.has_fates:
            return base
        return dataclasses.replace(whole, base=base, radii=_of(whole.radii, rows))

    def state_of(self, state: State, light: Any = None) -> State:
        """Likewise. Only a body that is gone has a fate."""
        x, v, fates = part_of((state.x, state.v, self.fates_in(state)), self._rows(light))
        return State(x, v, state.t, fates and fates.renamed(self.places))

    def fates_in(self, state: State) -> Fates | None:
        """Those of all the bodies that are gone, if any can go."""
        if not self.system.has_fates:
            return None
        zero, given = jnp.zeros_like(self._base.masses), Fates.of(state)
        none = Fates(zero + jnp.nan, zero.astype("int32") - 1, zero > 0, zero)
        return none if given is None else select(jnp.isnan(state.x).all(-1), given, none)

    def joined(self, massive: PyTree, light: PyTree, axis: int = 0) -> PyTree:
        """Arrays over the massive bodies and over the particles, as arrays over all."""

        def join(*both: Any) -> jax.Array:
            whole, is_in_order = jnp.concatenate(both, axis), self.light[0] > self.massive[-1]
            return whole if is_in_order else jnp.take(whole, self.places, axis, mode="clip")

        return jax.tree.map(join, massive, light)

    def time_dependence(self, state: State) -> bool | None:
        """Whether the forces read the time; or `None` if the particles must share their steps."""
        if len(self.massive) > _MOST_MASSIVE:
            return None
        if self._base.extra is None:
            return False
        system = as_collisional(self.system_of())
        bodies = system.recalled(self.state_of(state))[0]
        try:
            pull = system.among(bodies).acceleration
            return reads_first_input(pull, state.t, bodies.x.T, bodies.v.T)
        except CouplesRows:
            return None

    def quickest_fall(self, massive: State) -> jax.Array:
        """About the time in which two of the massive bodies would meet, from rest."""
        apart = jnp.linalg.norm(massive.x[:, None] - massive.x, axis=-1)
        fall = apart * jnp.sqrt(apart / (self._base.G * self._base.masses[self.massive]))
        return jnp.where(fall > 0, fall, jnp.inf).min()

    def particle(self, row: Any, field: Path, bodies: Spheres) -> Particle | ParticleWithContacts:
        """The system of one particle, while these massive `bodies` move along the path `field`."""
        base, whole, has_fates = self._base, self._whole, self.system.has_fates
        squares = (_of(base.softening, row) ** 2 + _of(base.softening, self.massive) ** 2) / 2
        extra, present, history = self._extra(self._rows(row)), None, None
        if extra and has_fates:
            host = None if bodies.host is None else jnp.append(bodies.host, len(bodies.host))
            first = jnp.append(base.masses[self.massive], 0)
            history = History(jnp.append(bodies.is_there, True), first, host)
        if extra:
            present = PresentBodies(jnp.append(bodies.masses, 0), base.G, history)
        particle = Particle(field, base.G * bodies.masses, squares, extra, present)
        if not has_fates and base.min_distance is None:
            return particle
        touch = 0 * bodies.radii if whole.radii is None else bodies.radii + _of(whole.radii, row)
        least = 0 if base.min_distance is None else base.min_distance
        reach = jnp.where(bodies.masses > 0, jnp.maximum(touch, least), 0)
        return ParticleWithContacts(particle, reach, reach > touch, whole.max_distance)


def _of(values: Any, rows: Any) -> Any:
    """Of one value for all bodies, or one for each, those for these."""
    return values[rows] if np.ndim(values) else values
